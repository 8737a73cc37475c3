"""A loop is found wherever a compiled model runs it, and none is missed in silence."""

import collections
import copy
import functools
import itertools
import sys
from types import MethodType

import loop_models
import numpy as np
import pytest
import sinabs.layers
import torch
from beartype import beartype
from cores import assert_trains_alike, currents, python, slow
from loop_oracle import compare, fused_steps, without_c
from spikingjelly.activation_based import neuron as jelly
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader
from tqdm import tqdm

import flexsn
from flexsn import FusionError, neuron

T = 6
HAS_SCRIPT = hasattr(torch.jit, "script")


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    without_c(monkeypatch)


def new_loop():
    """A function that no earlier test has had rewritten."""

    def integrate(x):
        v = torch.zeros_like(x[0])
        for now in x:
            v = 0.5 * v + now
        return v

    return integrate


class InAnotherFile(nn.Module):
    def forward(self, x):
        return loop_models.integrated(x)


class Stored(nn.Module):
    def __init__(self):
        super().__init__()
        self.run = self._leaky

    def _leaky(self, x):
        return torch.stack([x[t] * 2 for t in range(len(x))])

    def forward(self, x):
        return self.run(x)


class InATable(nn.Module):
    def __init__(self):
        super().__init__()
        self.ways = {"slow": functools.partial(new_loop())}

    def forward(self, x):
        return self.ways["slow"](x)


class Checked(nn.Module):
    @beartype
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.stack([now.sin() for now in x])


def over_time(step):
    def wrapper(self, x):
        return torch.stack([step(self, x[t]) for t in range(len(x))])

    return wrapper


class InItsDecorator(nn.Module):
    @over_time
    def forward(self, x):
        return x.cos()


class Summed(nn.Module):
    def forward(self, x):
        return sum(x[t].sin() for t in range(T)) / T


class Tupled(nn.Module):
    def forward(self, x):
        return torch.stack(tuple(now.sin() for now in x))


class Unzipped(nn.Module):
    def forward(self, x):
        sines, cosines = zip(*((now.sin(), now.cos()) for now in x), strict=True)
        return torch.stack(sines) + torch.stack(cosines)


class UnderARefusedLoop(nn.Module):
    def forward(self, x):
        for _ in range(9):
            x = loop_models.integrated(x)
            if x.sum() > 1e9:
                break
        return x


class InAHeader(nn.Module):
    def forward(self, x):
        return [torch.stack(r) for r in zip(*[(now.sin(), now.cos()) for now in x], strict=True)]


PLACES = [
    InAHeader,
    InAnotherFile,
    Stored,
    InATable,
    Checked,
    InItsDecorator,
    Summed,
    Tupled,
    Unzipped,
]


@pytest.mark.parametrize("kind", PLACES)
def test_the_first_call_finds_it(kind):
    net = compare(kind(), currents(T, 3))
    assert fused_steps(net) >= T - 1 and type(net) is kind


def test_a_refused_loop_leaves_the_loops_inside_it_compiled(warnings_logged):
    assert fused_steps(compare(UnderARefusedLoop(), currents(T, 3), strict=False)) == T
    assert "`break`" in warnings_logged()[0]


def test_a_method_that_is_called_from_outside():
    class Trained(nn.Module):
        integrate = staticmethod(new_loop())

        def training_step(self, batch, *, scale=2):
            return self.integrate(batch) * scale

    net, x = flexsn.compile(Trained(), strict=True), currents(T, 3)
    assert_trains_alike(net.training_step(x, scale=3), Trained().training_step(x, scale=3), x)
    assert fused_steps(net) == T


@pytest.mark.parametrize("wraps_first", [False, True])
def test_behind_a_wrapper_on_the_instance(wraps_first):
    """Libraries for mixed precision and for offloading replace `forward` in this way."""

    def wrap(net):
        old = net.forward
        net.forward = functools.update_wrapper(functools.partial(lambda _, x: old(x), net), old)
        return net

    net = flexsn.compile(wrap(Stored())) if wraps_first else wrap(flexsn.compile(Stored()))
    net(currents(T, 3))
    assert fused_steps(net) == T


def test_a_method_that_one_instance_was_given():
    net, integrate = nn.Identity(), new_loop()

    def forward(module, x):
        return integrate(x)

    net.forward = MethodType(forward, net)
    flexsn.compile(net, strict=True)(currents(T, 3))
    assert fused_steps(net) == T


def test_a_function_that_no_name_leads_to_is_compiled_from_the_second_call():
    class Queued(nn.Module):
        def forward(self, x, pending):
            return next(pending)(x)

    net, integrate, x = flexsn.compile(Queued(), strict=True), new_loop(), currents(T, 3)
    for expected in (0, T):
        assert_trains_alike(net(x, iter([integrate])), integrate(x), x)
        assert fused_steps(net) == expected


