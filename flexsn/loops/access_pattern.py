"""`AccessPattern`: what the induction gives for a run of steps that are all alike.

A slot of a store that a step touches is a cell. From the slots of all steps it follows where a
cell's value comes from. That is either the store as it is now, which makes a sequence, or a cell
that was written a fixed number of steps before, which makes a delay line.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flexsn.errors import CoreFailure, Unfusable
from flexsn.host.lru import LRU
from flexsn.loops.induction import SKIPPED, TermRole
from flexsn.loops.periods import Period, period_in
from flexsn.loops.references import Names, Reference
from flexsn.loops.split import Split
from flexsn.loops.ticking import NO_SLOT, Column, Ticks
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

    @functools.cached_property
    def runs(self) -> tuple[int, int]:
        """The lengths of the first and of the longest run of equal numbers."""
        lengths = np.diff(np.flatnonzero(np.diff(self)), prepend=-1, append=len(self) - 1)
        return int(lengths[0]), int(lengths.max())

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
    constants: dict[Any, Any]  # By term, or by its text.
    numbers: dict[int, Numbers]  # The terms that vary, with their value at each step.
    cells: tuple[Cell, ...]
    induction_values: dict[str, Any]  # What the induction's names hold after these steps.
    spans: LRU[Any, Any]  # `span.span_of` keeps them here.
    may_copy: bool  # A cell is written, is a window, or has slots that are not evenly spaced.


Sizes = dict[Reference, tuple[int, ...]]
Answer = Callable[[Ticks, Sizes], Any]


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, (list, np.ndarray)) else value


def _from_ticks(split: Split, names: Names, steps: range, question: Any, answer: Answer) -> Any:
    """The answer to a question about these steps, which is worked out once. So is a refusal."""
    operands = [_frozen(names.look_up(each)) for each in split.induction.operands]
    lengths = [len(names.look_up(each)) for each in split.induction.growing]
    state = (*lengths, *(names.local[name] for name in split.induction.carried))
    sizes = {each: _sizes(names.look_up(each), each, split) for each in split.stores}
    key = repr((steps, question, operands, state, list(sizes.values())))
    if (found := split.patterns.find(key)) is None:
        try:
            found = [answer(Ticks(split, steps, operands, state, sizes), sizes)]
        except Unfusable as refusal:
            found = [refusal.anew()]
        split.patterns.keep(key, found)
    if isinstance(found[0], Unfusable):
        raise found[0].anew()
    return found[0]


def access_pattern(split: Split, names: Names, steps: range, spared: int = 0) -> AccessPattern:
    """For the first run among these steps, without the last `spared` steps of that run."""
    answer = functools.partial(_pattern_of, split, steps, spared)
    return _from_ticks(split, names, steps, spared, answer)


def period_of(split: Split, names: Names, steps: range) -> Period | None:
    return _from_ticks(split, names, steps, None, lambda ticks, _: period_in(split, ticks, names))


def _sizes(store: Any, reference: Reference, split: Split) -> tuple[int, ...]:
    """Only the sizes along which it is indexed count. An export may leave the others free."""
    if not isinstance(store, Tensor):
        return (len(store),)
    rank = store.dim()
    dims = {a.dim % rank for a in split.accesses if a.store == reference and -rank <= a.dim < rank}
    return tuple(int(size) if dim in dims else 0 for dim, size in enumerate(store.shape))


def _likenesses(split: Split, columns: list[Column], length: int) -> np.ndarray:
    """A row for each step. Two are equal if one scan can run those steps."""
    found = [np.zeros(length, np.int32), *(column.kinds for column in columns)]
    written = [access for access in split.accesses if access.store in split.written]
    for a, b in itertools.combinations(written, 2):  # Whether they have the same slot.
        if a.store == b.store:
            one, other = columns[a.term], columns[b.term]
            are_used = (one.kinds != NO_SLOT) & (other.kinds != NO_SLOT)
            found.append(are_used & (one.values == other.values))
    return np.stack(found, 1)


def _is_constant(values: np.ndarray) -> bool:
    """As numbers, 0.0 would equal -0.0, and NaN would not equal itself."""
    if values.dtype == object:
        return len({*map(repr, values)}) == 1
    return values.tobytes() == values[:1].tobytes() * len(values)


def _pattern_of(
    split: Split, steps: range, spared: int, ticks: Ticks, sizes: Sizes
) -> AccessPattern:
    likenesses = _likenesses(split, ticks.columns, len(steps))
    changes = np.flatnonzero((likenesses[1:] != likenesses[:-1]).any(1)) + 1
    if len(changes) >= _FEW_RUNS:
        is_choppy = len(changes) > min(len(steps) / _SHORT_RUN, _MAX_RUNS)
        if is_choppy or len(np.unique(likenesses[changes], axis=0)) > _FEW_RUNS:
            raise Unfusable(
                "too few of its steps in a row take the same branches and slices",
                advice="Use arithmetic, as in `torch.where(resets[t], v.detach(), v)`.",
            )
    length = max((int(changes[0]) if len(changes) else len(steps)) - spared, 1)
    constants, numbers = {}, {}
    for term, role in enumerate(split.induction.roles):
        values = ticks.columns[term].values[:length]
        if role is not TermRole.INDEX and values[0] is not SKIPPED:
            if _is_constant(values):
                constants[split.induction.texts.get(term, term)] = values[:1].tolist()[0]
            else:
                numbers[term] = Numbers(values.tolist())
    cells = _cells(split, ticks.columns, length, sizes) if length > 1 else ()
    induction_values = dict(zip(split.induction.kept, ticks.kept_after(length), strict=True))
    may_copy = any(c.is_written or c.width or isinstance(c.slots, Numbers) for c in cells)
    return AccessPattern(
        steps[:length], constants, numbers, cells, induction_values, LRU(16), may_copy
    )


def _compact(numbers: np.ndarray) -> range | Numbers:
    """A range, if one has these numbers, since that can be read without a copy."""
    if len(numbers) == 0:
        return range(0)
    strides = np.diff(numbers) if len(numbers) > 1 else np.ones(1, int)
    if strides[0] > 0 and (strides == strides[0]).all():
        return range(numbers[0], numbers[-1] + 1, strides[0])
    return Numbers(numbers.tolist())


def _cells(split: Split, columns: list[Column], length: int, sizes: Sizes) -> tuple[Cell, ...]:
    cells: dict[Any, Cell] = {}
    for number, access in enumerate(split.accesses):
        kinds, starts = columns[access.term]
        if kinds[0] == NO_SLOT:
            continue
        slots, dim = _compact(starts[:length]), access.dim % len(sizes[access.store])
        width = int(kinds[0]) if access.is_window else None
        if width == 0:
            raise CoreFailure("its indices cannot be worked out: a slice is empty")
        if access.store in split.written:
            dims = {cell.dim for cell in cells.values() if cell.store == access.store}
            if width not in (None, 1) or dims - {dim}:
                cause = (
                    "it writes to a tensor, and picks several rows of it or changes the dimension"
                )
                raise Unfusable(cause, advice="Pick one row at a time, along one dimension.")
            width = None
        new = Cell(access.store, (), dim, width, slots, False, not access.overwrites)
        cell = cells.setdefault((access.store, dim, width, slots), new)
        cells[access.store, dim, width, slots] = cell._replace(
            accesses=(*cell.accesses, number), is_written=cell.is_written or access.writes
        )
    found = list(cells.values())
    for store in dict.fromkeys(cell.store for cell in found if cell.is_written):
        own = {
            number: columns[split.accesses[cell.accesses[0]].term].values[:length]
            for number, cell in enumerate(found)
            if cell.store == store
        }
        _connect(found, own)
    return tuple(found)


def _connect(cells: list[Cell], slots: dict[int, np.ndarray]) -> None:
    """Give the cells of one store, whose slots these are, their taps, lines and lasting writes."""
    count, length = len(cells), len(next(iter(slots.values())))
    steps = np.arange(length)
    # Each write is one number, by which they are sorted: its slot, then its step, then its cell.
    keys = {cell: (own * length + steps) * count for cell, own in slots.items()}
    writes = np.sort(
        np.concatenate([keys[cell] + cell for cell in slots if cells[cell].is_written])
    )
    lines: dict[int, dict[int, int]] = {
        cell: {} for cell in slots
    }  # By the steps before the first.
    for number in (cell for cell in slots if cells[cell].needs_value):
        before = np.searchsorted(writes, keys[number]) - 1
        latest = writes[before]
        is_fed = (before >= 0) & (latest // (count * length) == slots[number])
        if not is_fed.any():
            continue
        first = int(is_fed.argmax())
        tap = Tap(int(latest[first] % count), first - int(latest[first] // count % length))
        expected = keys[number][first:] - tap.delay * count + tap.cell
        is_even = first == tap.delay <= _MAX_DELAY and np.array_equal(latest[first:], expected)
        early = enumerate(slots[number][: tap.delay].tolist()) if is_even else ()
        if not is_even or any(lines[tap.cell].setdefault(tap.delay - t, s) != s for t, s in early):
            raise Unfusable(
                f"it reads back what it wrote, after a delay that changes or is over {_MAX_DELAY}",
                advice="Keep the values that it needs in a tensor that each step replaces.",
            )
        cells[number] = cells[number]._replace(tap=tap)
    lasts = writes[np.append(np.diff(writes // (count * length)) != 0, True)]
    for number, line in lines.items():
        lasting = np.sort(lasts[lasts % count == number] // count % length)
        cells[number] = cells[number]._replace(
            line=tuple(line[ago] for ago in sorted(line, reverse=True)),
            lasting=_compact(lasting),
            lasting_slots=_compact(slots[number][lasting]),
        )
