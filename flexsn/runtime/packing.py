"""Packs masks, spikes and pooling indices into the bits that they need, and unpacks them.

Every function takes the values of several steps, with time first. `order` has their dimensions as
they lie in memory, the outermost first.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.plan.encoding import Encoding, Window


def packed_size(elements: int, bits: int) -> int:
    """In bytes, for one step."""
    return (elements * bits + 7) // 8


def _in_the_plane(window: Window, along: Sequence[Tensor]) -> Tensor:
    """The flat indices of all points that have one of the given coordinates in each dimension."""
    flat = along[0]
    for size, coordinates in zip(window.plane[1:], along[1:], strict=True):
        flat = flat[..., None] * size + coordinates
    return flat


def _corners(window: Window, shape: Sequence[int], device: torch.device) -> Tensor:
    """Where each window starts, which may be in the padding."""
    sizes = zip(shape[-len(window.plane) :], window.stride, window.padding, strict=True)
    starts = [torch.arange(count, device=device) * step - skip for count, step, skip in sizes]
    return _in_the_plane(window, starts)


def _offsets(window: Window, device: torch.device) -> Tensor:
    """How far each position of a window lies from its corner."""
    return _in_the_plane(window, [torch.arange(n, device=device) for n in window.kernel]).flatten()


def _looked_up(table: Tensor, indices: Tensor) -> Tensor:
    """As `table.take(indices)`, in half its time on a CPU."""
    return table.expand(*indices.shape[:-1], -1).gather(-1, indices)


def _positions(indices: Tensor, window: Window, order: Sequence[int]) -> Tensor:
    """Of each index in its window, with the dimensions in that order."""
    offsets = _offsets(window, indices.device)
    corners = _corners(window, indices.shape, indices.device)
    spans = (math.prod(window.plane[dim + 1 :]) for dim in range(len(window.plane)))
    last = sum((size - 1) * span for size, span in zip(window.kernel, spans, strict=True))
    table = indices.new_zeros(last + 1, dtype=torch.uint8)
    table[offsets] = torch.arange(len(offsets), device=indices.device).to(torch.uint8)
    # A GPU may give any index for a window in which nothing exceeds minus infinity.
    return _looked_up(table, (indices - corners).clamp_(0, last).permute(*order))


def pack(values: Tensor, encoding: Encoding, order: Sequence[int]) -> Tensor:
    """As `[steps, bytes]`. Halves are laid over each other, so every operator reads dense runs."""
    bits, window = encoding.bits, encoding.window
    if window is None:
        fields = values.permute(*order).to(torch.uint8)
    else:
        fields = _positions(values, window, order)
    fields = fields.reshape(len(values), math.prod(values.shape[1:]))
    if spare := -fields.shape[1] % (8 // bits):
        fields = torch.nn.functional.pad(fields, (0, spare))
    while bits < 8:
        low, high = fields.tensor_split(2, dim=1)
        fields, bits = torch.add(low, high, alpha=1 << bits), 2 * bits
    return fields


def unpack(
    packed: Tensor,
    encoding: Encoding,
    size: Sequence[int],
    order: Sequence[int],
    dtype: torch.dtype,
) -> Tensor:
    fields, bits, device = packed, 8, packed.device
    while bits > encoding.bits:
        bits //= 2
        fields = torch.cat([fields & (1 << bits) - 1, fields >> bits], dim=1)
    fields = fields[:, : math.prod(size[1:])].reshape([size[dim] for dim in order])
    back = [order.index(dim) for dim in range(len(size))]
    if (window := encoding.window) is None:
        return fields.to(dtype).permute(back)
    offsets = _looked_up(_offsets(window, device), fields.long())
    return offsets.permute(back).add_(_corners(window, size, device))
