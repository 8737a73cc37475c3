"""Equal layers share a trace, and layers that only look equal do not."""

import array
import ctypes
import gc
import os
import sys
import weakref
from dataclasses import dataclass

import pytest
import torch
from cores import Learnable, assert_trains_alike, currents, gradients, lif, plain_loop, slow
from torch import nn
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN, FusionError, neuron, surrogate
from flexsn.backends.cpu import launch
from flexsn.specialize import cache, shared, state_shapes


def test_fifty_layers_of_any_sizes_are_traced_once(traces, builds):
    nodes = [neuron.LIFNode(step_mode="m", strict=True) for _ in range(50)]
    for size, node in enumerate(nodes, 2):
        x = currents(4, size)
        assert_trains_alike(node(x), plain_loop(lif, x)[0], x)
    assert len(builds) == 2 * len(traces) == 2


def test_each_reads_its_own_parameters(traces):
    layers, x = [FlexSN(Learnable(5), strict=True) for _ in range(3)], currents(4, 5)
    for layer in layers:
        assert_trains_alike(layer(x), plain_loop(layer.core, x)[0], x, layer.core.w)
    assert len(traces) == 1


class Scaled(nn.Module):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def forward(self, x, v):
        return lif(x * self.gain(), v)


class Box(ctypes.Structure):
    _fields_ = (("value", ctypes.c_double),)


class InC(Scaled):
    def __init__(self, gain):
        super().__init__(Box(gain))

    def gain(self):
        return self.source.value


class InAnArray(Scaled):
    def __init__(self, gain):
        super().__init__(array.array("d", [gain]))

    def gain(self):
        return self.source[0]


class UnderAComputedName(Scaled):
    def __init__(self, gain):
        super().__init__("x")
        self._gain_x = gain

    def gain(self):
        return getattr(self, f"_gain_{self.source}")


class InTheEnvironment(Scaled):
    def __init__(self, gain):
        super().__init__(None)
        os.environ["FLEXSN_TEST_GAIN"] = str(gain)

    def gain(self):
        return float(os.getenv("FLEXSN_TEST_GAIN"))


class Imported(Scaled):
    def __init__(self, gain):
        super().__init__(None)
        sys.modules["cores"].GAIN = gain

    def gain(self):
        import cores

        return cores.GAIN


class InAFloat(Scaled):
    def gain(self):
        return self.source


@slow(unless=["InTheEnvironment"])
@pytest.mark.parametrize(
    "kind", [InC, InAnArray, UnderAComputedName, InTheEnvironment, Imported, InAFloat]
)
def test_what_a_guard_cannot_see_is_never_shared(kind):
    x, layers = currents(4, 5), []
    for gain in (1.0, 3.0):
        layers.append(FlexSN(kind(gain), strict=True))
        assert_trains_alike(layers[-1](x), plain_loop(lif, x * gain)[0], x)


def test_a_surrogate_with_a_private_constant():
    x, nodes, gradients = currents(4, 5), [], []
    for k in (1.0, 3.0):
        fire = surrogate.Surrogate(lambda u, _k: u * 0 + _k, _k=k)
        nodes.append(neuron.IFNode(surrogate_function=fire, step_mode="m", strict=True))
        gradients += torch.autograd.grad(nodes[-1](x)[0].sum(), x)
    assert torch.equal(gradients[0] * 3, gradients[1])


def test_a_trace_outlives_its_layer_and_keeps_none_of_it_alive(traces):
    for _ in range(2):
        layer, x = FlexSN(Learnable(5), strict=True), currents(4, 5)
        assert_trains_alike(layer(x), plain_loop(layer.core, x)[0], x, layer.core.w)
        parts = [weakref.ref(part) for part in (layer, layer.core, layer.core.w, x)]
        del layer, x
        gc.collect()
        assert not any(part() is not None for part in parts)
    assert len(traces) == 1


def test_a_dropped_layer_frees_the_graph_behind_its_states():
    x = currents(4, 5)
    FlexSN(lambda x, v, a: (*lif(x - a, v), a / 2 + v), strict=True)(x * 2)
    x = weakref.ref(x)
    assert x() is None


def leaky(decay):
    return lambda x, v: lif(x, v * decay)


def recurrent(weight):
    return lambda x, v: lif(x + v @ weight, v)


@pytest.mark.parametrize(("make", "shape"), [(leaky, [5]), (recurrent, [5, 5])])
def test_a_new_closure_over_new_tensors_finds_the_old_trace(make, shape, traces, monkeypatch):
    searches, search = [], state_shapes._search
    monkeypatch.setattr(state_shapes, "_search", lambda *a: searches.append(0) or search(*a))
    for _ in range(3):
        x, tensor = currents(4, 2, 5), (torch.randint(8, shape) / 8).requires_grad_()
        got = FlexSN(make(tensor), strict=True)(x)
        assert_trains_alike(got, plain_loop(make(tensor), x)[0], x, tensor)
    assert len(traces) == 1 and len(searches) == (make is recurrent)


