"""`Place`: where a Python object holds a value. `UndoLog`: how to put that value back.

A place is a holder and a key in it. That is an object and a name, a dictionary and a key, a list
and an index, or a function and the position of a variable that it closes over. Reading or writing
one runs no `__getattr__` or `__setattr__` of the user's. Dynamo traces `get` and `put`.
"""

import inspect
from collections import deque
from collections.abc import Iterable
from types import FunctionType
from typing import Any, NamedTuple

import torch

ABSENT = object()  # The value of an attribute or a key that does not exist.
LISTS = (list, deque)
ITEMS = "[:]"  # This key stands for all items of a list, as a tuple, however many there are.


def _table_of(holder: Any, name: str) -> dict[str, Any] | None:
    """The dictionary in which an object has this attribute, or would have it."""
    if torch.compiler.is_dynamo_compiling() or not isinstance(
        table := getattr(holder, "__dict__", None), dict
    ):
        return None
    is_elsewhere = name not in table and inspect.isdatadescriptor(getattr(type(holder), name, None))
    return None if is_elsewhere else table


def get(holder: Any, key: Any) -> Any:
    if isinstance(holder, dict):
        return holder[key] if key in holder else ABSENT  # noqa: SIM401
    if type(key) is int:
        if isinstance(holder, FunctionType):
            return holder.__closure__[key].cell_contents  # type: ignore[index]
        return holder[key] if key < len(holder) else ABSENT
    if key == ITEMS:
        return tuple(holder)
    table = vars(holder) if isinstance(holder, type) else _table_of(holder, key)
    return getattr(holder, key, ABSENT) if table is None else table.get(key, ABSENT)


def refill(container: Any, items: Any) -> None:
    container.clear()
    if isinstance(container, (dict, set)):
        container.update(items)
    else:
        container.extend(items)


def put(holder: Any, key: Any, value: Any) -> None:
    if type(key) is int and isinstance(holder, FunctionType):
        holder.__closure__[key].cell_contents = value  # type: ignore[index]
    elif isinstance(holder, dict) or type(key) is int:
        if value is ABSENT:
            del holder[key]
        else:
            holder[key] = value
    elif key == ITEMS:
        refill(holder, value)
    elif (table := _table_of(holder, key)) is not None:
        put(table, key, value)
    elif isinstance(holder, type):
        delattr(holder, key) if value is ABSENT else setattr(holder, key, value)
    elif value is ABSENT:
        object.__delattr__(holder, key)
    else:
        object.__setattr__(holder, key, value)


class Place:
    """Two are equal if they have the same key in the very same holder."""

    __slots__ = ("holder", "key")

    def __init__(self, holder: Any, key: Any) -> None:
        self.holder, self.key = holder, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Place) and self.holder is other.holder and self.key == other.key

    def __hash__(self) -> int:
        return hash((id(self.holder), self.key))

    def get(self) -> Any:
        return get(self.holder, self.key)

    def set(self, value: Any) -> None:
        if value is not self.get():
            put(self.holder, self.key, value)


class Change(NamedTuple):
    place: Place
    old: Any  # Either value is ABSENT if the place had none at that time.
    new: Any


class UndoLog:
    """It puts old values back, the latest first. As a context, it does so at the end."""

    def __init__(self, places: Iterable[Place] = ()) -> None:
        """These places get their present values back, whatever they then hold."""
        self._saved = [(place, place.get()) for place in places]
        self._changes: list[Change] = []

    def assign(self, place: Place, value: Any) -> None:
        """Put a value in a place for a while. If someone else then assigns it, that stands."""
        if (old := place.get()) is not value:
            place.set(value)
            self._changes.append(Change(place, old, value))

    def add(self, changes: Iterable[Change]) -> None:
        """These have been made already."""
        self._changes += changes

    def undo(self) -> None:
        while self._changes:
            place, old, new = self._changes.pop()
            if place.get() is new:
                place.set(old)
        while self._saved:
            place, old = self._saved.pop()
            place.set(old)

    def __enter__(self) -> "UndoLog":
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()
