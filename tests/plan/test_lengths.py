"""A gradient is None, and a result requires none, at the same lengths as in the loop."""

import pytest
import torch
from cores import currents, fire, plain_loop, slow
from spared import on_grid
from torch.testing import assert_close

import flexsn
from flexsn import FlexSNKernel

CORES = {
    "firing first": lambda x, u, v, a, b: (fire(v - 1), 0.5 * u + x @ a, 0.5 * v + fire(u) @ b),
    "a line": lambda x, u, v, a, b: (v * b[0], x * a[0], u),
    "an exchange": lambda x, u, v, a, b: (x * b[0], v * a[0], u),
}


def outcome(results, leaves):
    """The gradients from each result alone. For a result that requires none, that is None."""
    options = {"allow_unused": True, "retain_graph": True}
    return [
        torch.autograd.grad(y.sum(), leaves, **options) if y.requires_grad else None
        for y in results
    ]


@slow(unless=["a line-the first state", "firing first-the weights"])
@pytest.mark.parametrize("learning", ["the weights", "the first state", "all"])
@pytest.mark.parametrize("name", CORES)
def test_at_each_length(name, learning):
    a, b, u, v = on_grid(4, 4), on_grid(4, 4), on_grid(3, 4), on_grid(3, 4)

    def core(x, u, v):
        return CORES[name](x, u, v, a, b)

    kernel = FlexSNKernel(core, strict=True, store_state_seqs=False)
    for steps in range(1, 6):
        x = currents(steps, 3, 4)
        leaves = {"the weights": [a, b], "the first state": [u], "all": [x, u, v, a, b]}[learning]
        for tensor in (x, u, v, a, b):
            tensor.requires_grad_(any(tensor is leaf for leaf in leaves))
        want = [plain_loop(core, x, states=[u, v])[0], *last_states(core, x, u, v)]
        assert_close(outcome(kernel(x, u, v), leaves), outcome(want, leaves))


def last_states(core, x, *states):
    for step in x:
        _, *states = core(step, *states)
    return states


def looped(x, a, b):
    u = v = torch.zeros_like(x[0])
    spikes = []
    for t in range(len(x)):
        s, u, v = CORES["firing first"](x[t], u, v, a, b)
        spikes.append(s)
    return torch.stack(spikes)


@slow(unless=["flexsn.compile"])
@pytest.mark.parametrize("way", ["flexsn.compile", "torch.compile"])
def test_a_weight_that_has_not_reached_the_loss_gets_no_gradient(way):
    a, b = on_grid(4, 4), on_grid(4, 4)
    if way == "flexsn.compile":
        compiled = flexsn.compile(looped, strict=True)
    else:
        kernel = FlexSNKernel(lambda x, u, v: CORES["firing first"](x, u, v, a, b), strict=True)
        zeros = torch.zeros(3, 4)
        compiled = torch.compile(lambda x, a, b: kernel(x, zeros, zeros)[0], fullgraph=True)
    for steps in (5, 4, 2, 3):
        x, found = currents(steps, 3, 4).detach(), []
        for run in (compiled, looped):
            a.grad = b.grad = None
            run(x, a, b).sum().backward()
            found.append((a.grad, b.grad))
        assert_close(*found)
        assert (a.grad is None) == (steps == 2)


@slow
def test_an_export_still_takes_lengths_at_which_a_result_is_not_yet_reached():
    class Line(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.w = torch.nn.Parameter(torch.ones(4))
            self.kernel = FlexSNKernel(lambda x, a, b, c: (c, x, a, b), store_state_seqs=False)

        def forward(self, x):
            return self.kernel(x * self.w, *[torch.zeros(4)] * 3)[0]

    sizes = ({0: torch.export.Dim("steps", min=2)},)
    program = torch.export.export(Line(), (torch.rand(6, 4),), dynamic_shapes=sizes, strict=False)
    for steps in (2, 3, 4):
        y = program.module()(x := torch.rand(steps, 4))
        assert torch.equal(y[3:], x[:-3]) and y.requires_grad == (steps > 3)
