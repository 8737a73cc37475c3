"""`Attempt`: one trace of a core, and the guard under which its result holds."""

from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS
from flexsn.backends.statements import by_name
from flexsn.capture.blind_spots import compares_identities, positions_by_object, sees_everything
from flexsn.capture.guard import (
    Guard,
    Lookup,
    is_parameter,
    same_atom,
    same_tensor_values,
    same_type,
    strides_of,
    tensor_values,
)
from flexsn.capture.side_effects import SideEffectTracker
from flexsn.capture.walk import ATOMS, Walk, scope_of, walk_of
from flexsn.errors import ArgumentError, Assignment, CoreFailure, SideEffect, Unfusable, not_dense
from flexsn.host.private_torch import has_a_free_size
from flexsn.specialize.discovery import Finder
from flexsn.specialize.entry import Guarded, Specialization, for_any_sizes, with_batch
from flexsn.stepping.attributes import Move
from flexsn.stepping.places import LISTS
from flexsn.stepping.step import Step
from flexsn.stepping.trees import TreeSpec
from flexsn.trace.assembly import assemble
from flexsn.trace.comparing import compute_alike
from flexsn.trace.hoisting import HoistingMode
from flexsn.trace.numbers import symbolic
from flexsn.trace.setting import Orders, Setting, Shapes
from flexsn.trace.sharing import sharing_of
from flexsn.trace.symbols import Uses
from flexsn.trace.tracer import Recording, summary
from flexsn.trace.witness import check_it_repeats

_ROOT = 0  # The position of a walk's root, which stands for a value that the walk has lost.


class Task(NamedTuple):
    step: Step
    shapes: Shapes
    setting: Setting
    backend: str
    is_recorded: bool = False  # Dynamo or export must be able to follow its guard and its prelude.


class Changing(NamedTuple):
    """What differs between calls, by its position in a walk."""

    walk: Walk
    numbers: Sequence[int] = ()  # These are traced as symbols.
    # The numbers that are the batch size, and the tensors whose first size is.
    batched: Sequence[int] = ()
    batch: int = 0  # If given, the trace takes this size for theirs.
    is_a_probe: bool = False  # The sizes that the core asks for are symbols too.
    only_sizes: bool = False  # The numbers that are the batch size serve only as sizes.


def describe(step: Step, walk: Walk, count: int, tensor: Tensor) -> tuple[str, Tensor] | None:
    """The name of a tensor that a step with `count` arguments reads, and the one that is used."""
    if id(tensor) not in walk.tensors:
        return None
    names = step.signature.names(count + len(step.statics))[count:]
    given = {id(static): name for static, name in zip(step.statics, names, strict=True)}
    name = given.get(id(tensor)) or walk.name_of(walk.tensors[id(tensor)])
    return name, step.swapped([tensor])[0]


class _Watchers:
    """The two that see a core run. One notes what it changes, and the other what it reads."""

    def __init__(self, task: Task, ran: set[CodeType], *symbols: Any) -> None:
        """The other arguments are for `HoistingMode`."""
        self._task, step, count = task, task.step, len(task.shapes)
        self.tracker = tracker = SideEffectTracker(step.root(), step.holder, scope_of(step, ran))
        self.hoisting = HoistingMode(
            lambda tensor: describe(step, tracker.walk, count, tensor), *symbols
        )

    def captured(self) -> dict[int, Tensor]:
        """The tensors that the core has read, by id and in the order of their first use."""
        return {identity: real for identity, (real, _) in self.hoisting.pairs.items()}

    def record(self, step: Step, orders: Orders | None = None) -> Recording:
        _, shapes, setting, *_ = self._task
        names = step.signature.names(len(shapes))
        try:
            with self.tracker:
                return Recording(step, self.hoisting, names, shapes, setting, orders)
        except (Unfusable, ArgumentError):
            raise
        except Exception as error:
            raise self.failure(error) from None

    def failure(self, error: Exception) -> CoreFailure:
        is_misplaced = "same device" in str(error) or "different devices" in str(error)
        advice = "Keep all its tensors on one device." if is_misplaced else ""
        failure = CoreFailure(f"it cannot be traced: {summary(error)}", advice=advice)
        failure.misfits, failure.assigned = self.hoisting.misfits, self.tracker.assigned_names
        return failure


