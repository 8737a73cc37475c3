"""Copies the objects that a guard has found, so that autograd's graph need not hold the user's own.

Those come to hold the graph's results, and Python's collector cannot see a cycle through a graph.
The copies share all tensors that a step reads, and hold no other tensor's graph.
"""

import contextlib
import functools
from collections import deque
from collections.abc import Sequence
from types import (
    CellType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from torch import Tensor, nn

from flexsn.capture.guard import Guard
from flexsn.capture.origin import is_library
from flexsn.capture.walk import ATOMS

_LONGEST_UNREAD = 64  # A longer container that the step does not read is left empty.


def _is_instance(value: Any) -> bool:
    """Whether all that it holds lies in its `__dict__`, and it is no library's secret."""
    kind = type(value)
    if isinstance(value, (type, ModuleType, Tensor)) or kind.__new__ is not object.__new__:
        return kind is SimpleNamespace
    if isinstance(value, nn.Module):
        return True
    members = (each for base in kind.__mro__[:-1] for each in [*vars(base).values()])
    has_slots = MemberDescriptorType in map(type, members)
    return not (is_library(kind.__module__) or hasattr(kind, "__del__") or has_slots)


def _is_a_closure(value: Any) -> bool:
    is_local = type(value) is FunctionType and "<locals>" in value.__qualname__
    return is_local and not is_library(value.__globals__.get("__name__"))


def _is_a_container(value: Any) -> bool:
    is_plain = isinstance(value, (tuple, list, deque, dict)) and is_library(type(value).__module__)
    is_plain = is_plain or hasattr(type(value), "_fields")
    return is_plain and not (isinstance(value, dict) and "__builtins__" in value)


class Copier:
    def __init__(self, guard: Guard, values: Sequence[Any]) -> None:
        self._reached = {id(value) for value in values}
        self._copies: dict[int, Any] = {}
        self._originals: list[Any] = []  # Their ids must not be used again meanwhile.
        # What lies behind an object that is neither copied nor assigned to must stay as it is.
        fixed = set[int]()
        for lookup, value in zip(guard.lookups, values[1:], strict=True):
            holder = values[lookup.parent]
            if not isinstance(value, ATOMS) and (id(holder) in fixed or self._is_sealed(holder)):
                fixed.add(id(value))
                self._copies[id(value)] = value

    @staticmethod
    def _is_sealed(holder: Any) -> bool:
        if isinstance(holder, (type, ModuleType, dict, MethodType, functools.partial)):
            return False
        if type(holder) is FunctionType:
            return is_library(holder.__globals__.get("__name__"))
        return not (_is_a_container(holder) or _is_instance(holder))

    def copy(self, value: Any) -> Any:
        if isinstance(value, ATOMS):
            return value
        if id(value) not in self._copies:
            self._originals.append(value)
            self._copies[id(value)] = self._new(value)
        return self._copies[id(value)]

    def _new(self, value: Any) -> Any:
        is_reached = id(value) in self._reached
        if isinstance(value, Tensor):
            return value if is_reached or value.grad_fn is None else value.detach()
        if _is_a_container(value):
            return self._container(value, is_reached)
        if type(value) is MethodType:
            return self._method(value)
        if type(value) is functools.partial:
            return self._partial(value)
        if _is_a_closure(value):
            return self._function(value) if is_reached else None
        if _is_instance(value):
            return self._instance(value) if is_reached else None
        return value

    def _partial(self, original: Any) -> Any:
        """Its constructor would make further copies, which a guard would not recognise."""
        twin: Any = functools.partial(id)
        function, args, keywords = map(self.copy, (original.func, original.args, original.keywords))
        if function is None:
            return None
        twin.__setstate__((function, args, keywords, None))
        return twin

    def _method(self, method: MethodType) -> MethodType | None:
        function, owner = self.copy(method.__func__), self.copy(method.__self__)
        return None if function is None or owner is None else MethodType(function, owner)

    def _container(self, value: Any, is_reached: bool) -> Any:
        if isinstance(value, tuple):
            items = [*map(self.copy, value)]
            is_same = all(new is old for new, old in zip(items, value, strict=True))
            return value if is_same else tuple.__new__(type(value), items)
        if not is_reached and len(value) > _LONGEST_UNREAD:
            return type(value)() if type(value) in (list, dict) else None
        twin = self._copies[id(value)] = value.copy()
        for key in [*twin] if isinstance(twin, dict) else range(len(twin)):
            twin[key] = self.copy(twin[key])
        return twin

    def _instance(self, value: Any) -> Any:
        kind: Any = type(value)
        twin = self._copies[id(value)] = kind.__new__(kind)
        vars(twin).update({name: self.copy(each) for name, each in [*vars(value).items()]})
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        cells = tuple(CellType() for _ in function.__closure__ or ())
        twin = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
        self._copies[id(function)] = twin
        twin.__defaults__, twin.__kwdefaults__ = self.copy(
            (function.__defaults__, function.__kwdefaults__)
        )
        vars(twin).update({k: self.copy(v) for k, v in vars(function).items() if "flexsn" not in k})
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It is empty.
                cell.cell_contents = self.copy(old.cell_contents)
        return twin