def test_new_closures_over_new_floats_soon_share_a_trace(traces):
    for number in range(8):
        x, step = currents(4, 5), leaky(0.9 - number / 16)
        assert_trains_alike(FlexSN(step, strict=True)(x), plain_loop(step, x)[0], x)
    assert len(traces) == 4


def test_a_trace_whose_guard_holds_a_model_goes_with_its_layer():
    def make():
        model = nn.Linear(1, 1)

        class Core(nn.Module):
            def forward(self, x, v):
                return lif(x, v)

            def unused(self):
                return model

        layer = FlexSN(Core(), strict=True)
        layer(currents(4, 5))
        return weakref.ref(model)

    model = make()
    gc.collect()
    assert model() is None


def test_only_so_many_traces_outlive_their_layers(traces, monkeypatch):
    monkeypatch.setattr(shared, "MAX_KEPT", 1)
    monkeypatch.setattr(shared.SHARED, "size", 1)
    single, double, other = (lif, torch.float32), (lif, torch.float64), (leaky(0.5), torch.float32)
    for step, dtype in (single, single, double, single, other, single):
        with torch.no_grad():
            FlexSN(step, strict=True)(torch.ones(2, 5, dtype=dtype))
    assert len(traces) == 5


def test_a_trace_is_not_shared_once_a_row_of_the_table_has_changed(traces, monkeypatch):
    x, step = torch.full((1, 4), -2.0), lambda x: x.abs()
    assert FlexSN(step, strict=True)(x).unique().tolist() == [2]
    monkeypatch.setitem(flexsn.FX_TO_C, torch.ops.aten.abs, flexsn.FX_TO_C[torch.ops.aten.neg])
    assert FlexSN(step, strict=True)(-x).unique().tolist() == [-2] and len(traces) == 2


def test_a_strict_layer_is_told_that_a_shared_kernel_could_not_be_built(traces, monkeypatch):
    x, lenient, strict = currents(4, 5), FlexSN(lif), FlexSN(lif, strict=True)
    first, second = lenient(x), strict(x)
    monkeypatch.setattr(launch, "emit", lambda kernel: "#error no\n")
    assert_trains_alike(first, plain_loop(lif, x)[0], x)
    with pytest.raises(FusionError):
        gradients(second, x)
    assert len(traces) == 1


def test_layers_that_are_reused_are_not_warned_of(warnings_logged, monkeypatch):
    monkeypatch.setattr(cache, "_WORTH_A_WARNING", 1)
    for _ in range(3):
        layer = FlexSN(InC(1.0), strict=True)
        with torch.no_grad():
            layer(layer(torch.ones(2, 5)))
    assert warnings_logged() == []


def test_tracing_for_layer_after_layer_is_warned_of(warnings_logged, monkeypatch):
    monkeypatch.setattr(cache, "_WORTH_A_WARNING", 2)
    for number in range(4):
        with torch.no_grad():
            FlexSN(InC(1.0), strict=True)(torch.ones(2, 5))
        assert len(warnings_logged()) == (number >= 2)
    assert "Make the layer once" in warnings_logged()[0]


@slow
def test_an_attribute_of_a_tensor_is_seen():
    class Core(nn.Module):
        def __init__(self, gain):
            super().__init__()
            self.w, self.unread = nn.Parameter(torch.ones(1)), torch.ones(1)
            self.w.gain = self.unread.gain = gain

        def forward(self, x, v):
            return lif(x * self.w * self.w.gain * self.unread.gain, v)

    x, layers = currents(4, 5), [FlexSN(Core(gain), strict=True) for gain in (1.0, 2.0)]
    for changed in (None, layers[0].core.w, layers[1].core.unread):
        if changed is not None:
            changed.gain = 3.0
        for layer in layers:
            layer.reset()
            pair = layer(x), plain_loop(layer.core, x)[0]
            assert_close(*(gradients(y, x, create_graph=True) for y in pair))
            assert torch.equal(*pair)


@dataclass
class Options:
    tau: float = 2.0


USUAL, GAINS, GAINS_BY_ID = Options(), {}, {}


class Listed(Scaled):
    def gain(self):
        return GAINS[self]


class ListedById(Scaled):
    def gain(self):
        return GAINS_BY_ID[id(self)]


class Compared(Scaled):
    def gain(self):
        return 3.0 if self.source is USUAL else 1.0


@slow(unless=["Compared"])
@pytest.mark.parametrize("kind", [Listed, ListedById, Compared])
def test_layers_that_differ_by_identity(kind):
    x, cores = currents(4, 5), {kind(Options()): 1.0, kind(USUAL): 3.0}
    GAINS.update(cores)
    GAINS_BY_ID.update({id(core): gain for core, gain in cores.items()})
    layers = [FlexSN(core, strict=True) for core in cores]
    for layer, gain in zip(layers, cores.values(), strict=True):
        assert_trains_alike(layer(x), plain_loop(lif, x * gain)[0], x)
