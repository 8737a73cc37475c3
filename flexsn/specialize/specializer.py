"""`Specializer`: traces a core as often as it takes to learn what its result depends on."""

from types import CodeType
from typing import Any

from flexsn.capture.bytecode import facts_of
from flexsn.capture.guard import Guard
from flexsn.capture.walk import scope_of, walk_of
from flexsn.errors import ArgumentError, CoreFailure, Unfusable
from flexsn.host.private_torch import caches_parametrizations, tree_leaves
from flexsn.ir.ops import PerBatch
from flexsn.specialize.attempt import Attempt, Changing, Task, orders_after
from flexsn.specialize.batches import (
    PROBE,
    for_any_batch,
    is_blind_to_the_batch,
    merged,
    with_a_free_batch,
)
from flexsn.specialize.entry import SMALLEST_BATCH, Guarded, Specialization, batch_in, with_batch
from flexsn.stepping.step import Step
from flexsn.trace.numbers import NumberHistory
from flexsn.trace.setting import Orders, Setting, Shapes
from flexsn.trace.symbols import Formula
from flexsn.trace.tracer import isolated

_MORE_ROWS = 7  # The second trace for a free batch size has so many more.
_WORTH_FREEING = 4  # The least batch size that leaves room for a smaller one.


def result_orders(
    step: Step, shapes: Shapes, setting: Setting, backend: str, orders: Orders
) -> Orders | None:
    """None if the step cannot be traced with its arguments in these orders, as a `view` may not."""
    try:
        return isolated(lambda: orders_after(Task(step, shapes, setting, backend), orders), setting)
    except (Unfusable, RuntimeError, ValueError):
        return None


