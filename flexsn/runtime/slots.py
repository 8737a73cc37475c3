"""`SlotTensors`: the tensors that a kernel over rows gets, each as `[steps, rows, width]`.

The views that lead there are worked out once for each layout. Later calls take them in one go.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.host.memo import remembered
from flexsn.ir.evaluate import function_of
from flexsn.ir.program import Node
from flexsn.plan.row_plan import Role, RowPlan, Slot
from flexsn.plan.split import Piece
from flexsn.runtime.pool import empty


class SlotTensors:
    def __init__(
        self,
        plan: RowPlan,
        piece: Piece,
        nodes: Sequence[Node],
        varying: Container[int],
        device: torch.device,
    ) -> None:
        self._plan, self._nodes, self._varying, self._device = plan, nodes, varying, device
        self._reads = frozenset(piece.reads)
        self._firsts = {state.node: state.first for state in piece.carries}
        self._strides: dict[Any, Sequence[int]] = {}  # Of a slot, by the layout of what it reads.

    def _value(self, values: Mapping[int, Tensor], index: int) -> Tensor:
        """A kernel trusts its pointers, and a program may have been altered."""
        node = self._nodes[index]
        if index not in self._reads:  # A literal.
            operands = (self._value(values, arg) for arg in node.args)
            return function_of(node, self._device)(*operands).expand(node.shape)
        value = values[index]
        if value.dtype is not node.dtype or value.shape[index in self._varying :] != node.shape:
            raise ValueError(f"This flexsn kernel expects {node.dtype} of shape {node.shape}.")
        return value

    def _read(self, value: Tensor, slot: Slot, size: tuple[int, int, int]) -> Tensor:
        layout = slot.buffer.name, size, value.shape, value.stride()
        if (strides := self._strides.get(layout)) is not None:
            return value.as_strided(size, strides)
        sequence = value if slot.node in self._varying else value[None]
        padded = sequence[(slice(None), *[None] * (len(slot.shape) + 1 - sequence.dim()))]
        tensor = padded.expand(-1, *slot.shape).reshape(-1, *size[1:]).expand(size)
        if tensor.data_ptr() == value.data_ptr():  # It is a view, and no copy.
            remembered(self._strides, layout, tensor.stride())
        return tensor

    def _written(
        self, slot: Slot, size: tuple[int, int, int], place: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """For the kernel, and as the node's sequence."""
        steps, is_plain = size[0], slot.blocks == 1 and not slot.turned
        if is_plain and place is not None and place.is_contiguous():
            return place.view(size), place
        tensor = empty(size, slot.buffer.dtype, self._device)
        if is_plain:
            return tensor, tensor if size[1:] == slot.shape else tensor.view(steps, *slot.shape)
        blocks = tensor.view(*size[:2], slot.blocks, -1).transpose(1, 2)
        return tensor, (blocks.mT if slot.turned else blocks).view(steps, *slot.shape)

    def filled(
        self, values: Mapping[int, Tensor], places: Mapping[int, Tensor | None], steps: int
    ) -> tuple[list[Tensor | None], list[Tensor], dict[int, Tensor]]:
        """A tensor for each slot but scratch, the stacks of weights, and what the kernel fills."""
        tensors, made = list[Tensor | None](), dict[int, Tensor]()
        for slot in self._plan.slots:
            size, tensor = (steps, self._plan.rows, slot.width), None
            if slot.role is Role.READ:
                tensor = self._read(self._value(values, slot.node), slot, size)
            elif slot.role is Role.WRITE:
                tensor, made[slot.node] = self._written(slot, size, places.get(slot.node))
            elif slot.role is Role.STATE:
                last = made[~slot.node] = empty(slot.shape, slot.buffer.dtype, self._device)
                last.copy_(self._value(values, self._firsts[slot.node]))
                tensor = last.as_strided(size, (0, slot.width, 1))
            tensors.append(tensor)
        weights = []
        for node, is_left, _ in self._plan.weights:
            weight = self._value(values, node).mT if is_left else self._value(values, node)
            weights.append(weight if weight.dim() == 3 else weight[None])
        return tensors, weights, made
