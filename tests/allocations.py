"""Counts the memory that torch allocates."""

import gc
from itertools import accumulate

import torch
from torch.profiler import ProfilerActivity, profile

from flexsn.runtime.pool import POOL


def _changes(function):
    """In bytes. A tensor that it makes is a positive one, and its end a negative one."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = profiler.profiler.kineto_results.events()
    events = sorted((e for e in events if e.name() == "[memory]"), key=lambda e: e.start_ns())
    return [event.nbytes() for event in events]


def allocations(function):
    """The sizes of the tensors that it makes, but for a few bytes here and there."""
    return sorted(size for size in _changes(function) if size > 256)


def peak_bytes(function):
    """The most that the tensors which it makes take at one time, with those that the pool holds."""
    POOL.clear()
    return max(accumulate(_changes(function)))


def surviving_bytes(function, device):
    """The size of the tensors that it makes, and that are still alive when it returns."""
    if device.type == "cuda":  # There the profiler also subtracts older tensors that end.
        gc.collect()
        before = torch.cuda.memory_allocated(device)
        function()
        return torch.cuda.memory_allocated(device) - before
    changes = _changes(function)
    assert changes
    return sum(changes)
