"""Writes a kernel as one Triton function, and one more that finishes its sums.

A value is a block with a row for each thread. What a step reads was loaded some steps before, and
waits in `x_AHEAD1` and so on. The time loop is unrolled as often, so that these are never copied.
"""

import struct
from collections.abc import Iterable, Iterator

import torch

from flexsn.backends.gpu.tiling import AHEAD, buffers_of, in_registers, stored, streams
from flexsn.backends.statements import by_name, indented, statements
from flexsn.backends.triton.table import FX_TO_TRITON
from flexsn.ir.ops import Constant
from flexsn.ir.program import COMPUTE_TYPE, Node, type_name
from flexsn.plan.kernel import Kernel, Loop
from flexsn.plan.scan import Buffer, Kind

HEADER = """\
import triton.language as tl

from flexsn.backends.triton.support import (
    THREADS, add_all, add_up, convert, divide, fetch, gcd, numbered, power, seek, shift,
    square_root, truncated_rest,
)
from flexsn.backends.triton.target import cast, libdevice

"""
_SUM_ARGUMENTS = ("ptr", "TOTAL", "SIZES", "PLACES", "FIRSTS", "TERMS", "TILE")


def _type(dtype: torch.dtype) -> str:
    return "tl.int1" if dtype is torch.bool else f"tl.{type_name(dtype)}"


def _full(value: object, dtype: torch.dtype) -> str:
    return f"tl.full(inside.shape, {value!r}, {_type(COMPUTE_TYPE[dtype])})"


def _constant(node: Node) -> str:
    dtype = COMPUTE_TYPE[node.dtype]
    if not dtype.is_floating_point or node.op == Constant(0.0) or 1e-30 < abs(node.value) < 1e30:
        return _full(node.value, dtype)
    # Python has no literal for NaN or infinity, and Triton takes -0.0 for 0.0.
    real, whole, carrier = (
        ("f", "i", torch.int32) if dtype.itemsize == 4 else ("d", "q", torch.int64)
    )
    (bits,) = struct.unpack(whole, struct.pack(real, node.value))
    return f"{_full(bits, carrier)}.to({_type(dtype)}, bitcast=True)  # {node.value!r}"


def _widened(value: str, dtype: torch.dtype) -> str:
    if dtype is torch.bool:
        return f"{value} != 0"
    return value if COMPUTE_TYPE[dtype] is dtype else f"cast({value}, {_type(COMPUTE_TYPE[dtype])})"


def _store(buffer: Buffer, value: str) -> str:
    if COMPUTE_TYPE[buffer.dtype] is not buffer.dtype:
        value = f"cast({value}, {_type(buffer.dtype)})"
    return f"tl.store({buffer.name}_ptr, {value}, inside)"


def _statements(kernel: Kernel, body: Iterable[int]) -> Iterator[str]:
    types = {name: kernel.nodes[index].dtype for index, name in kernel.names.items()}
    table = by_name(FX_TO_TRITON)

    def statement(name: str, node: Node, args: list[str]) -> str:
        if node.is_constant:
            return f"{name} = {_constant(node)}"
        named = {"t": _type(node.dtype), "s": _type(COMPUTE_TYPE[types[args[-1]]])}
        return f"{name} = {table[node.op.name].format(*args, **named)}"

    return statements(kernel, body, "#", statement)


def one_step(kernel: Kernel, loop: Loop) -> Iterator[str]:
    """The loads, the work and the stores of a loop without carries."""
    for index, buffer in loop.reads:
        value = f"tl.load({buffer.name}_ptr, inside)"
        yield f"{kernel.names[index]} = {_widened(value, buffer.dtype)}"
    yield from _statements(kernel, loop.body)
    yield from (_store(buffer, kernel.names[index]) for index, buffer in loop.writes)


def _fetched(buffer: Buffer) -> str:
    where = f"{buffer.name}_ptr, {buffer.name}_layout, {buffer.name}_SPAN"
    return _widened(f"fetch({where}, thread, active, WIDTH)", buffer.dtype)


def _seek(name: str) -> str:
    return f"{name}_ptr, {name}_STRIDE = seek({name}_ptr, {name}_layout, {name}_SPAN, thread)"


