"""Python that a trace could misread gives the loop's results, through every interface.

Each case is a cell that is made anew for the loop and for flexsn. It says whether it must fuse.
"""

import argparse
import array
import ctypes
import ctypes.util
import datetime
import functools
import logging
import os
import signal
import sys
import threading
import time
import types

import numpy as np
import numpy.random as npr
import pytest
import torch
from cores import currents, idle_thread, slow
from loop_oracle import fused_steps, without_c
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import flexsn
from flexsn import FlexSN, FusionError
from flexsn.functional import multi_step_forward

T = 6
CASES = {}
settings = types.ModuleType("settings_of_a_test")


class Cell(nn.Module):
    """`change` is called between two calls, and `seen` gives what the steps have left."""

    cause = None  # Why it falls back, if it does.

    def __init_subclass__(cls):
        CASES[cls.__name__] = cls

    def change(self):
        pass

    def seen(self):
        return None


class AsksForAType(Cell):
    def forward(self, x):
        return 2 * x if type(x) == torch.Tensor else x.clone()  # noqa: E721


class AsksForAClass(Cell):
    cause = "ordinary tensors"

    def forward(self, x):
        return 2 * x if x.__class__ is torch.Tensor else x.clone()


class AsksForAClassName(AsksForAClass):
    def forward(self, x):
        return x * len(x.__class__.__name__)


class KnowsTracedTensors(AsksForAClass):
    def forward(self, x):
        y = 2 * x
        return x if hasattr(y, "fake_mode") else y


class AsksForAGradient(Cell):
    cause = "requires_grad"

    def forward(self, x):
        return 2 * x if x.requires_grad else 3 * x


class Sparing(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        if x.requires_grad:
            ctx.save_for_backward(x.cos())
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0]


class AsksOnlyToSpareWork(Cell):
    def forward(self, x):
        return Sparing.apply(x)


class CatchesARefusal(Cell):
    cause = "item"

    def forward(self, x):
        try:
            return x * x.sum().item()
        except Exception:
            return x


class CatchesEverything(Cell):
    cause = "time"

    def forward(self, x):
        try:
            return x * (time.time() > 0)
        except BaseException:
            return x * 5


class Recorder(logging.Handler):
    def emit(self, record):
        self.texts.append(record.getMessage())


class Logs(Cell):
    cause, level = "logs", logging.INFO

    def __init__(self):
        super().__init__()
        self.logger, handler = logging.Logger("of a cell", self.level), Recorder()
        self.logger.addHandler(handler)
        handler.texts = []

    def forward(self, x):
        self.logger.info("%s", x.shape)
        return 2 * x

    def seen(self):
        return self.logger.handlers[0].texts


class LogsLater(Logs):
    level = logging.ERROR

    def change(self):
        self.logger.level = logging.INFO
        self.logger._cache.clear()


class LogsNothing(Logs):
    cause, level = None, logging.ERROR


class DrawsFromNumpy(Cell):
    cause = "random number generator"

    def forward(self, x):
        return x + npr.normal()


class DrawsFromANewGenerator(Cell):
    cause = "random number generator"

    def forward(self, x):
        return x + (npr.RandomState().rand() > 2)


class ForksTheGenerator(Cell):
    cause = "fork_rng|random number generator"

    def forward(self, x):
        with torch.random.fork_rng(devices=[]):
            return x + torch.rand_like(x)


class Schedules(Cell):
    cause = "step"

    def __init__(self):
        super().__init__()
        optimiser = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 1.0)
        optimiser.step()
        self.scheduler = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.9)

    def forward(self, x):
        self.scheduler.step()
        return 2 * x

    def seen(self):
        return self.scheduler.get_last_lr()


class ReadsASchedule(Schedules):
    cause = "get_last_lr"

    def forward(self, x):
        return x * self.scheduler.get_last_lr()[0]

    def change(self):
        self.scheduler.step()


class ComputesAName(Cell):
    def __init__(self):
        super().__init__()
        self.args, self.number = argparse.Namespace(tau_1=2.0), 1

    def forward(self, x):
        return x / getattr(self.args, f"tau_{self.number}")

    def change(self):
        self.args.tau_1 = 3.0


class ComputesAPrivateName(Cell):
    _tau_1, number = 2.0, 1

    def forward(self, x):
        return x / getattr(self, f"_tau_{self.number}", 1.0)

    def change(self):
        self._tau_1 = 3.0


class ReadsAllOfARecord(ComputesAName):
    def forward(self, x):
        return x * sum(vars(self.args).values())


class ComputesANameInAModule(Cell):
    number = 1

    def __init__(self):
        super().__init__()
        vars(settings).pop("tau_1", None)

    def forward(self, x):
        return x / getattr(settings, f"tau_{self.number}", 2.0)

    def change(self):
        settings.tau_1 = 3.0


class Imports(Cell):
    def __init__(self):
        super().__init__()
        settings.gain = 2.0

    def forward(self, x):
        import settings_of_a_test

        return x * settings_of_a_test.gain

    def change(self):
        settings.gain = 3.0


