"""Builds the kernel of a cycle with products, and describes its tensors to `rows.c`."""

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.cpu.emit import rows_of
from flexsn.backends.cpu.launch import THREAD_WORK, built_beside, load_driver, num_threads
from flexsn.backends.cpu.panels import Stack, are_kept, packed
from flexsn.backends.cpu.phases import KINDS, phases_of
from flexsn.backends.cpu.toolchain import HEADERS, Compiler, find_compiler
from flexsn.plan.row_plan import Role, RowPlan

TYPES = {torch.float32: ("float", "f32"), torch.float64: ("double", "f64")}
_BLOCK_BYTES = 32 << 10  # Of the values of a thread's rows, so that they stay in the L1 cache.
_CACHED_WEIGHTS = 512 << 10  # Bytes. Larger weights come from further off, for more rows at a time.
_SECOND_LEVEL_BYTES = 256 << 10  # If eight rows take more, they would leave the L2 cache too.
_WORK_BETWEEN_MEETINGS = 1 << 17  # In one step, for each thread.
_PHASE_FIELDS = 8
_OUT_OF_BOUNDS = 2  # A bit of what the driver returns.


def driver_source(dtype: torch.dtype) -> str:
    real, vector = TYPES[dtype]
    defines = f"#define REAL {real}\n#define VEC {vector}\n#define WIDEST {dtype.itemsize}\n"
    return defines + (HEADERS / "rows.c").read_text(encoding="utf-8")


@functools.cache
def driver_of(compiler: Compiler, dtype: torch.dtype) -> Any:
    library, _ = load_driver(compiler, driver_source(dtype))
    library.pack_stack.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_int64] * 6 + [ctypes.c_int]
    library.spread.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_int]
    library.scatter.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int]
    for collect in (library.collect, library.collect_dense):
        collect.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int64, ctypes.c_int]
    return library


class Launcher:
    takes_first_states = True

    def __init__(self, plan: RowPlan) -> None:
        self.plan, compiler = plan, find_compiler()
        driver = functools.partial(driver_of, compiler, plan.real)
        self._library, self._driver = built_beside(compiler, plan.kernel, driver)
        loops = [ctypes.cast(self._library[s.name], ctypes.c_void_p) for s in plan.kernel.loops]
        self._scans = (ctypes.c_void_p * len(loops))(*loops)
        rows = rows_of(plan.kernel)  # The generated code finds its slots at these positions.
        self._order = sorted(
            range(len(plan.slots)), key=lambda i: rows.get(plan.slots[i].buffer, len(rows))
        )
        self._phases: list[int] = []
        self._num_phases = len(phases := phases_of(plan))
        for phase in phases:
            fields = [
                self._order.index(value) if name in ("target", "source", "indices") else value
                for name, value in phase._asdict().items()
            ]
            self._phases += [KINDS.index(type(phase)), *fields]
            self._phases += [0] * (_PHASE_FIELDS - len(fields))

    def _block(self, weights: Sequence[Stack], threads: int) -> int:
        """The number of rows that a thread takes at a time, which changes no result."""
        row = sum(slot.width * slot.buffer.dtype.itemsize for slot in self.plan.slots)
        far = sum(weight.elements for weight in weights) * self.plan.real.itemsize > _CACHED_WEIGHTS
        wanted = 32 if far else max(_BLOCK_BYTES // row // 4 * 4, 8)
        wanted = 4 if not far and 8 * row > _SECOND_LEVEL_BYTES else wanted
        return min(wanted, -(-self.plan.rows // threads))

    def _job(
        self, steps: int, strides: Sequence[Sequence[int]], weights: Sequence[Stack], available: int
    ) -> tuple[bytes, int]:
        """The driver's `Job`, and how many of the available threads it is worth."""
        plan, described, end = self.plan, [], 0
        work = sum(weight.elements for weight in weights) // 8 + 8 * sum(
            s.width for s in plan.slots
        )
        threads = available if steps * plan.rows * work > 2 * THREAD_WORK else 1
        if plan.meets:  # A thread takes all its rows at once, and may be left alone with them.
            threads = min(threads, plan.rows, max(plan.rows * work // _WORK_BETWEEN_MEETINGS, 1))
        block = plan.rows if plan.meets else self._block(weights, threads)
        given = [index for index, slot in enumerate(plan.slots) if slot.role is not Role.SCRATCH]
        states = [index for index in given if plan.slots[index].role is Role.STATE]
        for index in self._order:
            slot, size = plan.slots[index], plan.slots[index].buffer.dtype.itemsize
            target = given.index(index) if index in given else 0
            tensor = len(given) + states.index(index) if index in states else target
            own = [each * size for each in strides[tensor]] if index in given else [0] * 3
            if slot.role is Role.WRITE:
                own[1:] = slot.width * size, size
            is_shared = slot.layout.is_shared
            described += [slot.role, tensor, target, size, slot.width, *own, end, is_shared]
            end += (((1 if is_shared else block) * slot.width + 32) * size + 63) // 64 * 64
        job = [steps, plan.reverse, plan.rows, block, end, max(slot.width for slot in plan.slots)]
        job += [plan.meets, len(plan.slots), self._num_phases, len(weights)]
        job += [*described, *self._phases]
        for tensor, weight in enumerate(weights, len(strides)):
            job += [tensor, *weight.shape, *weight.strides]
        return struct.pack(f"{len(job)}q", *job), threads

    def bind(
        self, steps: int, tensors: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> Callable[..., None]:
        strides, stacks = [tensor.stride() for tensor in tensors], [*map(Stack.of, weights)]
        job_for = functools.cache(functools.partial(self._job, steps, strides, stacks))
        pack, split = struct.Struct(f"{len(tensors) + len(weights)}P").pack, len(tensors)
        driver, scans = self._driver, self._scans

        def launch(*args: Tensor) -> None:
            job, threads = job_for(available := num_threads())
            described = None  # The driver then packs the weights by itself.
            if are_kept():
                panels = [packed(driver, *each) for each in zip(args[split:], stacks, strict=True)]
                described = b"".join([each.struct for each in panels])
            addresses = pack(*map(Tensor.data_ptr, args))
            if failure := driver.run(job, addresses, described, scans, threads, available):
                if failure & _OUT_OF_BOUNDS:
                    raise RuntimeError("An index of gather or scatter_add is out of bounds.")
                raise MemoryError("flexsn could not allocate a kernel's scratch space.")

        return launch
