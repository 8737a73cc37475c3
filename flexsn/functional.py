"""Functions over whole networks. They act on any module that has the method or attribute."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from flexsn.module import MULTI_STEP_BACKENDS, ScanModule

__all__ = ["detach_net", "multi_step_forward", "reset_net", "set_backend", "set_step_mode"]


def _call_all(net: nn.Module, name: str) -> None:
    for module in net.modules():
        method = getattr(module, name, None)
        if callable(method) and not isinstance(method, nn.Module):
            method()


def _assign_all(modules: Iterable[nn.Module], name: str, value: str) -> None:
    """If one module refuses the value, all keep the one they had."""
    before = [(module, getattr(module, name)) for module in modules if hasattr(module, name)]
    try:
        for module, _ in before:
            setattr(module, name, value)
    except Exception:
        for module, old in before:
            setattr(module, name, old)
        raise


def reset_net(net: nn.Module) -> None:
    """Forget all states, so that the next call starts a new sequence."""
    _call_all(net, "reset")


def detach_net(net: nn.Module) -> None:
    """Keep the values of all states and cut their graphs, for truncated backpropagation."""
    _call_all(net, "detach")


def set_step_mode(net: nn.Module, step_mode: str) -> None:
    """Make every layer take one step a call ("s") or `[T, ...]` sequences ("m")."""
    if step_mode not in ("s", "m"):
        raise ValueError(f"Expected the step_mode 's' or 'm', but got {step_mode!r}.")
    _assign_all(net.modules(), "step_mode", step_mode)


def set_backend(net: nn.Module, backend: str) -> None:
    """Give every flexsn layer this backend."""
    if backend not in MULTI_STEP_BACKENDS:
        raise ValueError(f"Expected a backend among {MULTI_STEP_BACKENDS}, but got {backend!r}.")
    _assign_all((m for m in net.modules() if isinstance(m, ScanModule)), "backend", backend)


def multi_step_forward(
    x_seq: Tensor,
    single_step_module: Callable[[Tensor], Tensor] | Sequence[Callable[[Tensor], Tensor]],
) -> Tensor:
    """Feed the steps of `[T, ...]` through a module, or a list of them in turn, and stack them."""
    stages = [single_step_module] if callable(single_step_module) else single_step_module
    if x_seq.dim() == 0 or len(x_seq) == 0:
        raise ValueError(f"Expected at least one step, but got the shape {tuple(x_seq.shape)}.")
    outputs = []
    for x in x_seq.unbind():
        for stage in stages:
            x = stage(x)
        outputs.append(x)
    return torch.stack(outputs)
