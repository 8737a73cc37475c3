"""Turns Python numbers that change into arguments of the kernel, so that it is not rebuilt."""

from __future__ import annotations

from dataclasses import replace

import torch

from flexsn.ir import CONSTANT, Program
from flexsn.trace.assembly import Trace
from flexsn.trace.prelude import Call, Prelude


def equation_of(program: Program) -> Program:
    """What stays the same when only numbers change."""
    return replace(program, nodes=tuple(node._replace(literal="") for node in program.nodes))


def lifted(trace: Trace, steady: dict[int, str | None], device: torch.device) -> Trace:
    """`steady` has the constants of earlier traces of the equation, with None if they varied."""
    program, prelude = trace.program, trace.prelude
    varying, numbers = [], []
    for index, node in enumerate(program.nodes):
        if node.op == CONSTANT and steady.setdefault(index, node.literal) != node.literal:
            steady[index] = None
            varying.append(index)
            options = {"dtype": node.dtype, "device": device}
            numbers.append(Call(torch.ops.aten.scalar_tensor.default, (node.value,), options))
    last = range(-len(numbers), 0)
    prelude = Prelude((*prelude.calls, *numbers), (*prelude.statics, *last))
    return trace._replace(program=program.lifted(varying), prelude=prelude)
