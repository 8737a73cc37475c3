"""A warm call repeats what an earlier call has decided. It must notice what has changed."""

import copy
import sys
from collections import defaultdict

import pytest
import torch
from cores import HAS_SHORTCUT, currents, kinds_in, lif, slow
from torch import nn

import flexsn
from flexsn import FlexSN, functional, neuron, surrogate
from flexsn.dispatch.bound import BoundScan
from flexsn.specialize import cache

STEPS, BATCH, WIDTH = 6, 4, 8


def on_grid(*shape):
    """Sums of these are exact in any order."""
    return torch.randint(-4, 9, shape) / 4


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.fire = nn.Parameter(on_grid(WIDTH, WIDTH) / 2), surrogate.ATan()
        self.v_threshold = 1.0

    def forward(self, x, v, s):
        v = 0.5 * v * (1 - s) + x + s @ self.weight.to(s.dtype)
        s = self.fire(v - self.v_threshold)
        return s, v, s


class Looping(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = Cell()

    def forward(self, x):
        v, s, spikes = torch.zeros_like(x[0]), torch.zeros_like(x[0]), []
        for now in x:
            y, v, s = self.cell(now, v, s)
            spikes.append(y)
        return torch.stack(spikes)


MODELS = {
    "neuron": lambda: neuron.ParametricLIFNode(step_mode="m", strict=True),
    "layer": lambda: FlexSN(Cell(), strict=True),
    "loop": lambda: flexsn.compile(Looping(), strict=True),
}


def setting(name, value):
    def change(model):
        for module in model.modules():
            if hasattr(module, name):
                setattr(module, name, value)

    return change


def replace_parameters(model):
    for module in model.modules():
        for name, old in [*module.named_parameters(recurse=False)]:
            setattr(module, name, nn.Parameter(old.detach() * 0))


def transpose_parameters(model):
    for each in model.parameters():
        each.data = each.data.t()


def edit_parameters(model):
    for each in model.parameters():
        each.data.mul_(0)


CHANGES_TO_THE_MODEL = {
    "threshold": setting("v_threshold", 0.5),
    "reset value": setting("v_reset", None),
    "detached reset": setting("detach_reset", True),
    "recording": setting("store_v_seq", True),
    "surrogate": setting("alpha", 8.0),
    "frozen": lambda model: model.requires_grad_(False),
    "replaced": replace_parameters,
    "transposed": transpose_parameters,
    "edited": edit_parameters,
}
OTHER_INPUTS = {
    "strides": lambda x: x.permute(2, 0, 1).contiguous().permute(1, 2, 0),
    "gaps": lambda x: x.repeat_interleave(2, 2)[..., ::2],
    "offset": lambda x: torch.cat([x.new_zeros(1), x.flatten()])[1:].view_as(x),
    "time-invariant": lambda x: x[:1].expand_as(x),
    "type": lambda x: x.double(),
    "no gradient": lambda x: x.detach(),
    "length": lambda x: x[:5],
    "batch": lambda x: x[:, :3],
}


def results_of(model, x, leaf):
    """Those of two calls, of which the second goes on from the first one's states."""
    functional.reset_net(model)
    y = torch.cat([model(x), model(x)])
    wanted = [each for each in (leaf, *model.parameters()) if each.requires_grad]
    gradients = torch.autograd.grad(y.sum(), wanted, allow_unused=True) if y.requires_grad else ()
    return y, getattr(model, "v_seq", None), gradients


def assert_stays_like_the_loop(model, plain, make_input=lambda x: x):
    """By the third turn, both the fresh call and the one that goes on are warm."""
    for _ in range(3):
        leaf = on_grid(STEPS, BATCH, WIDTH).requires_grad_()
        with flexsn.disable():
            want = results_of(plain, make_input(leaf), leaf)
        torch.testing.assert_close(results_of(model, make_input(leaf), leaf), want)


@pytest.fixture(params=["as pieces", "as a small job"])
def either_way(request):
    if request.param == "as a small job":
        request.getfixturevalue("small_jobs")


@slow(unless=["as a small job"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_warm_call_notices_other_inputs(kind, either_way):
    plain = copy.deepcopy(model := MODELS[kind]())
    for make_input in OTHER_INPUTS.values():
        assert_stays_like_the_loop(model, plain)
        assert_stays_like_the_loop(model, plain, make_input)
    with torch.no_grad():
        assert_stays_like_the_loop(model, plain)


@slow(unless=["as a small job"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_warm_call_notices_a_changed_model(kind, either_way):
    for change in CHANGES_TO_THE_MODEL.values():
        plain = copy.deepcopy(model := MODELS[kind]())
        assert_stays_like_the_loop(model, plain)
        change(model), change(plain)
        assert_stays_like_the_loop(model, plain)


@pytest.mark.parametrize("kind", MODELS)
def test_a_warm_call_binds_nothing_and_runs_little_python(kind, small_jobs, monkeypatch):
    model, x, calls = MODELS[kind](), on_grid(STEPS, BATCH, WIDTH), []
    for _ in range(3):
        results_of(model, x, x)
    monkeypatch.setattr(BoundScan, "_bind", None)
    functional.reset_net(model)
    before = sys.getprofile()
    sys.setprofile(lambda frame, event, _: calls.append(event))
    try:
        model(x)
    finally:
        sys.setprofile(before)
    assert 0 < calls.count("call") <= (60 if HAS_SHORTCUT and kind != "loop" else 300)


def test_a_small_job_is_one_kernel_each_way(small_jobs):
    class Network(Cell):
        def __init__(self):
            super().__init__()
            self.input, self.readout = nn.Linear(3, WIDTH), nn.Linear(WIDTH, 2)

        def forward(self, x, v, s):
            s, v, _ = super().forward(self.input(x), v, s)
            return self.readout(s), v, s

    layer, x = FlexSN(Network(), strict=True), currents(STEPS, BATCH, 3)
    layer(x).sum().backward()
    assert len(kinds_in(layer.explain(), "forward")) == 1
    layer.reset()
    layer(currents(4000, 64, 3)).sum().backward()
    assert len(kinds_in(layer.explain(), "forward")) > 1


def test_explain_has_the_functions_that_launch_the_kernels():
    layer = FlexSN(lif, strict=True)
    layer(currents(STEPS, WIDTH)).sum().backward()
    report = layer.explain()
    assert len(report.wrappers) == 2
    for text in report.wrappers:
        compile(text, "wrapper", "exec")
        assert text.startswith("def ") and text.strip().splitlines()[-1].strip() in report


def test_traces_that_never_pay_off_stop_at_a_limit(traces, warnings_logged):
    shift = [0]

    def core(x, v):
        return (v + x > float(shift[0])).float(), v + x

    layer, x, limit = FlexSN(core), torch.ones(60, 2), cache.SEQUENCES.traces
    for shift[0] in range(limit + 10):
        layer.reset()
        assert layer(x).sum() == 2 * (60 - shift[0])
        if shift[0] == limit:
            at_the_limit = len(traces)
    assert len(traces) == at_the_limit
    (warning,) = warnings_logged()
    assert "`shift_0` changes too often" in warning and layer.explain().traces == limit + 1


def test_states_follow_weights_that_change_their_width():
    weights = {"input": torch.ones(2, 3), "recurrent": torch.eye(3)}
    layer = FlexSN(lambda x, v: (v @ weights["recurrent"] + x @ weights["input"],) * 2, strict=True)
    for width in (3, 3, 3, 6, 6, 6, 4):
        weights.update(input=torch.ones(2, width), recurrent=torch.eye(width))
        layer.reset()
        assert torch.equal(layer(torch.ones(4, 5, 2))[-1], torch.full((5, width), 8.0))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_empty_sequence_leaves_a_state_without_a_graph(backend):
    layer = FlexSN(lif, backend=backend, strict=True)
    layer(torch.zeros(0, BATCH, WIDTH, requires_grad=True))
    assert not layer.states[0].requires_grad


def test_detach_reaches_the_tensors_in_any_container_of_a_memory():
    node, tracked = neuron.LIFNode(), torch.ones(2, requires_grad=True) * 2
    node.register_memory("history", None)
    node.history = defaultdict(list, {"pair": (tracked, 3)})
    node.detach()
    assert node.history.default_factory is list and node.history["pair"][1] == 3
    assert not node.history["pair"][0].requires_grad
