"""The passes that a scan goes through before it is split into pieces, in their order."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from flexsn.ir.batch import for_batch
from flexsn.ir.ops import ADD, CAST, MUL, PRODUCT, Cat, Constant, Pointwise, Slice
from flexsn.ir.program import Node
from flexsn.plan.columns import with_columns_apart
from flexsn.plan.contractions import with_contractions
from flexsn.plan.decomposition import RunsAsKernel, with_cycles_decomposed
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Scan, descendants
from flexsn.plan.totals import with_totals

# The pass that joins the gradients of a tensor's slices, where autograd pads and adds them. The
# gradient of each slice is as large as the whole tensor, and zero outside the slice. A cell that
# cuts its gates out of one product would otherwise store that whole for every gate and step.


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


# Two passes that keep element-wise work inside the kernels which read it. A product and a slice
# each need their operands as tensors. So `(x @ w + b).chunk(4, 1)`, as gated cells have it, would
# store the sum for all steps, only for the next kernel to read it in parts.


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


def ready_to_split(scan: Scan, batch: int, runs_as_kernel: RunsAsKernel) -> Scan:
    """A pass takes a scan and gives one whose ends have the same names and values."""
    scan = scan._replace(nodes=tuple(for_batch(node, batch) for node in scan.nodes))
    scan = with_columns_apart(with_gradients_joined(scan))
    scan = with_totals(with_cycles_decomposed(scan, runs_as_kernel))
    return with_contractions(with_early_slices(with_outer_products_elementwise(scan)))
