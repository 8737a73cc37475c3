"""`Cache`: a layer's specializations, and the check at each call of which one still holds."""

import itertools
import logging
import weakref
from collections.abc import Callable
from typing import Any

from flexsn.backends.registry import BACKENDS, check
from flexsn.capture.blind_spots import count_objects
from flexsn.capture.guard import Guard
from flexsn.errors import FusionError, Unfusable
from flexsn.host.memo import remembered
from flexsn.ir.program import Program
from flexsn.specialize.entry import Entry, Executables, Hit, Key, variant_of
from flexsn.specialize.shared import SHARED, CodeTraces
from flexsn.specialize.specialization import Guarded
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.step import Step
from flexsn.trace.setting import Setting, Shapes

logger = logging.getLogger("flexsn")

_MAX_ENTRIES = 64
_MAX_PAUSE = 256  # Calls.
_TRACE_COST, _FREE_TRACES = 2000, 6  # In single steps: how many gain the time that a trace takes.
# When so many layers have traced a core for the same call and are gone, each is made for one call.
_SHORT_LIVED, _WORTH_A_WARNING = 2, 8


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


class _Backoff:
    """A core that changes what it reads never passes a guard, so it is traced ever more rarely."""

    def __init__(self) -> None:
        self._refused: tuple[Any, Hit] | None = None  # The variant of the step, and its answer.
        self._failures = self._calls_to_wait = 0

    def note(self, key: Key, entry: Entry, has_failed: bool) -> None:
        self._refused = (key.variant, Hit(entry, Guard((), ()), [])) if has_failed else None
        self._failures = self._failures + 1 if has_failed else 0
        self._calls_to_wait = min(2 ** max(self._failures - 2, 0) - 1, _MAX_PAUSE)

    def answer(self, key: Key) -> Hit | None:
        """The latest refusal, while it is too early to trace again."""
        if self._refused is None or not self._calls_to_wait:
            return None
        variant, hit = self._refused
        if variant != key.variant:
            return None
        self._calls_to_wait -= 1
        return hit


