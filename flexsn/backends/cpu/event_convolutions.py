"""Convolves images of spikes by their events, as a product whose rows are the images' patches.

A gradient has events too, where max pooling has passed it to only one place in each window.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.cpu.event_products import driver_if_sparse
from flexsn.backends.cpu.launch import num_threads
from flexsn.backends.cpu.panels import packed
from flexsn.ir.evaluate import filled_in
from flexsn.ir.ops import AtenCall

aten = torch.ops.aten
_SHARE_OF_SPIKES, _SHARE_OF_GRADIENTS = 0.12, 0.3  # Events pay while they are rarer than this.
# With fewer filters or smaller patches, copying the patches costs what the events save.
_FEWEST_FILTERS, _SMALLEST_PATCH = 64, 128
_FEWEST_PATCHES = 512  # They must pay for laying out the weight.
_SAMPLED = 4  # Images.


class _Options(NamedTuple):
    """Those of a convolution, in the order of ATen's arguments."""

    stride: list[int]
    padding: list[int]
    dilation: list[int]
    is_transposed: bool
    output_padding: list[int]
    groups: int


class _Sweep(NamedTuple):
    """How a window moves along one dimension of an image."""

    size: int
    window: int
    stride: int
    padding: int
    places: int


class _Patches(NamedTuple):
    places: list[int]  # Down and across.
    struct: bytes  # The C code's `Sequence`.


def _patches(images: Tensor, weight: Tensor, options: _Options) -> _Patches | None:
    """None unless the convolution is large enough to go by events."""
    if images.dim() != 4:
        return None
    # One stride or padding may stand for both dimensions.
    strides, paddings = options.stride * 2, options.padding * 2
    dims = zip(images.shape[2:], weight.shape[2:], strides, paddings, strict=False)
    down, across = (_Sweep(n, k, s, p, (n + 2 * p - k) // s + 1) for n, k, s, p in dims)
    rows, width = down.places * across.places, math.prod(weight.shape[1:])
    is_wide = len(weight) >= _FEWEST_FILTERS and width >= _SMALLEST_PATCH
    if not is_wide or len(images) * rows < _FEWEST_PATCHES:
        return None
    fields = len(images), rows, width, images.stride(0), 0, images.shape[1], *down, *across
    described = struct.pack("P16q", images.data_ptr(), *fields)
    return _Patches([down.places, across.places], described)


def _driver_for(images: Tensor, share: float) -> Any:
    return driver_if_sparse(images[:: len(images) // _SAMPLED + 1], share)


def _convolution(images: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    patches = _patches(images, weight, _Options(*options))
    if patches is None or not (driver := _driver_for(images, _SHARE_OF_SPIKES)):
        return None
    panels = packed(driver, weight.permute(2, 3, 1, 0).reshape(1, -1, len(weight)))
    if not panels.is_finite:  # Torch does not multiply the padding, which would now give NaN.
        return None
    out = images.new_empty(len(images), *patches.places, len(weight))
    arguments = patches.struct, panels.struct, None if bias is None else bias.data_ptr()
    has_failed = driver.spread(out.data_ptr(), *arguments, num_threads())
    return None if has_failed else out.permute(0, 3, 1, 2)


def _input_gradient(gradient: Tensor, images: Tensor, weight: Tensor, options: _Options) -> Any:
    out = images.new_empty_strided(images.shape, images.stride())
    patches = _patches(out, weight, options)
    if patches is None or not (driver := _driver_for(gradient, _SHARE_OF_GRADIENTS)):
        return None
    panels = packed(driver, weight.permute(0, 2, 3, 1).reshape(1, len(weight), -1))
    if not panels.is_finite:  # Torch's kernels differ in where they multiply the padding.
        return None
    has_failed = driver.scatter(patches.struct, gradient.data_ptr(), panels.struct, num_threads())
    return None if has_failed else (out, None, None)


def _weight_gradient(gradient: Tensor, images: Tensor, weight: Tensor, options: _Options) -> Any:
    patches = _patches(images, weight, options)
    if patches is None or not (driver := _driver_for(images, _SHARE_OF_SPIKES)):
        return None
    filters, channels, *window = weight.shape
    out = weight.new_empty(*window, channels, filters)
    arguments = patches.struct, gradient.data_ptr(), filters
    has_failed = driver.collect(out.data_ptr(), *arguments, num_threads())
    return None if has_failed else (None, out.permute(3, 2, 0, 1), None)


# By the gradients that are wanted: for the input, the weight and the bias.
_GRADIENTS = {(True, False, False): _input_gradient, (False, True, False): _weight_gradient}


def _gradient(gradient: Tensor, images: Tensor, weight: Tensor, _: Any, *rest: Any) -> Any:
    *options, wanted = rest
    function = _GRADIENTS.get(tuple(wanted))
    return function and function(gradient, images, weight, _Options(*options))


_BY_EVENTS: dict[Any, Any] = {
    aten.convolution.default: _convolution,
    aten.convolution_backward.default: _gradient,
}


def by_events(call: AtenCall, tensors: Sequence[Tensor]) -> Any:
    """The call's result, or None to leave it to torch.

    Images are dense float32 with channels last. A convolution of them is not transposed, and has
    neither dilation nor groups.
    """
    if call.operator not in _BY_EVENTS or not all(tensor.is_cpu for tensor in tensors):
        return None
    return _BY_EVENTS[call.operator](*filled_in(call.args, tensors, tensors[0].device))
