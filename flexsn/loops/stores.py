"""Reads the rows of all steps from a tensor or a list, and writes them back."""

from typing import Any

import torch
from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.loops.numbers import Numbers
from flexsn.loops.timetable import Cell
from flexsn.stepping.trees import form_of, gather, tree_of


def _index(numbers: range | Numbers, device: torch.device) -> slice | Tensor:
    if isinstance(numbers, range):
        return slice(numbers.start, numbers.stop, numbers.step)
    return numbers.on(device)


def _picked(rows: Tensor, numbers: range | Numbers) -> Tensor:
    if numbers == range(len(rows)):
        return rows
    index = _index(numbers, rows.device)
    return rows[index] if isinstance(index, slice) else rows.index_select(0, index)


def sequence_of(store: Any, cell: Cell) -> Any:
    """What a cell holds at each step, with time first. Evenly spaced rows are not copied."""
    if not isinstance(store, Tensor):
        return _stacked([store[slot] for slot in cell.slots])
    if cell.width == 1:
        store = store.unsqueeze(cell.dim + 1)
    elif cell.width is not None:
        store = store.unfold(cell.dim, cell.width, 1).movedim(-1, cell.dim + 1)
    return _picked(store.movedim(cell.dim, 0) if cell.dim else store, cell.slots)


def _stacked(items: list[Any]) -> Any:
    form, found = form_of(items[0]), list[list[Tensor]]()
    for item in items:
        found.append([])
        if (
            form is None
            or not gather(form, item, found[-1])
            or _kinds(found[-1]) != _kinds(found[0])
        ):
            cause = "it reads a list whose items differ in their shapes or types, or are no tensors"
            raise Unfusable(cause, advice="Keep what each step reads in one tensor.")
    assert form is not None
    return tree_of(form, [torch.stack(column) for column in zip(*found, strict=True)])


def _kinds(tensors: list[Tensor]) -> list[Any]:
    return [(tensor.shape, tensor.dtype, tensor.device, tensor.layout) for tensor in tensors]


def line_of(store: Any, cell: Cell) -> tuple[Any, ...]:
    """What a cell's delay line starts with."""
    is_tensor = isinstance(store, Tensor)
    return tuple(store.select(cell.dim, slot) if is_tensor else store[slot] for slot in cell.line)


def write_rows(store: Tensor, cell: Cell, values: Tensor) -> None:
    """`values` has what each step wrote, which is broadcast as an assignment would do it."""
    rows, values = store.movedim(cell.dim, 0), _picked(values, cell.lasting)
    while values.dim() > rows.dim() and values.shape[1] == 1:
        values = values.squeeze(1)
    values = values[(slice(None), *[None] * (rows.dim() - values.dim()))]
    rows[_index(cell.lasting_slots, store.device)] = values.to(store.device)


def write_item(store: list[Any], slot: int, item: Any) -> None:
    """A slot past the end is an `append`. Other cells fill any gap that this leaves."""
    store += [None] * (slot + 1 - len(store))
    store[slot] = item
