"""Builds the nodes that torch itself computes: draws, and calls of any ATen operator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from flexsn.errors import Unfusable
from flexsn.ir.evaluate import needs_traced_strides
from flexsn.ir.op_text import NAMED_BY_TORCH
from flexsn.ir.ops import AtenCall, Noise, Operand, OwnDevice
from flexsn.ir.program import Node
from flexsn.trace.noise import draws
from flexsn.trace.terms import Builder, Term

aten = torch.ops.aten
_OVER_DIMENSIONS = {aten.sum.default: aten.sum.dim_IntList, aten.mean.default: aten.mean.dim}


@dataclass
class Traced:
    """A tensor that torch's own operator gets, with the strides that it had in the trace."""

    term: Term
    strides: tuple[int, ...]


class Calls:
    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self.draws: list[int] = []  # The random nodes, in the order in which they were made.

    def _drawn(self, node: Node) -> Term:
        """Each draw gets the one before it as a last operand, and so they keep their order."""
        term = self._builder.append(node._replace(args=(*node.args, *self.draws[-1:])))
        self.draws.append(term.index)
        return term

    def noise(
        self, method: str, arguments: Sequence[Any], dtype: torch.dtype, shape: Sequence[int]
    ) -> Term:
        op = Noise(len(self.draws), method, tuple(arguments))
        return self._drawn(Node(op, dtype, (), tuple(shape)))

    def call(
        self,
        operator: Any,
        args: Sequence[Any],
        keywords: Mapping[str, Any],
        dtype: torch.dtype,
        shape: Sequence[int],
    ) -> Term:
        """A tensor among the arguments is a `Term`, or `Traced` if it had a layout."""
        operands: list[int] = []

        def frozen(value: Any) -> Any:
            if isinstance(value, (Term, Traced)):
                operands.append(value.index if isinstance(value, Term) else value.term.index)
                is_bound = isinstance(value, Traced) and needs_traced_strides(operator)
                return Operand(len(operands) - 1, value.strides if is_bound else None)  # type: ignore[union-attr]
            if isinstance(value, (list, tuple)):
                return tuple(map(frozen, value))
            if isinstance(value, torch.device):
                return OwnDevice()
            if value is None or isinstance(value, (int, str, *NAMED_BY_TORCH)):
                return value
            if isinstance(value, float):
                return float(value)  # It may be NumPy's.
            cause = f"{operator.overloadpacket} gets an argument of type {type(value).__name__}"
            raise Unfusable(cause, self._builder.source)

        if operator in _OVER_DIMENSIONS:
            operator, args = (
                _OVER_DIMENSIONS[operator],
                [args[0], [*range(len(args[0].term.shape))]],
            )
        is_random = draws(operator, args)
        turn = len(self.draws) if is_random else None
        op = AtenCall(operator, frozen(args), frozen([*keywords.items()]), turn)
        node = Node(op, dtype, tuple(operands), tuple(shape))
        return self._drawn(node) if is_random else self._builder.append(node)
