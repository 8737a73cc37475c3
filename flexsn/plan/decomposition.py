"""The pass that writes a cycle's operators in those which a kernel over rows has.

Those are element-wise work, views, sums, maxima, `gather` and products with a weight. Torch's own
operator is faster wherever it runs, so a cycle is rewritten only if it then becomes one kernel.
"""

import math
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import torch

from flexsn.host.private_torch import schema
from flexsn.ir.evaluate import filled_in
from flexsn.ir.ops import EXACT, PRODUCT, AtenCall, Item, Operand
from flexsn.ir.program import Node
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Scan
from flexsn.plan.split import How, Piece, cycles_of, split
from flexsn.stepping.step import HALF_TYPES
from flexsn.trace import views
from flexsn.trace.terms import Builder, Term, call

aten = torch.ops.aten
RunsAsKernel = Callable[[Scan, Piece], bool]  # Whether a piece is a cycle that runs as one kernel.
Results = Term | Sequence[Term | None] | None  # None leaves the operator as it is.
Dims = Sequence[int] | None


class _OnAGraph(Builder):
    """Its terms are the nodes of a graph."""

    def __init__(self, graph: GraphBuilder, source: str) -> None:
        super().__init__(EXACT | {"sqrt", "exp", "log"})
        self._graph, self.nodes, self.source = graph, graph.nodes, source

    def append(self, node: Node) -> Term:
        return Term(self, self._graph.add(node, self.source))


# Reductions. Each keeps its dimensions, unless it is told otherwise.


def _dims(x: Term, dims: Dims) -> tuple[int, ...]:
    return tuple(sorted(dim % len(x.shape) for dim in dims or range(len(x.shape))))


def _reduced(operator: Any, x: Term, dims: Dims, keeps: bool = True) -> Term:
    dims = _dims(x, dims)
    shape = [1 if d in dims else size for d, size in enumerate(x.shape) if keeps or d not in dims]
    op = AtenCall(operator, (Operand(0), dims, keeps))
    return x.builder.append(Node(op, x.dtype, (x.index,), tuple(shape)))


def _sum(x: Term, dims: Dims, keeps: bool = True) -> Term:
    return _reduced(aten.sum.dim_IntList, x, dims, keeps)


def _count(x: Term, dims: Dims) -> int:
    return math.prod(x.shape[dim] for dim in _dims(x, dims))


def _mean(x: Term, dims: Dims, keeps: bool = True, dtype: Any = None) -> Term:
    return _sum(x, dims, keeps) / _count(x, dims)


def _variance(x: Term, dims: Dims, correction: float | None, keeps: bool) -> Term:
    """From the distances to the mean, since a difference of two means would cancel."""
    centred, lost = x - _mean(x, dims), 1 if correction is None else correction
    return _sum(centred * centred, dims, keeps) / max(_count(x, dims) - lost, 0)


def _vector_norm(x: Term, order: float, dims: Dims, keeps: bool, dtype: Any) -> Results:
    if order == 2:
        return call("sqrt", _sum(x * x, dims, keeps))
    return _sum(abs(x), dims, keeps) if order == 1 else None


def _below_the_peak(x: Term, dim: int) -> Term:
    return x - _reduced(aten.amax.default, x, [dim])


def _softmax(x: Term, dim: int, _: bool) -> Term:
    powers = call("exp", _below_the_peak(x, dim))
    return powers / _sum(powers, [dim])


def _log_softmax(x: Term, dim: int, _: bool) -> Term:
    shifted = _below_the_peak(x, dim)
    return shifted - call("log", _sum(call("exp", shifted), [dim]))


# Norms.


class _Normalised(NamedTuple):
    y: Term
    mean: Term
    variance: Term
    inverse: Term  # Of the standard deviation.


def _normalised(x: Term, dims: Dims, weight: Any, bias: Any, eps: float) -> _Normalised:
    mean, variance = _mean(x, dims), _variance(x, dims, 0, True)
    y = (x - mean) * (inverse := 1 / call("sqrt", variance + eps))
    y = y if weight is None else y * weight
    return _Normalised(y if bias is None else y + bias, mean, variance, inverse)


def _through_a_norm(grad: Term, unit: Term, inverse: Term, dims: Dims) -> Term:
    """`unit` is the normalised value, before any weight, and `grad` is its gradient."""
    return (grad - _mean(grad, dims) - unit * _mean(grad * unit, dims)) * inverse


