"""Writes a kernel as CUDA C: one function for its loops, and one more that finishes its sums.

A thread does each step for its `WIDTH` neurons in turn. What a step reads was loaded `AHEAD` steps
before. The time loop is unrolled as often, so that these queues and residuals stay in registers.
"""

import math
import struct
from collections.abc import Iterator

import numpy as np
import torch

from flexsn.backends.cuda.table import FX_TO_CUDA
from flexsn.backends.gpu.tiling import (
    REGISTERS,
    THREADS,
    Tiling,
    buffers_of,
    in_registers,
    stored,
    streams,
)
from flexsn.backends.statements import C_TYPES, by_name, indented, statements
from flexsn.ir.program import COMPUTE_TYPE, Node
from flexsn.plan.kernel import Kernel, Loop
from flexsn.plan.scan import Buffer, Kind

_REGISTER_FILE = 1 << 16
_WRAPPING = ("add", "sub", "mul", "neg")  # Only unsigned integers may overflow in C.


def _register(dtype: torch.dtype) -> str:
    return C_TYPES[COMPUTE_TYPE[dtype]]


def _literal(node: Node) -> str:
    value, dtype = node.value, COMPUTE_TYPE[node.dtype]
    if not dtype.is_floating_point:
        return f"{value + 1}LL - 1" if value == -(2**63) else str(int(value))
    if not math.isfinite(value):
        return f"__longlong_as_double({struct.unpack('q', struct.pack('d', value))[0]})"
    return f"{np.float32(value)!s}f" if dtype is torch.float32 else repr(value)


def _block(head: str, lines: list[str]) -> list[str]:
    return [f"{head} {{", *indented(lines), "}"]


