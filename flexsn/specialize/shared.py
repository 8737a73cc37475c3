"""The traces that belong to a core's code, and serve every layer that runs that code.

People make a new layer or a new closure for each call. So the latest traces outlive their layers,
if they hold no tensor and no module. Any other is shared for as long as a layer has it.
"""

import functools
import gc
import inspect
import sys
import threading
from collections import Counter, OrderedDict, deque
from types import FrameType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from flexsn.capture.guard import Guard
from flexsn.specialize.entry import Entry, Key
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.step import Step
from flexsn.trace.setting import Shapes

MAX_CODES = 64
MAX_KEPT = 8  # So many traces of one code outlive their layers.
_MAX_VISITED = 20_000  # Objects. What refers to more is taken to hold a model.


def _is_global(value: Any) -> bool:
    """Whether it lives as long as the process does, whoever else refers to it."""
    if isinstance(value, ModuleType) or type(value).__module__ == "torch._ops":
        return True
    if type(value) is dict and isinstance(name := value.get("__name__"), str):
        return getattr(sys.modules.get(name), "__dict__", None) is value
    if isinstance(value, (type, FunctionType)):
        found: Any = sys.modules.get(value.__module__)
        for name in value.__qualname__.split("."):
            found = getattr(found, "__dict__", {}).get(name)
        return found is value
    return False


def holds_a_model(*roots: Any) -> bool:
    """Whether keeping these would keep a tensor or a module alive.

    A guard holds classes and functions, and those that were made in a function may close over one.
    """
    seen, pending = set[int](), list(roots)
    while pending:
        value = pending.pop()
        if id(value) in seen or _is_global(value):
            continue
        if issubclass(type(value), (Tensor, nn.Module, FrameType)) or len(seen) > _MAX_VISITED:
            return True
        seen.add(id(value))
        pending += gc.get_referents(value)
    return False


class CodeTraces:
    """What has been found out about one piece of code."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # The collector may drop a layer while it is held.
        self._entries: WeakKeyDictionary[Entry, tuple[Key, Any]] = WeakKeyDictionary()
        self._kept: deque[Entry] = deque(maxlen=MAX_KEPT)
        self._dropped: Counter[Key] = Counter()
        # Layers that are made for one call each take turns with this one, so that it learns
        # which floats change, as that of a lasting layer does.
        self.specializer = Specializer()
        self.has_warned = False
        # Each is the question, the guard under which its answer holds, and the answer.
        self.state_shapes: deque[tuple[Any, Guard, Shapes | None]] = deque(maxlen=MAX_KEPT)

    def entries(self, table: Any) -> list[tuple[Entry, Key]]:
        """Those that were made with this table of operators, which users may edit.

        One whose build has failed is left out, since a new layer may have better luck.
        """
        with self._lock:
            found = list(self._entries.items())
        return [
            (entry, key)
            for entry, (key, made_with) in found
            if made_with == table and not entry.has_failed_to_build
        ]

    def add(self, entry: Entry, key: Key, table: Any) -> None:
        trace = entry.specialization.trace
        lasts = not holds_a_model(entry.guard, trace and trace.prelude)
        with self._lock:
            self._entries[entry] = key, dict(table)
            if lasts:
                self._kept.append(entry)

    def remove(self, entry: Entry) -> None:
        with self._lock:
            self._entries.pop(entry, None)
            if entry in self._kept:
                self._kept.remove(entry)

    def note_dropped(self, key: Key) -> None:
        """A layer that traced the code for one call is gone."""
        with self._lock:
            if len(self._dropped) >= MAX_CODES and key not in self._dropped:
                self._dropped.clear()
            self._dropped[key] += 1

    def times_dropped(self, key: Key) -> int:
        return self._dropped[key]


def _code_of(core: Any) -> Any:
    """It only sorts the traces. Their guards tell whether one holds."""
    if isinstance(core, functools.partial):
        return _code_of(core.func)
    function = (
        inspect.getattr_static(type(core), "forward") if isinstance(core, nn.Module) else core
    )
    function = getattr(function, "__func__", function)
    return function.__code__ if isinstance(function, FunctionType) else None


class SharedTraces:
    """It forgets the code that was asked for the longest ago."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_code: OrderedDict[Any, CodeTraces] = OrderedDict()

    def of(self, step: Step) -> CodeTraces:
        code = step.signature.name, _code_of(step.core)
        with self._lock:
            traces = self._by_code.pop(code, None) or CodeTraces()
            self._by_code[code] = traces
            if len(self._by_code) > MAX_CODES:
                self._by_code.popitem(last=False)
        return traces

    def clear(self) -> None:
        with self._lock:
            self._by_code.clear()


SHARED = SharedTraces()
