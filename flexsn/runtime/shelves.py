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
from flexsn.plan.scan import Buffer
from flexsn.runtime.images import after_time
from flexsn.runtime.packing import Packer, packed_size
from flexsn.runtime.pool import Allocation
from flexsn.runtime.schedule import is_aligned


def buffer_of(kept: Kept) -> Buffer:
    return kept.end.buffer._replace(dtype=torch.uint8) if kept.encoding else kept.end.buffer


class Shelf(NamedTuple):
    """Rows are read in the same ranges as they were written, since those are packed together."""

    kept: Kept
    packer: Packer
    shape: Sequence[int]  # Of the value at one step.
    order: Sequence[int]  # Its dimensions as they lie in memory, the outermost first.
    count: int  # type: ignore[assignment]
    chunk: int = 0  # For checkpoints: row i has the state before the step (i + 1) * chunk.

    def _all_rows(self) -> Allocation:
        encoding, dtype = self.kept.encoding, buffer_of(self.kept).dtype
        if encoding is None:
            return Allocation.ordered([self.count, *self.shape], after_time(self.order), dtype)
        row = packed_size(math.prod(self.shape), encoding.bits)
        return Allocation.dense([self.count, row], dtype)

    def allocation(self) -> Allocation:
        rows = self._all_rows()
        if not self.chunk:
            return rows
        return Allocation.dense([math.prod(rows.size) + CHECKPOINT_PADDING], rows.dtype)

    def _rows(self, tensor: Tensor, rows: range) -> Tensor:
        if self.chunk:  # A hook on saved tensors may have given it other strides.
            size, strides, _ = self._all_rows()
            tensor = tensor.contiguous().as_strided(size, strides)
        return tensor[rows.start : rows.stop]

    def place(self, tensor: Tensor, rows: range) -> Tensor | None:
        """Where a kernel can write these rows as they are, unless they must be packed."""
        return None if self.kept.encoding else self._rows(tensor, rows)

    def write(self, tensor: Tensor, rows: range, values: Tensor) -> None:
        if (encoding := self.kept.encoding) is None:
            self._rows(tensor, rows).copy_(values)
        else:
            self.packer.pack(values, encoding, self.order, self._rows(tensor, rows))

    def read(self, tensor: Tensor, rows: range, operands: Sequence[Tensor]) -> Tensor:
        stored, encoding = self._rows(tensor, rows), self.kept.encoding
        if encoding is None:
            return stored if is_aligned(stored) else stored.clone()
        dtype = self.kept.end.buffer.dtype
        values = self.packer.unpack(stored, encoding, self.shape, self.order, dtype)
        first_step = (rows.start + 1) * self.chunk if self.chunk else rows.start
        for row, origin in zip(values, encoding.origins[first_step:], strict=False):
            row.copy_(operands[origin])
        return values
