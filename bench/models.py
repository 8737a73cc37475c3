"""Whole models as their authors write them, each with its time loop in `forward`.

They know nothing of flexsn. Each gives a score for each class, and the weights are scaled so that
between 2% and 10% of the hidden neurons fire.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class _Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor) -> Tensor:
        ctx.save_for_backward(u)
        return (u > 0).to(u.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad / (10 * ctx.saved_tensors[0].abs() + 1) ** 2


fire = _Spike.apply


def _scaled(layer: Any, gain: float) -> Any:
    layer.weight.data *= gain
    return layer


def _leaky(beta: float) -> nn.Module:
    import snntorch

    return snntorch.Leaky(beta)


class Image(nn.Module):
    """It sees the same image at each step."""

    def __init__(self) -> None:
        super().__init__()
        self.fc1, self.lif1 = nn.Linear(784, 1000), _leaky(0.95)
        self.fc2, self.lif2 = nn.Linear(1000, 10), _leaky(0.95)

    def forward(self, images: Tensor, steps: int) -> Tensor:
        mem1, mem2, record = self.lif1.reset_mem(), self.lif2.reset_mem(), []
        for _ in range(steps):
            spk1, mem1 = self.lif1(self.fc1(images), mem1)
            _, mem2 = self.lif2(self.fc2(spk1), mem2)
            record.append(mem2)
        return torch.stack(record).mean(0)


class Convolutions(nn.Module):
    """It takes one image for all steps, or a frame for each."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.lif1 = _scaled(nn.Conv2d(1, 12, 5), 2.2), _leaky(0.5)
        self.conv2, self.lif2 = _scaled(nn.Conv2d(12, 64, 5), 3), _leaky(0.5)
        self.fc, self.lif3 = _scaled(nn.Linear(64 * 4 * 4, 10), 4), _leaky(0.5)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        mem1, mem2, mem3 = self.lif1.reset_mem(), self.lif2.reset_mem(), self.lif3.reset_mem()
        record = []
        for t in range(steps):
            frame = x[t] if x.dim() == 5 else x
            spk1, mem1 = self.lif1(F.max_pool2d(self.conv1(frame), 2), mem1)
            spk2, mem2 = self.lif2(F.max_pool2d(self.conv2(spk1), 2), mem2)
            spk3, mem3 = self.lif3(self.fc(spk2.flatten(1)), mem3)
            record.append(spk3)
        return torch.stack(record).mean(0)