def test_a_function_explains_the_loops_of_a_module_that_it_is_given():
    def run(net, x):
        return loop_models.integrated(net(x))

    compiled, net = flexsn.compile(run, strict=True), Stored()
    compiled(net, currents(T, 3))
    assert [loop.fused_steps for loop in flexsn.explain(compiled).loops] == [T, T]


def test_outside_a_compiled_call_a_rewritten_function_is_not_traced(traces):
    flexsn.compile(InAnotherFile())
    InAnotherFile()(currents(T, 3))
    assert not traces


def test_a_sum_of_floats_is_pythons_own():
    def run(x):
        return loop_models.integrated(x), sum(0.1 * n for n in range(11) if n != 3)

    assert flexsn.compile(run, strict=True)(torch.ones(T))[1] == run(torch.ones(T))[1]


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_a_checkpoint_runs_a_function_again_as_it_did(use_reentrant):
    class Saving(nn.Module):
        def forward(self, x):
            return checkpoint(loop_models.integrated, x, use_reentrant=use_reentrant)

    x, found = currents(T, 3), []
    for net in (Saving(), compiled := flexsn.compile(Saving(), strict=True)):
        net(x).square().sum().backward()
        found.append(x.grad.clone())
        x.grad = None
    torch.testing.assert_close(*found)
    assert fused_steps(compiled) == T


NOTHING = {
    "torch's class": lambda: nn.Sequential(nn.Linear(3, 3), jelly.LIFNode()),
    "the user's class": lambda: type("Own", (nn.Module,), {"forward": doubled})(),
    "a function": lambda: functools.wraps(doubled)(lambda x: doubled(None, x)),
}


def doubled(self, x):
    return 2 * x


@pytest.mark.parametrize("make", NOTHING.values(), ids=NOTHING)
def test_a_model_without_a_time_loop_says_so(make, warnings_logged):
    net, x = flexsn.compile(make()), torch.ones(T, 3)
    net(x), net(x)
    (warning,) = warnings_logged()
    assert "ran without any time loop" in warning and not getattr(net, "_forward_hooks", None)
    strict = flexsn.compile(make(), strict=True)
    for _ in range(2):
        with pytest.raises(FusionError, match="without any time loop"):
            strict(x)


def scans(x):
    return flexsn.scan(lambda v, now: (v + now, v), x[0], x)


SOMETHING = {
    "a layer": lambda: nn.Sequential(neuron.LIFNode(step_mode="m")),
    "a scan": lambda: scans,
    "a child": lambda: nn.Sequential(InAnotherFile()),
}


@pytest.mark.parametrize("steps", [1, T])
@pytest.mark.parametrize("make", SOMETHING.values(), ids=SOMETHING)
def test_any_other_model_says_nothing(make, steps, warnings_logged):
    flexsn.compile(make(), strict=True)(torch.ones(steps, 3))
    assert not warnings_logged()


def frames(x):
    yield from x


ITEMS = {
    "a generator": frames,
    "a bar": lambda x: tqdm(x, disable=True),
    "pairs": lambda x: list(zip(x, x, strict=True)),
    "dictionaries": lambda x: [{"x": now} for now in x.unbind()],
    "an array": lambda x: x.numpy(),
    "one image": lambda x: itertools.repeat(x, T),
}


@pytest.mark.parametrize("make", ITEMS.values(), ids=ITEMS)
def test_a_time_loop_over_something_else_warns(make, warnings_logged):
    def run(x, items):
        v = 0
        for _ in items:
            v = 0.5 * v + x[0]
        return v

    x = torch.randn(T, 3)
    torch.testing.assert_close(flexsn.compile(run)(x, make(x)), run(x, make(x)))
    assert ["its steps come from" in each for each in warnings_logged()] == [True]


def leak(v, now):
    return 0.5 * v + now


def by_a_queue(x):
    v, queue = 0, collections.deque(x)
    while queue:
        v = 0.5 * v + queue.popleft()
    return v


def by_an_iterator(x):
    v, items = x[0], iter(x)
    while (now := next(items, None)) is not None:
        v = leak(v, now)
    return v


def by_recursion(x):
    return leak(by_recursion(x[:-1]), x[-1]) if len(x) else 0


def by_map(x):
    cell = nn.Tanh()
    return torch.stack(list(map(cell, x)))


def by_starmap(x):
    return sum(itertools.starmap(leak, zip(x, x, strict=True)))


def by_reduce(x):
    return functools.reduce(lambda v, now: 0.5 * v + now, x.unbind(), 0)


def by_accumulate(x):
    return torch.stack([*itertools.accumulate(x, leak)])


