"""`Cache`: a layer's specializations, and the check at each call of which one still holds."""

import itertools
import logging
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from flexsn.backends.registry import BACKENDS, check
from flexsn.capture.blind_spots import count_objects
from flexsn.capture.unrolled import Check
from flexsn.errors import FusionError, Unfusable
from flexsn.host.lru import LRU, put_first
from flexsn.ir.program import Program
from flexsn.specialize.attempt import Task
from flexsn.specialize.entry import (
    Entry,
    Executables,
    Guarded,
    Hit,
    Key,
    Tally,
    batch_in,
    variant_of,
)
from flexsn.specialize.shared import CodeTraces, traces_of
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.step import Step
from flexsn.trace.setting import Setting, Shapes

logger = logging.getLogger("flexsn")

_MAX_KEYS = 256
# When so many layers have traced a core for the same call and are gone, each is made for one call.
_SHORT_LIVED, _WORTH_A_WARNING = 2, 8


class TraceLimit(NamedTuple):
    """How often a core is traced for the changes of one value. Then calls run as the loop."""

    traces: int
    reuses: int  # One more is allowed for each so many calls that those have served.
    pause: int  # And one after so many calls in the loop.
    is_recorded: bool = False  # The call is one under torch.compile or export.


SEQUENCES = TraceLimit(traces=16, reuses=8, pause=256)
SINGLE_STEPS = TraceLimit(traces=6, reuses=2000, pause=2000)
RECORDED = SEQUENCES._replace(traces=32, is_recorded=True)
_MAX_TALLIES = 64
_MOST_REFUSALS = 6
_THE_BATCH = "the batch size"
_ADVICE = {
    True: "Use the size only for shapes, as in `view(batch, -1)`, or keep it the same.",
    False: "Compute with it outside the step, or keep it in a tensor that you update in place.",
}


def report_fallback(
    name: str, strict: bool, refusal: Unfusable, warn: Callable[[str], None] = logger.warning
) -> None:
    if strict:
        raise FusionError(f"{name} cannot be fused, and strict=True: {refusal}") from None
    warn(f"{name} runs as a Python loop: {refusal}")


