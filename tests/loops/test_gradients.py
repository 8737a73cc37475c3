"""What a user does with autograd's graph around a compiled loop is right, or is refused."""

import pytest
import torch
from cores import currents, slow
from loop_oracle import fused_steps, without_c

import flexsn
from flexsn import FusionError

T = 6


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    without_c(monkeypatch)


def two_layers(x, a, b):
    first, u, v = x @ a, torch.zeros(2, 3), torch.zeros(2, 3)
    lower, upper = [], []
    for now in first:
        u = torch.tanh(0.5 * u + now)
        v = torch.tanh(0.5 * v + u.detach() @ b.sigmoid())
        lower.append(u)
        upper.append(v)
    return torch.stack(lower).sum(), torch.stack(upper).sum()


@slow(unless=["each"])
@pytest.mark.parametrize("how", ["each", "both", "twice"])
def test_local_losses_have_a_backward_pass_each(how):
    x, compiled, found = torch.randn(T, 2, 3), flexsn.compile(two_layers, strict=True), []
    weights = currents(2, 3, 3).detach()
    for model in (compiled, two_layers):
        a, b = (each.clone().requires_grad_() for each in weights)
        losses = model(x, a, b)
        if how == "twice":
            losses = [
                g.square().sum() for g in torch.autograd.grad(sum(losses), (a, b), None, True, True)
            ]
        for loss in losses if how == "each" else [sum(losses)]:
            loss.backward()
        found.append((a.grad, b.grad))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)
    assert fused_steps(compiled) == T


def records(x):
    v, voltages, outputs = torch.zeros(2), [], []
    for now in x:
        h = 0.5 * v + now
        v = h.tanh()
        voltages.append(v)
        outputs.append(v * 2)
    return voltages, outputs, v


def test_a_recorded_state_takes_no_hook_and_keeps_no_gradient():
    x = currents(T, 2)
    voltages, outputs, v = flexsn.compile(records, strict=True)(x)
    with pytest.raises(FusionError, match="register_hook"):
        voltages[2].register_hook(print)
    outputs[2].register_hook(torch.zeros_like)  # Nothing else is computed from it.
    assert not torch.autograd.grad(outputs[2].sum(), x, retain_graph=True)[0].any()
    voltages[2].retain_grad()
    with pytest.raises(FusionError, match="retain_grad"):
        v.sum().backward()


def retains(x):
    v, voltages = torch.zeros(2), []
    for now in x:
        v = 0.5 * v + now
        v.retain_grad()
        voltages.append(v)
    return v, voltages


def retains_afterwards(x):
    v, voltages = torch.zeros(2), []
    for now in x:
        v = 0.5 * v + now
        voltages.append(v)
    voltages[2].retain_grad()
    return v, voltages


def watch(tensor):
    tensor.register_hook(lambda gradient: gradient * 3)
    return tensor


def hooks_a_list(x):
    v, rows = torch.zeros(2), [row.clone().requires_grad_() for row in x.detach().split(1)]
    for row in rows:
        v = 0.5 * v + watch(row)[0]
    return v + rows[2][0], rows


@pytest.mark.parametrize("function", [retains, retains_afterwards, hooks_a_list])
def test_a_function_that_watches_gradients_runs_in_python(function, warnings_logged):
    found = []
    for model in (flexsn.compile(function), function):
        v, tensors = model(currents(T, 2))
        v.sum().backward()
        found.append(tensors[2].grad)
    assert found[0] is not None and torch.equal(*found)
    assert len(warnings_logged()) == 1


def test_a_function_that_differentiates_by_a_recorded_state():
    def slope(x):
        v, voltages = torch.zeros(2), []
        for now in x:
            v = 0.5 * v + now
            voltages.append(v)
        return torch.autograd.grad(v.sum(), voltages[-3])[0]

    assert flexsn.compile(slope)(currents(T, 2)).tolist() == [0.25, 0.25]