def by_a_bar(x):
    v = x[0]
    for _ in tqdm(range(12), disable=True):
        v = leak(v, x[1])
    return v


class Simulation(nn.Module):
    """Its state and its input are both attributes."""

    def tick(self):
        self.v = leak(self.v, self.current)

    def until(self, end):
        self.clock = 0.0
        while self.clock < end:
            self.tick()
            self.clock += 0.1

    def forward(self, x):
        self.v, self.current = x[0], x[1]
        for _ in range(12):
            self.tick()
        return self.v


def by_a_clock(x):
    simulation = Simulation()
    simulation.v, simulation.current = x[0], x[1]
    simulation.until(2)
    return simulation.v


def over_an_array(x):
    v = x[0]
    for _ in np.arange(12):
        v = leak(v, x[1])
    return v


@pytest.mark.parametrize("plain", [Simulation(), over_an_array], ids=["attributes", "an array"])
def test_a_loop_that_only_counts_is_compiled(plain):
    assert fused_steps(compare(plain, currents(2, 3))) == 12


def test_loops_over_samples_classes_keys_and_epochs_are_silent():
    def run(x, net):
        _, rows = scans(x)
        mask, lengths = torch.zeros(x.shape), torch.tensor([2, 1, 4, 3, 1])
        for b in range(x.shape[1]):
            mask[: lengths[b], b] = 1
        rates = {c: rows[0, c].item() for c in range(rows.shape[1])}
        halved = {key: leak(value, 0) for key, value in dict(enumerate(x)).items()}
        for _epoch in range(10):
            net.zero_grad()
        return mask, rates, halved

    x, net = torch.randn(12, 5), nn.Linear(2, 2)
    torch.testing.assert_close(flexsn.compile(run, strict=True)(x, net), run(x, net))


UNUSUAL = {
    by_a_bar: "its steps come from",
    by_a_clock: "`while`",
    by_a_queue: "`while`",
    by_an_iterator: "`while`",
    by_recursion: "calls itself",
    by_map: "`map`",
    by_starmap: "`itertools.starmap`",
    by_reduce: "`functools.reduce`",
    by_accumulate: "`itertools.accumulate`",
}


@pytest.mark.parametrize("run", UNUSUAL, ids=lambda run: run.__name__)
def test_a_time_loop_without_a_for_statement_warns(run, warnings_logged):
    def beside_a_scan(x):
        return run(scans(x)[1])

    x, compiled = torch.randn(12, 3), flexsn.compile(beside_a_scan)
    for _ in range(2):
        torch.testing.assert_close(compiled(x), beside_a_scan(x))
    assert [UNUSUAL[run] in each for each in warnings_logged()] == [True]
    with pytest.raises(FusionError, match=UNUSUAL[run]):
        flexsn.compile(beside_a_scan, strict=True)(x)


def test_their_everyday_uses_are_silent():
    def detached(tree):
        return [*map(detached, tree)] if isinstance(tree, list) else tree.detach()

    def run(x):
        q, k, v = map(lambda part: part * 2, scans(x)[1][:3])  # noqa: C417
        while q.dim() < 5:
            q = q[None]
        size = functools.reduce(lambda a, b: a * b, q.shape)
        return functools.reduce(torch.add, x), [*map(float, x[:, 0])], size, detached([[k], v])

    x = torch.randn(12, 3)
    torch.testing.assert_close(flexsn.compile(run, strict=True)(x), run(x))


def test_a_static_method_that_only_the_outside_can_call_warns(warnings_logged):
    class Net(nn.Module):
        @staticmethod
        def integrate(x):
            v = 0
            for t in range(len(x)):
                v = 0.5 * v + x[t]
            return v

        @classmethod
        def several(cls, count):
            return [cls() for _ in range(count)]

    class Calling(Net):
        def forward(self, x):
            return self.integrate(x)

    class Decorated(nn.Module):
        integrate = flexsn.compile(vars(Net)["integrate"])

    flexsn.compile(Calling()), flexsn.compile(Decorated())
    assert not warnings_logged()
    flexsn.compile(Net())
    assert ["Net.integrate has a time loop" in each for each in warnings_logged()] == [True]


def test_a_training_loop_and_a_short_one_over_blocks_are_silent():
    def block(number, x):
        return x.sin() if number % 2 else x.cos()

    def fit(net, loader):
        optimiser = torch.optim.SGD(net.parameters(), 0.1)
        for _ in range(10):
            for x in loader:
                optimiser.zero_grad()
                y = net(x)
                for number in range(4):
                    y = block(number, y)
                y.sum().backward()
                optimiser.step()
        return [net(x).sum().item() for x in loader]

    loader, nets = (
        DataLoader(torch.randn(8, T, 3), 2),
        [net := loop_models.Net(), copy.deepcopy(net)],
    )
    compiled = flexsn.compile(fit, strict=True)
    torch.testing.assert_close(
        compiled(nets[0], loader), fit(nets[1], loader), atol=1e-4, rtol=1e-4
    )
    assert fused_steps(compiled) == T


