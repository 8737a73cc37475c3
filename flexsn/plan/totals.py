"""The pass that sums a static's gradient over time without holding that of every step.

The sum moves in through linear operators, until it meets a product, a convolution or a lookup's
gradient, whose own sum then takes time along, or an element-wise value, which a kernel adds up.
"""

import functools

import torch

from flexsn.ir.linearity import linear_group
from flexsn.ir.lookups import PUTS, picks
from flexsn.ir.ops import (
    ADD,
    ARGUMENT,
    CAST,
    FINAL,
    PRODUCT,
    RESHAPE,
    WHERE,
    AtenCall,
    Cat,
    Constant,
    Item,
    Permute,
    Pointwise,
    SumOverSteps,
    calls,
    is_elementwise,
)
from flexsn.ir.program import COMPUTE_TYPE, Node, ancestors
from flexsn.plan.graph import GraphBuilder
from flexsn.plan.liveness import steps_before
from flexsn.plan.scan import Carry, End, Kind, Scan

CONVOLUTION_BACKWARD = torch.ops.aten.convolution_backward.default
_INPUT_GRADIENT = Item(0)  # A convolution's other two gradients are sums over the batch.
_SIDE_BY_SIDE, _TRANSPOSED = Cat(1), Permute((1, 0))


class _Totals:
    def __init__(self, scan: Scan) -> None:
        self.graph = GraphBuilder(scan.nodes, scan.sources)
        self.carries: list[Carry] = []
        self._nodes, self._varying = self.graph.nodes, scan.varying()
        self._given = {end.node for end in scan.given}
        self._flags = [carry for carry in scan.carries if carry.uniform]
        self._known: dict[tuple[int, int | None], int] = {}

    def _terms(self, node: Node) -> tuple[int, ...]:
        """The positions of the operands in which a node is linear, the others being constant."""
        moving = [i for i, arg in enumerate(node.args) if arg in self._varying]
        if self._flag(node) is not None:
            moving.remove(0)
        group = linear_group(node, moving)
        return (
            group if all(self._nodes[node.args[i]].dtype.is_floating_point for i in group) else ()
        )

    def _flag(self, node: Node) -> int | None:
        """The condition, if the node is a whole value at some steps and zero at the others."""
        if node.op != WHERE:
            return None
        condition, _, otherwise = node.args
        is_flag = condition in self._varying and not self._nodes[condition].shape
        return condition if is_flag and self._is_zero(otherwise) else None

    def _is_zero(self, index: int) -> bool:
        node = self._nodes[index]
        return self._is_zero(node.args[0]) if node.op == CAST else node.op == Constant(0.0)

    def _sums_already(self, node: Node) -> tuple[int, ...]:
        """The factors of a product, or of a convolution's or a lookup's gradient."""
        if node.op == PRODUCT and self._varying.issuperset(node.args):
            return node.args
        if isinstance(node.op, AtenCall) and node.op.operator in PUTS:
            timed = [arg in self._varying for arg in node.args]
            terms, base = PUTS[node.op.operator]
            starts_at_zero = base is None or self._is_zero(node.args[base])
            return (node.args[terms],) if starts_at_zero and picks(node.op, timed) else ()
        if isinstance(node.op, Item) and node.op != _INPUT_GRADIENT:
            call = self._nodes[node.args[0]]
            if calls(call.op, CONVOLUTION_BACKWARD):
                gradient, source, weight = call.args
                return () if weight in self._varying else (gradient, source)
        return ()

    def _gains(self, index: int) -> bool:
        """Whether moving the sum into a node leads to one that is not element-wise."""
        node = self._nodes[index]
        if index not in self._varying or index in self._given:
            return False
        if not is_elementwise(node.op):
            return bool(self._terms(node) or self._sums_already(node))
        return any(self._gains(node.args[position]) for position in self._terms(node))

    def _add(self, node: Node, source: str) -> int:
        index = self.graph.add(node, source)
        if not self._varying.isdisjoint(node.args):
            self._varying.add(index)
        return index

    def _is_transposed(self, index: int) -> bool:
        """For a batch of one, the trace has a reshape in the place of a transposition."""
        op, _, args, shape = self._nodes[index]
        is_column = (
            op == RESHAPE and shape[1:] == (1,) and self._nodes[args[0]].shape == shape[::-1]
        )
        return op == _TRANSPOSED or is_column

    def _in_parts(self, product: Node, source: str) -> int | None:
        """A product with `cat([x, s], 1)` as the join of two, so that no sequence is copied."""
        nodes, (left, right) = self._nodes, product.args
        if nodes[right].op == _SIDE_BY_SIDE:
            dim, pairs = 1, [(left, part) for part in nodes[right].args]
        elif self._is_transposed(left) and nodes[nodes[left].args[0]].op == _SIDE_BY_SIDE:
            turned = (
                nodes[left]._replace(args=(part,), shape=nodes[part].shape[::-1])
                for part in nodes[nodes[left].args[0]].args
            )
            dim, pairs = 0, [(self._add(part, source), right) for part in turned]
        else:
            return None
        if len(product.shape) != 2 or not all(map(self._varying.issuperset, pairs)):
            return None
        shapes = ((nodes[a].shape[0], nodes[b].shape[1]) for a, b in pairs)
        parts = map(functools.partial(Node, PRODUCT, product.dtype), pairs, shapes)
        args = tuple(self._add(part, source) for part in parts)
        return self._add(product._replace(op=Cat(dim), args=args), source)

    def _masked(self, index: int, flag: int | None) -> int:
        node = self._nodes[index]
        if flag is None:
            return index
        args = (flag, index, self.graph.constant(0, node.dtype))
        return self.graph.add(Node(WHERE, node.dtype, args, node.shape))

    def of(self, index: int, flag: int | None = None) -> int:
        """The sum over the steps at which the flag holds."""
        if (index, flag) not in self._known:
            self._known[index, flag] = index if self._is_zero(index) else self._total(index, flag)
        return self._known[index, flag]

    def _total(self, index: int, flag: int | None) -> int:
        graph, node, source = self.graph, self._nodes[index], self.graph.sources[index]
        if not self._gains(index):
            return self._accumulated(self._masked(index, flag))
        if node.op == PRODUCT and (joined := self._in_parts(node, source)) is not None:
            return self.of(joined, flag)
        if isinstance(node.op, AtenCall) and (terms := self._sums_already(node)):
            args = tuple(self._masked(arg, flag) if arg in terms else arg for arg in node.args)
            return graph.add(node._replace(op=SumOverSteps(node.op), args=args), source)
        if factors := self._sums_already(node):
            return self._along(node, factors, flag, source)
        if (inner := self._flag(node)) is not None:
            flags = (inner, inner if flag is None else flag)
            total = self.of(
                node.args[1], graph.add(Node(Pointwise("bitwise_and"), torch.bool, flags))
            )
            return graph.add(Node(CAST, node.dtype, (total,), node.shape))
        terms = self._terms(node)
        args = tuple(self.of(a, flag) if i in terms else a for i, a in enumerate(node.args))
        return graph.add(node._replace(args=args), source)

    def _along(self, node: Node, factors: tuple[int, ...], flag: int | None, source: str) -> int:
        """The total of a product, or of an item of a convolution's gradients."""
        graph, inner = self.graph, node if node.op == PRODUCT else self._nodes[node.args[0]]
        if factors[1] not in self._varying:  # The convolution gets the same image at each step.
            op = inner.op
            args: tuple[int, ...] = (self.of(factors[0], flag), factors[1])
        else:
            # A mask would cost a pass over each factor, and one of them may be the input.
            skipped = 0 if flag is None else steps_before(self._nodes, self._flags, flag)
            op = SumOverSteps(inner.op, skipped)
            args = tuple(self._masked(factor, None if skipped else flag) for factor in factors)
        total = graph.add(inner._replace(op=op, args=args + inner.args[2:]), source)
        return total if inner is node else graph.add(node._replace(args=(total,)), source)

    def _accumulated(self, index: int) -> int:
        graph, node = self.graph, self._nodes[index]
        wide = Node(ARGUMENT, COMPUTE_TYPE[node.dtype], shape=node.shape)
        total, term = graph.add(wide), graph.add(wide._replace(op=CAST, args=(index,)))
        following = graph.add(wide._replace(op=ADD, args=(total, term)), graph.sources[index])
        self.carries.append(Carry(total, following, graph.zeros(wide)))
        final = graph.add(wide._replace(op=FINAL, args=(total,)))
        return graph.add(Node(CAST, node.dtype, (final,), node.shape))


