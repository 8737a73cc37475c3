"""Whether a guard sees all that a core can depend on. Only then may other layers use its trace."""

import inspect
import os
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from enum import Enum
from functools import partial
from pathlib import Path
from types import CodeType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from flexsn.capture.bytecode import Facts, facts_of
from flexsn.capture.origin import ancestry, is_library
from flexsn.capture.walk import ATOMS, Walk

# What a core gets from these depends on its arguments alone.
_PURE = {"torch", "numpy", "flexsn", "math", "operator", "_operator", "builtins", "abc", "typing"}
_PACKAGE = f"{Path(__file__).parent.parent}{os.sep}"  # It computes public names only.
_OPEN = (*ATOMS, Tensor, np.ndarray, partial, property)
_KEYS = (*ATOMS, type, Enum)
_IDENTITIES = {"id", "hash", "repr"}
_PLAIN_BASES = {object, tuple, list, dict, set, OrderedDict, SimpleNamespace}


def _is_pure(module: Any) -> bool:
    return not isinstance(module, str) or module.partition(".")[0] in _PURE


def _is_open(value: Any) -> bool:
    if isinstance(value, str):
        return not value.startswith("_")  # It may be the name of a private attribute.
    if isinstance(value, (dict, set)) and not all(isinstance(key, _KEYS) for key in [*value]):
        return False  # A layer may find itself there.
    if isinstance(value, _OPEN):
        return True
    if isinstance(value, ModuleType):
        python = getattr(value, "__file__", "").endswith(".py") and not is_library(value.__name__)
        return python or _is_pure(value.__name__)
    if isinstance(value, type) or inspect.isroutine(value):
        module = getattr(value, "__module__", None)
        return _is_pure(module) or not (is_library(module) or inspect.isbuiltin(value))
    return all(map(_holds_no_secrets, ancestry(type(value))))


def _holds_no_secrets(kind: type) -> bool:
    """A class in C has no `__dict__` of its own, and may keep anything anywhere."""
    if kind in _PLAIN_BASES or (_is_pure(kind.__module__) and kind.__module__ != "builtins"):
        return True
    compiled = any(
        inspect.ismethoddescriptor(m) and not hasattr(m, "__func__")
        for m in vars(kind).copy().values()
    )
    return not (compiled or is_library(kind.__module__) or type(kind).__module__ not in _PURE)


def _hides(facts: Facts) -> bool:
    return bool(facts.imports or facts.reflects_on or facts.globals & _IDENTITIES)


def _facts_of_users(ran: Iterable[CodeType]) -> list[Facts]:
    return [facts_of(code) for code in ran if not code.co_filename.startswith(_PACKAGE)]


def sees_everything(walk: Walk, ran: Iterable[CodeType]) -> bool:
    return not any(map(_hides, _facts_of_users(ran))) and all(map(_is_open, walk.values))


def compares_identities(ran: Iterable[CodeType]) -> bool:
    """Whether this code can tell one object from two that are alike."""
    users = _facts_of_users(ran)
    return any(facts.compares_identities or facts.globals & _IDENTITIES for facts in users)


def positions_by_object(values: Sequence[Any]) -> list[list[int]]:
    """For each object that has an identity worth asking for, where it is among the values."""
    positions: dict[int, list[int]] = {}
    for position, value in enumerate(values):
        if not isinstance(value, (*ATOMS, tuple, MethodType)):
            positions.setdefault(id(value), []).append(position)
    return list(positions.values())


def count_objects(values: Sequence[Any]) -> int:
    """A guard sees that two paths still lead to one object, but not that two now do."""
    return len(positions_by_object(values))
