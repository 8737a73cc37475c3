"""Turns Python numbers that change into arguments of the kernel, so that it is not rebuilt.

`Drift` picks the floats to trace as variables, which saves tracing again too. Where that cannot be
done, each value is traced, and `lifted` finds the constants that differ between the traces.
"""

from __future__ import annotations

import dis
from collections.abc import Iterable, Sequence
from dataclasses import replace
from types import CodeType, FunctionType

import torch

from flexsn.capture.origin import is_library
from flexsn.capture.walk import Walk
from flexsn.ir import CONSTANT, Program, constant
from flexsn.trace.assembly import Trace
from flexsn.trace.prelude import Call, Prelude, Watched, number_tensor


def _asks_for_types(code: CodeType) -> bool:
    """`type` alone can tell a variable from a float unnoticed. `type(self)` is harmless."""
    if "type" in code.co_names:
        steps = list(dis.get_instructions(code))
        for step, argument, call in zip(steps, steps[1:], steps[2:], strict=False):
            of_self = argument.argval == "self" and call.opname.endswith("CALL")
            if (step.opname, step.argval) == ("LOAD_GLOBAL", "type") and not of_self:
                return True
    return any(_asks_for_types(inner) for inner in code.co_consts if isinstance(inner, CodeType))


class Drift:
    """Tells floats apart by position and name. A mix-up costs time, and changes no result."""

    def __init__(self) -> None:
        self._first: dict[tuple[int, str], str | None] = {}  # None once it has changed.
        self._pinned: set[tuple[int, str]] = set()

    def variables(self, walk: Walk) -> tuple[int, ...]:
        """The positions of the floats that have changed since an earlier walk."""
        functions = (value for value in walk.values if isinstance(value, FunctionType))
        if any(_asks_for_types(f.__code__) for f in functions if not is_library(f.__module__)):
            return ()
        floats = (index for index, value in enumerate(walk.values) if type(value) is float)
        return tuple(index for index in floats if self._drifts(walk, index))

    def _drifts(self, walk: Walk, index: int) -> bool:
        place, text = (index, walk.name_of(index)), repr(walk.values[index])
        if self._first.setdefault(place, text) != text:
            self._first[place] = None
        return self._first[place] is None and place not in self._pinned

    def pin(self, walk: Walk, indices: Iterable[int]) -> None:
        """These will not be variables again."""
        self._pinned.update((index, walk.name_of(index)) for index in indices)


def equation_of(program: Program) -> Program:
    """What stays the same when only numbers change."""
    return replace(program, nodes=tuple(node._replace(literal="") for node in program.nodes))


def lifted(trace: Trace, steady: dict[int, str | None], device: torch.device) -> Trace:
    """`steady` has the constants of earlier traces of the equation, with None if they varied."""
    calls = {}
    for index, node in enumerate(trace.program.nodes):
        if node.op == CONSTANT and steady.setdefault(index, node.literal) != node.literal:
            steady[index] = None
            options = {"dtype": node.dtype, "device": device}
            calls[index] = Call(torch.ops.aten.scalar_tensor.default, (node.value,), options)
    return _with_operands(trace, calls)


def with_every_variable(trace: Trace, variables: Sequence[int]) -> Trace:
    """torch.compile specialises on a float that nothing uses, so each becomes an idle operand."""
    nodes = trace.program.nodes + (constant(0, torch.float64),) * len(variables)
    sources = trace.program.sources + ("",) * len(variables)
    calls = {
        index: Call(number_tensor, (Watched(variable), torch.float64, "cpu"), {})
        for index, variable in enumerate(variables, len(trace.program.nodes))
    }
    program = replace(trace.program, nodes=nodes, sources=sources)
    return _with_operands(trace._replace(program=program), calls)


def _with_operands(trace: Trace, calls: dict[int, Call]) -> Trace:
    """Replace the constants at some positions by what these calls give."""
    earlier = (index - len(calls) if index < 0 else index for index in trace.prelude.statics)
    statics = (*earlier, *range(-len(calls), 0))
    prelude = Prelude((*trace.prelude.calls, *calls.values()), statics)
    return trace._replace(program=trace.program.lifted(list(calls)), prelude=prelude)
