"""Finds the attributes in which a core keeps states, by tracing it until they keep their form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.capture.journal import Journal
from flexsn.capture.walk import Walk
from flexsn.errors import Assignment, SideEffect
from flexsn.host.private_torch import times_written, tree_leaves, without_function_modes
from flexsn.stepping import places
from flexsn.stepping.places import Place
from flexsn.stepping.step import Step
from flexsn.stepping.trees import form_of
from flexsn.trace.hoisting import HoistingMode
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.tracer import Recording

_MAX_STEPS = 5  # The last must find the attributes as the one before it left them.
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
Key = tuple[int, Any]  # The id of a holder, and the name or key in it.


class Discovery(NamedTuple):
    places: tuple[Place, ...]
    peels: bool
    kinds: tuple[tuple[tuple[int, ...], torch.dtype], ...]  # Of the tensors, after some steps.
    batch: tuple[int, ...] = ()  # The first size of the input that they were found with.
    lasting: tuple[Place, ...] = ()  # What the first step makes, and later ones leave alone.


class Finder:
    def __init__(self, step: Step, journal: Journal, hoisting: HoistingMode) -> None:
        self._step, self._journal, self._hoisting = step, journal, hoisting
        self.holders: dict[Key, Any] = {}
        self._found: dict[Key, Place] = {}
        self._held: dict[Key, list[Tensor]] = {}
        self._kinds: dict[Key, Any] = {}  # The shapes and types of those tensors.
        self._lasting: set[Key] = set()  # What the first step made, and later ones leave alone.
        self._peels = False

    def trace(self, shapes: Shapes, setting: Setting) -> None:
        """Raises Unfusable if the core changes anything else."""

        def steps(*args: Tensor) -> tuple[Tensor, ...]:
            states, before = list(args[setting.num_inputs :]), None
            for _ in range(_MAX_STEPS):
                self._hoisting.operators = 0
                states = self._step.apply(args[: setting.num_inputs], states)[1]
                with without_function_modes():
                    self._note()
                if before == (before := (dict(self._found), dict(self._kinds))):
                    return args[0].clone(), *args[setting.num_inputs :]
            raise SideEffect(f"`{self._changing}` at every step")

        self._hoisting.written, self._batch = [], tuple(shapes[0][:1])
        step = Step(steps, self._step.signature, widens=False)
        try:
            with self._journal:
                Recording(step, self._hoisting, step.signature.names(len(shapes)), shapes, setting)
        except Assignment:
            if not any(self._held.values()):
                raise
        for key in self._lasting:
            del self.holders[key], self._held[key]

    def _written_places(self) -> dict[Key, bool]:
        """The places of the tensors that the step wrote to, and whether each is a statistic."""
        found, walk = {}, self._journal.walk
        for tensor in self._hoisting.written or ():
            for index in (i for i, value in enumerate(walk.values) if value is tensor):
                path = [walk.values[i] for i in walk.lineage(index)]
                if isinstance(path[1], (list, tuple)):
                    raise SideEffect(f"`{walk.name_of(index)}` in place")
                owner = path[2] if len(path) > 2 and isinstance(path[1], dict) else None
                is_norm = hasattr(owner, "track_running_stats") and isinstance(owner, nn.Module)
                self.holders[walk.place(index)] = path[1]
                found[walk.place(index)] = is_norm and walk.place(index)[1] in _STATISTICS
        return found

    def _note(self) -> None:
        assigned = {(id(h), key): (h, old) for h, key, old in self._journal.assignments()}
        self.holders |= {key: holder for key, (holder, _) in assigned.items()}
        written, self._lasting = self._written_places(), set()
        for key, holder in self.holders.items():
            value, old = places.get(holder, key[1]), assigned.get(key, (None, None))[1]
            edited = any(tensor is old for tensor in self._hoisting.written or ())
            in_place = edited and self._hoisting.pairs[id(old)][1] is value
            form = form_of(value)
            if form is None or not (key in assigned or written.get(key, True)):
                raise SideEffect(f"`{key[1]}`")
            self._peels |= edited and not in_place
            statistic = written.get(key, False)
            place = Place(0, key[1], form, in_place or statistic, not statistic)
            if self._found.get(key) != place:
                self._found[key], self._changing = place, key[1]
            tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
            same = [*map(id, tensors)] == [*map(id, self._held.get(key, ()))]
            if tensors and same and not (place.in_place or any(map(times_written, tensors))):
                self._lasting.add(key)
            self._held[key] = tensors
            if self._kinds.get(key) != (kinds := [(t.shape, t.dtype) for t in tensors]):
                self._kinds[key], self._changing = kinds, key[1]

    def discovery(self, walk: Walk) -> Discovery:
        positions = {id(value): index for index, value in reversed([*enumerate(walk.values)])}
        if lost := [key[1] for key in self._found if key[0] not in positions]:
            raise SideEffect(f"`{lost[0]}`")
        found = {
            key: place._replace(holder=positions[key[0]]) for key, place in self._found.items()
        }
        states = tuple(place for key, place in found.items() if key not in self._lasting)
        lasting = tuple(place for key, place in found.items() if key in self._lasting)
        kinds = tuple((tuple(t.shape), t.dtype) for held in self._held.values() for t in held)
        return Discovery(states, self._peels or bool(lasting), kinds, self._batch, lasting)


def attributes_of(
    discovery: Discovery, values: Sequence[Any], ticket: str = ""
) -> places.Attributes:
    holders = tuple([values[place.holder] for place in discovery.places])
    return places.Attributes(discovery.places, holders, discovery.peels, ticket)