def test_a_lazy_module_in_a_loop():
    class Lazy(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear = nn.LazyLinear(4)

        def forward(self, x):
            return torch.stack([self.linear(now) for now in x])

    net, x = flexsn.compile(Lazy()), torch.randn(T, 3)
    torch.testing.assert_close([net(x), net(x)], [net.linear(x)] * 2)
    assert fused_steps(net) == T


def script(target):
    return torch.jit.script(target) if HAS_SCRIPT else pytest.skip("This torch has no scripts.")


def test_a_scripted_function_is_compiled_from_its_python():
    scripted = script(new_loop())
    assert fused_steps(compare(lambda x: scripted(x), currents(T, 3))) == T


class Scriptable(nn.Module):
    def forward(self, x):
        for t in range(len(x)):
            x = x + x[t]
        return x


class Holding(nn.Sequential):
    def forward(self, x):
        return self[0](x)


@pytest.mark.parametrize("holder", [nn.Sequential, Holding])
def test_a_scripted_module_warns(holder, warnings_logged):
    flexsn.compile(holder(script(Scriptable())))(torch.ones(T, 3))
    (warning,) = warnings_logged()
    assert "Scriptable" in warning and "TorchScript" in warning


def assert_fuses_as_it_is(make, reset, x):
    """In training and in evaluation, and also from the states of an earlier call."""
    torch.manual_seed(0)  # Some of these layers cannot be copied.
    plain = make()
    torch.manual_seed(0)
    net = flexsn.compile(make(), strict=True)
    for trains in (True, False):
        for each in (net, plain):
            reset(each.train(trains))
        for _ in range(2):
            compare(plain, x, compiled=net, trains=trains)
            assert max(loop.fused_steps for loop in flexsn.explain(net).loops) >= T - 2


NEURONS = ["IFNode", "LIFNode", "ParametricLIFNode", "QIFNode", "EIFNode", "KLIFNode"]


@slow(unless=["LIFNode"])
@pytest.mark.parametrize("name", NEURONS)
def test_spikingjellys_multi_step_neurons(name):
    def make():
        return nn.Sequential(nn.Linear(3, 4), getattr(jelly, name)(step_mode="m"))

    assert_fuses_as_it_is(make, lambda net: net[1].reset(), currents(T, 2, 3))


OLD_RELEASE = """
import sys, torch, flexsn
from loop_oracle import compare
if not hasattr(torch.jit, "script"):
    torch.jit.script = lambda function: function
sys.path.insert(0, sys.argv[1])
if sys.argv[1].endswith("12"):
    from spikingjelly.clock_driven import neuron
    nodes = [getattr(neuron, f"MultiStep{name}")() for name in sys.argv[2:5]]
else:
    from spikingjelly.activation_based import neuron
    nodes = [getattr(neuron, name)(step_mode="m") for name in sys.argv[2:]]
for plain in nodes:
    for trains in (True, False):
        plain.train(trains).reset()
        net = compare(plain, torch.randn(6, 2, 3) + 1, trains=trains)
        torch.testing.assert_close(dict(net._memories), dict(plain._memories))
        assert max(loop.fused_steps for loop in flexsn.explain(net).loops) >= 4, plain
"""


@slow
@pytest.mark.parametrize("release", ["12", "14"])
def test_those_of_its_old_releases(release):
    python("-c", OLD_RELEASE, f"{sys.prefix}/spikingjelly-0.0.0.0.{release}", *NEURONS)


SINABS = {
    "LIF": lambda: sinabs.layers.LIF(tau_mem=5.0, tau_syn=3.0),
    "IAF": sinabs.layers.IAF,
    "recorded": lambda: sinabs.layers.LIF(tau_mem=5.0, record_states=True),
    "ALIF": lambda: sinabs.layers.ALIF(tau_mem=5.0, tau_adapt=9.0),
    "ExpLeak": lambda: sinabs.layers.ExpLeak(tau_mem=5.0),
    "recurrent": lambda: sinabs.layers.LIFRecurrent(tau_mem=5.0, rec_connect=nn.Linear(3, 3)),
}


@slow(unless=["LIF"])
@pytest.mark.parametrize("make", SINABS.values(), ids=SINABS)
def test_sinabss_layers(make):
    assert_fuses_as_it_is(make, lambda net: net.reset_states(), currents(2, T, 3) * 3)
