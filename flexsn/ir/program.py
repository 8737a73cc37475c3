"""`Program`: one time step and its vector-Jacobian product, as a frozen, typed graph."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from flexsn.ir.ops import ARGUMENT, CAST, WHERE, Constant, Number, Op

# Every dtype that a program can hold, and the one that arithmetic on it is done in.
COMPUTE_TYPE = {
    torch.bool: torch.bool,
    torch.uint8: torch.int32,
    torch.int8: torch.int32,
    torch.int16: torch.int32,
    torch.int32: torch.int32,
    torch.int64: torch.int64,
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
}

_PREDICATES = {"eq", "ne", "lt", "le", "gt", "ge"}


def type_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


TYPES_BY_NAME = {type_name(dtype): dtype for dtype in COMPUTE_TYPE}

_SINGULAR = {"sqrt", "pow", "log", "log2", "log10", "log1p", "lgamma", "atan2", "hypot", "erfinv"}
_SINGULAR |= {"asin", "acos", "acosh", "atanh", "linalg_vector_norm", "std", "xlogy", "logit"}


class Node(NamedTuple):
    op: Op
    dtype: torch.dtype
    args: tuple[int, ...] = ()
    shape: tuple[
        int, ...
    ] = ()  # In a shape-specialised program. In any other, it is one value per neuron.

    @property
    def is_constant(self) -> bool:
        return isinstance(self.op, Constant)

    @property
    def value(self) -> Number:
        assert isinstance(self.op, Constant)
        return self.op.value


def stripped(shape: Sequence[int]) -> tuple[int, ...]:
    """A shape without its leading ones, which make no difference to broadcasting."""
    start = next((dim for dim, size in enumerate(shape) if size != 1), len(shape))
    return tuple(shape[start:])


def constant(value: Number, dtype: torch.dtype) -> Node:
    """The node for `value`, rounded or wrapped into `dtype` as torch does it."""
    if dtype is torch.bool:
        value = bool(value)
    elif not dtype.is_floating_point:
        lowest = torch.iinfo(dtype).min
        value = (int(value) - lowest) % 2 ** (8 * dtype.itemsize) + lowest
    elif dtype is torch.float64:
        value = float(value)
    else:
        with np.errstate(over="ignore"):
            single: Any = np.array(value).astype(np.float32)
            if dtype is torch.bfloat16 and not np.isnan(single):
                bits = int(single.view(np.uint32))
                single = np.uint32(bits + 0x7FFF + (bits >> 16 & 1) & 0xFFFF0000).view(np.float32)
            value = float(single.astype(np.float16) if dtype is torch.float16 else single)
    return Node(Constant(value), dtype)


def is_well_typed(node: Node, nodes: Sequence[Node]) -> bool:
    """Whether the operands of an element-wise node have the types that generated code expects."""
    types = [COMPUTE_TYPE[nodes[arg].dtype] for arg in node.args]
    if node.op.name in _PREDICATES:
        return node.dtype is torch.bool and types[0] is types[1]
    if node.op == WHERE:
        return types == [torch.bool, node.dtype, node.dtype]
    return node.op == CAST or all(dtype is node.dtype for dtype in types)


def ancestors(nodes: Sequence[Node], roots: Iterable[int], stop: Container[int] = ()) -> list[int]:
    """The roots and all that they are computed from, in order, not looking behind `stop`."""
    found: set[int] = set()
    pending = list(roots)
    while pending:
        index = pending.pop()
        if index not in found:
            found.add(index)
            pending.extend(() if index in stop else nodes[index].args)
    return sorted(found)


@dataclass(frozen=True)
class Program:
    """A node refers to earlier nodes by position. So do the fields that are not counts or text.

    The operands are the inputs, the states and the statics, which do not vary with time.
    The results are the outputs and the next states.
    """

    nodes: tuple[Node, ...]
    sources: tuple[str, ...]  # Per node: the user's line of code.
    num_inputs: int
    num_states: int
    operands: tuple[int, ...]
    names: tuple[str, ...]  # Per operand.
    gradients: tuple[int | None, ...]  # Per operand: its gradient from this step.
    results: tuple[int, ...]
    cotangents: tuple[int | None, ...]  # Per result: the argument that takes its gradient.
    reaches: tuple[tuple[int, ...], ...]  # Per result: the operands that autograd links it to.
    # It is more than one element-wise function, and holds for its sizes. Its casts also broadcast.
    shape_specialised: bool = False
    draws: tuple[int, ...] = ()  # The random nodes, in the order in which they use the generator.

    @cached_property
    def num_outputs(self) -> int:
        return len(self.results) - self.num_states

    def next_state_of(self, operand: int) -> int | None:
        """If an operand is a state, the position of its next value among the results."""
        state = operand - self.num_inputs
        return self.num_outputs + state if 0 <= state < self.num_states else None

    @cached_property
    def is_singular(self) -> bool:
        """Whether an operator of the step has an infinite slope at some ordinary value."""
        for node in (self.nodes[index] for index in ancestors(self.nodes, self.results)):
            divides = node.op.name == "div" and not self.nodes[node.args[1]].is_constant
            if divides or node.op.name in _SINGULAR:
                return True
        return False

    @cached_property
    def waits(self) -> dict[int, tuple[int, ...]]:
        """For each state that a step only moves on: which result it is after each of some steps."""
        read = {
            arg for index in ancestors(self.nodes, self.results) for arg in self.nodes[index].args
        }
        moves: dict[int, int] = {}
        for operand in range(self.num_inputs, self.num_inputs + self.num_states):
            node = self.operands[operand]
            if node not in read and self.results.count(node) == 1:
                position = self.results.index(node)
                moves |= {operand: position} if position >= self.num_outputs else {}
        waits: dict[int, tuple[int, ...]] = {}
        for first in moves:
            operand, waits[first] = first, ()
            while operand in moves and len(waits[first]) < self.num_states:
                waits[first] += (moves[operand],)
                operand = moves[operand] - self.num_outputs + self.num_inputs
        return waits

    @cached_property
    def linked(self) -> tuple[bool, ...]:
        """Per operand: whether a gradient can reach it. No other joins autograd's graph."""
        return tuple(any(i in reach for reach in self.reaches) for i in range(len(self.operands)))

    def pruned(self) -> Program:
        """The same program without dead nodes."""
        ends = (*self.operands, *self.gradients, *self.results, *self.cotangents, *self.draws)
        live = ancestors(self.nodes, (end for end in ends if end is not None))
        moved = {old: new for new, old in enumerate(live)}
        nodes = (self.nodes[index] for index in live)
        return replace(
            self,
            nodes=tuple(node._replace(args=tuple(moved[a] for a in node.args)) for node in nodes),
            sources=tuple(self.sources[index] for index in live),
            operands=tuple(moved[index] for index in self.operands),
            gradients=tuple(None if i is None else moved[i] for i in self.gradients),
            results=tuple(moved[index] for index in self.results),
            cotangents=tuple(None if i is None else moved[i] for i in self.cotangents),
            draws=tuple(moved[index] for index in self.draws),
        )

    def lifted(self, constants: Sequence[int]) -> Program:
        """The same program with the given constants as further statics."""
        nodes = list(self.nodes)
        for index in constants:
            nodes[index] = Node(ARGUMENT, nodes[index].dtype)
        return replace(
            self,
            nodes=tuple(nodes),
            operands=(*self.operands, *constants),
            names=self.names + ("number",) * len(constants),
            gradients=self.gradients + (None,) * len(constants),
        )

    def differentiable(self, needs: Sequence[bool]) -> list[bool]:
        """Per result: whether it requires a gradient, given the operands that do."""
        tracked = {operand for operand, needed in enumerate(needs) if needed}
        for _ in range(self.num_states):
            for state, reach in enumerate(self.reaches[self.num_outputs :], self.num_inputs):
                if tracked.intersection(reach):
                    tracked.add(state)
        return [bool(tracked.intersection(reach)) for reach in self.reaches]
