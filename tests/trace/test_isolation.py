"""Tracing leaves the world as it is, and happens under the caller's settings."""

import copy
import gc
import queue
import random
import threading
import time
import types

import numpy as np
import pytest
import torch
from cores import Learnable, assert_trains_alike, currents, lif, plain_loop, python, slow
from torch import nn
from torch.nn.utils import parametrizations, parametrize

from flexsn import FlexSN, FusionError, neuron


def beside_a_thread(work, core, x):
    """A first call, throughout which another thread does `work` again and again."""
    started, stopped = threading.Event(), threading.Event()

    def repeat():
        while not stopped.wait(1e-4):
            work()
            started.set()

    layer, thread = FlexSN(core), threading.Thread(target=repeat)
    thread.start()
    try:
        assert started.wait(60)
        return layer, layer(x)
    finally:
        stopped.set()
        thread.join()


GENERATORS = {
    "random": (random.seed, lambda: random.random()),
    "numpy": (np.random.seed, lambda: np.random.rand()),
    "torch": (torch.manual_seed, lambda: torch.rand(()).item()),
}


@pytest.mark.parametrize("seed, draw", GENERATORS.values(), ids=GENERATORS)
def test_another_threads_draws_are_its_own(seed, draw):
    x, drawn = currents(6, 3, 5), []
    seed(1)
    layer, spikes = beside_a_thread(lambda: drawn.append(draw()), lif, x)
    drawn.append(draw())
    seed(1)
    assert len(drawn) > 1 and drawn == [draw() for _ in drawn]
    assert layer.explain().backend == "cpu"
    assert_trains_alike(spikes, plain_loop(lif, x)[0], x)


COUNTERS = {
    "an attribute": (lambda s: setattr(s, "count", s.count + 1), lambda s: s.count),
    "a dict's value": (lambda s: s.table.update(n=s.table["n"] + 1), lambda s: s.table["n"]),
    "a dict's keys": (lambda s: s.table.update({len(s.table): 0}), lambda s: len(s.table) - 2),
    "a list": (lambda s: s.rows.append(0), lambda s: len(s.rows) - 1),
}


@slow(unless=["a list", "an attribute"])
@pytest.mark.parametrize("count, read", COUNTERS.values(), ids=COUNTERS)
def test_another_threads_changes_are_left_alone(count, read):
    shared = types.SimpleNamespace(count=0, table={"n": 0, "gain": 2.0}, rows=[0.5], debug=False)
    x, rounds = currents(6, 3, 5), []

    def core(x, v):
        if shared.debug:
            print(shared.count)
        return lif(x * shared.table["gain"] + shared.rows[0], v)

    layer, spikes = beside_a_thread(lambda: rounds.append(count(shared)), core, x)
    assert read(shared) == len(rounds) > 0
    assert layer.explain().backend == "cpu"
    assert_trains_alike(spikes, plain_loop(core, x)[0], x)


@pytest.mark.parametrize("name", ["random", "numpy"])
def test_a_cores_own_draws_are_those_of_the_loop(name):
    (seed, draw), x = GENERATORS[name], currents(6, 3, 5)
    layer = FlexSN(lambda x, v: lif(x + draw(), v))
    seed(1)
    got, after = layer(x), draw()
    seed(1)
    assert_trains_alike(got, plain_loop(layer.core, x)[0], x)
    assert draw() == after


@pytest.mark.parametrize("kind", [queue.Queue, queue.SimpleQueue, queue.LifoQueue])
def test_a_hook_that_fills_a_queue_gets_one_real_tensor_per_step(kind):
    core, x, box = Learnable(5), currents(6, 3, 5), kind()
    want = plain_loop(core, x)[0]
    core.register_forward_hook(lambda module, args, out: box.put(out[0]))
    layer = FlexSN(core)
    for _ in range(2):
        layer.reset()
        layer(x)
        got = [box.get() for _ in range(box.qsize())]
        assert [type(item) for item in got] == [torch.Tensor] * 6
        assert torch.equal(torch.stack(got[::-1] if kind is queue.LifoQueue else got), want)
    assert layer.explain().backend != "cpu"


@pytest.mark.parametrize("clock", [time.time, time.monotonic, time.perf_counter, time.time_ns])
def test_a_core_that_reads_a_clock_is_not_fused(clock):
    layer = FlexSN(lambda x, v: lif(x + clock() % 1, v), strict=True)
    with pytest.raises(FusionError):
        layer(currents(6, 3, 5))


def parametrized_core():
    core = parametrize.register_parametrization(Learnable(5), "threshold", nn.Softplus())
    return FlexSN(core, strict=True)


def normalized_core():
    return FlexSN(parametrizations.weight_norm(Learnable(3, 5), "threshold"), strict=True)


def parametrized_neuron():
    node = neuron.ParametricLIFNode(torch.rand(5) + 2, step_mode="m", strict=True)
    return parametrize.register_parametrization(node, "w", nn.Tanh())


