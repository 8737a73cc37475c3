"""Counts what reaches the null GPU."""

import ctypes
import gc
from collections import Counter
from typing import NamedTuple

import torch


class Counts(NamedTuple):
    launches: Counter  # By the kernel's name. Copies and fills are among them.
    waits: Counter  # By the function with which the host waited for the device.
    transfers: Counter  # By their direction.
    peak: int  # The most bytes that tensors took, beyond those that they took before.


def count(run):
    gpu = ctypes.CDLL("libnullgpu.so")
    gpu.null_stop_counting.restype = ctypes.c_char_p
    gc.collect()
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    gpu.null_start_counting()
    try:
        run()
    finally:
        report = gpu.null_stop_counting().decode()
    events = {kind: Counter() for kind in ("launch", "wait", "transfer")}
    for kind, name, times in (line.split("\t") for line in report.splitlines()):
        events[kind][name] = int(times)
    return Counts(*events.values(), torch.cuda.max_memory_allocated() - before)
