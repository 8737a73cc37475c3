"""Has torch compute a node for all steps at once, with time as one more dimension of the batch."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import Backend
from flexsn.host.private_torch import schema
from flexsn.ir.evaluate import ALONG_DIMENSIONS, for_other_sizes, function_of
from flexsn.ir.lookups import PUTS, picks
from flexsn.ir.ops import (
    PRODUCT,
    RESHAPE,
    AtenCall,
    Cat,
    Contraction,
    Op,
    Permute,
    Slice,
    SumOverSteps,
    is_elementwise,
)
from flexsn.ir.program import Node
from flexsn.plan.totals import CONVOLUTION_BACKWARD
from flexsn.runtime.contracting import contract
from flexsn.runtime.images import function_in_layout
from flexsn.runtime.lookups import for_all_steps
from flexsn.runtime.pool import empty

Batched = Callable[..., Any]  # Takes the number of steps, and then the operands.
_LARGE_STEP = 8 << 20  # Bytes. A GPU takes about as long to copy these as the host to launch that.
_NORM_BACKWARD = torch.ops.aten.native_batch_norm_backward.default
_NORM_OPERANDS = 5  # With a weight, and without running statistics.
_ONLY_SUMS = (False, True, True)
_LEAST_PIXELS = 32  # In a channel of one image, for which a GPU then starts a block of threads.


class _Folding(NamedTuple):
    """How time is folded into an operator's own batch, which is its first dimension."""

    batched: tuple[int, ...]  # The operands that have that dimension.
    least_rank: int  # With fewer dimensions, they are one sample without a batch.
    broadcast: tuple[int, ...] = ()  # The operands that are added to all samples, if they lack it.

    def applies(self, ranks: Sequence[int], timed: Sequence[bool]) -> bool:
        rank = ranks[self.batched[0]]
        others_vary = any(flag for i, flag in enumerate(timed) if i not in self.batched)
        others_have_rows = any(ranks[i] == rank for i in self.broadcast)
        return rank >= self.least_rank and not others_vary and not others_have_rows


_FOLDED = {
    "convolution": _Folding((0,), 3),
    "convolution_backward": _Folding((0, 1), 3),
    "avg_pool2d": _Folding((0,), 4),
    "avg_pool2d_backward": _Folding((0, 1), 4),
    "_adaptive_avg_pool2d": _Folding((0,), 4),
    "_adaptive_avg_pool2d_backward": _Folding((0, 1), 4),
    "adaptive_max_pool2d": _Folding((0,), 4),
    "max_pool2d_with_indices": _Folding((0,), 4),
    "max_pool2d_with_indices_backward": _Folding((0, 1, 2), 4),
    "upsample_nearest2d": _Folding((0,), 4),
    "addmm": _Folding((1,), 2, broadcast=(0,)),  # A linear layer in a half type, which rounds once.
}


def _each(function: Callable[[Tensor], Tensor], result: Any) -> Any:
    if isinstance(result, Tensor):
        return function(result)
    return [None if y is None else function(y) for y in result]


def _as_a_batch(sequence: Tensor) -> Tensor:
    """One step keeps its own strides. Some kernels use that of a batch of one."""
    return sequence[0] if len(sequence) == 1 else sequence.flatten(0, 1)


def _folded(call: Callable[..., Any], positions: Sequence[int], summed: bool) -> Batched:
    def run(steps: int, *args: Tensor) -> Any:
        result = call(*(_as_a_batch(a) if i in positions else a for i, a in enumerate(args)))
        return result if summed else _each(lambda y: y.unflatten(0, (steps, -1)), result)

    return run


def _along(call: AtenCall, ranks: Sequence[int]) -> AtenCall | None:
    """The call for sequences, if it has dimensions to move up by one."""
    names = [argument.name for argument in schema(call.operator).arguments]
    given = dict(zip(names, call.args, strict=False)) | dict(call.keywords)
    name = "dim" if "dim" in names else "dims"
    dims = given.get(name)
    if dims is None or dims == () or not all(ranks):
        return None
    rank = ranks[0]
    given[name] = dims % rank + 1 if type(dims) is int else tuple(dim % rank + 1 for dim in dims)
    args = tuple(given[each] for each in names[: len(call.args)])
    return replace(call, args=args, keywords=tuple((key, given[key]) for key, _ in call.keywords))


