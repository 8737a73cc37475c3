"""How torch computes a node, on tensors with the strides that they had when it was traced."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flexsn.ir.draws import DRAWS
from flexsn.ir.ops import (
    CAST,
    DIV,
    AtenCall,
    Cat,
    Constant,
    Item,
    Noise,
    Operand,
    OwnDevice,
    Permute,
    Pointwise,
    Product,
    Reshape,
    Slice,
)
from flexsn.ir.program import Node

# Gives an ATen operator its tensors with the strides that they had when it was traced. A program
# holds values and no layouts, so it has lost the `contiguous` calls that torch makes before its own
# kernels. Some kernels trust those calls, and some backward formulas choose a branch by the strides
# that they see. The traced strides are the one layout that is known to suit both.


# Operators that work along the dimensions that their `dim` names, and treat all others alike.
ALONG_DIMENSIONS = frozenset(
    """
    sum mean amax amin max min argmax argmin any all prod var std var_mean logsumexp cumsum cumprod
    linalg_vector_norm _softmax _log_softmax _softmax_backward_data _log_softmax_backward_data
    gather scatter scatter_add sort topk flip roll glu glu_backward
    """.split()  # noqa: SIM905
)
# Torch itself calls these with any strides, and a copy before them would cost much.
_ANY_STRIDES = ALONG_DIMENSIONS | {"convolution", "convolution_backward", "mm", "bmm", "addmm"}
_ANY_STRIDES |= {"cat", "stack", "clone", "_to_copy", "embedding"}
# Torch's kernel refuses any other layout, which a trace may have where the loop has not.
_ONLY_CONTIGUOUS = {"nll_loss2d_backward"}


def needs_traced_strides(operator: Any) -> bool:
    """If not, it gets its tensors as they lie or contiguous, as `takes_any_strides` tells."""
    contiguous = operator.overloadpacket.__name__ in _ONLY_CONTIGUOUS
    return not (contiguous or takes_any_strides(operator))


def takes_any_strides(operator: Any) -> bool:
    return operator.overloadpacket.__name__ in _ANY_STRIDES or torch.Tag.pointwise in operator.tags


def sees_memory(operator: Any) -> bool:
    return "as_strided" in operator.__name__


def laid_out(tensor: Tensor, strides: Sequence[int]) -> Tensor:
    """The tensor if it has these strides, and otherwise a copy that has."""
    if tensor.stride() == tuple(strides):
        return tensor
    # Along a stride of zero all values are equal, and torch lets only one of them be written.
    distinct = tensor[tuple([slice(None) if stride else slice(1) for stride in strides])]
    return distinct.new_empty_strided(distinct.shape, strides).copy_(distinct).expand(tensor.shape)


def order_of(tensor: Tensor) -> list[int]:
    """The dimensions as they lie in memory, the outermost first. Broadcast ones stay put."""
    strides = tensor.stride()
    spread = [dim for dim, size in enumerate(tensor.shape) if size > 1 and strides[dim] > 0]
    ordered = iter(sorted(spread, key=lambda dim: -strides[dim]))
    return [next(ordered) if dim in spread else dim for dim in range(tensor.dim())]


Function = Callable[..., Any]


def filled_in(value: Any, tensors: Sequence[Any], device: torch.device) -> Any:
    """An argument of a call, with the tensors and the device in their places."""
    if type(value) is tuple:
        return [filled_in(item, tensors, device) for item in value]
    if type(value) is Operand:
        return tensors[value.position]
    return device if type(value) is OwnDevice else value


def _operands_in(value: Any) -> Iterator[Operand]:
    if type(value) is Operand:
        yield value
    elif type(value) is tuple:
        for item in value:
            yield from _operands_in(item)


def for_other_sizes(call: AtenCall) -> AtenCall:
    """The call without its traced strides. Its operands are then made contiguous."""

    def plain(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(plain, value))
        return Operand(value.position) if type(value) is Operand else value

    return replace(call, args=plain(call.args), keywords=plain(call.keywords))


def _arranger(operator: Any, strides: Any) -> Callable[[Tensor], Tensor]:
    """What brings an operand into the layout that the operator needs."""
    if sees_memory(operator):  # In the trace, all of that memory was this tensor's.
        return functools.partial(Tensor.clone, memory_format=torch.contiguous_format)
    if strides is not None:
        return functools.partial(laid_out, strides=strides)
    # Some stored programs lack strides. Their determinants chose a formula by a view's own.
    return (lambda tensor: tensor) if "linalg" in operator.__name__ else Tensor.contiguous


def bare_call(op: AtenCall, device: torch.device) -> Function:
    """It passes its tensors on as they lie."""

    def call(*tensors: Tensor) -> Any:
        named = {key: filled_in(value, tensors, device) for key, value in op.keywords}
        return op.operator(*filled_in(op.args, tensors, device), **named)

    return call


def _call(op: AtenCall, _: Node, device: torch.device) -> Function:
    operator, args, keywords = op.operator, op.args, op.keywords
    operands, call = [*_operands_in((args, keywords))], bare_call(op, device)
    if not takes_any_strides(operator):
        arrangers = [_arranger(operator, operand.strides) for operand in operands]
        return lambda *tensors: call(*[f(t) for f, t in zip(arrangers, tensors, strict=False)])
    if len(operands) == 1 and args[:1] == (Operand(0),):  # The usual case is filled in only once.
        rest = filled_in(args[1:], (), device)
        named = {key: filled_in(value, (), device) for key, value in keywords}
        return lambda x, *_: operator(x, *rest, **named)
    return call


def _noise(op: Noise, node: Node, device: torch.device) -> Function:
    fill, blank = DRAWS[op.method], functools.partial(torch.empty, dtype=node.dtype, device=device)
    return lambda *_: fill(blank(node.shape), *op.arguments)


def _constant(op: Constant, node: Node, device: torch.device) -> Function:
    """It is made at each call, since no tensor may outlive a call that a CUDA graph records."""
    return functools.partial(torch.full, (), op.value, dtype=node.dtype, device=device)


def _pointwise(op: Pointwise, node: Node, _: torch.device) -> Function:
    if op == CAST:
        return lambda x: x.to(node.dtype)
    if op == DIV and not node.dtype.is_floating_point:
        return functools.partial(torch.div, rounding_mode="trunc")
    return getattr(torch, op.row)


def _slice(op: Slice, *_: Any) -> Function:
    index = (slice(None),) * op.dim + (slice(op.start, op.stop, op.step),)
    return lambda x: x[index]


# Each takes the operator, its node and the device.
_FUNCTIONS: dict[type, Callable[..., Function]] = {
    Constant: _constant,
    Pointwise: _pointwise,
    AtenCall: _call,
    Noise: _noise,
    Slice: _slice,
    Reshape: lambda op, node, _: lambda x: x.reshape(node.shape),
    Permute: lambda op, *_: lambda x: x.permute(op.dims),
    Cat: lambda op, *_: lambda *parts: torch.cat(parts, op.dim),
    Product: lambda *_: torch.matmul,
    Item: lambda op, *_: lambda results: results[op.position],
}


def function_of(node: Node, device: torch.device) -> Function:
    """From the values of a node's operands to its own. A cast is left to broadcast by itself."""
    return _FUNCTIONS[type(node.op)](node.op, node, device)
