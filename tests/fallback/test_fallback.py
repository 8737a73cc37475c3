import random

import numpy as np
import pytest
import torch
from cores import (
    BACKENDS,
    Learnable,
    Recurrent,
    assert_trains_alike,
    currents,
    device_of,
    lif,
    plain_loop,
    slow,
)
from inference import assert_core_infers

from flexsn import FlexSN, FusionError
from flexsn.trace import screening

WEIGHTS = {device_of(name): torch.eye(5, device=device_of(name)) * 0.5 for name in BACKENDS}


def write_to_a_slice(x, v):
    h = x + v
    h[0] = 0
    return lif(h, v)


def branch(x, v):
    return lif(x, v) if x.sum() > 0 else lif(-x, v)


def count_selected(x, v):
    return lif(x / (1 + x[x > 0].numel()), v)


COMPILED = {
    "aten.mm": lambda x, v: lif(x + v @ WEIGHTS[v.device], v),
    "aten.mean": lambda x, v: lif(x - v.mean(), v),
    "aten.sum": lambda x, v: lif(x * v.sum(1, keepdim=True), v),
    "aten.roll": lambda x, v: lif(x + v.roll(1, 1), v),
    "aten.t ": lambda x, v: lif(x + v.t(), v),
    "aten.view": lambda x, v: (x.view(-1), v),
    "aten.select": write_to_a_slice,
    "aten.i0": lambda x, v: lif(torch.i0(x), v),
    "aten.digamma": lambda x, v: lif(torch.lgamma(x.abs() + 1), v),
}
CASES = {
    "branches on a tensor's values": branch,
    "aten.index": lambda x, v: lif(x + x[x > 0].sum(), v),
    "aten.randn_like": lambda x, v: lif(x + 0 * torch.randn_like(x.T), v),
}


@slow(unless=["cpu-aten.mean"])
@pytest.mark.parametrize("name", COMPILED)
def test_what_is_more_than_element_wise_needs_no_fallback(name, backend, warnings_logged):
    layer, x = FlexSN(COMPILED[name], backend=backend, strict=True), currents(4, 5, 5)
    for _ in range(2):
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(COMPILED[name], x)[0], x)
    assert not warnings_logged() and layer.explain().reason is None
    assert_core_infers(COMPILED[name], x, states=[x[0] * 0], backend=backend, rtol=1e-6, atol=1e-6)


@slow(unless=["cpu"])
@pytest.mark.parametrize("cause", CASES)
def test_it_is_right_and_warns_once_with_the_operator_and_the_line(cause, backend, warnings_logged):
    layer, x = FlexSN(CASES[cause], backend=backend), currents(4, 5, 5)
    for _ in range(2):
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(CASES[cause], x)[0], x)
    (message,) = warnings_logged()
    assert cause in message and "test_fallback.py:" in message
    assert cause in layer.explain().reason
    with pytest.raises(FusionError, match=cause):
        FlexSN(CASES[cause], backend=backend, strict=True)(x)


def test_the_size_of_a_selection_is_not_taken_for_that_of_the_step():
    x = currents(4, 5)
    assert torch.equal(FlexSN(count_selected)(x), plain_loop(count_selected, x)[0])


def test_a_recurrent_core_trains():
    core, x = Recurrent(5), currents(6, 3, 5)
    got = FlexSN(core, strict=True)(x)
    assert_trains_alike(got, plain_loop(core, x, states=2)[0], x, core.weight)


def test_a_core_that_lacks_only_its_backward_fuses_for_inference():
    core, x = COMPILED["aten.digamma"], currents(4, 5).detach()
    assert torch.equal(FlexSN(core, strict=True)(x), plain_loop(core, x)[0])


NOISES = {
    "torch": torch.randn_like,
    "shared": lambda x: torch.rand(()),
    "random": lambda x: random.random(),
    "numpy": lambda x: np.random.rand(),
}


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_is_drawn_afresh_and_tracing_draws_none(noise):
    def seeded(run):
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(1)
        return run(torch.zeros(5, 3))

    def core(x, v):
        return x + noise(x), v

    got = seeded(FlexSN(core))
    assert torch.equal(got, seeded(lambda x: plain_loop(core, x)[0]))
    assert len(got[:, 0].unique()) == 5


@pytest.mark.parametrize("strict", [False, True])
def test_an_error_in_the_core_is_raised_as_it_is(strict, warnings_logged):
    layer = FlexSN(lambda x, v: (x * {}["gain"], v), strict=strict)
    with pytest.raises(KeyError, match="gain"):
        layer(torch.ones(2, 3))
    assert layer.states is None and not warnings_logged()


@pytest.mark.parametrize("name", ["cpu", "triton", "torch"])
def test_a_parameter_that_does_not_broadcast_gives_both_shapes(name, use_device_of):
    use_device_of(name)
    with pytest.raises(ValueError, match=r"\(2, 4, 5\).*`w` has the shape \(4,\)"):
        FlexSN(Learnable(4), backend=name)(torch.ones(3, 2, 4, 5))


def test_a_core_that_writes_to_its_input_acts_as_in_the_loop():
    def core(x, v):
        return lif(x.mul_(2), v)

    x = currents(4, 5).detach()
    twin = x.clone()
    assert torch.equal(FlexSN(core)(x), plain_loop(core, twin)[0])
    assert torch.equal(x, twin)


def chain(length):
    def core(x, v):
        for index in range(length // 4):
            v = torch.tanh(v * 0.5 + x) + index * 1e-4
        return v * 1, v

    return core


@slow
def test_a_long_step_fuses():
    x = currents(3, 20, dtype=torch.float32)
    got, want = FlexSN(chain(2000), strict=True)(x), plain_loop(chain(2000), x)[0]
    assert_trains_alike(got, want, x)


def test_a_longer_step_than_the_limit_says_so(monkeypatch):
    assert screening.MAX_OPERATORS == 3000
    monkeypatch.setattr(screening, "MAX_OPERATORS", 100)
    with pytest.raises(FusionError, match="more than 100 operators"):
        FlexSN(chain(1_000_000), strict=True)(torch.ones(1, 2))
