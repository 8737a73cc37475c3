"""Finds the attributes in which a core keeps states, by tracing it until they settle."""

import itertools
from collections import deque
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.capture.side_effects import SideEffectTracker
from flexsn.capture.walk import Walk
from flexsn.errors import Assignment, SideEffect
from flexsn.host.private_torch import is_alias_of, tree_leaves, without_function_modes
from flexsn.stepping import places
from flexsn.stepping.attributes import Attributes, StatePlace
from flexsn.stepping.places import ABSENT, ITEMS, LISTS
from flexsn.stepping.rings import RingAttributes
from flexsn.stepping.step import Step
from flexsn.stepping.trees import TreeSpec, count, spec_of
from flexsn.trace.hoisting import HoistingMode
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.tracer import Recording

_MAX_STEPS = 5  # The last must find the attributes as the one before it left them.
_MAX_DELAY = 64  # A list that still grows after so many steps is taken to grow for ever.
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")
_NO_TENSORS: TreeSpec = (tuple, (), ())
Key = tuple[int, Any]  # The id of a holder, and the name or key in it.


class Discovery(NamedTuple):
    places: tuple[StatePlace, ...]
    peels: bool
    kinds: tuple[tuple[tuple[int, ...], torch.dtype], ...]  # Of the tensors, after some steps.
    batch: tuple[int, ...] = ()  # The first size of the input that they were found with.
    lasting: tuple[StatePlace, ...] = ()  # What the first step makes, and later ones leave alone.
    has_rings: bool = False


