"""Races whole models under `flexsn.compile` against themselves: `python -m bench.whole_models`.

Each contestant has a process of its own, as in `bench.speed`. The model as it was written runs
twice, with the stock allocator and with a warm one, and counts with the faster.
"""

import argparse
import contextlib
import tempfile
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

import flexsn
from bench import render
from bench.models import FOR_A_GPU, MODELS, ON_FRAMES, Model
from bench.processes import Absent, Jobs, Missing, Process
from bench.speed import agrees, excerpt, keep_freed_memory
from bench.timing import DEVICE, in_new_process, interleave, seconds

EVERY_MODEL = MODELS | ON_FRAMES
_CHECKED_STEPS = 12  # With feedback, one flipped spike soon changes all the others.


def _made(name: str, compiles: bool) -> nn.Module:
    torch.manual_seed(0)
    net = EVERY_MODEL[name].make().to(DEVICE)
    return flexsn.compile(net, strict=True) if compiles else net


def jobs(net: nn.Module, name: str, batch: int = 0, steps: int = 0) -> Jobs:
    model = (EVERY_MODEL | FOR_A_GPU)[name]
    return jobs_of(net, model._replace(batch=batch or model.batch, steps=steps or model.steps))


def examples(model: Model) -> tuple[Tensor, Tensor]:
    """A batch of inputs, and its labels."""
    x = model.data(model.batch, model.steps).to(DEVICE)
    return x, torch.randint(10, (model.batch,), device=DEVICE)


def jobs_of(net: nn.Module, model: Model) -> Jobs:
    """Training gives the scores, and then the gradients."""
    (x, labels), steps = examples(model), model.steps

    def train() -> list[Tensor]:
        scores = net.train()(x, steps)
        loss = nn.functional.cross_entropy(scores, labels)
        return [scores, *torch.autograd.grad(loss, [*net.parameters()])]

    return {"train": train, "infer": torch.no_grad()(lambda: net.eval()(x, steps))}


def _set_up(name: str, compiles: bool, warm: bool) -> tuple[Jobs, list[Any]]:
    """It reports the results to compare."""
    if warm:
        keep_freed_memory()
    timed = jobs(net := _made(name, compiles), name)
    return timed, [excerpt(result) for result in jobs(net, name, steps=_CHECKED_STEPS)["train"]()]


def compete(name: str, rounds: int) -> dict[str, Any]:
    """For each job, the timings of "flexsn" and of the "loop"."""
    found = {}
    ways = [(True, False), (False, False), (False, True)]  # Whether it compiles, and is warm.
    with contextlib.ExitStack() as stack:
        processes = {way: stack.enter_context(Process()) for way in ways}
        ours, theirs, _ = (each.enter(_set_up, name, *way) for way, each in processes.items())
        if not all(map(agrees, ours, theirs)):
            raise SystemExit(f"The model {name!r} gives other results when it is compiled.")
        for job in ("train", "infer"):
            samplers = {way: process.sampler(job) for way, process in processes.items()}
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
    """A model has None if the library of its neurons is missing."""
    from tqdm import tqdm  # `bench.gpu` uses this module on machines that lack it.

    found: dict[str, Any] = {}
    for name in tqdm([*names], "models"):
        try:
            found[name] = compete(name, rounds)
        except Missing:
            found[name] = None
            continue
        except Absent as reason:
            raise SystemExit(f"The model {name!r} {reason}\n{reason.details}") from None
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
