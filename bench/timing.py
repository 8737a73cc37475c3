"""Times functions side by side."""

import argparse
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
Sampler = Callable[[int], float]  # From a number of calls to the seconds that each took.


class Timing(NamedTuple):
    ms: float  # The median.
    spread: float  # The interquartile range over the median.


def options(description: str | None, rounds: int) -> argparse.Namespace:
    """The command line of a benchmark that writes files. It makes their folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("bench/results"))
    parser.add_argument("--rounds", type=int, default=rounds)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def seconds(function: Callable[[], object], calls: int = 1) -> float:
    torch.get_device_module(DEVICE).synchronize()
    start = time.perf_counter()
    for _ in range(calls):
        function()
    torch.get_device_module(DEVICE).synchronize()
    return (time.perf_counter() - start) / calls


def interleave(samplers: Mapping[Any, Sampler], rounds: int) -> dict[Any, Timing]:
    """Each round takes one sample of every contestant, so that drift hits all alike."""
    calls = {}
    for name, sampler in samplers.items():
        sampler(2)
        calls[name] = max(1, round(_SAMPLE_SECONDS / sampler(1)))
    samples: dict[str, list[float]] = {name: [] for name in samplers}
    for _ in range(rounds):
        for name, sampler in samplers.items():
            time.sleep(0.02)  # The previous contestant's threads spin for a while.
            sampler(1)  # Caches and free pages go cold in the pause, and training never pauses.
            samples[name].append(sampler(calls[name]))
    quartiles = {name: statistics.quantiles(times, n=4) for name, times in samples.items()}
    return {
        name: Timing(mid * 1e3, (high - low) / mid) for name, (low, mid, high) in quartiles.items()
    }


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, Timing]:
    return interleave({name: partial(seconds, f) for name, f in functions.items()}, rounds)


def in_new_process(module: str, call: str, version: Path = ROOT, cache: str = "") -> float:
    """The number that a call gives there, with the flexsn in `version`.

    Its kernels are cached in the folder `cache`, or else in an empty one.
    """
    with tempfile.TemporaryDirectory() as empty:
        folder = cache or empty
        environment = {**os.environ, "FLEXSN_CACHE_DIR": folder, "TRITON_CACHE_DIR": folder}
        choose = f"import sys; sys.path.insert(0, {str(version)!r})"
        command = [sys.executable, "-c", f"{choose}; from {module} import *; print({call})"]
        return float(subprocess.check_output(command, env=environment, cwd=ROOT))
