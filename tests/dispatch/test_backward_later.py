"""What happens between a call and its backward pass, or when that pass never comes."""

import gc
import weakref

import numpy as np
import pytest
import torch
from cores import Recurrent, currents, fire, gradients, plain_loop
from loop_oracle import without_c
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import flexsn
from flexsn import FlexSN, FusionError, neuron
from flexsn.dispatch.rerun import Rerun
from flexsn.functional import multi_step_forward, reset_net

T = 6


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    without_c(monkeypatch)


def looped(cell, x):
    return torch.stack([cell(now) for now in x])


class Box(torch.autograd.Function):
    width = 0.5

    @staticmethod
    def forward(ctx, u, cell):
        ctx.save_for_backward(u)
        ctx.cell = cell
        return (u > 0).float()

    @staticmethod
    def backward(ctx, grad):
        return grad * (ctx.saved_tensors[0].abs() < Box.width) * ctx.cell.slope, None


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.threshold, self.slope, self.v = nn.Parameter(torch.ones(3)), 1.0, torch.zeros(3)

    def forward(self, x):
        self.v = 0.8 * self.v + x
        spike = Box.apply(self.v - self.threshold, self)
        self.v = self.v - spike
        return spike


def raise_the_threshold(cell, _, __):
    cell.threshold.data += 0.7


CHANGES = {
    "a parameter's data": raise_the_threshold,
    "a NumPy buffer": lambda cell, buffer, patch: buffer.fill(0),
    "a class's slope": lambda cell, buffer, patch: patch.setattr(Box, "width", 2.0),
    "a module's slope": lambda cell, buffer, patch: setattr(cell, "slope", 3.0),
}
RUNS = {
    "compile": lambda cell, x: flexsn.compile(looped, strict=True)(cell, x),
    "multi_step_forward": lambda cell, x: multi_step_forward(x, cell, strict=True),
}


@pytest.mark.parametrize("collects", [False, True])
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_after_forward_has_the_loops_effect(change, run, collects):
    found = []
    for each in (run, looped):
        cell, buffer = Cell(), np.random.default_rng(0).random((T, 3), np.float32) * 2
        y = each(cell, torch.from_numpy(buffer))
        if collects:  # The graph then has copies of the user's objects.
            gc.collect()
        with pytest.MonkeyPatch.context() as patch:
            change(cell, buffer, patch)
            found.append(gradients(y, cell.threshold))
    assert_close(*found)
    assert found[0][0].abs().sum() > 0


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_an_input_may_be_given_other_data(run):
    found = []
    for each in (run, looped):
        torch.manual_seed(0)
        y = each(cell := Cell(), x := currents(T, 3))
        x.data = torch.zeros(T, 3)
        found.append(gradients(y, x, cell.threshold))
    assert_close(*found)


def with_states_in_a_list(x):
    v, rows = [torch.zeros(3), torch.zeros(3)], []
    for t in range(len(x)):
        now = x[t]
        for i in range(2):
            v[i] = 0.5 * v[i] + now
            now = v[i].sin()
        rows.append(now)
    return torch.stack(rows)


class Listed(nn.Module):
    def __init__(self):
        super().__init__()
        self.v = [torch.zeros(3)]

    def forward(self, x):
        self.v[0] = 0.5 * self.v[0] + x
        return self.v[0].sin()


def with_a_closure(x):
    def step(_, now):
        v[0] = 0.5 * v[0] + now
        return None, v[0].sin()

    v = [torch.zeros(3)]
    return flexsn.scan(step, None, x, strict=True)[1]


LEAKY = {
    "a local list": lambda: flexsn.compile(with_states_in_a_list, strict=True),
    "a closure": lambda: with_a_closure,
    "a new cell": lambda: lambda x: RUNS["compile"](Listed(), x),
}


@pytest.mark.parametrize("make", LEAKY.values(), ids=LEAKY)
def test_calls_without_a_backward_pass_leave_nothing_behind(make):
    run, inputs = make(), []
    for _ in range(5):
        x = currents(T, 3)
        inputs.append(weakref.ref(x))
        run(x)
        del x
    assert all(each() is None for each in inputs[1:-1])  # The first is in a trace's garbage.
    gc.collect()
    assert all(each() is None for each in inputs)


@pytest.mark.parametrize("make", LEAKY.values(), ids=LEAKY)
def test_second_derivatives_come_from_the_copies_too(make):
    def curvature(y):
        (slope,) = gradients(y, x, create_graph=True)
        return gradients(slope, x)

    run, x = make(), currents(T, 3)
    y, _ = run(x), run(2 * x)
    with flexsn.disable():
        assert_close(curvature(y), curvature(run(x)))


