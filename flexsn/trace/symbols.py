"""`Symbol`: a Python number that changes between calls, as a trace sees it.

Arithmetic on it builds a `Formula`, which each call computes anew. Where that meets a tensor, it
becomes an operand of the kernel. Any other use, such as `if` or `range`, needs its value, and the
trace then holds under the `Assumption` that the formula still gives that value.
"""

import math
import operator
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.host.private_torch import tree_map_only

NUMBERS = (float, int, np.float64, np.float32, np.int64, np.int32)
BATCH = -1  # The position of the symbol for the batch size, which no call has a value for.
MAX_TERMS = 64
ARITHMETIC = ("add", "sub", "mul", "truediv")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of numbers and other formulas. With no function, it is a symbol by position."""

    function: Callable[..., Any] | None
    args: tuple[Any, ...]

    def __call__(self, symbols: Any) -> Any:
        if self.function is None:
            return symbols[self.args[0]]
        return self.function(*[a(symbols) if type(a) is Formula else a for a in self.args])

    def is_arithmetic(self) -> bool:
        parts = (arg for arg in self.args if type(arg) is Formula)
        is_plain = self.function is None or _is_arithmetic(self.function, self.args)
        return is_plain and all(map(Formula.is_arithmetic, parts))

    def positions(self) -> set[int]:
        """Those of the symbols in it."""
        if self.function is None:
            return {self.args[0]}
        return set[int]().union(*(a.positions() for a in self.args if type(a) is Formula))


@dataclass(frozen=True)
class Assumption:
    formula: Formula
    text: str  # That of its value, which tells -0.0 from 0.0 and makes NaN equal to itself.

    def __call__(self, symbols: Sequence[Any]) -> bool:
        try:
            return repr(self.formula(symbols)) == self.text
        except (ArithmeticError, ValueError):
            return False


class Uses:
    """What one trace does with its symbols."""

    def __init__(self, only_arithmetic: bool, sizes: Iterable[int] = ()) -> None:
        """Dynamo can repeat `only_arithmetic` on floats, so any other function needs a value.

        The symbols at the positions `sizes` may be passed to torch only as sizes.
        """
        self.sizes = {BATCH, *sizes}
        self.only_arithmetic, self.thread = only_arithmetic, threading.get_ident()
        self.assumptions: dict[str, Assumption] = {}
        self.passed_to_torch: dict[str, Assumption] = {}  # The trace shows what came of these.
        self._indexed: list[tuple[FrameType, int, Assumption]] = []

    def assume(self, formula: Formula, value: Any) -> None:
        if self.thread == threading.get_ident():  # To any other, a symbol is its number.
            self.assumptions[repr(formula)] = Assumption(formula, repr(value))

    def note_index(self, formula: Formula, value: int, frame: FrameType) -> None:
        """Python asks for this in `range`, and torch too, before its mode sees the call."""
        if self.thread == threading.get_ident():
            self._indexed.append((frame, frame.f_lasti, Assumption(formula, repr(value))))

    def for_torch(self, symbol: "Symbol") -> Any:
        """Its value, for the call that a function mode is handling."""
        running = {(frame, frame.f_lasti) for frame in _stack()}
        self._indexed = [each for each in self._indexed if each[:2] not in running]
        self.passed_to_torch[repr(symbol.formula)] = Assumption(symbol.formula, repr(symbol.value))
        return symbol.value

    def finish(self) -> None:
        self.assumptions |= {repr(each.formula): each for *_, each in self._indexed}
        self._indexed.clear()


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


class Symbol:
    def __init__(self, value: Any, formula: Formula, uses: Uses, size: int = 1) -> None:
        """`size` counts the formula's terms."""
        self.value, self.formula, self.uses, self._size = value, formula, uses, size

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes the branch that it takes in the loop."""
        return type(self.value)

    def __getattr__(self, name: str) -> Any:
        getattr(type(self.value), name)  # Asking for what a number lacks gives nothing away.
        return getattr(_value_of(self), name)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if method == "__call__" and not kwargs and ufunc.nout == 1:
            return deferring(ufunc)(*args)
        return _evaluating(getattr(ufunc, method))(*args, **kwargs)


class _Size(Symbol):
    """Torch takes `zeros(batch, 4)` only if that integer has no `__torch_function__`."""

    def __index__(self) -> int:
        self.uses.note_index(self.formula, self.value, sys._getframe(1))
        return int(self.value)


class _Number(Symbol):
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(SYMBOL_TYPES, _value_of, (args, kwargs or {}))
        return func(*args, **kwargs)


class _Integer(_Number, _Size):
    pass


SYMBOL_TYPES = (_Number, _Size, _Integer)


def is_symbol(value: Any) -> bool:
    return type(value) in SYMBOL_TYPES


def symbol(value: Any, formula: Formula, uses: Uses, size: int = 1) -> Symbol:
    if not isinstance(value, (int, np.integer)):
        return _Number(value, formula, uses, size)
    return (_Size if formula.positions() <= uses.sizes else _Integer)(value, formula, uses, size)


def _value_of(number: Any) -> Any:
    if not is_symbol(number):
        return number
    number.uses.assume(number.formula, number.value)
    return number.value


def _evaluating(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(*args: Any, **kwargs: Any) -> Any:
        if any(isinstance(arg, Tensor) for arg in args):
            if _Size in map(type, args):
                raise Unfusable("it computes with a size")
            return NotImplemented
        return function(*map(_value_of, args), **kwargs)

    return method


def _is_arithmetic(function: Callable[..., Any], args: Sequence[Any]) -> bool:
    if function is operator.pow:
        return type(args[1]) is int
    return function in _OPERATORS and not any(isinstance(arg, np.generic) for arg in args)


def deferring(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, for numbers and symbols. Its result is a symbol too, if it is a number."""

    def method(*args: Any, **kwargs: Any) -> Any:
        symbols = [*filter(is_symbol, args)]
        if not symbols:
            return function(*args, **kwargs)
        uses, size = symbols[0].uses, 1 + sum(each._size for each in symbols)
        is_plain = all(is_symbol(arg) or type(arg) in NUMBERS for arg in args) and not kwargs
        is_allowed = not uses.only_arithmetic or _is_arithmetic(function, args)
        is_traced = uses.thread == threading.get_ident()
        if not (is_plain and is_allowed and is_traced) or size > MAX_TERMS:
            return _evaluating(function)(*args, **kwargs)
        try:
            value = function(*[arg.value if is_symbol(arg) else arg for arg in args])
        except (ArithmeticError, ValueError):  # The core may catch it, and go another way.
            return _evaluating(function)(*args)
        formula = Formula(function, tuple(arg.formula if is_symbol(arg) else arg for arg in args))
        if type(value) not in NUMBERS:
            uses.assume(formula, value)
            return value
        if not _is_arithmetic(function, args):  # For other values it may raise, or be complex.
            uses.assume(Formula(type, (formula,)), type(value))
        return symbol(value, formula, uses, size)

    return method


