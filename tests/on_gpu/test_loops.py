"""Compiled loops and the machine's own check on a GPU, by their values."""

import gc

import pytest
import torch
from cores import currents, lif, plain_loop
from loop_forms import FORMS, T
from loop_oracle import compare, leaves
from nullgpu.graphs import captured
from shrinking import shrink_the_check
from torch import nn
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN
from flexsn.loops.split import Split
from flexsn.testing import machine

CUDA = torch.device("cuda:0")
# These give the step a number or an index, which has to get to the device.
WITH_NUMBERS = ["backwards", "start_and_step", "arithmetic", "divisions_by_the_step", "a_ring"]


@pytest.mark.parametrize("name", WITH_NUMBERS)
def test_a_form_gives_the_loops_results_and_so_does_its_graph(name, not_unrolled):
    function, _ = FORMS[name]
    with CUDA:
        x, w = currents(T, 2, 3), currents(3, 3)
        compiled = compare(function, x, w)

        def train(run):
            results = [y for y in leaves(run(x, w)) if getattr(y, "requires_grad", False)]
            gradient = torch.autograd.grad(sum(y.sin().sum() for y in results), x)
            return [y.detach() for y in results], gradient

        train(compiled)
        graph, results = captured(lambda: train(compiled))
        # The graph must outlast the loop's own copies of its numbers, whose memory others get.
        for split in [each for each in gc.get_objects() if type(each) is Split]:
            split.patterns.clear()
        gc.collect()
        compiled(currents(T + 1, 2, 3)[: T + (name != "backwards")], w)
        others = [torch.zeros(T, dtype=torch.int64) for _ in range(200)]
        x.detach().normal_()
        torch.manual_seed(1)
        graph.replay()
        torch.manual_seed(1)
        assert_close(results, train(function), rtol=1e-4, atol=1e-4)
        assert not torch.stack(others).any()


def test_divisions_by_the_step_have_the_loops_bits(not_unrolled):
    function, x = FORMS["divisions_by_the_step"][0], torch.randn(T, 2, 500).to(CUDA)
    assert_close(flexsn.compile(function, strict=True)(x, None), function(x, None), rtol=0, atol=0)


def with_a_number_on_the_host(x):
    v = torch.zeros_like(x[0])
    for t in range(len(x)):
        v = v + x[t] * torch.tensor(t / 4).sin()
    return v


def collecting_it(x):
    return [(x[t] * 2, torch.tensor(t)) for t in range(len(x))]


def test_a_tensor_of_the_steps_number_is_on_the_host_as_in_the_loop(not_unrolled):
    x = torch.randn(T, 3).to(CUDA)
    got = flexsn.compile(with_a_number_on_the_host, strict=True)(x)
    assert_close(got, with_a_number_on_the_host(x))
    assert_close(flexsn.compile(collecting_it)(x), collecting_it(x))


def ramp(x, gain):
    return torch.stack([x[t] * (gain * t) for t in range(len(x))])


def test_a_capture_may_be_the_first_call_with_its_numbers(not_unrolled):
    compiled, x = flexsn.compile(ramp, strict=True), torch.randn(T, 3).to(CUDA)
    compiled(x, 0.5)
    graph, result = captured(lambda: compiled(x, 0.75))
    assert torch.equal(compiled(x, 0.75), ramp(x, 0.75))  # No replay has copied them yet.
    for gain in (1.5, 2.5):  # These get any memory on the host that the graph has let go of.
        compiled(x, gain)
    x.normal_()
    graph.replay()
    assert torch.equal(result, ramp(x, 0.75))


def with_a_table(x):
    gains, v = torch.linspace(0, 1, len(x)), torch.zeros_like(x[0])
    for t in range(len(x)):
        v = v * gains[t] + x[t]
    return v


def with_a_total(x):
    total = torch.tensor(0.0)
    for now in x:
        total = total + now.sum()
    return total


def with_noise(x):
    return torch.stack([now + torch.randn(now.shape).to(now.device) for now in x])


def with_a_random_number(x):
    return torch.stack([now * torch.rand(()) for now in x])


ON_THE_HOST = {
    with_a_table: "Move them all to one device",
    with_a_total: "Move them all to one device",
    with_noise: "draws random numbers on cpu, and computes on cuda:0",
    with_a_random_number: "draws random numbers on cpu, and computes on cuda:0",
}


@pytest.mark.parametrize("function", ON_THE_HOST)
def test_what_lies_or_is_drawn_on_the_host_takes_the_loop(function, warnings_logged):
    x, found = torch.randn(T, 3).to(CUDA), []
    for run in (flexsn.compile(function), function):
        torch.manual_seed(1)
        found.append([run(x), torch.rand(3), torch.rand(3, device=CUDA)])
    assert_close(*found, rtol=0, atol=0)
    (warning,) = warnings_logged()
    assert ON_THE_HOST[function] in " ".join(warning.split())


class Annealed(nn.Module):
    def __init__(self):
        super().__init__()
        self.tau, self.gain = 2.0, torch.tensor(0.3)

    def forward(self, x, v):
        s, v = lif(x / self.tau + x * self.gain, v)
        return s + v, v


@pytest.mark.parametrize("mode", [None, "reduce-overhead"])
def test_numbers_on_the_host_are_read_at_each_call(mode, not_unrolled):
    layer, x = FlexSN(core := Annealed(), strict=True), torch.randn(4, 300).to(CUDA) * 3
    run = torch.compile(layer, mode=mode, fullgraph=True) if mode else layer
    for core.tau in (1.1, 1.3, 1.7, 1.9, 2.3):
        core.gain.mul_(0.9)
        layer.reset()
        torch.compiler.cudagraph_mark_step_begin()
        with torch.no_grad():
            assert torch.equal(run(x), plain_loop(core, x)[0])


def test_the_check_passes(monkeypatch, not_unrolled):
    """The stock neurons beyond the first have tests of their own."""
    shrink_the_check(monkeypatch)
    chosen = [t for t in machine._trials() if not t.title.endswith("Node") or t.title == "LIFNode"]
    monkeypatch.setattr(machine, "_trials", lambda: chosen)
    outcomes = {title: text for title, text in machine.check(CUDA) if title.startswith("triton")}
    assert len(outcomes) == len(chosen) == 15
    assert all(text.startswith("ok") for text in outcomes.values()), outcomes
