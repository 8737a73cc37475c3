"""The neurons and shapes. Each equation is written once, for torch and JAX alike."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

# `lib` has the two spike functions and the sigmoid and tanh of whoever runs the equation.
Lib = SimpleNamespace


def integrate_and_fire(lib: Lib, x: Any, v: Any) -> tuple[Any, ...]:
    h = v + x
    s = lib.fire(h - 1.0)
    return s, h * (1.0 - s)


def lif(lib: Lib, x: Any, v: Any) -> tuple[Any, ...]:
    h = v + (x - v) / 2.0
    s = lib.fire(h - 1.0)
    return s, h * (1.0 - s)


def learnable_lif(lib: Lib, x: Any, v: Any, w: Any, threshold: Any) -> tuple[Any, ...]:
    h = v + (x - v) * lib.sigmoid(w)
    s = lib.fire(h - threshold)
    return s, h * (1.0 - s)


def two_input(lib: Lib, x: Any, y: Any, v: Any, rho: Any) -> tuple[Any, ...]:
    h = 0.5 * v + x
    s1 = lib.fire_atan(h - (rho + 1.0))
    s2 = lib.fire_atan(h - 1.0)
    m = lib.sigmoid(y)
    return s1, s2, h * (1.0 - s1) * m + (h - s2) * (1.0 - m), 0.9 * rho + s1


def adaptive_lif(
    lib: Lib, x: Any, v: Any, a: Any, decay: Any, fade: Any, gain: Any
) -> tuple[Any, ...]:
    h = decay * v + x
    s = lib.fire(h - (1.0 + gain * a))
    return s, h * (1.0 - s), fade * a + s


def recurrent_lif(lib: Lib, x: Any, u: Any, s: Any, w: Any) -> tuple[Any, ...]:
    u = 0.9 * u * (1.0 - s) + x + s @ w
    s = lib.fire(u - 1.0)
    return s, u, s


def gru(lib: Lib, x: Any, h: Any, w: Any, r: Any) -> tuple[Any, ...]:
    a, b, n = x @ w, h @ r, h.shape[1]
    reset, update = (lib.sigmoid(a[:, i : i + n] + b[:, i : i + n]) for i in (0, n))
    new = lib.tanh(a[:, 2 * n :] + reset * b[:, 2 * n :])
    h = new + update * (h - new)
    return h, h


class Workload(NamedTuple):
    equation: Callable[..., tuple[Any, ...]]
    shape: tuple[int, ...]
    inputs: int = 1
    states: int = 1
    outputs: int = 1
    parameters: tuple[tuple[int, ...], ...] = ()
    drive: tuple[float, float] | None = None  # The input's mean and deviation, with weights.
    dtype: torch.dtype = torch.float32  # That of the inputs and the outputs.

    def tensors(self, device: str) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """The inputs, the parameters, and the gradients of the outputs."""
        torch.manual_seed(0)
        inputs = [torch.randn(self.shape, device=device) for _ in range(self.inputs)]
        parameters = [torch.rand(shape, device=device) * 0.3 + 0.6 for shape in self.parameters]
        if self.drive is not None:
            inputs = [self.drive[0] + self.drive[1] * x for x in inputs]
            weights = (0.3 * torch.randn(shape, device=device) for shape in self.parameters)
            # On a grid, sums over spikes are exact in any order.
            parameters = [(w / len(w) ** 0.5 * 4096).round() / 4096 for w in weights]
        grads = [torch.randn(self.shape, device=device) for _ in range(self.outputs)]
        return [x.to(self.dtype) for x in inputs], parameters, [g.to(self.dtype) for g in grads]


def wide(steps: int) -> Workload:
    return Workload(integrate_and_fire, (steps, 64, 32768))


WORKLOADS = {
    "wide": wide(8),
    "vision": Workload(learnable_lif, (4, 32, 64, 32, 32), parameters=((64, 1, 1),) * 2),
    "two-input": Workload(two_input, (16, 64, 3, 32, 32), inputs=2, states=2, outputs=2),
    "audio": Workload(adaptive_lif, (100, 64, 512), states=2, parameters=((512,),) * 3),
    "long": Workload(lif, (1000, 8, 128)),
    "medium": Workload(lif, (32, 16384)),
    "tiny": Workload(lif, (8, 1024)),
}


def _recurrent(steps: int, batch: int, width: int, mean: float = 0.03) -> Workload:
    shape, weights = (steps, batch, width), ((width, width),)
    return Workload(recurrent_lif, shape, states=2, parameters=weights, drive=(mean, 0.45))


RECURRENT = {
    "recurrent 128": _recurrent(784, 16, 128),
    "recurrent 256": _recurrent(250, 32, 256),
    "recurrent 512": _recurrent(100, 64, 512),
    "half firing": _recurrent(250, 32, 256, mean=0.75),
    "GRU": Workload(gru, (250, 32, 256), parameters=((256, 768),) * 2, drive=(0.0, 1.0)),
}
HEADLINE = ("wide", "vision", "two-input", "audio", "long")