def test_training_makes_copies_only_in_its_first_step(monkeypatch):
    copied, take_copies = [], Rerun.take_copies
    monkeypatch.setattr(Rerun, "take_copies", lambda self: copied.append(0) or take_copies(self))
    net, counts = nn.Sequential(*[neuron.LIFNode(step_mode="m") for _ in range(3)]), []
    for _ in range(3):
        reset_net(net)
        net(currents(T, 3)).sum().backward()
        counts.append(len(copied))
    assert counts == [2, 2, 2]


MODELS = {
    "Recurrent": lambda: neuron.Recurrent(neuron.LIFNode(), 3, step_mode="m"),
    "LIFNode": lambda: neuron.LIFNode(step_mode="m"),
    "FlexSN": lambda: FlexSN(nn.RNNCell(3, 3), num_states=1, num_outputs=0, store_state_seqs=True),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_deleted_model_is_freed_though_its_states_have_a_graph(make):
    net = make()
    net(currents(T, 2, 3))
    reference = weakref.ref(net)
    del net
    gc.collect()
    assert reference() is None


def recorded(x):
    v, spikes = torch.zeros(3), []
    for now in x:
        v = 0.8 * v + now
        spikes.append(spike := fire(v - 1))
        v = v - spike
    return spikes


def test_a_gradient_with_respect_to_recorded_spikes_is_refused():
    x = currents(T, 3)
    rows = flexsn.compile(recorded, strict=True)(x)
    loss = torch.stack(rows).square().sum()
    for inputs in (rows, rows[2], [x, rows[0]]):
        with pytest.raises(FusionError, match=r"autograd.grad.*\n?.*disable"):
            torch.autograd.grad(loss, inputs, retain_graph=True)
    want = torch.stack(recorded(x)).square().sum()
    assert_close(*(torch.autograd.grad(each, x, retain_graph=True) for each in (loss, want)))
    with pytest.raises(FusionError, match="backward"):
        loss.backward(inputs=[rows[2]])


@pytest.mark.parametrize("used", [slice(2, None), slice(-1, None), slice(1, 3)], ids=str)
def test_a_row_that_the_loss_skips_passes_no_infinite_slope_on(used):
    def roots(x):
        v, rows = torch.zeros(3), []
        for now in x:
            v = 0.5 * v + now
            rows.append(v.sqrt())
        return torch.stack(rows[used])

    x = torch.rand(T, 3).index_fill(0, torch.tensor(0), 0).requires_grad_()
    got, want = (gradients(run(x), x) for run in (flexsn.compile(roots, strict=True), roots))
    assert_close(got, want)


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
@pytest.mark.parametrize("delay", [T - 1, T, T + 1])
def test_a_weight_behind_a_long_delay_gets_no_gradient(delay, run):
    class Delayed(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.v = nn.Parameter(torch.ones(3)), 0.0  # So a step is peeled off.
            self.line = [torch.zeros(3) for _ in range(delay)]

        def forward(self, x):
            self.v = 0.5 * self.v + x + self.line.pop(0)
            self.line.append(fire(self.v * self.weight))
            return self.v

    x, found = currents(T, 3), []
    for each in (run, looped):
        each(cell := Delayed(), x).sum().backward()
        found.append((cell.weight.grad, cell.line))
    assert_close(*found)
    assert (found[0][0] is None) == (delay >= T)


def test_batched_gradients_of_a_noisy_step():
    def core(x, v):
        return (v + x * torch.rand_like(x),) * 2

    x, weights, found = currents(T, 3), torch.randn(2, T, 3), []
    for run in (FlexSN(core, strict=True), lambda x: plain_loop(core, x)[0]):
        torch.manual_seed(1)
        found.append(torch.autograd.grad(run(x), x, weights, is_grads_batched=True))
    assert_close(*found)


def test_a_collection_under_a_dispatch_mode_shows_it_no_operator():
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.append(operator)
            return operator(*args, **kwargs or {})

    cell, seen = Recurrent(4), []
    cell.unread = cell.forward, torch.ones(2, requires_grad=True) * 2  # A copy would detach it.
    layer = FlexSN(cell, strict=True)
    y = layer(currents(3, 2, 4))
    with Watching():
        gc.collect()
    assert seen == [] and y.requires_grad
