"""The values and the calls for which the journal refuses a core.

Each `refusal_of_...` function returns the reason to fall back, or None if there is none. None of
them raises it, since a journal may let the core run on.
"""

import bisect
import functools
import heapq
import operator
import os
import random
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextvars import ContextVar
from types import (
    BuiltinMethodType,
    CodeType,
    FrameType,
    MethodDescriptorType,
    MethodWrapperType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

import numpy as np
import torch

from flexsn.capture.bytecode import facts_of
from flexsn.capture.origin import user_line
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

_CLOCKS = ("time", "monotonic", "perf_counter", "process_time")
# The results of these functions come from outside the process, where no guard can check them.
_EXTERNAL_READS = {getattr(time, clock + unit) for clock in _CLOCKS for unit in ("", "_ns")}
_EXTERNAL_READS |= {open, input, os.urandom}
_RESEEDING_FUNCTIONS = (torch.manual_seed, torch.seed, torch.set_rng_state)
_GLOBAL_GENERATOR = random.random.__self__  # type: ignore[attr-defined]


def _uses_script_module() -> Unfusable:
    cause = "it uses a ScriptModule, which cannot be watched"
    return Unfusable(cause, user_line(), "Use the module that it was scripted from.")


def refusal_of_values(walk: Walk, ran: set[CodeType]) -> Unfusable | None:
    """The core can reach the values of this walk, and `ran` is the code that it has run."""
    for index, value in enumerate(walk.values):
        name = walk.name_of(index)
        if isinstance(value, Iterator) and walk.names & {"next", "__next__", "send"}:
            return SideEffect(f"the iterator `{name}`")
        if isinstance(value, threading.local):  # Tracing happens in a thread of its own.
            return Unfusable(f"it reads the thread-local `{name}`")
        if type(value).__name__ == "ScriptMethod":
            # A ScriptModule's methods are reached with it, and count only if the code names them.
            holder = walk.values[walk.slots[index - 1].parent]
            is_named = any(name in facts_of(code).names for code in ran)
            if is_named or not isinstance(holder, ScriptModule):
                return _uses_script_module()
        if isinstance(value, functools.partial) and is_mutator(value.func):
            return SideEffect(f"what `{name}` is bound to")  # It may be too late to undo, later.
        if value is np and "default_rng" in walk.names:
            return Unfusable("it draws random numbers outside torch")
    return None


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


def refusal_of_python_call(frame: FrameType) -> Unfusable | None:
    """The core has called a function that the walk has not reached, and this is its new frame."""
    if any(_is_running(function, frame) for function in _RESEEDING_FUNCTIONS):
        return SideEffect(RANDOM_STATE)
    in_jit = str(frame.f_globals.get("__name__")).startswith("torch.jit")
    if in_jit and any(isinstance(argument, ScriptModule) for argument in frame.f_locals.values()):
        return _uses_script_module()
    return None


def _is_running(function: Any, frame: FrameType) -> bool:
    """A decorator's code is shared by all that it wraps, so the frame must hold this function."""
    inner = getattr(function, "__wrapped__", None)
    return frame.f_code is function.__code__ and (
        inner is None or any(value is inner for value in frame.f_locals.values())
    )


def refusal_of_builtin_call(function: Any, owner: Any, owner_name: str | None) -> Unfusable | None:
    """The core is about to call a built-in function or method, whose `__self__` is `owner`.

    The owner has a name only if the walk has reached it. The core may change any other object,
    such as a list that it has just made.
    """
    if isinstance(owner, random.Random) and (owner_name or owner is _GLOBAL_GENERATOR):
        return SideEffect(RANDOM_STATE)
    if owner_name and _may_change(owner, function.__name__):
        return SideEffect(f"`{owner_name}`")
    if isinstance(owner, ModuleType) and function in _EXTERNAL_READS:
        cause = f"it calls {function.__name__}(), whose result cannot be watched"
        return Unfusable(cause, user_line())
    return None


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
