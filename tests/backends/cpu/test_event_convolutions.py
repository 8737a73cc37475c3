"""A wide convolution of sparse images goes by their events, and gives what torch gives."""

import pytest
import torch
import torch.nn.functional as F
from cores import plain_loop, slow
from spared import on_grid, spikes, training
from torch.testing import assert_close

from flexsn import FlexSN

EXACTLY = {"rtol": 0, "atol": 0, "equal_nan": True}

# The window, the options, and whether there is a bias.
KINDS = {
    "padded": ((3, 3), {"padding": 1}, True),
    "bare": ((3, 3), {}, False),
    "strided": ((3, 3), {"stride": 2, "padding": 1}, True),
    "uneven": ((3, 5), {"stride": (1, 2), "padding": (0, 2)}, False),
    "as high as the image": ((11, 2), {"padding": 1}, True),
}


def check(x, weight, bias=None, last_gradient=1.0, arrives=1.0, **options):
    """A gradient `arrives` at that share of the results."""

    def core(x):
        return F.conv2d(x, weight, bias, **options)

    got, want = FlexSN(core, strict=True)(x), plain_loop(lambda x: [core(x)], x, states=0)[0]
    arriving = on_grid(*want.shape).detach() * (torch.rand(want.shape) < arrives)
    arriving[-1, -1, -1, -1, -1] = last_gradient
    leaves = [each for each in (x, weight, bias) if each is not None and each.requires_grad]
    assert_close(*((y, torch.autograd.grad(y, leaves, arriving)) for y in (got, want)), **EXACTLY)


@slow(unless=["uneven-3"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_window(kind, threads, driven, monkeypatch):
    monkeypatch.setattr("flexsn.backends.cpu.event_convolutions.num_threads", lambda: threads)
    window, options, has_bias = KINDS[kind]
    bias = on_grid(67) if has_bias else None
    check(spikes(5, 3, 17, 11, 13), on_grid(67, 17, *window), bias, **options)
    assert (driven["spread"], driven["collect"]) == (1, 1)


@slow
def test_events_may_have_any_size_and_a_gradient_of_their_own(driven):
    x = (spikes(5, 3, 17, 11, 13) * on_grid(13)).detach().requires_grad_()
    check(x, on_grid(67, 17, 3, 3), padding=1)
    assert (driven["spread"], driven["scatter"]) == (1, 0)


@slow(unless=["uneven-3"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_gradient_goes_back_by_events(kind, threads, driven, monkeypatch):
    monkeypatch.setattr("flexsn.backends.cpu.event_convolutions.num_threads", lambda: threads)
    window, options, _ = KINDS[kind]
    check(on_grid(5, 3, 17, 11, 13), on_grid(67, 17, *window), arrives=0.2, **options)
    assert (driven["spread"], driven["scatter"]) == (0, 1)


@slow(unless=["weight-inf"])
@pytest.mark.parametrize("value", [float("inf"), float("nan")])
@pytest.mark.parametrize("where", ["weight", "gradient"])
def test_a_sparse_gradient_meets_a_value_that_is_not_finite(where, value, driven):
    x, weight = on_grid(5, 3, 17, 11, 13), on_grid(67, 17, 3, 3)
    weight.data[-1, -1, -1, -1] = value if where == "weight" else 1.0
    check(x, weight, last_gradient=value if where == "gradient" else 1.0, arrives=0.2)
    assert driven["scatter"] == (where == "gradient")


def test_the_gradient_behind_max_pooling_goes_back_by_events(driven):
    x, weight = spikes(5, 3, 17, 12, 12).requires_grad_(), on_grid(67, 17, 3, 3)
    x.data[:, :, :, :6] = 0  # All channels tie there, and send their gradients to one place.
    training(lambda x: F.max_pool2d(F.conv2d(x, weight, padding=1), 2), x, x, weight)
    assert driven["scatter"] == 1


@slow
def test_dense_images_are_left_to_torch(driven):
    check(on_grid(5, 3, 17, 11, 13), on_grid(67, 17, 3, 3), padding=1)
    assert not driven


@slow(unless=["weight-nan"])
@pytest.mark.parametrize("value", [float("inf"), float("nan")])
@pytest.mark.parametrize("where", ["image", "weight", "gradient"])
def test_a_value_that_is_not_finite_spreads_as_in_torch(where, value, driven):
    x, weight = spikes(5, 3, 17, 11, 13), on_grid(67, 17, 3, 3)
    if where != "gradient":
        (x[-1] if where == "image" else weight.data)[-1, -1, -1, -1] = value
    check(x, weight, last_gradient=value if where == "gradient" else 1.0)
    assert driven["collect"] == 1