class Cache:
    def __init__(self, entries_per_key: int = 4) -> None:
        self._per_key = entries_per_key
        self._entries: dict[tuple[Any, ...], list[Entry]] = {}  # By `Key`, the newest first.
        self._executables: dict[tuple[Program, str], Executables] = {}
        self._specializer = Specializer()
        self._backoff = _Backoff()
        self._credit = _FREE_TRACES * _TRACE_COST
        # Until an entry is used again, dropping the layer counts against these traces.
        self._used_once: dict[Key, weakref.finalize[..., Cache]] = {}
        self.warn = WarnOnce()
        self.state_shapes: dict[Any, Shapes | None] = {}  # By the inputs' shapes and types.
        # These are for `explain()`.
        self.last_call: tuple[Shapes, Setting] | None = None
        self.last_steps = 1
        self.last_still: tuple[int, ...] = ()  # The inputs that had one value at all steps.
        self.last_fallback_reason: str | None = None
        self.plain_step_reason: str | None = "it has not been called"  # None if it took a kernel.

    def find(
        self, step: Step, shapes: Shapes, setting: Setting, backend: str, sparingly: bool = False
    ) -> Hit:
        """`sparingly` raises Unfusable where tracing yet again would lose more than it can gain."""
        root, fields = step.root(), (shapes, setting, backend, variant_of(step))
        if self._credit < _FREE_TRACES * _TRACE_COST:
            self._credit += 1
        for entry in self._entries.get(fields, ()):  # A plain tuple is quicker to make than a key.
            if (values := entry.check(root)) is not None:
                if self._used_once:
                    self._note_reuse()
                return Hit(entry, entry.guard, values)
        key, shared = Key(*fields), SHARED.of(step)
        if hit := self._borrowed(root, key, shared) or self._backoff.answer(key):
            return hit
        if sparingly:
            if self._credit < _TRACE_COST:
                raise Unfusable("what it reads changes too often for single steps to be traced")
            self._credit -= _TRACE_COST
        return self._trace(step, key, shared)

    def _borrowed(self, root: Any, key: Key, shared: CodeTraces) -> Hit | None:
        """An entry that was made for other shapes or for another layer, and holds here too."""
        own = [
            (e, Key(*fields)) for fields, entries in self._entries.copy().items() for e in entries
        ]
        for entry, other in (*own, *shared.entries(BACKENDS[key.backend].table)):
            if key.differs_only_in_shapes(other) and entry.specialization.fits(key.shapes):
                values = entry.guard.check(root)
                if values is not None and count_objects(values) == entry.num_objects:
                    self._enter(key, entry)
                    return Hit(entry, entry.guard, values)
        return None

    def has_freed_the_batch_for(self, shapes: Shapes) -> bool:
        """Whether a trace for a larger batch holds for these shapes too."""
        found = (entry.specialization for entry in itertools.chain(*self._entries.copy().values()))
        return any(
            each.largest_batch and len(each.sizes) == len(shapes) and each.fits(shapes)
            for each in found
        )

    def _enter(self, key: Key, entry: Entry) -> None:
        earlier = remembered(self._entries, key, [], _MAX_ENTRIES)
        self._entries[key] = [entry, *earlier[: self._per_key - 1]]

    def forget(self, step: Step) -> None:
        """After an error in the core, whose cause may lie outside what a guard sees."""
        shared = SHARED.of(step)
        for entry in itertools.chain(*self._entries.values()):
            shared.remove(entry)
        shared.state_shapes.clear()
        self._entries.clear()
        self.state_shapes.clear()

    def _trace(self, step: Step, key: Key, shared: CodeTraces) -> Hit:
        short_lived = shared.times_dropped(key) >= _SHORT_LIVED
        specializer = shared.specializer if short_lived else self._specializer
        guarded = specializer.specialize(step, key.shapes, key.setting, key.backend)
        entry = self._entry(guarded, key)
        self._backoff.note(key, entry, has_failed=guarded.unsettled or not guarded.values)
        if guarded.lasting:
            self._enter(key, entry)
        works = entry.specialization.works
        if guarded.lasting and guarded.general and key.variant is None and works:
            shared.add(entry, key, BACKENDS[key.backend].table)
        if works:
            self._count_trace(step, key, shared)
        return Hit(entry, guarded.guard, guarded.values)

    def _count_trace(self, step: Step, key: Key, shared: CodeTraces) -> None:
        """Warn if layer after layer is made, traced and dropped."""
        if key not in self._used_once and len(self._used_once) < _MAX_ENTRIES:
            self._used_once[key] = on_drop = weakref.finalize(self, shared.note_dropped, key)
            on_drop.atexit = False
        if shared.times_dropped(key) >= _WORTH_A_WARNING and not shared.has_warned:
            shared.has_warned = True
            self.warn(
                f"{step.signature.name} is traced again for each new layer, because what it reads "
                "differs between them or cannot be compared. Make the layer once, and reuse it."
            )

    def _note_reuse(self) -> None:
        used_once, self._used_once = self._used_once, {}
        for on_drop in list(used_once.values()):
            on_drop.detach()

    def _entry(self, guarded: Guarded, key: Key) -> Entry:
        specialization, executables = guarded.specialization, Executables()
        if (trace := specialization.trace) is not None:
            try:
                check(key.backend, key.setting.device)
            except Unfusable as refusal:
                specialization = specialization._replace(refusal=refusal.anew())
            else:  # Traces that give one program share its kernels.
                built_for = trace.program, key.backend
                executables = remembered(self._executables, built_for, executables, _MAX_ENTRIES)
        num_objects = count_objects(guarded.values)
        return Entry(specialization, guarded.guard, num_objects, key.backend, executables)