def _layer_norm(x: Term, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Results:
    y, mean, _, inverse = _normalised(x, range(-len(shape), 0), weight, bias, eps)
    return y, mean, inverse


def _layer_norm_backward(
    grad: Term, x: Term, shape: Sequence[int], mean: Term, inverse: Term, weight: Any, *_: Any
) -> Results:
    unit, outer = (x - mean) * inverse, range(len(x.shape) - len(shape))
    scaled = grad if weight is None else grad * weight
    sums = (_sum(each, outer, False) if outer else each for each in (grad * unit, grad))
    return _through_a_norm(scaled, unit, inverse, range(-len(shape), 0)), *sums


def _by_channel(x: Term, *values: Any) -> list[Any]:
    shape = (1, x.shape[1], *[1] * (len(x.shape) - 2))
    return [each and views.reshape(each, shape) for each in values]


def _batch_norm(x: Term, weight: Any, bias: Any, *rest: Any) -> Results:
    old_mean, old_variance, training, momentum, eps = rest
    dims = (0, *range(2, len(x.shape)))
    if not training or (count := _count(x, dims)) < 2:
        return None
    y, *statistics = _normalised(x, dims, *_by_channel(x, weight, bias), eps)  # type: ignore[call-arg]
    mean, variance, inverse = (views.reshape(each, x.shape[1:2]) for each in statistics)
    pairs = (old_mean, mean), (old_variance, variance * (count / (count - 1)))
    return y, mean, inverse, *(old and (1 - momentum) * old + momentum * new for old, new in pairs)


def _batch_norm_backward(grad: Term, x: Term, weight: Any, *rest: Any) -> Results:
    _, _, mean, inverse, training, *_ = rest
    if not training:
        return None
    dims, (weight, mean, inverse) = (
        (0, *range(2, len(x.shape))),
        _by_channel(x, weight, mean, inverse),
    )
    unit = (x - mean) * inverse
    through = _through_a_norm(grad, unit, inverse if weight is None else inverse * weight, dims)
    return through, *(views.reshape(_sum(each, dims), x.shape[1:2]) for each in (grad * unit, grad))


# Delay lines.


def _roll(x: Term, shifts: Sequence[int], dims: Sequence[int]) -> Results:
    for shift, dim in zip(shifts, (dim % len(x.shape) for dim in dims), strict=False):
        size = x.shape[dim]
        cut = -shift % max(size, 1)
        x = views.cat([views.narrow(x, dim, cut, size), views.narrow(x, dim, 0, cut)], dim)
    return x if dims else None


def _padded(x: Term, pads: Sequence[int], value: float) -> Term:
    """A negative pad cuts."""
    for dim, before, after in zip(
        reversed(range(len(x.shape))), pads[::2], pads[1::2], strict=False
    ):
        kept = views.narrow(x, dim, max(-before, 0), x.shape[dim] + min(after, 0))
        shapes = ((*x.shape[:dim], max(n, 0), *x.shape[dim + 1 :]) for n in (before, after))
        first, last = (views.expand(x.coerce(value), shape) for shape in shapes)
        x = views.cat([first, kept, last], dim)
    return x


def _by_indices(operator: Any, x: Term, dim: int, indices: Term, *terms: Term) -> Results:
    """`index_select` or `index_add`, as the operator that has an index for each element."""
    if len(indices.shape) != 1:
        return None
    dim %= len(x.shape)
    column = views.reshape(indices, (*indices.shape, *[1] * (len(x.shape) - 1 - dim)))
    few = (*x.shape[:dim], *indices.shape, *x.shape[dim + 1 :])
    args = x, views.expand(column.to(torch.int64), few), *terms
    op = AtenCall(operator, (Operand(0), dim, *map(Operand, range(1, len(args)))))
    node = Node(op, x.dtype, tuple(arg.index for arg in args), x.shape if terms else few)
    return x.builder.append(node)


# Each takes the arguments in the order of the operator's schema.
_FORMULAS: dict[Any, Callable[..., Results]] = {
    aten.mean.dim: _mean,
    aten.var.correction: _variance,
    aten.std.correction: lambda *args: call("sqrt", _variance(*args)),
    aten.linalg_vector_norm.default: _vector_norm,
    aten._softmax.default: _softmax,
    aten._log_softmax.default: _log_softmax,
    aten._softmax_backward_data.default: lambda g, y, dim, _: (g - _sum(g * y, [dim])) * y,
    aten._log_softmax_backward_data.default: (
        lambda g, y, dim, _: g - call("exp", y) * _sum(g, [dim])
    ),
    aten.native_layer_norm.default: _layer_norm,
    aten.native_layer_norm_backward.default: _layer_norm_backward,
    aten.native_batch_norm.default: _batch_norm,
    aten._native_batch_norm_legit_functional.default: _batch_norm,
    aten._native_batch_norm_legit.no_stats: lambda x, weight, bias, *rest: _batch_norm(
        x, weight, bias, None, None, *rest
    ),
    aten.native_batch_norm_backward.default: _batch_norm_backward,
    aten.roll.default: _roll,
    aten.constant_pad_nd.default: _padded,
    aten.index_select.default: lambda *args: _by_indices(aten.gather.default, *args),
    aten.index_add.default: lambda x, dim, indices, terms, scale: (
        _by_indices(aten.scatter_add.default, x, dim, indices, terms) if scale == 1 else None
    ),
}


# Products.


def _widened(left: Term, right: Term, *biases: Term) -> Term:
    """Torch multiplies half types exactly, adds terms and bias in float32, and rounds once."""
    args, shape = (
        (left.to(torch.float32), right.to(torch.float32)),
        (*left.shape[:-1], right.shape[-1]),
    )
    total = left.builder.append(Node(PRODUCT, torch.float32, tuple(a.index for a in args), shape))
    return sum((bias.to(torch.float32) for bias in biases), total).to(left.dtype)


def _with_a_vector(left: Term, right: Term) -> Results:
    """A product of two values that vary, as fast weights have it."""
    if left.shape[-1] == 1:
        return left * right
    if right.shape[-1] == 1:
        return _sum(left * views.transpose(right), [-1])
    return _sum(views.transpose(left) * right, [-2]) if left.shape[-2] == 1 else None


def _decomposed(node: Node, operands: list[Term], all_vary: bool) -> Results:
    op, types = node.op, {each.dtype for each in operands if each.floating}
    if len(types) != 1 or not operands[0].shape or 0 in operands[0].shape:
        return None
    is_half = types <= {*HALF_TYPES}
    if op == PRODUCT and is_half:
        return _widened(*operands)
    if op == PRODUCT:
        return _with_a_vector(*operands) if all_vary else None
    assert isinstance(op, AtenCall)
    given = {key: filled_in(value, operands, None) for key, value in op.keywords}  # type: ignore[arg-type]
    args = filled_in(op.args, operands, None)  # type: ignore[arg-type]
    args += [given.get(a.name, a.default_value) for a in schema(op.operator).arguments[len(args) :]]
    if op.operator in _WITH_BIAS:
        return _widened(*args[1:3], args[0]) if is_half and args[3:] == [1, 1] else None
    is_plain = operands[0].floating and not is_half and given.get("dtype") is None
    return _FORMULAS[op.operator](*args) if is_plain else None


_WITH_BIAS = (aten.addmm.default, aten.baddbmm.default)


def _may_be_decomposed(node: Node) -> bool:
    op = node.op
    return op == PRODUCT or (isinstance(op, AtenCall) and op.operator in (*_FORMULAS, *_WITH_BIAS))


def _rewritten(scan: Scan, chosen: Container[int]) -> tuple[Scan, dict[int, set[int]]]:
    """The scan, and for each node that it has decomposed, those that have taken its place."""
    varying, several, parts = scan.varying(), dict[int, Any](), dict[int, set[int]]()

    def rule(graph: GraphBuilder, index: int, node: Node) -> int:
        old = scan.nodes[index]
        if isinstance(node.op, Item) and old.args[0] in several:
            return several[old.args[0]][node.op.position].index
        if index in chosen:
            builder, start = _OnAGraph(graph, scan.sources[index]), len(graph.nodes)
            operands = [Term(builder, arg) for arg in node.args]
            if (results := _decomposed(node, operands, varying.issuperset(old.args))) is not None:
                parts[index] = set(range(start, len(graph.nodes)))
                if isinstance(results, Term):
                    return results.index
                several[index] = results
        return graph.add(node, scan.sources[index])

    return rewritten(scan, rule), parts


def with_cycles_decomposed(scan: Scan, runs_as_kernel: RunsAsKernel) -> Scan:
    def is_a_candidate(index: int) -> bool:
        node = scan.nodes[index]
        is_plain_product = node.op == PRODUCT and not varying.issuperset(node.args)
        return _may_be_decomposed(node) and not (is_plain_product and node.dtype not in HALF_TYPES)

    varying = scan.varying()
    if not (candidates := set(filter(is_a_candidate, scan.live() & varying))):
        return scan
    if not any(cycles := [*map(candidates.intersection, cycles_of(scan))]):
        return scan
    trial, parts = _rewritten(scan, set[int]().union(*cycles))
    stepped = (p for p in split(trial) if p.how is How.CYCLE and not runs_as_kernel(trial, p))
    outside = {index for piece in stepped for index in piece.body} if parts else set()
    kept = [each for each in cycles if all(outside.isdisjoint(parts.get(i, ())) for i in each)]
    chosen = parts.keys() & set[int]().union(*kept)
    if not chosen:
        return scan
    return trial if chosen == parts.keys() else _rewritten(scan, chosen)[0]
