"""Puts a scan's outputs into the lists that the loop would have filled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.dispatch.driver import Unsettled
from flexsn.errors import Unfusable
from flexsn.loops.references import MISSING, Names, Reference
from flexsn.loops.split import Emit
from flexsn.loops.stacking import Rows
from flexsn.loops.step import Emitted
from flexsn.scanning.kernels import Position, ReadyScan
from flexsn.stepping.trees import mapped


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
        for step in range(self._length) if listed else ():
            for target, value in listed:
                target.append(self.at(value, step))
