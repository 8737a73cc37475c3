"""Each model of the benchmarks, at its own size, beside its plain loop."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import pytest
import snntorch
import torch
from compile_snntorch import Net as Snntorch
from nullgpu.counting import count
from nullgpu.fusion import fusion
from nullgpu.graphs import captured, graphed, without_collecting
from torch import nn
from train_digits import Network as Digits

import flexsn
from bench import against_jax, conv_net, long_sequences, steps
from bench.contestants import flexsn_layer
from bench.models import FOR_A_GPU, MODELS, ON_FRAMES, fire
from bench.workloads import RECURRENT, WORKLOADS, Workload
from flexsn import FlexSN, functional, neuron

pytestmark = pytest.mark.usefixtures("not_unrolled")


class Case(NamedTuple):
    make: Callable  # It gives a module, whose loops are its own or lie in flexsn's layers.
    inputs: Callable  # From whether they may be small, to the module's arguments.
    is_compiled: bool = True  # Otherwise its layers have their loops.


def whole(model):
    def inputs(small):
        batch, length = (2, 6) if small else (model.batch, model.steps)
        return model.data(batch, length), length

    return Case(model.make, inputs)


def sequences(shape, number=1):
    def inputs(small):
        size = (6, 2, *shape[2:]) if small else shape
        return [torch.empty(size, requires_grad=True) for _ in range(number)]

    return inputs


def layer(work):
    def make():
        return flexsn_layer(work, [torch.zeros(shape) for shape in work.parameters])

    return Case(make, sequences(work.shape, work.inputs), is_compiled=False)


def long(network):
    return Case(lambda: FlexSN(network.make()), sequences(network.shape), is_compiled=False)


class Layers(nn.Module):
    """A network of those that race JAX."""

    def __init__(self, network):
        super().__init__()
        self.network, self.weights = network, nn.ParameterList(against_jax._tensors(network)[1])
        self.looped = against_jax.looped

    def forward(self, x):
        weights, depth = [*self.weights], len(self.network.widths) - 1
        recurrent = weights[depth] if self.network.is_recurrent else None
        return self.looped(x, weights[:depth], recurrent, self.network.steps)


def layers(network):
    def inputs(small):
        return [against_jax._tensors(network._replace(batch=2) if small else network)[0]]

    return Case(functools.partial(Layers, network), inputs)


def with_hidden_states():
    pairs = itertools.pairwise((784, 256, 256, 10))
    layers = ((nn.Linear(*pair), snntorch.Leaky(0.9, init_hidden=True)) for pair in pairs)
    return FlexSN(nn.Sequential(*itertools.chain(*layers)))


class Counting(nn.Module):
    """Its loop keeps a single tensor of each step, and so leaves the blocks no memory to spare."""

    def __init__(self):
        super().__init__()
        self.input = nn.Linear(1024, 1024)

    def forward(self, x):
        v = count = torch.zeros_like(x[0])
        for t in range(len(x)):
            v = 0.9 * v + self.input(x[t])
            s = fire(v - 1)
            v, count = v - s, count + s
        return count


def images(*shape):
    return lambda small: [torch.rand(shape)]


CASES = {
    **{name: whole(model) for name, model in (MODELS | ON_FRAMES | FOR_A_GPU).items()},
    **{f"layer, {name}": layer(work) for name, work in (WORKLOADS | RECURRENT).items()},
    **{f"long, {name}": long(network) for name, network in long_sequences.NETWORKS.items()},
    **{f"layers, {name}": layers(network) for name, network in against_jax.NETWORKS.items()},
    **{
        equation.__name__: layer(Workload(equation, (200, 32, 256)))
        for equation in (steps.noisy_lif, steps.winner_take_all)
    },
    "neurons between convolutions": Case(
        lambda: conv_net.Network(lambda: neuron.LIFNode(step_mode="m")),
        images(conv_net.STEPS * conv_net.BATCH, 3, 32, 32),
        is_compiled=False,
    ),
    "snnTorch, hidden": Case(with_hidden_states, sequences((50, 64, 784)), is_compiled=False),
    "counting": Case(
        Counting, lambda small: [torch.empty((6, 2, 1024) if small else (500, 256, 1024))]
    ),
    "digits": Case(lambda: Digits("auto"), images(100, 28, 28), is_compiled=False),
    "digits with snnTorch": Case(lambda: Snntorch(25), images(128, 28, 28)),
}
# Their bytes, where they matter. The loop frees them after one step, and flexsn after the last.
FIRST_STATES = {"gestures": 4 * 16 * 128 * sum((128 >> layer) ** 2 for layer in range(5))}


def with_kernels(case, net):
    for module in net.modules():
        if hasattr(module, "strict"):
            module.strict = True
    if isinstance(net, Layers):
        net.looped = flexsn.compile(net.looped, strict=True)
        return net
    return flexsn.compile(net, strict=True) if case.is_compiled else net


def as_a_loop(net):
    functional.set_backend(net, "torch")
    return net


def reset(net):
    """No state of an earlier step then keeps that step's graph alive."""
    functional.reset_net(net)
    for module in net.modules():
        if hasattr(module, "reset_mem"):
            module.mem, module.reset = module.mem.detach(), None


