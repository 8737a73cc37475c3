"""Gives the memory of large CPU results that have been dropped to the next ones.

malloc returns such memory to the operating system, and getting it back, cleared page by page,
takes several times as long as a kernel. torch has a caching allocator for GPUs only.

A result is an ordinary tensor on an ordinary storage. The pool keeps one more reference to that
storage for a few seconds, and uses it again if no other is left. FLEXSN_POOL=0 turns it off.
"""

import atexit
import ctypes
import functools
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.host import private_torch, threads

_SMALLEST = 256 << 10  # Bytes. Below this, malloc reuses memory by itself.
_MAX_BLOCKS = 256


class _Block:
    def __init__(self, size: int) -> None:
        self.size, self.expires = size, 0.0
        self.storage = torch.UntypedStorage(size, device="cpu")
        self._fresh = self._condition()

    def _condition(self) -> tuple[int, ...]:
        """Who refers to it, in C++ and in Python, and what a user may have done to it."""
        storage = self.storage
        references = private_torch.use_count(storage), sys.getrefcount(storage)
        return *references, storage.nbytes(), storage.resizable(), storage.is_shared()

    def is_idle(self) -> bool:
        return self._condition() == self._fresh


class Pool:
    """It holds at most `limit` bytes, and never more than its results have taken at one time."""

    def __init__(self, limit: int, seconds: float) -> None:
        self.limit, self.seconds = limit, seconds
        self.restart()

    def restart(self) -> None:
        self._blocks: list[_Block] = []  # In the order that they were handed out.
        self._lock = threading.Lock()
        self._sweeping = False

    def clear(self) -> None:
        with self._lock:
            self._blocks.clear()

    def takes(self, size: Sequence[int], dtype: torch.dtype) -> bool:
        return _SMALLEST <= math.prod(size) * dtype.itemsize <= self.limit

    def empty(self, size: Sequence[int], strides: Sequence[int], dtype: torch.dtype) -> Tensor:
        """A CPU tensor. The strides must leave no gaps."""
        tensor, wanted = torch.empty(0, dtype=dtype, device="cpu"), math.prod(size) * dtype.itemsize
        with self._lock:
            block = self._reuse(wanted) or self._allocate(wanted)
            self._hold(block)
            return tensor.set_(block.storage, 0, size, strides)

    def _reuse(self, size: int) -> _Block | None:
        for block in reversed(self._blocks):  # The latest may still be in the processor's cache.
            if block.size == size and block.is_idle():
                self._blocks.remove(block)
                return block
        return None

    def _allocate(self, size: int) -> _Block:
        self._free(size)
        held = size + sum(block.size for block in self._blocks)
        while self._blocks and (held > self.limit or len(self._blocks) >= _MAX_BLOCKS):
            held -= self._blocks.pop(0).size
        return _Block(size)

    def _free(self, size: int) -> None:
        """Let go of idle blocks, the oldest first, until they add up to a size."""
        for block in list(self._blocks):
            if size > 0 and block.is_idle():
                self._blocks.remove(block)
                size -= block.size

    def _hold(self, block: _Block) -> None:
        block.expires = time.monotonic() + self.seconds
        self._blocks.append(block)
        if not self._sweeping:
            self._sweeping = threads.start(self._sweep)

    def _sweep(self) -> None:
        while True:
            time.sleep(self.seconds / 5)
            with self._lock:
                now = time.monotonic()
                self._blocks = [block for block in self._blocks if block.expires > now]
                if not self._blocks:
                    self._sweeping = False
                    return


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX: its own size, then the total.
        return status[1] if ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status) else 0
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _configured_limit() -> int:
    """The most bytes that the process's pool may hold. With a limit of 0 it takes no result."""
    switch = os.environ.get("FLEXSN_POOL", "").strip()
    if switch not in ("", "0", "1"):
        raise ValueError(
            f"Expected the environment variable FLEXSN_POOL to be 0 or 1, but got {switch!r}. "
            "Set it to 0 to turn off the pool of results, or unset it to keep the pool."
        )
    if switch == "0" or private_torch.MISSING["pool"]:
        return 0
    return _physical_memory() // 8


POOL = Pool(_configured_limit(), seconds=5.0)
atexit.register(POOL.clear)  # A thread that frees a storage while Python shuts down can abort.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.restart)


class Allocation(NamedTuple):
    """How a tensor will lie in memory. The strides leave no gaps."""

    size: Sequence[int]
    strides: Sequence[int]
    dtype: torch.dtype

    @staticmethod
    def dense(size: Sequence[int], dtype: torch.dtype) -> "Allocation":
        strides = [1] * len(size)
        for dim in range(len(size) - 1, 0, -1):
            strides[dim - 1] = strides[dim] * torch.sym_max(size[dim], 1)
        return Allocation(size, strides, dtype)

    @staticmethod
    def ordered(size: Sequence[int], order: Sequence[int], dtype: torch.dtype) -> "Allocation":
        """`order` has the dimensions as they lie in memory, the outermost first."""
        strides = Allocation.dense([size[dim] for dim in order], dtype).strides
        return Allocation(size, [strides[order.index(dim)] for dim in range(len(size))], dtype)

    def describes(self, tensor: Tensor) -> bool:
        return tensor.shape == (*self.size,) and tensor.stride() == (*self.strides,)

    def maker(self, device: torch.device) -> Callable[[], Tensor]:
        size, strides, dtype = self
        if device.type == "cpu" and POOL.takes(size, dtype):
            return functools.partial(POOL.empty, size, strides, dtype)
        if device.type == "cpu":
            return functools.partial(private_torch.empty_on_cpu, (*size,), (*strides,), dtype)
        return functools.partial(torch.empty_strided, size, strides, dtype=dtype, device=device)

    def make(self, device: torch.device) -> Tensor:
        return self.maker(device)()


def empty(size: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A contiguous tensor on any device."""
    if device.type == "cpu" and POOL.takes(size, dtype):
        return POOL.empty(size, [math.prod(size[dim + 1 :]) for dim in range(len(size))], dtype)
    return torch.empty(size, dtype=dtype, device=device)
