"""Pickles of compiled modules and functions name flexsn's part of them by this module."""

from collections.abc import Callable
from typing import Any

from flexsn.loops.calls import Model
from flexsn.loops.compiling import after_first_call, compiled_again, loaded_mark, mark

__all__ = ["Model", "after_first_call", "compiled_again", "loaded_mark", "restored"]


def restored(make: Callable[..., Any], arguments: tuple[Any, ...], strict: bool) -> Any:
    """A module that flexsn 0.1 has pickled, which had no mark. Its state is set afterwards."""
    module = make(*arguments)
    mark(module, Model(strict))
    return module
