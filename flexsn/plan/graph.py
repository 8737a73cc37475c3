"""A graph under construction, which shares equal nodes and drops work that changes no bit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch

from flexsn.ir.ops import ARGUMENT, CAST, DIV, MUL, SUB, Constant, Number, Op
from flexsn.ir.program import Node, constant
from flexsn.plan.scan import End, Scan

# With this right operand, an operator gives its left one.
_IDENTITIES: dict[Op, Op] = {SUB: Constant(0.0), MUL: Constant(1.0), DIV: Constant(1.0)}


class GraphBuilder:
    def __init__(self, nodes: Sequence[Node] = (), sources: Sequence[str] = ()) -> None:
        """It goes on from these nodes, which keep their positions."""
        self.nodes, self.sources = list(nodes), list(sources)
        self._known = {node: index for index, node in reversed([*enumerate(nodes)])}

    def add(self, node: Node, source: str = "") -> int:
        if node.op in _IDENTITIES and (right := self.nodes[node.args[1]]).is_constant:
            if right.op == _IDENTITIES[node.op]:
                return node.args[0]
            if node.op == DIV and _has_exact_reciprocal(right):
                reciprocal = self.constant(1 / right.value, node.dtype)
                node = node._replace(op=MUL, args=(node.args[0], reciprocal))
        if node.op == CAST:
            operand = self.nodes[node.args[0]]
            if (operand.dtype, operand.shape) == (node.dtype, node.shape):
                return node.args[0]
            if operand.op == CAST and self.nodes[operand.args[0]].dtype is torch.bool:
                node = node._replace(args=operand.args)  # 0 and 1 are exact in every type.
        if node.op == ARGUMENT or node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.sources.append(source)
        return self._known[node]

    def argument(self, like: int) -> int:
        """A further argument, with the type and the shape of a node."""
        return self.add(self.nodes[like]._replace(op=ARGUMENT, args=()))

    def zeros(self, like: Node) -> int:
        return self.add(Node(CAST, like.dtype, (self.constant(0, like.dtype),), like.shape))

    def constant(self, value: Number, dtype: torch.dtype) -> int:
        return self.add(constant(value, dtype))


def _has_exact_reciprocal(node: Node) -> bool:
    mantissa, exponent = math.frexp(node.value)
    return node.dtype.is_floating_point and abs(mantissa) == 0.5 and abs(exponent) < 100


# It gets a node's old position, and the node with its operands' new ones. It adds what takes the
# node's place to the graph, and gives that position.
Rule = Callable[[GraphBuilder, int, Node], int]


def rewritten(scan: Scan, rule: Rule) -> Scan:
    """The scan with every node passed through a rule."""
    graph, moved = GraphBuilder(), list[int]()
    for index, node in enumerate(scan.nodes):
        moved.append(rule(graph, index, node._replace(args=tuple(moved[a] for a in node.args))))

    def ends(old: Sequence[End]) -> tuple[End, ...]:
        return tuple(end._replace(node=moved[end.node]) for end in old)

    return Scan(
        scan.name,
        tuple(graph.nodes),
        tuple(graph.sources),
        {moved[index]: name for index, name in scan.names.items()},
        ends(scan.given),
        tuple(
            carry._replace(node=moved[carry.node], next=moved[carry.next], first=moved[carry.first])
            for carry in scan.carries
        ),
        ends(scan.made),
        tuple(moved[index] for index in scan.drawn),
        tuple(moved[index] for index in scan.ordered),
        tuple(moved[index] for index in scan.invariant),
    )
