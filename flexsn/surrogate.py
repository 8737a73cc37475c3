"""Spike functions: a step at zero going forward, and a smooth derivative going backward."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from flexsn.dispatch.exported_spikes import is_exported_unrolled, with_slope
from flexsn.host.private_torch import RELEASE

__all__ = [
    "ATan",
    "Erf",
    "FastSigmoid",
    "PiecewiseExp",
    "PiecewiseLeakyReLU",
    "PiecewiseQuadratic",
    "Rect",
    "Sigmoid",
    "SoftSign",
    "SuperSpike",
    "Surrogate",
    "SurrogateFunctionBase",
    "heaviside",
]

# The step names its attribute through this. Spelt out beside `getattr`, the name would make the
# guard ask every object within reach whether it has such an attribute, at every call.
_SWITCH = "spiking"
_MIXES_UP_FLOATS = RELEASE < (2, 13)  # See `_SlopedSpike`.


def heaviside(x: Tensor) -> Tensor:
    """1 where `x >= 0` and 0 elsewhere. It has no gradient."""
    return (x >= 0).to(x.dtype)


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, slope: Callable[[Tensor], Tensor]) -> Tensor:
        return heaviside(u)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        u, ctx.slope = inputs
        ctx.save_for_backward(u)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * ctx.slope(*ctx.saved_tensors), None


# `apply` asks for this at each call, and working it out takes a sixth of a small step's time.
_Spike.forward.__signature__ = inspect.signature(_Spike.forward)  # type: ignore[attr-defined]


class _SlopedSpike(torch.autograd.Function):
    """Before torch 2.13, Dynamo can swap a size and a symbolic float that only backward reads."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, slope: Tensor) -> Tensor:
        ctx.save_for_backward(slope)
        return heaviside(u)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * ctx.saved_tensors[0], None


class SurrogateFunctionBase(nn.Module):
    """SpikingJelly's form, as `(alpha, spiking=True)` or as `(spiking=True, **constants)`.

    A subclass defines `spiking_function(x, alpha)`, and maybe `primitive_function(x, alpha)`, which
    is used while `spiking` is off.
    """

    spiking = True
    constants: tuple[str, ...] = ()
    _by_name = True

    def __init__(self, alpha: Any = True, spiking: bool = True, **constants: Any) -> None:
        super().__init__()
        if isinstance(alpha, bool):
            spiking = spiking and alpha
        else:
            self._by_name, constants = bool(constants), {"alpha": alpha, **constants}
        self.spiking, self.constants = spiking, tuple(constants)
        for name, value in constants.items():
            setattr(self, name, value)

    def set_spiking_mode(self, spiking: bool) -> None:
        self.spiking = spiking

    def _function(self, name: str) -> Callable[..., Tensor]:
        if not hasattr(self, name):
            raise NotImplementedError(
                f"With spiking={self.spiking}, {type(self).__name__} must define {name}."
            )
        return getattr(self, name)

    def forward(self, x: Tensor) -> Tensor:
        return self._by_function(x)

    def _by_function(self, x: Tensor) -> Tensor:
        function = self._function("spiking_function" if self.spiking else "primitive_function")
        constants = {name: getattr(self, name) for name in self.constants}
        return function(x, **constants) if self._by_name else function(x, *constants.values())

    def extra_repr(self) -> str:
        names = [*self.constants, *["spiking"] * (not self.spiking)]
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


class Surrogate(SurrogateFunctionBase):
    """Gives 1 where `u >= 0` and 0 elsewhere, with `derivative(u, **constants)` as its slope.

    The constants become attributes, which may be changed between calls. A subclass can define
    `derivative` as a static method instead of passing it.
    """

    derivative: Callable[..., Tensor]
    _has_spiking_function = False

    def __init_subclass__(cls, **options: Any) -> None:
        """A `hasattr` in the step would make a guard follow every attribute within reach."""
        super().__init_subclass__(**options)
        cls._has_spiking_function = hasattr(cls, "spiking_function")

    def __init__(self, derivative: Callable[..., Tensor] | None = None, **constants: Any) -> None:
        super().__init__()
        if derivative is not None:
            self.derivative = derivative
        if not callable(getattr(self, "derivative", None)):
            raise TypeError("Expected a derivative, as in Surrogate(lambda u: 1 / (1 + u * u)).")
        self.constants = tuple(constants)
        for name, value in constants.items():
            setattr(self, name, value)

    def forward(self, u: Tensor) -> Tensor:
        smooth = not self.spiking and _SWITCH not in self.constants
        if smooth or self._has_spiking_function:
            return self._by_function(u)
        derivative, constants = (
            self.derivative,
            {name: getattr(self, name) for name in self.constants},
        )
        if is_exported_unrolled():
            return with_slope(heaviside(u), u, lambda u: derivative(u, **constants))
        if _MIXES_UP_FLOATS and torch.compiler.is_dynamo_compiling() and u.requires_grad:
            return _SlopedSpike.apply(u, torch.as_tensor(derivative(u, **constants)).detach())
        return _Spike.apply(u, lambda u: derivative(u, **constants))


