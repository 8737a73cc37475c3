"""Reads the rows of all steps from a loop's tensors and lists, and writes results back."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.dispatch.driver import Unsettled
from flexsn.errors import Unfusable
from flexsn.loops.access_pattern import AccessPattern, Cell, Numbers
from flexsn.loops.references import MISSING, Names, Reference
from flexsn.loops.split import Emit
from flexsn.loops.stacking import Rows
from flexsn.loops.step import Emitted
from flexsn.scanning.kernels import Position, ReadyScan, gathered
from flexsn.scanning.surroundings import is_recorded
from flexsn.stepping.trees import gather, mapped, spec_of, tree_of

_COPIED_BYTES = 24 << 20
_HELD_BYTES = 2 << 20  # Copying so many takes as long as starting a scan.
_RUNS_AHEAD = 4
_MOST_WRITES = 4
_FEWEST_STEPS = 4


class Append(NamedTuple):
    """One call of `append` that each step makes."""

    target: Reference
    value: Any  # A tree, with a `Position` for each tensor.
    is_stacked: bool  # The values of all steps can stay one tensor.

    def list_in(self, names: Names) -> list[Any]:
        """Raises Unfusable."""
        if type(found := names.look_up(self.target)) is not list:
            # A `defaultdict` makes the list at the first step.
            kind = Unsettled if found is MISSING else Unfusable
            raise kind("it appends to something that is not a list", advice="Append to a list.")
        return found


def appends_of(
    emitted: list[Emitted], emits: list[Emit], stacked: frozenset[str]
) -> Iterator[Append]:
    """`stacked` names the lists that the function only joins afterwards."""
    references = [emits[each.emit].root for each in emitted]
    for position, each in enumerate(emitted):
        for key in each.keys:
            references[position] = references[position].then("item", key)
    for each, reference in zip(emitted, references, strict=True):
        is_alone = (
            reference.root in stacked and not reference.path and references.count(reference) == 1
        )
        yield Append(reference, each.value, is_alone and isinstance(each.value, Position))


class Results:
    """Each step's outputs as tensors of their own, which are one object where Python's are."""

    def __init__(self, ready: ReadyScan, made: dict[int, Tensor], length: int) -> None:
        self._ready, self._made, self._length = ready, made, length
        self._rows: dict[int, list[Tensor]] = {}  # By the first position that has the object.

    def at(self, tree: Any, step: int) -> Any:
        def value_of(leaf: Any) -> Any:
            return self._rows_of(leaf.index)[step] if isinstance(leaf, Position) else leaf

        return mapped(value_of, tree)

    def _rows_of(self, position: int) -> list[Tensor]:
        ready, shape = self._ready, self._ready.shape
        objects = shape.sharing.objects
        if (first := objects[position]) in self._rows:
            return self._rows[first]
        is_state = first < len(ready.states)
        if is_state and shape.stays(first):
            rows = [ready.states[first]] * self._length
        else:
            rows = [row.clone() for row in ready.rows_of(self._made[position])]
            if first in shape.sharing.interior or is_state or first in objects[shape.first_next :]:
                ready.forbid_watching(self._made[position], rows)
            if is_state:
                rows[0] = ready.states[first]
            elif first in objects[shape.first_next :]:
                rows[-1] = self._made[objects.index(first, shape.first_next)]
        self._rows[first] = rows
        return rows

    def append(self, appends: list[Append], lists: list[list[Any]]) -> None:
        listed = []
        for each, target in zip(appends, lists, strict=True):
            if each.is_stacked:
                target.append(Rows(self._made[each.value.index]))
            else:
                listed.append((target, each.value))
        if listed:
            for step in range(self._length):
                for target, value in listed:
                    target.append(self.at(value, step))


def _index(numbers: range | Numbers, device: torch.device) -> slice | Tensor:
    if isinstance(numbers, range):
        return slice(numbers.start, numbers.stop, numbers.step)
    return numbers.on(device)


def _picked(rows: Tensor, numbers: range | Numbers) -> Tensor:
    if numbers == range(len(rows)):
        return rows
    index = _index(numbers, rows.device)
    return rows[index] if isinstance(index, slice) else rows.index_select(0, index)


class _Windows(torch.autograd.Function):
    """Evenly spaced windows along the first dimension. The gradient of `unfold` is very slow."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, starts: range, width: int) -> Tensor:
        ctx.shape, ctx.starts = rows.shape, starts
        return _picked(rows.unfold(0, width, 1).movedim(-1, 1), starts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        total, starts, width = grad.new_zeros(ctx.shape), ctx.starts, grad.shape[1]
        if len(starts) < width:
            for step, start in enumerate(starts):
                total[start : start + width] += grad[step]
        else:
            for tap in range(width):
                total[starts.start + tap : starts.stop + tap : starts.step] += grad[:, tap]
        return total, None, None


def sequence_of(store: Any, cell: Cell) -> Any:
    """What a cell holds at each step, with time first. Evenly spaced rows are not copied."""
    if not isinstance(store, Tensor):
        return _stacked([store[slot] for slot in cell.slots])
    rows = store.movedim(cell.dim, 0) if cell.dim else store
    if cell.width is not None:
        is_even = isinstance(cell.slots, range)
        if is_even and cell.width > 1 and store.requires_grad and not is_recorded():
            return _Windows.apply(rows, cell.slots, cell.width).movedim(1, cell.dim + 1)
        rows = rows[:, None] if cell.width == 1 else rows.unfold(0, cell.width, 1).movedim(-1, 1)
        rows = rows.movedim(1, cell.dim + 1)
    if isinstance(cell.slots, range) or is_recorded():
        return _picked(rows, cell.slots)
    if _is_held(cell):
        return rows[cell.slots[0]].expand(len(cell.slots), *rows.shape[1:])
    return gathered(rows, cell.slots.on(rows.device))


def _is_held(cell: Cell) -> bool:
    return isinstance(cell.slots, Numbers) and cell.slots.runs[0] == len(cell.slots)


def _row_bytes(pattern: AccessPattern, names: Names) -> Iterator[tuple[Cell, Tensor, int]]:
    for cell in pattern.cells:
        if isinstance(store := names.look_up(cell.store), Tensor) and store.layout is torch.strided:
            yield cell, store, store.nbytes // store.shape[cell.dim] * (cell.width or 1)


def copied_bytes(pattern: AccessPattern, names: Names) -> int:
    """What a scan must gather for each step, where the loop takes a view."""
    gathered = (each for each in _row_bytes(pattern, names) if isinstance(each[0].slots, Numbers))
    return sum(size for cell, _, size in gathered if not (cell.is_written or _is_held(cell)))


def steps_while_held(pattern: AccessPattern, names: Names) -> int:
    """A large row that stays for some steps, as `x[t // 25]` does, gets a scan to itself."""
    found = [len(pattern.steps)]
    for cell, _, size in _row_bytes(pattern, names):
        runs = cell.slots.runs if isinstance(cell.slots, Numbers) and not cell.is_written else ()
        if runs and max(runs) >= _FEWEST_STEPS and max(runs) * size >= _HELD_BYTES:
            found.append(runs[0])
    return min(found)


def most_steps(pattern: AccessPattern, names: Names) -> int:
    """For one scan. What it copies from the loop's tensors and to them must take little memory."""
    steps, held = len(pattern.steps), steps_while_held(pattern, names)
    read, written = copied_bytes(pattern, names) if held == steps else 0, 0
    for cell, store, size in _row_bytes(pattern, names):
        if cell.is_written:
            written += size * len(cell.lasting) // steps
        elif store.requires_grad and torch.is_grad_enabled() and _overlaps(cell):
            read += size
    if torch.is_grad_enabled():  # Autograd copies a whole tensor's gradient for each write to it.
        written = min(written, _MOST_WRITES * _COPIED_BYTES // steps)
    parts = -(-(read + written) * steps // _COPIED_BYTES)
    most = max(-(-steps // max(parts, 1)), min(steps, _FEWEST_STEPS))
    return most if held == steps else min(most, _RUNS_AHEAD * max(held, _FEWEST_STEPS))


def _overlaps(cell: Cell) -> bool:
    """Whether the steps' gradients take more memory than the tensor's own."""
    return (cell.width or 1) > 1 or isinstance(cell.slots, Numbers)


def _stacked(items: list[Any]) -> Any:
    spec, found = spec_of(items[0]), list[list[Tensor]]()
    for item in items:
        found.append([])
        if (
            spec is None
            or not gather(spec, item, found[-1])
            or _kinds(found[-1]) != _kinds(found[0])
        ):
            cause = "it reads a list whose items differ in their shapes or types, or are no tensors"
            raise Unfusable(cause, advice="Keep what each step reads in one tensor.")
    assert spec is not None
    return tree_of(spec, [torch.stack(column) for column in zip(*found, strict=True)])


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
