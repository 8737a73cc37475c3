"""Batch norm and the backward pass of max pooling, for which a GPU has forms of flexsn's own."""

import copy

import pytest
import torch
import torch.nn.functional as F
from cores import GPU_BACKENDS, currents, cycles_in, gradients, plain_loop
from torch import nn
from torch.testing import assert_close

from flexsn import FlexSN

pytestmark = pytest.mark.parametrize("backend", GPU_BACKENDS)


class Leaky(nn.Module):
    """It has no threshold, so that rounding flips nothing."""

    def __init__(self, norm):
        super().__init__()
        self.norm = norm
        for parameter in norm.parameters():
            nn.init.uniform_(parameter, 0.5, 1.5)

    def forward(self, x, v):
        v = 0.5 * v + self.norm(x)
        return v, v


def trained(core, run, x):
    y = run(x)
    return [y, *gradients(y, x, *core.parameters()), *core.buffers()]


def assert_trains_like_its_loop(norm, inputs, backend, tolerance):
    core = Leaky(norm)
    plain, layer = copy.deepcopy(core), FlexSN(core, backend=backend, strict=True)
    for x in inputs:
        layer.states = zeros = [torch.zeros(x.shape[1:])]
        want = trained(plain, lambda x, zeros=zeros: plain_loop(plain, x, states=zeros)[0], x)
        got = trained(core, layer, x)
        assert_close([got[0].to(want[0].dtype), *got[1:]], want, rtol=tolerance, atol=tolerance)
    assert any("var_mean" in piece.operators for piece in layer.explain().pieces)
    assert not cycles_in(layer.explain())


NORMS = {
    "images": (lambda: nn.BatchNorm2d(3), (3, 6, 7)),
    "small images": (lambda: nn.BatchNorm2d(3, momentum=0.3), (3, 2, 2)),
    "rows": (lambda: nn.BatchNorm1d(5), (5,)),
    "bare": (lambda: nn.BatchNorm1d(3, affine=False, track_running_stats=False), (3, 40)),
    "instances": (lambda: nn.InstanceNorm1d(3, affine=True), (3, 40)),
}


@pytest.mark.parametrize("name", NORMS)
def test_a_norm_in_training_at_several_batch_sizes(name, backend):
    make, row = NORMS[name]
    inputs = [currents(3, batch, *row) for batch in (4, 6, 8)]
    assert_trains_like_its_loop(make(), inputs, backend, 1e-4)


def test_a_norm_with_the_channels_last(backend):
    x = currents(3, 4, 6, 7, 3).detach().movedim(-1, 2).requires_grad_()
    assert_trains_like_its_loop(nn.BatchNorm2d(3), [x], backend, 1e-4)


def test_a_norm_of_values_whose_mean_dwarfs_their_spread(backend):
    x = (torch.randn(3, 4, 3, 6, 7) + 1000).requires_grad_()
    assert_trains_like_its_loop(nn.BatchNorm2d(3), [x], backend, 1e-2)


def test_a_norm_that_autocast_gives_a_half_type(backend):
    layers = nn.Sequential(nn.Linear(40, 40, bias=False), nn.BatchNorm1d(3))
    with torch.autocast("cuda", torch.float16):
        assert_trains_like_its_loop(layers, [currents(3, 4, 3, 40)], backend, 2e-2)


def test_a_norm_of_another_type_raises_as_in_the_loop(backend):
    layer = FlexSN(Leaky(nn.BatchNorm1d(5).double()), backend=backend)
    with pytest.raises(RuntimeError, match=r"(?i)double"):
        layer(currents(3, 4, 5))


POOLINGS = {
    "tiles": {"kernel_size": 2},
    "gaps": {"kernel_size": 2, "stride": 3},
    "padded": {"kernel_size": 3, "padding": 1, "ceil_mode": True},
    "overlapping": {"kernel_size": 3, "stride": 2},
    "dilated": {"kernel_size": 2, "dilation": 2},
}


@pytest.mark.parametrize("name", POOLINGS)
def test_the_gradient_of_max_pooling(name, backend):
    def core(x, v):
        v = 0.5 * v + x
        return F.max_pool2d(v.round() + (v - v.detach()), **POOLINGS[name]), v  # It has ties.

    x, layer = currents(3, 2, 3, 7, 8), FlexSN(core, backend=backend, strict=True)
    got, (want, *_) = layer(x), plain_loop(core, x)
    assert torch.equal(got, want)
    assert_close(gradients(got, x), gradients(want, x))
