"""Saves what a walk has found, so that changes to it can be told and taken back."""

from __future__ import annotations

import functools
import random
from collections import deque
from collections.abc import Callable, Iterable
from types import CellType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from flexsn.capture.origin import ancestry, is_library
from flexsn.stepping.places import ABSENT, refill

CACHE = type(functools.cache(len))
GENERATORS = (np.random.RandomState, np.random.Generator)


class _Memento(NamedTuple):
    """How to save one kind of object, compare two savings, and put one back."""

    save: Callable[[Any], Any]
    digest: Callable[[Any], Any]
    restore: Callable[[Any, Any], Any]


def _ids(values: Any) -> list[int]:
    return [id(value) for value in values]


_MEMENTOS: dict[Any, _Memento] = {
    (list, deque, set, bytearray): _Memento(list, _ids, refill),
    dict: _Memento(dict, lambda saved: (list(saved), _ids(saved.values())), refill),
    np.ndarray: _Memento(np.copy, np.ndarray.tobytes, np.copyto),
    random.Random: _Memento(random.Random.getstate, tuple, random.Random.setstate),
    np.random.RandomState: _Memento(
        lambda rng: rng.get_state(), lambda s: (s[1].tobytes(), s[2:]), lambda r, s: r.set_state(s)
    ),
    np.random.Generator: _Memento(
        lambda rng: rng.bit_generator.state, repr, lambda r, s: setattr(r.bit_generator, "state", s)
    ),
    CACHE: _Memento(lambda f: f.cache_info().currsize, int, lambda f, _: f.cache_clear()),
}


class Contents:
    """All that a container, an array or a generator holds at one time."""

    def __init__(self, holder: Any, memento: _Memento) -> None:
        self.holder, self._memento, self._saved = holder, memento, memento.save(holder)

    @staticmethod
    def of(holder: Any) -> Contents | None:
        if isinstance(holder, dict) and "__builtins__" in holder:  # Globals go by name.
            return None
        memento = next((m for kind, m in _MEMENTOS.items() if isinstance(holder, kind)), None)
        return memento and Contents(holder, memento)

    def now(self) -> Contents:
        return Contents(self.holder, self._memento)

    def changed(self) -> bool:
        save, digest, _ = self._memento
        return bool(digest(save(self.holder)) != digest(self._saved))

    def gained(self) -> dict[Any, Any]:
        """The new entries of a dictionary that has lost no key, and nothing for anything else."""
        if not isinstance(self.holder, dict) or self._saved.keys() - self.holder.keys():
            return {}
        items = [*self.holder.items()]  # Another thread may be adding to it.
        return {key: value for key, value in items if self._saved.get(key, ABSENT) is not value}

    @property
    def items(self) -> tuple[Any, ...]:
        """What a list held."""
        return tuple(self._saved)

    def restore(self) -> None:
        self._memento.restore(self.holder, self._saved)


def entries(holder: Any) -> dict[Any, Any]:
    """What a dictionary, cell, class, module or instance holds by name."""
    if isinstance(holder, dict):
        return dict(holder)
    if isinstance(holder, (type, ModuleType)):
        ours = not is_library(holder.__module__ if isinstance(holder, type) else holder.__name__)
        return dict(vars(holder)) if ours else {}
    if isinstance(holder, CellType):
        try:
            return {"cell_contents": holder.cell_contents}
        except ValueError:
            return {}
    classes = (cls for cls in ancestry(type(holder)) if not is_library(cls.__module__))
    members = (item for cls in classes for item in vars(cls).copy().items())
    slots = (n for n, member in members if type(member) is MemberDescriptorType and n[:2] != "__")
    return {**{n: getattr(holder, n, ABSENT) for n in slots}, **getattr(holder, "__dict__", {})}


class Baseline:
    """What some objects held by name or by key at one time. Of any other, it tells the present."""

    def __init__(self, holders: Iterable[Any]) -> None:
        distinct = {id(holder): holder for holder in holders}
        self._entries = {key: (holder, entries(holder)) for key, holder in distinct.items()}
        tables = (holder for holder in distinct.values() if isinstance(holder, dict))
        self._contents = {id(table): Contents.of(table) for table in tables}

    def has(self, holder: Any) -> bool:
        return id(holder) in self._entries

    def entries(self, holder: Any) -> dict[Any, Any]:
        return self._entries[id(holder)][1] if id(holder) in self._entries else entries(holder)

    def contents(self, holder: Any) -> Contents | None:
        return self._contents.get(id(holder)) or Contents.of(holder)