class _Emitter:
    def __init__(self, kernel: Kernel, ahead: int) -> None:
        self.kernel, self.names, self.loop = kernel, kernel.names, kernel.loops[-1]
        self.buffers, self.in_registers, self.ahead = (
            buffers_of(kernel),
            in_registers(kernel),
            ahead,
        )
        self.sums = [buffer for buffer in self.buffers if buffer.kind is Kind.SUM]
        self.queued = [
            buffer.name for buffer in streams(self.loop) if buffer not in self.in_registers
        ]
        self.sign = "-" if self.loop.reverse else "+"

    def _before(self) -> Iterator[str]:
        yield "thread = numbered(THREADS, WIDE)"
        yield "active = thread < count"
        yield "inside = tl.broadcast_to(active, (THREADS, WIDTH))"
        written = stored(self.loop)
        for buffer in (b for b in self.buffers if b.kind is Kind.SEQUENCE or b in written):
            yield _seek(buffer.name)
            if self.loop.reverse and buffer not in self.in_registers:
                yield f"{buffer.name}_ptr += (steps - 1) * {buffer.name}_STRIDE"
        reads = dict.fromkeys(read for loop in self.kernel.loops for read in loop.reads)
        yield from (f"{self.names[i]} = {_fetched(b)}" for i, b in reads if b.kind is Kind.STEP)
        for carry in (carry for loop in self.kernel.loops for carry in loop.carries):
            zero = _full(0, self.kernel.nodes[carry.node].dtype)
            yield f"{self.names[carry.node]} = {_fetched(carry.first) if carry.first else zero}"
        yield from (f"{buffer.name}_sum = {_full(0, buffer.dtype)}" for buffer in self.sums)
        body = dict.fromkeys(index for loop in self.kernel.loops for index in loop.body)
        yield from _statements(self.kernel, (i for i in body if not self.kernel.nodes[i].args))
        for place in range(self.ahead):
            yield from self._enqueue(place + 1, str(place))

    def _enqueue(self, place: int, time: str) -> Iterator[str]:
        for name in self.queued:
            yield f"{name}_AHEAD{place} = tl.load({name}_ptr, active & ({time} < steps))"
            yield f"{name}_ptr {self.sign}= {name}_STRIDE"

    def _step(self, loop: Loop, turn: str) -> Iterator[str]:
        """`turn` counts the steps in the order in which the loop takes them."""
        names, time = self.names, f"steps - 1 - {turn}" if loop.reverse else turn
        for index, buffer in (read for read in loop.reads if read[1].kind is not Kind.STEP):
            held = (
                f"{buffer.name}_SCRATCH[{time}]"
                if buffer in self.in_registers
                else f"{buffer.name}_AHEAD1"
            )
            if buffer.kind is Kind.SEQUENCE:
                held = _widened(f"tl.broadcast_to({held}, inside.shape)", buffer.dtype)
            yield f"{names[index]} = {held}"
        yield from _statements(self.kernel, (i for i in loop.body if self.kernel.nodes[i].args))
        if loop is self.loop:  # Into the registers that this step has just finished with.
            yield from self._advance(turn)
        for index, buffer in loop.writes:
            if buffer in stored(loop):
                yield _store(buffer, names[index])
                yield f"{buffer.name}_ptr {self.sign}= {buffer.name}_STRIDE"
            elif buffer.kind is Kind.SUM:
                yield f"{buffer.name}_sum += {names[index]}"
            else:
                # Seeing the same value again, a compiler would keep all that was computed from it.
                value = f"tl.where(inside, {names[index]}, tl.zeros_like({names[index]}))"
                yield f"{buffer.name}_SCRATCH = {buffer.name}_SCRATCH + ({value},)"
        if loop.carries:
            targets = ", ".join(names[carry.node] for carry in loop.carries)
            yield f"{targets} = {', '.join(names[carry.next] for carry in loop.carries)}"

    def _advance(self, time: str) -> Iterator[str]:
        if self.ahead > 1:
            for name in self.queued:
                queue = [f"{name}_AHEAD{i + 1}" for i in range(self.ahead)]
                yield f"{', '.join(queue[:-1])} = {', '.join(queue[1:])}"
        yield from self._enqueue(self.ahead, f"{time} + {self.ahead}")

    def _loop(self) -> Iterator[str]:
        step = ["if t + K < steps:", *indented(list(self._step(self.loop, "t + K")) or ["pass"])]
        yield f"for t in range(0, steps, {self.ahead}):"
        yield f"    for K in tl.static_range({self.ahead}):"
        yield from indented(indented(step))

    def _unrolled(self, remat: Loop) -> Iterator[str]:
        """A short sequence: the remat loop leaves its residuals in registers."""
        yield from (f"{buffer.name}_SCRATCH = ()" for buffer in self.in_registers)
        yield "for t in tl.static_range(steps):"
        for name in (buffer.name for buffer in streams(remat)):
            value = f"tl.load({name}_ptr + t * {name}_STRIDE, active)"
            yield f"    {name}_SCRATCH = {name}_SCRATCH + ({value},)"
        yield from indented(self._step(remat, "t"))
        yield "for t in tl.static_range(steps):"
        yield from indented(self._step(self.loop, "t"))

    def _after(self) -> Iterator[str]:
        for carry in self.loop.carries:
            if carry.last:
                yield from (_seek(carry.last.name), _store(carry.last, self.names[carry.node]))
        for name in (buffer.name for buffer in self.sums):
            yield f"add_up({name}_ptr, tl.where(inside, {name}_sum, 0), count, {name}_run, WIDE)"

    def scan_function(self) -> Iterator[str]:
        *remats, loop = self.kernel.loops
        yield f"def {loop.name}("
        for name, kind, *_ in self.buffers:
            rest = f"{name}_run" if kind is Kind.SUM else f"{name}_layout, {name}_SPAN"
            yield f"    {name}_ptr, {rest}: tl.constexpr,"
        steps = "steps: tl.constexpr" if remats else "steps"
        yield f"    {steps}, count, WIDTH: tl.constexpr, WIDE: tl.constexpr,"
        yield "):"
        body = self._unrolled(*remats) if remats else self._loop()
        yield from indented([*self._before(), *body, *self._after()])

    def finish_function(self) -> Iterator[str]:
        sums = [", ".join(f"{b.name}_{part}" for part in _SUM_ARGUMENTS) for b in self.sums]
        yield from ("", "", "def finish(", *(f"    {each}: tl.constexpr," for each in sums))
        yield from ("    WIDE: tl.constexpr,", "):")
        yield from (f"    add_all({each}, WIDE)" for each in sums)


def emit(kernel: Kernel, ahead: int = AHEAD) -> str:
    emitter = _Emitter(kernel, ahead)
    lines = [*emitter.scan_function(), *(emitter.finish_function() if emitter.sums else ())]
    return HEADER + "\n" + "\n".join(lines) + "\n"
