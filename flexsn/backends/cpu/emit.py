"""Writes a kernel's loops as C functions over one tile.

Time is the outer loop and the tile's vectors the inner one. So memory is read in long runs, and
the processor has many independent vectors to overlap. Carried values wait in the L1 cache.
The next step's rows are prefetched, since the processor does not look across the time stride.
Backward, which is bound by arithmetic, also fetches what the next remat loop will read.
A short step works on two vectors at once, `x` and `x_B`, which hides more of its latency.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from flexsn.backends.cpu.table import FX_TO_C
from flexsn.backends.statements import C_TYPES, by_name, indented, statements
from flexsn.ir.program import COMPUTE_TYPE, Node, ancestors
from flexsn.plan.kernel import Kernel, Loop
from flexsn.plan.scan import Buffer, Kind

_SHORT_STEP, _LONG_STEP = 100, 500  # Nodes.
_L1, _L2 = 3, 2  # As `PREFETCH` names the caches.


def rows_of(kernel: Kernel) -> dict[Buffer | int, int]:
    """The position among the driver's rows of each buffer, and of each carry by its node."""
    keys: list[Buffer | int] = []
    for loop in kernel.loops:
        keys += [buffer for _, buffer in loop.reads + loop.writes]
        keys += [carry.node for carry in loop.carries]
    return {key: position for position, key in enumerate(dict.fromkeys(keys))}


def is_long(kernel: Kernel) -> bool:
    return sum(len(loop.body) for loop in kernel.loops) > _LONG_STEP


def _sequences(ends: Iterable[tuple[int, Buffer]]) -> list[Buffer]:
    return [buffer for _, buffer in ends if buffer.kind is Kind.SEQUENCE]


def _register(dtype: torch.dtype) -> str:
    return C_TYPES[COMPUTE_TYPE[dtype]]


def _literal(node: Node) -> str:
    value, dtype = node.value, COMPUTE_TYPE[node.dtype]
    if dtype is torch.bool:
        return "-1" if value else "0"
    if not dtype.is_floating_point:
        return "INT64_MIN" if value == -(2**63) else f"(int{8 * dtype.itemsize}_t){value}"
    suffix = "f" if dtype is torch.float32 else ""
    if math.isnan(value):
        return f'__builtin_nan{suffix}("")'
    if math.isinf(value):
        return f"{'-' * (value < 0)}__builtin_inf{suffix}()"
    return f"{np.float32(value)!s}f" if suffix else repr(value)


class _Vector(NamedTuple):
    """One of the vectors that a pass of the inner loop works on."""

    column: str
    suffix: str = ""  # In capitals, which no other name has.


_UNIFORM = (_Vector("0"),)
_PAIR = (_Vector("j"), _Vector("j + LANES", "_B"))