def _product(multiply: Callable[[Tensor, Tensor, Tensor], None], timed: Sequence[bool]) -> Batched:
    def run(steps: int, a: Tensor, b: Tensor) -> Tensor:
        if timed[1]:
            return a @ b
        if b.dim() == 3:  # `@` would copy the weight for each step.
            return (a.movedim(0, 1).flatten(1, 2) @ b).unflatten(1, (steps, -1)).movedim(1, 0)
        if not a.is_cpu and a.is_contiguous():  # Torch folds the steps into the rows by itself.
            return a @ b
        out = empty((*a.shape[:2], b.shape[1]), a.dtype, a.device)
        multiply(a, b, out)
        return out

    return run


def _summed_product(sum_products: Callable[[Tensor, Tensor], Tensor]) -> Batched:
    def run(_: int, a: Tensor, b: Tensor) -> Tensor:
        if a.dim() == 3:
            return sum_products(a.mT, b)
        return a.movedim(0, -2).flatten(-2) @ b.movedim(0, -3).flatten(-3, -2)

    return run


def _without_last_steps(total: Batched, timed: Sequence[bool], skipped: int) -> Batched:
    def run(steps: int, *args: Tensor) -> Any:
        def taken(sequence: Tensor) -> Tensor:
            """If no step is left, one of zeros gives the sum its shape."""
            return sequence[:-skipped] if steps > skipped else torch.zeros_like(sequence[:1])

        cut = (taken(a) if flag else a for a, flag in zip(args, timed, strict=True))
        return total(max(steps - skipped, 1), *cut)

    return run


def stacked(rows: Sequence[Tensor]) -> Tensor:
    """Large steps come one to a block, and are then not copied."""
    return rows[0][None] if len(rows) == 1 else torch.stack(list(rows))


class _Stack:
    """Makes a sequence of its steps. Large ones go into place at once, or all would exist twice."""

    def __init__(self, steps: int) -> None:
        self._steps, self._rows = steps, list[Tensor]()
        self._sequence: Tensor | None = None

    def put(self, step: int, row: Tensor | None) -> None:
        if row is None:
            return
        if self._steps == 1 or row.nbytes < _LARGE_STEP:
            self._rows.append(row)
            return
        if self._sequence is None:
            self._sequence = row.new_empty(self._steps, *row.shape)
        self._sequence[step] = row

    def sequence(self) -> Tensor | None:
        return stacked(self._rows) if self._rows else self._sequence


def _stepwise(call: Callable[..., Any], timed: Sequence[bool]) -> Batched:
    def run(steps: int, *args: Tensor) -> Any:
        columns = [a.unbind() if flag else [a] * steps for a, flag in zip(args, timed, strict=True)]
        stacks = defaultdict[int, _Stack](lambda: _Stack(steps))
        for step, row in enumerate(zip(*columns, strict=True)):
            is_single = isinstance(results := call(*row), Tensor)
            for position, result in enumerate([results] if is_single else results):
                stacks[position].put(step, result)
        sequences = [stack.sequence() for stack in stacks.values()]
        return sequences[0] if is_single else sequences

    return run


def _as_sequences(function: Batched, timed: Sequence[bool], positions: Sequence[int]) -> Batched:
    def run(steps: int, *args: Tensor) -> Any:
        spread = [i in positions and not flag for i, flag in enumerate(timed)]
        return function(
            steps,
            *(a.expand(steps, *a.shape) if s else a for a, s in zip(args, spread, strict=True)),
        )

    return run


def _gives_sums_of_each_step(call: AtenCall) -> bool:
    """A convolution's gradients for its weight and bias are sums over the batch."""
    if call.operator is not CONVOLUTION_BACKWARD:
        return False
    wants_input_gradient, _, _ = call.args[-1]
    return not wants_input_gradient


def _gives_only_sums_of_a_norm(call: AtenCall) -> bool:
    """Whether it is a batch norm's backward pass in training, without the input's gradient."""
    if call.operator is not _NORM_BACKWARD:
        return False
    *_, training, _, wanted = call.args
    return bool(training) and tuple(wanted) == _ONLY_SUMS


