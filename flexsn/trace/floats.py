"""Python floats that change between calls, which must cost neither a trace nor a build each.

A float that has changed is traced as a `SymbolicFloat`. Arithmetic on it builds a `Formula`, which
becomes an operand of the kernel where it meets a tensor. Any other use, such as `if` or `math.exp`,
needs its value, and no stand-in can follow that. Each value is then traced, and the constants that
differ between the traces become operands in the same way, so that the kernel is still built once.
"""

import contextlib
import math
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flexsn.capture.walk import Walk
from flexsn.host.private_torch import tree_map_only
from flexsn.ir.program import Program, constant
from flexsn.stepping.places import UndoLog
from flexsn.trace.prelude import SYMBOLS, Call, Prelude

_MAX_TERMS = 64
_ARITHMETIC = ("add", "sub", "mul", "truediv")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# The torch functions that give the same for a number as for a tensor with no dimensions.
_ALIKE = {p + name for p in ("", "r", "i") for name in (*_ARITHMETIC, "div")}
_ALIKE |= {*_COMPARISONS, "rsub", "where"}


@dataclass(frozen=True)
class Formula:
    """Python's arithmetic on numbers and other formulas. With no function, a symbol by position."""

    function: Callable[..., Any] | None
    args: tuple[Any, ...]


def _tensor(number: Any, dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """A product is the one way to it that does not make torch.compile specialise on the value."""
    return (torch.ones((), dtype=torch.float64, device=device) * number).to(dtype)


def _evaluated(term: Any, symbols: Sequence[float]) -> Any:
    if isinstance(term, Formula) and term.function is not None:
        return term.function(*[_evaluated(arg, symbols) for arg in term.args])
    number = symbols[term.args[0]] if isinstance(term, Formula) else term
    # Dynamo would simplify arithmetic on floats as if it were exact.
    return _tensor(number, torch.float64, "cpu") if torch.compiler.is_dynamo_compiling() else number


def number_operand(term: Any, symbols: Sequence[float], *kind: Any) -> Tensor:
    return _tensor(_evaluated(term, symbols), *kind)


class SymbolicFloat:
    def __init__(
        self, value: float, formula: Formula, terms: tuple[int, ...], escaped: set[int]
    ) -> None:
        """`terms` are the symbols in it, and `escaped` those whose values were needed."""
        self.formula, self._value, self._terms, self._escaped = formula, value, terms, escaped
        self._thread = threading.get_ident()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes the branch that it takes in the loop."""
        return float

    def _is_traced(self) -> bool:
        """To any other thread that comes across it, it is the float."""
        return self._thread == threading.get_ident()

    def __float__(self) -> float:
        if self._is_traced():
            self._escaped.update(self._terms)
        return self._value

    def __getattr__(self, name: str) -> Any:
        getattr(float, name)  # Asking for what a float lacks gives nothing away.
        return getattr(float(self), name)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(SymbolicFloat, float, (args, kwargs or {}))
        return func(*args, **kwargs)


def _evaluating(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(*args: Any, **kwargs: Any) -> Any:
        if any(isinstance(arg, Tensor) for arg in args):
            return NotImplemented
        return function(
            *[float(arg) if type(arg) is SymbolicFloat else arg for arg in args], **kwargs
        )

    return method


def _deferring(function: Callable[..., Any], *kinds: type) -> Callable[..., Any]:
    """`kinds` are the types that the last operand may have, if not those of the others."""

    def method(*args: Any) -> Any:
        symbols = [arg for arg in args if type(arg) is SymbolicFloat]
        terms = tuple(term for symbol in symbols for term in symbol._terms)
        plain = (
            all(type(a) in (SymbolicFloat, float, int) for a in args) and symbols[0]._is_traced()
        )
        if not plain or (kinds and type(args[-1]) not in kinds) or len(terms) > _MAX_TERMS:
            return _evaluating(function)(*args)
        value = function(*[arg._value if type(arg) is SymbolicFloat else arg for arg in args])
        formulas = tuple(arg.formula if type(arg) is SymbolicFloat else arg for arg in args)
        # One more term for each operator, so that the limit bounds the formula's depth too.
        terms += terms[:1]
        return SymbolicFloat(value, Formula(function, formulas), terms, symbols[0]._escaped)

    return method


def _reflected(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda symbol, other: method(other, symbol)


_BINARY = {
    **{name: _deferring(getattr(operator, name)) for name in _ARITHMETIC},
    "pow": _deferring(operator.pow, int),  # Any other power of a negative number is complex.
    **{f.__name__: _evaluating(f) for f in (operator.floordiv, operator.mod, divmod)},
}
_METHODS = {
    **_BINARY,
    **{f"r{name}": _reflected(method) for name, method in _BINARY.items()},
    **{f.__name__: _deferring(f) for f in (operator.neg, operator.pos, operator.abs)},
    **{name: _evaluating(getattr(operator, name)) for name in _COMPARISONS},
    **{f.__name__: _evaluating(f) for f in (bool, int, hash, repr, format, round, math.trunc)},
    "array": _evaluating(np.array),
    "reduce_ex": _evaluating(lambda value, _: (float, (value,))),  # For `copy`.
}
# Python looks these up on the class, so `__getattr__` cannot supply them.
for _name, _method in _METHODS.items():
    setattr(SymbolicFloat, f"__{_name}__", _method)


def operand_kind(name: str, args: Sequence[Any]) -> tuple[torch.dtype, torch.device] | None:
    """The type and device of a tensor that can take a float's place in a torch call, if any can."""
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if name.strip("_") not in _ALIKE or not tensors:
        return None
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), tensors[0])
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    if dtype.itemsize < 4 or like.is_complex():  # Half types take a number unrounded.
        return None
    if "div" not in name or like.is_cpu:
        return dtype, like.device
    # A GPU divides by a number through its reciprocal, as it does by one in a tensor on the host.
    # The type of that tensor would show in a result without dimensions, or in one of integers.
    return (torch.float64, torch.device("cpu")) if like.is_floating_point() and like.dim() else None


