"""The pass that joins the gradients of a tensor's slices, where autograd pads and adds them.

The gradient of each slice is as large as the whole tensor, and zero outside the slice. A cell that
cuts its gates out of one product would otherwise store that whole for every gate and step.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flexsn.ir.ops import ADD, CAST, Cat, Constant, Slice
from flexsn.ir.program import Node
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Scan, descendants


class _Part(NamedTuple):
    start: int
    stop: int
    node: int


def _is_zero(nodes: Sequence[Node], index: int) -> bool:
    op, _, args, _ = nodes[index]
    return _is_zero(nodes, args[0]) if op == CAST or isinstance(op, Slice) else op == Constant(0.0)


def _parts(nodes: Sequence[Node], joined: Node, dim: int) -> Iterator[_Part]:
    """Those of a join that are not its padding."""
    start = 0
    for arg in joined.args:
        stop = start + nodes[arg].shape[dim]
        if not _is_zero(nodes, arg):
            yield _Part(start, stop, arg)
        start = stop


def _joined(graph: GraphBuilder, total: Node) -> Node | None:
    """A join that has the value of this sum, if its terms are padded parts that do not overlap."""
    left, right = (graph.nodes[arg] for arg in total.args)
    op, shape = left.op, total.shape
    if not (isinstance(op, Cat) and op == right.op and left.shape == right.shape == shape):
        return None

    def padding(size: int) -> list[int]:
        blank = total._replace(shape=(*shape[: op.dim], size, *shape[op.dim + 1 :]))
        return [graph.zeros(blank)] if size else []

    args, end = list[int](), 0
    for part in sorted([*_parts(graph.nodes, left, op.dim), *_parts(graph.nodes, right, op.dim)]):
        if part.start < end:
            return None
        args += [*padding(part.start - end), part.node]
        end = part.stop
    return total._replace(op=op, args=(*args, *padding(shape[op.dim] - end)))


def with_gradients_joined(scan: Scan) -> Scan:
    """It takes only gradients, since adding the padding would turn a value of -0.0 into 0.0."""
    nodes, carried = scan.nodes, (carry.node for carry in scan.carries)
    gradients = descendants(nodes, carried) if scan.reverse else ()
    if not any(isinstance(nodes[index].op, Cat) for index in gradients):
        return scan

    def rule(graph: GraphBuilder, index: int, node: Node) -> int:
        joined = _joined(graph, node) if node.op == ADD and index in gradients else None
        return graph.add(joined or node, scan.sources[index])

    return rewritten(scan, rule)