def _reflected(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda own, other: method(other, own)


_UNARY = (operator.neg, operator.pos, operator.abs)
_OPERATORS = (*_UNARY, *(getattr(operator, name) for name in ARITHMETIC))
_BITS = ("and", "or", "xor", "lshift", "rshift")
_BINARY = {
    **{n: deferring(getattr(operator, n)) for n in (*ARITHMETIC, "pow", "floordiv", "mod")},
    **{name: deferring(getattr(operator, f"__{name}__")) for name in _BITS},
    "divmod": deferring(divmod),
}
_METHODS = {
    **_BINARY,
    **{f"r{name}": _reflected(method) for name, method in _BINARY.items()},
    **{name: deferring(getattr(operator, name)) for name in COMPARISONS},
    **{f.__name__: deferring(f) for f in (*_UNARY, operator.invert, bool, round)},
    **{f.__name__: deferring(f) for f in (math.trunc, math.floor, math.ceil)},
    **{f.__name__: _evaluating(f) for f in (float, hash, repr, str, format)},
    "int": lambda own: _value_of(deferring(int)(own)),
    "array": _evaluating(np.array),
    "reduce_ex": _evaluating(lambda value, _: (type(value), (value,))),  # For `copy`.
}
# Python looks these up on the class, so `__getattr__` cannot supply them.
for _name, _method in _METHODS.items():
    setattr(Symbol, f"__{_name}__", _method)


class Sizes(tuple[Any, ...]):
    """A tensor's shape, with symbols in it. `torch.Size` would ask them for their values."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return torch.Size

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return Sizes(item) if type(index) is slice else item

    def numel(self) -> Any:
        return math.prod(self)