class Training:
    def __init__(self, net, arguments, device):
        self.net, self.parameters = net.to(device), [*net.parameters()]
        tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
        self.inputs = [x.detach().to(device).requires_grad_(x.requires_grad) for x in tensors]
        self._others = arguments[len(tensors) :]

    def loss(self, *inputs):
        results = self.net(*inputs, *self._others)
        reset(self.net)
        return (results if isinstance(results, torch.Tensor) else results[0]).sum()

    @torch.no_grad()
    def infer(self):
        self.loss(*self.inputs)

    def step(self):
        wanted = [each for each in (*self.inputs, *self.parameters) if each.requires_grad]
        torch.autograd.grad(self.loss(*self.inputs), wanted, allow_unused=True)


@pytest.mark.parametrize("name", CASES)
def test_a_model(name):
    case = CASES[name]
    net, arguments = case.make(), case.inputs(small=False)
    ours = Training(with_kernels(case, copy.deepcopy(net)), arguments, "cuda")
    with without_collecting(), fusion() as on_gpu:
        ours.step()
        captured(ours.step)

    loop = Training(as_a_loop(copy.deepcopy(net)), arguments, "cuda")
    ours.step(), loop.step()
    got, want = count(ours.step), count(loop.step)
    for label, counts in (("flexsn", got), ("the loop", want)):  # For the manual's table.
        print(f"{label}: {counts.launches.total():,} launches, {counts.peak / 1e6:,.0f} MB")
    assert not got.waits and not got.transfers
    assert got.launches.total() <= want.launches.total() / 2
    assert got.peak <= want.peak + 64e6
    ours.infer()
    got, want = count(ours.infer), count(loop.infer)
    print(f"In inference: {got.peak / 1e6:,.0f} MB, and the loop {want.peak / 1e6:,.0f} MB")
    assert not got.waits and got.peak <= want.peak + 64e6 + FIRST_STATES.get(name, 0)
    graphed(ours.loss, ours.inputs, ours.parameters)(*ours.inputs).backward()

    with fusion() as on_cpu:
        Training(with_kernels(case, net), case.inputs(small=True), "cpu").step()
    assert on_gpu <= on_cpu


def test_branches_is_one_kernel_each_way():
    case = CASES["branches"]
    training = Training(with_kernels(case, case.make()), case.inputs(small=False), "cuda")
    with fusion() as kinds:
        training.step()
    launches = count(training.step).launches
    assert not any("stepped" in kind for kind in kinds)
    blocks = -(-MODELS["branches"].steps // flexsn.explain(training.net).loops[0].chunk)
    assert (
        blocks > 1 and 2 * blocks <= launches["cycle"] <= 3 * blocks
    )  # A remat loop is the third.
