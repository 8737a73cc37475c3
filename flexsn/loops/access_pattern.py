"""`AccessPattern`: what the induction gives for a run of steps that are all alike.

A slot of a store that a step touches is a cell. From the slots of all steps it follows where a
cell's value comes from. That is either the store as it is now, which makes a sequence, or a cell
that was written a fixed number of steps before, which makes a delay line.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flexsn.errors import CoreFailure, Unfusable
from flexsn.host.lru import LRU
from flexsn.loops.induction import SKIPPED, TermRole
from flexsn.loops.references import Names, Reference
from flexsn.loops.split import Access, Split
from flexsn.scanning.numbers import DTYPES
from flexsn.scanning.surroundings import is_recorded

# `Numbers` is a number for each step, which is copied to a device once, and not at every call. An
# ordinary copy would make the host wait for the device, and a CUDA graph could not capture it.


# A CUDA graph reads these by their addresses, for as long as anyone replays it.
_captured: set[Tensor] = set()


class Numbers(tuple[Any, ...]):
    """They are all of one type, which is bool, int or float."""

    @functools.cached_property
    def _copies(self) -> dict[tuple[torch.device, int], Tensor]:
        """By device and stream, since only its own stream is sure to find a copy complete."""
        return {}

    def _tensor(self, device: torch.device | str, pinned: bool = False) -> Tensor:
        return torch.tensor(self, dtype=DTYPES[type(self[0])], device=device, pin_memory=pinned)

    def _copied_to(self, device: torch.device) -> Tensor:
        if device.type != "cuda":
            return self._tensor(device)
        return self._tensor("cpu", pinned=True).to(device, non_blocking=True)

    def _for_a_graph(self, device: torch.device) -> Tensor:
        """A capture starts once all streams are idle. If no copy exists, each replay makes one."""
        copies = (tensor for (own, _), tensor in self._copies.items() if own == device)
        if (source := next(copies, None)) is None:
            source = self._tensor("cpu", pinned=True)
        _captured.add(source)
        return source.to(device, non_blocking=True)

    def on(self, device: torch.device) -> Tensor:
        """As a tensor, which nothing may write to."""
        if is_recorded():
            return self._tensor(device)
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return self._for_a_graph(device)
        key = device, torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = self._copied_to(device)
        return self._copies[key]


# A loop may have a few runs of any kind. It may have more if they are long, and repeat.
_FEW_RUNS, _MAX_RUNS, _SHORT_RUN = 12, 100, 8
_MAX_DELAY = 64  # Each step of a delay line is a carry.


class Pick(NamedTuple):
    dim: int
    start: int
    width: int | None = None  # Only a window has one.


class Tap(NamedTuple):
    cell: int
    delay: int


class Cell(NamedTuple):
    store: Reference
    accesses: tuple[int, ...]
    dim: int
    width: int | None  # A window into a store that the loop only reads has one.
    slots: range | Numbers  # One for each step.
    is_written: bool
    needs_value: bool  # The step may use what the slot held.
    tap: Tap | None = None  # Without one, that value is in the store now.
    line: tuple[int, ...] = ()  # The slots that its delay line starts from, the oldest first.
    lasting: range | Numbers = range(0)  # The steps whose writes no later step replaces.
    lasting_slots: range | Numbers = range(0)  # Those steps write to these.


class AccessPattern(NamedTuple):
    steps: range
    constants: dict[int, Any]  # By term.
    numbers: dict[int, Numbers]  # The terms that vary, with their value at each step.
    cells: tuple[Cell, ...]
    induction_values: dict[str, Any]  # What the induction's names hold after these steps.
    spans: LRU[Any, Any]  # `span.span_of` keeps them here.


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, (list, np.ndarray)) else value


def access_pattern(split: Split, names: Names, steps: range, spared: int = 0) -> AccessPattern:
    """For the first run among these steps, without the last `spared` steps of that run."""
    operands = [_frozen(names.look_up(each)) for each in split.induction.operands]
    lengths = [len(names.look_up(each)) for each in split.induction.growing]
    state = (*lengths, *(names.local[name] for name in split.induction.carried))
    stores = {each: names.look_up(each) for each in split.stores}
    sizes = {each: _sizes(store, each, split) for each, store in stores.items()}
    key = repr((steps, spared, operands, state, list(sizes.values())))
    if (found := split.patterns.find(key)) is None:
        ticks = list(_ticks(split, steps, operands, state, sizes))
        found = split.patterns.keep(key, _pattern_of(split, steps.start, ticks, spared))
    return found


def _sizes(store: Any, reference: Reference, split: Split) -> tuple[int, ...]:
    """Only the sizes along which it is indexed count. An export may leave the others free."""
    if not isinstance(store, Tensor):
        return (len(store),)
    rank = store.dim()
    dims = {a.dim % rank for a in split.accesses if a.store == reference and -rank <= a.dim < rank}
    return tuple(int(size) if dim in dims else 0 for dim, size in enumerate(store.shape))


class _Tick(NamedTuple):
    terms: list[Any]  # Each index has become a `Pick`.
    kept: tuple[Any, ...]


def _ticks(
    split: Split,
    steps: range,
    operands: list[Any],
    state: tuple[Any, ...],
    sizes: dict[Reference, tuple[int, ...]],
) -> Iterator[_Tick]:
    num_lengths = len(split.induction.growing)
    arithmetic = [
        term for term, role in enumerate(split.induction.roles) if role is TermRole.OPERAND
    ]
    for step in steps:
        terms: list[Any] = [SKIPPED] * len(split.induction.roles)
        try:
            results = split.induction.tick(terms, step, *operands, *state)
            for access in split.accesses:
                if terms[access.term] is not SKIPPED:
                    grows = access.store in split.induction.growing
                    terms[access.term] = _slot(
                        access, terms[access.term], sizes[access.store], grows
                    )
        except Exception as error:  # The loop itself will tell whether it comes to this.
            cause = f"its indices cannot be worked out for step {step}: {error}"
            raise CoreFailure(cause) from None
        for term in arithmetic:  # Beside a tensor, NumPy's numbers act as Python's.
            if isinstance(terms[term], (np.floating, np.integer)):
                terms[term] = terms[term].item()
        state = results[: len(state)]
        yield _Tick(terms, results[num_lengths:])


def _slot(access: Access, index: Any, sizes: tuple[int, ...], grows: bool) -> Pick:
    dim = range(len(sizes))[access.dim]
    if access.is_window:
        window = range(sizes[dim])[slice(*index)]
        if not window:
            raise IndexError("a slice is empty")
        return Pick(dim, window.start, len(window))
    index, size = index if grows else (index, sizes[dim])
    if isinstance(index, bool):
        raise TypeError("an index is a truth value")
    return Pick(dim, range(size)[operator.index(index)])


def _likeness(split: Split, terms: list[Any]) -> list[Any]:
    """It is equal for two steps that one scan can run."""
    found: list[Any] = []
    for role, value in zip(split.induction.roles, terms, strict=True):
        is_number = type(value) in (int, float) or (
            type(value) is bool and role is TermRole.OPERAND
        )
        if isinstance(value, Pick):
            found.append(value.width)
        else:
            found.append(type(value) if is_number else (type(value), value))
    return [*found, *_groups(split, terms)] if split.written else found


def _groups(split: Split, terms: list[Any]) -> list[int]:
    """For each access to a store that is written: the first that has the same slot."""
    first: dict[Any, int] = {}
    groups = []
    for number, access in enumerate(split.accesses):
        slot = terms[access.term]
        is_shared = access.store in split.written and slot is not SKIPPED
        groups.append(first.setdefault((access.store, slot.start), number) if is_shared else number)
    return groups


def _pattern_of(split: Split, start: int, ticks: list[_Tick], spared: int) -> AccessPattern:
    likenesses = [_likeness(split, tick.terms) for tick in ticks]
    changes = [i for i in range(1, len(ticks)) if likenesses[i] != likenesses[i - 1]]
    if len(changes) >= _FEW_RUNS:
        kinds = {repr(likenesses[i]) for i in changes}
        if len(kinds) > _FEW_RUNS or len(changes) > min(len(ticks) / _SHORT_RUN, _MAX_RUNS):
            raise Unfusable(
                "too few of its steps in a row take the same branches and slices",
                advice="Use arithmetic, as in `torch.where(resets[t], v.detach(), v)`.",
            )
    ticks = ticks[: max((changes[0] if changes else len(ticks)) - spared, 1)]
    constants, numbers = {}, {}
    for term, role in enumerate(split.induction.roles):
        values = tuple(tick.terms[term] for tick in ticks)
        if role is not TermRole.INDEX and values[0] is not SKIPPED:
            if len({repr(value) for value in values}) == 1:
                constants[term] = values[0]
            else:
                numbers[term] = Numbers(values)
    cells = _cells(split, ticks) if len(ticks) > 1 else ()
    induction_values = dict(zip(split.induction.kept, ticks[-1].kept, strict=True))
    return AccessPattern(
        range(start, start + len(ticks)), constants, numbers, cells, induction_values, LRU(16)
    )


def _compact(numbers: Sequence[int]) -> range | Numbers:
    """A range, if one has these numbers, since that can be read without a copy."""
    stride = numbers[1] - numbers[0] if len(numbers) > 1 else 1
    even = range(numbers[0], numbers[-1] + 1, stride) if numbers and stride > 0 else range(0)
    return even if list(even) == list(numbers) else Numbers(numbers)


def _cells(split: Split, ticks: list[_Tick]) -> tuple[Cell, ...]:
    cells: dict[Any, Cell] = {}
    for number, access in enumerate(split.accesses):
        if (first := ticks[0].terms[access.term]) is SKIPPED:
            continue
        slots = _compact([tick.terms[access.term].start for tick in ticks])
        width = first.width
        if access.store in split.written:
            dims = {cell.dim for cell in cells.values() if cell.store == access.store}
            if width not in (None, 1) or dims - {first.dim}:
                cause = (
                    "it writes to a tensor, and picks several rows of it or changes the dimension"
                )
                raise Unfusable(cause, advice="Pick one row at a time, along one dimension.")
            width = None
        new = Cell(access.store, (), first.dim, width, slots, False, not access.overwrites)
        cell = cells.setdefault((access.store, first.dim, width, slots), new)
        cells[access.store, first.dim, width, slots] = cell._replace(
            accesses=(*cell.accesses, number), is_written=cell.is_written or access.writes
        )
    return _connected(list(cells.values()), len(ticks))


def _connected(cells: list[Cell], length: int) -> tuple[Cell, ...]:
    """The cells with their taps, their lines and their lasting writes."""
    writers: dict[tuple[Reference, int], tuple[int, int]] = {}  # By slot: the cell and the step.
    taps: list[list[Tap | None]] = [[] for _ in cells]
    if any(cell.is_written for cell in cells):
        for step in range(length):
            for found, cell in zip(taps, cells, strict=True):
                writer = writers.get((cell.store, cell.slots[step])) if cell.needs_value else None
                found.append(writer and Tap(writer[0], step - writer[1]))
            for number, cell in enumerate(cells):
                if cell.is_written:
                    writers[cell.store, cell.slots[step]] = number, step
    lines: list[dict[int, int]] = [{} for _ in cells]  # By how many steps before the first.
    for number, found in enumerate(taps):
        if (tap := next(filter(None, found), None)) is None:
            continue
        early = {tap.delay - step: cells[number].slots[step] for step in range(tap.delay)}
        agrees = all(lines[tap.cell].setdefault(ago, slot) == slot for ago, slot in early.items())
        is_even = found == [None] * tap.delay + [tap] * (length - tap.delay)
        if not (agrees and is_even and tap.delay <= _MAX_DELAY):
            raise Unfusable(
                f"it reads back what it wrote, after a delay that changes or is over {_MAX_DELAY}",
                advice="Keep the values that it needs in a tensor that each step replaces.",
            )
        cells[number] = cells[number]._replace(tap=tap)
    for number, (cell, line) in enumerate(zip(cells, lines, strict=True)):
        lasting = sorted(step for writer, step in writers.values() if writer == number)
        cells[number] = cell._replace(
            line=tuple(line[ago] for ago in sorted(line, reverse=True)),
            lasting=_compact(lasting),
            lasting_slots=_compact([cell.slots[step] for step in lasting]),
        )
    return tuple(cells)
