"""Times functions side by side."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
_SAMPLE_SECONDS = 0.02


class Timing(NamedTuple):
    ms: float  # The median.
    spread: float  # The interquartile range over the median.


def seconds(function: Callable[[], object], calls: int = 1) -> float:
    torch.get_device_module(DEVICE).synchronize()
    start = time.perf_counter()
    for _ in range(calls):
        function()
    torch.get_device_module(DEVICE).synchronize()
    return (time.perf_counter() - start) / calls


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, Timing]:
    """Each round takes one sample of every function, so that drift hits all alike."""
    calls = {}
    for name, function in functions.items():
        function()
        calls[name] = max(1, round(_SAMPLE_SECONDS / seconds(function)))
    samples: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            time.sleep(0.01)  # The previous contestant's threads spin for a while.
            samples[name].append(seconds(function, calls[name]))
    quartiles = {name: statistics.quantiles(times, n=4) for name, times in samples.items()}
    return {
        name: Timing(mid * 1e3, (high - low) / mid) for name, (low, mid, high) in quartiles.items()
    }
