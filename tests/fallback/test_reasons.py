"""Every fallback is reported, and with its true cause."""

import pytest
import torch
from cores import TRACES_GUARDS, assert_trains_alike, currents, lif, plain_loop, slow
from torch import nn

from flexsn import FlexSN, FusionError, neuron
from flexsn.backends.cpu.toolchain import find_compiler
from flexsn.errors import Unfusable
from flexsn.functional import multi_step_forward

OBSTACLES = {
    "branches on": lambda v: v * 0 if v.max() > 10 else v,
    "calls nonzero": lambda v: v + len(v.nonzero()),
    "values that varies": lambda v: v + v[v[:, 0] > 0].sum(),
    "calls numpy": lambda v: v + v.detach().numpy().max().item(),
}


class Integrator(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.v, self.change = torch.zeros(3, 5), change

    def forward(self, x):
        self.v = self.v + x
        self.v = self.change(self.v)
        return self.v


@pytest.mark.parametrize("cause", OBSTACLES)
@pytest.mark.parametrize("behind_a_neuron", [False, True])
def test_states_in_attributes_do_not_hide_the_obstacle(cause, behind_a_neuron):
    stages = [neuron.LIFNode()] * behind_a_neuron + [Integrator(OBSTACLES[cause])]
    with pytest.raises(FusionError, match=f"(?s){cause}.*test_reasons.py"):
        multi_step_forward(currents(6, 3, 5), stages, strict=True)


def test_an_obstacle_after_a_counter_is_not_traced_at_every_call(traces):
    class Counting(Integrator):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return super().forward(x)

    net = Counting(OBSTACLES["branches on"])
    for _ in range(40):
        multi_step_forward(torch.rand(2, 3, 5), net)
    assert net.calls == 80 and len(traces) < 10


def test_noise_on_a_transposed_tensor_names_the_way_out():
    x = torch.rand(6, 3, 5)
    with pytest.raises(FusionError, match=r"Call `contiguous\(\)`"):
        FlexSN(lambda x: nn.functional.dropout(x.T), strict=True)(x)
    layer = FlexSN(lambda x: nn.functional.dropout(x.T.contiguous()), strict=True)
    assert layer(x).shape == (6, 5, 3)


def test_rrelu_of_an_input_is_not_blamed_for_writing_to_it():
    with pytest.raises(FusionError, match="rrelu_with_noise has a side effect"):
        FlexSN(lambda x: nn.functional.rrelu(x, training=True), strict=True)(torch.rand(6, 3))


def test_a_write_to_a_tensor_of_a_class_is_named():
    class Shared:
        total = torch.zeros(3, 5)

    with pytest.raises(FusionError, match="changes `total` in place"):
        multi_step_forward(torch.rand(6, 3, 5), lambda x: Shared.total.add_(x) * 2, strict=True)


def test_the_search_for_states_counts_the_operators_of_each_step_apart(monkeypatch):
    monkeypatch.setattr("flexsn.trace.screening.MAX_OPERATORS", 15)
    net, x = Integrator(lambda v: sum([v / 4] * 10) / 2.5), torch.ones(6, 3, 5)
    assert torch.equal(multi_step_forward(x, net, strict=True), x.cumsum(0))


def test_a_list_that_grows_is_named():
    class Recording(Integrator):
        def forward(self, x):
            self.rows = [*getattr(self, "rows", []), x]
            return super().forward(x)

    with pytest.raises(FusionError, match="changes `rows` at every step"):
        multi_step_forward(torch.rand(12, 3, 5), Recording(torch.clone), strict=True)


def test_a_tensor_that_grows_is_named_however_short_the_sequence():
    with pytest.raises(FusionError, match="changes `v_seq` at every step"):
        multi_step_forward(torch.rand(3, 2, 5), neuron.LIFNode(store_v_seq=True), strict=True)


class Noting(Integrator):
    """What it notes on real tensors is not what it notes in a trace."""

    def forward(self, x):
        self.kind = hasattr(x, "fake_mode")
        return super().forward(x)


def test_attributes_that_never_settle_are_reported(warnings_logged):
    x = currents(12, 3, 5)
    with pytest.raises(FusionError, match="its attributes"):
        multi_step_forward(x, Noting(torch.clone), strict=True)
    assert_trains_alike(multi_step_forward(x, Noting(torch.clone)), x.cumsum(0), x)
    assert ["its attributes" in text for text in warnings_logged()] == [True]


@pytest.mark.skipif(not TRACES_GUARDS, reason="This torch unrolls every network that it compiles.")
def test_a_function_as_a_compiled_step_is_reported(warnings_logged):
    def run(x, strict):
        return multi_step_forward(x, lambda step: net(step), strict=strict)

    net, x = Integrator(torch.clone), currents(3, 3, 5)
    compiled = torch.compile(run, backend="eager")
    assert_trains_alike(compiled(x, False), x.cumsum(0), x)
    assert ["not a module" in text for text in warnings_logged()] == [True]
    with pytest.raises(Exception, match="not a module"):
        torch.compile(run, backend="eager", fullgraph=True)(x, True)


@slow
@pytest.mark.skipif(not TRACES_GUARDS, reason="This torch does not see such a change.")
def test_a_value_that_compiled_code_changes_is_reported(warnings_logged):
    def run(x):
        options["flip"] = True
        return layer(x)

    options, x = {"flip": False}, currents(3, 3, 5)
    layer = FlexSN(lambda x, v: lif(-x if options["flip"] else x, v))
    got = torch.compile(run, backend="eager")(x)
    assert_trains_alike(got, plain_loop(lif, -x)[0], x)
    assert ["compiled code itself" in text for text in warnings_logged()] == [True]


@pytest.mark.parametrize("dtype", [torch.bool, torch.float64])
def test_an_input_of_the_wrong_type_raises_the_loops_error(dtype, warnings_logged):
    linear, weight = nn.Linear(5, 5), nn.Parameter(torch.randn(5, 5))
    layer = FlexSN(lambda x, h: (h := torch.tanh(linear(x) + h @ weight), h))
    with pytest.raises(RuntimeError, match="same dtype"):
        layer(torch.rand(4, 3, 5).to(dtype))
    assert not warnings_logged() and layer.states is None


def test_a_fault_in_generated_code_is_not_blamed_on_the_compiler(tmp_path):
    with pytest.raises(Unfusable, match="code that flexsn generated") as refusal:
        find_compiler().build("int f(void) { return unknown; }", [], tmp_path / "library")
    assert "Install" not in str(refusal.value)
