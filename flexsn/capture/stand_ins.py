"""Built-ins that the tracker puts in a module's globals, while that module's code is traced.

Python reports neither a call of `type` nor the name that `getattr` is given, and `math` and `len`
would ask a symbol for its value. To any other thread, and for any real object, these act as the
built-ins do.
"""

import builtins
import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from types import BuiltinFunctionType, ModuleType
from typing import Any

from torch import Tensor

from flexsn.host.private_torch import FakeTensor

# It gets the name of an attribute, and whether the object that was asked has that as its own.
NoteName = Callable[[str, bool], None]


class _Thread(threading.local):
    note_name: NoteName | None = None
    deferring: Callable[[Any], Any] | None = None  # It makes a function take symbols.
    has_symbolic_sizes = False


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


def _length(holder: Any, /) -> Any:
    is_traced = _thread.has_symbolic_sizes and type(holder) is FakeTensor
    return holder.size(0) if is_traced and holder.dim() else len(holder)


def _for_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        return (_thread.deferring(function) if _thread.deferring else function)(*args, **kwargs)

    return stand_in


# By the id of what each stands for. The second kind is used only while a trace has symbols.
_ALWAYS = {id(type): _Type, id(getattr): _noting(getattr), id(hasattr): _noting(hasattr)}
_OF_NUMBERS: dict[int, Any] = {
    id(each): _for_symbols(each)
    for each in vars(math).values()
    if type(each) is BuiltinFunctionType
}
_math = ModuleType("math")
vars(_math).update({name: _OF_NUMBERS.get(id(each), each) for name, each in vars(math).items()})
_OF_NUMBERS |= {id(math): _math, id(len): _length}
_IDS = {id(each) for table in (_ALWAYS, _OF_NUMBERS) for each in table.values()}


def is_a_stand_in(value: Any) -> bool:
    return id(value) in _IDS


@contextlib.contextmanager
def following_numbers(deferring: Callable[[Any], Any] | None, sizes_too: bool) -> Iterator[None]:
    before = _thread.deferring, _thread.has_symbolic_sizes
    _thread.deferring, _thread.has_symbolic_sizes = deferring, sizes_too
    try:
        yield
    finally:
        _thread.deferring, _thread.has_symbolic_sizes = before


@contextlib.contextmanager
def noting_names(note_name: NoteName) -> Iterator[None]:
    """Tell a function of each attribute that this thread looks up by a stand-in."""
    before, _thread.note_name = _thread.note_name, note_name
    try:
        yield
    finally:
        _thread.note_name = before


@contextlib.contextmanager
def standing_in(namespace: dict[str, Any], names: Iterable[str]) -> Iterator[None]:
    """For those of the names that lead to something which has a stand-in."""
    table, replaced = _ALWAYS | (_OF_NUMBERS if _thread.deferring else {}), []
    for name in names:
        original = namespace.get(name, vars(builtins).get(name))
        if id(original) in table:
            replaced.append((name, name in namespace, original))
            namespace[name] = table[id(original)]
    try:
        yield
    finally:
        for name, had_it, original in replaced:
            if namespace.get(name) is table[id(original)]:
                namespace.update({name: original}) if had_it else namespace.pop(name)