class _Stock(Surrogate):
    """`spiking=False` gives the smooth function whose slope is the derivative."""

    def __init__(self, spiking: bool, **constants: Any) -> None:
        super().__init__(**constants)
        self.spiking = spiking
        self._by_name = False  # A subclass's functions may name their arguments as they like.


class Sigmoid(_Stock):
    """The slope of y = sigmoid(alpha u), which is alpha y (1 - y)."""

    def __init__(self, alpha: float = 4.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        y = torch.sigmoid(alpha * u)
        return (1 - y) * y * alpha

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return torch.sigmoid(alpha * u)


class ATan(_Stock):
    """The slope of atan(pi alpha u / 2) / pi, which is alpha / 2 / (1 + (pi alpha u / 2)^2)."""

    def __init__(self, alpha: float = 2.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha / 2 / (1 + (math.pi / 2 * alpha * u) ** 2)

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return 0.5 + torch.atan(math.pi / 2 * alpha * u) / math.pi


class FastSigmoid(_Stock):
    """1 / (1 + slope |u|)^2."""

    def __init__(self, slope: float = 25.0, spiking: bool = True) -> None:
        super().__init__(spiking, slope=slope)

    @staticmethod
    def derivative(u: Tensor, slope: float) -> Tensor:
        return ((1 + slope * u.abs()) ** 2).reciprocal()

    @staticmethod
    def primitive_function(u: Tensor, slope: float) -> Tensor:
        return 0.5 + u / (1 + slope * u.abs())


class SuperSpike(_Stock):
    """alpha / (1 + |u|)^2. The SuperSpike paper's own function is `FastSigmoid`."""

    def __init__(self, alpha: float = 1.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha / (1 + u.abs()) ** 2

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return 0.5 + alpha * u / (1 + u.abs())


class PiecewiseQuadratic(_Stock):
    """A triangle of height alpha and area 1: max(alpha - alpha^2 |u|, 0)."""

    def __init__(self, alpha: float = 1.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return (alpha - alpha**2 * u.abs()).clamp(min=0)

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        z = (alpha * u).clamp(-1, 1)
        return 0.5 + z - z * z.abs() / 2


class PiecewiseExp(_Stock):
    """alpha / 2 exp(-alpha |u|)."""

    def __init__(self, alpha: float = 1.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha / 2 * torch.exp(-alpha * u.abs())

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        side = 2 * heaviside(u) - 1  # With abs, the slope at zero would be zero.
        return 0.5 + side * (1 - torch.exp(-alpha * side * u)) / 2


class SoftSign(_Stock):
    """alpha / 2 / (1 + alpha |u|)^2."""

    def __init__(self, alpha: float = 2.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha / 2 / (1 + alpha * u.abs()) ** 2

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return 0.5 + alpha * u / 2 / (1 + alpha * u.abs())


class Erf(_Stock):
    """A Gaussian of area 1: alpha / sqrt(pi) exp(-(alpha u)^2)."""

    def __init__(self, alpha: float = 2.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha / math.sqrt(math.pi) * torch.exp(-((alpha * u) ** 2))

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return torch.erfc(-alpha * u) / 2


class Rect(_Stock):
    """A box of area 1: alpha where |u| < 1 / (2 alpha), and 0 beyond."""

    def __init__(self, alpha: float = 1.0, spiking: bool = True) -> None:
        super().__init__(spiking, alpha=alpha)

    @staticmethod
    def derivative(u: Tensor, alpha: float) -> Tensor:
        return alpha * (u.abs() < 0.5 / alpha).to(u.dtype)

    @staticmethod
    def primitive_function(u: Tensor, alpha: float) -> Tensor:
        return (0.5 + alpha * u).clamp(0, 1)


class PiecewiseLeakyReLU(_Stock):
    """1 / (2 w) within w of the threshold, and c beyond."""

    def __init__(self, w: float = 1.0, c: float = 0.01, spiking: bool = True) -> None:
        super().__init__(spiking, w=w, c=c)

    @staticmethod
    def derivative(u: Tensor, w: float, c: float) -> Tensor:
        return torch.where(u.abs() < w, 0.5 / w, torch.zeros_like(u) + c)

    @staticmethod
    def primitive_function(u: Tensor, w: float, c: float) -> Tensor:
        within = u.clamp(-w, w)
        return 0.5 + within / (2 * w) + c * (u - within)
