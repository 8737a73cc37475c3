"""What will make the kernels fast, counted in what is compiled and executed."""

import re
from unittest import mock

import pytest
import torch
from cores import (
    Learnable,
    assert_trains_alike,
    currents,
    fire,
    in_pairs,
    lif,
    plain_loop,
    slow,
    two_input,
)
from standin.driver import watching
from standin.resources import resources_of
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from flexsn import FlexSN, neuron
from flexsn.backends.gpu import tiling
from flexsn.testing import laid_out

LARGE = 1 << 19


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(tiling, "_FULL_GPU", 1)


def trained(backend, x, core=lif, loss=None):
    """The launches of a forward and a backward pass, whose results are the loop's."""
    x, grad = x.detach().requires_grad_(), torch.randn(x.shape)
    leaves = [x, *(core.parameters() if isinstance(core, nn.Module) else ())]

    def train(y):
        return y, torch.autograd.grad(loss(y) if loss else y, leaves, None if loss else grad)

    with watching() as launches:
        got = train(FlexSN(core, backend=backend, strict=True)(x))
    torch.testing.assert_close(got, train(plain_loop(core, x)[0]), rtol=1e-4, atol=1e-4)
    return launches


def accesses(launch):
    return [event for event in launch.events if event.space == "global"]


@pytest.mark.parametrize("width", [1, 4])
def test_loads_run_four_steps_ahead_of_stores(width, backend, monkeypatch):
    monkeypatch.setattr(tiling, "_FULL_GPU", 256 // width)
    for short, long in zip(*(trained(backend, currents(t, 256)) for t in (12, 24)), strict=True):
        few, many = ([event.op for event in accesses(each)] for each in (short, long))
        per_step = (many.count("ld") - few.count("ld")) / 12
        once = few.count("ld") - 12 * per_step
        assert (many.index("st") - once) / per_step - 1 == 4
        assert accesses(long)[-1].threads == 256 // width


def test_a_small_layer_gets_a_thread_for_each_neuron(backend):
    with watching(run=False) as launches:
        FlexSN(lif, backend=backend, strict=True)(currents(20, 8, 128)).sum().backward()
    assert [launch.count for launch in launches] == [8 * 128] * 2


LOSSES = {"dense": None, "sum": torch.sum, "spatial sum": lambda y: y.sum((3, 4)).square().sum()}


@slow(unless=["cuda-(9, 17)-channels_last-spatial sum"])
@pytest.mark.parametrize(
    ("steps", "layout", "loss"),
    in_pairs([(9, 17), (2, 4)], ["channels_last", "contiguous"], LOSSES),
    ids=str,
)
def test_threads_never_meet_in_the_time_loop(steps, layout, loss, backend, as_if_large):
    def meetings(length):
        x = laid_out(currents(length, 2, 8, 4, 4), layout)
        scans = trained(backend, x, Learnable(8, 1, 1), LOSSES[loss])[:2]
        return [sum(event.space != "global" for event in launch.events) for launch in scans]

    few, many = map(meetings, steps)
    assert few == many and few[0] == 0


@slow(unless=["cuda"])
@pytest.mark.parametrize(("steps", "expected"), [((4, 8), 20), ((12, 24), 24)], ids=str)
def test_bytes_per_neuron_and_step(steps, expected, backend):
    few, many = (
        sum(
            e.width * e.threads
            for each in trained(backend, currents(t, 256))
            for e in accesses(each)
        )
        for t in steps
    )
    assert (many - few) / (steps[1] - steps[0]) / 256 == expected


@slow(unless=["12"])
@pytest.mark.parametrize("steps", [4, 12])
def test_accesses_have_128_bits_where_the_size_is_no_multiple_of_16(steps, backend, as_if_large):
    for launch in trained(backend, currents(steps, 1000)):
        narrow = [event for event in accesses(launch) if event.width < 16]
        assert len(narrow) <= 1  # The initial state, which is one number.
        assert not re.search(r"(div|rem)\.[su]64", launch.ptx)


SHAPES = [
    ((2, 3, 4, 8), (3, 1, 1)),
    ((5, 12), (12,)),
    ((3, 6, 2), (6, 1)),
    ((7, 70), ()),
    ((4, 5), (4, 5)),
]


@slow
@pytest.mark.parametrize(
    ("steps", "layout", "shapes"),
    in_pairs([3, 11], ["contiguous", "channels_last", "batch_first", "sliced"], SHAPES),
    ids=str,
)
def test_several_neurons_to_a_thread(steps, layout, shapes, backend, as_if_large):
    shape, parameter = shapes
    launches = trained(backend, laid_out(currents(steps, *shape), layout), Learnable(*parameter))
    assert [launch.name for launch in launches] == ["forward", "backward", "finish"]


@slow
def test_a_tensor_that_starts_off_alignment(backend, as_if_large):
    layer, memory = FlexSN(lif, backend=backend, strict=True), currents(3 * 64 + 1)
    for x in (memory[:-1].view(3, 64), memory[1:].view(3, 64)):
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(lif, x)[0], memory)


