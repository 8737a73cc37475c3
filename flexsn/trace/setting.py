"""What a trace depends on, besides the core."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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


def modes_of(x: Tensor) -> tuple[Any, ...]:
    """The fields of a setting from `autocast` to `gpu`, for a call whose first input this is."""
    autocast = default = gpu = None
    if under_any_autocast() and not x.is_meta and torch.is_autocast_enabled(x.device.type):
        autocast = torch.get_autocast_dtype(x.device.type)
    if torch.compiler.is_dynamo_compiling() or num_function_modes():
        default = torch.empty(0).device
        default = None if default.type == "cpu" else default
    if not x.is_cpu and (kind := x.device.type) in ("cuda", "xpu"):
        module = getattr(torch, kind)
        is_running = not torch.compiler.is_dynamo_compiling() and module.is_initialized()
        gpu = module.current_device() if is_running or module.is_available() else None
    return autocast, torch.get_default_dtype(), default, gpu


def setting_of(
    inputs: Sequence[Tensor], states: Sequence[Tensor], grad: bool, any_batch: bool = False
) -> Setting:
    dtypes = tuple([tensor.dtype for tensor in (*inputs, *states)])
    autocast, dtype, default, gpu = modes_of(inputs[0])
    device = inputs[0].device
    return Setting(len(inputs), dtypes, device, grad, autocast, dtype, default, gpu, any_batch)


def shapes_of(inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Shapes:
    return (*[x.shape[1:] for x in inputs], *[state.shape for state in states])
