"""Large single steps without gradients take a kernel, and behave as plain ones do in all else."""

import copy

import pytest
import torch
from cores import Learnable, Recurrent, fire, lif, slow
from torch.testing import assert_close

from flexsn import FlexSN, neuron
from flexsn.dispatch import single

SHAPE = (single.SMALLEST // 64, 64)


def twins(layer):
    plain = copy.deepcopy(layer)
    plain.backend = "torch"
    return layer, plain


def stepped(layer, x, between):
    spikes = []
    for step in x:
        y = layer(current := step * 2)
        between(layer, current, y)
        spikes.append(y)
    return spikes


def assert_alike(layer, between=lambda *_: None, backend="cpu", change=torch.clone):
    x = [change(step) for step in torch.randn(4, *SHAPE)]
    with torch.no_grad():
        runs = [stepped(each, x, between) for each in twins(layer)]
    assert_close(*runs, rtol=0, atol=0, check_stride=True)
    assert layer.explain().backend == backend


LAYERS = {
    "LIF": lambda: neuron.LIFNode(store_v_seq=True),
    "parametric": neuron.ParametricLIFNode,
    "two states": neuron.ALIFNode,
    "no spike": neuron.LINode,
    "core": lambda: FlexSN(Learnable(64), step_mode="s"),
}


@slow(unless=["torch.float32-LIF", "torch.float32-two states"])
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_values(name, dtype, traces):
    assert_alike(LAYERS[name](), change=lambda x: x.to(dtype))
    assert len(traces) <= 2


def test_the_caller_may_change_any_tensor_in_place():
    def between(node, x, y):
        x.zero_()
        y.detach_().mul_(2)
        node.v.mul_(0.9)
        node.v_threshold.add_(0.01)

    assert_alike(neuron.LIFNode(v_threshold=torch.ones(64)), between)


def test_a_permuted_input_gets_the_plain_steps_layout():
    assert_alike(neuron.LIFNode(), backend="torch", change=lambda x: x.T)


def test_a_state_that_is_the_input_stays_that():
    layer = FlexSN(lambda x, last: (x - last, x), step_mode="s")
    assert_alike(layer, lambda _, x, y: x.add_(1), backend="torch")


@pytest.mark.parametrize("kind", [neuron.LIFNode, neuron.ParametricLIFNode])
def test_in_training_a_spike_lies_on_the_path_to_the_next_state(kind):
    x, found = torch.randn(SHAPE, requires_grad=kind is neuron.LIFNode), []
    for node in (pair := twins(kind())):
        first = node(x)
        found.append(torch.autograd.grad(node(x).sum(), first))
    assert_close(*found, rtol=0, atol=0)
    assert "gradients are recorded" in pair[0].explain().reason


def branching(x, v):
    return lif(x if x.mean() > -1 else -x, v)


@pytest.mark.parametrize("core", [branching, Recurrent(64)], ids=["branching", "recurrent"])
def test_any_other_step_runs_plainly_and_in_silence(core, warnings_logged):
    assert_alike(FlexSN(core, step_mode="s", strict=True), backend="torch")
    assert not warnings_logged()


def test_a_small_step_is_never_traced(traces):
    node = neuron.LIFNode()
    node(torch.randn(single.SMALLEST - 1))
    assert not traces and node.explain().backend == "torch"


def test_a_value_that_changes_at_every_step_soon_stops_the_tracing(traces):
    clock = [0]
    layer = FlexSN(lambda x, v: (fire(x + v - float(clock[0]) / 20), v), step_mode="s")
    x = torch.randn(SHAPE)
    for clock[0] in range(20):
        assert torch.equal(layer(x), fire(x - clock[0] / 20))
    assert len(traces) == 1 + 6


def test_torch_compile_gets_the_plain_step():
    (node, plain), x, graphs = twins(neuron.LIFNode()), torch.randn(SHAPE) * 3, []
    compiled = torch.compile(node, fullgraph=True, backend=lambda g, _: graphs.append(g.code) or g)
    assert all(torch.equal(compiled(x), plain(x)) for _ in range(3))
    assert graphs and not any("flexsn.scan" in code for code in graphs)