class Specializer:
    """It remembers what code a core has run, and which of its numbers and sizes have changed."""

    def __init__(self) -> None:
        self._ran: set[CodeType] = set()
        self._numbers = NumberHistory()
        self._batches: dict[Any, int] = {}  # The first size that each kind of call had.
        self._obstacles: set[str] = set()  # Those that have been met without any symbol.

    def specialize(self, task: Task) -> Guarded:
        """Of the core's own errors, only one in its counts or its return value is raised."""
        try:
            if caches_parametrizations():
                walk_of(
                    task.step
                )  # That fills the cache, where the trace would leave fake tensors.
            while (found := self._with_symbols(task)) is None:
                pass
        except Unfusable as refusal:
            refused = Specialization(task.shapes, refusal=refusal.anew())
            return Guarded(refused, Guard((), ()), [], lasting=False)
        attempt, changing = found
        guarded, first = attempt.guarded, attempt.guarded.specialization
        if guarded.guard.symbols and not task.is_recorded:
            is_eager = _takes_more_than_arithmetic(guarded)
            guarded = guarded._replace(specialization=first._replace(is_for_eager_calls=is_eager))
        if first.trace is None:
            return guarded if task.is_recorded else for_any_batch(guarded, task.shapes)
        is_tied = first.sizes[0][:1] != (None,)
        if first.trace.program.shape_specialised or is_tied:
            guarded = self._for_other_batches(task, attempt, changing, guarded)
        return guarded._replace(specialization=self._with_lifted_constants(guarded.specialization))

    def _with_lifted_constants(self, specialization: Specialization) -> Specialization:
        trace = specialization.trace
        assert trace is not None
        program, prelude = self._numbers.lift_constants(trace.program, trace.prelude)
        return specialization._replace(trace=trace._replace(program=program, prelude=prelude))

    def _for_other_batches(
        self, task: Task, attempt: Attempt, changing: Changing, guarded: Guarded
    ) -> Guarded:
        """Traces for other sizes show where the batch size is used.

        A recorded graph needs a program for any batch. An eager call gets one for all smaller
        ones, such as an epoch's last, and one for any batch once that has changed.
        """
        batch, first = batch_in(task.shapes), guarded.specialization
        kind = with_batch(task.shapes, None), task.setting
        has_changed = self._batches.setdefault(kind, batch) != batch and not task.is_recorded
        if has_changed and batch >= SMALLEST_BATCH:
            probe = self._twin(task, changing._replace(batch=PROBE, is_a_probe=True))
            is_free = probe is not None and is_blind_to_the_batch(probe, changing)
            small = is_free and self._twin(task, changing._replace(batch=SMALLEST_BATCH))
            if (
                probe
                and small
                and (trace := merged(attempt, batch, {PROBE: probe, SMALLEST_BATCH: small}))
            ):
                return with_a_free_batch(guarded, trace, task.shapes, attempt.batched)
        assert first.trace is not None
        is_worthwhile = first.trace.program.shape_specialised or task.setting.any_batch
        least = SMALLEST_BATCH if task.setting.any_batch else _WORTH_FREEING
        if first.asks_for_sizes or batch < least or not is_worthwhile:
            return guarded
        other = batch + _MORE_ROWS if task.setting.any_batch else SMALLEST_BATCH
        twin = self._twin(task, changing._replace(batched=(), batch=other))
        if not (twin and (trace := merged(attempt, batch, {other: twin}))):
            return guarded
        is_spelt_alike = PerBatch not in map(type, tree_leaves(trace.prelude))
        largest = None if task.setting.any_batch else batch
        freed = first._replace(sizes=kind[0], trace=trace, largest_batch=largest)
        return guarded._replace(specialization=freed) if is_spelt_alike else guarded

    def _twin(self, task: Task, changing: Changing) -> Attempt | None:
        """The trace for another batch size."""
        try:
            twin = self._attempt(
                task._replace(shapes=with_batch(task.shapes, changing.batch)), changing
            )
        except (Unfusable, ArgumentError):
            return None
        return None if twin.needed else twin

    def _changing(self, task: Task) -> Changing:
        walk, batch = walk_of(task.step, scope_of(task.step, self._ran)), batch_in(task.shapes)
        assigned = {name for code in self._ran for name in facts_of(code).stored}
        numbers = self._numbers.changing(walk, assigned, task.is_recorded)
        batched = [i for i in numbers if type(walk.values[i]) is int and walk.values[i] == batch]
        if not task.is_recorded:
            batched += [
                i for i in self._numbers.resized(walk) if walk.values[i].shape[:1] == (batch,)
            ]
        return Changing(walk, numbers, batched)

    def _with_symbols(self, task: Task) -> tuple[Attempt, Changing] | None:
        """Trace with symbols for the numbers that have changed. None if some cannot be symbols."""
        changing = self._changing(task)
        attempt = self._attempt(task, changing)
        has_sizes = not {*changing.numbers}.isdisjoint(changing.batched)
        if has_sizes and isinstance(attempt.guarded.specialization.obstacle, CoreFailure):
            attempt = self._attempt(task, changing := changing._replace(only_sizes=True))
        needed, obstacle = attempt.needed, attempt.guarded.specialization.obstacle
        # An obstacle may be the symbols' doing, and an error may be that of these very values.
        if changing.numbers and not needed and obstacle:
            if isinstance(obstacle, CoreFailure):
                needed = changing.numbers
            elif str(obstacle) not in self._obstacles:
                plain = self._attempt(task, Changing(changing.walk)).guarded.specialization
                self._obstacles.add(str(plain.obstacle))
                needed = () if str(obstacle) in self._obstacles else changing.numbers
        elif obstacle and not changing.numbers:
            self._obstacles.add(str(obstacle))
        self._numbers.make_concrete(changing.walk, needed, task.is_recorded)
        self._changing(task)  # The code that has now run may name more.
        return None if needed else (attempt, changing)

    def _attempt(self, task: Task, changing: Changing) -> Attempt:
        return isolated(lambda: Attempt(task, self._ran, changing), task.setting)


def _takes_more_than_arithmetic(guarded: Guarded) -> bool:
    guard, trace = guarded.guard, guarded.specialization.trace
    are_floats = all(type(guarded.values[index]) is float for index in guard.symbols)
    formulas = (each for each in tree_leaves(trace and trace.prelude) if type(each) is Formula)
    return bool(guard.assumptions) or not (are_floats and all(map(Formula.is_arithmetic, formulas)))
