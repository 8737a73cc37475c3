"""The traces that belong to a core's code, and serve every layer that runs that code.

People make a new layer or a new closure for each call. So the latest traces outlive their layers,
if they hold no tensor and no module. Any other is shared for as long as a layer has it.
"""

import functools
import inspect
import sys
import threading
from collections import deque
from enum import Enum
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import nn

from flexsn.capture.guard import Guard
from flexsn.capture.origin import is_library
from flexsn.capture.walk import ATOMS
from flexsn.host.lru import LRU
from flexsn.host.private_torch import is_operator, tree_leaves
from flexsn.ir.ops import PerBatch
from flexsn.specialize.entry import Entry, Key, Tally
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.step import Step
from flexsn.trace.prelude import SYMBOLS, Captured, Ref
from flexsn.trace.setting import Shapes
from flexsn.trace.symbols import Assumption, Formula

MAX_KEPT = 8  # So many traces of one code outlive their layers.
_MAX_TALLIES = 64
_PLAIN = (
    *(*ATOMS, CodeType, ModuleType, type(Ellipsis), np.dtype, np.ufunc),
    *(
        torch.Size,
        torch.layout,
        torch.memory_format,
        Ref,
        Captured,
        Formula,
        Assumption,
        slice,
        PerBatch,
    ),
)


def _is_weightless(value: Any) -> bool:
    """Whether it is plain data, or lives as long as the process does, whoever refers to it."""
    if issubclass(type(value), _PLAIN) or value is SYMBOLS or is_operator(value):
        return True
    if isinstance(value, BuiltinFunctionType):
        return _is_weightless(value.__self__)
    if isinstance(value, frozenset):
        return all(map(_is_weightless, value))
    if isinstance(value, Enum):
        return _is_weightless(type(value))
    if not isinstance(value, (type, FunctionType)):
        return False
    found: Any = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found is value or is_library(value.__module__)


def may_hold_a_model(*trees: Any) -> bool:
    """Whether keeping these may keep a tensor or a module alive.

    A guard holds classes and functions, and those that were made in a function may close over one.
    """
    return not all(map(_is_weightless, tree_leaves(trees)))


class CodeTraces:
    """What has been found out about one piece of code."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: WeakKeyDictionary[Entry, tuple[Key, Any]] = WeakKeyDictionary()
        self._kept: deque[Entry] = deque(maxlen=MAX_KEPT)
        self.tallies: deque[Tally] = deque(maxlen=_MAX_TALLIES)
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
        lasts = not may_hold_a_model(entry.guard, trace and trace.prelude)
        with self._lock:
            self._entries[entry] = key, dict(table)
            if lasts:
                self._kept.append(entry)

    def remove(self, entry: Entry) -> None:
        with self._lock:
            self._entries.pop(entry, None)
            if entry in self._kept:
                self._kept.remove(entry)

    def times_dropped(self, key: Key) -> int:
        """How many layers have traced the code, used the trace for one call, and are gone."""
        return sum(t.key == key and not t.reuses and not t.cache() for t in self.tallies.copy())


def _code_of(core: Any) -> Any:
    """It only sorts the traces. Their guards tell whether one holds."""
    if isinstance(core, functools.partial):
        return _code_of(core.func)
    function = (
        inspect.getattr_static(type(core), "forward") if isinstance(core, nn.Module) else core
    )
    function = getattr(function, "__func__", function)
    return function.__code__ if isinstance(function, FunctionType) else None


SHARED = LRU[Any, CodeTraces](64)


def traces_of(step: Step) -> CodeTraces:
    code = step.signature.name, _code_of(step.core)
    return SHARED.find(code) or SHARED.keep(code, CodeTraces())
