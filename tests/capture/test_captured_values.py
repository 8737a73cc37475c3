import contextlib
import dataclasses
import itertools
import math
import threading
import types

import numpy as np
import pytest
import torch
from cores import currents, lif, plain_loop, slow
from torch import nn

from flexsn import FlexSN, FusionError

GAIN = 1.0
CALLS = 0


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float


def in_a_global():
    globals().update(GAIN=1.0)
    return lambda: GAIN, lambda value: globals().update(GAIN=value)


def in_a_cell():
    gain = 1.0

    def assign(value):
        nonlocal gain
        gain = value

    return lambda: gain, assign


def in_an_item(holder, key):
    return lambda: (lambda: float(holder[key]), lambda value: holder.__setitem__(key, value))


def in_an_attribute(holder):
    holder.gain = 1.0
    return lambda: (lambda: holder.gain, lambda value: setattr(holder, "gain", value))


def over_a_class_attribute():
    holder = type("Config", (), {"gain": 1.0})()
    return lambda: holder.gain, lambda value: setattr(holder, "gain", value)


def in_an_optional_attribute():
    holder = types.SimpleNamespace()
    return lambda: getattr(holder, "gain", 1.0), lambda value: setattr(holder, "gain", value)


def behind_a_property():
    class Schedule:
        epoch = 1.0

        @property
        def gain(self):
            return math.sqrt(self.epoch) if self.epoch < 3 else 0.1

    holder = Schedule()
    return lambda: holder.gain, lambda value: setattr(Schedule, "epoch", value)


def in_a_function():
    holder = [lambda: 1.0]
    return lambda: holder[0](), lambda value: holder.__setitem__(0, lambda k=value: k)


PLACES = {
    "global": in_a_global,
    "cell": in_a_cell,
    "dict": in_an_item({"gain": 1.0}, "gain"),
    "list": in_an_item([0.0, 1.0], 1),
    "array": in_an_item(np.ones(2), 1),
    "namespace": in_an_attribute(types.SimpleNamespace()),
    "python module": in_an_attribute(types.ModuleType("config")),
    "torch module": in_an_attribute(nn.Module()),
    "slots": in_an_attribute(Slotted(1.0)),
    "shadow": over_a_class_attribute,
    "optional": in_an_optional_attribute,
    "property": behind_a_property,
    "function": in_a_function,
}


# A compiled core that reads an array falls back, which test_compile.py covers.
@slow(unless=["function", "list-False", "property-False", "torch module-False"])
@pytest.mark.parametrize(
    ("place", "compiled"),
    [(p, c) for p in PLACES for c in (False, True) if (p, c) != ("array", True)],
)
def test_a_changed_value_takes_effect_at_the_next_call(place, compiled):
    read, assign = PLACES[place]()

    def core(x, v):
        return x * read() + v, v + 1

    layer, x = FlexSN(core, strict=True), currents(3, 5)
    run = torch.compile(layer, fullgraph=True, backend="aot_eager") if compiled else layer
    for value in (2.0, 0.3, 5.0, 0.7):
        layer.reset()
        assert torch.equal(run(x), plain_loop(core, x)[0])
        assign(value)


def test_train_and_eval_are_each_traced_once(traces):
    class Core(nn.Module):
        def forward(self, x, v):
            return lif(x * 2 if self.training else x, v)

    layer, x = FlexSN(Core(), strict=True), currents(3, 5)
    for mode in (True, False, True, False):
        layer.train(mode).reset()
        assert torch.equal(layer(x), plain_loop(layer.core, x)[0])
    assert len(traces) == 2


def test_one_trace_and_build_serve_every_length_and_size(traces, builds):
    layer = FlexSN(lif, strict=True)
    for shape in [(3, 2, 5), (70, 9, 33), (1, 1, 1), (0, 4, 4), (2, 0, 3)]:
        layer.reset()
        assert layer(currents(*shape)).shape == shape
    assert (len(traces), len(builds)) == (1, 1)


def test_a_core_that_reads_its_size_sees_the_real_one():
    def core(x, v):
        return x / x.shape[-1] + len(x), v

    layer = FlexSN(core, strict=True)
    for shape in [(3, 2, 5), (3, 4, 7), (3, 4, 9)]:
        layer.reset()
        assert torch.equal(layer(x := currents(*shape)), plain_loop(core, x)[0])


class Counting(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.steps, self.log, self.numbers = kind, 0, [], itertools.count(1)
        self.ticks = nn.Parameter(torch.zeros(()), requires_grad=False)

    def forward(self, x, v):
        return x * self.kind(self), v


def count_in_an_attribute(self):
    self.steps += 1
    return self.steps


def count_in_a_global(self):
    global CALLS
    CALLS += 1
    return CALLS


def count_in_a_new_attribute(self):
    self.fresh = getattr(self, "fresh", 0) + 1
    return self.fresh


COUNTERS = [
    count_in_an_attribute,
    count_in_a_global,
    count_in_a_new_attribute,
    lambda self: self.log.append(0) or len(self.log),
    lambda self: self.ticks.add_(1),
    lambda self: next(self.numbers),
]


@pytest.mark.parametrize("kind", COUNTERS)
def test_side_effects_fall_back_and_tracing_leaves_no_mark(kind, warnings_logged, traces):
    globals().update(CALLS=0)
    core = Counting(kind)
    with pytest.raises(FusionError, match="side effect"):
        FlexSN(core, strict=True)(torch.ones(3, 1))
    layer = FlexSN(core)
    assert torch.cat([layer(torch.ones(2, 1)) for _ in range(20)]).flatten().tolist() == [
        *range(1, 41)
    ]
    assert len(warnings_logged()) == 1
    assert len(traces) < 10


def test_a_side_effect_is_stopped_after_an_operator_that_failed(tmp_path):
    """The tracker pauses inside each operator, and must go on however that ends."""

    def core(x, v):
        with contextlib.suppress(RuntimeError):
            x.view(7, 7)
        open(path, "w").close()
        return lif(x, v)

    path = str(tmp_path / "written")
    with pytest.raises(FusionError, match=r"it calls open\(\)"):
        FlexSN(core, strict=True)(torch.ones(3, 2))
    assert list(tmp_path.iterdir()) == []


def test_an_empty_sequence_runs_no_step():
    for kind in (count_in_an_attribute, COUNTERS[4]):
        core = Counting(kind)
        assert FlexSN(core)(torch.ones(0, 4)).shape == (0, 4)
        assert core.steps == core.ticks == 0


def test_a_hook_that_is_added_later_runs_at_every_step():
    core, seen = Counting(lambda self: 2.0), []
    layer = FlexSN(core)
    layer(torch.ones(3, 1))
    core.register_forward_hook(lambda module, args, result: seen.append(result))
    layer(torch.ones(3, 1))
    assert len(seen) == 3


def test_a_change_of_the_default_dtype():
    layer, x = FlexSN(lambda x: (x > 0) * 0.1, strict=True), currents(2, 3)
    layer(x)
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(layer(x), (x > 0) * 0.1, rtol=0, atol=0)
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_thread_local_value_is_the_callers():
    local = threading.local()
    local.gain = 3.0
    assert FlexSN(lambda x: x * getattr(local, "gain", 1.0))(torch.ones(1)).item() == 3
