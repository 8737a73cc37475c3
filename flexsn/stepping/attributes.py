"""States that a core keeps in attributes, as most libraries' neurons do, and the carry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.stepping.places import ABSENT, Place, UndoLog, get, put, refill
from flexsn.stepping.trees import TreeSpec, built, count, gather, spec_of, tensors_of


class StatePlace(NamedTuple):
    """A place in which a core keeps states, with what a step does there."""

    holder: int  # Its position among the values of a guard.
    key: Any
    spec: TreeSpec
    in_place: bool = False  # The step writes to its tensors, which stay the same objects.
    tracked: bool = True  # Autograd follows it.
    then: TreeSpec | None = None  # For a first step alone: the treespec that it leaves.
    refilled: bool = False  # It holds a list or a dictionary, which stays the same object.
    pointer: int | None = None  # For a ring buffer, and for its pointer: which place that is.


class Move(NamedTuple):
    """What each step does to the pointer of a ring buffer."""

    place: int
    by: int
    modulus: int  # It is 0 for a pointer that does not wrap.

    def after(self, steps: int, pointer: int) -> int:
        moved = pointer + steps * self.by
        return moved % self.modulus if self.modulus else moved


class Attributes(NamedTuple):
    places: tuple[StatePlace, ...]
    holders: tuple[Any, ...]  # One for each place.
    peels: bool = False  # The first step makes a tensor that lasts, or edits one that does not.
    ticket: str = ""  # Under torch.compile, this names the staging that found them.

    def values(self) -> list[Any]:
        pairs = zip(self.holders, self.places, strict=True)
        return [get(holder, place.key) for holder, place in pairs]

    def assign(self, values: Sequence[Any]) -> None:
        for holder, place, value in zip(self.holders, self.places, values, strict=True):
            if get(holder, place.key) is not ABSENT or value is not ABSENT:
                put(holder, place.key, value)

    def undo_log(self) -> UndoLog:
        """It puts back what the attributes hold now."""
        return UndoLog(
            Place(h, place.key) for h, place in zip(self.holders, self.places, strict=True)
        )

    def tensors(self) -> list[Tensor] | None:
        """What the attributes hold now, or None if that is not yet what each step leaves there."""
        found: list[Tensor] = []
        pairs = zip(self.places, self.values(), strict=True)
        return found if all([gather(p.spec, value, found) for p, value in pairs]) else None  # noqa: C419

    def place_of_each(self) -> list[StatePlace]:
        """For each of the tensors, the place that holds it."""
        return [place for place in self.places for _ in range(count(place.spec))]

    def moves(self) -> list[Move]:
        """What the step that has just run on the attributes did to their pointers."""
        return []

    def fill(self, tensors: Sequence[Tensor], moves: Sequence[Move], steps: int) -> None:
        """Leave in the attributes what so many steps would, if the last gave these tensors."""
        self._leave(self.holding(tensors))

    def _leave(self, values: list[Any]) -> None:
        for index, (place, old) in enumerate(zip(self.places, self.values(), strict=True)):
            targets: list[Tensor] = []
            if place.in_place and place.pointer is None and gather(place.spec, old, targets):
                for target, new in zip(targets, tensors_of(place.spec, values[index]), strict=True):
                    # Batch norm updates its statistics without telling autograd.
                    (target if place.tracked else target.data).copy_(new)
                values[index] = old
            elif place.refilled and type(old) is type(values[index]):
                refill(old, values[index])
                values[index] = old
        self.assign(values)

    def holding(self, tensors: Sequence[Tensor]) -> list[Any]:
        """The values that hold these tensors."""
        rest = iter(tensors)
        return [built(place.spec, rest) for place in self.places]

    def at_first(self) -> "Attributes | None":
        """For one step from what they hold now. It gives what it leaves as further outputs."""
        specs = [("constant", v) if v is ABSENT else spec_of(v) for v in self.values()]
        if any([spec is None for spec in specs]):  # noqa: C419
            return None
        for place, spec in zip(self.places, specs, strict=True):
            if place.in_place and place.tracked and spec is not None and count(spec):
                return None  # The step may write to that tensor, or may make another.
        return self.starting_from(specs)

    def starting_from(self, specs: Sequence[Any]) -> "Attributes":
        pairs = zip(self.places, specs, strict=True)
        places = [
            StatePlace(p.holder, p.key, spec, p.in_place, p.tracked, p.spec) for p, spec in pairs
        ]
        return Attributes(tuple(places), self.holders, self.peels, self.ticket)

    def starts(self) -> tuple[TreeSpec, ...]:
        """The treespecs that a first step starts from, and nothing for any other step."""
        return tuple([place.spec for place in self.places if place.then is not None])

    def afterwards(self) -> "Attributes":
        places = [place._replace(spec=place.then or place.spec) for place in self.places]
        return self._replace(places=tuple(places))

    def count(self) -> int:  # type: ignore[override]
        return sum([count(place.spec) for place in self.places])


class State(NamedTuple):
    """A core is passed some of its states, and may keep others in attributes.

    The carry is all of them as one list of tensors, and that is all that a kernel knows of. This
    object must stay immutable: once Dynamo has traced torch's `scan` operator, it misses later
    assignments to an object that was made before.
    """

    passed: list[Tensor]
    attributes: Attributes | None = None

    def carry(self) -> list[Tensor] | None:
        """It is None until the attributes hold what every step leaves in them."""
        assert self.attributes is not None
        held = self.attributes.tensors()
        if held is None:
            return None
        if any([place.in_place for place in self.attributes.places]):  # noqa: C419
            held = [tensor.clone() for tensor in held]
        return [*self.passed, *held]

    def take_back(self, carry: list[Tensor], moves: Sequence[Move], steps: int) -> list[Tensor]:
        """Fill the attributes, and give the states that the core is passed next.

        The plain loop gives only those, since it runs on the attributes.
        """
        if self.attributes is None or len(carry) == len(self.passed):
            return carry
        self.attributes.fill(carry[len(self.passed) :], moves, steps)
        return carry[: len(self.passed)]
