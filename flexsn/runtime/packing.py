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
from flexsn.runtime.runner import FallBack, PieceRunner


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


def _runner(
    backend: str,
    make: Callable[..., Kernel],
    arguments: tuple[object, ...],
    shape: tuple[int, ...],
    order: tuple[int, ...],
    device: torch.device,
) -> PieceRunner:
    return PieceRunner(make(*arguments), backend, shape, order, device)


class Packer:
    def __init__(self, backend: str) -> None:
        self._runner = functools.lru_cache(maxsize=256)(functools.partial(_runner, backend))

    def pack(
        self,
        values: Tensor,
        encoding: Encoding,
        order: Sequence[int],
        rows: Tensor,
        fall_back: FallBack,
    ) -> None:
        """Fill `rows`, which is `[steps, bytes]`."""
        packed, parts = rows.view(-1), 8 // encoding.bits
        flat = values.permute(after_time(order)).reshape(-1)
        if spare := parts * len(packed) - len(flat):
            flat = torch.nn.functional.pad(flat, (0, spare))
        arguments = values.dtype, encoding._replace(origins=())
        runner = self._runner(pack_kernel, arguments, (len(packed),), (0,), values.device)
        (made,) = runner.run([flat.reshape(parts, len(packed))], fall_back, parts, into=[packed])
        assert made is packed

    def unpack(
        self,
        rows: Tensor,
        encoding: Encoding,
        shape: Sequence[int],
        order: Sequence[int],
        dtype: torch.dtype,
        fall_back: FallBack,
    ) -> Tensor:
        """`shape` and `dtype` are those of one step."""
        packed, steps, window, device = rows.reshape(-1), len(rows), encoding.window, rows.device
        arguments = dtype if window is None else torch.uint8, encoding.bits
        runner = self._runner(unpack_kernel, arguments, (len(packed),), (0,), device)
        (parts,) = runner.run([packed], fall_back, 8 // encoding.bits)
        fields = parts.view(-1)[: steps * math.prod(shape)].view(steps, *(shape[d] for d in order))
        fields = fields.permute(after_time([order.index(dim) for dim in range(len(shape))]))
        if window is None:
            return fields
        runner = self._runner(index_kernel, (window,), tuple(shape), tuple(order), device)
        return runner.run([fields, *_starts(window, shape, device)], fall_back, steps)[0]
