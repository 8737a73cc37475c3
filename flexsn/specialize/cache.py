"""`Cache`: a layer's specializations, and the check at each call of which one still holds."""

import logging
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from flexsn.backends.registry import BACKENDS, check
from flexsn.capture.blind_spots import count_objects
from flexsn.capture.unrolled import Check
from flexsn.errors import FusionError, Unfusable
from flexsn.host.lru import LRU, put_first
from flexsn.ir.program import Program
from flexsn.specialize.entry import Entry, Executables, Guarded, Hit, Key, Tally, variant_of
from flexsn.specialize.shared import CodeTraces, traces_of
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.step import Step
from flexsn.trace.setting import Setting, Shapes

logger = logging.getLogger("flexsn")

_MAX_KEYS = 64
# When so many layers have traced a core for the same call and are gone, each is made for one call.
_SHORT_LIVED, _WORTH_A_WARNING = 2, 8


class TraceLimit(NamedTuple):
    """How often a core is traced while its traces do not pay off."""

    traces: int  # After so many in a row, calls run as the loop.
    reuses: int  # A trace has paid off once it has served so many more calls.
    pause: int  # After so many calls in the loop, the core gets one more trace.


SEQUENCES = TraceLimit(traces=32, reuses=1, pause=256)
SINGLE_STEPS = TraceLimit(traces=6, reuses=2000, pause=2000)
_MOST_REFUSALS = 6  # A core that changes what it reads never passes a guard, and gains nothing.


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


class Cache:
    def __init__(self, entries_per_key: int = 4) -> None:
        self._per_key = entries_per_key
        self._entries = LRU[Key, list[Entry]](_MAX_KEYS)  # The newest comes first.
        self._tallies = LRU[Key, Tally](_MAX_KEYS)  # Of the latest trace.
        self._executables = LRU[tuple[Program, str], Executables](_MAX_KEYS)
        self._specializer = Specializer()
        self.bound = LRU[Any, list[Any]]()  # `dispatch.bound` keeps its scans here.
        self.warn = WarnOnce()
        self.state_shapes: dict[Any, Shapes | None] = {}  # By the inputs' shapes and types.
        self.check_weights: Check = lambda root: None  # Those shapes hold while this passes.
        # These are for `explain()`.
        self.last_call: tuple[Shapes, Setting] | None = None
        self.last_steps = 1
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
    ) -> Hit:
        """Raises Unfusable if no entry holds, and the limit forbids another trace."""
        root, key = step.root(), Key(shapes, setting, backend, variant_of(step))
        for entry in self._entries.find(key) or ():
            if (values := entry.check(root)) is not None:
                entry.tally.reuses += 1
                return Hit(entry, values)
        shared = traces_of(step)
        hit = self._borrowed(root, key, shared)
        return hit or self._trace(step, key, shared, self._streak(key, limit))

    def note_call(self, bound: Any, is_as_written: bool) -> None:
        """`explain()` describes the latest call, and starts from the step as it was written."""
        self.last_bound, self.last_steps, self.last_fallback_reason = bound, bound.steps, None
        if is_as_written:
            self.last_call = bound.call

    def _own(self) -> list[tuple[Entry, Key]]:
        return [(entry, key) for key, entries in self._entries.latest_first() for entry in entries]

    def _borrowed(self, root: Any, key: Key, shared: CodeTraces) -> Hit | None:
        """An entry that was made for other shapes or for another layer, and holds here too."""
        for entry, other in (*self._own(), *shared.entries(BACKENDS[key.backend].table)):
            if key.differs_only_in_shapes(other) and entry.specialization.fits(key.shapes):
                values = entry.guard.check(root)
                if values is not None and count_objects(values) == entry.num_objects:
                    entry.tally.reuses += 1
                    self._enter(key, entry)
                    return Hit(entry, values)
        return None

    def _streak(self, key: Key, limit: TraceLimit) -> int:
        """How many traces in a row the next one would make. Raises Unfusable at the limit."""
        latest = self._tallies.find(key)
        if latest is None or latest.reuses >= limit.reuses:
            return 1
        most = limit.traces if latest.refusal is None else _MOST_REFUSALS
        if latest.streak < most or latest.refused >= limit.pause:
            return latest.streak + 1
        latest.refused += 1
        if latest.refusal is not None:
            raise latest.refusal.anew()
        raise Unfusable(
            f"what it reads changes too often: it was traced {most} times in a row, to no gain",
            advice="Keep what changes in a tensor, and update that in place.",
        )

    def has_freed_the_batch_for(self, shapes: Shapes) -> bool:
        """Whether a trace for a larger batch holds for these shapes too."""
        return any(
            each.largest_batch and len(each.sizes) == len(shapes) and each.fits(shapes)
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
        for table in (self._entries, self._tallies, self.bound, self.state_shapes):
            table.clear()

    def _trace(self, step: Step, key: Key, shared: CodeTraces, streak: int) -> Hit:
        times_dropped = shared.times_dropped(key)
        specializer = shared.specializer if times_dropped >= _SHORT_LIVED else self._specializer
        guarded = specializer.specialize(step, key.shapes, key.setting, key.backend)
        is_futile = guarded.unsettled or not guarded.values
        refusal = guarded.specialization.refusal if is_futile else None
        self._tallies.pop(key, None)
        tally = self._tallies.keep(key, Tally(key, weakref.ref(self), streak, refusal))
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
