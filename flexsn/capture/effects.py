"""Notices what a core changes outside itself, and undoes it."""

from __future__ import annotations

import functools
import random
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CellType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from flexsn.capture.origin import is_library
from flexsn.capture.walk import Walk
from flexsn.errors import Unfusable

_ADVICE = "Make what changes from step to step a state, or change it between calls."
_ABSENT = object()


class SideEffect(Unfusable):
    def __init__(self, what: str) -> None:
        super().__init__(f"it has a side effect: it changes {what}", advice=_ADVICE)


class _Memento(NamedTuple):
    """How to save one kind of object, compare two savings, and put one back."""

    save: Callable[[Any], Any]
    digest: Callable[[Any], Any]
    restore: Callable[[Any, Any], Any]


def _ids(values: Any) -> list[int]:
    return [id(value) for value in values]


def _refill(holder: Any, saved: Any) -> None:
    holder.clear()
    (holder.update if isinstance(holder, set) else holder.extend)(saved)


_MEMENTOS: dict[Any, _Memento] = {
    (list, deque, set, bytearray): _Memento(list, _ids, _refill),
    np.ndarray: _Memento(np.copy, np.ndarray.tobytes, np.copyto),
    random.Random: _Memento(random.Random.getstate, tuple, random.Random.setstate),
    np.random.RandomState: _Memento(
        lambda rng: rng.get_state(), lambda s: (s[1].tobytes(), s[2:]), lambda r, s: r.set_state(s)
    ),
    np.random.Generator: _Memento(
        lambda rng: rng.bit_generator.state, repr, lambda r, s: setattr(r.bit_generator, "state", s)
    ),
    type(functools.cache(len)): _Memento(
        lambda f: f.cache_info().currsize, int, lambda f, _: f.cache_clear()
    ),
}


def _entries(holder: Any, names: set[str]) -> dict[Any, Any]:
    """What a dictionary, cell, class, module or instance holds."""
    if isinstance(holder, dict):
        # Globals also change for reasons that have nothing to do with the core.
        is_globals = "__builtins__" in holder
        return {key: value for key, value in holder.items() if not is_globals or key in names}
    if isinstance(holder, (type, ModuleType)):
        if is_library(holder.__module__ if isinstance(holder, type) else holder.__name__):
            return {}
        return {key: value for key, value in vars(holder).items() if key in names}
    if isinstance(holder, CellType):
        try:
            return {"cell_contents": holder.cell_contents}
        except ValueError:
            return {}
    slots = (n for n in names if type(getattr(type(holder), n, None)) is MemberDescriptorType)
    return {**{n: getattr(holder, n, _ABSENT) for n in slots}, **getattr(holder, "__dict__", {})}


def _put(holder: Any, key: Any, value: Any) -> None:
    table = holder if isinstance(holder, dict) else getattr(holder, "__dict__", None)
    if not isinstance(table, dict):
        delattr(holder, key) if value is _ABSENT else setattr(holder, key, value)
    elif value is _ABSENT:
        del table[key]
    else:
        table[key] = value


def refuse_untraceable(walk: Walk) -> None:
    """An iterator cannot be wound back, so a core that may advance one is not traced at all."""
    for index, value in enumerate(walk.values):
        if isinstance(value, Iterator) and walk.names & {"next", "__next__", "send"}:
            raise SideEffect(f"the iterator `{walk.name_of(index)}`")
        if isinstance(value, threading.local):  # Tracing happens in a thread of its own.
            raise Unfusable(f"it reads the thread-local `{walk.name_of(index)}`")
        if isinstance(value, random.SystemRandom) or (value is np and "default_rng" in walk.names):
            raise Unfusable("it draws random numbers outside torch")


@contextmanager
def undone(walk: Walk) -> Iterator[list[str]]:
    """Undo all changes to what the walk found. The list then describes them."""
    holders = {
        id(value): (f"`{walk.name_of(index)}`", value)
        for index, value in enumerate(walk.values)
        if not isinstance(value, (str, int, float, tuple, type(None), Tensor))
    }
    for function in (value for value in walk.values if isinstance(value, FunctionType)):
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        holders |= {id(cell): (f"`{name}`", cell) for name, cell in cells}
    for rng in (random.random.__self__, np.random.rand.__self__):  # type: ignore[attr-defined]
        holders[id(rng)] = ("the state of a random number generator", rng)
    whole = [
        (label, holder, memento, memento.save(holder))
        for label, holder in holders.values()
        for kind, memento in _MEMENTOS.items()
        if isinstance(holder, kind)
    ]
    keyed = [(label, holder, _entries(holder, walk.names)) for label, holder in holders.values()]
    changes: list[str] = []
    try:
        yield changes
    finally:
        for label, holder, memento, saved in whole:
            if memento.digest(memento.save(holder)) != memento.digest(saved):
                memento.restore(holder, saved)
                changes.append(label)
        for label, holder, before in keyed:
            after = _entries(holder, walk.names)
            for key in {**before, **after}:
                if before.get(key, _ABSENT) is not after.get(key, _ABSENT):
                    _put(holder, key, before.get(key, _ABSENT))
                    changes.append(label if isinstance(holder, CellType) else f"`{key}`")
