"""The pass that gives each column of a narrow state a value of its own: scalar replacement.

A ring buffer whose slots lie along the last axis is sliced and joined at every step, and each of
those is a copy of a few numbers for every neuron. With its columns apart, none of them is left.
"""

import torch

from flexsn.ir.ops import ADD, FINAL, AtenCall, Cat, Pointwise, Slice, calls
from flexsn.ir.program import Node
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Carry, Scan, descendants

_MOST_COLUMNS, _FEWEST_CUTS, _MOST_NODES = 16, 8, 1500
_REALS = (torch.float32, torch.float64)


def _is_narrow(node: Node) -> bool:
    return len(node.shape) > 2 and 1 < node.shape[-1] <= _MOST_COLUMNS < node.shape[-2]


def _column(node: Node, args: tuple[int, ...]) -> Node:
    return node._replace(args=args, shape=(*node.shape[:-1], 1))


def _cuts_columns(node: Node) -> bool:
    return isinstance(node.op, (Slice, Cat)) and node.op.dim == len(node.shape) - 1


def _sums_columns(node: Node) -> bool:
    if not (calls(node.op, torch.ops.aten.sum.dim_IntList) and node.dtype in _REALS):
        return False
    assert isinstance(node.op, AtenCall)
    return node.op.args[1:] in (((len(node.shape) - 1,), True), ((-1,), True))


class _Columns:
    """A node that has been cut is the join of its columns, which is dead if nothing reads it."""

    def __init__(self, scan: Scan, carried: set[int]) -> None:
        self._scan, self._carried, self._inputs_of = scan, carried, scan.inputs_of()
        self._columns: dict[int, list[int]] = {}  # By the position of the whole.
        self._elementwise: set[int] = set()  # These are cut if a column of theirs is read.
        self._joins: set[int] = set()
        self.graph = GraphBuilder()

    def of(self, index: int) -> list[int]:
        if index not in self._columns:
            self._columns[index] = self._cut(index)
        return self._columns[index]

    def _cut(self, index: int) -> list[int]:
        whole, source = self.graph.nodes[index], self.graph.sources[index]
        if not whole.shape or whole.shape[-1] == 1:
            return [index]
        if index in self._elementwise:
            return self._mapped(whole, source)
        cuts = (Slice(len(whole.shape) - 1, i, i + 1, 1) for i in range(whole.shape[-1]))
        return [self.graph.add(_column(whole, (index,))._replace(op=cut), source) for cut in cuts]

    def _mapped(self, node: Node, source: str) -> list[int]:
        operands = (each * (node.shape[-1] // len(each)) for each in map(self.of, node.args))
        return [self.graph.add(_column(node, args), source) for args in zip(*operands, strict=True)]

    def _split(self, index: int, node: Node, source: str) -> list[int] | None:
        graph, op = self.graph, node.op
        if index in self._carried:
            return [graph.add(_column(node, ()), source) for _ in range(node.shape[-1])]
        if not self._inputs_of(index) or not node.args:
            return None
        reads_columns = _is_narrow(graph.nodes[node.args[0]])
        if isinstance(op, Slice) and _cuts_columns(node) and reads_columns:
            return self.of(node.args[0])[op.start : op.stop : op.step]  # type: ignore[index]
        if isinstance(op, Cat) and _cuts_columns(node) and _is_narrow(node):
            return [each for arg in node.args for each in self.of(arg)]
        if (op == FINAL or isinstance(op, Pointwise)) and not self._joins.isdisjoint(node.args):
            return self._mapped(node, source)
        if _sums_columns(node) and reads_columns and graph.nodes[node.args[0]].dtype is node.dtype:
            total, *terms = self.of(node.args[0])
            for term in terms:
                total = graph.add(node._replace(op=ADD, args=(total, term)), source)
            return [total]
        return None

    def rule(self, graph: GraphBuilder, index: int, node: Node) -> int:
        self.graph, source = graph, self._scan.sources[index]
        columns = self._split(index, node, source)
        if not columns:
            position = graph.add(node, source)
            is_new = position == len(graph.nodes) - 1
            if is_new and self._inputs_of(index) and isinstance(node.op, Pointwise):
                self._elementwise.add(position)
            return position
        if len(columns) == 1:
            return columns[0]
        joined = graph.add(node._replace(op=Cat(len(node.shape) - 1), args=(*columns,)), source)
        self._columns[joined] = columns
        self._joins.add(joined)
        return joined


def with_columns_apart(scan: Scan) -> Scan:
    """Only a scan that cuts its state often gains, such as one whose step is a ring's period."""
    nodes, live = scan.nodes, scan.live()
    carried = {carry.node for carry in scan.carries if _is_narrow(nodes[carry.node])}
    carried = (carried & live) - {end.node for end in scan.given}
    cuts = sum(_cuts_columns(nodes[index]) for index in live & descendants(nodes, carried))
    if cuts < _FEWEST_CUTS:
        return scan
    columns = _Columns(scan, carried)
    cut, carries = rewritten(scan, columns.rule), list[Carry]()
    for old, carry in zip(scan.carries, cut.carries, strict=True):
        ends = map(columns.of, (carry.node, carry.next, carry.first))
        carries += map(Carry, *ends) if old.node in carried else [carry]
    graph = columns.graph
    cut = cut._replace(nodes=(*graph.nodes,), sources=(*graph.sources,), carries=(*carries,))
    return cut if len(cut.live()) <= _MOST_NODES else scan
