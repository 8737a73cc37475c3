"""Switching flexsn off, and what torch's own tools and flexsn's messages say of the user's code."""

import re

import pytest
import torch
from cores import currents, lif, python, slow
from loop_models import Net, integrated
from loop_oracle import without_c
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.profiler import profile
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import flexsn
from flexsn import FlexSN, FusionError, neuron
from flexsn.functional import multi_step_forward

T = 6
WEIGHT = torch.eye(3) / 2


def recurrent(x, v):
    return lif(x + v @ WEIGHT, v)


class Cell(nn.Module):
    def __init__(self):
        super().__init__()
        self.v = torch.zeros(2, 3)

    def forward(self, x):
        spike, self.v = recurrent(x, self.v)
        return spike


def looped(x):
    cell = Cell()
    return torch.stack([cell(now) for now in x])


RUNS = {
    "compile": lambda x: flexsn.compile(looped, strict=True)(x),
    "scan": lambda x: flexsn.scan(lambda v, now: recurrent(now, v)[::-1], x[0] * 0, x, strict=True)[
        1
    ],
    "multi_step_forward": lambda x: multi_step_forward(x, Cell(), strict=True),
    "FlexSN": lambda x: FlexSN(recurrent, strict=True)(x),
}
each_interface = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    without_c(monkeypatch)


@each_interface
def test_disable_runs_the_plain_loop(run, traces, warnings_logged):
    x = currents(T, 2, 3)
    with flexsn.disable():
        inside = run(x)
    assert_close([inside, flexsn.disable()(run)(x), flexsn.disable(run)(x)], [looped(x)] * 3)
    assert not traces and not warnings_logged()
    run(x)
    assert traces


@each_interface
def test_a_checkpoints_second_run_is_disabled_too(run):
    x = currents(T, 2, 3)
    with flexsn.disable():
        y = checkpoint(run, x, use_reentrant=False)
    assert_close(*(torch.autograd.grad(each.sum(), x) for each in (y, looped(x))))


@slow
def test_the_environment_disables_a_process():
    script = """if True:
        import torch, flexsn, loop_models
        y = flexsn.neuron.LIFNode(step_mode="m")(torch.ones(6, 3, requires_grad=True))
        z = flexsn.compile(loop_models.Net(), strict=True)(torch.ones(2, 6, 3))
        print(y.grad_fn.name(), z.grad_fn.name())
    """
    assert python("-c", script, FLEXSN_DISABLE=1).split() == ["StackBackward0"] * 2


@slow
def test_disable_reaches_into_torch_compile(traces):
    compiled = torch.compile(flexsn.compile(Net(), strict=True), backend="eager")
    with flexsn.disable():
        want = compiled(x := currents(2, T, 3))
    assert not traces
    assert_close(compiled(x), want)
    assert traces


@each_interface
def test_a_dispatch_mode_sees_every_step(run):
    counts = []
    for each in (run, looped):
        with FlopCounterMode(display=False) as counter:
            each(torch.ones(T, 2, 3))
        counts.append(counter.get_total_flops())
    assert counts[0] == counts[1] > 0


@each_interface
def test_a_function_mode_changes_every_step(run):
    class Doubling(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            return 8 * result if func.__name__ == "matmul" else result

    x = currents(T, 2, 3)
    unchanged = run(x)
    with Doubling():
        got, want = run(x), looped(x)
    assert torch.equal(got, want) and not torch.equal(got, unchanged)


@pytest.mark.filterwarnings("ignore:Anomaly Detection", "ignore:Error detected")
def test_anomaly_detection_names_the_users_operator():
    layer, x = FlexSN(lambda x, v: ((x * 0).sqrt() * 0, v), strict=True), currents(T, 3)
    with torch.autograd.detect_anomaly(), pytest.raises(RuntimeError, match="SqrtBackward"):
        layer(x).sum().backward()


PROFILED = {
    "a loop": (lambda: flexsn.compile(Net()), r"The loop at loop_models.py:\d+ in Net"),
    "a function": (lambda: flexsn.compile(integrated), r"The loop at loop_models.py:\d+"),
    "a core": (lambda: FlexSN(recurrent), r"recurrent at test_debugging.py:\d+ in FlexSN"),
    "a neuron": (lambda: neuron.LIFNode(step_mode="m"), r".*neuron.py:\d+ in LIFNode"),
    "a scan": (lambda: RUNS["scan"], r"<lambda> at test_debugging.py:\d+"),
}


@pytest.mark.parametrize(("make", "name"), PROFILED.values(), ids=PROFILED)
def test_the_profiler_names_each_scan(make, name):
    run = make()
    with profile() as profiler:
        run(currents(T, T, 3)).sum().backward()
    forward, backward = sorted({e.name for e in profiler.events() if e.name.startswith("flexsn")})
    assert re.fullmatch(f"flexsn: {name}", forward), forward
    assert backward == f"{forward}, backward"


seen = []


def record(module, inputs, output):
    seen.append(output)


def count(module, inputs, output):
    module.calls += 1


def hooked(hook):
    net = nn.Sequential(neuron.LIFNode())
    net[0].calls = 0
    net[0].register_forward_hook(hook)
    return net


def asserting(x):
    assert x.isfinite().all()
    return x


def resetting(x, node=neuron.LIFNode()):  # noqa: B008
    node.v_threshold += 0.1
    return node(x)


SPELT = {
    "a hook that appends": (lambda: hooked(record), "`seen`, in the hook `record`"),
    "a hook that counts": (lambda: hooked(count), "`calls`.*in the hook `count`"),
    "a hook that reads": (lambda: hooked(lambda m, i, y: y * y.sum().item()), r"item\(\).*hook"),
    "assert": (lambda: asserting, "`assert`"),
    "item": (lambda: lambda x: x * x.sum().item(), r"calls item\(\)"),
    "float": (lambda: lambda x: x * float(x.sum()), r"calls float\(\)"),
    "tolist": (lambda: lambda x: x * len(x.tolist()), r"calls tolist\(\)"),
    "a mask": (
        lambda: lambda x: x[0] + x[:, 0][x[:, 1] > 0].sum() + len(x.unique()),
        r"unique\(\)",
    ),
    "a threshold": (lambda: resetting, "`v_threshold`"),
}


@pytest.mark.parametrize(("make", "words"), SPELT.values(), ids=SPELT)
def test_a_message_has_the_users_words(make, words):
    with pytest.raises(FusionError, match=words) as raised:
        multi_step_forward(torch.ones(T, 2, 3), make(), strict=True)
    cause = str(raised.value).splitlines()[0]
    assert "aten" not in cause and "`_" not in cause, cause
