"""Steps from published models and libraries that are harder to trace than they look."""

import norse.torch as norse
import pytest
import torch
from cores import currents, needs_jit, plain_loop, python, slow
from stateful import Net, assert_like_the_loop, fused, looped, ones
from torch import nn

from flexsn import FlexSN


class Stateful(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.state = cell, None

    def forward(self, x):
        y, self.state = self.cell(x * 20, self.state)
        return y


NORSE = {
    "LIF": norse.LIFCell,
    "recurrent": lambda: norse.LIFRecurrentCell(3, 4),
    "refractory": norse.LIFRefracCell,
    "readout": lambda: norse.LILinearCell(3, 4),
}


@slow(unless=["recurrent"])
@pytest.mark.parametrize("name", NORSE)
def test_a_cell_of_norse_fuses_from_its_first_step(name):
    assert_like_the_loop(lambda: Stateful(NORSE[name]()))


def decay(x, v, gain, tau: float):
    return (v * torch.sigmoid(gain) + x * torch.tensor(0.5)) / tau + torch.ones(3)


def asks_for_script(x, v, gain, tau: float):
    return v * gain + x / (tau if torch.jit.is_scripting() else 1.0)


@needs_jit
@slow(unless=["decay"])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("function", [decay, asks_for_script])
def test_a_scripted_function_takes_parameters_and_states(function):
    scripted, call = torch.jit.script(function), torch.jit.ScriptFunction.__call__

    def step(net, x):
        net.v = scripted(x, net.v, net.gain, 2)
        return net.v

    assert_like_the_loop(lambda: Net(step, v=ones()))
    assert torch.jit.ScriptFunction.__call__ is call


OLD_SPIKINGJELLY = """
import sys
sys.path.insert(0, f"{sys.prefix}/spikingjelly-0.0.0.0.14")
from spikingjelly.activation_based import layer, neuron
from stateful import assert_like_the_loop, nn

def make():
    synapse, node = layer.SynapseFilter(2.0, learnable=True), neuron.LIFNode().eval()
    return nn.Sequential(neuron.ParametricLIFNode(), layer.Delay(2), synapse, node)

assert_like_the_loop(make, grads=[False])
"""


@slow
@needs_jit
def test_the_scripted_layers_of_an_older_spikingjelly_fuse():
    python("-c", OLD_SPIKINGJELLY)


class Computed(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.options, self.v = nn.Linear(3, 3), {"tau": 2.0}, ones()

    def __getattr__(self, name):
        if name.startswith("inverse_"):
            return 1 / self.options[name.removeprefix("inverse_")]
        if name.startswith("squashed_"):
            return getattr(self.inner, name.removeprefix("squashed_")).sigmoid()
        return super().__getattr__(name)

    def forward(self, x):
        self.v = self.v * self.inverse_tau + x * self.squashed_bias
        return self.v


def test_attributes_that_a_module_computes_are_read_afresh():
    def history(wrap):
        torch.manual_seed(0)
        net, x = Computed(), currents(5, 2, 3)
        first = wrap(net)(x)
        net.options["tau"], net.inner.bias = 4.0, nn.Parameter(torch.rand(3))
        second = wrap(net)(x)
        return first, second, torch.autograd.grad(second.sum(), [x, net.inner.bias])

    torch.testing.assert_close(history(fused), history(looped))


@slow(unless=["True"])
@pytest.mark.parametrize("batch_first", [True, False])
def test_attention_without_dropout_is_no_noise(batch_first):
    def make():
        return nn.TransformerEncoderLayer(4, 2, 8, batch_first=batch_first).eval()

    assert_like_the_loop(make, shapes=[(4, 2, 3, 4)])


SPLITS = {
    "split": (lambda state: state.split(5, -1), 5),
    "chunk": (lambda state: state.chunk(2, 1), 3),
}


@slow(unless=["split"])
@pytest.mark.parametrize(("split", "width"), SPLITS.values(), ids=SPLITS)
def test_the_shape_of_a_state_that_is_split_is_inferred(split, width):
    project, x = nn.Linear(3, 5) if width == 5 else nn.Identity(), currents(4, 2, 3)

    def core(x, state):
        v, w = split(state)
        v = 0.5 * v + project(x) - w
        return v, torch.cat([v, v.tanh()], -1)

    want = plain_loop(core, x, states=[torch.zeros(2, 2 * width)])[0]
    torch.testing.assert_close(FlexSN(core, strict=True)(x), want)
