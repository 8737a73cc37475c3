"""Functions over whole networks. They act on any module that has the method or attribute."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from flexsn.capture.bytecode import facts_of
from flexsn.dispatch.call import ALL_BACKENDS
from flexsn.modules.base import ScanModule
from flexsn.modules.network import Stage, run_network

__all__ = ["detach_net", "multi_step_forward", "reset_net", "set_backend", "set_step_mode"]

# SpikingJelly's, in all its releases.
_CONTAINERS = re.compile(r"\w*(MultiStep|SeqToANN|StepMode|Recurrent)Container|FlexSN")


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


def _named_by(method: Any, owner: nn.Module) -> list[nn.Module]:
    names = facts_of(method.__code__).names
    return [child for name, child in owner.named_children() if name in names]


def _stepped_by(module: nn.Module) -> list[nn.Module]:
    """The modules to which this one feeds single steps, whatever its own mode is."""
    if isinstance(module, ScanModule):
        owner = getattr(getattr(module, "core", None), "__self__", None)
        named = _named_by(module.core, owner) if isinstance(owner, nn.Module) else []
        return [*module.children(), *(m for m in named if m is not module)]
    names = (base.__name__ for base in type(module).__mro__)
    return list(module.children()) if any(_CONTAINERS.fullmatch(name) for name in names) else []


def reset_net(net: nn.Module) -> None:
    """Forget all states, so that the next call starts a new sequence."""
    _call_all(net, "reset")


def detach_net(net: nn.Module) -> None:
    """Keep the values of all states and cut their graphs, for truncated backpropagation."""
    _call_all(net, "detach")


def set_step_mode(net: nn.Module, step_mode: str) -> None:
    """Make layers take one step a call ("s") or `[T, ...]` ("m"), unless another steps them.

    Those inside a core, or inside one of SpikingJelly's stepping containers, are left alone.
    """
    if step_mode not in ("s", "m"):
        raise ValueError(f"Expected the step_mode 's' or 'm', but got {step_mode!r}.")
    inside = {
        id(m) for outer in net.modules() for part in _stepped_by(outer) for m in part.modules()
    }
    _assign_all((m for m in net.modules() if id(m) not in inside), "step_mode", step_mode)


def set_backend(net: nn.Module, backend: str, instance: Any = nn.Module) -> None:
    """Give this backend to every flexsn layer, or to those of a class or a tuple of classes.

    If one refuses it, none changes. One that another steps may be left with "auto".
    """
    if backend not in ALL_BACKENDS:
        raise ValueError(f"Expected a backend among {ALL_BACKENDS}, but got {backend!r}.")
    layers = [m for m in net.modules() if isinstance(m, ScanModule)]
    inside = {id(m) for outer in layers for part in _stepped_by(outer) for m in part.modules()}
    layers = [m for m in layers if isinstance(m, instance or nn.Module)]
    spared = [m for m in layers if id(m) in inside and backend not in m.supported_backends]
    _assign_all((m for m in layers if m not in spared), "backend", backend)
    _assign_all(spared, "backend", "auto")


def multi_step_forward(
    x_seq: Tensor, single_step_module: Stage | Sequence[Stage], *, strict: bool = False
) -> Any:
    """Feed the steps of `[T, ...]` through a module, or a list of them in turn, and stack them.

    The modules are compiled together, with the states that they keep in their attributes. If
    a step returns a tree of tensors, the result is that tree with each tensor stacked. A list of
    outputs comes as a tuple.
    """
    stages = [single_step_module] if callable(single_step_module) else list(single_step_module)
    if x_seq.dim() == 0 or x_seq.shape[0] == 0:
        raise ValueError(f"Expected at least one step, but got the shape {tuple(x_seq.shape)}.")
    return run_network(tuple(stages), x_seq, strict)
