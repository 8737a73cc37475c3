"""The published models give what the loop gives, and run in the pieces that they should."""

import sys

import pytest
import torch
from cores import currents, cycles_in, gradients, kinds_in, plain_loop, slow
from inference import assert_core_infers
from published import DHSRNN, MODELS, SLSTM, NoisyLIF

from flexsn import FlexSN


def python_calls(code, run):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        run()
    finally:
        sys.setprofile(None)
    return calls.count(code)


@slow(unless=["cpu-RadLIF", "cpu-NoisyLIF"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_a_published_model_gives_what_the_loop_gives(model, backend):
    row, rows, has_products = MODELS[model]
    core, x = model(), (currents(7, 3, *row) * 2).detach().requires_grad_()
    zeros, leaves = [torch.zeros(3, *shape) for shape in rows], [x, *core.parameters()]
    layer = FlexSN(core, backend=backend, strict=True)
    if model in (DHSRNN, SLSTM):  # No weight has the sizes of their states.
        layer.states = zeros
    torch.manual_seed(1)
    got, drawn = layer(x), torch.rand(1)
    torch.manual_seed(1)
    want, *states = plain_loop(core, x, states=zeros)
    assert torch.equal(drawn, torch.rand(1)) and want.std() > 0.1
    torch.testing.assert_close([got, *layer.states], [want, *(state[-1] for state in states)])
    torch.testing.assert_close(
        gradients(got, *leaves), gradients(want, *leaves), rtol=1e-4, atol=1e-4
    )
    report, cycle = layer.explain(), "stepped" if backend == "cuda" else "products"
    expected = [[cycle]] * 2 if has_products else [[], []]  # The backend "cuda" steps products.
    if x.is_cuda and model is NoisyLIF:  # On a GPU, `bernoulli` of a tensor is stepped.
        expected[0] = ["stepped"]
    assert [cycles_in(report, direction) for direction in ("forward", "backward")] == expected
    assert has_products or "elementwise" in kinds_in(report, "backward")
    if backend == "cpu":
        layer.states = zeros
        assert python_calls(model.forward.__code__, lambda: layer(x).sum().backward()) == 0
    assert_core_infers(core, x, states=zeros, backend=backend)
