"""Ordinary loops on which a compiler easily loses to Python, in time or in memory.

Each model has its loop in `forward`, takes `[T, batch, width]` unless it says otherwise, and knows
nothing of flexsn.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bench.models import fire


class Recurrent(nn.Module):
    """A recurrent layer of LIF neurons, whose attributes `age` and `tau` a schedule may change."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.input, self.recurrent = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.age, self.tau = 0, 10.0

    def integrate(self, now: Tensor, v: Tensor, s: Tensor, decay: float = 0.9) -> Tensor:
        return decay * v * (1 - s) + self.input(now) + self.recurrent(s)

    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        for t in range(len(x)):
            v = self.integrate(x[t], v, s)
            s = fire(v - 1)
            rate = rate + s
        return rate


# Values that change from call to call.


class Flattening(Recurrent):
    def forward(self, x: Tensor) -> Tensor:
        x = x.transpose(0, 1).unflatten(2, (2, -1))
        v = s = rate = torch.zeros_like(x[:, 0].flatten(1))
        for t in range(x.size(1)):
            v = self.integrate(x[:, t].reshape(x.size(0), -1), v, s)
            s = fire(v - 1)
            rate = rate + s
        return rate


class NamedBatch(Recurrent):
    def forward(self, x: Tensor) -> Tensor:
        steps, batch, _ = x.shape
        v = s = rate = torch.zeros_like(x[0])
        for t in range(steps):
            v = self.integrate(x[t].view(batch, -1), v, s)
            s = fire(v - 1)
            rate = rate + s.view(s.size(0), -1)
        return rate


class MeanRate(Recurrent):
    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        steps = len(x)
        for t in range(steps):
            v = self.integrate(x[t], v, s)
            s = fire(v - 1)
            rate = rate + s / steps
        return rate


