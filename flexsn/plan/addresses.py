"""Where the elements of a value lie, in a kernel over rows.

An address is a slot, a row and a column in one number. A view is applied to an array of addresses,
as it would be to the values. That shows whether it keeps to its rows, and what a reader must copy.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_BITS = 22  # Of a column, and of a row.
LIMIT = 1 << _BITS  # In a step with more elements, stepping costs nothing.


def grid(slot: int, rows: int, width: int) -> np.ndarray:
    """The addresses of a whole slot."""
    starts = ((slot << _BITS) + np.arange(rows, dtype=np.int64)[:, None]) << _BITS
    return starts + np.arange(width)


def slot_of(address: Any) -> Any:
    return address >> 2 * _BITS


def _row_of(address: Any) -> Any:
    return (address >> _BITS) % LIMIT


def row_axes(addresses: np.ndarray) -> list[int]:
    """The axes along which the row changes. That is usually one, which is the batch's."""
    lines = (
        np.moveaxis(addresses, axis, -1)[(0,) * (addresses.ndim - 1)]
        for axis in range(addresses.ndim)
    )
    return [axis for axis, line in enumerate(lines) if _row_of(line).any()]


def keep_to_their_rows(addresses: np.ndarray, is_shared: np.ndarray) -> bool:
    """Whether each row of these lies in that same row of the slots, and in the same columns.

    `is_shared` tells for each column whether its slot has one row for the whole batch.
    """
    first, steps = addresses[0], grid(0, len(addresses), 1) * ~is_shared
    return not _row_of(first).any() and np.array_equal(addresses, first + steps)


class Run(NamedTuple):
    """Elements of a row that one copy can fetch."""

    position: int  # In the row that they are wanted for.
    slot: int
    column: int
    length: int
    stride: int  # It is 0 if one element is repeated, and otherwise 1.


def runs_in(row: Sequence[int]) -> Iterator[Run]:
    start = 0
    while start < len(row):
        end = start + 1
        stride = 0 if end < len(row) and row[end] == row[start] else 1
        while end < len(row) and row[end] == row[end - 1] + stride:
            end += 1
        yield Run(start, slot_of(row[start]), row[start] % LIMIT, end - start, stride)
        start = end
