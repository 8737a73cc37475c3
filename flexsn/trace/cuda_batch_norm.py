"""Batch norm in training on a GPU, as reductions and element-wise work.

Torch's own kernels take one step at a time, with one block of threads for each channel, which
leaves most of a card idle. In this form each reduction takes all steps at once, and the rest joins
the kernels of the neurons.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.ir.program import COMPUTE_TYPE
from flexsn.stepping.step import widened

aten = torch.ops.aten


def _takes(x: Tensor, training: bool, *by_channel: Tensor | None) -> bool:
    """If the types do not go together, torch's own operator is left to say so."""
    dtypes = {each.dtype for each in by_channel if each is not None}
    types_fit = dtypes <= {x.dtype} or dtypes == {COMPUTE_TYPE.get(x.dtype)}
    return x.is_cuda and training and x.is_floating_point() and types_fit


def _other_dims(x: Tensor) -> list[int]:
    return [0, *range(2, x.dim())]


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    return widened(values).view(-1, *[1] * (x.dim() - 2))


def _count(x: Tensor) -> Tensor:
    """The values in a channel. As a Python number it would tie the program to one batch size."""
    shape = [x.shape[dim] for dim in _other_dims(x)]
    return x.new_ones(shape, dtype=COMPUTE_TYPE[x.dtype]).sum()


def _forward(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor] | None:
    if not _takes(x, training, weight, bias, running_mean, running_var):
        return None
    wide = widened(x)
    variance, mean = torch.var_mean(wide, _other_dims(x), correction=0)
    inverse_deviation = (variance + eps).rsqrt()
    y = (wide - _by_channel(mean, x)) * _by_channel(inverse_deviation, x)
    if weight is not None:
        y = y * _by_channel(weight, x)
    if bias is not None:
        y = y + _by_channel(bias, x)
    if running_mean is not None and running_var is not None:
        count = _count(x)
        unbiased = variance * (count / (count - 1))
        for running, new in ((running_mean, mean), (running_var, unbiased)):
            running.copy_((1 - momentum) * widened(running) + momentum * new)
    return y.to(x.dtype), mean, inverse_deviation


def _backward(
    gradient: Tensor,
    x: Tensor,
    weight: Tensor | None,
    _running_mean: Tensor | None,
    _running_var: Tensor | None,
    mean: Tensor,
    inverse_deviation: Tensor,
    training: bool,
    eps: float,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, ...] | None:
    if not _takes(x, training, weight):
        return None
    # One pass makes both sums. They do not depend on the weight, which only gives them its type.
    _, of_weight, of_bias = aten.native_batch_norm_backward(
        gradient, x, mean, None, None, mean, inverse_deviation, True, eps, [False, True, True]
    )
    normalised = (widened(x) - _by_channel(mean, x)) * _by_channel(inverse_deviation, x)
    count = _count(x)
    shift, tilt = _by_channel(of_bias / count, x), _by_channel(of_weight / count, x)
    scale = inverse_deviation if weight is None else inverse_deviation * widened(weight)
    of_x = (widened(gradient) - shift - normalised * tilt) * _by_channel(scale, x)
    dtype = mean.dtype if weight is None else weight.dtype
    gradients = of_x.to(x.dtype), of_weight.to(dtype), of_bias.to(dtype)
    return tuple(
        each if is_wanted else None for each, is_wanted in zip(gradients, wanted, strict=True)
    )


# Each has the arguments and the results of its operator. None leaves a call as it is.
FORMULAS: dict[Any, Callable[..., Any]] = {
    aten.native_batch_norm.default: _forward,
    aten.native_batch_norm_backward.default: _backward,
}
