"""Builds a kernel, and describes its tensors to `driver.c`."""

import ctypes
import functools
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.cpu import openmp, toolchain
from flexsn.backends.cpu.emit import emit, is_long, rows_of
from flexsn.backends.cpu.toolchain import HEADERS, Compiler, find_compiler
from flexsn.backends.geometry import Geometry, Layout
from flexsn.host import threads
from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import CHUNK, Buffer, Kind

Action = IntEnum("Action", "READ WRITE SCRATCH SUM ZERO FIRST LAST SAVE RESTART RESTORE", start=0)

_TILES = (1024, 512, 256, 128, 64)  # Neurons. 1024 of float32 fill a page.
_CHUNK_BYTES = 384 << 10  # What one chunk of a tile may touch, so that it stays in the L2 cache.
_MAX_GROUPS = 256
_PARTIAL_SUMS = 1 << 16  # Elements, above which a gradient's sum gets few groups.
# A launch that moves so much pushes its own results out of a usual last-level cache.
_STREAMED_BYTES = 24 << 20
THREAD_WORK = 1 << 18  # Operations that make waking another thread worth it.
DRIVER_FLAGS = ("-O2", "-ftree-vectorize")

_builder, _forked = threads.Worker(), False


def _note_fork() -> None:
    """OpenMP's threads do not survive a fork, and a child that waits for them hangs."""
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def num_threads() -> int:
    return 1 if _forked else torch.get_num_threads()


def load_driver(compiler: Compiler, source: str) -> tuple[Any, str]:
    """A library that includes `threads.h`, and whose threads it runs on."""
    library = toolchain.load(compiler, source, DRIVER_FLAGS)
    return library, openmp.connect(library)


@functools.cache
def driver(compiler: Compiler) -> tuple[Any, str]:
    """The driver's entry point, and whose threads it runs on."""
    library, whose = load_driver(compiler, (HEADERS / "driver.c").read_text(encoding="utf-8"))
    return library.run, whose


def optimisation(compiler: Compiler, kernel: Kernel) -> list[str]:
    clang = compiler.defines("__clang__")
    if not is_long(kernel):  # gcc then interleaves the two vectors.
        return ["-O2", *([] if clang else ["-fschedule-insns", "-fsched-pressure"])]
    # On a long step these passes take half of gcc's time, and find no registers to spare.
    passes = "-fno-move-loop-invariants -fno-tree-loop-im -fno-ivopts -fno-dse -fira-region=one"
    return ["-O1", *([] if clang else passes.split())]


def built_beside(
    compiler: Compiler, kernel: Kernel, a_driver: Callable[[], Any]
) -> tuple[Any, Any]:
    """The kernel's library, and its driver. One thread builds all drivers, each only once."""
    building = _builder.submit(a_driver)
    library = toolchain.load(compiler, emit(kernel), optimisation(compiler, kernel))
    return library, building.result() if building else a_driver()


def _views(kernel: Kernel) -> Iterator[tuple[Action, Buffer | int, Buffer | None]]:
    """What the driver does, with which row and which tensor."""
    writes = {Kind.SCRATCH: Action.SCRATCH, Kind.SUM: Action.SUM}
    reads = (buffer for loop in kernel.loops for _, buffer in loop.reads)
    yield from ((Action.READ, b, b) for b in dict.fromkeys(reads) if b.kind is not Kind.SCRATCH)
    for loop in kernel.loops:
        for _, buffer in loop.writes:
            yield (
                writes.get(buffer.kind, Action.WRITE),
                buffer,
                None if buffer.kind is Kind.SCRATCH else buffer,
            )
        for carry in loop.carries:
            recomputed = loop.name == "remat"
            start = Action.RESTART if recomputed else Action.FIRST if carry.first else Action.ZERO
            yield start, carry.node, carry.first
            if carry.checkpoints:
                yield Action.RESTORE if recomputed else Action.SAVE, carry.node, carry.checkpoints
            if carry.last:
                yield Action.LAST, carry.node, carry.last


class Launcher:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        compiler = find_compiler()
        self._library, (self._run, _) = built_beside(compiler, kernel, lambda: driver(compiler))
        loops = (ctypes.cast(self._library[loop.name], ctypes.c_void_p) for loop in kernel.loops)
        self._scans = (ctypes.c_void_p * (len(kernel.loops) + 1))(*loops)

    def _tile(self, geometry: Geometry) -> int:
        """It depends on the sizes alone, since the order of summation depends on it."""
        last = self.kernel.loops[-1]
        moved = (b for _, b in last.reads + last.writes if b.kind in (Kind.SEQUENCE, Kind.SCRATCH))
        per_neuron = min(geometry.steps, CHUNK) * sum(buffer.dtype.itemsize for buffer in moved)
        narrowest = 512 if geometry.neurons >= 1024 else 256
        widest = min(_CHUNK_BYTES // max(per_neuron, 1), max(geometry.neurons // 16, narrowest))
        return next((tile for tile in _TILES if tile <= widest), _TILES[-1])

    def _job(self, geometry: Geometry, tensors: Sequence[Tensor]) -> tuple[bytes, int]:
        """The driver's `Job`, and its number of groups."""
        kernel, rows, tile = self.kernel, rows_of(self.kernel), self._tile(geometry)
        positions = {buffer: i for i, buffer in enumerate(kernel.given + kernel.made)}
        groups = min(_MAX_GROUPS, max(geometry.neurons // tile, 1))
        views: list[int] = []
        dims: list[int] = []
        scratch: dict[Buffer | int, int] = {}
        end = count = 0
        for action, row, buffer in _views(kernel):
            size = (row if isinstance(row, Buffer) else kernel.nodes[row]).dtype.itemsize
            position = positions[buffer] if buffer else 0
            layout = geometry.layout(buffer, tensors[position]) if buffer else Layout(0, (), ())
            elements = tensors[position].numel()
            if row not in scratch:
                has_steps = action is Action.SCRATCH or (
                    action <= Action.WRITE and layout.time_stride
                )
                scratch[row] = end
                end += tile * size * (min(geometry.steps, CHUNK) if has_steps else 1)
            if action is Action.SUM and 0 < elements < geometry.neurons:
                groups = min(groups, max(8, _PARTIAL_SUMS // elements))
            views += [action, rows[row], scratch[row], position, size, elements]
            views += [layout.time_stride * size, len(layout.sizes), len(dims) // 2]
            for length, stride in zip(layout.sizes, layout.strides, strict=True):
                dims += [length, stride * size]
            count += 1
        job = [geometry.steps, CHUNK, kernel.loops[-1].reverse, geometry.neurons, tile, groups]
        moved = sum(tensors[i].nbytes for b, i in positions.items() if b.kind is Kind.SEQUENCE)
        job += [moved >= _STREAMED_BYTES, end, len(rows), count, *views, *dims]
        return struct.pack(f"{len(job)}q", *job), groups

    def bind(self, geometry: Geometry, tensors: Sequence[Tensor]) -> Callable[..., None]:
        job, groups = self._job(geometry, tensors)
        operations = sum(len(loop.body) + 4 for loop in self.kernel.loops)
        shared = groups > 1 and geometry.steps * geometry.neurons * operations > 2 * THREAD_WORK
        pack, run, loops = struct.Struct(f"{len(tensors)}P").pack, self._run, self._scans

        def launch(*tensors: Tensor) -> None:
            count = num_threads() if shared else 1
            if run(job, pack(*map(Tensor.data_ptr, tensors)), loops, count):
                raise MemoryError("flexsn could not allocate a kernel's scratch space.")

        return launch
