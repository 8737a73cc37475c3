"""Lowers the graph from `make_fx` to the nodes of a program, which have shapes and no aliases."""

import operator
from collections.abc import Container, Iterable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, fx

from flexsn.errors import Unfusable
from flexsn.host.private_torch import schema
from flexsn.ir.draws import DROPOUT_MASK, FILLS, is_random
from flexsn.ir.evaluate import sees_memory
from flexsn.ir.ops import ARGUMENT, CAST, Item
from flexsn.ir.program import COMPUTE_TYPE, Node, stripped, type_name
from flexsn.trace import views
from flexsn.trace.calls import Calls, Traced
from flexsn.trace.cuda_rounding import dropped_out
from flexsn.trace.leaves import Leaf
from flexsn.trace.pointwise import is_pointwise, lower_pointwise
from flexsn.trace.terms import Builder, Term, where
from flexsn.trace.views import (
    Alias,
    Lens,
    Storage,
    expanding,
    fresh,
    narrowing,
    permuting,
    reshaping,
)

aten = torch.ops.aten

_COPIES = {aten.clone, aten._to_copy, aten.lift_fresh_copy}
# What each factory fills its result with.
_FILLED_WITH_NUMBER: dict[Any, int] = {
    **dict.fromkeys([aten.zeros, aten.zeros_like, aten.new_zeros, aten.zero], 0),
    aten._efficientzerotensor: 0,
    **dict.fromkeys([aten.empty, aten.empty_like, aten.new_empty, aten.new_empty_strided], 0),
    **dict.fromkeys([aten.ones, aten.ones_like, aten.new_ones], 1),
}
_FILLED_WITH_ARGUMENT_AT: dict[Any, int] = {
    **dict.fromkeys([*_COPIES, aten.scalar_tensor], 0),
    **dict.fromkeys([aten.full, aten.full_like, aten.fill, aten.copy], 1),
    aten.new_full: 2,
}


def packet_of(node: fx.Node) -> Any:
    """Its operator, whichever overload it is."""
    return node.target.overloadpacket  # type: ignore[union-attr]


def content_of(node: fx.Node) -> Any:
    """The number or the node that a factory or a copy fills its result with, or else None."""
    if (position := _FILLED_WITH_ARGUMENT_AT.get(packet_of(node))) is not None:
        return node.args[position]
    return _FILLED_WITH_NUMBER.get(packet_of(node))


def arguments_of(node: fx.Node) -> list[Any]:
    """All of them, in the order of the schema."""
    rest = schema(node.target).arguments[len(node.args) :]
    return [*node.args, *(node.kwargs.get(each.name, each.default_value) for each in rest)]


def refusal_of(node: fx.Node, fault: str) -> Unfusable:
    return Unfusable(f"{node.meta.get('origin', node.target)} {fault}", node.meta.get("source", ""))


_RESHAPES = {"view", "_unsafe_view", "unsqueeze", "squeeze", "alias", "detach"}
_RESHAPES |= {"lift_fresh", "_reshape_alias"}
_PRODUCTS = ("mm", "bmm", "mv", "addmm", "baddbmm")
_SPLITS = (aten.split, aten.unsafe_split, aten.split_with_sizes, aten.unsafe_split_with_sizes)
_SCATTERS = {aten.diagonal: aten.diagonal_scatter, aten.as_strided: aten.as_strided_scatter}
_SCATTERS[aten.slice] = aten.slice_scatter
# These take the forward pass's input after the gradient, and look only at its shape.
IGNORE_THEIR_INPUT = (
    aten.max_pool2d_with_indices_backward.default,
    aten.avg_pool2d_backward.default,
    aten._adaptive_avg_pool2d_backward.default,
)

# An operator with several results has a list. A refusal counts only if something reads it.
Lowered = Alias | Sequence[Alias | None] | Unfusable