class ReadsTheEnvironment(Cell):
    def __init__(self):
        super().__init__()
        os.environ.pop("GAIN_OF_A_TEST", None)

    def forward(self, x):
        return (
            x * float(os.environ.get("GAIN_OF_A_TEST", 2)) * float(os.getenv("GAIN_OF_A_TEST", 1))
        )

    def change(self):
        os.environ["GAIN_OF_A_TEST"] = "3"


class ReadsASharedValue(Cell):
    def __init__(self):
        super().__init__()
        self.gain, self.gains = ctypes.c_double(2.0), array.array("d", [2.0])

    def forward(self, x):
        return x * self.gain.value + self.gains[0]

    def change(self):
        self.gain.value = 3.0


class ReadsAnArrayOfC(ReadsASharedValue):
    def change(self):
        self.gains[0] = 3.0


class HasDistributions(Cell):
    def __init__(self):
        super().__init__()
        self.prior = torch.distributions.Normal(torch.zeros(3), torch.ones(3))

    def forward(self, x):
        return torch.distributions.Normal(x, 1.0).rsample() + self.prior.mean

    def change(self):
        self.prior.loc = torch.ones(3)


class AsksForAnOffset(Cell):
    cause = "storage_offset"

    def forward(self, x):
        return x * x.storage_offset()


class ReadsTheDate(Cell):
    cause = "now"

    def forward(self, x):
        return x * (datetime.datetime.now().year > 2000)


class ReadsASettingOfTorch(Cell):
    cause = "get_num_threads"

    def forward(self, x):
        return x * torch.get_num_threads()


class ReadsAClockThroughC(Cell):
    cause, clock = "clock", functools.partial(time.time)

    def forward(self, x):
        return x * (self.clock() > 0)


class CallsC(Cell):
    cause, absolute = "absolute", ctypes.CDLL(ctypes.util.find_library("c")).abs

    def forward(self, x):
        return x * self.absolute(-2)


class Evaluates(ComputesAName):
    cause = "eval"

    def forward(self, x):
        return x * evaluated("cell.args.tau_1", self)


def evaluated(text, cell):
    return eval(text)


class AdvancesAnIterator(Cell):
    cause = "iterator"

    def __init__(self):
        super().__init__()
        self.gains = iter(range(100))

    def forward(self, x):
        for gain in self.gains:
            return x * gain


class WritesToAnArray(Cell):
    cause = "`count`"

    def __init__(self):
        super().__init__()
        self.count = np.zeros(1)

    def forward(self, x):
        np.add(self.count, 1, self.count)
        return 2 * x

    def seen(self):
        return self.count.tolist()


class AddsAHook(Cell):
    cause = "register_forward_hook"

    def __init__(self):
        super().__init__()
        self.part = nn.Identity()

    def forward(self, x):
        self.part.register_forward_hook(print)
        return 2 * x

    def seen(self):
        return len(self.part._forward_hooks)


def looped(cell, x):
    return torch.stack([cell(x[t]) for t in range(len(x))])


INTERFACES = {
    "compile": lambda cell, strict: functools.partial(flexsn.compile(looped, strict=strict), cell),
    "scan": lambda cell, strict: (
        lambda x: flexsn.scan(lambda _, now: (None, cell(now)), None, x, strict=strict)[1]
    ),
    "multi_step_forward": lambda cell, strict: lambda x: multi_step_forward(x, cell, strict=strict),
    "FlexSN": lambda cell, strict: FlexSN(cell, num_states=0, strict=strict),
}


@pytest.fixture(autouse=True)
def _surroundings(monkeypatch):
    without_c(monkeypatch)
    monkeypatch.setitem(sys.modules, settings.__name__, settings)
    monkeypatch.setenv("GAIN_OF_A_TEST", "1")
    with idle_thread():
        yield


def history(kind, interface, x):
    torch.manual_seed(0), npr.seed(0)
    run, results = interface(cell := kind()), []
    for _ in range(2):
        results.append(run(x))
        cell.change()
    return results, (cell.seen(), torch.rand(()).item(), npr.rand())


@slow(unless=["compile"])
@pytest.mark.parametrize("make", INTERFACES.values(), ids=INTERFACES)
@pytest.mark.parametrize("kind", CASES.values(), ids=CASES)
def test_it_gives_what_the_loop_gives(kind, make):
    x = torch.randn(T, 3)
    want = history(kind, lambda cell: functools.partial(looped, cell), x)
    got = history(kind, lambda cell: make(cell, kind.cause is None), x)
    assert_close(got[0], want[0])
    assert got[1] == want[1]
    if kind.cause is not None:
        with pytest.raises(FusionError, match=kind.cause):
            history(kind, lambda cell: make(cell, True), x)


@slow
@pytest.mark.parametrize("kind", [LogsLater, ReadsTheEnvironment, ComputesAPrivateName, Imports])
def test_torch_compile_sees_the_change_too(kind):
    x = torch.randn(T, 3)
    want = history(kind, lambda cell: functools.partial(looped, cell), x)
    got = history(kind, lambda cell: torch.compile(FlexSN(cell, num_states=0), backend="eager"), x)
    assert_close(got[0], want[0])
    assert got[1] == want[1]


