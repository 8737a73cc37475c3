"""The pass that recognises an element-wise program, and drops its shapes so that it fits any.

One thing is element-wise in meaning without being so in the program. The gradient of a broadcast
operand is a sum down to that operand's shape. That sum is put off: the value stays one term per
neuron, and the kernel adds the terms up at the very end. This is right as long as only linear
operators come after the sum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from flexsn.ir.linearity import linear_group
from flexsn.ir.ops import CAST, RESHAPE, AtenCall, is_elementwise
from flexsn.ir.program import COMPUTE_TYPE, Node, Program, stripped
from flexsn.trace.terms import Builder, Term

Shape = tuple[int, ...]


class _MixesNeurons(Exception):
    """The program is more than one element-wise function."""


def _require(condition: object) -> None:
    if not condition:
        raise _MixesNeurons


class _Value(NamedTuple):
    term: Term  # One number per neuron.
    summed: Shape | None = None  # It is still to be summed down to this shape.

    def whole(self) -> Term:
        _require(self.summed is None)
        return self.term


class _Recogniser:
    def __init__(self, program: Program) -> None:
        self._program, self._builder = program, Builder({CAST.name})
        self._neurons = stripped(_common_shape(program))
        self._values: list[_Value] = []
        for node, source in zip(program.nodes, program.sources, strict=True):
            self._builder.source = source
            self._values.append(self._value_of(node))

    def _shape(self, index: int) -> Shape:
        return stripped(self._program.nodes[index].shape)

    def _value_of(self, node: Node) -> _Value:
        if node.op == CAST:
            return self._cast(node)
        if node.op == RESHAPE:
            return self._reshape(node)
        if isinstance(node.op, AtenCall):
            return self._sum(node, node.op)
        _require(is_elementwise(node.op))
        args = tuple(self._values[arg].term.index for arg in node.args)
        term = self._builder.append(Node(node.op, node.dtype, args))
        return _Value(term, self._sum_put_off_past(node))

    def _cast(self, node: Node) -> _Value:
        """A cast also broadcasts, which a kernel does by itself."""
        term, summed = self._values[node.args[0]]
        if summed is None:
            return _Value(term.to(node.dtype))
        _require(node.dtype.is_floating_point and stripped(node.shape) == self._shape(node.args[0]))
        return _Value(term.to(COMPUTE_TYPE[node.dtype]), summed)  # Only the whole sum is rounded.

    def _reshape(self, node: Node) -> _Value:
        value, shape = self._values[node.args[0]], stripped(node.shape)
        is_constant = value.summed is None and value.term.value is not None
        _require(is_constant or shape in (self._shape(node.args[0]), value.summed))
        return value

    def _sum(self, node: Node, call: AtenCall) -> _Value:
        _require(call.operator is torch.ops.aten.sum.dim_IntList)
        (term, earlier), shape = self._values[node.args[0]], self._program.nodes[node.args[0]].shape
        _require(term.floating and node.dtype.is_floating_point)
        _require(stripped(shape) == (self._neurons if earlier is None else earlier))
        named = call.args[1] if len(call.args) > 1 else None
        dims = {dim % max(len(shape), 1) for dim in named or range(len(shape))}
        summed = stripped([1 if dim in dims else size for dim, size in enumerate(shape)])
        if summed == self._neurons == stripped(node.shape):  # It is over sizes of one.
            return _Value(term.to(node.dtype))
        return _Value(term.to(COMPUTE_TYPE[node.dtype]), summed)

    def _sum_put_off_past(self, node: Node) -> Shape | None:
        """If some operands are sums, the shape down to which the node must then be summed."""
        values = [self._values[arg] for arg in node.args]
        sums = [position for position, value in enumerate(values) if value.summed is not None]
        if not sums:
            return None
        summed, shape = values[sums[0]].summed, stripped(node.shape)
        _require(group := linear_group(node, sums))
        for position, (arg, value) in enumerate(zip(node.args, values, strict=True)):
            if position in sums:
                _require(value.summed == summed and self._shape(arg) == shape)
            elif position in group:  # Anything else would be added once for each neuron.
                _require(value.term.value == 0)
            else:  # A factor must meet each term where it would have met their sum.
                _require(shape == summed or not self._shape(arg) or value.term.value is not None)
        return summed

    def _gradient(self, operand: int, index: int) -> int:
        """One neuron's share of an operand's gradient."""
        program, value = self._program, self._values[index]
        node = program.nodes[program.operands[operand]]
        if stripped(node.shape) == self._neurons:
            value.whole()
        else:
            _require(value.summed == stripped(node.shape) or value.term.value == 0)
        is_static = operand >= program.num_inputs + program.num_states
        return value.term.to(COMPUTE_TYPE[node.dtype] if is_static else node.dtype).index

    def program(self) -> Program:
        program, values = self._program, self._values
        gradients = tuple(
            None if index is None else self._gradient(operand, index)
            for operand, index in enumerate(program.gradients)
        )
        return replace(
            program,
            nodes=tuple(self._builder.nodes),
            sources=tuple(self._builder.sources),
            operands=tuple(values[index].term.index for index in program.operands),
            gradients=gradients,
            results=tuple(values[index].whole().index for index in program.results),
            cotangents=tuple(
                None if i is None else values[i].term.index for i in program.cotangents
            ),
            shape_specialised=False,
        )


def _common_shape(program: Program) -> Shape:
    """The shape of the neurons. The operands broadcast to it, and every result has it."""
    try:
        shape = np.broadcast_shapes(*(program.nodes[index].shape for index in program.operands))
    except ValueError:
        raise _MixesNeurons from None
    _require(all(program.nodes[index].shape == shape for index in program.results))
    return shape


def as_elementwise(program: Program) -> Program | None:
    """The program with one value per neuron and no shapes, if it is one element-wise function."""
    try:
        return _Recogniser(program).program().pruned()
    except _MixesNeurons:
        return None
