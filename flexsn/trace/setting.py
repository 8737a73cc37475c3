"""What a trace depends on, besides the core."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.host.private_torch import num_function_modes, under_any_autocast

Shapes = tuple[tuple[int, ...], ...]  # Of one step of each input, and of the states.
Orders = tuple[tuple[int, ...], ...]  # For each tensor, its dimensions as they lie in memory.


class Setting(NamedTuple):
    num_inputs: int
    dtypes: tuple[torch.dtype, ...]  # Of the inputs and the states.
    device: torch.device
    grad: bool
    autocast: torch.dtype | None = None
    default_dtype: torch.dtype = torch.float32  # What a mask times a number gives.
    default_device: torch.device | None = None
    gpu: int | None = None  # The current one, which a bare "cuda" means.
    any_batch: bool = False  # The program should serve other batch sizes, where it can.


def setting_of(
    inputs: Sequence[Tensor], states: Sequence[Tensor], grad: bool, any_batch: bool = False
) -> Setting:
    device, autocast = inputs[0].device, None
    if under_any_autocast() and device.type != "meta" and torch.is_autocast_enabled(device.type):
        autocast = torch.get_autocast_dtype(device.type)
    dtypes = tuple([tensor.dtype for tensor in (*inputs, *states)])
    default = gpu = None
    if torch.compiler.is_dynamo_compiling() or num_function_modes():
        default = torch.empty(0).device
        default = None if default.type == "cpu" else default
    if (
        not inputs[0].is_cpu
        and device.type in ("cuda", "xpu")
        and getattr(torch, device.type).is_available()
    ):
        gpu = getattr(torch, device.type).current_device()
    dtype = torch.get_default_dtype()
    return Setting(len(inputs), dtypes, device, grad, autocast, dtype, default, gpu, any_batch)


def shapes_of(inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Shapes:
    return (*[x.shape[1:] for x in inputs], *[state.shape for state in states])
