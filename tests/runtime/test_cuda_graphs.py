"""What a CUDA graph asks of a layer, tested without capturing one."""

import gc
from unittest import mock

import pytest
import torch
from allocations import surviving_bytes
from cores import Recurrent, assert_trains_alike, currents, gradients, lif, plain_loop, slow
from torch import nn

from flexsn import FlexSN, functional
from flexsn.dispatch import autograd
from flexsn.runtime import constants, ops


def noisy(x, v):
    return lif(x + 0.1 * torch.randn_like(x), v)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Dropout(0.3))

    def forward(self, x, v):
        return lif(self.first(x), v)


CORES = {
    "element-wise": lambda: lif,
    "recurrent": lambda: Recurrent(6),
    "noisy": lambda: noisy,
    "stepped": lambda: lambda x, v: lif(x + v.cumsum(1) / 8, v),
    "network": Network,
}


@slow(unless=["cpu-recurrent"])
@pytest.mark.parametrize("name", CORES)
def test_nothing_that_the_operator_allocates_outlives_it_but_its_results(name, backend):
    """Under `mode="reduce-overhead"`, torch raises for any other tensor from the first call."""
    layer, x = FlexSN(CORES[name](), backend=backend, strict=True), currents(3, 2, 6)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")

    def train():
        # Autograd's thread for a GPU may let go of the gradients only after this has returned.
        with torch.autograd.set_multithreading_enabled(False):
            torch.autograd.grad(compiled(x).sum(), [x, *layer.parameters()])
        functional.reset_net(layer)
        gc.collect()  # As torch does before it raises.

    for _ in range(2):  # Compiling keeps tensors of its own.
        train()
    ops._load.cache_clear()
    constants._kept.cache_clear()
    assert surviving_bytes(train, x.device) == 0
    assert ops._load.cache_info().misses > 0


@pytest.fixture
def capturing():
    """As in a capture on the releases that forbid asking for the generator's state there."""
    state_of, cuda = autograd.generator_state, torch.device("cuda:0")
    with (
        mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True) as asked,
        mock.patch.object(torch.cuda, "get_rng_state", side_effect=AssertionError),
        mock.patch.object(autograd, "generator_state", lambda device: state_of(cuda)),
    ):
        yield
    assert asked.called


def test_a_noisy_layer_trains_in_a_capture(capturing):
    x = currents(3, 2, 6)
    torch.manual_seed(1)
    got = FlexSN(noisy, strict=True)(x)
    torch.manual_seed(1)
    assert_trains_alike(got, plain_loop(noisy, x)[0], x)


def test_its_second_derivative_raises_and_does_not_draw_other_noise(capturing):
    x = currents(3, 2, 6)
    with pytest.raises(RuntimeError, match=r"CUDA graph.*backend='torch'"):
        gradients(FlexSN(noisy, strict=True)(x), x, create_graph=True)
