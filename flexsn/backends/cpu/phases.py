"""The phases that `rows.c` runs. They do what a row plan's do, with fewer copies."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flexsn.plan.row_plan import Copy, Indexed, Map, Meet, Phase, Product, Reduce, Role, RowPlan

_GRAIN = 32  # Generated code works on so many elements at a time.
_SHORTEST_PART = 128  # A call for fewer elements costs more than their copy.


class Swap(NamedTuple):
    """Two slots exchange their memory. Those of a delay line so turn like a ring."""

    target: int
    source: int


class Part(NamedTuple):
    """A `Map` over some columns of each row. An `Aim` for each of its slots follows it."""

    loop: int
    length: int
    num_aims: int


class Aim(NamedTuple):
    """For one `Part`, a slot stands for the columns of another from `start` on."""

    target: int
    source: int
    start: int


KINDS = (Map, Copy, Product, Reduce, Swap, Part, Aim, Meet, Indexed)  # In the order of the C code.


def _slots_of(plan: RowPlan, phase: Map) -> tuple[list[int], list[int]]:
    """Those that it reads, and those that it writes."""
    positions = {slot.buffer: index for index, slot in enumerate(plan.slots)}
    loop = plan.kernel.loops[phase.loop]
    return [positions[b] for _, b in loop.reads], [positions[b] for _, b in loop.writes]


def _sources(plan: RowPlan, phase: Phase) -> list[int]:
    if isinstance(phase, Indexed):
        return [phase.source, phase.indices, *[phase.target] * phase.adds]
    return _slots_of(plan, phase)[0] if isinstance(phase, Map) else [phase.source]


def _is_whole(plan: RowPlan, phase: Phase) -> bool:
    """Whether it copies all of one slot into another."""
    if not isinstance(phase, Copy):
        return False
    target, source = plan.slots[phase.target], plan.slots[phase.source]
    is_alike = target.layout.is_shared == source.layout.is_shared
    return (
        is_alike
        and target.width == source.width == phase.length
        and (phase.stride == 1 or phase.length == 1)
    )


def _swaps(moves: dict[int, int]) -> Iterator[Swap]:
    """They give each target the memory that its source has before the first of them."""
    first_owner = {slot: slot for slot in (*moves, *moves.values())}  # Of each slot's memory.
    for target, source in moves.items():
        holder = next(slot for slot, owner in first_owner.items() if owner == source)
        if holder != target:
            first_owner[target], first_owner[holder] = source, first_owner[target]
            yield Swap(target, holder)


def _with_swaps(plan: RowPlan) -> tuple[list[Phase], list[Swap], list[Copy]]:
    """The phases of a step, and then the swaps and the copies that hand its carries on."""
    slots, step, handing = plan.slots, list[Phase](), list[Copy]()
    for phase in plan.phases:
        is_handing = isinstance(phase, Copy) and slots[phase.target].role is Role.STATE
        (handing if is_handing else step).append(phase)  # type: ignore[arg-type]
    read = {slot for phase in step for slot in _sources(plan, phase)}
    times_handed = Counter(copy.source for copy in handing)
    # The plan sets a carry aside if another takes its value. A swap needs no such copy.
    aside = {p.target: p for p in step if isinstance(p, Copy) and _is_whole(plan, p)}
    moves: dict[int, int] = {}
    for copy in [copy for copy in handing if _is_whole(plan, copy)]:
        if slots[copy.source].role is not Role.SCRATCH or times_handed[copy.source] > 1:
            continue
        handing.remove(copy)
        moves[copy.target] = copy.source
        if (first := aside.get(copy.source)) and copy.source not in read:
            is_free = first.source not in moves.values()
            if is_free and slots[first.source].role is Role.STATE:
                step.remove(first)
                moves[copy.target] = first.source
    return step, [*_swaps(moves)], handing


def _gathered_for_maps(plan: RowPlan, phases: Sequence[Any]) -> dict[int, list[Copy]]:
    """The copies into each slot that only maps read, if all of them are long runs."""
    copies = defaultdict[int, list[Copy]](list)
    for phase in phases:
        if isinstance(phase, Copy) and plan.slots[phase.target].role is Role.SCRATCH:
            copies[phase.target] += phase.runs()
    others = {slot for each in phases if not isinstance(each, Map) for slot in _sources(plan, each)}
    others |= {slot for slot in copies if plan.slots[slot].layout.is_shared}
    others |= {phase.target for phase in phases if isinstance(phase, Swap)}

    def is_long(copy: Copy) -> bool:
        return copy.stride == 1 and copy.length >= _SHORTEST_PART and copy.length % _GRAIN == 0

    gathered = {slot: runs for slot, runs in copies.items() if all(map(is_long, runs))}
    return {slot: runs for slot, runs in gathered.items() if slot not in others}


def _parts(plan: RowPlan, phase: Map, gathered: dict[int, list[Copy]]) -> Iterator[Any]:
    """The map, reading its gathered slots from where their values lie."""
    slots = [*dict.fromkeys(itertools.chain(*_slots_of(plan, phase)))]
    starts = {copy.to for slot in slots for copy in gathered.get(slot, ())}
    if not starts:
        yield phase
    for start, stop in itertools.pairwise([*sorted(starts), phase.width]):
        yield Part(phase.loop, stop - start, len(slots))
        for slot in slots:
            if slot in gathered:
                copy = max((c for c in gathered[slot] if c.to <= start), key=lambda c: c.to)
                yield Aim(slot, copy.source, copy.start + start - copy.to)
            else:
                yield Aim(slot, slot, start)


def phases_of(plan: RowPlan) -> list[Any]:
    phases, found = [*itertools.chain(*_with_swaps(plan))], list[Any]()
    gathered = _gathered_for_maps(plan, phases)
    for phase in phases:
        if isinstance(phase, Map):
            found += _parts(plan, phase, gathered)
        elif not (isinstance(phase, Copy) and phase.target in gathered):
            found.append(phase)
    return found