class ThreeConstants(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b, self.c = (nn.Parameter(torch.rand(s)) for s in ((), (8,), (3, 1)))

    def forward(self, x, v):
        h = self.a * v + self.b * x
        s = fire(h - self.c)
        return s, h * (1 - s)


class Annealed(nn.Module):
    decay = 0.5

    def forward(self, x, v):
        return lif(x * (1 - self.decay), v * self.decay)


LAUNCHES = {
    "LIF": (lambda: neuron.LIFNode(step_mode="m", strict=True), 2),
    # One launch sums their gradients, and one copies them for the backward pass.
    "three constants": (lambda: FlexSN(ThreeConstants(), strict=True), 4),
    "an annealed float": (lambda: FlexSN(Annealed(), strict=True), 3),
}


@slow(unless=["LIF"])
@pytest.mark.parametrize("name", LAUNCHES)
def test_launches(name, backend):
    """The meta device takes every branch that a GPU takes. Nothing is read on the host."""
    make, expected = LAUNCHES[name]
    layer, seen = make().to("meta"), []
    layer.backend = backend
    x, grad = torch.empty(2, 12, 3, 8, device="meta")

    class Spy(TorchDispatchMode):
        is_infra_mode = classmethod(lambda _: True)  # Under any other mode, the plain loop runs.

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **kwargs or {})
            if "meta" in repr((args, result)) and not (op.is_view or "empty" in str(op)):
                seen.append(op)
            return result

    for decay in (0.5, 0.6, 0.7):
        seen.clear()
        layer.reset()
        getattr(layer, "core", layer).decay = decay
        with (
            mock.patch("flexsn.dispatch.route._is_observed", lambda x: False),
            watching(False) as launches,
            Spy(),
        ):
            torch.autograd.grad(layer(x.requires_grad_()), [x, *layer.parameters()], grad)
    assert len(launches) + len(seen) == expected, seen


@slow(unless=["cuda-two inputs-9-torch.float32"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("steps", [8, 9])
@pytest.mark.parametrize("name", ["LIF", "two inputs", "learnable"])
def test_registers(name, steps, dtype, backend):
    core = {"LIF": lif, "two inputs": two_input, "learnable": Learnable(64, 1)}[name]
    x = torch.empty(steps, 8, 64, LARGE // 512, dtype=dtype, requires_grad=True)
    with watching(run=False) as launches:
        outputs = FlexSN(core, backend=backend, strict=True)(*[x] * (1 + (core is two_input)))
        torch.autograd.backward(outputs, [x.detach()] * (1 + (core is two_input)))
    assert [launch.count for launch in launches[:2]] == [LARGE // 4] * 2
    for launch in launches:
        resources = resources_of(launch)
        assert resources.registers <= 128 and resources.spilled == 0
        widths = re.findall(r"st\.global\S*?(?:\.v(\d))?\.[a-z](\d+)\s", launch.ptx)
        assert (
            launch.name == "finish"
            or max(int(n or 1) * int(b) for n, b in widths) >= 32 * dtype.itemsize
        )
