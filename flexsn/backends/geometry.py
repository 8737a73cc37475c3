"""Where a kernel's values lie in memory. Neurons are numbered in the first input's own order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.plan.scan import CHUNK, Buffer, Kind

# Checkpoints are flat and never shorter, or torch.compile would specialise on sizes 0 and 1.
CHECKPOINT_PADDING = 2


class Layout(NamedTuple):
    """Strides count elements. The dimensions are merged where possible, the innermost first."""

    time_stride: int
    sizes: tuple[int, ...]
    strides: tuple[int, ...]


class Geometry(NamedTuple):
    steps: int
    shape: tuple[int, ...]
    order: tuple[int, ...]  # The dimensions of one step, the innermost first.

    @staticmethod
    def of(operands: Sequence[Tensor], num_inputs: int) -> Geometry:
        first = operands[0]
        shapes = [t.shape[1:] if i < num_inputs else t.shape for i, t in enumerate(operands)]
        shape = tuple(torch.broadcast_shapes(*shapes))
        order = list(reversed(range(len(shape))))
        if not first.is_contiguous() and shapes[0] == shape:
            strides = first.stride()[1:]
            if all(stride > 0 for stride in strides):
                order.sort(key=lambda dim: strides[dim])
        return Geometry(first.shape[0], shape, tuple(order))

    @property
    def neurons(self) -> int:
        return math.prod(self.shape)

    def _dense(self, order: Sequence[int]) -> list[int]:
        strides, stride = [0] * len(self.shape), 1
        for dim in order:
            strides[dim] = stride
            stride = stride * torch.sym_max(self.shape[dim], 1)
        return [stride, *strides]

    def allocation(
        self, buffer: Buffer, operands: Sequence[Tensor]
    ) -> tuple[Sequence[int], Sequence[int]]:
        """The size and strides of a tensor that a kernel makes."""
        if buffer.kind is Kind.CHECKPOINTS:
            return [
                torch.sym_max(self.steps - 1, 0) // CHUNK * self.neurons + CHECKPOINT_PADDING
            ], [1]
        if buffer.kind is Kind.SUM:
            assert buffer.operand is not None
            shape = operands[buffer.operand].shape
            return shape, [math.prod(shape[dim + 1 :]) for dim in range(len(shape))]
        strides = self._dense(self.order)
        if buffer.kind is Kind.SEQUENCE:
            return [self.steps, *self.shape], strides
        return self.shape, strides[1:]

    def layout(self, buffer: Buffer, tensor: Tensor) -> Layout:
        if buffer.kind is Kind.CHECKPOINTS:
            # Not in `order`, which a hook on saved tensors can change before backward runs.
            time_stride, *strides = self._dense(range(len(self.shape) - 1, -1, -1))
        else:
            own = [0 if n == 1 else s for n, s in zip(tensor.shape, tensor.stride(), strict=True)]
            time_stride = own.pop(0) if buffer.kind is Kind.SEQUENCE else 0
            strides = [0] * (len(self.shape) - len(own)) + own
        merged: list[tuple[int, int]] = []
        for dim in (dim for dim in self.order if self.shape[dim] != 1):
            if merged and strides[dim] == merged[-1][0] * merged[-1][1]:
                merged[-1] = (merged[-1][0] * self.shape[dim], merged[-1][1])
            else:
                merged.append((self.shape[dim], strides[dim]))
        return Layout(time_stride, *zip(*merged or [(1, 1)], strict=True))
