"""The trace of a step that mixes neurons also serves smaller batches, where that is right."""

import copy

import pytest
import torch
import torch.nn.functional as F
from cores import currents, fire, gradients, plain_loop, slow
from spared import on_grid
from torch import nn
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN, functional, neuron


class Looping(nn.Module):
    def __init__(self):
        super().__init__()
        self.input, self.recurrent = nn.Linear(4, 6), nn.Linear(6, 6)

    def forward(self, x):
        v = s = x.new_zeros(x.shape[1], 6)
        spikes = []
        for t in range(len(x)):
            v = 0.5 * v * (1 - s) + F.dropout(self.input(x[t]), 0.2) + self.recurrent(s)
            s = fire(v - 1)
            spikes.append(s)
        return torch.stack(spikes)


def compiled_loop():
    net = Looping()
    return flexsn.compile(copy.deepcopy(net), strict=True), net


def single_step_network():
    net = nn.Sequential(nn.Linear(4, 6), neuron.LIFNode(), nn.Linear(6, 2), neuron.LINode())

    def from_rest(run):
        return lambda x: (functional.reset_net(net), run(x))[1]

    fused = from_rest(lambda x: functional.multi_step_forward(x, net, strict=True))
    return fused, from_rest(lambda x: torch.stack([net(step) for step in x]))


def layer_with_wider_states():
    gru = nn.GRUCell(4, 6)
    layer = FlexSN(core := lambda x, h: (h := gru(x, h), h), strict=True)

    def plain(x):
        return plain_loop(core, x, states=[torch.zeros(x.shape[1], 6)])[0]

    return (lambda x: (layer.reset(), layer(x))[1]), plain


def assert_alike(runs, batch):
    x, results = currents(5, batch, 4), []
    for run in runs:
        torch.manual_seed(batch)
        results.append((y := run(x), gradients(y, x)))
    assert_close(*results, rtol=1e-5, atol=1e-5)


@slow(unless=["compiled_loop"])
@pytest.mark.parametrize("make", [compiled_loop, single_step_network, layer_with_wider_states])
def test_an_epochs_last_batch_needs_no_trace(make, traces):
    assert_alike(runs := make(), 8)
    before = len(traces)
    for batch in (5, 2, 7, 8):
        assert_alike(runs, batch)
    assert len(traces) == before > 0
    for batch in (1, 9):
        assert_alike(runs, batch)


ACROSS_THE_BATCH = {
    "mean": lambda v: v.mean(0),
    "variance": lambda v: v.var(0),
    "the first five": lambda v: v[:5].sum(0),
    "the first two": lambda v: v[:2].sum(0),
    "the last": lambda v: v[-1],
    "every third": lambda v: v[::3].sum(0),
    "a half": lambda v: v.chunk(2)[0].sum(0),
    "a roll": lambda v: v.roll(3, 0),
    "a roll by two": lambda v: v.roll(2, 0),
    "the length": lambda v: v / len(v),
    "a branch on the size": lambda v: v if v.shape[0] in (2, 8) else -v,
    "a loop over rows": lambda v: sum(v.unbind()),
    "a flat view": lambda v: v.flatten().cumsum(0).view_as(v),
    "a norm": lambda v: F.batch_norm(v, None, None, training=True),
}


@slow(unless=["the first five"])
@pytest.mark.parametrize("kind", ACROSS_THE_BATCH)
def test_a_step_that_depends_on_the_batch_is_right_at_each_size(kind):
    w = on_grid(4, 4)

    def core(x, v):
        return (v := 0.5 * v + ACROSS_THE_BATCH[kind](x @ w) / 4 + x), v

    layer = FlexSN(core, strict=True)
    runs = lambda x: (layer.reset(), layer(x))[1], lambda x: plain_loop(core, x)[0]
    for batch in (8, 6, 3, 2):
        assert_alike(runs, batch)


def test_an_input_without_a_batch_leaves_the_other_sizes_free(traces):
    def core(x, gain, v):
        return (0.5 * v + gain * x,) * 2

    layer, counts = FlexSN(core, 2, strict=True), []
    for batch, width in ((3, 3), (5, 3), (1, 3), (5, 4)):
        x, gain = currents(4, batch, width), currents(4, width)
        layer.reset()
        got, (want, *_) = layer(x, gain), plain_loop(core, x, gain)
        assert_close([got, *gradients(got, x, gain)], [want, *gradients(want, x, gain)])
        counts.append(len(traces))
    assert counts[0] == counts[1] == counts[2] < counts[3]
