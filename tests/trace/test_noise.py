"""The same seed gives the loop's numbers, and leaves the generator as the loop does."""

import functools

import pytest
import torch
import torch.nn.functional as F
from cores import BACKENDS, TRACES_GUARDS, currents, fire, gradients, kinds_in, plain_loop, slow
from inference import assert_core_infers
from torch import nn
from torch.testing import assert_close

from flexsn import FlexSN, FusionError, neuron
from flexsn.functional import multi_step_forward
from flexsn.runtime import noise as drawing
from flexsn.testing import assert_matches_reference

pytestmark = pytest.mark.usefixtures("not_unrolled")

BEFOREHAND = "draws"


class Escape(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        ctx.save_for_backward(h)
        return torch.bernoulli((h / 4 + 0.5).clamp(0, 1))

    @staticmethod
    def backward(ctx, gradient):
        return gradient / (1 + ctx.saved_tensors[0].abs())


def chance(v):
    return (v.detach() / 4).clamp(0, 1)


def blank(v):
    return torch.empty_like(v)


NOISES = {
    "rand": lambda v: torch.rand(v.shape),
    "rand_like": torch.rand_like,
    "randn": lambda v: torch.randn(v.shape),
    "randn_like": torch.randn_like,
    "randint_like": lambda v: torch.randint_like(v, 3),
    "randint": lambda v: torch.randint(-2, 3, v.shape),
    "randint of bytes": lambda v: torch.randint(0, 3, v.shape, dtype=torch.uint8),
    "random_": lambda v: blank(v).random_(-2, 3),
    "one number": lambda v: torch.randn(()),
    "one for each column": lambda v: torch.rand(v.shape[-1]),
    "float64": lambda v: torch.randn(v.shape, dtype=torch.float64).float(),
    "normal of numbers": lambda v: torch.normal(0.5, 2.0, v.shape, device=v.device),
    "normal about a tensor": lambda v: torch.normal(v.detach(), 0.3),
    "normal with a tensor's spread": lambda v: torch.normal(0.5, chance(v)),
    "normal of tensors": lambda v: torch.normal(v.detach(), chance(v)),
    "bernoulli": lambda v: torch.bernoulli(chance(v)),
    "bernoulli of a number": lambda v: torch.bernoulli(v.detach(), 0.3),
    "uniform_": lambda v: blank(v).uniform_(-1, 2),
    "normal_": lambda v: blank(v).normal_(1, 0.3),
    "bernoulli_": lambda v: blank(v).bernoulli_(0.3),
    "bernoulli_ of a tensor": lambda v: blank(v).bernoulli_(chance(v)),
    "exponential_": lambda v: blank(v).exponential_(2),
    "dropout": lambda v: F.dropout(v, 0.3),
    "dropout in place": lambda v: F.dropout(v * 1, 0.3, inplace=True),
    "dropout of channels": lambda v: F.dropout1d(v, 0.3),
    "in a Function": Escape.apply,
    "several": lambda v: torch.randn_like(v) * torch.rand_like(v) + F.dropout(v),
    "unused": lambda v: (torch.rand(3), torch.randn_like(v))[1],
    "poisson": lambda v: torch.poisson(chance(v)) + torch.rand_like(v),
}
# On a GPU, these cannot be drawn beforehand.
BERNOULLI_OF_A_TENSOR = {"bernoulli", "bernoulli_ of a tensor", "in a Function"}


def noisy_lif(noise):
    def core(x, v):
        h = v / 2 + x
        h = h + noise(h) / 4
        s = fire(h - 1)
        return h, h * (1 - s)

    return core


def seeded(run, x, *weights):
    """The output, the generator's state after backward, and the gradients."""
    torch.manual_seed(1)
    y = run(x)
    found = gradients(y, x, *weights)
    others = [torch.cuda.get_rng_state()] if x.is_cuda else []
    return (y, torch.get_rng_state(), *others), found


def check(core, x, *weights, backend="cpu"):
    layer = FlexSN(core, backend=backend, strict=True)
    got, want = (seeded(run, x, *weights) for run in (layer, lambda x: plain_loop(core, x)[0]))
    assert_close(got[0], want[0], rtol=0, atol=0)
    assert_close(got[1], want[1])
    assert_core_infers(core, x, states=[x[0] * 0], backend=backend, rtol=0, atol=0)
    return kinds_in(layer.explain())


@slow(unless=["poisson-cpu", "several-cpu", "dropout-cpu", "randn_like-triton"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", NOISES)
def test_every_kind(name, backend):
    report = check(noisy_lif(NOISES[name]), x := currents(4, 3, 7), backend=backend)
    in_turn = name == "poisson" or (x.is_cuda and name in BERNOULLI_OF_A_TENSOR)
    stepped = in_turn or (name, backend) == ("dropout of channels", "cuda")
    assert (BEFOREHAND in report, "stepped" in report) == (not in_turn, stepped)


@slow
@pytest.mark.parametrize("shape", [(), (5,), (16,), (17,), (3, 16), (3, 11), (0, 4)], ids=str)
@pytest.mark.parametrize("name", ["rand_like", "randn_like"])
def test_sizes_about_the_sixteen_that_torch_draws_at_once(name, shape):
    check(noisy_lif(NOISES[name]), currents(5, *shape))


@slow(unless=["cpu-dropout"])
@pytest.mark.parametrize("name", ["randn_like", "dropout"])
def test_on_a_parameter_it_is_drawn_at_every_step(name, backend):
    w = nn.Parameter(torch.randn(7))
    core = noisy_lif(lambda v: w * NOISES[name](w))
    assert BEFOREHAND in check(core, currents(4, 3, 7), w, backend=backend)


def two_dropouts(v):
    return F.dropout(v, 0.2) + F.dropout(v[:1], 0.7)


@pytest.mark.parametrize("compares", [True, False], ids=["as probed", "torch's own"])
def test_masks_that_are_drawn_for_many_steps_at_once(compares, monkeypatch):
    monkeypatch.setattr(drawing, "_AT_A_TIME", 60)  # That is two steps.
    if not compares:
        monkeypatch.setattr(drawing, "_bernoulli_compares_uniforms", lambda dtype: False)
    assert BEFOREHAND in check(noisy_lif(two_dropouts), currents(5, 3, 7))


def test_with_a_product_inside_the_kernel():
    w = nn.Parameter(torch.randint(-8, 9, (7, 7)) / 64)
    core = noisy_lif(lambda v: fire(v - torch.rand_like(v)) @ w)
    assert "products" in check(core, currents(4, 3, 7), w)


def test_chunks_equal_the_whole():
    x, core = currents(6, 3, 7), noisy_lif(torch.randn_like)
    layer = FlexSN(core, strict=True)
    got = seeded(lambda x: torch.cat([layer(part) for part in x.split([2, 0, 1, 3])]), x)
    assert_close(got, seeded(lambda x: plain_loop(core, x)[0], x))


@slow(unless=["randn_like"])
@pytest.mark.parametrize("name", ["randn_like", "several", "poisson"])
def test_second_derivatives_see_the_same_noise_and_draw_none(name):
    x, core, results = currents(4, 3, 7), noisy_lif(NOISES[name]), []
    for run in (FlexSN(core, strict=True), lambda x: plain_loop(core, x)[0]):
        torch.manual_seed(1)
        y, between = run(x), torch.rand(3)
        (first,) = gradients(y.square(), x, create_graph=True)
        results.append((between, first, gradients(first, x), torch.get_rng_state()))
    assert_close(*results)


def test_without_a_compiler(monkeypatch, warnings_logged):
    monkeypatch.setenv("CC", "no-such-compiler")
    x, core = currents(4, 3, 7), noisy_lif(torch.randn_like)
    assert_close(seeded(FlexSN(core), x), seeded(lambda x: plain_loop(core, x)[0], x))
    assert len(warnings_logged()) == 1
    with pytest.raises(FusionError, match="not found"):
        FlexSN(core, strict=True)(x)


DRAW = drawing.draw
WRONG = {
    "output 0 .* step 0.*real fault": lambda *args: [each.flip(0) for each in DRAW(*args)],
    "generator in another state": lambda *args: (DRAW(*args), torch.rand(1))[0],
}


@slow(unless=["other numbers"])
@pytest.mark.parametrize("message", WRONG, ids=["other numbers", "one draw too many"])
def test_the_reference_check_catches_other_draws(message, monkeypatch):
    assert_matches_reference(noisy_lif(torch.randn_like))
    monkeypatch.setattr(drawing, "draw", WRONG[message])
    with pytest.raises(AssertionError, match=message):
        assert_matches_reference(noisy_lif(torch.randn_like))


class Peeled(nn.Module):
    v = 0.0

    def forward(self, x):
        self.v = 0.5 * self.v + x + torch.randn_like(x)
        return self.v


class PeeledNeuron(neuron.BaseNode):
    def neuronal_charge(self, x):
        self.v = (x if isinstance(self.v, float) else self.v + x) + torch.randn_like(x)


PEELED = {
    "a cell": lambda: functools.partial(multi_step_forward, single_step_module=Peeled()),
    "a neuron": lambda: PeeledNeuron(step_mode="m"),
}


@slow
@pytest.mark.parametrize("make", PEELED.values(), ids=PEELED)
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_peeled_step_draws_the_loops_noise_under_inductor(make, fullgraph, warnings_logged):
    """Within one graph a neuron's first step cannot be a kernel, which it says."""
    if make is PEELED["a cell"] and not TRACES_GUARDS:
        pytest.skip("This torch unrolls every network that it compiles.")
    x, found = torch.randn(6, 2, 30), []
    for run in (make(), torch.compile(make(), fullgraph=fullgraph)):
        torch.manual_seed(1)
        found.append(run(x))
    if fullgraph and make is PEELED["a neuron"]:
        assert "other noise" in warnings_logged()[0]
    else:
        torch.testing.assert_close(*found)
