"""`Specializer`: traces a core as often as it takes to learn what its result depends on."""

from types import CodeType

from flexsn.capture.guard import Guard
from flexsn.capture.walk import Walk, scope_of, walk_of
from flexsn.errors import ArgumentError, CoreFailure, Unfusable
from flexsn.host.private_torch import caches_parametrizations
from flexsn.ir.batch import generalised
from flexsn.specialize.attempt import Attempt, Task, orders_after
from flexsn.specialize.entry import SMALLEST_BATCH, Guarded, Specialization, with_batch
from flexsn.stepping.step import Step
from flexsn.trace.assembly import Trace
from flexsn.trace.floats import FloatHistory
from flexsn.trace.setting import Orders, Setting, Shapes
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
    """It remembers what code a core has run, and which of its floats have changed."""

    def __init__(self) -> None:
        self._ran: set[CodeType] = set()
        self._floats = FloatHistory()

    def specialize(self, step: Step, shapes: Shapes, setting: Setting, backend: str) -> Guarded:
        """Of the core's own errors, only one in its counts or its return value is raised."""
        task = Task(step, shapes, setting, backend)
        try:
            if caches_parametrizations():
                walk_of(step)  # That fills the cache, where the trace would leave fake tensors.
            while (guarded := self._with_symbols(task)) is None:
                pass
        except Unfusable as refusal:
            refused = Specialization(shapes, refusal=refusal.anew())
            return Guarded(refused, Guard((), ()), [], lasting=False)
        specialization = guarded.specialization
        if specialization.trace is None:
            return guarded
        is_tied = setting.any_batch and specialization.sizes[0][:1] != (None,)
        if specialization.trace.program.shape_specialised or is_tied:
            specialization = self._for_other_batches(task, specialization, specialization.trace)
        return guarded._replace(specialization=self._with_lifted_constants(specialization))

    def _with_lifted_constants(self, specialization: Specialization) -> Specialization:
        trace = specialization.trace
        assert trace is not None
        program, prelude = self._floats.lift_constants(trace.program, trace.prelude)
        return specialization._replace(trace=trace._replace(program=program, prelude=prelude))

    def _for_other_batches(self, task: Task, first: Specialization, trace: Trace) -> Specialization:
        """If the core never asks for a size, a second trace shows where the batch size is used.

        A recorded graph needs a program for any batch. An eager call gets one for the sizes between
        those of the two traces, such as an epoch's last.
        """
        batch, is_recorded = task.shapes[0][0] if task.shapes[0] else 0, task.setting.any_batch
        if first.asks_for_sizes or batch < (SMALLEST_BATCH if is_recorded else _WORTH_FREEING):
            return first
        other = batch + _MORE_ROWS if is_recorded else SMALLEST_BATCH
        try:
            second = self._with_symbols(task._replace(shapes=with_batch(task.shapes, other)))
        except (Unfusable, ArgumentError):
            return first
        if second is None or (twin := second.specialization.trace) is None:
            return first
        program = generalised(trace.program, twin.program, (batch, other))
        shares_alike = first.sharing == second.specialization.sharing
        if program is None or not (shares_alike and trace.prelude.is_spelt_like(twin.prelude)):
            return first
        return first._replace(
            sizes=with_batch(task.shapes, None),
            trace=trace._replace(program=program),
            largest_batch=None if is_recorded else batch,
        )

    def _with_symbols(self, task: Task) -> Guarded | None:
        """Trace with symbols for the floats that have changed. None if the core needs a value."""
        walk = self._walk(task.step)
        floats = self._floats.changing(walk)
        attempt = self._attempt(task, walk, floats)
        needed, obstacle = attempt.floats_needed, attempt.guarded.specialization.obstacle
        # An obstacle may be the symbols' doing, and an error may be that of these very values.
        if floats and not needed and obstacle:
            without_symbols = self._attempt(task, walk, []).guarded.specialization.obstacle
            if isinstance(obstacle, CoreFailure) or str(without_symbols) != str(obstacle):
                needed = floats
        self._floats.make_concrete(walk, needed)
        self._floats.changing(self._walk(task.step))  # The code that has now run may name more.
        return None if needed else attempt.guarded

    def _walk(self, step: Step) -> Walk:
        return walk_of(step, scope_of(step, self._ran))

    def _attempt(self, task: Task, walk: Walk, floats: list[int]) -> Attempt:
        return isolated(lambda: Attempt(task, self._ran, walk, floats), task.setting)
