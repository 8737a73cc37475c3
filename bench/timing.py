"""Times functions side by side."""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

ROOT = Path(__file__).parent.parent
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
_SAMPLE_SECONDS = 0.1
_NO_SUCH_PACKAGE = 3  # An exit status.
Sampler = Callable[[int], float]  # From a number of calls to the seconds that each took.


class Timing(NamedTuple):
    ms: float  # The median.
    spread: float  # The interquartile range over the median.


def options(description: str | None, rounds: int) -> argparse.ArgumentParser:
    """The command line of a benchmark that writes files."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("bench/results"), help="their folder")
    parser.add_argument("--rounds", type=int, default=rounds, help="how often each is timed")
    return parser


def _wait_for(results: object) -> None:
    if DEVICE == "cuda" and "jax" in sys.modules:  # It may not have launched its work yet.
        sys.modules["jax"].block_until_ready(results)
    torch.get_device_module(DEVICE).synchronize()


def seconds(function: Callable[[], object], calls: int = 1) -> float:
    torch.get_device_module(DEVICE).synchronize()
    start = time.perf_counter()
    for _ in range(calls - 1):
        function()
    _wait_for(function())
    return (time.perf_counter() - start) / calls


def _timing(times: list[float]) -> Timing:
    times = [each for each in times if math.isfinite(each)] or [math.inf]
    low, mid, high = statistics.quantiles(times, n=4) if times[1:] else times * 3
    return Timing(mid * 1e3, (high - low) / mid)


def interleave(
    samplers: Mapping[Any, Sampler],
    rounds: int,
    deadline: float = math.inf,
    after_turn: Callable[[Any], object] = lambda name: None,
) -> dict[Any, Timing]:
    """Each round takes one sample of every contestant, so that drift hits all alike.

    No round but the first starts after `deadline`, which is on the monotonic clock. A sampler
    that has dropped out gives infinity, which is left out of its median.
    """
    calls = {}
    for name, sampler in samplers.items():
        sampler(2)
        calls[name] = max(1, round(_SAMPLE_SECONDS / sampler(1)))
        after_turn(name)
    samples: dict[str, list[float]] = {name: [] for name in samplers}
    for _ in range(max(rounds, 1)):
        for name, sampler in samplers.items():
            time.sleep(0.02)  # The previous contestant's threads spin for a while.
            sampler(1)  # Caches and free pages go cold in the pause, and training never pauses.
            samples[name].append(sampler(calls[name]))
            after_turn(name)
        if time.monotonic() > deadline:
            break
    return {name: _timing(times) for name, times in samples.items()}


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, Timing]:
    return interleave({name: partial(seconds, f) for name, f in functions.items()}, rounds)


def unless_missing(measure: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """What `measure` gives, or None if it needs a package that is not installed."""
    try:
        return measure(*args, **keywords)
    except ImportError as error:
        print(f"A figure is missing: {error}", file=sys.stderr)
        return None


def in_new_process(module: str, call: str, version: Path = ROOT, cache: str = "") -> float:
    """The number that a call gives there, with the flexsn in `version`.

    Its kernels are cached in the folder `cache`, or else in an empty one. A package that is
    missing there raises `ImportError` here.
    """
    with tempfile.TemporaryDirectory() as empty:
        folder = cache or empty
        environment = {**os.environ, "FLEXSN_CACHE_DIR": folder, "TRITON_CACHE_DIR": folder}
        lines = [
            f"import sys; sys.path.insert(0, {str(version)!r}); from {module} import *",
            f"try: print({call})",
            f"except ImportError as error: print(error); sys.exit({_NO_SUCH_PACKAGE})",
        ]
        command = [sys.executable, "-c", "\n".join(lines)]
        ended = subprocess.run(
            command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True
        )
    if ended.returncode == _NO_SUCH_PACKAGE:
        raise ImportError(ended.stdout.strip())
    ended.check_returncode()
    return float(ended.stdout)
