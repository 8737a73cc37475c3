"""The values and the calls for which the tracker refuses a core.

Each `refusal_of_...` function returns the reason to fall back, or None if there is none. None of
them raises it, since a tracker may let the core run on.
"""

import bisect
import functools
import heapq
import logging
import operator
import os
import random
import threading
from collections import deque
from collections.abc import Iterator
from contextvars import ContextVar
from types import (
    BuiltinMethodType,
    CodeType,
    FrameType,
    FunctionType,
    MethodDescriptorType,
    MethodWrapperType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

import numpy as np

from flexsn.capture import guard
from flexsn.capture.bytecode import facts_of
from flexsn.capture.known import hides_its_calls, is_known, is_known_builtin
from flexsn.capture.origin import is_library, user_line
from flexsn.capture.snapshot import GENERATORS
from flexsn.capture.walk import Walk
from flexsn.errors import SideEffect, Unfusable
from flexsn.host.private_torch import ScriptModule

RANDOM_STATE = "the state of a random number generator"
LOCKS = (type(threading.Lock()), type(threading.RLock()))
_CONTAINERS = (list, deque, set, bytearray, dict)
# The methods of these types are known. Only those in `_MUTATING_METHODS` are refused.
FAMILIAR_TYPES = (*LOCKS, *_CONTAINERS, type, ModuleType, frozenset, range, ContextVar, np.ndarray)
_MUTATING_METHODS = {
    *("append", "appendleft", "extend", "extendleft", "insert", "add", "update", "__setitem__"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear"),
    *("sort", "reverse", "rotate", "move_to_end", "difference_update", "intersection_update"),
}
_MUTATING_FUNCTIONS = (
    *(setattr, delattr, next, operator.setitem, operator.delitem, operator.iadd),
    *(heapq.heappush, heapq.heappop, bisect.insort),
)
# Code that has one of these names may hand a mutator to C, as `sorted(key=log.append)` does, or
# change an object by a call that is not refused.
MUTATING_NAMES = {*_MUTATING_METHODS, *(function.__name__ for function in _MUTATING_FUNCTIONS)}
MUTATING_NAMES |= {"setdefault", "random", "copyto", "fill", "insort", "methodcaller"}
# A built-in method of a type from one of these packages is taken to change no Python value.
_HARMLESS_PACKAGES = ("torch", "re", "builtins", "datetime")

_LEVELS = {name.lower(): getattr(logging, name) for name in ("DEBUG", "INFO", "WARNING", "ERROR")}
_LEVELS |= {"warn": logging.WARNING, "exception": logging.ERROR}
_LEVELS |= dict.fromkeys(("critical", "fatal"), logging.CRITICAL)
_GLOBAL_GENERATOR = random.random.__self__  # type: ignore[attr-defined]


def _uses_script_module() -> Unfusable:
    cause = "it uses a ScriptModule, which cannot be watched"
    return Unfusable(cause, user_line(), "Use the module that it was scripted from.")


def _may_advance(walk: Walk, name: str) -> bool:
    """A `for` statement or `zip` advances an iterator too, and Python reports neither."""
    return name in walk.names or not walk.names.isdisjoint(("next", "__next__", "send"))


def refusal_of_values(walk: Walk, ran: set[CodeType]) -> Unfusable | None:
    """The core can reach the values of this walk, and `ran` is the code that it has run."""
    for index, value in enumerate(walk.values):
        name = walk.name_of(index)
        if isinstance(value, Iterator) and _may_advance(walk, name):
            return SideEffect(f"the iterator `{name}`")
        if isinstance(value, threading.local):  # Tracing happens in a thread of its own.
            return Unfusable(f"it reads the thread-local `{name}`")
        if type(value).__name__ == "ScriptMethod":
            # A ScriptModule's methods are reached with it, and count only if the code names them.
            holder = walk.values[walk.lookups[index - 1].parent]
            is_named = any(name in facts_of(code).names for code in ran)
            if is_named or not isinstance(holder, ScriptModule):
                return _uses_script_module()
            continue
        if isinstance(value, functools.partial) and is_mutator(value.func):
            return SideEffect(f"what `{name}` is bound to")  # It may be too late to undo, later.
        if hides_its_calls(value) and not _is_a_draw(value) and name in walk.names:
            return _unknown(name)
    return None


def _is_a_draw(function: Any) -> bool:
    """The tracker compares the state of a generator that it has reached."""
    return isinstance(getattr(function, "__self__", None), GENERATORS)


def is_mutator(function: Any) -> bool:
    """Whether it is a built-in that changes something. Python reports no event if C calls it."""
    if any(function is each for each in _MUTATING_FUNCTIONS):
        return True
    owner = getattr(function, "__self__", None)
    is_built_in = isinstance(function, (BuiltinMethodType, MethodWrapperType))
    if isinstance(function, (MethodDescriptorType, WrapperDescriptorType)):  # As `list.append`.
        return function.__objclass__ in _CONTAINERS and function.__name__ in _MUTATING_METHODS
    return is_built_in and _may_change(owner, function.__name__)


def refusal_of_module_call(module: Any) -> Unfusable | None:
    """The core is about to call this `nn.Module`."""
    return _uses_script_module() if isinstance(module, ScriptModule) else None


def reaches_numpys_generator(walk: Walk) -> bool:
    """Its functions are Cython's, whose calls Python does not report. So its state is compared."""
    modules = (value.__name__ for value in walk.values if isinstance(value, ModuleType))
    return "random" in walk.names or any(name.startswith("numpy.random") for name in modules)


def question_in(frame: FrameType) -> tuple[Any, Any] | None:
    """If this new frame asks what a guard can ask again, the getter and the key for that."""
    module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
    if module == "os" and name == "__getitem__" and frame.f_locals["self"] is os.environ:
        return guard.in_environment, frame.f_locals["key"]
    if module == "logging" and name in (*_LEVELS, "log", "isEnabledFor"):
        logger = frame.f_locals.get("self", logging.root)
        return guard.is_logged, (logger, _LEVELS.get(name) or frame.f_locals["level"])
    return None


def _unknown(name: str) -> Unfusable:
    cause = f"it calls {name}(), which may read or change what flexsn cannot watch"
    return Unfusable(cause, user_line(), "Call it before the loop, and pass its result in.")


def refusal_of_python_call(frame: FrameType) -> Unfusable | None:
    """The core has called a function that the walk has not reached, and this is its new frame."""
    module, name = str(frame.f_globals.get("__name__")), frame.f_code.co_name
    if module.startswith("torch.jit"):
        arguments = frame.f_locals.values()
        return (
            _uses_script_module() if any(isinstance(a, ScriptModule) for a in arguments) else None
        )
    if question := question_in(frame):
        is_written = question[0] is guard.is_logged and name != "isEnabledFor"
        if is_written and guard.is_logged(None, question[1]):
            advice = "Log outside the loop, or raise the logger's level."
            return Unfusable("it logs at each step", user_line(), advice)
        return None
    if name in ("wrapper", "_fn", "inner"):  # A decorator's code is shared by all that it wraps.
        wrapped = (each for each in frame.f_locals.values() if isinstance(each, FunctionType))
        module, name = next(((f.__module__, f.__name__) for f in wrapped), (module, name))
    if not is_library(module) or name in ("<module>", "__del__") or is_known(module, name):
        return None
    if module in ("random", "torch.random", "secrets"):
        return SideEffect(RANDOM_STATE, user_line())
    return _unknown(name)


def refusal_of_builtin_call(
    function: Any, owner: Any, owner_name: str | None, is_in_library: bool
) -> Unfusable | None:
    """The core is about to call a built-in function or method, whose `__self__` is `owner`.

    The owner has a name only if the walk has reached it. The core may change any other object,
    such as a list that it has just made. A known library's Python may call any other built-in.
    """
    if isinstance(owner, random.Random) and (owner_name or owner is _GLOBAL_GENERATOR):
        return SideEffect(RANDOM_STATE)
    if owner_name and _may_change(owner, function.__name__):
        return SideEffect(f"`{owner_name}`")
    return None if is_in_library or is_known_builtin(function) else _unknown(function.__name__)


def may_be_delay_line(owner: Any, code: CodeType) -> bool:
    """Whether it is a list or a deque that may keep its length, when this code changes it."""
    if isinstance(owner, deque) and owner.maxlen is not None:
        return True
    return isinstance(owner, (list, deque)) and facts_of(code).shortens_lists


def _may_change(owner: Any, method: str) -> bool:
    """Whether a built-in method may change its object. Any of an unknown type, as a file's, may."""
    if isinstance(owner, FAMILIAR_TYPES):
        return isinstance(owner, _CONTAINERS) and method in _MUTATING_METHODS
    package = type(owner).__module__.partition(".")[0]
    return not method.startswith("__") and package not in _HARMLESS_PACKAGES