class FiresFirst(nn.Module):
    """A step fires before it integrates, so the last step's input reaches nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.input = nn.Parameter(torch.randn(700, 200) * 0.018)
        self.recurrent = nn.Parameter(torch.randn(200, 200) * 0.01)
        self.readout = nn.Parameter(torch.randn(200, 20) * 0.02)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        current = v = x.new_zeros(len(x), 200)
        out, record = x.new_zeros(len(x), 20), []
        for t in range(steps):
            s = fire(v - 1)
            v = (0.9 * v + current) * (1 - s.detach())
            current = 0.8 * current + x[:, t] @ self.input + s @ self.recurrent
            out = 0.9 * out + s @ self.readout
            record.append(out)
        return torch.stack(record, 1).amax(1)


class _AdaptiveLayer(nn.Module):
    def __init__(self, inputs: int, width: int, gain: float) -> None:
        super().__init__()
        self.input = _scaled(nn.Linear(inputs, width), gain)
        self.recurrent = nn.Linear(width, width, bias=False)
        self.tau, self.tau_adapt = (nn.Parameter(torch.rand(width) * n + n) for n in (10, 100))

    def forward(self, x: Tensor, u: Tensor, a: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        alpha, rho = torch.exp(-1 / self.tau), torch.exp(-1 / self.tau_adapt)
        a = rho * a + (1 - rho) * s
        threshold = 0.1 + 1.8 * a
        u = alpha * u + (1 - alpha) * (self.input(x) + self.recurrent(s)) - threshold * s
        return u, a, fire(u - threshold)


class Adaptive(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = _AdaptiveLayer(140, 360, 4), _AdaptiveLayer(360, 360, 6)
        self.dropout, self.readout = nn.Dropout(0.1), nn.Linear(360, 20)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        u1 = a1 = s1 = u2 = a2 = s2 = x.new_zeros(len(x), 360)
        out = scores = x.new_zeros(len(x), 20)
        for t in range(steps):
            u1, a1, s1 = self.first(x[:, t], u1, a1, s1)
            u2, a2, s2 = self.second(self.dropout(s1), u2, a2, s2)
            out = 0.9 * out + 0.1 * self.readout(self.dropout(s2))
            scores = scores + out.softmax(1)
        return scores / steps


class Branches(nn.Module):
    """Each neuron has eight dendrites, which leak at rates of their own."""

    def __init__(self) -> None:
        super().__init__()
        self.dense, self.readout = _scaled(nn.Linear(764, 64 * 8), 5), nn.Linear(64, 20)
        self.tau, self.tau_branch = (
            nn.Parameter(torch.rand(64) * 4),
            nn.Parameter(torch.rand(64, 8) * 4),
        )

    def forward(self, x: Tensor, steps: int) -> Tensor:
        d, out = x.new_zeros(len(x), 64, 8), x.new_zeros(len(x), 20)
        u = s = x.new_zeros(len(x), 64)
        for t in range(steps):
            alpha, beta = self.tau.sigmoid(), self.tau_branch.sigmoid()
            drive = self.dense(torch.cat([x[:, t], s], 1)).view(-1, 64, 8)
            d = beta * d + (1 - beta) * drive
            u = alpha * u + (1 - alpha) * d.sum(2) - 0.5 * s
            s = fire(u - 0.5)
            out = out + self.readout(s)
        return out / steps


class Delays(nn.Module):
    """Each neuron learns how its spikes spread over 16 delays, on their way back into the layer."""

    def __init__(self) -> None:
        super().__init__()
        self.input, self.recurrent = _scaled(nn.Linear(140, 256), 2), nn.Linear(256, 256)
        self.delay, self.readout = nn.Parameter(torch.rand(256) * 15), nn.Linear(256, 20)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        spread = (1 - (torch.arange(16, device=x.device)[:, None] - self.delay).abs() / 3).relu()
        line, v, spikes = x.new_zeros(len(x), 16, 256), x.new_zeros(len(x), 256), []
        for t in range(steps):
            v = 0.9 * v + self.input(x[:, t]) + self.recurrent(line[:, 0])
            s = fire(v - 1)
            v = v * (1 - s.detach())
            line = torch.cat([line[:, 1:], torch.zeros_like(line[:, :1])], 1) + spread * s[:, None]
            spikes.append(s)
        return self.readout(torch.stack(spikes).mean(0))


class Gated(nn.Module):
    """Long expressive memory (LEM), which has no spikes: two gated states, updated in turn."""

    def __init__(self) -> None:
        super().__init__()
        self.input, self.of_y = nn.Linear(1, 4 * 128), nn.Linear(128, 3 * 128)
        self.of_z, self.readout = nn.Linear(128, 128), nn.Linear(128, 10)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        y = z = x.new_zeros(len(x), 128)
        for t in range(steps):
            in_dy, in_dz, in_y, in_z = self.input(x[:, t]).chunk(4, 1)
            y_dy, y_dz, y_z = self.of_y(y).chunk(3, 1)
            dy, dz = 0.2 * torch.sigmoid(in_dy + y_dy), 0.2 * torch.sigmoid(in_dz + y_dz)
            z = (1 - dz) * z + dz * torch.tanh(in_z + y_z)
            y = (1 - dy) * y + dy * torch.tanh(self.of_z(z) + in_y)
        return self.readout(y)


class Recurrent(nn.Module):
    """Two recurrent layers of LIF neurons, and a leaky readout."""

    def __init__(self, width: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.width, self.dropout = width, nn.Dropout(dropout)
        self.inputs = nn.ModuleList(_scaled(nn.Linear(n, width), 2.5) for n in (700, width))
        self.recurrents = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(2))
        self.readout = nn.Linear(width, 20)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        v1 = s1 = v2 = s2 = x.new_zeros(len(x), self.width)
        out = x.new_zeros(len(x), 20)
        for t in range(steps):
            v1 = 0.9 * v1 * (1 - s1) + self.inputs[0](x[:, t]) + self.recurrents[0](s1)
            s1 = fire(v1 - 1)
            v2 = 0.9 * v2 * (1 - s2) + self.inputs[1](self.dropout(s1)) + self.recurrents[1](s2)
            s2 = fire(v2 - 1)
            out = 0.9 * out + self.readout(self.dropout(s2))
        return out


class _VisionBlock(nn.Module):
    def __init__(self, inputs: int, channels: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, channels, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(channels)

    def forward(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        h = v + (self.norm(self.convolution(x)) - v) / 2
        s = fire(h - 1)
        return F.max_pool2d(s, 2), h * (1 - s.detach())


class Vision(nn.Module):
    """Blocks of convolution, batch norm, LIF and pooling, on square frames of two polarities."""

    def __init__(self, depth: int, channels: int, side: int) -> None:
        super().__init__()
        widths = [2] + [channels] * depth
        self.blocks = nn.ModuleList(_VisionBlock(*pair) for pair in itertools.pairwise(widths))
        self.readout = nn.Linear(channels * (side >> depth) ** 2, 11)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        voltages, scores = [x.new_zeros(()) for _ in self.blocks], []
        for t in range(steps):
            s = x[t]
            for i, block in enumerate(self.blocks):
                s, voltages[i] = block(s, voltages[i])
            scores.append(self.readout(s.flatten(1)))
        return torch.stack(scores).mean(0)


def _events(*shape: int, rate: float) -> Tensor:
    return (torch.rand(shape) < rate).float()


def _pixels(*shape: int) -> Tensor:
    return torch.rand(shape) * _events(*shape, rate=0.25)


class Model(NamedTuple):
    make: Callable[[], nn.Module]
    steps: int
    batch: int
    data: Callable[[int, int], Tensor]  # From the numbers of samples and of steps.


def _batch_first(width: int, rate: float) -> Callable[[int, int], Tensor]:
    return lambda samples, steps: _events(samples, steps, width, rate=rate)


MODELS = {
    "image": Model(Image, 25, 128, lambda n, _: _pixels(n, 784)),
    "convolutions": Model(Convolutions, 50, 128, lambda n, _: _pixels(n, 1, 28, 28)),
    "fires first": Model(FiresFirst, 100, 256, _batch_first(700, 0.04)),
    "adaptive": Model(Adaptive, 250, 256, _batch_first(140, 0.1)),
    "branches": Model(Branches, 1000, 100, _batch_first(700, 0.04)),
    "delays": Model(Delays, 150, 64, _batch_first(140, 0.1)),
    "gated": Model(Gated, 784, 128, lambda n, t: _pixels(n, t, 1)),
}
# It is measured with the seven, and left out of their mean.
ON_FRAMES = {
    "convolutions on frames": MODELS["convolutions"]._replace(
        data=lambda n, t: _events(t, n, 1, 28, 28, rate=0.13)
    )
}


def recurrent_model(width: int, dropout: float = 0.0) -> Model:
    return Model(functools.partial(Recurrent, width, dropout), 100, 64, _batch_first(700, 0.04))


def vision_model(depth: int, channels: int, side: int, steps: int, batch: int) -> Model:
    make = functools.partial(Vision, depth, channels, side)
    return Model(make, steps, batch, lambda n, t: _events(t, n, 2, side, side, rate=0.1))


# These have the sizes that people train on a GPU, and are raced there alone.
FOR_A_GPU = {
    "recurrent": recurrent_model(256),
    "recurrent with dropout": recurrent_model(256, dropout=0.1),
    "recurrent, 1,024 wide": recurrent_model(1024),
    "small images": vision_model(3, 64, 32, steps=8, batch=64),
    "gestures": vision_model(5, 128, 128, steps=16, batch=16),
}
