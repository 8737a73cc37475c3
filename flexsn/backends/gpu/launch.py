"""`GpuLauncher`: the launches of one kernel, which are its loop and the end of its sums."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from flexsn.backends.geometry import Geometry
from flexsn.backends.gpu.tiling import THREADS, Tiling, buffers_of, tile
from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import Kind

Start = Callable[[Sequence[Tensor]], None]
_ALIGNMENT = 16  # Bytes.


def blocks_of(tiling: Tiling) -> tuple[int, int]:
    """Those of the loop, and those that finish the sums."""
    finishing = (-(-each.sizes[0] // each.tile) for each in tiling.sums.values())
    return -(-tiling.threads // THREADS), max(finishing, default=0)


def unaligned_among(tensors: Iterable[Tensor]) -> tuple[int, ...]:
    return tuple([i for i, tensor in enumerate(tensors) if tensor.data_ptr() % _ALIGNMENT])


class GpuLauncher:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.buffers = kernel, buffers_of(kernel)

    def loop(self, tiling: Tiling, device: torch.device) -> Start:
        """It gets a tensor for each of `buffers`, which for a sum is that of its terms."""
        raise NotImplementedError

    def finish(self, tiling: Tiling, device: torch.device) -> Start:
        """It gets the terms and the total of each sum."""
        raise NotImplementedError

    def bind(self, geometry: Geometry, tensors: Sequence[Tensor]) -> Callable[..., None]:
        everything = self.kernel.given + self.kernel.made
        positions = [everything.index(buffer) for buffer in self.buffers]
        pairs = zip(self.buffers, positions, strict=True)
        layouts = {buffer: geometry.layout(buffer, tensors[index]) for buffer, index in pairs}
        sums = [i for i, buffer in enumerate(self.buffers) if buffer.kind is Kind.SUM]

        @functools.cache
        def prepared(device: torch.device, *unaligned: int) -> tuple[Tiling, Start, Start | None]:
            tiling = tile(self.kernel, geometry, layouts, {self.buffers[i] for i in unaligned})
            finish = self.finish(tiling, device) if sums else None
            return tiling, self.loop(tiling, device), finish

        def launch(*tensors: Tensor) -> None:
            if not (geometry.neurons and positions):
                for index in sums:
                    tensors[positions[index]].zero_()
                return
            device = tensors[-1].device
            # Only a stored program has a number on the host. A CUDA graph refuses this copy.
            args = [t.to(device) if (t := tensors[i]).is_cpu else t for i in positions]
            tiling, loop, finish = prepared(device, *unaligned_among(args))
            ends = []
            for index, each in zip(sums, tiling.sums.values(), strict=True):
                total, args[index] = args[index], args[index].new_empty(math.prod(each.sizes))
                ends += [args[index], total]
            loop(args)
            if finish:
                finish(ends)

        return launch
