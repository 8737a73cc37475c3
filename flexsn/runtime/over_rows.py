"""Writes the lines of a wrapper that give a kernel over rows its tensors, and launch it.

The kernel sees each tensor as `[steps, rows, width]`, and each weight as a stack of matrices.
"""

import functools
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import RowLauncher
from flexsn.ir.evaluate import function_of
from flexsn.ir.program import Node
from flexsn.plan.row_plan import Role, RowPlan, Slot
from flexsn.plan.split import Piece
from flexsn.runtime.pool import Allocation
from flexsn.runtime.wrapper import Variable, Wrapper

Size = tuple[int, int, int]


def _as_rows(slot: Slot, size: Size, is_sequence: bool, value: Tensor) -> Tensor:
    sequence = value if is_sequence else value[None]
    padded = sequence[(slice(None), *[None] * (len(slot.shape) + 1 - sequence.dim()))]
    return padded.expand(-1, *slot.shape).reshape(-1, *size[1:]).expand(size)


def _as_sequence(slot: Slot, rows: Tensor) -> Tensor:
    blocks = rows.view(*rows.shape[:2], slot.blocks, -1).transpose(1, 2)
    return (blocks.mT if slot.turned else blocks).view(len(rows), *slot.shape)


def _as_stack(is_left: bool, weight: Tensor) -> Tensor:
    weight = weight.mT if is_left else weight
    return weight if weight.dim() == 3 else weight[None]


class RowWriter(NamedTuple):
    wrapper: Wrapper
    plan: RowPlan
    piece: Piece
    nodes: Sequence[Node]
    varying: Container[int]
    device: torch.device
    variables: Mapping[int, Variable]  # By node.

    def _read(self, index: int) -> Variable:
        """A kernel trusts its pointers, and a program may have been altered."""
        node = self.nodes[index]
        if index not in self.piece.reads:  # A literal.
            make = function_of(node, self.device)
            operands = map(self._read, node.args)
            return self.wrapper.view("literal", lambda *a: make(*a).expand(node.shape), *operands)
        value = self.variables[index].value
        if value.dtype is not node.dtype or value.shape[index in self.varying :] != node.shape:
            raise ValueError(f"This flexsn kernel expects {node.dtype} of shape {node.shape}.")
        return self.variables[index]

    def _output(self, slot: Slot, size: Size, place: Variable | None) -> tuple[Variable, Variable]:
        """For the kernel, and as the node's sequence."""
        wrapper, name, dtype = self.wrapper, slot.buffer.name, slot.buffer.dtype
        if slot.blocks > 1 or slot.turned:
            rows = wrapper.empty(name, Allocation.dense(size, dtype), self.device)
            return rows, wrapper.view(name, functools.partial(_as_sequence, slot), rows)
        if place is None or not place.value.is_contiguous():
            place = wrapper.empty(
                name, Allocation.dense((size[0], *slot.shape), dtype), self.device
            )
        return wrapper.view(name, lambda sequence: sequence.view(size), place), place

    def _state(self, slot: Slot, size: Size) -> tuple[Variable, Variable]:
        """For the kernel, and as the carry's last value."""
        wrapper, name, strides = self.wrapper, slot.buffer.name, (0, slot.width, 1)
        last = wrapper.empty(name, Allocation.dense(slot.shape, slot.buffer.dtype), self.device)
        return wrapper.view(name, lambda state: state.as_strided(size, strides), last), last

    def write(
        self, launcher: RowLauncher, steps: int, places: Mapping[int, Variable | None]
    ) -> dict[int, Variable]:
        """What the kernel makes, by node. A carry's last value is at the complement of its node."""
        wrapper, args, made = self.wrapper, list[Variable](), dict[int, Variable]()
        firsts, first_of = list[Variable](), {each.node: each.first for each in self.piece.carries}
        for slot in (slot for slot in self.plan.slots if slot.role is not Role.SCRATCH):
            size = (steps, self.plan.rows, slot.width)
            if slot.role is Role.READ:
                as_rows = functools.partial(_as_rows, slot, size, slot.node in self.varying)
                arg = wrapper.view(slot.buffer.name, as_rows, self._read(slot.node))
            elif slot.role is Role.WRITE:
                arg, made[slot.node] = self._output(slot, size, places.get(slot.node))
            else:
                arg, made[~slot.node] = self._state(slot, size)
                first = self._read(first_of[slot.node])
                if launcher.takes_first_states:
                    as_rows = functools.partial(_as_rows, slot, size, False)
                    firsts.append(wrapper.view("first", as_rows, first))
                else:
                    wrapper.effect("copy", Tensor.copy_, made[~slot.node], first)
            args.append(arg)
        args += firsts
        weights = [
            wrapper.view("weight", functools.partial(_as_stack, each.left), self._read(each.node))
            for each in self.plan.weights
        ]
        launch = launcher.bind(steps, [arg.value for arg in args], [w.value for w in weights])
        wrapper.launch("rows", launch, [*args, *weights])
        return made
