"""Looks for models that lose to their loops: `python -m bench.search [first seed] [count]`.

It lists those that are more than a tenth slower, or need more than the loop's memory and a block.
"""

import argparse
import functools
import runpy
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch

import flexsn
from bench import random_models, timing
from bench.memory import peak_bytes
from bench.pitfalls import MODES
from bench.random_models import Model, recipe_of
from flexsn.backends.registry import BACKENDS

_SLOWER = 1.1
_SAMPLE_SECONDS, _TURNS, _MOST_TURNS = 0.005, 9, 40
_BLOCK = BACKENDS["cpu"].block_bytes


class Finding(NamedTuple):
    seed: int
    mode: str
    seconds: float
    loops_seconds: float
    extra_bytes: int  # Beyond the loop's peak.
    fused_steps: int

    @property
    def time(self) -> float:
        return self.seconds / self.loops_seconds

    def loses(self) -> bool:
        return self.time > _SLOWER or self.extra_bytes > _BLOCK

    def __str__(self) -> str:
        figures = f"{self.time:5.2f} of {self.loops_seconds * 1e3:.2f} ms"
        figures += f", {self.extra_bytes / 1e6:+.0f} MB"
        how = "" if self.fused_steps else ", in Python"
        return f"{self.seed:6} {self.mode:9} {figures}{how}: {recipe_of(self.seed)}"


def _best_times(ours: Callable[[], object], loop: Callable[[], object]) -> list[float]:
    """The two take turns, and more of them if ours is behind. Noise only adds to a time."""
    calls = [max(1, int(_SAMPLE_SECONDS / timing.seconds(run))) for run in (ours, loop)]
    best = [float("inf")] * 2
    for turn in range(1, _MOST_TURNS + 1):
        best = [*map(min, best, map(timing.seconds, (ours, loop), calls))]
        if best[0] < best[1] * (_SLOWER if turn >= _TURNS else 0.5):
            break
    return best


@functools.cache
def _untouched() -> dict[str, Any]:
    """A second copy of the models' code. `compile` puts its offers into the first."""
    return runpy.run_path(random_models.__file__)


def findings(seed: int) -> Iterable[Finding]:
    torch.manual_seed(seed)
    plain, compiled = _untouched()["Model"](recipe_of(seed)), flexsn.compile(Model(recipe_of(seed)))
    compiled.load_state_dict(plain.state_dict())
    x = plain.example()
    for mode, run in MODES.items():
        ours, loop = (
            functools.partial(run, net.train(mode == "training"), x) for net in (compiled, plain)
        )
        ours(), ours()
        extra = peak_bytes(ours) - peak_bytes(loop) if sys.platform == "linux" else 0
        fused = sum(each.fused_steps for each in flexsn.explain(compiled).loops)
        seconds, loops_seconds = _best_times(ours, loop)
        yield Finding(seed, mode, seconds, loops_seconds, extra, fused)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=200)
    args, found = parser.parse_args(), list[Finding]()
    for seed in range(args.first, args.first + args.count):
        for finding in findings(seed):
            found.append(finding)
            print(finding, file=sys.stderr, flush=True)
    losses = [each for each in found if each.loses()]
    print(f"{len({each.seed for each in losses})} of {args.count} models lose.")
    print(*sorted(losses, key=lambda each: -max(each.time, each.extra_bytes / _BLOCK)), sep="\n")


if __name__ == "__main__":
    main()
