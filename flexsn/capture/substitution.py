"""Runs code with some tensors standing in for others, without touching the user's objects."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.autograd.function import _SingleLevelFunction
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_lock = threading.Lock()
_active: list[tuple[int, Substitution]] = []  # With the thread that each is active in.


def _apply(cls: Any, *args: Any, **kwargs: Any) -> Any:
    """`autograd.Function.apply` is the one way for a tensor to get past a function mode."""
    for thread, substitution in _active[::-1]:
        if thread == threading.get_ident():
            args, kwargs = substitution.swap((args, kwargs))
    return super(_SingleLevelFunction, cls).apply(*args, **kwargs)  # type: ignore[misc]


class Substitution(TorchFunctionMode):
    """In this thread, every torch function that is given the first of a pair gets the second."""

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.pairs = {id(pair[0]): pair for pair in pairs}

    def swap(self, tree: Any) -> Any:
        return tree_map_only(Tensor, lambda t: self.pairs.get(id(t), (t, t))[1], tree)

    def call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, *self.swap((args, kwargs or {})))

    def __enter__(self) -> Substitution:
        with _lock:
            _SingleLevelFunction.apply = classmethod(_apply)  # type: ignore[attr-defined]
            _active.append((threading.get_ident(), self))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        with _lock:
            _active.remove((threading.get_ident(), self))
            if not _active:
                del _SingleLevelFunction.apply  # type: ignore[attr-defined]