def _other_terms(scan: Scan, index: int, carried: int) -> list[int] | None:
    """What is added to a carry, if the node is such a sum. A flag masks only a carry of zeros."""
    op, _, args, _ = scan.nodes[index]
    if op == WHERE and args[1] == carried:
        flags = {carry.node for carry in scan.carries if carry.uniform}
        read = (i for i in ancestors(scan.nodes, args[:1]) if scan.nodes[i].op == ARGUMENT)
        return [] if (arguments := {*read}) and flags >= arguments else None
    if index == carried:
        return []
    for own, other in (args, args[::-1]) if op == ADD else ():
        if (terms := _other_terms(scan, own, carried)) is not None:
            return [*terms, other]
    return None


def _mere_sums(scan: Scan) -> dict[int, tuple[Carry, list[int]]]:
    """By the node of its last value: each gradient of a state that only collects some terms."""
    found, nodes = {}, scan.nodes
    finals = {scan.final_of(end): end.node for end in scan.made}
    for carry in scan.carries if scan.reverse else ():
        if carry.node in finals and (terms := _other_terms(scan, carry.next, carry.node)):
            read = [*terms, *(each.next for each in scan.carries if each != carry)]
            read += [end.node for end in scan.made if end.node != finals[carry.node]]
            is_alike = all(nodes[term].shape == nodes[carry.node].shape for term in terms)
            if is_alike and carry.node not in ancestors(nodes, read):
                found[finals[carry.node]] = carry, terms
    return found


def with_totals(scan: Scan) -> Scan:
    """The scan with nodes that compute its sums, so that no end has to add anything up."""
    totals, sums, made = _Totals(scan), _mere_sums(scan), []
    for node, buffer in scan.made:
        if buffer.kind is Kind.SUM:
            node, buffer = totals.of(node), buffer._replace(kind=Kind.STEP)
        elif node in sums:
            carry, terms = sums[node]
            add, node = scan.nodes[carry.next]._replace(op=ADD), carry.first
            for term in terms:
                node = totals.graph.add(add._replace(args=(node, totals.of(term))))
        made.append(End(node, buffer))
    nodes, sources = tuple(totals.graph.nodes), tuple(totals.graph.sources)
    carries = (*scan.carries, *totals.carries)
    return scan._replace(nodes=nodes, sources=sources, carries=carries, made=tuple(made))
