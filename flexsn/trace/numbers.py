"""Python numbers that change between calls, which must cost neither a trace nor a build each.

A number that has changed is traced as a `Symbol`. Where the core needs its value, each value is
traced. The constants that differ between such traces become operands too, so that the kernel is
still built once.
"""

import contextlib
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flexsn.capture.stand_ins import following_numbers
from flexsn.capture.walk import Walk
from flexsn.host.private_torch import is_plain
from flexsn.ir.program import Program, constant
from flexsn.stepping.places import UndoLog
from flexsn.trace.prelude import SYMBOLS, Call, Prelude
from flexsn.trace.symbols import (
    ARITHMETIC,
    COMPARISONS,
    NUMBERS,
    Formula,
    Uses,
    deferring,
    is_symbol,
    symbol,
)

_MAX_EQUATIONS = 64
# The torch functions that give the same for a number as for a tensor with no dimensions.
_ALIKE = {p + name for p in ("", "r", "i") for name in (*ARITHMETIC, "div")}
_ALIKE |= {*COMPARISONS, "rsub", "where"}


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


def operand_kind(name: str, args: Sequence[Any]) -> tuple[torch.dtype, torch.device] | None:
    """The type and device of a tensor that can take a number's place in a torch call, if any."""
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    if name.strip("_") not in _ALIKE or not tensors:
        return None
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), tensors[0])
    has_an_integer = any(is_symbol(arg) and isinstance(arg, (int, np.integer)) for arg in args)
    if has_an_integer and not (like.is_floating_point() or "div" in name):
        return None  # The result, or the comparison, is one of integers.
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    if dtype.itemsize < 4 or like.is_complex():  # Half types take a number unrounded.
        return None
    if "div" not in name or like.is_cpu:
        return dtype, like.device
    # A GPU divides by a number through its reciprocal, as it does by one in a tensor on the host.
    # The type of that tensor would show in a result without dimensions, or in one of integers.
    return (torch.float64, torch.device("cpu")) if like.is_floating_point() and like.dim() else None


class NumberHistory:
    """What a layer has seen change. A mix-up between two numbers costs time, and no result."""

    def __init__(self) -> None:
        self._first: dict[Any, str | None] = {}  # By path, and None once it has changed.
        self._concrete: set[Any] = set()
        self._literals: dict[Program, dict[int, str | None]] = {}  # Likewise, by node.

    def changing(self, walk: Walk, assigned: Container[Any], only_floats: bool) -> list[int]:
        """The positions of the numbers to trace as symbols. The core assigns some names itself."""
        found = []
        for index, value in enumerate(walk.values):
            if type(value) in NUMBERS and _varies(self._first, path := walk.path(index), value):
                lookup = walk.lookups[index - 1]
                is_a_counter = type(value) is int and lookup.key in assigned
                is_fixed = isinstance(walk.values[lookup.parent], tuple) or is_a_counter
                is_wanted = type(value) is float or not only_floats
                if is_wanted and not is_fixed and (path, only_floats) not in self._concrete:
                    found.append(index)
        return found

    def resized(self, walk: Walk) -> list[int]:
        """The positions of the tensors whose first size has changed."""
        tensors = (i for i in walk.tensors.values() if is_plain(walk.values[i]))
        return [i for i in tensors if _varies(self._first, walk.path(i), walk.values[i].shape[:1])]

    def make_concrete(self, walk: Walk, indices: Sequence[int], only_floats: bool) -> None:
        self._concrete.update((walk.path(index), only_floats) for index in indices)

    def lift_constants(self, program: Program, prelude: Prelude) -> Any:
        """The two, with the constants that differ from an earlier trace's as operands."""
        blanks = (constant(0, node.dtype) if node.is_constant else node for node in program.nodes)
        equation = replace(program, nodes=tuple(blanks))
        if len(self._literals) > _MAX_EQUATIONS:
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
def symbolic(walk: Walk, numbers: dict[int, Any], uses: Uses, probes: bool) -> Iterator[set[int]]:
    """Put symbols with these values at some positions. The set has those that did not take one."""
    fixed: set[int] = set()
    follows = probes or (numbers and not uses.only_arithmetic)
    with UndoLog() as log, following_numbers(deferring if follows else None, probes):
        for position, (index, value) in enumerate(numbers.items()):
            own, lookup = symbol(value, Formula(None, (position,)), uses), walk.lookups[index - 1]
            with contextlib.suppress(AttributeError, TypeError):
                lookup.replace(walk.values[lookup.parent], own, log)
            if lookup.get(walk.values[lookup.parent], lookup.key) is not own:
                fixed.add(position)
        try:
            yield fixed
        finally:
            uses.finish()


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