def orders_after(task: Task, orders: Orders) -> Orders:
    """How a step's results lie in memory if its arguments lie so. The tracing thread runs it."""
    return _Watchers(task, set()).record(task.step._replace(swaps=(), specs=None), orders).orders


class Attempt:
    """Raises Unfusable if not even a guard can be made. It must run in the tracing thread."""

    def __init__(self, task: Task, ran: set[CodeType], changing: Changing) -> None:
        self._task, self._ran, self._changing = task, ran, changing
        walk, numbers, batched, batch, is_a_probe, only_sizes = changing
        sizes = (
            position for position, each in enumerate(numbers) if only_sizes and each in batched
        )
        self.uses = Uses(task.is_recorded, sizes)
        self._watchers = self._new_watchers()
        self._finder: Finder | None = None
        self._specs: list[TreeSpec] = []
        self._moves: list[Move] = []
        values = {i: batch if batch and i in batched else walk.values[i] for i in numbers}
        with symbolic(walk, values, self.uses, is_a_probe) as fixed:
            specialization = self._specialization()
        if isinstance(specialization.refusal, Assignment) and task.step.attributes is None:
            specialization = self._look_for_states(specialization)
        elif isinstance(specialization.refusal, Assignment):  # A first step may make a tensor anew.
            specialization = specialization._replace(peeled=(task.shapes, task.setting))

        # A finder's result does not depend on tensors. The step with its states is traced again.
        self._captured = {} if self._finder else self._watchers.captured()
        specialization = self._with_captured_checked(specialization)
        final = self._final_walk()
        if self._finder:
            is_empty = task.shapes[0][:1] == (0,)  # Batch norm then leaves its statistics alone.
            sizes = (
                task.shapes
                if self._finder.keeps_sizes or is_empty
                else with_batch(task.shapes, None)
            )
            discovery = self._finder.discovery(final)
            specialization = specialization._replace(
                sizes=sizes, discovery=discovery, draws=self._finder.draws
            )

        specialization = specialization._replace(tells_parameters="Parameter" in final.names)
        positions = {final.place(index): index for index in range(1, len(final.values))}
        symbols = tuple(positions.get(walk.place(index), _ROOT) for index in numbers)
        self.guarded = self._guarded(specialization, final, symbols)
        self.sizes_seen = self._watchers.hoisting.sizes_seen
        # Where the guard finds what is batched. It checks the sizes of no tensor that is not read.
        self.batched = [symbols[numbers.index(i)] for i in batched if i in numbers]
        self.batched += [final.tensors[key] for key in self._batches() if key in self._captured]
        if task.is_recorded:
            fixed.update(*(each.formula.positions() for each in self.guarded.guard.assumptions))
        # These cannot be symbols, and the core must be traced again without them.
        self.needed = numbers if _ROOT in symbols else [numbers[each] for each in fixed]

    def _batches(self) -> dict[int, int]:
        walk, _, batched, batch, *_ = self._changing
        values = (walk.values[index] for index in batched)
        return {id(value): batch for value in values if isinstance(value, Tensor)}

    def _new_watchers(self) -> _Watchers:
        _, numbers, _, batch, is_a_probe, _ = self._changing
        symbols = (self.uses, batch * is_a_probe) if numbers or is_a_probe else ()
        watchers = _Watchers(self._task, self._ran, *symbols)
        watchers.hoisting.batches = self._batches() if batch else {}
        return watchers

    def _record(self) -> Recording:
        step = self._task.step._replace(swaps=(), specs=self._specs, moves=self._moves)
        recording = self._watchers.record(step)
        step = step._replace(specs=None, moves=None)
        if not self._changing.batch:  # A trace for another size is only compared with the first.
            with _Watchers(self._task, self._ran).tracker:
                check_it_repeats(step, recording, self._task.setting)
        if (line := self._watchers.hoisting.doubted) is not None:
            # Libraries ask only to spare a surrogate's work, which leaves the results as they are.
            second = self._new_watchers()
            second.hoisting.contradicts = True
            twin = second.record(step)
            if not compute_alike(recording, twin):
                cause = (
                    "its results depend on a tensor's `requires_grad`, which a trace cannot know"
                )
                raise Unfusable(cause, line, "Ask for `self.training` instead.")
        return recording

    def _specialization(self) -> Specialization:
        step, shapes, setting, backend, _ = self._task
        try:
            recording = self._record()
        except Unfusable as refusal:
            return Specialization(shapes, refusal=refusal.anew())
        if (second_step := _second_step(recording, self._task)) != (shapes, setting):
            cause = "a state keeps changing its type or shape"
            return Specialization(
                shapes, refusal=Unfusable(cause), peeled=second_step, draws=recording.draws
            )
        scannable = _is_scannable(recording, self._task)
        spec = self._specs[0] if self._specs else None
        try:
            trace = assemble(recording, setting, by_name(BACKENDS[backend].table))
        except Unfusable as refusal:
            return Specialization(shapes, refusal=refusal.anew(), scannable=scannable, spec=spec)
        is_tied = recording.sized or trace.program.shape_specialised
        sizes = shapes if is_tied else for_any_sizes(shapes, trace.static_shapes)
        return Specialization(
            sizes,
            trace,
            moves=tuple(self._moves),
            scannable=scannable,
            asks_for_sizes=self._watchers.hoisting.asked,
            spec=spec,
            draws=recording.draws,
            permutes=any([*order] != sorted(order) for order in recording.orders),
            sharing=sharing_of(recording, setting.num_inputs) if step.is_a_loop_body else None,
        )

    def _look_for_states(self, refused: Specialization) -> Specialization:
        """The core has assigned a tensor to an attribute, which may be where it keeps a state."""
        step, shapes, setting, *_ = self._task
        watchers = _Watchers(self._task, self._ran)
        finder = Finder(step._replace(swaps=(), specs=None), watchers.tracker, watchers.hoisting)
        try:
            finder.trace(shapes, setting)
        except Unfusable as refusal:
            return refused._replace(refusal=refusal.anew())
        except Exception as error:
            return refused._replace(refusal=watchers.failure(error))
        self._finder, self._watchers = finder, watchers
        return refused

    def _with_captured_checked(self, specialization: Specialization) -> Specialization:
        tensors = self._captured.values()
        if any(tensor.layout is not torch.strided for tensor in tensors):
            return Specialization(self._task.shapes, refusal=not_dense())
        # Export may leave a size free. A program serves any size of a state, but not of a static.
        if any(map(has_a_free_size, tensors)) and specialization.trace is not None:
            cause = "it reads a tensor whose size is left free, and that is no input or state"
            raise Unfusable(cause, advice="Pass that tensor as an input or a state.")
        return specialization

    def _final_walk(self) -> Walk:
        """The walk over just the code that has run, which passes over the states."""
        scope = self._watchers.tracker.scope
        states = self._finder.states if self._finder else scope.states
        walk = walk_of(self._task.step, scope._replace(read=self._captured, states=states))
        if not self._captured.keys() <= walk.tensors.keys():
            raise Unfusable("a tensor that it reads was replaced while it was traced")
        return walk

    def _guarded(
        self, specialization: Specialization, walk: Walk, symbols: tuple[int, ...]
    ) -> Guarded:
        tracker, trace = self._watchers.tracker, specialization.trace
        guard, values = self._guard(walk, symbols, trace is not None and trace.follows_layout)
        changes = tracker.saw_changes or isinstance(specialization.refusal, SideEffect)
        return Guarded(
            specialization,
            guard,
            guard.without_unread(values),
            lasting=tracker.is_current(walk),
            general=specialization.works and sees_everything(walk, self._ran),
            unsettled=changes and self._finder is None,
            labels=tuple(walk.labels),
        )

    def _guard(
        self, walk: Walk, symbols: tuple[int, ...], checks_strides: bool
    ) -> tuple[Guard, list[object]]:
        """The walk's checks, changed by what the trace has shown, and the values that they read."""
        lookups, values = list(walk.lookups), list(walk.values)
        tensors = tuple(walk.tensors[identity] for identity in self._captured)

        def change_check(position: int, same: object, expected: object) -> None:
            lookups[position - 1] = lookups[position - 1]._replace(same=same, expected=expected)  # type: ignore[arg-type]

        def add_check(position: int, fact_of: Callable[[Any, None], object]) -> None:
            values.append(fact_of(values[position], None))
            lookups.append(Lookup(position, fact_of, None, same_atom, values[-1]))

        for position in symbols:
            if position != _ROOT:
                change_check(position, same_type, type(values[position]))
        for number, position in enumerate(tensors):
            if number in self._watchers.hoisting.valued:
                change_check(position, same_tensor_values, tensor_values(values[position]))
            if checks_strides:
                add_check(position, strides_of)
        if "Parameter" in walk.names:  # The core may ask which tensors are parameters.
            for position in (i for i, value in enumerate(walk.values) if isinstance(value, Tensor)):
                add_check(position, is_parameter)
        alike: dict[type, list[int]] = {}  # By type: the first position of each object.
        if compares_identities(self._ran):
            for first, *others in positions_by_object(values):
                is_tensor = isinstance(values[first], Tensor)
                if is_tensor or walk.labels[first]:  # Otherwise it is a table, such as the globals.
                    alike.setdefault(Tensor if is_tensor else type(values[first]), []).append(first)
                if is_tensor:
                    for position in others:  # The walk ties only those that are read.
                        change_check(position, None, first)
        holders = self._task.step.attributes.holders if self._task.step.attributes else ()
        if any(isinstance(holder, LISTS) for holder in holders):  # No other list may become one.
            firsts = (first for first, *_ in positions_by_object(values))
            alike[list] = [first for first in firsts if isinstance(values[first], LISTS)]
        distinct = tuple(tuple(group) for group in alike.values() if len(group) > 1)
        unread = tuple(
            position
            for position, value in enumerate(values)
            if isinstance(value, Tensor) and id(value) not in self._captured
        )
        late = tuple(
            position
            for position, value in enumerate(walk.values)
            if isinstance(value, ATOMS)
            and walk.name_of(position) in self._watchers.tracker.scope.late
        )
        assumptions = (*(self.uses.assumptions | self.uses.passed_to_torch).values(),)
        return Guard(tuple(lookups), tensors, symbols, unread, distinct, late, assumptions), values


def _second_step(recording: Recording, task: Task) -> tuple[Shapes, Setting]:
    """The shapes and the setting that the step leaves for the next."""
    split = task.setting.num_inputs
    states = recording.results[len(recording.results) - (len(task.shapes) - split) :]
    shapes = (*task.shapes[:split], *(tuple(state.shape) for state in states))
    dtypes = (*task.setting.dtypes[:split], *(state.dtype for state in states))
    return shapes, task.setting._replace(dtypes=dtypes)


def _is_scannable(recording: Recording, task: Task) -> bool:
    """In training, torch's `scan` fails on complex values, and on results that are not floats."""
    return (
        recording.pure
        and not recording.tracks_complex
        and task.step.attributes is None
        and (not task.setting.grad or all(y.is_floating_point() for y in recording.results))
    )
