"""The models that `python -m flexsn --check` trains. The compiler takes them for a user's."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from flexsn import surrogate

fire = surrogate.Sigmoid()


def on_grid(shape: Sequence[int], low: int, high: int) -> Tensor:
    """Multiples of 1/128. Their sums are exact in any order, and bfloat16 holds each of them."""
    return torch.randint(low, high, tuple(shape)) / 128


class NoisyCell(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(on_grid((width, width), -8, 9))

    def forward(self, x: Tensor, v: Tensor, s: Tensor) -> tuple[Tensor, ...]:
        v = 0.5 * v * (1 - s) + x + s @ self.weight + 0.25 * torch.randn_like(v)
        s = fire(v - 1)
        return s, v, s


class Looped(nn.Module):
    """It has a time loop of its own, which also picks its inputs and divides by the step."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(on_grid((width, width), -8, 9))

    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        rates = []
        for t in range(len(x)):
            v = 0.5 * v * (1 - s) + x[t // 2] + s @ self.weight
            s = fire(v - 1)
            rate = rate + (s - rate) / (t + 1)
            rates.append(rate)
        return torch.stack(rates)
