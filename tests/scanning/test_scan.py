"""`flexsn.scan` gives what its plain loop gives, on trees of tensors."""

from collections import namedtuple

import pytest
import torch
from cores import assert_trains_alike, currents, fire, slow
from loop_oracle import without_c
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map, tree_structure

from flexsn import FusionError, neuron, scan
from flexsn.functional import multi_step_forward, reset_net

State = namedtuple("State", "v s")


def by_hand(step, carry, xs=None, length=None, dim=0, reverse=False):
    length = length or next(x for x in tree_leaves(xs) if x is not None).shape[dim]
    ys = [None] * length
    for t in reversed(range(length)) if reverse else range(length):
        carry, ys[t] = step(carry, tree_map(lambda x: x if x is None else x.select(dim, t), xs))  # noqa: B023
    return carry, tree_map(lambda *y: None if y[0] is None else torch.stack(y, dim), *ys)


def assert_trees_train_alike(got, want, *leaves):
    assert tree_structure(got) == tree_structure(want)
    flat = [torch.cat([y.flatten() for y in tree_leaves(t) if y is not None]) for t in (got, want)]
    assert_trains_alike(*flat, *leaves)


def recurrent(w):
    def step(carry, x):
        state = carry["state"]
        v = 0.9 * state.v * (1 - state.s) + x["current"] * x["gates"][0] + state.s @ w
        s = fire(v - 1)
        return {"state": State(v, s), "unused": None}, {"spikes": s, "more": [v, None]}

    return step


def arguments(steps=5, batch=2):
    zeros = torch.zeros(batch, 3)
    xs = {"current": currents(batch, steps, 3), "gates": (torch.rand(batch, steps, 1), None)}
    return {"state": State(zeros, zeros), "unused": None}, xs


@pytest.mark.parametrize("reverse", [False, True])
def test_trees_of_batch_first_data(backend, reverse):
    w, (init, xs) = currents(3, 3), arguments()
    got = scan(recurrent(w), init, xs, dim=1, reverse=reverse, backend=backend, strict=True)
    want = by_hand(recurrent(w), init, xs, dim=1, reverse=reverse)
    assert_trees_train_alike(got, want, w, xs["current"])
    assert got[1]["spikes"].is_contiguous()


def test_a_new_closure_and_a_new_length_cost_no_trace(traces, monkeypatch):
    without_c(monkeypatch)
    for steps in (3, 8, 5):
        w, (init, xs) = currents(3, 3), arguments(steps)
        got = scan(recurrent(w), init, xs, dim=1, strict=True)
        assert_trees_train_alike(got, by_hand(recurrent(w), init, xs, dim=1), w)
    assert len(traces) <= 1


def edits_its_dictionary(carry, x):
    carry["v"] = carry["v"] * 0.5 + x
    return carry, None


STEPS = {
    "no input": (lambda v, _: (v * 0.5 + 1, v), lambda: torch.ones(2), {"length": 4}),
    "no carry": (lambda _, x: (None, x * 2), lambda: None, None),
    "a number at first": (lambda v, x: (v * 0.5 + x, v + x), lambda: 0.0, None),
    "None at first": (lambda v, x: (x if v is None else v + x, x.sin()), lambda: None, None),
    "a shape that grows": (lambda v, x: (v + x, v + x), lambda: torch.zeros(()), None),
    "in place": (lambda v, x: (v.add_(x), v * 2), lambda: torch.zeros(2), None),
    "edited": (edits_its_dictionary, lambda: {"v": torch.ones(2)}, None),
    "noise": (lambda v, x: (v + x * torch.randn(2), v), lambda: torch.ones(2), None),
}


