"""Runs code with some tensors standing in for others, without touching the user's objects."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any

from torch import Tensor
from torch.autograd import Function
from torch.overrides import TorchFunctionMode

from flexsn.host.private_script import intercepted, source_of
from flexsn.host.private_torch import bare_apply, replace_apply, tree_map_only

_lock = threading.Lock()
_active: list[tuple[int, Substitution]] = []  # With the thread that each is active in.


def _apply(cls: Any, *args: Any, **kwargs: Any) -> Any:
    for thread, substitution in _active[::-1]:
        if thread == threading.get_ident():
            args, kwargs = substitution.swap((args, kwargs))
    return bare_apply(cls)(*args, **kwargs)


def interceptable(value: Any) -> Any:
    """The value itself, unless it is a C `apply` that was looked up before any substitution."""
    owner = getattr(value, "__self__", None) if inspect.isbuiltin(value) else None
    if isinstance(owner, type(Function)) and value.__name__ == "apply":
        return MethodType(_apply, owner)
    return value


class Substitution(TorchFunctionMode):
    """In this thread, every torch function that is given the first of a pair gets the second."""

    inlines_scripts = False  # A scripted function runs as Python, so that the mode sees its calls.

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.pairs = {id(pair[0]): pair for pair in pairs}
        self._scripts: list[Any] = []  # A mode may be entered again from inside.

    def swap(self, tree: Any) -> Any:
        return tree_map_only(Tensor, self.stand_in, tree)

    def stand_in(self, tensor: Tensor) -> Tensor:
        return self.pairs.get(id(tensor), (tensor, tensor))[1]

    def call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, *self.swap((args, kwargs or {})))

    def _call_script(self, script: Any, proceed: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if self.inlines_scripts and (source := source_of(script)):
            return source(*args, **kwargs)
        return proceed(*self.swap((args, kwargs)))

    def __enter__(self) -> Substitution:
        with _lock:
            replace_apply(_apply)
            _active.append((threading.get_ident(), self))
        self._scripts.append(intercepted(self._call_script))
        self._scripts[-1].__enter__()
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self._scripts.pop().__exit__(None, None, None)
        with _lock:
            _active.remove((threading.get_ident(), self))
            if not _active:
                replace_apply(None)