def _sums_of_a_norm(
    steps: int, gradient: Tensor, x: Tensor, weight: Tensor, mean: Tensor, inverse: Tensor
) -> list[Tensor | None]:
    """Time is folded into the channels. For images so is the batch, which then needs no copy."""
    channels = x.shape[2]
    apart = x.shape[1] if math.prod(x.shape[3:]) >= _LEAST_PIXELS else 1
    folded = (1 if apart > 1 else x.shape[1], steps * apart * channels, -1)
    gradient, x = ((y if apart > 1 else y.transpose(0, 1)).reshape(folded) for y in (gradient, x))
    mean, inverse = (y[:, None].expand(-1, apart, -1).flatten() for y in (mean, inverse))
    _, *sums = _NORM_BACKWARD(gradient, x, mean, None, None, mean, inverse, True, 0, _ONLY_SUMS)
    return [None, *(each.view(steps, apart, channels).sum(1).to(weight.dtype) for each in sums)]


def _call(
    node: Node,
    ranks: Sequence[int],
    timed: Sequence[bool],
    function_for: Callable[[Node], Callable[..., Any]],
    summed: bool,
) -> Batched:
    op, call = node.op, function_for(node)
    assert isinstance(op, AtenCall)
    if picks(op, timed) and summed == (op.operator in PUTS):
        return functools.partial(for_all_steps, op, timed, node.shape)
    if op.name in ALONG_DIMENSIONS and (moved := _along(op, ranks)):
        along = function_for(node._replace(op=moved))
        return _as_sequences(lambda _, *args: along(*args), timed, range(len(ranks)))
    if torch.Tag.pointwise in op.operator.tags and len(ranks) == 1:
        return lambda _, x: call(x)
    if _gives_only_sums_of_a_norm(op) and len(ranks) == _NORM_OPERANDS:
        return _as_sequences(_sums_of_a_norm, timed, range(len(ranks)))
    folds = op.name in _FOLDED and _FOLDED[op.name].applies(ranks, timed)
    if folds and (summed or not _gives_sums_of_each_step(op)):
        larger = function_for(node._replace(op=for_other_sizes(op)))
        positions = _FOLDED[op.name].batched
        return _as_sequences(_folded(larger, positions, summed), timed, positions)
    return _stepwise(call, timed)


def _past_time(op: Op) -> Op:
    """A view or an item, for operands whose first dimension is time."""
    if isinstance(op, Permute):
        return Permute((0, *(dim + 1 for dim in op.dims)))
    return replace(op, dim=op.dim + 1) if isinstance(op, (Slice, Cat)) else op


def batched(
    node: Node,
    operands: Sequence[Node],
    timed: Sequence[bool],
    device: torch.device,
    backend: Backend,
    channels_last: bool,
) -> Batched:
    """`timed` tells which operands are sequences."""
    ranks, rank = [len(operand.shape) for operand in operands], len(node.shape)
    if isinstance(node.op, SumOverSteps) and node.op.skipped:
        over_all = node._replace(op=SumOverSteps(node.op.op))
        function = batched(over_all, operands, timed, device, backend, channels_last)
        return _without_last_steps(function, timed, node.op.skipped)
    if node.op == SumOverSteps(PRODUCT):
        return _summed_product(backend.sum_products)
    if isinstance(node.op, (SumOverSteps, AtenCall)):
        summed = isinstance(node.op, SumOverSteps)
        call = node._replace(op=node.op.op) if isinstance(node.op, SumOverSteps) else node
        function_for = functools.partial(
            function_in_layout, device=device, channels_last=channels_last
        )
        return _call(call, ranks, timed, function_for, summed)
    if node.op == PRODUCT:
        return _product(backend.multiply, timed)
    if isinstance(node.op, Contraction):
        return functools.partial(contract, node.op, node.shape, timed)
    if node.op == RESHAPE:
        return lambda steps, x: x.reshape(steps, *node.shape)
    if is_elementwise(node.op):
        function = function_of(node, device)
        index = [
            (slice(None), *[None] * (rank - own)) if flag else ...
            for own, flag in zip(ranks, timed, strict=True)
        ]
        return lambda steps, *args: function(*map(Tensor.__getitem__, args, index)).expand(
            steps, *node.shape
        )
    view = function_of(node._replace(op=_past_time(node.op)), device)
    return _as_sequences(lambda _, *args: view(*args), timed, range(len(ranks)))
