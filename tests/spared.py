"""Helpers for tests of the work that a pass spares."""

from collections import Counter

import torch
from cores import gradients
from torch.profiler import profile
from torch.testing import assert_close

from flexsn import FlexSN


def on_grid(*shape):
    """Sums of these are exact, in any order."""
    return (torch.randint(-8, 9, shape) / 16).requires_grad_()


def spikes(*shape):
    return (torch.rand(shape) < 0.05).float()


def operators_in(function):
    with profile() as profiler:
        function()
    return Counter(event.name.removeprefix("aten::") for event in profiler.events())


def training(core, x, *weights, backend="cpu"):
    """A function that trains the core. It has been compared with the loop."""
    layers = [FlexSN(core, backend=name, strict=True) for name in (backend, "torch")]

    def train(layer=layers[0]):
        layer.reset()
        return (y := layer(x)), gradients(y, *weights)

    assert_close(train(), train(layers[1]), rtol=1e-4, atol=1e-4)
    return train, layers[0]