def on_the_loop(layer, x):
    layer.reset()
    layer.backend = "torch"
    spikes = layer(x)
    layer.reset()
    layer.backend = "auto"
    return spikes


PARAMETRIZED = [parametrized_core, normalized_core, parametrized_neuron]


@slow(unless=["normalized_core", "filled-parametrized_neuron"])
@pytest.mark.parametrize("make", PARAMETRIZED)
@pytest.mark.parametrize("filled", [False, True], ids=["empty", "filled"])
def test_the_cache_of_parametrizations_holds_only_real_tensors(make, filled):
    layer, x = make(), currents(6, 3, 5)
    holder = getattr(layer, "core", layer)
    (name,) = holder.parametrizations
    for _ in range(2):
        want = on_the_loop(layer, x)
        with parametrize.cached():
            if filled:
                getattr(holder, name)
            got = layer(x)
            assert type(getattr(holder, name)) is torch.Tensor
        assert_trains_alike(got, want, x, *layer.parameters())
        with torch.no_grad():
            for parameter in layer.parameters():
                parameter.mul_(0.8)


@pytest.mark.parametrize("make", PARAMETRIZED)
def test_a_parametrized_layer_can_be_copied_after_a_call(make):
    layer, x = make(), currents(6, 3, 5)
    layer(x)
    twin = copy.deepcopy(layer)
    with torch.no_grad():
        for parameter in twin.parameters():
            parameter.mul_(0.5)
    want = on_the_loop(twin, x)
    assert_trains_alike(twin(x), want, x, *twin.parameters())


def with_a_new_tensor(x, v):
    return lif(x * torch.linspace(1, 2, 5) + torch.ones(5), v)


@pytest.mark.parametrize("how", ["with", "set_default_device"])
def test_the_default_device_reaches_the_trace(how):
    def core(x, v):
        return lif(x * (2.0 if torch.empty(()).is_meta else 1.0), v)

    layer, x = FlexSN(core, strict=True), currents(6, 3, 5)
    for device, gain in (("meta", 2.0), ("cpu", 1.0), ("meta", 2.0)):
        layer.reset()
        if how == "with":
            with torch.device(device):
                got = layer(x)
        else:
            torch.set_default_device(device)
            try:
                got = layer(x)
            finally:
                torch.set_default_device(None)
        assert_trains_alike(got, plain_loop(lif, x * gain)[0], x)


def test_a_core_makes_its_tensors_on_the_default_device():
    layer, x = FlexSN(with_a_new_tensor), currents(6, 3, 5)
    with torch.device("meta"):
        spikes = layer(torch.empty(6, 3, 5))
    assert spikes.is_meta and spikes.shape == x.shape
    layer.reset()
    layer.strict = True
    assert_trains_alike(layer(x), plain_loop(with_a_new_tensor, x)[0], x)


def test_the_default_dtype_reaches_the_trace():
    layer, x = FlexSN(with_a_new_tensor, strict=True), currents(6, 3, 5, dtype=torch.float64)
    layer(x)
    torch.set_default_dtype(torch.float64)
    try:
        layer.reset()
        layer(x)
        want = plain_loop(with_a_new_tensor, x)[1][-1]
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(layer.states[0], want, rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
@pytest.mark.parametrize("check_nan", [True, False])
def test_a_neuron_is_plain_during_anomaly_detection_and_fuses_after_it(check_nan, traces):
    node, x = neuron.LIFNode(step_mode="m", strict=True), currents(6, 3, 5)
    for enabled in (True, False):
        node.reset()
        with torch.autograd.set_detect_anomaly(enabled, check_nan):
            assert_trains_alike(node(x), plain_loop(lif, x)[0], x)
            assert torch.is_anomaly_enabled() == enabled == (not traces)
            assert torch.is_anomaly_check_nan_enabled() == check_nan


LATE = """
import atexit, threading, torch
from cores import assert_trains_alike, currents, lif, plain_loop
from flexsn import FlexSN

def call(when, dtype):
    x = currents(6, 3, 5, dtype=dtype)
    assert_trains_alike(FlexSN(lif, strict=True)(x), plain_loop(lif, x)[0], x)
    print(when, flush=True)

def late():
    threading.main_thread().join()
    call("late", torch.float32)

atexit.register(call, "last", torch.float64)
threading.Thread(target=late).start()
"""


@slow
def test_a_first_call_may_come_after_the_main_thread_has_ended():
    assert python("-c", LATE).split() == ["late", "last"]


def test_what_the_garbage_collector_runs_is_not_taken_for_the_core():
    finalized, callbacks = [], [*gc.callbacks]

    class Litter:
        def __del__(self):
            finalized.append(time.perf_counter())

    def core(x, v):
        gc.collect(0)
        return lif(x, v)

    x, layer = currents(4, 3), FlexSN(core, strict=True)
    gc.disable()
    try:
        litter = Litter()
        litter.cycle = litter
        del litter
        assert_trains_alike(layer(x), plain_loop(lif, x)[0], x)
    finally:
        gc.enable()
    assert len(finalized) == 1 and gc.callbacks == callbacks
