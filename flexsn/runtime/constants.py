"""Gets numbers onto a device in few launches, since at usual sizes launches set the time."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.host.private_torch import foreach_mul


@functools.lru_cache(maxsize=64)
def _kept(
    text: str, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, stream: object
) -> Tensor:
    with torch.inference_mode(False):
        return torch.full((), float(text), dtype=dtype, device=device).expand(shape)


def uniform(value: float, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """One number everywhere, which nothing may write to. A CUDA graph gets its own."""
    make, stream = _kept, None
    if (kind := device.type) == "cuda" and not torch.cuda.is_current_stream_capturing():
        stream = torch.cuda.current_stream(device).cuda_stream
    elif kind not in ("cpu", "meta"):
        make = _kept.__wrapped__  # type: ignore[assignment]
    return make(repr(float(value)), tuple(shape), dtype, device, stream)


def on_device(operands: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Move the numbers among them. Floats without gradients take one launch for all."""
    moved, plain = list(operands), []
    for index, operand in enumerate(operands):
        if operand.is_cpu and operand.dim() == 0:
            if operand.requires_grad:
                moved[index] = operand.to(device)
            elif operand.is_floating_point():
                plain.append(index)
            else:  # A copy would wait for the device.
                moved[index] = torch.full((), operand.item(), dtype=operand.dtype, device=device)
    if plain:
        ones = [uniform(1, (), operands[index].dtype, device) for index in plain]
        numbers = foreach_mul(ones, [operands[index].item() for index in plain])
        for index, number in zip(plain, numbers, strict=True):
            moved[index] = number
    return moved