@slow(unless=["no input", "None at first", "in place"])
@pytest.mark.parametrize(("step", "make", "options"), STEPS.values(), ids=STEPS)
def test_a_step(step, make, options, monkeypatch):
    without_c(monkeypatch)
    options, found = options or {"xs": torch.randn(4, 2)}, []
    for run in (lambda *a, **k: scan(*a, **k, strict=True), by_hand):
        torch.manual_seed(0)
        found.append((run(step, make(), **options), torch.rand(())))
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_cells_keep_their_own_states(monkeypatch):
    without_c(monkeypatch)
    node, twin, x = neuron.LIFNode(), neuron.LIFNode(), currents(6, 2)
    _, spikes = scan(lambda _, x: (None, node(x)), None, x, strict=True)
    assert_trains_alike(spikes, torch.stack([twin(now) for now in x]), x)
    assert torch.equal(node.v, twin.v)


def test_no_steps():
    carry, ys = scan(lambda v, x: (v + x, {"y": x.double()}), torch.ones(2), torch.ones(0, 2))
    assert carry.tolist() == [1, 1] and (ys["y"].shape, ys["y"].dtype) == ((0, 2), torch.float64)


def test_a_step_that_cannot_be_fused_takes_the_loop(warnings_logged):
    def step(v, x):
        return (v + x if x.sum() > 0 else v), v

    x = torch.randn(5, 2)
    for _ in range(2):
        torch.testing.assert_close(scan(step, x[0], x), by_hand(step, x[0], x))
    (warning,) = warnings_logged()
    assert warning.startswith("step runs as a Python loop") and "x.sum() > 0" in warning
    with pytest.raises(FusionError):
        scan(step, x[0], x, strict=True)


def test_an_error_in_the_step_is_raised_as_it_is(warnings_logged):
    with pytest.raises(KeyError, match="missing"):
        scan(lambda carry, x: (carry["missing"], x), {}, torch.ones(3), strict=True)
    assert warnings_logged() == []


ONES = torch.ones(3, 2)
MISTAKES = {
    "Expected xs or length": {},
    "one number of steps": {"xs": (ONES, ONES[:2])},
    "length=4": {"xs": ONES, "length": 4},
    "a dimension 2": {"xs": ONES, "dim": 2},
    "xs to be tensors": {"xs": [1, 2]},
    "a number of steps": {"length": -1},
    "a backend among": {"xs": ONES, "backend": "fast"},
    "a pair": {"xs": ONES, "step": lambda v, x: x},
    "outputs of a step": {"xs": ONES, "step": lambda v, x: (v, "spike")},
    "stacked along dimension 1": {
        "xs": ONES,
        "dim": 1,
        "step": lambda v, x: (v, x.sum()),
        "backend": "torch",
    },
}


@pytest.mark.parametrize(("message", "options"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_is_named(message, options):
    with pytest.raises(ValueError, match=message):
        scan(**{"step": lambda v, x: (v, x), "init": None, **options})


@slow
@pytest.mark.parametrize("fullgraph", [False, True])
def test_under_torch_compile(fullgraph, warnings_logged):
    def model(w, init, xs):
        return scan(recurrent(w.tanh()), init, xs, dim=1, strict=not fullgraph)

    compiled, w = torch.compile(model, backend="eager", fullgraph=fullgraph), currents(3, 3)
    for steps in (3, 4):
        init, xs = arguments(steps)
        assert_trees_train_alike(
            compiled(w, init, xs), by_hand(recurrent(w.tanh()), init, xs, dim=1), w
        )
    assert {"unrolls it" in text for text in warnings_logged()} == ({True} if fullgraph else set())


class Recorder(nn.Module):
    def __init__(self):
        super().__init__()
        self.node = neuron.LIFNode()

    def forward(self, x):
        s = self.node(x)
        return {"state": State(self.node.v, s), "nothing": None}


@slow(unless=["eager"])
@pytest.mark.parametrize("how", ["eager", "compiled", "loop"])
def test_multi_step_forward_returns_trees(how):
    net, twin, x = Recorder(), Recorder(), currents(4, 2)
    net.node.backend = "torch" if how == "loop" else "auto"

    def run(x):
        return multi_step_forward(x, net, strict=True)

    run = torch.compile(run, backend="eager") if how == "compiled" else run
    for _ in range(2):
        assert_trees_train_alike(run(x), by_hand(lambda _, x: (None, twin(x)), None, x)[1], x)
        reset_net(nn.ModuleList([net, twin]))
