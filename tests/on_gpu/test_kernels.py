"""The forms that kernels take at the sizes of real jobs, and the ways into them, on a GPU."""

import copy

import pytest
import torch
import torch.nn.functional as F
from cores import (
    GPU_BACKENDS,
    Learnable,
    currents,
    cycles_in,
    device_of,
    fire,
    gradients,
    lif,
    plain_loop,
)
from dividing import divided
from torch import nn
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN, functional, neuron
from flexsn.backends import registry
from flexsn.backends.gpu import launch
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy
from flexsn.testing import assert_matches_reference

pytestmark = pytest.mark.parametrize("backend", GPU_BACKENDS)


@pytest.fixture
def tilings(monkeypatch):
    """Those of the element-wise kernels that the test launches."""
    found, tile = [], launch.tile
    monkeypatch.setattr(launch, "tile", lambda *a: found.append(tile(*a)) or found[-1])
    return found


def on_grid(module):
    """Sums of spikes times these weights are exact in any order, so that no spike flips."""
    for parameter in module.parameters():
        parameter.data = torch.randint(-24, 33, parameter.shape) / 64
    return module


def spikes(*shape):
    return (torch.rand(shape) < 0.4).float().requires_grad_()


def assert_trains_like(got, want, x, net, plain):
    assert torch.equal(got, want) and want.std() > 0
    found = gradients(got, x, *net.parameters()), gradients(want, x, *plain.parameters())
    assert_close(*found, rtol=1e-4, atol=1e-4)


def test_a_case_computes_on_the_gpu_and_cannot_on_the_cpu(backend):
    layer = FlexSN(lif, backend=backend)
    assert layer(currents(3, 5)).device == device_of(backend) == torch.device("cuda:0")
    assert layer.explain().backend == backend
    with pytest.raises(ValueError, match="cannot run cpu tensors"):
        FlexSN(lif, backend=backend)(currents(3, 5).cpu())


@pytest.mark.parametrize(("steps", "dtype"), [(2, torch.bfloat16), (9, torch.float32)], ids=str)
def test_a_large_layer_takes_four_neurons_to_a_thread(steps, dtype, backend, tilings):
    x = currents(steps, 8, 64, 32, 32, dtype=dtype)
    assert_matches_reference(Learnable(64, 1, 1), x, backend=backend)
    assert {tiling.width for tiling in tilings} == {4}


@pytest.mark.parametrize("batch", [5, 201, 403])
def test_a_recurrent_layer_with_one_and_several_rows_to_a_block(batch, backend):
    back = on_grid(nn.Linear(20, 20))

    def core(x, v, s):
        v = 0.5 * v * (1 - s) + x + back(s)
        s = fire(v - 1)
        return s, v, s

    layer, x = FlexSN(core, backend=backend, strict=True), currents(3, batch, 20)
    assert_trains_like(layer(x), plain_loop(core, x, states=2)[0], x, back, back)
    assert set(cycles_in(layer.explain())) == {"products" if backend == "triton" else "stepped"}


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.input, self.recurrent = nn.Linear(10, 16), nn.Linear(16, 16)

    def forward(self, x):
        v = s = x.new_zeros(len(x), 16)
        fired = []
        for t in range(x.shape[1]):
            v = 0.5 * v * (1 - s) + self.input(x[:, t]) + self.recurrent(s)
            s = fire(v - 1)
            fired.append(s)
        return torch.stack(fired, 1)


@pytest.fixture
def as_auto(backend, monkeypatch):
    """Compiled loops take the backend that "auto" stands for."""
    monkeypatch.setitem(registry.NAMES, "auto", (backend,))
    registry.resolve.cache_clear()
    yield
    registry.resolve.cache_clear()


def test_a_compiled_loop(backend, as_auto):
    plain, x = on_grid(Net()), spikes(3, 10, 10)
    net = flexsn.compile(copy.deepcopy(plain), strict=True)
    assert_trains_like(net(x), plain(x), x, net, plain)
    (loop,) = flexsn.explain(net).loops
    assert loop.fused_steps == 10
    assert cycles_in(loop) == ["products" if backend == "triton" else "stepped"] * 2


def test_a_network_under_torch_compile(backend):
    node = neuron.LIFNode(step_mode="m", backend=backend, strict=True)
    net, x = on_grid(nn.Sequential(nn.Linear(10, 16), node)), spikes(10, 3, 10)
    functional.set_backend(plain := copy.deepcopy(net), "torch")
    assert_trains_like(torch.compile(net, fullgraph=True)(x), plain(x), x, net, plain)


class Pooled(nn.Module):
    """It has no convolution, since some of cuDNN's algorithms round even on a grid."""

    def __init__(self):
        super().__init__()
        self.gain, self.readout = nn.Parameter(torch.ones(4, 1, 1)), on_grid(nn.Linear(36, 3))

    def forward(self, x, v, total):
        s, v = lif(x * self.gain, v)
        total = 0.5 * total + self.readout(F.dropout(F.max_pool2d(s, 2).flatten(1), 0.5))
        return total, v, total


@pytest.mark.parametrize(
    "division", [Division(3), Division(2, 4, Policy.EXPENSIVE)], ids=["blocks", "chunks"]
)
def test_spikes_masks_and_pooling_indices_are_packed(division, backend, launched):
    core, x = Pooled(), currents(9, 3, 4, 6, 6)
    layer = FlexSN(core, backend=backend, strict=True)
    layer.states = zeros = [torch.zeros(3, 4, 6, 6), torch.zeros(3, 3)]
    torch.manual_seed(1)
    with divided(division):
        got = layer(x)
    torch.manual_seed(1)
    assert_trains_like(got, plain_loop(core, x, states=zeros)[0], x, core, core)
    assert {(backend, "pack"), (backend, "unpack")} <= {*launched}
