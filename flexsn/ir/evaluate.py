"""How torch computes a node."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from flexsn.ir.draws import DRAWS
from flexsn.ir.layouts import laid_out, sees_memory, takes_any_strides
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