class Finder:
    def __init__(self, step: Step, tracker: SideEffectTracker, hoisting: HoistingMode) -> None:
        self._step, self._tracker, self._hoisting = step, tracker, hoisting
        self.holders: dict[Key, Any] = {}
        self._found: dict[Key, StatePlace] = {}
        self._values: dict[Key, Any] = {}  # What the latest step has left in each place.
        self._held: dict[Key, list[Tensor]] = {}  # The tensors in those values.
        self._kinds: dict[Key, Any] = {}  # The shapes and types of those tensors.
        self._statistics: set[Key] = set()  # Those of batch norms.
        self._lasting: set[Key] = set()  # What the first step made, and later ones leave alone.
        self._made: set[Key] = set()  # The places that held no tensor and no list at first.
        self._peels = self.draws = False
        # These may be ring buffers: tensors that are written by rows, and lists in which a later
        # step assigns another item than the first step did.
        self._buffers: dict[int, Any] = {}
        self._pointers: dict[Key, Key] = {}  # For each ring buffer and pointer: the pointer.
        tracker.seek_states()
        # The walk loses a tensor that the step has taken out of its list, and may yet read.
        describe = hoisting.describe
        hoisting.describe = lambda tensor: describe(tensor) or ("state", tensor)

    def trace(self, shapes: Shapes, setting: Setting) -> None:
        """Raises Unfusable if the core changes anything else."""

        def steps(*args: Tensor) -> tuple[Tensor, ...]:
            states = list(args[setting.num_inputs :])
            for number in itertools.count(1):
                self._hoisting.operators, self._hoisting.written = 0, []
                self._hoisting.is_rehearsal = number == 1
                # Each step has its own inputs, since a core may keep one as a state.
                inputs = [x.clone() for x in args[: setting.num_inputs]]
                states = self._step.apply(inputs, states)[1]
                with without_function_modes():
                    changing = self._note(is_first=number == 1)
                if not changing and number > 1:
                    break
                if number >= _MAX_STEPS:
                    with without_function_modes():
                        if self._take_for_pointers(changing):
                            break
                    self._check_patience(changing, number)
            return args[0].clone(), *args[setting.num_inputs :]

        self._batch, self._is_recorded = tuple(shapes[0][:1]), setting.any_batch
        step = Step(steps, self._step.signature, widens=False)
        try:
            with self._tracker:
                names = step.signature.names(len(shapes))
                self.draws = Recording(step, self._hoisting, names, shapes, setting).draws
        except Assignment:
            if not (self._pointers or any(self._held.values())):
                raise

    @property
    def states(self) -> frozenset[Key]:
        return frozenset(self.holders.keys() - self._lasting)

    @property
    def keeps_sizes(self) -> bool:
        """Whether a place holds a whole number, which may be the size of this batch."""
        constants = (leaf for key in self.states for leaf in tree_leaves(self._values[key]))
        return any(type(constant) in (int, torch.Size) for constant in constants)

    def _check_patience(self, changing: list[Key], steps: int) -> None:
        """A list of tensors may take many steps to fill up, and any other place only a few."""
        lists = [key for key in changing if isinstance(self.holders[key], LISTS)]
        lengths = [steps - 1, *(getattr(self.holders[key], "maxlen", 0) or 0 for key in lists)]
        if lists and all(self._held[key] for key in changing) and max(lengths) <= _MAX_DELAY:
            return
        name = self._tracker.describe_name(changing[-1][1], " at every step")
        raise SideEffect(self._name(lists[0]) if lists else name)

    def _take_for_pointers(self, changing: list[Key]) -> bool:
        """Take the integers that keep changing for the pointers of ring buffers, if there are any.

        This is only a guess. The trace of the step with its states shows whether it is right.
        """
        pointers = [key for key in changing if type(self._values[key]) is int]
        if not pointers or self._is_recorded:  # Compiled code cannot take a pointer back.
            return False
        made = [key for key in self._made if key in self._lasting or self._found[key].in_place]
        if made:  # The first step may make the buffer. Look again once it exists.
            self._lasting.update(made, pointers)
            return True
        walk = self._tracker.walk
        for buffer in self._buffers.values():
            index = next((i for i, value in enumerate(walk.values) if value is buffer), 0)
            if not index or not self._add_ring(walk, index, pointers):
                return False
        for key in pointers:
            self._found[key], self._pointers[key] = StatePlace(0, key[1], _NO_TENSORS), key
            self._kinds[key] = []
        return {self._pointers[key] for key in self._pointers.keys() - pointers} == {*pointers}

    def _add_ring(self, walk: Walk, index: int, pointers: list[Key]) -> bool:
        """Make a buffer one place. Its pointer is the only one, or the only one beside it."""
        buffer, key, lineage = walk.values[index], walk.place(index), [*walk.lineage(index)]
        holder, owner = (walk.values[i] for i in [*lineage, 0, 0][1:3])
        beside = [pointer for pointer in pointers if pointer[0] == id(holder)]
        beside = beside or [pointer for pointer in pointers if pointer[0] == id(owner)] or pointers
        if len(beside) > 1 or not _is_a_place(holder, key[1]):
            return False
        items = [item for item in self.holders if item[0] == id(buffer)]
        is_tensor = isinstance(buffer, Tensor)
        kinds = [(buffer.shape[1:], buffer.dtype)] if is_tensor else self._kinds[items[-1]]
        self._forget(items)
        spec = (tuple, tuple(range(len(buffer))), (("tensor",),) * len(buffer))
        self._found[key] = StatePlace(0, key[1], spec, is_tensor, refilled=not is_tensor)
        self.holders[key], self._pointers[key] = holder, beside[0]
        self._values[key], self._held[key], self._kinds[key] = None, [], kinds * len(buffer)
        return len(kinds) == 1

    def _name(self, key: Key) -> str:
        holder = self.holders[key]
        tracker = self._tracker
        return (
            tracker.describe(holder) if isinstance(holder, LISTS) else tracker.describe_name(key[1])
        )

    def _traced(self, value: Any) -> list[Tensor]:
        """The tensors in a value, with their stand-ins for those that the core has read."""
        tensors = (leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor))
        return [self._hoisting.pairs.get(id(tensor), (tensor, tensor))[1] for tensor in tensors]

    def _is_written(self, tensor: Tensor) -> bool:
        """Whether the latest step has written to it, or to a view of it."""
        return any(is_alias_of(tensor, write.whole) for write in self._hoisting.written or ())

    def _add_written_places(self) -> None:
        """Add the places of the captured tensors that the step has written to."""
        walk = self._tracker.walk
        written = set()
        for write in self._hoisting.written or ():
            for real in (
                real for real, fake in self._hoisting.pairs.values() if fake is write.whole
            ):
                written.add(id(real))
                if write.part.dim() < real.dim():
                    self._buffers[id(real)] = real
        for index in (i for i, value in enumerate(walk.values) if id(value) in written):
            path = [*walk.lineage(index), 0]
            while len(path) > 1 and isinstance(walk.values[path[1]], tuple):
                del path[0]  # A tuple cannot be changed, so the whole of it is the state.
            if len(path) < 2:
                raise SideEffect(f"`{walk.name_of(index)}` in place")
            key, holder, owner = walk.place(path[0]), walk.values[path[1]], walk.values[path[2]]
            if not _is_a_place(holder, key[1]) or (key[0], ITEMS) in self.holders:
                raise SideEffect(f"`{walk.name_of(index)}` in place")
            self.holders[key] = holder
            is_norm = isinstance(owner, nn.Module) and hasattr(owner, "track_running_stats")
            if is_norm and isinstance(holder, dict) and key[1] in _STATISTICS:
                self._statistics.add(key)

    def _note(self, is_first: bool) -> list[Key]:
        """Take in what a step has done, and give the places whose treespec has changed."""
        for holder, name, old in self._tracker.assignments():
            if name == ITEMS:  # The list may have looked as if its items stayed in their places.
                self._forget(
                    [key for key in self.holders if key[0] == id(holder) and key[1] != name]
                )
            elif type(holder) is list and not is_first and (id(holder), name) not in self.holders:
                self._buffers[id(holder)] = holder
            if not isinstance(holder, LISTS) and not isinstance(old, (Tensor, *LISTS)):
                self._made.add((id(holder), name))
            self.holders[id(holder), name] = holder
            self._values.setdefault((id(holder), name), old)
        self._add_written_places()
        self._lasting = set()
        return [key for key in self.holders if self._note_place(key)]

    def _forget(self, keys: list[Key]) -> None:
        for table in (self.holders, self._found, self._values, self._held, self._kinds):
            for key in keys:
                table.pop(key, None)
        self._lasting.difference_update(keys)

    def _note_place(self, key: Key) -> bool:
        value = places.get(self.holders[key], key[1])
        old, spec = self._values.get(key, value), spec_of(value)
        before = self._traced(self._held.get(key, old))
        after = self._traced([*value] if isinstance(value, deque) else value)
        same, written = [*map(id, before)] == [*map(id, after)], [*map(self._is_written, before)]
        # A list that the first step makes must stay that object. Once it exists, its items are
        # found as states. Compiled code cannot look again, and carries a flat list as a whole.
        is_container = isinstance(value, (*LISTS, dict))
        stays = is_container and (value is old or (spec is None and key not in self._found))
        refilled = stays and self._is_recorded and _is_flat(spec)
        if stays and not refilled:
            spec, written, after = ("constant", None), [], after or before
            self._lasting.add(key)
        elif spec is None:
            raise SideEffect(self._name(key))
        elif after and same and not any(written) and key not in self._statistics:
            self._lasting.add(key)
        in_place = key in self._statistics or (same and any(written) and all(written))
        self._peels |= any(written) and not in_place
        place = StatePlace(
            0, key[1], spec, in_place, key not in self._statistics, refilled=refilled
        )
        kinds = [(tensor.shape, tensor.dtype) for tensor in after if count(spec)]
        has_changed = (self._found.get(key), self._kinds.get(key)) != (place, kinds)
        self._found[key], self._kinds[key] = place, kinds
        self._values[key], self._held[key] = value, after
        return has_changed

    def discovery(self, walk: Walk) -> Discovery:
        positions = {id(value): index for index, value in reversed([*enumerate(walk.values)])}
        if lost := [key for key in self._found if key[0] not in positions]:
            raise SideEffect(self._name(lost[0]))
        found = {
            key: place._replace(holder=positions[key[0]]) for key, place in self._found.items()
        }
        keys = [key for key in found if key not in self._lasting]
        keys.sort(key=lambda key: self._pointers.get(key) == key)
        for key, pointer in self._pointers.items():
            found[key] = found[key]._replace(pointer=keys.index(pointer))
        states = tuple(found[key] for key in keys)
        lasting = tuple(place for key, place in found.items() if key in self._lasting)
        kinds = tuple((tuple(shape), dtype) for key in keys for shape, dtype in self._kinds[key])
        peels = self._peels or bool(lasting)
        return Discovery(states, peels, kinds, self._batch, lasting, bool(self._pointers))


def _is_flat(spec: TreeSpec | None) -> bool:
    """Whether it is the treespec of a container that has no list and no dictionary inside."""
    inner = [part for part in spec[2] if len(part) == 3] if spec else []
    return spec is not None and all(issubclass(p[0], tuple) and _is_flat(p) for p in inner)


def _is_a_place(holder: Any, key: Any) -> bool:
    """Whether a step can be given another value there."""
    is_fixed = isinstance(holder, (tuple, type, ModuleType, partial))
    is_fixed |= isinstance(holder, dict) and "__builtins__" in holder  # These are globals.
    return not is_fixed and places.get(holder, key) is not ABSENT


def attributes_of(discovery: Discovery, values: Sequence[Any], ticket: str = "") -> Attributes:
    holders = tuple([values[place.holder] for place in discovery.places])
    kind = RingAttributes if discovery.has_rings else Attributes
    return kind(discovery.places, holders, discovery.peels, ticket)
