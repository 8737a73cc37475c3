"""Built-ins that the tracker puts in a module's globals, while that module's code is traced.

Python reports neither a call of `type` nor the name that `getattr` is given. To any other thread,
and for any real object, these two act as the built-ins do.
"""

import builtins
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from flexsn.host.private_torch import FakeTensor

# It gets the name of an attribute, and whether the object that was asked has that as its own.
NoteName = Callable[[str, bool], None]


class _Thread(threading.local):
    note_name: NoteName | None = None


_thread = _Thread()


class _LikeType(type):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not _Type:  # A metaclass has been derived from it meanwhile.
            return super().__call__(*args, **kwargs)
        kind = type(*args, **kwargs)
        if len(args) > 1 or _thread.note_name is None:
            return kind
        if kind is FakeTensor:
            _thread.note_name("Parameter", True)  # The step may tell a parameter by its class.
            return Tensor
        # flexsn's stand-ins for numbers claim the class that they stand for.
        return args[0].__class__ if kind.__module__.startswith("flexsn.") else kind

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, type) if cls is _Type else super().__instancecheck__(value)


class _Type(type, metaclass=_LikeType):
    """`type`, but a traced tensor has the class that the loop's tensor has."""


def _noting(function: Callable[..., Any]) -> Callable[..., Any]:
    def noting(holder: Any, name: Any, /, *default: Any) -> Any:
        if _thread.note_name is not None and isinstance(name, str):
            _thread.note_name(name, name in getattr(holder, "__dict__", ()))
        return function(holder, name, *default)

    return noting


STAND_INS = {"type": _Type, "getattr": _noting(getattr), "hasattr": _noting(hasattr)}


def is_a_stand_in(value: Any) -> bool:
    return any(value is each for each in STAND_INS.values())


@contextlib.contextmanager
def noting_names(note_name: NoteName) -> Iterator[None]:
    """Tell a function of each attribute that this thread looks up by a stand-in."""
    before, _thread.note_name = _thread.note_name, note_name
    try:
        yield
    finally:
        _thread.note_name = before


@contextlib.contextmanager
def standing_in(namespace: dict[str, Any], name: str) -> Iterator[None]:
    """It leaves a module alone that has something else of that name."""
    if namespace.get(name, getattr(builtins, name)) is not getattr(builtins, name):
        yield
        return
    had_it, namespace[name] = name in namespace, STAND_INS[name]
    try:
        yield
    finally:
        if namespace.get(name) is STAND_INS[name]:
            namespace.update({name: getattr(builtins, name)}) if had_it else namespace.pop(name)