class _Emitter:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.names, self.loop = kernel, kernel.names, kernel.loops[-1]
        self.buffers, self.in_registers, self.table = (
            buffers_of(kernel),
            in_registers(kernel),
            by_name(FX_TO_CUDA),
        )
        self.sums = [buffer for buffer in self.buffers if buffer.kind is Kind.SUM]
        self.queued = [
            buffer.name for buffer in streams(self.loop) if buffer not in self.in_registers
        ]
        self.direction = -1 if self.loop.reverse else 1

    def _statement(self, name: str, node: Node, args: list[str]) -> str:
        if node.op.name in _WRAPPING and not node.dtype.is_floating_point:
            args = [f"as_unsigned({arg})" for arg in args]
        row = _literal(node) if node.is_constant else self.table[node.op.name]
        return f"const {_register(node.dtype)} {name} = {row.format(*args, t=C_TYPES[node.dtype])};"

    def _before(self) -> Iterator[str]:
        yield "const Index thread = (Index)blockIdx.x * THREADS + threadIdx.x;"
        yield "const bool active = thread < (Index)count;"
        for buffer in (buffer for buffer in self.buffers if buffer not in self.sums):
            if buffer.kind is Kind.STEP and buffer in self.kernel.given:
                yield f"const auto {buffer.name}_NOW = {buffer.name}_ptr.fetch(thread, active);"
            else:
                last = (
                    self.loop.reverse
                    and buffer.kind is Kind.SEQUENCE
                    and buffer not in self.in_registers
                )
                yield f"{buffer.name}_ptr.seek(thread{', steps - 1' * last});"
        for carry in (carry for loop in self.kernel.loops for carry in loop.carries):
            name, dtype = self.names[carry.node], self.kernel.nodes[carry.node].dtype
            yield f"{_register(dtype)} {name}_LANES[WIDTH] = {{}};"
            if carry.first:
                yield f"UNROLLED(I, WIDTH) {name}_LANES[I] = {carry.first.name}_NOW[I];"
        yield from (f"{C_TYPES[b.dtype]} {b.name}_sum[WIDTH] = {{}};" for b in self.sums)
        for name in self.queued:
            yield f"{name}_TENSOR::Value {name}_AHEAD[AHEAD];"
            yield from _block("UNROLLED(K, AHEAD)", self._enqueue(name, "K"))

    def _enqueue(self, name: str, time: str) -> list[str]:
        load = f"{name}_AHEAD[K] = {name}_ptr.load(active && {time} < steps);"
        return [load, f"{name}_ptr.advance({self.direction});"]

    def _place(self, buffer: Buffer, time: str) -> str:
        return (
            f"{buffer.name}_SCRATCH[{time}]"
            if buffer in self.in_registers
            else f"{buffer.name}_NOW"
        )

    def _lane(self, loop: Loop, time: str) -> Iterator[str]:
        reads = [(index, f"{self._place(buffer, time)}[I]") for index, buffer in loop.reads]
        reads += [(carry.node, f"{self.names[carry.node]}_LANES[I]") for carry in loop.carries]
        for index, value in reads:
            register = _register(self.kernel.nodes[index].dtype)
            yield f"const {register} {self.names[index]} = {value};"
        yield from statements(self.kernel, loop.body, "//", self._statement)
        for index, buffer in loop.writes:
            if buffer.kind is Kind.SUM:
                yield f"{buffer.name}_sum[I] += {self.names[index]};"
            else:
                yield f"{self._place(buffer, time)}.set(I, {self.names[index]});"
        yield from (f"{self.names[c.node]}_LANES[I] = {self.names[c.next]};" for c in loop.carries)

    def _step(self) -> Iterator[str]:
        written = [buffer.name for buffer in stored(self.loop)]
        yield "if (t + K >= steps) break;"
        yield from (f"const auto {name}_NOW = {name}_AHEAD[K];" for name in self.queued)
        yield from (f"{name}_TENSOR::Value {name}_NOW;" for name in written)
        yield from _block("UNROLLED(I, WIDTH)", [*self._lane(self.loop, "steps - 1 - t - K")])
        for name in self.queued:  # Into the registers that this step has just finished with.
            yield from self._enqueue(name, "t + K + AHEAD")
        for name in written:
            yield f"{name}_ptr.store({name}_NOW, active);"
            yield f"{name}_ptr.advance({self.direction});"

    def _replay(self, remat: Loop) -> Iterator[str]:
        """A short sequence: the remat loop leaves its residuals in registers."""
        for _, buffer in remat.writes:
            yield f"Pack<{C_TYPES[buffer.dtype]}, WIDTH> {buffer.name}_SCRATCH[steps];"
        for name in (buffer.name for buffer in streams(remat)):
            yield f"{name}_TENSOR::Value {name}_SCRATCH[steps];"
            load = f"{name}_SCRATCH[t] = {name}_ptr.load(active);"
            yield from _block("UNROLLED(t, steps)", [load, f"{name}_ptr.advance(1);"])
        yield from _block("UNROLLED(t, steps) UNROLLED(I, WIDTH)", [*self._lane(remat, "t")])

    def _after(self) -> Iterator[str]:
        for carry in self.loop.carries:
            if carry.last and (name := carry.last.name):
                yield f"{name}_TENSOR::Value {name}_NOW;"
                yield f"UNROLLED(I, WIDTH) {name}_NOW.set(I, {self.names[carry.node]}_LANES[I]);"
                yield f"{name}_ptr.store({name}_NOW, active);"
        yield from (f"{b.name}_ptr.add_up({b.name}_sum, thread, active);" for b in self.sums)

    def functions(self) -> Iterator[str]:
        *remats, loop = self.kernel.loops
        yield f"KERNEL {loop.name}("
        yield from (f"    {buffer.name}_TENSOR {buffer.name}_ptr," for buffer in self.buffers)
        steps = "constexpr int steps = STEPS;" if remats else "const Index steps = LENGTH;"
        body = [steps, *self._before(), *(line for each in remats for line in self._replay(each))]
        body.append("#pragma unroll" if remats else "#pragma unroll 1")
        header = "for (Index t = 0; t < steps; t += AHEAD) UNROLLED(K, AHEAD)"
        body += [*_block(header, [*self._step()]), *self._after()]
        yield from _block("    i64 LENGTH, i64 count\n)", body)
        if self.sums:
            parameters = ", ".join(f"{b.name}_SUM {b.name}_sum" for b in self.sums)
            calls = [f"{buffer.name}_sum.add_all();" for buffer in self.sums]
            yield from ("", *_block(f"KERNEL finish({parameters})", calls))


def emit(kernel: Kernel) -> str:
    return "\n".join(_Emitter(kernel).functions()) + "\n"


def specialised(kernel: Kernel, tiling: Tiling, header: str) -> str:
    """The whole source. Of the sizes it depends only on those that it unrolls."""
    constants = {"THREADS": THREADS, "WIDTH": tiling.width, "AHEAD": tiling.ahead}
    constants["BLOCKS"] = _REGISTER_FILE // (THREADS * REGISTERS) if tiling.capped else 1
    constants["STEPS"] = tiling.steps if kernel.loops[1:] else 0
    lines = [f"constexpr int {name} = {value};" for name, value in constants.items()]
    lines += [f"typedef {'long long' if tiling.wide else 'int'} Index;", header]
    for (name, _, dtype, _), (span, layout) in tiling.accesses.items():
        lines.append(f"typedef Tensor<{C_TYPES[dtype]}, {span}, {len(layout)}> {name}_TENSOR;")
    for (name, _, dtype, _), each in tiling.sums.items():
        ranks = f"{len(each.places)}, {len(each.terms)}"
        lines.append(f"typedef Terms<{C_TYPES[dtype]}, {each.run}> {name}_TENSOR;")
        lines.append(f"typedef Sum<{C_TYPES[dtype]}, {each.tile}, {ranks}> {name}_SUM;")
    return "\n".join([*lines, emit(kernel)])
