"""Draws models from a grammar of layers, layouts and sizes. They know nothing of flexsn."""

import math
import random
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bench.models import fire

_STEPS, _BATCHES, _WIDTHS = (4, 10, 40, 200, 1000), (1, 4, 32, 128), (4, 32, 128, 512, 2048)
_READS = ("time first", "batch first", "time last", "reversed", "held", "still", "tokens", "window")
_OUTPUTS = ("stack", "stack on 1", "fill", "fill on 1", "sum", "last")
_SYNAPSES = ("none", "linear", "linear", "broadcast", "convolution")
_FEEDBACK = ("none", "none", "linear", "linear", "delay 0", "delay 1", "delay 2", "inhibition")
_NORMS = ("none", "none", "none", "layer", "batch", "softmax", "length", "dropout")
_NEURONS = ("none", "lif", "lif", "adaptive", "tanh", "gated")
_DELAYS, _TOKENS, _TAPS, _HELD = 6, 5000, 8, 5
_MOST_ELEMENTS, _MOST_MULTIPLICATIONS, _MOST_LAYER_STEPS = 1 << 23, 1 << 31, 1000


class LayerRecipe(NamedTuple):
    synapse: str
    feedback: str
    norm: str
    neuron: str


class Recipe(NamedTuple):
    steps: int
    batch: int
    width: int
    read: str
    layers: tuple[LayerRecipe, ...]
    output: str

    def is_affordable(self) -> bool:
        """Whether the plain loop trains it within a second or so."""
        count, size = self.steps * len(self.layers), self.batch * self.width
        kinds = {kind for layer in self.layers for kind in layer}
        has_products = not kinds.isdisjoint(("linear", "gated", "delay 0", "delay 1", "delay 2"))
        # Autograd gives a whole tensor a gradient for each row that the loop writes.
        copies = self.steps // 16 if self.output.startswith("fill") else 0
        elements = count * size * max(1, copies, self.width // 16 * ("broadcast" in kinds))
        elements += self.steps * _TOKENS * self.width // 16 * (self.read == "tokens")
        multiplications = count * max(self.batch, 16) * self.width**2 * has_products
        is_small = elements <= _MOST_ELEMENTS and multiplications <= _MOST_MULTIPLICATIONS
        return is_small and count <= _MOST_LAYER_STEPS and (self.batch > 1 or "batch" not in kinds)

    def __str__(self) -> str:
        layers = " | ".join(", ".join(layer) for layer in self.layers)
        return f"[{self.steps}, {self.batch}, {self.width}] {self.read} | {layers} | {self.output}"


def recipe_of(seed: int) -> Recipe:
    choose = random.Random(seed).choice
    while True:
        parts = _SYNAPSES, _FEEDBACK, _NORMS, _NEURONS
        layers = tuple(LayerRecipe(*map(choose, parts)) for _ in range(choose((1, 1, 2, 3))))
        sizes = choose(_STEPS), choose(_BATCHES), choose(_WIDTHS)
        if (recipe := Recipe(*sizes, choose(_READS), layers, choose(_OUTPUTS))).is_affordable():
            return recipe


class Layer(nn.Module):
    def __init__(self, recipe: LayerRecipe, width: int) -> None:
        super().__init__()
        self.synapse, self.feedback, self.norm, self.neuron = recipe
        self.axis = int(self.feedback[-1]) if self.feedback.startswith("delay") else None
        self.gain = nn.Parameter(torch.ones(width))
        if self.synapse in ("linear", "broadcast"):
            self.input = nn.Linear(width, width)
        if self.synapse == "convolution":
            side = 1 << int(math.log2(width)) // 3
            self.image = width // side**2, side, side
            self.convolution = nn.Conv2d(self.image[0], self.image[0], 3, padding=1)
        if self.feedback == "linear" or self.axis is not None:
            self.recurrent = nn.Linear(width, width, bias=False)
        if self.norm in ("layer", "batch"):
            self.normalise = (nn.LayerNorm if self.norm == "layer" else nn.BatchNorm1d)(width)
        if self.neuron == "gated":
            self.cell = nn.GRUCell(width, width)

    def start(self, zeros: Tensor) -> tuple[Tensor, ...]:
        line = zeros if self.axis is None else torch.stack([zeros] * _DELAYS, self.axis)
        return zeros, zeros, zeros, line

    def _current(self, x: Tensor, s: Tensor, line: Tensor) -> Tensor:
        if self.synapse == "linear":
            x = self.input(x)
        elif self.synapse == "broadcast":
            x = (self.input.weight * x[:, None]).sum(-1)
        elif self.synapse == "convolution":
            x = self.convolution(x.reshape(-1, *self.image)).flatten(1)
        if self.feedback == "inhibition":
            return x - s.mean(1, keepdim=True)
        if self.axis is not None:
            return x + self.recurrent(line.select(self.axis, -1))
        return x + self.recurrent(s) if self.feedback == "linear" else x

    def _normalised(self, u: Tensor) -> Tensor:
        if self.norm in ("layer", "batch"):
            return self.normalise(u)
        if self.norm == "softmax":
            return 8 * u.softmax(1)
        if self.norm == "length":
            return 4 * F.normalize(u + 0.1, dim=1)
        return F.dropout(u, 0.2, self.training) if self.norm == "dropout" else u

    def forward(self, x: Tensor, s: Tensor, v: Tensor, a: Tensor, line: Tensor) -> Any:
        u = self.gain * self._normalised(self._current(x, s, line))
        if self.neuron in ("lif", "adaptive"):
            a = 0.95 * a + s if self.neuron == "adaptive" else a
            v = 0.9 * v * (1 - s) + u
            s = fire(v - 1 - 0.1 * a)
        elif self.neuron == "tanh":
            s = v = torch.tanh(0.5 * v + u)
        else:
            s = self.cell(u, s) if self.neuron == "gated" else u
        if self.axis is not None:
            kept = line.narrow(self.axis, 0, _DELAYS - 1)
            line = torch.cat([s.unsqueeze(self.axis), kept], self.axis)
        return s, v, a, line


class Model(nn.Module):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.steps, self.batch, self.width, self.read, layers, self.output = recipe
        self.layers = nn.ModuleList(Layer(layer, self.width) for layer in layers)
        if self.read == "tokens":
            self.table = nn.Embedding(_TOKENS, self.width)
        if self.read == "window":
            self.kernel = nn.Parameter(torch.randn(_TAPS, 1, self.width) / 2)

    def example(self) -> Tensor:
        steps, step = self.steps, (self.batch, self.width)
        if self.read == "tokens":
            return torch.randint(_TOKENS, (steps, self.batch))
        shapes = {
            "batch first": (self.batch, steps, self.width),
            "time last": (*step, steps),
            "held": (steps // _HELD + 1, *step),
            "still": step,
            "window": (steps + _TAPS, *step),
        }
        return torch.randn(shapes.get(self.read, (steps, *step)))

    def forward(self, x: Tensor) -> Tensor:
        total = y = torch.zeros(self.batch, self.width)
        states: list[Any] = [layer.start(total) for layer in self.layers]  # type: ignore[operator]
        sizes = (self.batch, self.steps) if self.output == "fill on 1" else (self.steps, self.batch)
        out = torch.zeros(*sizes, self.width) if self.output.startswith("fill") else total.clone()
        rows = []
        for t in range(self.steps):
            if self.read == "time first":
                y = x[t]
            elif self.read == "batch first":
                y = x[:, t]
            elif self.read == "time last":
                y = x[..., t]
            elif self.read == "reversed":
                y = x[self.steps - 1 - t]
            elif self.read == "held":
                y = x[t // _HELD]
            elif self.read == "tokens":
                y = self.table(x[t])
            elif self.read == "window":
                y = (x[t : t + _TAPS] * self.kernel).sum(0)
            else:
                y = x
            following = []
            for layer, state in zip(self.layers, states, strict=True):
                following.append(layer(y, *state))
                y = following[-1][0]
            states = following
            if self.output == "fill":
                out[t] = y
            elif self.output == "fill on 1":
                out[:, t] = y
            elif self.output == "sum":
                total = total + y
            elif self.output != "last":
                rows.append(y)
        if self.output.startswith("stack"):
            return torch.stack(rows, 0 if self.output == "stack" else 1)
        return {"sum": total, "last": y}.get(self.output, out)