class FloatHistory:
    """What a layer has seen change. A mix-up between two floats costs time, and no result."""

    def __init__(self) -> None:
        self._first: dict[Any, str | None] = {}  # By path, and None once it has changed.
        self._concrete: set[Any] = set()
        self._literals: dict[Program, dict[int, str | None]] = {}  # Likewise, by node.

    def changing(self, walk: Walk) -> list[int]:
        """The positions of the floats to trace as symbols."""
        paths = {i: walk.path(i) for i, value in enumerate(walk.values) if type(value) is float}
        changed = (i for i, path in paths.items() if _varies(self._first, path, walk.values[i]))
        return [index for index in changed if paths[index] not in self._concrete]

    def make_concrete(self, walk: Walk, indices: Sequence[int]) -> None:
        self._concrete.update(map(walk.path, indices))

    def lift_constants(self, program: Program, prelude: Prelude) -> Any:
        """The two, with the constants that differ from an earlier trace's as operands."""
        blanks = (constant(0, node.dtype) if node.is_constant else node for node in program.nodes)
        equation = replace(program, nodes=tuple(blanks))
        if len(self._literals) > _MAX_TERMS:
            self._literals.clear()
        first = self._literals.setdefault(equation, {})
        calls = {
            index: Call(torch.scalar_tensor, (node.value,), {"dtype": node.dtype, "device": "cpu"})
            for index, node in enumerate(program.nodes)
            if node.is_constant and _varies(first, index, node.value)
        }
        return _with_operands(program, prelude, calls)


def _varies(first: dict[Any, str | None], key: Any, value: object) -> bool:
    if first.setdefault(key, repr(value)) != repr(value):
        first[key] = None
    return first[key] is None


@contextlib.contextmanager
def symbolic(walk: Walk, indices: Sequence[int]) -> Iterator[set[int]]:
    """Put symbols in place of some floats. The set gets those whose values are then needed."""
    escaped: set[int] = set()
    with UndoLog() as log:
        for position, index in enumerate(indices):
            formula, lookup = Formula(None, (position,)), walk.lookups[index - 1]
            symbol = SymbolicFloat(walk.values[index], formula, (position,), escaped)
            with contextlib.suppress(AttributeError, TypeError):
                lookup.replace(walk.values[lookup.parent], symbol, log)
            if lookup.get(walk.values[lookup.parent], lookup.key) is not symbol:  # It is immutable.
                escaped.add(position)
        yield escaped


def with_every_symbol(program: Program, prelude: Prelude, count: int) -> Any:
    """torch.compile specialises on a float that nothing uses, so each becomes an idle operand."""
    symbols = (Formula(None, (position,)) for position in range(count))
    calls = [Call(number_operand, (each, SYMBOLS, torch.float64, "cpu"), {}) for each in symbols]
    return with_idle_operands(program, prelude, calls)


def with_idle_operands(program: Program, prelude: Prelude, calls: Sequence[Call]) -> Any:
    nodes = program.nodes + (constant(0, torch.float64),) * len(calls)
    idle = dict(enumerate(calls, len(program.nodes)))
    program = replace(program, nodes=nodes, sources=program.sources + ("",) * len(calls))
    return _with_operands(program, prelude, idle)


def _with_operands(program: Program, prelude: Prelude, calls: dict[int, Call]) -> Any:
    """Replace the constants at some positions by what these calls give."""
    statics = (*prelude.statics, *range(len(prelude.calls), len(prelude.calls) + len(calls)))
    return program.lifted(list(calls)), Prelude((*prelude.calls, *calls.values()), statics)