def test_a_state_that_starts_as_a_number_is_told_by_its_type():
    class Neuron(nn.Module):
        v = 0.0

        def forward(self, x):
            self.v = 0.9 * self.v + x if type(self.v) == torch.Tensor else x.clone()  # noqa: E721
            return self.v

    x = currents(T, 3)
    assert_close(flexsn.compile(looped, strict=True)(Neuron(), x), looped(Neuron(), x))
    assert "type" not in globals()


def test_a_first_state_that_is_a_parameter_is_told_by_its_type():
    def run(x, v):
        for now in x:
            v = now + (v if type(v) is torch.Tensor else 5 * v)
        return v

    x, v = currents(T, 3), nn.Parameter(torch.ones(3))
    assert_close(flexsn.compile(run, strict=True)(x, v), run(x, v))


def test_a_handler_cannot_swallow_the_use_of_the_steps_number(warnings_logged):
    def gain(t):
        try:
            return {0: 3.0, 2: 5.0}[t] + (t & 1)
        except Exception:
            return 1.0

    def run(x):
        return torch.stack([x[t] * gain(t) for t in range(T)])

    assert_close(flexsn.compile(run)(x := currents(T, 3)), run(x))
    assert "needs its value" in warnings_logged()[0]


def test_a_fixed_text_is_printed_at_each_step(capsys):
    FlexSN(lambda x: print("step") or 2 * x, num_states=0)(torch.ones(T, 3))
    assert capsys.readouterr().out == "step\n" * T


OUT_OF_RANGE = {
    "one_hot": (lambda x: functional.one_hot(x.long(), 3).float(), 3.0),
    "negative one_hot": (lambda x: functional.one_hot(x.long(), num_classes=3).float(), -1.0),
    "bernoulli": (torch.bernoulli, 1.5),
    "bernoulli_": (lambda x: torch.empty_like(x).bernoulli_(x), float("nan")),
    "normal": (lambda x: torch.normal(0.0, x), -1.0),
    "an index": (lambda x: torch.arange(3.0)[x.long()], 3.0),
}


@slow(unless=["compile"])
@pytest.mark.parametrize("make", INTERFACES.values(), ids=INTERFACES)
@pytest.mark.parametrize(("function", "bad"), OUT_OF_RANGE.values(), ids=OUT_OF_RANGE)
def test_a_value_out_of_range_raises(function, bad, make):
    def cell(x):
        return function(x)

    run, x = make(cell, True), torch.rand(T, 3)
    torch.manual_seed(1)
    got = run(x)
    torch.manual_seed(1)
    assert_close(got, looped(cell, x))
    x[4, 1] = bad
    with pytest.raises((RuntimeError, IndexError)) as want:
        looped(cell, x)
    with pytest.raises(want.type) as raised:
        run(x)
    assert str(want.value)[:24] in str(raised.value)


def test_after_an_error_the_names_hold_the_step_that_failed():
    def run(x):
        v, rows = torch.zeros(3), []
        try:
            for t in range(T):
                v = v + torch.bernoulli(x[t])
                rows.append(v)
        except RuntimeError:
            pass
        return t, v, rows, torch.rand(())

    compiled, x, found = flexsn.compile(run, strict=True), torch.rand(T, 3), []
    compiled(x)
    assert fused_steps(compiled) >= T - 1
    x[4, 0] = 2
    for each in (compiled, run):
        torch.manual_seed(1)
        found.append(each(x))
    assert_close(*found)
    assert found[0][0] == 4


def test_a_scan_of_no_steps_leaves_a_cells_state_alone():
    class Neuron(nn.Module):
        def forward(self, carry, x):
            self.v = self.v + x + 1
            return carry, self.v

    cell = Neuron()
    cell.v = before = torch.zeros(3)
    assert flexsn.scan(cell, None, torch.ones(0, 3))[1].shape == (0, 3) and cell.v is before


def test_an_interrupt_leaves_the_model_as_it_was():
    class Slow(nn.Module):
        def forward(self, x):
            self.v = self.v + x
            time.sleep(self.pause)
            return self.v.sin()

    def interrupt_once_traced():
        while type(cell.v) is torch.Tensor and not ended.is_set():
            time.sleep(0.001)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    cell, x, ended = Slow(), torch.ones(T, 3), threading.Event()
    cell.v, cell.pause = (before := torch.zeros(3)), 0.5
    interrupter = threading.Thread(target=interrupt_once_traced)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
    with pytest.raises(KeyboardInterrupt):
        interrupter.start()
        multi_step_forward(x, cell)
    ended.set(), interrupter.join(), signal.signal(signal.SIGINT, handler)
    assert cell.v is before
    cell.pause = 0
    assert_close(multi_step_forward(x, cell, strict=True), x.cumsum(0).sin())