class Lowering:
    def __init__(self, leaves: Iterable[Leaf], operators: Container[str]) -> None:
        self.builder = Builder(operators)
        self.calls = Calls(self.builder)
        # Views and joins may cancel at the traced sizes, and then leave no node to tell of them.
        self.has_rearranged = False
        self._arguments: dict[int, Term] = {}  # By the id of a leaf's tensor, as is the next.
        self._leaves: dict[int, Lowered] = {}
        self._values: dict[fx.Node, Any] = {}
        for leaf in leaves:
            self._leaves[id(leaf.tensor)] = self._declare(leaf)

    def _declare(self, leaf: Leaf) -> Lowered:
        dtype, shape = leaf.tensor.dtype, tuple(leaf.tensor.shape)
        if dtype not in COMPUTE_TYPE:
            return Unfusable(f"`{leaf.name}` has the type {dtype}, which kernels lack")
        term = self.builder.append(Node(ARGUMENT, dtype, shape=shape))
        self._arguments[id(leaf.tensor)] = term
        return Alias(Storage(term, leaf))

    def _alias(self, end: Any) -> Alias:
        """That of a node or a leaf. Raises Unfusable."""
        value = self._leaves[id(end.tensor)] if isinstance(end, Leaf) else self._values[end]
        if isinstance(value, Unfusable):
            raise value
        assert isinstance(value, Alias)
        return value

    def memory_of(self, end: Leaf | fx.Node) -> Storage:
        return self._alias(end).storage

    def has_argument(self, leaf: Leaf) -> bool:
        return id(leaf.tensor) in self._arguments

    def argument(self, leaf: Leaf) -> int:
        """The node that takes a leaf's value. Raises Unfusable."""
        self._alias(leaf)
        return self._arguments[id(leaf.tensor)].index

    def result(self, node: Any) -> Term:
        """The value of a node that must not be a selection. Raises Unfusable."""
        if self._alias(node).storage.mask is not None:
            advice = "Assign it back through the same mask, or use torch.where."
            source = node.meta.get("source", "")
            raise Unfusable("aten.index selects a number of values that varies", source, advice)
        return self._alias(node).read()

    def add(self, module: fx.GraphModule, node: fx.Node) -> None:
        """Lower the next node. Raises Unfusable for one that matters even if nothing reads it."""
        op: Any = node.target
        self.builder.source = node.meta.get("source", "")
        if node.op == "get_attr":
            node.meta.setdefault("val", tensor := getattr(module, op))
            unknown = Unfusable("it makes a tensor from data", self.builder.source)
            self._values[node] = self._leaves.get(id(tensor), unknown)
        elif op is operator.getitem:
            results = self._values[node.all_input_nodes[0]]
            self._values[node] = (
                results if isinstance(results, Unfusable) else results[node.args[1]]
            )
        elif getattr(op, "namespace", "") != "aten" or not schema(op).returns:
            raise refusal_of(node, "may have a side effect")
        else:
            try:
                self._values[node] = self._view(node) or self._write(node) or self._compute(node)
            except Unfusable as refusal:
                if schema(op).is_mutable or is_random(op):
                    raise
                self._values[node] = refusal

    # Views.

    def _view(self, node: fx.Node) -> Lowered | None:
        op: Any = node.target
        if sees_memory(op) and arguments_of(node)[-1] is not None:
            leaf = self.memory_of(node.all_input_nodes[0]).leaf
            if leaf is not None and leaf.shared:
                raise refusal_of(node, "reads an input at an offset, which leads to another step")
        name, example = op.overloadpacket.__name__, node.meta["val"]
        name = name.removesuffix("_") if torch.Tag.inplace_view in op.tags else name
        reshapes = name in _RESHAPES and op is not aten.view.dtype
        splits = op.overloadpacket in _SPLITS or name == "unbind"
        if not (reshapes or splits or op.is_view or name in ("t", "transpose")):
            return None
        source, *args = arguments_of(node)
        base, shape = self._alias(source), self._alias(source).read().shape
        keeps_shape = (reshapes or name == "expand") and stripped(example.shape) == stripped(shape)
        if not keeps_shape:
            self.result(source)  # A selection can only gain or lose leading ones.
        if reshapes:
            # Backward gives a sum the shape of its operand, which holds at any size.
            self.has_rearranged |= not (keeps_shape or node.meta.get("backward"))
            return base.through(reshaping(example.shape))
        if name == "expand":
            return base.through(expanding(example.shape))
        self.has_rearranged = True
        if name in ("t", "transpose", "permute"):
            return base.through(permuting(_permutation(name, args, len(shape))))
        if splits:
            dim = args[-1] % len(shape)
            sizes = [1 if name == "unbind" else part.shape[dim] for part in example]
            return [
                base.through(narrowing(dim, end - size, size), reshaping(part.shape))
                for part, size, end in zip(example, sizes, accumulate(sizes), strict=True)
            ]
        return base.through(*self._lenses(node, name, shape, example.shape, args))

    def _lenses(self, node: fx.Node, name: str, whole: Any, part: Any, args: Any) -> list[Lens]:
        """From the shape `whole` to the shape `part`, by the view of this name."""
        if name == "select":
            dim, index = args
            return [narrowing(dim % len(whole), index % whole[dim], 1), reshaping(part)]
        if name == "slice":
            dim, start, stop, step = args
            if step == 1:
                first, _, _ = slice(start, stop).indices(whole[dim])
                return [narrowing(dim % len(whole), first, part[dim])]
        op = getattr(aten, name)
        base = node.all_input_nodes[0].meta["val"]
        if op is aten.as_strided and (not base.is_contiguous() or base.storage_offset()):
            raise refusal_of(node, "depends on where the values lie in memory")
        getter = aten.slice.Tensor if op is aten.slice else node.target

        def put(x: Term, new: Term) -> Term:
            return self.calls.call(_SCATTERS[op].default, [x, new, *args], {}, x.dtype, x.shape)

        def get(x: Term) -> Term:
            return self.calls.call(getter, [x, *args], {}, node.meta["val"].dtype, part)

        return [Lens(get, put if op in _SCATTERS else None)]

    # Writes.

    def _write(self, node: fx.Node) -> Alias | None:
        if not schema(node.target).is_mutable:
            return None
        first = schema(node.target).arguments[0].alias_info
        if first is None or not first.is_write:  # It writes to another argument, as `rrelu` does.
            raise refusal_of(node, "has a side effect")
        target, name = self._alias(node.all_input_nodes[0]), packet_of(node).__name__
        if (leaf := target.storage.leaf) is not None and leaf.shared:
            cause = f"it has a side effect: it writes to `{leaf.name}` in place"
            raise Unfusable(cause, self.builder.source, "Use an operator that is not in-place.")
        old = target.read()
        if name in FILLS and len(node.all_input_nodes) == 1:
            new = self.calls.noise(name, node.args[1:], old.dtype, old.shape)
        elif name == "copy_":
            target.storage.mask = self._common_mask(node, node.all_input_nodes)
            new = views.expand(self._alias(node.args[1]).read().to(old.dtype), old.shape)
        else:
            raise refusal_of(node, "has a side effect")
        if not target.is_writable:
            raise refusal_of(node, "writes to a view that cannot be followed")
        target.write(new)
        return target

    # Selections by a mask.

    def _common_mask(
        self, node: fx.Node, args: Iterable[Any], mask: Term | None = None
    ) -> Term | None:
        """The one mask that all operands are selected by. A single number goes with any mask."""
        aliases, numbers = [self._alias(arg) for arg in args], self.builder.numbers
        mask = mask or next((each.storage.mask for each in aliases if each.storage.mask), None)
        if mask is None:
            return None
        for alias in aliases:
            own = alias.storage.mask
            if not (
                numbers[own.index] == numbers[mask.index] if own else _is_uniform(alias.read())
            ):
                raise refusal_of(node, "combines values that different masks select")
        return mask

    def _assignment(self, node: fx.Node) -> Term:
        """`target[mask] = values`, or with `+=` if it accumulates."""
        mask, values, target = node.args
        self._common_mask(node, [values], self.result(mask))
        compute = COMPUTE_TYPE[self.result(target).dtype]
        old, new = self.result(target).to(compute), self._alias(values).read().to(compute)
        return where(self.result(mask), old + new if node.meta["accumulate"] else new, old)

    def _operand(self, node: fx.Node, reader: fx.Node) -> Any:
        alias, strides = self._alias(node), node.meta["val"].stride()
        is_total = packet_of(reader) is aten.sum and reader.meta["val"].numel() == 1
        if alias.storage.mask is not None and is_total and reader.meta.get("backward"):
            # This is the gradient of a number that was used with a selection.
            term = alias.read()
            selected = where(alias.storage.mask, term.to(COMPUTE_TYPE[term.dtype]), 0)
            return Traced(selected.to(term.dtype), strides)
        return Traced(self.result(node), strides)

    # New values.

    def _compute(self, node: fx.Node) -> Lowered:
        op: Any = node.target
        example = node.meta["val"]
        for each in example if isinstance(example, (tuple, list)) else [example]:
            if each is not None and getattr(each, "dtype", None) not in COMPUTE_TYPE:
                raise refusal_of(node, "gives a type that kernels lack")
        if isinstance(example, Tensor) and (elementwise := self._elementwise(node)):
            term, mask = elementwise
            return fresh(views.expand(term.to(example.dtype), example.shape), mask)
        if op is aten.native_dropout.default and (dropout := self._dropout(*arguments_of(node))):
            return [fresh(term) for term in dropout]
        if structured := self._structured(node):
            self.has_rearranged = True
            return fresh(views.reshape(structured, example.shape))
        return self._by_torch(node)

    def _elementwise(self, node: fx.Node) -> tuple[Term, Term | None] | None:
        """The value and its mask, if the tables can compute it."""
        if isinstance(content := content_of(node), fx.Node):
            return self._alias(content).read(), self._common_mask(node, [content])
        if content is not None:
            return self.builder.constant(content, node.meta["val"].dtype), None
        if not is_pointwise(node.target):
            return None
        if node.meta.get("origin") is aten.index:  # Screening has written it as a `where`.
            mask, selected, _ = node.args
            return self.result(selected), self.result(mask)
        if "accumulate" in node.meta:  # And so it has `index_put`.
            return self._assignment(node), None
        terms = {arg: self._alias(arg).read() for arg in node.all_input_nodes}
        common = self._common_mask(node, terms)
        try:
            return lower_pointwise(self.builder, node, terms), common
        except Unfusable:  # It is in no table, so torch computes it.
            return None

    def _dropout(self, x: fx.Node, p: float, train: bool | None) -> tuple[Term, Term] | None:
        """CUDA's result and mask. The mask ignores the values, so it can be drawn beforehand."""
        example = x.meta["val"]
        if not (example.is_cuda and example.numel() and 0 < p < 1) or train is False:
            return None
        layout = type_name(example.dtype), example.stride(), example.storage_offset()
        mask = self.calls.noise(DROPOUT_MASK, (p, *layout), torch.bool, example.shape)
        return dropped_out(self.result(x), mask, p), mask

    def _structured(self, node: fx.Node) -> Term | None:
        """Products and joins, which the planner looks into."""
        name, example = packet_of(node).__name__, node.meta["val"]
        if name not in (*_PRODUCTS, "cat", "stack", "slice_backward", "select_backward"):
            return None
        args: Any = fx.node.map_arg(tuple(arguments_of(node)), self.result)  # type: ignore[arg-type]
        if name in _PRODUCTS:
            return _product(name, args, example.dtype)
        if name in ("cat", "stack"):
            dim, parts = args[1] % example.dim(), [part.to(example.dtype) for part in args[0]]
            if name == "stack":
                parts = [views.reshape(p, (*p.shape[:dim], 1, *p.shape[dim:])) for p in parts]
            return views.cat([part for part in parts if len(part.shape) == example.dim()], dim)
        gradient, _, *view_args = args
        zeros = fresh(views.zeros(gradient, example.shape))
        view = name.removesuffix("_backward")
        lenses = self._lenses(node, view, example.shape, gradient.shape, view_args)
        zeros.through(*lenses).write(gradient)
        return zeros.read()

    def _by_torch(self, node: fx.Node) -> Lowered:
        op, example, call = node.target, node.meta["val"], self.calls.call
        given = (node.args, node.kwargs)
        mapped: Any = fx.node.map_arg(given, lambda arg: self._operand(arg, node))
        args, keywords = mapped
        if op in IGNORE_THEIR_INPUT:  # So that it need not be kept.
            gradient, source, *rest = args
            blank = Traced(views.zeros(source.term, source.term.shape), source.strides)
            args = gradient, blank, *rest
        if isinstance(example, Tensor):
            return fresh(call(op, args, keywords, example.dtype, example.shape))
        # The node of a call with several results is no tensor, so its type and shape mean nothing.
        if op is aten.convolution_backward.default:  # So that each is computed where it is needed.
            masks = ([i == which for i in range(3)] for which in range(3))
            calls = [call(op, [*args[:-1], mask], {}, torch.bool, ()) for mask in masks]
        else:
            calls = [call(op, args, keywords, torch.bool, ())] * len(example)
        items = (
            None if y is None else Node(Item(position), y.dtype, (whole.index,), tuple(y.shape))
            for position, (whole, y) in enumerate(zip(calls, example, strict=True))
        )
        return [item and fresh(self.builder.append(item)) for item in items]


def _is_uniform(term: Term) -> bool:
    """Whether it is one number, or the broadcast of one."""
    return not stripped(term.shape) or (term.node.op == CAST and _is_uniform(term.args[0]))


def _permutation(name: str, args: Sequence[Any], rank: int) -> list[int]:
    dims = list(args[0] if name == "permute" else range(rank))
    if name != "permute" and rank:
        first, second = args or (0, -1)
        dims[first], dims[second] = dims[second], dims[first]
    return [dim % rank for dim in dims]


def _product(name: str, args: Sequence[Any], dtype: torch.dtype) -> Term | None:
    """None if torch must compute it."""
    if any(arg.dtype is not dtype for arg in args if isinstance(arg, Term)):
        return None  # Fake tensors let this pass. Torch's own operator raises the loop's error.
    if name in ("mm", "bmm"):
        return views.product(args[0], args[1])
    if name == "mv":
        matrix, vector = args
        return views.product(views.reshape(vector, (1, *vector.shape)), views.transpose(matrix))
    bias, left, right, *scales = args
    # In a half type, torch rounds only once, after it has added the bias.
    return views.product(left, right) + bias if scales == [1, 1] and dtype.itemsize >= 4 else None
