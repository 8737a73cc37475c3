"""Stock neurons. Each is its equation, in discrete time with a step of 1, on the one compiler.

Any constant may be a number, a tensor that broadcasts against one step, or a parameter.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flexsn import functional, surrogate
from flexsn.errors import ArgumentError
from flexsn.interop.spikingjelly import spellings
from flexsn.interop.spikingjelly.memory_module import MEMORIES
from flexsn.layer import FlexSN
from flexsn.modules import subclassing
from flexsn.modules.attribute_module import AttributeModule
from flexsn.modules.base import ScanModule
from flexsn.modules.memory_holder import Constant
from flexsn.modules.pure_step import as_core
from flexsn.modules.states import check_width

__all__ = [
    "ALIFNode",
    "AdExNode",
    "BaseNode",
    "CubaLIFNode",
    "EIFNode",
    "FlexSN",
    "IFNode",
    "IzhikevichNode",
    "LIFNode",
    "LINode",
    "MultiStepEIFNode",
    "MultiStepIFNode",
    "MultiStepLIFNode",
    "MultiStepParametricLIFNode",
    "ParametricLIFNode",
    "QIFNode",
    "Recurrent",
    "ResonateAndFireNode",
]

SpikeFunction = Callable[[Tensor], Tensor]


def _require_above(least: float, why: str, **constants: Constant) -> None:
    for name, value in constants.items():
        on_meta = isinstance(value, Tensor) and value.is_meta
        above = on_meta or value > least
        if not (above.all() if isinstance(above, Tensor) else above):
            raise ValueError(f"Expected {name} to be above {least}, but got {value}. {why}")


def _check_time_constants(**constants: Constant) -> None:
    why = "A time constant counts steps, and a shorter one forgets everything or overshoots."
    _require_above(1, why, **constants)


def _exp(value: Constant) -> Constant:
    return value.exp() if isinstance(value, Tensor) else math.exp(value)


class BaseNode(spellings.Spelt):
    """Charge, fire, reset. A subclass defines `neuronal_charge`, and may override the others.

    Each step calls `neuronal_charge(x)`, `neuronal_fire()` and `neuronal_reset(spike)`. Until the
    first call and after `reset()`, `v` is `v_reset` or 0.0, and a copy if that is a tensor.

    Args:
        v_threshold: The neuron fires where `v >= v_threshold`.
        v_reset: Where `v` starts, and goes after a spike. None subtracts the threshold instead.
        surrogate_function: The spike function. `surrogate.Sigmoid(4.0)` by default.
        detach_reset: Let no gradient flow through the spike in the reset.
        step_mode: "s" takes one step a call, and "m" `[T, ...]` sequences, which are fused.
        store_v_seq: Keep `v` after every step of the latest sequence in `v_seq`. Single steps add
            to it until `reset()`.
        backend: One of `supported_backends`.
        strict: Raise `FusionError` where the neuron would fall back to a loop.
    """

    v: Tensor

    @spellings.either_order
    def __init__(
        self,
        v_threshold: Constant = 1.0,
        v_reset: Constant | None = 0.0,
        surrogate_function: SpikeFunction | None = None,
        detach_reset: bool = False,
        step_mode: str = "s",
        store_v_seq: bool = False,
        backend: str = "auto",
        *,
        strict: bool = False,
    ) -> None:
        super().__init__(step_mode, store_v_seq, backend, strict)
        self._set_constants(v_threshold=v_threshold, v_reset=v_reset)
        self.surrogate_function = surrogate_function or surrogate.Sigmoid()
        self.detach_reset = detach_reset
        self.register_memory("v", 0.0)
        self._start_from("v", "v_reset")
        # An override may make attributes, or need some that its class has yet to make.
        with contextlib.suppress(AttributeError):
            self.reset()

    def neuronal_charge(self, x: Tensor) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define neuronal_charge(self, x).")

    def neuronal_fire(self) -> Tensor:
        return self.surrogate_function(self.v - self.v_threshold)

    def neuronal_reset(self, spike: Tensor) -> None:
        spike = spike.detach() if self.detach_reset else spike
        if self.v_reset is None:
            self.v = self.jit_soft_reset(self.v, spike, self.v_threshold)
        else:
            self.v = self.jit_hard_reset(self.v, spike, self.v_reset)

    def single_step_forward(self, x: Tensor, *more: Tensor) -> Any:
        if self._converts_v():
            self.v_float_to_tensor(x)
        if type(self).single_step_functional_forward is BaseNode.single_step_functional_forward:
            return self._equations(x, *more)
        return self._step_by(self.single_step_functional_forward, (x, *more))

    def single_step_functional_forward(
        self, inputs: tuple[Tensor, ...], states: tuple[Any, ...], **_: Any
    ) -> tuple[tuple[Tensor, ...], tuple[Any, ...]]:
        """The step as a function, from the inputs and memories to the outputs and memories."""
        results = as_core(self, self._equations, {}, *inputs, *states)
        return results[:1], results[1:]

    def _equations(self, x: Tensor) -> Tensor:
        self.neuronal_charge(x)
        spike = self.neuronal_fire()
        self.neuronal_reset(spike)
        return spike

    def _above_rest(self) -> Tensor:
        """The leak pulls towards `v_reset`."""
        return self.v if self.v_reset is None else self.v - self.v_reset

    def extra_repr(self) -> str:
        names = ("v_threshold", "v_reset", "detach_reset", "step_mode", "backend")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)


class IFNode(BaseNode):
    """Integrate and fire: v += x."""

    _never_called = (spellings.INFERENCE,)

    def neuronal_charge(self, x: Tensor) -> None:
        self.v = self.v + x


class LIFNode(BaseNode):
    """Leaky integrate and fire: v += (x - (v - v_reset)) / tau.

    With `decay_input=False`, x is added undivided. The other arguments are `BaseNode`'s.
    """

    _never_called = (spellings.INFERENCE, spellings.CHARGING)

    def __init__(
        self, tau: Constant = 2.0, decay_input: bool = True, *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        _check_time_constants(tau=tau)
        self._set_constants(tau=tau, decay_input=decay_input)

    def neuronal_charge(self, x: Tensor) -> None:
        if self.decay_input:
            self.v = self.v + (x - self._above_rest()) / self.tau
        else:
            self.v = self.v - self._above_rest() / self.tau + x


class ParametricLIFNode(BaseNode):
    """A LIF neuron that learns 1 / tau = sigmoid(w). `w` has the shape of `init_tau`."""

    def __init__(
        self, init_tau: Constant = 2.0, decay_input: bool = True, *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        _check_time_constants(init_tau=init_tau)
        self.decay_input = decay_input
        if isinstance(init_tau, Tensor):
            self.w = nn.Parameter(-torch.log(init_tau.detach() - 1.0))
        else:
            self.w = nn.Parameter(torch.tensor(-math.log(init_tau - 1.0)))

    def neuronal_charge(self, x: Tensor) -> None:
        if self.decay_input:
            self.v = self.v + (x - self._above_rest()) * self.w.sigmoid()
        else:
            self.v = self.v - self._above_rest() * self.w.sigmoid() + x


class QIFNode(BaseNode):
    """Quadratic integrate and fire: v += (x + a0 (v - v_rest) (v - v_c)) / tau."""

    def __init__(
        self,
        tau: Constant = 2.0,
        v_c: Constant = 0.8,
        a0: Constant = 1.0,
        v_threshold: Constant = 1.0,
        v_rest: Constant = 0.0,
        v_reset: Constant | None = -0.1,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(v_threshold, v_reset, *args, **kwargs)
        _check_time_constants(tau=tau)
        self._set_constants(tau=tau, v_c=v_c, a0=a0, v_rest=v_rest)

    def neuronal_charge(self, x: Tensor) -> None:
        self.v = self.v + (x + self.a0 * (self.v - self.v_rest) * (self.v - self.v_c)) / self.tau


class EIFNode(BaseNode):
    """Exponential integrate and fire.

    v += (x + v_rest - v + delta_T exp((v - theta_rh) / delta_T)) / tau
    """

    def __init__(
        self,
        tau: Constant = 2.0,
        delta_T: Constant = 1.0,
        theta_rh: Constant = 0.8,
        v_threshold: Constant = 1.0,
        v_rest: Constant = 0.0,
        v_reset: Constant | None = -0.1,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(v_threshold, v_reset, *args, **kwargs)
        _check_time_constants(tau=tau)
        _require_above(0, "It is the width of the spike's onset.", delta_T=delta_T)
        self._set_constants(tau=tau, delta_T=delta_T, theta_rh=theta_rh, v_rest=v_rest)

    def neuronal_charge(self, x: Tensor) -> None:
        onset = self.delta_T * torch.exp((self.v - self.theta_rh) / self.delta_T)
        self.v = self.v + (x + self.v_rest - self.v + onset) / self.tau


class _Adapting(BaseNode):
    """Takes a current w off the input of the neuron that it is mixed into.

    w += (a (v - v_rest) - w) / tau_w, and w += b after a spike.
    """

    w: Tensor
    _never_called = (spellings.ADAPTING,)
    _adapts_after_charge = False

    def __init_subclass__(cls, **options: Any) -> None:
        """In SpikingJelly, w goes on adapting where a subclass replaces the equation of v alone."""
        super().__init_subclass__(**options)
        cls._adapts_after_charge = subclassing.leaves_alone(cls, "neuronal_charge", "w")

    def _adapt(self, w_rest: Constant, tau_w: Constant, a: Constant, b: Constant) -> None:
        _check_time_constants(tau_w=tau_w)
        self._set_constants(w_rest=w_rest, tau_w=tau_w, a=a, b=b)
        self.register_memory("w", w_rest)
        self._start_from("w", "w_rest")

    def neuronal_charge(self, x: Tensor) -> None:
        super().neuronal_charge(x - self.w)
        self.neuronal_adaptation()

    def neuronal_adaptation(self) -> None:
        self.w = self.w + (self.a * (self.v - self.v_rest) - self.w) / self.tau_w

    def neuronal_reset(self, spike: Tensor) -> None:
        super().neuronal_reset(spike)
        self.w = self.w + self.b * spike

    def _equations(self, x: Tensor) -> Tensor:
        if self._converts_w():
            self.w_float_to_tensor(x)
        self.neuronal_charge(x)
        if self._adapts_after_charge:
            self.neuronal_adaptation()
        spike = self.neuronal_fire()
        self.neuronal_reset(spike)
        return spike


class IzhikevichNode(_Adapting, QIFNode):
    """A `QIFNode` with an adaptation current w, which is taken off its input.

    w += (a (v - v_rest) - w) / tau_w, and w += b after a spike.
    """

    def __init__(
        self,
        tau: Constant = 2.0,
        v_c: Constant = 0.8,
        a0: Constant = 1.0,
        v_threshold: Constant = 1.0,
        v_reset: Constant | None = 0.0,
        v_rest: Constant = -0.1,
        w_rest: Constant = 0.0,
        tau_w: Constant = 2.0,
        a: Constant = 0.0,
        b: Constant = 0.0,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(tau, v_c, a0, v_threshold, v_rest, v_reset, *args, **kwargs)
        self._adapt(w_rest, tau_w, a, b)


class AdExNode(_Adapting, EIFNode):
    """An `EIFNode` with the adaptation current of `IzhikevichNode`, and `EIFNode`'s keywords."""

    def __init__(
        self,
        tau: Constant = 2.0,
        tau_w: Constant = 20.0,
        a: Constant = 0.1,
        b: Constant = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(tau, **kwargs)
        self._adapt(0.0, tau_w, a, b)


class CubaLIFNode(LIFNode):
    """Current-based LIF: i = i (1 - 1 / tau_syn) + x, and i is the input of a `LIFNode`."""

    i: Tensor

    def __init__(self, tau: Constant = 2.0, tau_syn: Constant = 2.0, **kwargs: Any) -> None:
        super().__init__(tau, **kwargs)
        _check_time_constants(tau_syn=tau_syn)
        self._set_constants(tau_syn=tau_syn)
        self.register_memory("i", 0.0)

    def neuronal_charge(self, x: Tensor) -> None:
        self.i = self.i * (1.0 - 1.0 / self.tau_syn) + x
        super().neuronal_charge(self.i)


class LINode(LIFNode):
    """Leaky integrator: a `LIFNode` that never fires, and gives its voltage instead."""

    def _equations(self, x: Tensor) -> Tensor:
        self.neuronal_charge(x)
        return self.v


class ALIFNode(LIFNode):
    """A `LIFNode` whose threshold is v_threshold + beta a, with a = a (1 - 1 / tau_a) + spike."""

    a: Tensor

    def __init__(
        self, tau: Constant = 2.0, tau_a: Constant = 20.0, beta: Constant = 0.2, **kwargs: Any
    ) -> None:
        super().__init__(tau, **kwargs)
        _check_time_constants(tau_a=tau_a)
        self._set_constants(tau_a=tau_a, beta=beta)
        self.register_memory("a", 0.0)

    def neuronal_fire(self) -> Tensor:
        return self.surrogate_function(self.v - (self.v_threshold + self.beta * self.a))

    def neuronal_reset(self, spike: Tensor) -> None:
        super().neuronal_reset(spike)
        self.a = self.a * (1.0 - 1.0 / self.tau_a) + spike


class ResonateAndFireNode(BaseNode):
    """z = u + iv turns by omega radians and decays by exp(-1 / tau) each step; x is added to u."""

    u: Tensor

    def __init__(self, tau: Constant = 20.0, omega: Constant = 0.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        _check_time_constants(tau=tau)
        self._set_constants(tau=tau, omega=omega)
        self.register_memory("u", 0.0)

    def neuronal_charge(self, x: Tensor) -> None:
        maths = torch if isinstance(self.omega, Tensor) else math
        decay = _exp(-1.0 / self.tau)
        cos, sin = decay * maths.cos(self.omega), decay * maths.sin(self.omega)
        self.u, self.v = cos * self.u - sin * self.v + x, sin * self.u + cos * self.v


class MultiStepIFNode(spellings.MultiStep, IFNode):
    _leading = 4


class MultiStepLIFNode(spellings.MultiStep, LIFNode):
    _leading = 6


class MultiStepParametricLIFNode(spellings.MultiStep, ParametricLIFNode):
    _leading = 6


class MultiStepEIFNode(spellings.MultiStep, EIFNode):
    _leading = 8


class Recurrent(AttributeModule):
    """Any single-step neuron, with its spikes fed back: s = node(x + s @ weight.T).

    `reset()` and `detach()` reach the node too.

    Args:
        node: It keeps its own states. This layer steps it, and so sets it to step_mode="s".
        features: The size of the input's last dimension. The parameter `weight` has the shape
            `(features, features)`.
        step_mode: By default the node's own.
        backend: By default the node's own.
        strict: By default the node's own.
    """

    s: Tensor
    _memories = MEMORIES

    def __init__(
        self,
        node: nn.Module,
        features: int,
        *,
        step_mode: str | None = None,
        backend: str | None = None,
        strict: bool | None = None,
    ) -> None:
        if not isinstance(node, nn.Module) or type(features) is not int or features < 1:
            raise ArgumentError(
                "Expected a neuron and its number of features, as in Recurrent(LIFNode(), 128), "
                f"but got {type(node).__name__} and {features!r}."
            )
        ours = isinstance(node, ScanModule)
        backend = backend or (node._backend if ours else "auto")  # type: ignore[assignment]
        strict = (ours and bool(node.strict)) if strict is None else strict
        super().__init__(step_mode or getattr(node, "step_mode", "m"), False, str(backend), strict)
        if ours:
            node.backend = "auto"  # type: ignore[assignment]
        functional.set_step_mode(node, "s")
        self.node, bound = node, 1 / math.sqrt(features)
        self.weight = nn.Parameter(torch.empty(features, features).uniform_(-bound, bound))
        self.register_memory("s", 0.0)

    def _records(self) -> bool:
        return isinstance(self.node, BaseNode) and self.node.store_v_seq and self._step_mode == "m"

    def single_step_forward(self, x: Tensor) -> Any:
        spikes = self.node(x + nn.functional.linear(self.s, self.weight.to(self.s.dtype)))
        if not isinstance(spikes, Tensor):
            raise ArgumentError(
                f"Expected {type(self.node).__name__} to return its spikes alone, and to keep its "
                "own states. A neuron of snnTorch needs init_hidden=True."
            )
        self.s = spikes
        if not self._records():
            return spikes
        self.node.v_seq = None  # type: ignore[assignment]  # `forward` gives it all steps at once.
        return spikes, self.node.v

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        check_width(x, self.weight)
        if not self._records():
            return super().forward(x)
        node: Any = self.node
        node.v_seq = None
        spikes, node.v_seq = super().forward(x)
        return spikes

    def reset(self) -> None:
        super().reset()
        functional.reset_net(self.node)
        for module in self.node.modules():
            if callable(reset := getattr(module, "reset_mem", None)):  # snnTorch's name for it.
                reset()

    def detach(self) -> None:
        super().detach()
        functional.detach_net(self.node)
        for module in (module for module in self.node.modules() if hasattr(module, "reset_mem")):
            for name, state in module.named_buffers(recurse=False):  # snnTorch's states.
                setattr(module, name, state.detach())

    def extra_repr(self) -> str:
        return f"{len(self.weight)}, step_mode={self.step_mode!r}, backend={self.backend!r}"
