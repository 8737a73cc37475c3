"""Times this checkout beside an earlier commit, in one run: `python -m bench.beside <commit>`.

The rows are flexsn's own times behind the tables of `make bench`. Each version has a process, which
runs this checkout's benchmarks, and the two take turns for each row. A ratio above 1 is a slowdown.
"""

import argparse
import functools
import importlib
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from bench import timing
from bench.timing import ROOT, Timing, interleave, seconds

# These contestants of the studies do not run flexsn's kernels.
_OTHERS = ("torch", "x * 2", "eager over flexsn", "theirs")
_STUDIES = {
    "studies": ("network", "scaling", "types_and_layouts", "subnormals"),
    "steps": ("against_the_loop", "snntorch_network", "recurrent_memory"),
    "overheads": (
        "tiny_layer",
        "single_steps",
        "short_loop",
        "streaming",
        "recurrent_network",
        "library_functions",
    ),
    "long_sequences": ("long_sequences",),
    "conv_net": ("against_spikingjelly",),  # It changes the allocator, and so comes last.
}
_FIRST_CALLS = {
    "first_call_of('medium', 8)": "bench.studies",
    "first_call_of('medium', 10_000)": "bench.studies",
    "first_call_of('two-input', 16)": "bench.studies",
    "first_call_of(1)": "bench.overheads",
    "first_call_of(50)": "bench.overheads",
}


class _Server:
    """It stands in for `race`, and takes the samples that the main process asks for."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._title, self._turn = pipe, "", 0

    def begin(self, title: str) -> None:
        self._title, self._turn = title, 0

    def race(self, functions: Mapping[str, Callable[[], object]], _: int) -> dict[str, Timing]:
        self._turn += 1
        for name in (name for name in functions if name not in _OTHERS):
            self._pipe.send(f"{self._title} {self._turn}: {name}")
            while calls := self._pipe.recv():
                self._pipe.send(seconds(functions[name], calls))
        return dict.fromkeys(functions, Timing(1.0, 0.0))


def _serve(folder: Path, pipe: Connection, only: Sequence[str]) -> None:
    sys.path.insert(0, str(folder))
    server = _Server(pipe)
    timing.race = server.race  # The benchmarks take it from there when they are imported.
    import flexsn
    from bench.contestants import ours
    from bench.workloads import RECURRENT, WORKLOADS, wide

    assert Path(flexsn.__file__).is_relative_to(folder)
    lengths = {f"wide, T = {steps}": wide(steps) for steps in (2, 4, 16, 32)}
    for name, work in (WORKLOADS | RECURRENT | lengths).items():
        if not only or name in only:
            server.begin(name)
            entry = ours(work, *work.tensors(timing.DEVICE))
            server.race({"train": entry.train, "infer": entry.infer}, 0)
    for module, names in _STUDIES.items():
        for name in (name for name in names if not only or name in only):
            server.begin(name)
            getattr(importlib.import_module(f"bench.{module}"), name)(0)
    pipe.send(None)


def _sample(pipe: Connection, calls: int) -> float:
    pipe.send(calls)
    return pipe.recv()


def _warm_rows(earlier: Path, rounds: int, only: Sequence[str]) -> Iterator[str]:
    context, pipes = multiprocessing.get_context("spawn"), {}
    for folder in (earlier, ROOT):
        pipes[folder], theirs = context.Pipe()
        context.Process(target=_serve, args=(folder, theirs, only), daemon=True).start()
        theirs.close()
    while all(names := [pipe.recv() for pipe in pipes.values()]):
        samplers = {folder: functools.partial(_sample, pipe) for folder, pipe in pipes.items()}
        old, new = interleave(samplers, rounds).values()
        for pipe in pipes.values():
            pipe.send(0)
        yield _row(names[0], old.ms, new.ms) + f" ±{max(old.spread, new.spread):4.0%}"


def _first_call_rows(earlier: Path, repeats: int) -> Iterator[str]:
    for call, module in _FIRST_CALLS.items():
        times: dict[Path, list[float]] = {earlier: [], ROOT: []}
        for folder in [*times] * repeats:
            times[folder].append(1e3 * timing.in_new_process(module, call, folder))
        yield _row(call, *map(statistics.median, times.values()))


def _row(name: str, old: float, new: float) -> str:
    return f"{name:42}{old:11.3f}{new:11.3f}{new / old:7.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--only", nargs="+", default=[], help="workloads, studies or first_call")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        earlier = Path(name)
        archive = subprocess.check_output(["git", "archive", args.commit, "flexsn"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", name], input=archive, check=True)
        print(f"{'Milliseconds':42}{args.commit:>11}{'now':>11}{'ratio':>7}")
        for row in _warm_rows(earlier, args.rounds, args.only):
            print(row, flush=True)
        if not args.only or "first_call" in args.only:
            for row in _first_call_rows(earlier, repeats=3):
                print(row, flush=True)


if __name__ == "__main__":
    main()
