"""Checks that a scan leaves nothing other than the loop would, where objects or memory are shared.

A scan takes values and gives values. Python's names, lists and attributes hold objects, and a write
through one of them shows in all that share its memory.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from flexsn.dispatch.driver import Aliased
from flexsn.errors import Unfusable
from flexsn.loops.references import Names, Reference
from flexsn.scanning.kernels import BORROWED, Position, ReadyScan, Shape
from flexsn.stepping.effects import Effects
from flexsn.stepping.trees import leaves_of


def positions_in(tree: Any) -> list[int]:
    return [leaf.index for leaf in leaves_of(tree) if isinstance(leaf, Position)]


def _overlaps_itself(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return False
    return any(n > 1 and not stride for n, stride in zip(value.shape, value.stride(), strict=True))


def check_reached_once(written: list[Any], others: Iterable[Any], ready: ReadyScan) -> None:
    """What the scan writes afterwards, the step must not see in any other way meanwhile."""
    in_attributes = ready.attributes.values() if ready.attributes else ()
    effects = Effects(written, [*others, *ready.reached, *in_attributes])
    container = effects.seen_container()
    if container is not None or effects.has_shared_memory() or any(map(_overlaps_itself, written)):
        kind = "Tensor" if container is None else type(container).__name__
        raise Aliased(
            f"it writes to a {kind} that it also reaches in another way",
            advice="Read it back only by its own name and a subscript, or use a copy.",
        )


def check_left_alone(references: Iterable[Reference], names: Names, ready: ReadyScan) -> None:
    """These were looked up once for all steps, so no step may put something else there."""
    if ready.attributes is None:
        return
    holders, places = ready.attributes.holders, ready.attributes.places
    assigned = {(id(holder), place.key) for holder, place in zip(holders, places, strict=True)}
    edited = {id(each) for each in (*holders, *ready.attributes.values()) if isinstance(each, list)}
    for reference in references:
        trail = names.trail(reference)
        steps = zip(trail, (key for _, key in reference.path), strict=False)
        tables = ((id(table), key) for holder, key in steps for table in _tables_of(holder))
        if not assigned.isdisjoint(tables) or not edited.isdisjoint(map(id, trail)):
            raise Aliased(
                "it changes something that it also indexes by the step, or compares with the step",
                advice="Keep that in a local name.",
            )


def _tables_of(holder: Any) -> Iterator[Any]:
    """An object, and the dictionaries in which it may keep its attributes."""
    yield holder
    yield from (each for each in getattr(holder, "__dict__", {}).values() if isinstance(each, dict))


def check_rows_stay_inside(
    shape: Shape, rows: Iterable[int], escaping: Iterable[int], reads_ahead: bool
) -> None:
    """A view of a tensor that the loop writes to would show later writes.

    `reads_ahead` says whether some inputs are rows of such a tensor.
    """
    memories = shape.sharing.memories
    inside = {memories[position] for position in rows} | ({BORROWED} if reads_ahead else set())
    if any(memories[position] in inside for position in escaping):
        cause = "it keeps a view of a tensor that it writes to"
        raise Unfusable(cause, advice="Keep a clone() of that view.")


def check_listed(shape: Shape, listed: list[int], has_peeled: bool) -> None:
    """The tensors that go into a list will each have memory of their own."""
    objects, memories = shape.sharing.objects, shape.sharing.memories
    for position in listed:
        memory = memories[position]
        others = {memories[each] for each in listed if objects[each] != objects[position]}
        is_shared = memory == BORROWED or memory in others
        if 0 <= memory < shape.num_states and not is_shared:  # It is what the last step left.
            source = memories[shape.first_next + memory]
            is_constant = shape.stays(memory) and objects[position] == memory
            is_shared = not is_constant and (source < shape.num_states or source in others)
            if objects[position] != memory and not has_peeled:
                raise Aliased("it collects a view of a state")
        if is_shared:
            raise Unfusable(
                "it collects a tensor that shares memory with an input or with another output",
                advice="Collect a clone(), or do nothing else with the list than stack it.",
            )


def _origin(shape: Shape, position: int) -> tuple[int, int]:
    """Where the memory of a result comes from, and how many steps ago that was."""
    memories = shape.sharing.memories
    for age in range(shape.num_states + 1):
        memory = memories[position]
        if not 0 <= memory < shape.num_states or memories[shape.first_next + memory] == memory:
            return memory, age
        position = shape.first_next + memory
    cause = "it only passes some tensors round from name to name"
    raise Unfusable(cause, advice="Keep them in one tensor, and index that by the step.")


def last_steps_in_python(shape: Shape, kept: list[int], listed: list[int]) -> int:
    """So many are needed to leave memory shared as the loop does, which kernels cannot do.

    `kept` has the positions of the next states that can be seen afterwards.
    """
    objects, needed = shape.sharing.objects, 0
    first: dict[tuple[int, int], int] = {}
    in_lists = {_origin(shape, position)[0] for position in listed}
    for position in (*listed, *kept):
        memory, age = _origin(shape, position)
        is_a_view = first.setdefault((memory, age), objects[position]) != objects[position]
        is_old = age > 0 and memory in in_lists and position in kept
        if memory == BORROWED or is_a_view or is_old:
            needed = max(needed, age + 1)
    return needed
