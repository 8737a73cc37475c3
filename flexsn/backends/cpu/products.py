"""Builds the kernel of a cycle with products, and describes its tensors to `rows.c`."""

import ctypes
import functools
import struct
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.cpu import cache
from flexsn.backends.cpu.emit import emit, rows_of
from flexsn.backends.cpu.launch import THREAD_WORK, load_driver, num_threads, optimisation
from flexsn.backends.cpu.panels import packed
from flexsn.backends.cpu.toolchain import HEADERS, Compiler, find_compiler
from flexsn.errors import Unfusable
from flexsn.plan.row_plan import Copy, Map, Product, Reduce, Role, RowPlan

_TYPES = {torch.float32: ("float", "f32"), torch.float64: ("double", "f64")}
_BLOCK_BYTES = 32 << 10  # Of the values of a thread's rows, so that they stay in the L1 cache.
_CACHED_WEIGHTS = 512 << 10  # Bytes. Larger weights come from further off, for more rows at a time.
_SPARSE_SHARE = 0.2
_SPARSE_WORK = 1 << 22  # Multiplications, below which looking for zeros gains nothing.
_NARROW = 32  # Each event of a product with fewer columns saves less than finding it costs.


def driver_source(dtype: torch.dtype) -> str:
    real, vector = _TYPES[dtype]
    defines = f"#define REAL {real}\n#define VEC {vector}\n#define WIDEST {dtype.itemsize}\n"
    return defines + (HEADERS / "rows.c").read_text(encoding="utf-8")


@functools.cache
def _driver(compiler: Compiler, dtype: torch.dtype) -> Any:
    library, _ = load_driver(compiler, driver_source(dtype))
    library.pack_stack.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_int64] * 6 + [ctypes.c_int]
    library.spread.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int64, ctypes.c_int]
    library.collect.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int64] * 3 + [ctypes.c_int]
    return library


class Launcher:
    def __init__(self, plan: RowPlan) -> None:
        self.plan, compiler = plan, find_compiler()
        self._driver = _driver(compiler, plan.real)
        self._library = cache.load(compiler, emit(plan.kernel), optimisation(compiler, plan.kernel))
        loops = [ctypes.cast(self._library[s.name], ctypes.c_void_p) for s in plan.kernel.loops]
        self._scans = (ctypes.c_void_p * len(loops))(*loops)
        rows = rows_of(plan.kernel)  # The generated code finds its slots at these positions.
        self._order = sorted(
            range(len(plan.slots)), key=lambda i: rows.get(plan.slots[i].buffer, len(rows))
        )
        self._phases: list[int] = []
        for phase in plan.phases:
            slots = () if isinstance(phase, Map) else map(self._order.index, phase[:2])
            fields = [*slots, *phase[0 if isinstance(phase, Map) else 2 :]]
            self._phases += [
                (Map, Copy, Product, Reduce).index(type(phase)),
                *fields,
                *[0] * (6 - len(fields)),
            ]

    def _block(self, weights: Sequence[Tensor], threads: int) -> int:
        """The number of rows that a thread takes at a time, which changes no result."""
        row = sum(slot.width * slot.buffer.dtype.itemsize for slot in self.plan.slots)
        far = sum(weight.nbytes for weight in weights) > _CACHED_WEIGHTS
        wanted = 32 if far else max(_BLOCK_BYTES // row // 4 * 4, 8)
        return min(wanted, -(-self.plan.rows // threads))

    def __call__(self, steps: int, tensors: Sequence[Any], weights: Sequence[Tensor]) -> None:
        """There is a `[T, rows, width]` tensor for each slot but scratch. Weights have blocks."""
        plan, described, end = self.plan, [], 0
        work = sum(weight.numel() for weight in weights) // 8 + 8 * sum(s.width for s in plan.slots)
        threads = num_threads() if steps * plan.rows * work > 2 * THREAD_WORK else 1
        block = self._block(weights, threads)
        for index in self._order:
            slot, size = plan.slots[index], plan.slots[index].buffer.dtype.itemsize
            strides = (
                [0] * 3
                if slot.role is Role.SCRATCH
                else [s * size for s in tensors[index].stride()]
            )
            if slot.role in (Role.WRITE, Role.STATE):
                strides[1:] = slot.width * size, size
            described += [slot.role, size, slot.width, *strides, end]
            end += ((block * slot.width + 32) * size + 63) // 64 * 64
        described += self._phases
        job = [steps, plan.reverse, plan.rows, block, end, max(slot.width for slot in plan.slots)]
        job += [len(plan.slots), len(plan.phases), *described]
        ordered = (tensors[index] for index in self._order)
        pointers = [0 if tensor is None else tensor.data_ptr() for tensor in ordered]
        arguments = struct.pack(f"{len(job)}q", *job), struct.pack(f"{len(pointers)}P", *pointers)
        panels = [packed(self._driver, weight) for weight in weights]
        if self._driver.run(*arguments, b"".join(p.struct for p in panels), self._scans, threads):
            raise MemoryError("flexsn could not allocate a kernel's scratch space.")


def _is_sparse(rows: Tensor) -> bool:
    sample = rows[:: len(rows) // 61 + 1]
    return rows.is_contiguous() and bool(sample.count_nonzero() < _SPARSE_SHARE * sample.numel())


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` for matrices with a row for each step, which goes by events if they are spikes."""
    (rows, inner), outer = a.shape, b.shape[1]
    if a.dtype not in _TYPES or a.dtype is not b.dtype or rows * inner * outer < _SPARSE_WORK:
        return a @ b
    try:
        driver = _driver(find_compiler(), a.dtype)
    except Unfusable:
        return a @ b
    if a.is_contiguous() and outer >= _NARROW and _is_sparse(a):
        out, panels = a.new_empty(rows, outer), packed(driver, b[None])
        if not driver.spread(out.data_ptr(), a.data_ptr(), panels.struct, rows, num_threads()):
            return out
    for spikes, values in ((a.T, b), (b, a.T)) if a.T.is_contiguous() and b.is_contiguous() else ():
        if values.shape[1] >= _NARROW and _is_sparse(spikes):
            out = a.new_empty(spikes.shape[1], values.shape[1])
            pointers = out.data_ptr(), spikes.data_ptr(), values.data_ptr()
            if not driver.collect(*pointers, inner, *out.shape, num_threads()):
                return out.T if spikes is b else out
    return (b.T @ a.T).T if outer < _NARROW <= rows and a.T.is_contiguous() else a @ b
