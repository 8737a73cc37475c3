"""What will make the kernel with products inside fast, counted in what is compiled and executed."""

import pytest
import torch
from cores import Recurrent, assert_trains_alike, currents, fire, plain_loop, slow
from published import DHSRNN, MODELS, SLSTM
from standin.driver import watching
from standin.resources import resources_of
from torch import nn
from torch.profiler import ProfilerActivity, profile

from flexsn import FlexSN


def cycles(launches):
    return [launch for launch in launches if launch.name == "cycle"]


def on_grid(width):
    core = Recurrent(width)
    core.weight.data = torch.randint(-8, 9, (width, width)) / 1024
    return core


def spiking(width, batch):
    return Recurrent(width), [(batch, width)] * 2, (batch, width)


def gru(width, batch):
    cell = nn.GRUCell(8, width)
    return lambda x, h: (cell(x, h),) * 2, [(batch, width)], (batch, 8)


def lstm(width, batch):
    cell = nn.LSTMCell(8, width)

    def core(x, h, c):
        h, c = cell(x, (h, c))
        return fire(h), h, c

    return core, [(batch, width)] * 2, (batch, 8)


def published(model):
    row, rows, _ = MODELS[model]
    return lambda _, batch: (model(), [(batch, *each) for each in rows], (batch, *row))


def launched(make, width, batch, steps=2, dtype=None):
    """The launches of a training step, which are not executed."""
    core, states, shape = make(width, batch)
    layer, x = FlexSN(core, backend="triton", strict=True), currents(steps, *shape)
    layer.states = [torch.zeros(state) for state in states]
    with watching(run=False) as launches:
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            y = layer(x)
        y.sum().backward()
    return launches


def test_a_batch_of_32_gets_32_blocks():
    assert [launch.blocks for launch in cycles(launched(spiking, 128, 32))] == [32, 32]


@slow(unless=["128"])
@pytest.mark.parametrize("width", [64, 128, 130, 256])
def test_forward_at_five_percent_firing_does_a_fifth_of_the_dense_work_or_less(width):
    core, x = on_grid(width), (torch.rand(4, 32, width) < 0.05) * 2.0
    layer = FlexSN(core, backend="triton", strict=True)
    layer.states = states = [x[0] * 0, x[-1] / 2]
    with watching() as launches, torch.no_grad():
        spikes = layer(x)
    assert torch.equal(spikes, plain_loop(core, x, states=states)[0])
    assert 0.04 < spikes.mean() < 0.06
    (forward,) = cycles(launches)
    assert spikes.sum() * width * 0.9 < forward.executed["fma"] <= spikes.numel() * width / 5


def test_a_training_step_passes_over_the_weight_three_times():
    core, x = on_grid(128), currents(3, 32, 128)
    layer = FlexSN(core, backend="triton", strict=True)
    with watching() as launches, profile(activities=[ProfilerActivity.CPU]) as profiler:
        layer(x).sum().backward()
    forward, backward = (launch.executed["fma"] / (x.numel() * 128) for launch in cycles(launches))
    assert forward < 1 <= backward < 1.2  # The surrogate's exponential has some of its own.
    products = [event for event in profiler.events() if event.name in ("aten::mm", "aten::bmm")]
    assert len(products) == 1  # The weight's gradient.


@slow
@pytest.mark.parametrize("make", [spiking, gru, lstm], ids=lambda make: make.__name__)
def test_launches_at_a_width_of_256_do_not_depend_on_the_length(make):
    few, many = ([each.name for each in launched(make, 256, 32, steps)] for steps in (2, 9))
    assert few == many and few.count("cycle") == 2


ACCEPTED = {
    **{f"{width} wide": (spiking, width, 32) for width in (2, 100, 128, 256, 384)},
    "768 wide": (spiking, 768, 32),
    "four rows to a block": (spiking, 255, 400),
    "autocast": (spiking, 256, 32, 2, torch.bfloat16),
    "GRU": (gru, 256, 32),
    "LSTM": (lstm, 256, 32),
    "LSTM, four rows to a block": (lstm, 255, 400),
    "sLSTM": (published(SLSTM), None, 400),
    "branches": (published(DHSRNN), None, 400),
}


@slow(unless=["256 wide"])
@pytest.mark.parametrize("name", ACCEPTED)
def test_nothing_spills(name):
    kernels = cycles(launched(*ACCEPTED[name]))
    assert kernels and [resources_of(each).spilled for each in kernels] == [0] * len(kernels)


@slow
@pytest.mark.parametrize(("batch", "blocks"), [(109, 55), (221, 56)], ids=["109", "221"])
def test_a_large_batch_shares_each_load_of_weights_among_rows(batch, blocks):
    core, x = on_grid(20), currents(2, batch, 20)
    with watching() as launches:
        got = FlexSN(core, backend="triton", strict=True)(x)
        assert_trains_alike(got, plain_loop(core, x, states=2)[0], x)
    assert [launch.blocks for launch in cycles(launches)] == [blocks] * 2
