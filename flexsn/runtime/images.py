"""Runs a step's convolutions and pooling with the channels last in memory, where that is faster.

An image is a value of one step with four dimensions. The layout is only a preference, since every
piece reads tensors of any strides. Results and gradients are contiguous all the same.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.cpu.event_convolutions import by_events
from flexsn.ir.evaluate import bare_call, function_of, laid_out, takes_any_strides
from flexsn.ir.ops import AtenCall, Noise, Op, calls
from flexsn.ir.program import Node, Program
from flexsn.plan.totals import CONVOLUTION_BACKWARD
from flexsn.runtime.pool import Allocation

CHANNELS_LAST = (0, 2, 3, 1)  # The dimensions, the outermost first.
_CONVOLUTION = torch.ops.aten.convolution.default
_OPTIONS: dict[Any, slice] = {_CONVOLUTION: slice(3, 9), CONVOLUTION_BACKWARD: slice(4, 10)}
_POOLING = {"max_pool2d_with_indices", "avg_pool2d", "_adaptive_avg_pool2d"}
_POOLING |= {f"{name}_backward" for name in _POOLING}
_MAX_POOLING_BACKWARD = torch.ops.aten.max_pool2d_with_indices_backward.default
_BIAS_ALONE = (False, False, True)


def _is_for_images(call: AtenCall) -> bool:
    return call.operator in _OPTIONS or call.name in _POOLING


def _is_ordinary(convolution: AtenCall, source: Node, weight: Node) -> bool:
    """With channels last, torch's kernels have crashed on rarer ones, such as a padded 1 x 1."""
    options = convolution.args[_OPTIONS[convolution.operator]]
    stride, padding, dilation, is_transposed, _, groups = options
    kernel, plane = weight.shape[2:], source.shape[2:]
    fits = max(stride) <= min(kernel) and max(padding) < min(kernel) and max(kernel) <= min(plane)
    return fits and set(dilation) == {1} and not is_transposed and groups == 1


def suits_channels_last(program: Program) -> bool:
    """Whether it convolves float32 images, and does nothing to them that needs another layout.

    Batch norm would take either, but on a CPU it is slower and less exact with channels last.
    """
    convolves = False
    for op, _, args, shape in program.nodes:
        images = [program.nodes[arg] for arg in args if len(program.nodes[arg].shape) == 4]
        if isinstance(op, Noise) and len(shape) == 4 and shape[2:] != (1, 1):
            return False
        if isinstance(op, AtenCall) and images:
            if op.name not in _POOLING and not takes_any_strides(op.operator):
                return False
            if _is_for_images(op) and images[0].dtype is not torch.float32:
                return False
            if op.operator in _OPTIONS and not _is_ordinary(op, *images[-2:]):
                return False
            convolves |= op.operator is _CONVOLUTION
    return convolves


def order_for(shape: Sequence[int], channels_last: bool) -> tuple[int, ...]:
    """The dimensions of one step as they should lie in memory, the outermost first."""
    return CHANNELS_LAST if channels_last and len(shape) == 4 else tuple(range(len(shape)))


def after_time(order: Sequence[int]) -> tuple[int, ...]:
    return (0, *(dim + 1 for dim in order))


def _with_channels_last(image: Tensor) -> Tensor:
    """Sizes of one get these very strides too. Torch chooses its kernel by them, and uses them."""
    if image.dim() != 4:
        return image.contiguous()
    strides = Allocation.ordered(image.shape, CHANNELS_LAST, image.dtype).strides
    if image.is_contiguous(memory_format=torch.channels_last):
        return image.as_strided(image.shape, strides)
    return laid_out(image, strides)


def _bias_gradient(gradient: Tensor, *_: Tensor) -> tuple[None, None, Tensor]:
    """Torch's own operator would compute the weight's gradient too."""
    return None, None, gradient.sum([0, *range(2, gradient.dim())])


def _has_windows_apart(op: Op) -> bool:
    """Whether it is the backward pass of a max pooling in which no pixel is in two windows."""
    if not (isinstance(op, AtenCall) and calls(op, _MAX_POOLING_BACKWARD)):
        return False
    _, _, kernel, stride, _, dilation, *_ = op.args
    return set(dilation) == {1} and (not stride or min(stride) >= max(kernel))


def _scattered(gradient: Tensor, source: Tensor, indices: Tensor) -> Tensor:
    """CUDA's own kernel searches the windows for each pixel, and needs the source in memory."""
    planes = gradient.new_zeros(source.shape).flatten(-2)
    return planes.scatter_(-1, indices.flatten(-2), gradient.flatten(-2)).view(source.shape)


def function_in_layout(node: Node, device: torch.device, channels_last: bool) -> Callable[..., Any]:
    """As `function_of`. With `channels_last`, the images that it makes lie so."""
    op = node.op
    if isinstance(op, AtenCall) and calls(op, CONVOLUTION_BACKWARD) and op.args[-1] == _BIAS_ALONE:
        return _bias_gradient
    if device.type == "cuda" and _has_windows_apart(op):
        return _scattered
    if not (channels_last and isinstance(op, AtenCall) and _is_for_images(op)):
        return function_of(node, device)
    call = bare_call(op, device)

    def run(*tensors: Tensor) -> Any:
        images = [*map(_with_channels_last, tensors)]
        found = by_events(op, images)
        return call(*images) if found is None else found

    return run
