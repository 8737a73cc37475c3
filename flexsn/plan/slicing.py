"""Two passes that keep element-wise work inside the kernels which read it.

A product and a slice each need their operands as tensors. So `(x @ w + b).chunk(4, 1)`, as gated
cells have it, would store the sum for all steps, only for the next kernel to read it in parts.
"""

from collections import defaultdict
from collections.abc import Container

from flexsn.ir.ops import MUL, PRODUCT, Pointwise, Slice
from flexsn.ir.program import Node
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Scan


def _is_outer(scan: Scan, product: int) -> bool:
    left = scan.nodes[scan.nodes[product].args[0]]
    return left.shape[-1] == 1 and left.dtype.is_floating_point


def with_outer_products_elementwise(scan: Scan) -> Scan:
    """A column times a row has no sum, as when a layer has a single input."""
    products = (index for index in scan.varying() if scan.nodes[index].op == PRODUCT)
    outer = {index for index in products if _is_outer(scan, index)}

    def rule(graph: GraphBuilder, index: int, node: Node) -> int:
        return graph.add(node._replace(op=MUL) if index in outer else node, scan.sources[index])

    return rewritten(scan, rule) if outer else scan


def _read_only_in_slices(scan: Scan) -> set[int]:
    """The element-wise nodes that only slices read, and that read at most one whole sequence."""
    nodes, varying, live, inputs_of = scan.nodes, scan.varying(), scan.live(), scan.inputs_of()
    readers, found = defaultdict[int, list[int]](list), set[int]()
    for index in live:
        for arg in inputs_of(index):
            readers[arg].append(index)
    made = {end.node for end in scan.made}
    for index in sorted((live & varying) - made, reverse=True):
        op, _, args, shape = nodes[index]
        wholes = [arg for arg in args if arg in varying and nodes[arg].shape == shape]
        if isinstance(op, Pointwise) and inputs_of(index) == args and len(wholes) <= 1:
            alike = (each for each in readers[index] if each in found)
            passed_on = {each for each in alike if nodes[each].shape == shape}
            if all(isinstance(nodes[each].op, Slice) for each in {*readers[index]} - passed_on):
                found.add(index)
    return found


def _sliced(graph: GraphBuilder, cut: Node, dissolved: Container[int], source: str) -> int:
    """Add a slice. That of a dissolved node is its operator, on the slices of its operands."""
    op, whole = cut.op, graph.nodes[cut.args[0]]
    if cut.args[0] not in dissolved:
        return graph.add(cut, source)
    assert isinstance(op, Slice)
    args = []
    for arg in whole.args:
        operand = graph.nodes[arg]
        dim = op.dim - len(whole.shape) + len(operand.shape)
        if dim < 0 or operand.shape[dim] != whole.shape[op.dim]:  # It is broadcast there.
            args.append(arg)
            continue
        shape = (*operand.shape[:dim], cut.shape[op.dim], *operand.shape[dim + 1 :])
        part = Node(Slice(dim, op.start, op.stop, op.step), operand.dtype, (arg,), shape)
        args.append(_sliced(graph, part, dissolved, source))
    return graph.add(whole._replace(args=tuple(args), shape=cut.shape), graph.sources[cut.args[0]])


def with_early_slices(scan: Scan) -> Scan:
    """The scan with each slice taken before the element-wise work that only slices read."""
    chosen, dissolved = _read_only_in_slices(scan), set[int]()

    def rule(graph: GraphBuilder, index: int, node: Node) -> int:
        if isinstance(node.op, Slice):
            return _sliced(graph, node, dissolved, scan.sources[index])
        end = len(graph.nodes)
        position = graph.add(node, scan.sources[index])
        if index in chosen and position >= end:  # Otherwise another node has taken its place.
            dissolved.add(position)
        return position

    return rewritten(scan, rule) if chosen else scan
