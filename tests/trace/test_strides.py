"""A step gives the loop's results however its tensors lie in memory."""

import copy

import pytest
import torch
from cores import assert_trains_alike, currents, gradients, plain_loop, slow
from torch import nn
from torch.nn import functional as F

from flexsn import FlexSN, FusionError, neuron
from flexsn.functional import multi_step_forward, reset_net
from flexsn.ir.evaluate import laid_out


def batch_first(x):
    return x.transpose(0, 1).contiguous().transpose(0, 1)


def channels_last(x):
    return x.movedim(2, -1).contiguous().movedim(-1, 2)


LAYOUTS = {"contiguous": lambda x: x, "batch first": batch_first, "channels last": channels_last}


class Tokens(nn.Module):
    def forward(self, x):
        return x.flatten(2).transpose(1, 2)


def assert_network_matches(net, x, run=multi_step_forward):
    twin = copy.deepcopy(net)
    for _ in range(2):
        reset_net(net), reset_net(twin)
        got, want = run(x, net, strict=True), torch.stack([twin(step) for step in x])
        torch.testing.assert_close(got, want)
        expected = gradients(want, x, *twin.parameters())
        found = gradients(got, x, *net.parameters())
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_group_norm_between_a_convolution_and_tokens(layout):
    net = nn.Sequential(nn.Conv2d(2, 4, 3), nn.GroupNorm(2, 4), Tokens(), neuron.LIFNode())
    assert_network_matches(net, LAYOUTS[layout](currents(4, 3, 2, 6, 6)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_group_norm_of_the_input(layout):
    net = nn.Sequential(nn.GroupNorm(2, 4), Tokens(), neuron.LIFNode())
    assert_network_matches(net, LAYOUTS[layout](currents(4, 3, 4, 4, 4)))


@slow
def test_a_compiled_network_keeps_its_strides_for_any_batch():
    net = nn.Sequential(nn.GroupNorm(2, 4), Tokens(), neuron.LIFNode())
    compiled = torch.compile(multi_step_forward, fullgraph=True)
    for batch in (3, 5, 2):
        assert_network_matches(net, batch_first(currents(4, batch, 4, 4, 4)), compiled)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.mT, lambda x: x[..., 1:, 1:]])
def test_a_determinants_gradient_follows_the_traced_strides(layout, view):
    def core(x):
        return (torch.linalg.det(view(x)),)

    x = LAYOUTS[layout](currents(4, 2, 3, 3))
    assert_trains_alike(FlexSN(core, strict=True)(x), plain_loop(core, x, states=0)[0], x)


def test_work_on_a_transposed_parameter_alone():
    weight = nn.Parameter(torch.randn(3, 4, 5))
    layer = FlexSN(lambda x, v: (v := v + x * F.group_norm(weight, 2), v), strict=True)
    x = currents(4, 3, 4, 5)
    for _ in range(2):  # The second call finds the first one's trace.
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(layer.core, x)[0], x, weight)
        weight.data = weight.data.transpose(0, 2).contiguous().transpose(0, 2)


@pytest.mark.parametrize("strides", [(4, 1), (1, 3), (8, 2), (0, 1), (1, 1)])
def test_a_tensor_takes_any_strides_that_its_values_allow(strides):
    want = torch.arange(30.0).as_strided((3, 4), strides)
    got = laid_out(want.contiguous(), strides)
    assert got.stride() == strides and torch.equal(got, want)


def assert_same_draws(core, x):
    layer = FlexSN(core)
    torch.manual_seed(1)
    got = layer(x)
    torch.manual_seed(1)
    torch.testing.assert_close(got, plain_loop(core, x)[0])


def test_noise_that_is_laid_out_like_a_parameter():
    weight = nn.Parameter(torch.randn(4, 4))
    layer = FlexSN(lambda x, v: (v := v + x @ (weight + torch.randn_like(weight)), v))
    x = currents(5, 3, 4)
    for _ in range(2):
        layer.reset()
        torch.manual_seed(1)
        got = layer(x)
        torch.manual_seed(1)
        torch.testing.assert_close(got, plain_loop(layer.core, x)[0])
        weight.data = weight.data.T.contiguous().T
    assert_same_draws(lambda x, v: (v := v + x @ torch.rand_like(weight.T.T), v), x)


def test_noise_that_is_laid_out_like_a_state_that_the_step_turns():
    weight = torch.randn(4, 4) / 4
    assert_same_draws(
        lambda x, v: (v := (weight @ (x + torch.rand_like(v)).T).T, v), currents(5, 3, 4)
    )


def test_as_strided_is_fused_where_it_sees_the_traced_memory():
    def core(x):
        return (x.as_strided((2, 2), (3, 1)) * 2,)

    layer, x = FlexSN(core, strict=True), currents(5, 2, 3)
    assert_trains_alike(layer(x), plain_loop(core, x, states=0)[0], x)
    with pytest.raises(FusionError, match=r"as_strided.* and its inputs"):
        layer(batch_first(x))
    with pytest.raises(FusionError, match="at an offset"):
        FlexSN(lambda x: x.as_strided((2,), (1,), 1) * 2, strict=True)(x)