class _Emitter:
    def __init__(self, kernel: Kernel, loop: Loop) -> None:
        self.kernel, self.loop = kernel, loop
        self.rows, self.table = rows_of(kernel), by_name(FX_TO_C)
        self.types = {name: kernel.nodes[index].dtype for index, name in kernel.names.items()}
        self.vectors = _PAIR if len(loop.body) <= _SHORT_STEP else _PAIR[:1]
        self.prefetched = dict.fromkeys(_sequences(loop.reads), _L1)
        if loop.reverse:
            for remat in kernel.loops[:-1]:
                self.prefetched |= dict.fromkeys(_sequences(remat.reads), _L2)
        self.streamed = [buffer for buffer in _sequences(loop.writes) if buffer.dtype.itemsize >= 4]
        self.flags = [carry for carry in loop.carries if carry.uniform]
        leaves = {flag.node for flag in self.flags}
        uniform = ancestors(kernel.nodes, (flag.next for flag in self.flags), leaves)
        constants = (index for index in loop.body if not kernel.nodes[index].args)
        self.uniform = {kernel.names[index] for index in (*leaves, *uniform, *constants)}

    def _vectors(self, name: str) -> tuple[_Vector, ...]:
        return _UNIFORM if name in self.uniform else self.vectors

    def _in(self, vector: _Vector, name: str) -> str:
        return name if name in self.uniform else name + vector.suffix

    def _declaration(self, name: str, value: Callable[[_Vector], str]) -> str:
        parts = (f"{name}{vector.suffix} = {value(vector)}" for vector in self._vectors(name))
        return f"{_register(self.types[name])} {', '.join(parts)};"

    def _statement(self, name: str, node: Node, args: list[str]) -> str:
        if node.is_constant:
            register = _register(node.dtype)
            return f"const {register} {name} = SPLAT({register}, {_literal(node)});"
        row, types = self.table[node.op.name], {"t": C_TYPES[node.dtype]}
        types["s"] = _register(self.types[args[-1]])
        return self._declaration(
            name, lambda vector: row.format(*(self._in(vector, arg) for arg in args), **types)
        )

    def _load(self, index: int, row: str) -> str:
        name = self.kernel.names[index]
        load = f"load_{C_TYPES[self.types[name]]}"
        return self._declaration(name, lambda vector: f"{load}({row}_row, {vector.column})")

    def _store(self, index: int, row: str, add: bool = False) -> Iterator[str]:
        name = self.kernel.names[index]
        stored = C_TYPES[self.types[name]]
        for vector in self._vectors(row):
            place, value = f"{row}_row, {vector.column}", self._in(vector, name)
            yield f"store_{stored}({place}, {f'load_{stored}({place}) + ' * add}{value});"

    def _stream(self, index: int, buffer: Buffer) -> Iterator[str]:
        for vector in self.vectors:
            place = f"{buffer.name}_STREAMS, {buffer.name}_row, {vector.column}"
            value = self._in(vector, self.kernel.names[index])
            yield f"STREAM({C_TYPES[buffer.dtype]}, {place}, {value});"

    def _per_vector(self, body: list[int]) -> Iterator[str]:
        loop, names = self.loop, self.kernel.names
        carries = [carry for carry in loop.carries if not carry.uniform]
        used = {arg for index in body for arg in self.kernel.nodes[index].args}
        used |= {index for index, _ in loop.writes} | {carry.next for carry in carries}
        for buffer, nearness in self.prefetched.items():
            sizes = f"{buffer.dtype.itemsize}, {len(self.vectors)}"
            yield f"PREFETCH({buffer.name}_next, j, {sizes}, {nearness});"
        for index, buffer in loop.reads:
            yield self._load(index, buffer.name)
        yield from (self._load(c.node, names[c.node]) for c in carries if c.node in used)
        yield from statements(self.kernel, body, "//", self._statement)
        for index, buffer in loop.writes:
            if buffer in self.streamed:
                yield from self._stream(index, buffer)
            else:
                yield from self._store(index, buffer.name, add=buffer.kind is Kind.SUM)
        for carry in carries:
            yield from self._store(carry.next, names[carry.node])

    def _per_step(self, body: list[int]) -> Iterator[str]:
        loop, names = self.loop, self.kernel.names
        for buffer in dict.fromkeys(buffer for _, buffer in loop.reads + loop.writes):
            if buffer.kind in (Kind.SEQUENCE, Kind.SCRATCH):
                row = f"rows[{self.rows[buffer]}]"
                yield f"char *{buffer.name}_row = {row}.data + t * {row}.stride;"
        for buffer, nearness in self.prefetched.items():
            which = "later" if nearness == _L2 else "previous" if loop.reverse else "next"
            yield f"char *{buffer.name}_next = {which}_row(rows[{self.rows[buffer]}], t, steps);"
        uniform = [index for index in body if names[index] in self.uniform]
        yield from (self._load(flag.node, names[flag.node]) for flag in self.flags)
        yield from statements(self.kernel, uniform, "//", self._statement)
        for flag in self.flags:
            yield from self._store(flag.next, names[flag.node])
        yield f"for (int64_t j = 0; j < count; j += {len(self.vectors)} * LANES) {{"
        yield from indented(self._per_vector([index for index in body if index not in uniform]))
        yield "}"

    def function(self) -> Iterator[str]:
        loop, kernel = self.loop, self.kernel
        fixed = {b.name: b for _, b in loop.reads + loop.writes if b.kind in (Kind.STEP, Kind.SUM)}
        keys: dict[str, Buffer | int] = {
            **fixed,
            **{kernel.names[carry.node]: carry.node for carry in loop.carries},
        }
        constants = [index for index in loop.body if not kernel.nodes[index].args]
        time = "t = steps - 1; t >= 0; t--" if loop.reverse else "t = 0; t < steps; t++"
        yield f"void {loop.name}(const Row *rows, int64_t steps, int64_t count) {{"
        yield from indented(f"char *{n}_row = rows[{self.rows[k]}].data;" for n, k in keys.items())
        for buffer in self.streamed:
            yield f"    const int {buffer.name}_STREAMS = rows[{self.rows[buffer]}].streams;"
        yield from indented(statements(kernel, constants, "//", self._statement))
        yield f"    for (int64_t {time}) {{"
        body = [index for index in loop.body if kernel.nodes[index].args]
        yield from indented(indented(self._per_step(body)))
        yield "    }"
        yield "}"


def emit(kernel: Kernel) -> str:
    used = [i for loop in kernel.loops for i in (*loop.body, *(index for index, _ in loop.reads))]
    used += [carry.node for loop in kernel.loops for carry in loop.carries]
    lines = [f"#define WIDEST {max([4, *(kernel.nodes[i].dtype.itemsize for i in used)])}"]
    lines += ["#define LONG_STEP"] * is_long(kernel)
    lines.append('#include "functions.h"')
    for loop in kernel.loops:
        lines += ["", f"EXPORT Scan {loop.name};", *_Emitter(kernel, loop).function()]
    return "\n".join(lines) + "\n"
