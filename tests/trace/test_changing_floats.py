"""A Python number that keeps changing takes effect, at no cost in builds and mostly in traces."""

import copy
import dataclasses
import math
import types

import numpy as np
import pytest
import torch
from cores import (
    HAS_SCAN,
    TRACES_GUARDS,
    Unfused,
    assert_trains_alike,
    currents,
    fire,
    gradients,
    lif,
    plain_loop,
    slow,
)
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn import functional

from flexsn import FlexSN, neuron, surrogate

VALUES = (0.3, 0.7, 1.0, 2.0, -1.1)
W = torch.tensor(0.7, requires_grad=True)


def doubled(a, times):
    for _ in range(times):
        a = a + a - a
    return a


def caught(a):
    try:
        return math.log(a)
    except (TypeError, ValueError):
        return 0.5


# Functions of a tensor and a number, in which the number can stay a variable.
FOLLOWED = {
    "its type": lambda x, a: x * a if type(a) is float else x,
    "arithmetic": lambda x, a: (x + a) * a - (a - x) / a + a / (x * x + 1),
    "on numbers": lambda x, a: x * (1 - 1 / (3.0 + abs(-a)) * a**2) + (a * 0.1 + 1.0 - 1.0),
    "in place": lambda x, a: x.clone().mul_(a).sub_(a),
    "comparisons": lambda x, a: x * (x >= a) + torch.where(a > x, a, x),
    "a mask": lambda x, a: (x > 0) * a + x,
    "a parameter": lambda x, a: x * (W * a),
    "its class": lambda x, a: x * a if isinstance(a, float) else x,
    "nothing": lambda x, a: x * 2,
}
# And those in which each value must be traced.
ESCAPING = {
    "a branch": lambda x, a: x * a if a > 0.5 else x - a,
    "its truth": lambda x, a: x * 2 if a - 1.0 else x,
    "math": lambda x, a: x * math.exp(-a) + a,
    "numpy": lambda x, a: x * float(np.float32(0.1) * a + np.exp(a)),
    "rounding": lambda x, a: x * (round(a) + int(a) + a // 0.25 + a % 0.3 + math.floor(a)),
    "a method": lambda x, a: x * (1 + a.is_integer()),
    "text": lambda x, a: x * len(f"{a}" + str(a)),
    "a key": lambda x, a: x * {1.0: 5.0}.get(a, 2.0),
    "a try": lambda x, a: x * caught(a),
    "a long formula": lambda x, a: x * doubled(a, 2000),
    "another operator": lambda x, a: functional.leaky_relu(x, a) + x.clamp(min=a),
    "a keyword": lambda x, a: torch.div(x, a, rounding_mode="floor") + x.add(x, alpha=a),
    "an old signature": lambda x, a: torch.add(x, a, x),
    "a half type": lambda x, a: (x.detach().bfloat16() * a).to(x.dtype) + x,
    "a copy": lambda x, a: x * math.exp(copy.deepcopy({"a": a})["a"]),
    "a tensor": lambda x, a: x * torch.tensor(a),
}


def anneal(function, dtype=torch.float32, prepare=lambda layer: layer):
    held = types.SimpleNamespace(a=0.0)

    def core(x, v):
        return function(x + v, held.a), v * 0.5 + x

    layer, x = FlexSN(core, strict=True), currents(3, 21, dtype=dtype)
    run = prepare(layer)
    for held.a in VALUES:
        layer.reset()
        got, want = run(x), plain_loop(core, x)[0]
        torch.testing.assert_close(got, want, rtol=0, atol=0)
        assert_trains_alike(got, want, x)
        assert type(held.a) is float


@slow(unless=["on numbers-torch.float32"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("function", FOLLOWED.values(), ids=FOLLOWED)
def test_one_more_trace_serves_every_value(function, dtype, traces):
    anneal(function, dtype)
    assert len(traces) == 2


@slow(unless=["numpy"])
@pytest.mark.parametrize("function", ESCAPING.values(), ids=ESCAPING)
def test_a_value_that_the_core_looks_at_is_never_stale(function, traces):
    anneal(function)
    assert 2 <= len(traces) <= len(VALUES)


@slow
@pytest.mark.parametrize(
    ("name", "compiler"),
    [
        ("on numbers", "inductor"),
        ("on numbers", "aot_eager"),
        ("nothing", "aot_eager"),
    ],
)
def test_one_more_compilation_serves_every_value(name, compiler):
    counter = CompileCounterWithBackend(compiler)
    anneal(FOLLOWED[name], torch.float64, torch.compile(fullgraph=True, backend=counter))
    assert counter.frame_count == (2 if TRACES_GUARDS else 3)


@slow
def test_a_variable_and_a_value_that_is_looked_at_under_torch_compile():
    node, x = neuron.ResonateAndFireNode(step_mode="m", strict=True), currents(6, 5)
    compiled = torch.compile(node, fullgraph=True, backend="aot_eager")
    for node.tau, node.v_threshold in ((5.0, 1.0), (6.0, 0.7), (7.0, 0.4)):
        twin = neuron.ResonateAndFireNode(node.tau, v_threshold=node.v_threshold, backend="torch")
        node.reset()
        assert_trains_alike(compiled(x), torch.stack([twin(step) for step in x]), x)


@slow
def test_a_stock_neuron_under_torch_compile():
    node, twin = (neuron.LIFNode(step_mode="m", backend=b, strict=True) for b in ("cpu", "torch"))
    compiled, x = torch.compile(node, fullgraph=True, backend="aot_eager"), currents(6, 5)
    for epoch in range(12):  # Past PyTorch's limit of recompilations.
        for each in (node, twin):
            each.tau, each.surrogate_function.alpha = 2.0 + epoch / 3, 4.0 * 0.9**epoch
            each.reset()
        with torch.no_grad():
            inferred = compiled(x)
        node.reset()
        assert_trains_alike(compiled(x), want := twin(x), x)
        assert torch.equal(inferred, want)


@slow
@pytest.mark.parametrize(
    ("name", "compiled", "gain"),
    [("auto", False, abs), ("auto", True, abs), ("hop", True, lambda a: max(a, 0.5))],
)
def test_a_core_that_falls_back(name, compiled, gain, traces):
    held, recurrent, x = types.SimpleNamespace(), Unfused(5), currents(4, 2, 5)

    def core(x, v, s):
        return recurrent(x * gain(held.a), v, s)

    layer = FlexSN(core, backend=name)
    counter = CompileCounterWithBackend("aot_eager")
    run = torch.compile(layer, fullgraph=True, backend=counter) if compiled else layer
    for held.a in VALUES[:2] if compiled else VALUES:
        layer.reset()
        assert_trains_alike(run(x), plain_loop(core, x, states=2)[0], x)
    assert all(("higher_order.scan" in graph.code) == HAS_SCAN for graph in counter.graphs)
    assert len(traces) <= 3


@slow
def test_the_loop_runs_if_the_graph_has_made_a_symbol_of_the_value():
    node, x = neuron.LIFNode(step_mode="m", backend="hop"), currents(3, 5)

    def model(x):
        node.reset()
        return node(x * node.tau)

    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for node.tau in (2.0, 3.0):
        assert_trains_alike(compiled(x), model(x), x)


@slow(unless=["cpu-variables"])
@pytest.mark.parametrize(
    ("decay", "rounds"),
    [(lambda tau: 1 - 1 / tau, 2), (lambda tau: math.exp(-1 / float(tau)), 3)],
    ids=["variables", "a variable and a value that is looked at"],
)
def test_builds_do_not_grow_with_the_schedule(decay, rounds, backend, builds):
    spike, schedule = surrogate.ATan(), {"tau": 3.0}

    def core(x, v):
        h = v * decay(schedule["tau"]) + x
        s = spike(h - 1.0)
        return s, h * (1.0 - s)

    layer, x = FlexSN(core, backend=backend, strict=True), currents(9, 5)
    for _ in range(8):
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(core, x)[0], x)
        spike.alpha *= 1.1
        schedule["tau"] += 0.125
    assert len(builds) == 2 * rounds


def test_a_value_that_only_backward_looks_at():
    spike = surrogate.Surrogate(lambda u, width: u * math.exp(width), width=0.0)
    layer, x = FlexSN(lambda x: spike(x), strict=True), currents(3, 5)
    for grad in (False, True):
        for spike.width in VALUES[:3]:
            with torch.set_grad_enabled(grad):
                y = layer(x)
            if grad:
                assert_trains_alike(y, spike(x), x)


def test_an_error_in_the_arithmetic_is_raised():
    held = types.SimpleNamespace()
    layer, x = FlexSN(lambda x: x * (1 / held.a), strict=True), currents(3, 5)
    for held.a in VALUES[:3]:
        layer(x)
    held.a = 0.0
    with pytest.raises(ZeroDivisionError):
        layer(x)


@dataclasses.dataclass(frozen=True)
class Frozen:
    a: float


@pytest.mark.parametrize("wrap", [Frozen, lambda a: (a,)], ids=["dataclass", "tuple"])
def test_a_value_in_something_immutable(wrap):
    held, x = {}, currents(3, 5)
    layer = FlexSN(lambda x: x * (held[0].a if wrap is Frozen else held[0][0]), strict=True)
    for a in VALUES[:4]:
        held[0] = wrap(a)
        assert torch.equal(layer(x), x * a)


def test_a_class_attribute_stays_the_classes():
    class Core:
        gain = 1.0

        def __call__(self, x, v):
            return lif(x * self.gain, v)

    layer, x = FlexSN(core := Core(), strict=True), currents(3, 5)
    for Core.gain in VALUES[:3]:
        layer.reset()
        got, want = layer(x), plain_loop(core, x)[0]
    Core.gain = 9.0
    torch.testing.assert_close(gradients(got, x, create_graph=True), gradients(want, x))
    assert (vars(core), core.gain) == ({}, 9.0)


def test_an_exported_program_has_the_values_of_its_day():
    held, x = types.SimpleNamespace(), currents(3, 5)
    layer = FlexSN(lambda x: fire(x - held.a * 2), strict=True)
    for held.a in VALUES[:3]:
        want = layer(x)
    layer.reset()
    exported = torch.export.export(layer, (x.detach(),), strict=False)
    held.a = 9.0
    assert torch.equal(exported.module()(x), want)
