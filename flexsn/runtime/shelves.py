"""`Shelf`: the one tensor that keeps a value of all steps, or a state before all chunks.

Each is allocated before the first block runs. Small tensors that were made along the way and lasted
would pin the large ones that are freed between them, and malloc could not reuse those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.backends.geometry import CHECKPOINT_PADDING
from flexsn.plan.chunks import Kept
from flexsn.plan.scan import Buffer, Kind
from flexsn.runtime.packing import pack, packed_size, unpack
from flexsn.runtime.pool import Allocation
from flexsn.runtime.schedule import is_aligned


def buffer_of(kept: Kept) -> Buffer:
    return kept.end.buffer._replace(dtype=torch.uint8) if kept.encoding else kept.end.buffer


class Shelf(NamedTuple):
    kept: Kept
    shape: Sequence[int]  # Of the value at one step.
    count: int  # type: ignore[assignment]
    chunk: int = 0  # For checkpoints: row i has the state before the step (i + 1) * chunk.

    def _row_shape(self) -> Sequence[int]:
        encoding = self.kept.encoding
        return [packed_size(math.prod(self.shape), encoding.bits)] if encoding else self.shape

    def allocation(self) -> Allocation:
        size, buffer = [self.count, *self._row_shape()], buffer_of(self.kept)
        if buffer.kind is Kind.CHECKPOINTS:
            size = [math.prod(size) + CHECKPOINT_PADDING]
        return Allocation.dense(size, buffer.dtype)

    def _rows(self, tensor: Tensor, rows: range) -> Tensor:
        if self.chunk:
            tensor = tensor[:-CHECKPOINT_PADDING].reshape(self.count, *self._row_shape())
        return tensor[rows.start : rows.stop]

    def place(self, tensor: Tensor, rows: range) -> Tensor | None:
        """Where a kernel can write these rows as they are, unless they must be packed."""
        return None if self.kept.encoding else self._rows(tensor, rows)

    def write(self, tensor: Tensor, rows: range, values: Tensor) -> None:
        encoding = self.kept.encoding
        self._rows(tensor, rows).copy_(pack(values, encoding) if encoding else values)

    def read(self, tensor: Tensor, rows: range, operands: Sequence[Tensor]) -> Tensor:
        stored, encoding = self._rows(tensor, rows), self.kept.encoding
        if encoding is None:
            return stored if is_aligned(stored) else stored.clone()
        values = unpack(stored, encoding, self.shape, self.kept.end.buffer.dtype)
        first_step = (rows.start + 1) * self.chunk if self.chunk else rows.start
        for row, origin in zip(values, encoding.origins[first_step:], strict=False):
            row.copy_(operands[origin])
        return values
