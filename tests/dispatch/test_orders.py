"""Results lie in memory as the loop's do, which `view` and `dropout` can tell."""

import pytest
import torch
from cores import lif, slow
from loop_oracle import without_c
from torch import nn
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN, neuron
from flexsn.functional import multi_step_forward

T = 6


def frames(layout):
    x = torch.randn(T, 2, 5, 5, 3)
    return x.permute(0, 1, 4, 2, 3) if layout == "permuted" else x.view(T, 2, 3, 5, 5)


def looped(x, conv):
    total, other, rows = torch.zeros(x.shape[1:]), torch.zeros(x.shape[1:]), []
    for now in x:
        current = conv(now)
        total, other = total + current, current + other
        rows.append(current * 2)
    return total, other, rows[2], torch.stack([conv(now) * 2 for now in x])


def scanned(x, conv):
    return flexsn.scan(
        lambda total, now: (total + conv(now), conv(now) * 2),
        torch.zeros(x.shape[1:]),
        x,
        strict=True,
    )


class Summing(nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.conv, self.total = conv, torch.zeros(2, 3, 5, 5)

    def forward(self, x):
        self.total = self.total + self.conv(x)
        return 2 * x


def stepped(x, conv):
    multi_step_forward(x, cell := Summing(conv), strict=True)
    return [cell.total]


def channels_last():
    return nn.Conv2d(3, 3, 3, padding=1).to(memory_format=torch.channels_last)


@slow(unless=["permuted-Identity"])
@pytest.mark.parametrize("run", [flexsn.compile(looped, strict=True), scanned, stepped])
@pytest.mark.parametrize("make", [nn.Identity, channels_last])
@pytest.mark.parametrize("layout", ["permuted", "contiguous"])
def test_the_strides_are_the_loops(layout, make, run, monkeypatch):
    without_c(monkeypatch)
    x, conv = frames(layout), make()
    with flexsn.disable():
        want = run(x, conv)
    assert_close(run(x, conv), want, check_stride=True)


def test_a_batch_of_one_keeps_its_channels_last(monkeypatch):
    def step(v, now):
        return (0.5 * v + now,) * 2

    def recorded(x):
        v, rows = torch.zeros_like(x[0]), []
        for now in x:
            rows.append(v := 0.5 * v + now)
        return torch.stack(rows)

    def scans(x):
        return flexsn.scan(step, torch.zeros_like(x[0]), x, strict=True)[1]

    without_c(monkeypatch)
    x = torch.rand(T, 5, 5, 4).permute(0, 3, 1, 2).unsqueeze(1)
    for run in (flexsn.compile(recorded, strict=True), scans, flexsn.disable(scans)):
        assert_close(run(x)[:, 0], recorded(x)[:, 0], check_stride=True)


def with_states(x):
    layer = FlexSN(lif, strict=True)
    layer.states = [torch.ones(x.shape[1:])]
    return layer(x), *layer.states


def called_twice(layer):
    def run(x):
        layer.reset()
        return layer(x), layer(x)

    return run


def normalised(x, v):
    return lif(x - x.mean(1, keepdim=True), v)


LAYERS = {
    "a neuron": lambda: called_twice(neuron.LIFNode(step_mode="m", strict=True)),
    "given states": lambda: with_states,
    "a step that mixes neurons": lambda: called_twice(FlexSN(normalised, strict=True)),
    "a first step apart": lambda: lambda x: multi_step_forward(x, neuron.LIFNode(), strict=True),
}
PERMUTED = {
    "channels last": lambda: frames("permuted"),
    "tokens": lambda: torch.randn(T, 2, 5, 3).mT,
    "the batch last": lambda: torch.randn(T, 3, 5, 5, 2).movedim(-1, 1),
}


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize("layout", PERMUTED)
def test_those_of_a_layer_are_too(layout, make, monkeypatch):
    without_c(monkeypatch)
    x, run = PERMUTED[layout](), make()
    with flexsn.disable():
        want = run(x)
    assert_close(run(x), want, check_stride=True)


@pytest.mark.parametrize("layout", PERMUTED)
def test_a_layers_loop_starts_from_zeros_like_its_input(layout):
    x = PERMUTED[layout]()
    v, spikes = torch.zeros_like(x[0]), []
    for now in x:
        s, v = lif(now, v)
        spikes.append(s)
    layer = FlexSN(lif, backend="torch")
    assert_close((layer(x), *layer.states), (torch.stack(spikes), v), check_stride=True)
