"""Races whole models under `flexsn.compile` against themselves: `python -m bench.whole_models`.

Each contestant has a process of its own, as in `bench.speed`. The model as it was written runs
twice, with the stock allocator and with a warm one, and counts with the faster.
"""

import argparse
import contextlib
import functools
import multiprocessing
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

import flexsn
from bench import render
from bench.models import FOR_A_GPU, MODELS, ON_FRAMES
from bench.speed import agrees, excerpt, keep_freed_memory
from bench.timing import DEVICE, in_new_process, interleave, seconds

EVERY_MODEL = MODELS | ON_FRAMES
_CHECKED_STEPS = 12  # With feedback, one flipped spike soon changes all the others.
_jobs: dict[str, Callable[[], object]] = {}  # In a contestant's process, its own.


def _made(name: str, compiles: bool) -> nn.Module:
    torch.manual_seed(0)
    net = EVERY_MODEL[name].make().to(DEVICE)
    return flexsn.compile(net, strict=True) if compiles else net


def jobs(net: nn.Module, name: str, batch: int = 0, steps: int = 0) -> dict[str, Callable[[], Any]]:
    """Training gives the scores, and then the gradients."""
    model = (EVERY_MODEL | FOR_A_GPU)[name]
    batch, steps = batch or model.batch, steps or model.steps
    x, labels = model.data(batch, steps).to(DEVICE), torch.randint(10, (batch,), device=DEVICE)

    def train() -> list[Tensor]:
        scores = net.train()(x, steps)
        loss = nn.functional.cross_entropy(scores, labels)
        return [scores, *torch.autograd.grad(loss, [*net.parameters()])]

    return {"train": train, "infer": torch.no_grad()(lambda: net.eval()(x, steps))}


def _enter(name: str, compiles: bool, warm: bool) -> list[Any]:
    """The results to compare."""
    if warm:
        keep_freed_memory()
    _jobs.update(jobs(net := _made(name, compiles), name))
    return [excerpt(result) for result in jobs(net, name, steps=_CHECKED_STEPS)["train"]()]


def _sample(job: str, calls: int) -> float:
    return seconds(_jobs[job], calls)


def _sample_in(pool: ProcessPoolExecutor, job: str, calls: int) -> float:
    return pool.submit(_sample, job, calls).result()


def compete(name: str, rounds: int) -> dict[str, Any]:
    """For each job, the timings of "flexsn" and of the "loop"."""
    context, found = multiprocessing.get_context("forkserver"), {}
    context.set_forkserver_preload(["torch", "torch._dynamo"])
    ways = [(True, False), (False, False), (False, True)]  # Whether it compiles, and is warm.
    with contextlib.ExitStack() as stack:
        pools = {way: stack.enter_context(ProcessPoolExecutor(1, context)) for way in ways}
        ours, theirs, _ = (pool.submit(_enter, name, *way).result() for way, pool in pools.items())
        if not all(map(agrees, ours, theirs)):
            raise SystemExit(f"The model {name!r} gives other results when it is compiled.")
        for job in ("train", "infer"):
            samplers = {
                way: functools.partial(_sample_in, pool, job) for way, pool in pools.items()
            }
            compiled, *loops = interleave(samplers, rounds).values()
            found[job] = {"flexsn": compiled, "loop": min(loops)}
    return found


def first_call(name: str) -> float:
    """The seconds of `compile` and a first training step, beyond those of a second."""
    jobs(_made(name, compiles=False), name, steps=_CHECKED_STEPS)["train"]()  # Torch warms up.
    net = _made(name, compiles=False)
    train = jobs(net, name)["train"]
    return seconds(lambda: (flexsn.compile(net, strict=True), train())) - seconds(train)


def new_batch_size(name: str) -> float:
    """The time of the first training step on a smaller batch, over the loop's for that batch."""
    times = []
    for compiles in (True, False):
        jobs(net := _made(name, compiles), name)["train"]()
        times.append(seconds(jobs(net, name, batch=EVERY_MODEL[name].batch * 3 // 4)["train"]))
    return times[0] / times[1]


def measure(rounds: int, names: Iterable[str] = EVERY_MODEL) -> dict[str, Any]:
    found = {}
    for name in tqdm([*names], "models"):
        found[name] = compete(name, rounds)
        with tempfile.TemporaryDirectory() as cache:
            for study in ("first_call", "new_batch_size"):
                found[name][study] = in_new_process(
                    __spec__.name, f"{study}({name!r})", cache=cache
                )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EVERY_MODEL, default=[*EVERY_MODEL])
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(render.model_table(measure(args.rounds, args.only)))


if __name__ == "__main__":
    main()