class WarnOnce:
    """Logs each text the first time that it is called with it."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            logger.warning("%s", text)


def _suits(entry: Entry, limit: TraceLimit) -> bool:
    return not (limit.is_recorded and entry.specialization.is_for_eager_calls)


class Cache:
    def __init__(self, entries_per_key: int = 4) -> None:
        self._per_key = entries_per_key
        self._entries = LRU[Key, list[Entry]](_MAX_KEYS)  # The newest comes first.
        # A loop's cache serves all modules that have its code, and each has limits of its own.
        self._tallies: Any = WeakIdKeyDictionary()
        self._executables = LRU[tuple[Program, str], Executables](_MAX_KEYS)
        self._specializer = Specializer()
        self.bound = LRU[Any, list[Any]]()  # `dispatch.bound` keeps its scans here.
        self.warn = WarnOnce()
        self.state_shapes: dict[Any, Shapes | None] = {}  # By the inputs' shapes and types.
        self.check_weights: Check = lambda root: None  # Those shapes hold while this passes.
        # These are for `explain()`.
        self.last_call: tuple[Shapes, Setting] | None = None
        self.last_steps, self.traces = 1, 0
        self.last_bound: Any = None
        self.last_fallback_reason: str | None = None
        self.plain_step_reason: str | None = "it has not been called"  # None if it took a kernel.

    def find(
        self,
        step: Step,
        shapes: Shapes,
        setting: Setting,
        backend: str,
        limit: TraceLimit = SEQUENCES,
        owner: Any = None,
    ) -> Hit:
        """Raises Unfusable if no entry holds, and the limit forbids another trace."""
        root, key = step.root(), Key(shapes, setting, backend, variant_of(step))
        for entry in self._entries.find(key) or ():
            if _suits(entry, limit) and (values := entry.check(root)) is not None:
                entry.tally.reuses += 1
                return Hit(entry, values)
        shared = traces_of(step)
        if hit := self._borrowed(root, key, shared, limit):
            return hit
        holder = owner if isinstance(owner, nn.Module) else self
        by_family = self._tallies.setdefault(holder, LRU[Key, list[Tally]](_MAX_KEYS))
        cause = self._cause(root, key, by_family.find(key.family()), limit)
        hit = self._trace(step, key, shared, cause, limit)
        put_first(by_family, key.family(), hit.entry.tally, _MAX_TALLIES)
        return hit

    def note_call(self, bound: Any, is_as_written: bool) -> None:
        """`explain()` describes the latest call, and starts from the step as it was written."""
        self.last_bound, self.last_steps, self.last_fallback_reason = bound, bound.steps, None
        if is_as_written:
            self.last_call = bound.call

    def _own(self) -> list[tuple[Entry, Key]]:
        return [(entry, key) for key, entries in self._entries.latest_first() for entry in entries]

    def _borrowed(self, root: Any, key: Key, shared: CodeTraces, limit: TraceLimit) -> Hit | None:
        """An entry that was made for other shapes or for another layer, and holds here too."""
        known = (*self._own(), *shared.entries(BACKENDS[key.backend].table))
        for entry, other in {id(each[0].tally): each for each in known}.values():
            is_alike = key.differs_only_in_shapes(other) and _suits(entry, limit)
            if is_alike and entry.specialization.fits(key.shapes):
                entry = entry.for_batch(batch_in(key.shapes))
                values = entry.guard.check(root)
                if values is not None and count_objects(values) == entry.num_objects:
                    entry.tally.reuses += 1
                    self._enter(key, entry)
                    return Hit(entry, values)
        return None

    def _cause(self, root: Any, key: Key, tallies: list[Tally] | None, limit: TraceLimit) -> str:
        """What has changed since the latest trace. Raises Unfusable if that is at its limit."""
        if not tallies:
            return ""
        entries = self._entries.get(tallies[0].key, ())
        latest = next((entry for entry in entries if entry.tally is tallies[0]), None)
        changes, refusal = latest.changes(root) if latest else {}, tallies[0].refusal
        is_resized = tallies[0].key != key and not changes
        cause = (
            _THE_BATCH if is_resized else f"`{next(iter(changes))}`" if changes else "what it reads"
        )
        if refusal is None:
            # Another object is mostly another model, and one more call shows that it lasts.
            price = limit.reuses if is_resized or any(changes.values()) else 1
            alike = [tally for tally in tallies if tally.cause == cause]
            is_allowed = len(alike) < limit.traces + sum(each.reuses for each in alike) // price
        else:  # A core that changes what it reads would be refused again, unless more has changed.
            is_futile = changes and all(f"`{name}`" in refusal.cause for name in changes)
            streak = [*itertools.takewhile(lambda each: each.refusal and not each.reuses, tallies)]
            is_allowed = not is_futile and len(streak) < _MOST_REFUSALS
        if is_allowed or tallies[0].refused >= limit.pause:
            return cause
        tallies[0].refused += 1
        if refusal is not None:
            raise refusal.anew()
        raise Unfusable(
            f"{cause} changes too often, and each change costs a trace",
            advice=_ADVICE[is_resized],
        )

    def has_freed_the_batch_for(self, shapes: Shapes) -> bool:
        """Whether a trace for a larger batch holds for these shapes too."""
        return any(
            each.trace
            and each.largest_batch
            and len(each.sizes) == len(shapes)
            and each.fits(shapes)
            for each in (entry.specialization for entry, _ in self._own())
        )

    def _enter(self, key: Key, entry: Entry) -> None:
        put_first(self._entries, key, entry, self._per_key)

    def forget(self, step: Step) -> None:
        """After an error in the core, whose cause may lie outside what a guard sees."""
        shared = traces_of(step)
        for entry, _ in self._own():
            shared.remove(entry)
        shared.state_shapes.clear()
        self.clear()

    def clear(self) -> None:
        """It still knows which numbers change, and how often it has traced."""
        for table in (self._entries, self._tallies, self.bound, self.state_shapes):
            table.clear()

    def _trace(
        self, step: Step, key: Key, shared: CodeTraces, cause: str, limit: TraceLimit
    ) -> Hit:
        times_dropped = shared.times_dropped(key)
        specializer = shared.specializer if times_dropped >= _SHORT_LIVED else self._specializer
        guarded = specializer.specialize(
            Task(step, key.shapes, key.setting, key.backend, limit.is_recorded)
        )
        self.traces += 1
        is_futile = guarded.unsettled or not guarded.values
        refusal = guarded.specialization.refusal if is_futile else None
        tally = Tally(key, weakref.ref(self), cause, refusal)
        entry = self._entry(guarded, tally)
        if guarded.lasting:
            self._enter(key, entry)
        if entry.specialization.works:
            shared.tallies.append(tally)
            if guarded.lasting and guarded.general and key.variant is None:
                shared.add(entry, key, BACKENDS[key.backend].table)
            if times_dropped >= _WORTH_A_WARNING and not shared.has_warned:
                shared.has_warned = True
                self.warn(
                    f"{step.signature.name} is traced again for each new layer, because what it "
                    "reads differs between them or cannot be compared. Make the layer once, and "
                    "reuse it."
                )
        return Hit(entry, guarded.values)

    def _entry(self, guarded: Guarded, tally: Tally) -> Entry:
        key, executables = tally.key, Executables()
        if (trace := guarded.specialization.trace) is not None:
            try:
                check(key.backend, key.setting.device)
            except Unfusable as refusal:
                refused = guarded.specialization._replace(refusal=refusal.anew())
                guarded = guarded._replace(specialization=refused)
            else:  # Traces that give one program share its kernels.
                executables = self._executables.keep((trace.program, key.backend), executables)
        return Entry(guarded, executables, tally)