class Ageing(Recurrent):
    def integrate(self, now: Tensor, v: Tensor, s: Tensor, decay: float = 0.9) -> Tensor:
        return super().integrate(now, v, s) * (2 + self.age / 10) / (3 + self.age // 8)


class Annealed(Recurrent):
    def integrate(self, now: Tensor, v: Tensor, s: Tensor, decay: float = 0.9) -> Tensor:
        return super().integrate(now, v, s, math.exp(-1 / self.tau))


class SnnTorch(nn.Module):
    def __init__(self, width: int, is_still: bool = False) -> None:
        import snntorch

        super().__init__()
        self.is_still = is_still  # It sees the first step's input at every step.
        self.fc1, self.lif1 = nn.Linear(width, width), snntorch.Leaky(0.9)
        self.fc2, self.lif2 = nn.Linear(width, 10), snntorch.Leaky(0.9)

    def forward(self, x: Tensor) -> Tensor:
        mem1, mem2, image, spikes = self.lif1.init_leaky(), self.lif2.init_leaky(), x[0], []
        for t in range(len(x)):
            s1, mem1 = self.lif1(self.fc1(image if self.is_still else x[t]), mem1)
            s2, mem2 = self.lif2(self.fc2(s1), mem2)
            spikes.append(s2)
        return torch.stack(spikes)


# Memory.


class Lookups(nn.Module):
    """It takes `[T, batch]` of tokens."""

    def __init__(self, tokens: int, width: int, how: str) -> None:
        super().__init__()
        self.table, self.how = nn.Embedding(tokens, width), how

    def forward(self, x: Tensor) -> Tensor:
        v = self.table.weight.new_zeros(x.shape[1], self.table.embedding_dim)
        for t in range(len(x)):
            if self.how == "embedding":
                now = self.table(x[t])
            elif self.how == "index":
                now = self.table.weight[x[t]]
            else:
                now = self.table.weight.index_select(0, x[t])
            v = torch.tanh(0.9 * v + now)
        return v


class Filling(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        out, v = torch.zeros(x.shape), torch.zeros_like(x[0])
        for t in range(len(x)):
            v = 0.9 * v + x[t]
            out[t] = v
        return out


class Holding(nn.Module):
    """Each input stays for 25 steps."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.readout = nn.Linear(width, 16)

    def forward(self, x: Tensor) -> Tensor:
        v = x.new_zeros(x.shape[1], 16)
        for t in range(25 * len(x)):
            v = torch.tanh(0.9 * v + self.readout(x[t // 25]))
        return v


class Window(nn.Module):
    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(shape) / shape[0])

    def forward(self, x: Tensor) -> Tensor:
        v, taps = torch.zeros_like(x[0]), len(self.kernel)
        for t in range(len(x) - taps):
            v = torch.tanh(0.9 * v + (x[t : t + taps] * self.kernel).sum(0))
        return v


class Leaking(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        v = torch.zeros_like(x[0])
        for t in range(len(x)):
            v = 0.9 * v + x[t]
        return v


# Cycles.


class Delayed(Recurrent):
    """The spikes come back after a delay. `axis` is that of the delays in their buffer."""

    lags: Tensor

    def __init__(self, width: int, axis: int, shift: str, read: str, delays: int = 8) -> None:
        super().__init__(width)
        self.axis, self.shift, self.read, self.delays = axis, shift, read, delays
        self.register_buffer("lags", torch.randint(delays, (width,)))

    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        axis, before, delays = self.axis, (slice(None),) * self.axis, self.delays
        line = torch.stack([s] * delays, axis)
        for t in range(len(x)):
            if self.read == "gather":
                late = line.gather(axis, self.lags.expand_as(s).unsqueeze(axis)).squeeze(axis)
            else:
                late = line.select(axis, -1)
            v = self.integrate(x[t], v, late)
            s = fire(v - 1)
            if self.shift == "cat":
                line = torch.cat([s.unsqueeze(axis), line.narrow(axis, 0, delays - 1)], axis)
            else:
                line = line.roll(1, axis)
                line[(*before, 0)] = s
            rate = rate + s
        return rate


class Ring(Recurrent):
    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        ring = torch.stack([s] * 8, 1)
        for t in range(len(x)):
            at = t % 8
            v = self.integrate(x[t], v, ring[:, at : at + 1].clone().squeeze(1))
            s = fire(v - 1)
            ring[:, at : at + 1] = s[:, None]
            rate = rate + s
        return rate


class Pointed(Recurrent):
    """A spike adds to the inputs of later steps, through the slices on both sides of a pointer."""

    def __init__(self, width: int, delays: int = 8) -> None:
        super().__init__(width)
        self.gains = nn.Parameter(torch.rand(width, delays) / delays)

    def forward(self, x: Tensor) -> Tensor:
        v = s = torch.zeros_like(x[0])
        size, pointer, spikes = self.gains.shape[1] + 1, 0, []
        ring = torch.stack([s] * size, 2)
        for t in range(len(x)):
            v = self.integrate(x[t], v, ring[:, :, pointer].clone())
            s = fire(v - 1)
            ring[:, :, pointer] = 0
            pointer = (pointer + 1) % size
            later, first = s[:, :, None] * self.gains, min(size - pointer, size - 1)
            ring[:, :, pointer : pointer + first] += later[:, :, :first]
            if first < size - 1:
                ring[:, :, : size - 1 - first] += later[:, :, first:]
            spikes.append(s)
        return torch.stack(spikes)


class Gathered(Delayed):
    """It writes at a pointer, and each neuron reads at its own distance from that."""

    def forward(self, x: Tensor) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        ring = torch.stack([s] * self.delays)
        for t in range(len(x)):
            at = t % self.delays
            slots = ((at - 1 - self.lags) % self.delays).expand(1, *s.shape)
            v = self.integrate(x[t], v, ring.clone().gather(0, slots)[0])
            s = fire(v - 1)
            ring[at] = s
            rate = rate + s
        return rate


NORMS: dict[str, Callable[[int], Callable[[Tensor], Tensor]]] = {
    "layer norm": nn.LayerNorm,
    "batch norm": nn.BatchNorm1d,
    "softmax": lambda width: lambda u: width * u.softmax(-1) / 2,
    "linalg.norm": lambda width: lambda u: width**0.5 * u / torch.linalg.norm(u, dim=1)[:, None],
    "normalize": lambda width: lambda u: width**0.5 * F.normalize(u, dim=1),
}


class Normalised(Recurrent):
    def __init__(self, width: int, norm: str) -> None:
        super().__init__(width)
        self.norm = NORMS[norm](width)

    def integrate(self, now: Tensor, v: Tensor, s: Tensor, decay: float = 0.9) -> Tensor:
        return decay * v * (1 - s) + 0.2 * self.norm(self.input(now) + self.recurrent(s))


class FastWeights(Recurrent):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        h = torch.zeros_like(x[0])
        fast = x.new_zeros(*h.shape, h.shape[1])
        for t in range(len(x)):
            recalled = torch.bmm(fast, h[:, :, None])[:, :, 0]
            h = torch.tanh(self.norm(self.input(x[t]) + self.recurrent(h) + recalled))
            fast = 0.9 * fast + 0.01 * torch.bmm(h[:, :, None], h[:, None])
        return h


class NotPlastic(Recurrent):
    def forward(self, x: Tensor, plastic: bool = False) -> Tensor:
        v = s = rate = torch.zeros_like(x[0])
        w = self.recurrent.weight
        for t in range(len(x)):
            v = 0.9 * v * (1 - s) + self.input(x[t]) + s @ w.T
            s = fire(v - 1)
            if plastic:
                w = w + 0.01 * s.T @ s
            rate = rate + s
        return rate


class Broadcasting(Recurrent):
    def integrate(self, now: Tensor, v: Tensor, s: Tensor, decay: float = 0.9) -> Tensor:
        return decay * v * (1 - s) + (self.input.weight * now[:, None]).sum(-1)


class Framewise(nn.Module):
    """It takes `[T, batch, channels, height, width]`."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        out = torch.zeros(x.shape)
        for t in range(len(x)):
            out[t] = self.conv(x[t])
        return out
