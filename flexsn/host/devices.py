"""The device on which a computation takes place."""

from collections.abc import Iterable

import torch
from torch import Tensor


def default_device() -> torch.device:
    try:
        return torch.get_default_device()
    except AttributeError:  # Torch 2.7 raises this after `set_default_device(None)`.
        return torch.device("cpu")


def device_of(tensors: Iterable[Tensor]) -> torch.device | None:
    """That of the first tensor that is not a number on the CPU, which goes with any device."""
    device = None
    for tensor in tensors:
        device = tensor.device
        if tensor.dim() or not tensor.is_cpu:
            break
    return device
