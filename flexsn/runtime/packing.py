"""`Packer`: runs the kernels of `plan.packing` on the values of a block of steps.

The values have time first. `order` has the dimensions of one step as they lie in memory, the
outermost first. A byte holds fields of several steps, so a block is unpacked as it was packed.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flexsn.plan.encoding import Encoding, Window
from flexsn.plan.kernel import Kernel
from flexsn.plan.packing import coordinate_type, index_kernel, pack_kernel, unpack_kernel
from flexsn.runtime.images import after_time
from flexsn.runtime.runner import PieceRunner, Target
from flexsn.runtime.wrapper import Bindings


def packed_size(elements: int, bits: int) -> int:
    """In bytes, for one step."""
    return (elements * bits + 7) // 8


def _starts(window: Window, shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """Along each pooled dimension: where the windows start, which may be in the padding."""
    rank, real, found = len(window.plane), coordinate_type(window), []
    for dim, (step, skip) in enumerate(zip(window.stride, window.padding, strict=True)):
        starts = torch.arange(
            -skip, shape[dim - rank] * step - skip, step, dtype=real, device=device
        )
        found.append(starts.view(-1, *[1] * (rank - 1 - dim)))
    return found


def _bindings(
    target: Target,
    make: Callable[..., Kernel],
    arguments: tuple[object, ...],
    shape: tuple[int, ...],
    order: tuple[int, ...],
    steps: int,
    device: torch.device,
) -> Bindings:
    """They take the kernel's tensors, and may then take a place for its result."""
    runner = PieceRunner(kernel := make(*arguments), target, shape, order, device)
    names, split = [buffer.name for buffer in kernel.given + kernel.made], len(kernel.given)
    return Bindings(
        make.__name__, names, lambda w, args: runner.write(w, args[:split], steps, args[split:])
    )


class Packer:
    def __init__(self, target: Target) -> None:
        self._kernel = functools.lru_cache(maxsize=256)(functools.partial(_bindings, target))

    def pack(
        self,
        values: Tensor,
        encoding: Encoding,
        order: Sequence[int],
        rows: Tensor,
    ) -> None:
        """Fill `rows`, which is `[steps, bytes]`."""
        packed, parts = rows.view(-1), 8 // encoding.bits
        flat = values.permute(after_time(order)).reshape(-1)
        if spare := parts * len(packed) - len(flat):
            flat = torch.nn.functional.pad(flat, (0, spare))
        arguments = values.dtype, encoding._replace(origins=())
        pack = self._kernel(pack_kernel, arguments, (len(packed),), (0,), parts, values.device)
        (made,) = pack(flat.reshape(parts, len(packed)), packed)
        assert made is packed

    def unpack(
        self,
        rows: Tensor,
        encoding: Encoding,
        shape: Sequence[int],
        order: Sequence[int],
        dtype: torch.dtype,
    ) -> Tensor:
        """`shape` and `dtype` are those of one step."""
        packed, steps, window, device = rows.reshape(-1), len(rows), encoding.window, rows.device
        arguments = dtype if window is None else torch.uint8, encoding.bits
        unpack = self._kernel(
            unpack_kernel, arguments, (len(packed),), (0,), 8 // encoding.bits, device
        )
        (parts,) = unpack(packed)
        fields = parts.view(-1)[: steps * math.prod(shape)].view(steps, *(shape[d] for d in order))
        fields = fields.permute(after_time([order.index(dim) for dim in range(len(shape))]))
        if window is None:
            return fields
        to_indices = self._kernel(
            index_kernel, (window,), tuple(shape), tuple(order), steps, device
        )
        return to_indices(fields, *_starts(window, shape, device))[0]
