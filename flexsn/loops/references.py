"""`Reference`: a value that a loop names and does not assign, such as `self.delays[0]`.

The syntax cannot tell a tensor from a list or a number, so a reference is looked up when the loop
is reached. Dynamo traces `Names.look_up`.
"""

import ast
import builtins
import math
from collections.abc import Container
from enum import Enum, auto
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

MISSING = object()  # What a reference leads to if it leads nowhere, or only by running a property.
_PLAIN = (bool, int, float, str, type(None), torch.dtype, torch.device)
_PURE_FUNCTIONS = (abs, bool, float, int, max, min, pow, round, range)


class Reference(NamedTuple):
    root: str
    path: tuple[tuple[str, Any], ...] = ()  # Each is a key of `_STEPS`, and its argument.

    def then(self, step: str, argument: Any = None) -> "Reference":
        return Reference(self.root, (*self.path, (step, argument)))

    def starts_with(self, other: "Reference") -> bool:
        return self.root == other.root and self.path[: len(other.path)] == other.path


class Kind(Enum):
    PLAIN = auto()  # A number, a text or None.
    TABLE = auto()  # Some of those, as in a range or a list.
    FUNCTION = auto()  # A function of numbers that changes nothing.
    TENSOR = auto()
    LIST = auto()  # Any other list or tuple.
    OTHER = auto()


def _constant(node: ast.AST) -> Any:
    match node:
        case ast.Constant(int() | str() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() as value)):
            return -value
    return MISSING


def reference_in(node: ast.AST, changing: Container[str]) -> Reference | None:
    """The reference that an expression is, if it is one. Its root cannot be a `changing` name."""
    step: tuple[str, Any]
    match node:
        case ast.Name(name):
            return None if name in changing else Reference(name)
        case ast.Attribute(holder, name):
            step = "attribute", name
        case ast.Subscript(holder, key):
            step = "item", _constant(key)
        case ast.Call(ast.Name("len"), [holder], []):
            step = "length", None
        case ast.Call(ast.Attribute(holder, "size"), [dim], []):
            step = "size", _constant(dim)
        case ast.Call(ast.Attribute(holder, "dim"), [], []):
            step = "rank", None
        case _:
            return None
    start = None if step[1] is MISSING else reference_in(holder, changing)
    return start and start.then(*step)


def _attribute(holder: Any, name: str) -> Any:
    if isinstance(holder, Tensor):  # Any other attribute, such as `T`, may be a new tensor.
        return getattr(holder, name) if name in ("shape", "ndim", "dtype", "device") else MISSING
    if isinstance(getattr(type(holder), name, None), property):  # It may have a side effect.
        return MISSING
    return getattr(holder, name, MISSING)


def _item(holder: Any, key: Any) -> Any:
    if isinstance(holder, (dict, torch.nn.ModuleDict, torch.nn.ParameterDict)):
        return holder[key] if key in holder else MISSING  # noqa: SIM401
    is_sequence = isinstance(holder, (list, tuple, torch.nn.ModuleList, torch.nn.ParameterList))
    fits = is_sequence and isinstance(key, int) and -len(holder) <= key < len(holder)
    return holder[key] if fits else MISSING


def _length(holder: Any, _: None) -> Any:
    if isinstance(holder, Tensor):
        return _size(holder, 0)
    return len(holder) if isinstance(holder, (list, tuple, range, torch.nn.ModuleList)) else MISSING


def _size(holder: Any, dim: Any) -> Any:
    return _item(holder.shape, dim) if isinstance(holder, Tensor) else MISSING


def _rank(holder: Any, _: None) -> Any:
    return holder.dim() if isinstance(holder, Tensor) else MISSING


_STEPS = {"attribute": _attribute, "item": _item, "length": _length, "size": _size, "rank": _rank}


class Names(NamedTuple):
    """What the names in a loop stand for now."""

    local: dict[str, Any]
    namespace: dict[str, Any]  # The function's globals.
    own: frozenset[str]  # The function's own names, which hide a global also while unbound.

    def _root(self, name: str) -> Any:
        if name in self.local:
            return self.local[name]
        if name in self.own:
            return MISSING
        return self.namespace[name] if name in self.namespace else getattr(builtins, name, MISSING)

    def trail(self, reference: Reference) -> list[Any]:
        """The root, and the value after each step."""
        values = [self._root(reference.root)]
        for step, argument in reference.path:
            last = values[-1]
            values.append(MISSING if last is MISSING else _STEPS[step](last, argument))
        return values

    def look_up(self, reference: Reference) -> Any:
        root, path = reference
        value = self.local[root] if root in self.local else self._root(root)
        for step, argument in path:
            value = MISSING if value is MISSING else _STEPS[step](value, argument)
        return value


def _is_plain(value: Any) -> bool:
    return type(value) in _PLAIN or isinstance(value, np.number)


def kind_of(value: Any) -> Kind:
    if isinstance(value, Tensor):
        return Kind.TENSOR if value.layout is torch.strided else Kind.OTHER
    if isinstance(value, (torch.nn.Module, FunctionType, MethodType)):
        return Kind.OTHER
    if _is_plain(value):
        return Kind.PLAIN
    if type(value) is range or (type(value) is np.ndarray and value.ndim == 1):
        return Kind.TABLE
    if type(value) in (list, tuple, set, frozenset) and value and all(map(_is_plain, value)):
        return Kind.TABLE
    if type(value) in (list, tuple):
        return Kind.LIST
    is_pure = any(value is each for each in _PURE_FUNCTIONS) or type(value) is np.ufunc
    is_math = isinstance(value, BuiltinFunctionType) and value.__self__ is math
    return Kind.FUNCTION if is_pure or is_math else Kind.OTHER
