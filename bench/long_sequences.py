"""Whole networks on long sequences, and the ways of running them that `bench.peaks` compares."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import flexsn
from bench import timing
from flexsn import functional, neuron

Job = Callable[[], object]
CHECKPOINTED_STEPS = 50
PLAIN_WAYS = ("loop", "checkpoint", "memopt")  # They compile nothing.


class Recurrent(nn.Module):
    """LIF neurons that also get their own last spikes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weights, self.neurons = nn.Linear(width, width, bias=False), neuron.LIFNode()
        self.spikes: Tensor | None = None

    def reset(self) -> None:
        self.spikes = None

    def forward(self, x: Tensor) -> Tensor:
        last = torch.zeros_like(x) if self.spikes is None else self.spikes
        self.spikes = self.neurons(x + self.weights(last))
        return self.spikes


def dense(layer: Callable[[int], nn.Module] = lambda _: neuron.LIFNode()) -> nn.Sequential:
    """16-512-512-512-10. The weights are scaled so that a few percent of each layer fire."""
    stages: list[nn.Module] = []
    for inputs, outputs, gain in ((16, 512, 1.8), (512, 512, 8), (512, 512, 8), (512, 10, 8)):
        stages += [linear := nn.Linear(inputs, outputs), layer(outputs)]
        linear.weight.data *= gain
    return nn.Sequential(*stages)


def convolutional() -> nn.Sequential:
    stages: list[nn.Module] = []
    for channels in (2, 40):
        stages += [nn.Conv2d(channels, 40, 3, padding=1, bias=False), nn.BatchNorm2d(40)]
        stages += [neuron.LIFNode(), nn.MaxPool2d(2)]
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(40 * 10 * 10, 10))


class Network(NamedTuple):
    make: Callable[[], nn.Sequential]
    shape: tuple[int, ...]  # That of its input.


NETWORKS = {
    "dense": Network(dense, (2000, 64, 16)),
    "recurrent": Network(functools.partial(dense, Recurrent), (2000, 64, 16)),
    "convolutional": Network(convolutional, (20, 24, 2, 40, 40)),
}


def _loop(net: nn.Module, x: Tensor) -> Tensor:
    return torch.stack([net(step) for step in x])


def _checkpointed(net: nn.Module, x: Tensor) -> Tensor:
    parts = x.split(CHECKPOINTED_STEPS)
    return torch.cat([checkpoint(_loop, net, part, use_reentrant=False) for part in parts])


def _multi_step(net: nn.Module, x: Tensor) -> Tensor:
    return functional.multi_step_forward(x, net, strict=True)


def _with_priority(priority: str, net: nn.Module, x: Tensor) -> Tensor:
    before = flexsn.set_priority(priority)
    try:
        return _multi_step(net, x)
    finally:
        flexsn.set_priority(before)


# Each entry makes a function from the network and its input to its output.
WAYS: dict[str, Callable[[], Callable[[nn.Module, Tensor], Tensor]]] = {
    "loop": lambda: _loop,
    "checkpoint": lambda: _checkpointed,
    "memopt": lambda: nn.Module.__call__,
    "flexsn": lambda: _multi_step,
    "flexsn.compile": lambda: flexsn.compile(_loop, strict=True),
    "torch.compile": lambda: torch.compile(_multi_step),
    "least memory": lambda: functools.partial(_with_priority, "memory"),
    "least time": lambda: functools.partial(_with_priority, "time"),
}


def _under_memopt(net: nn.Sequential, steps: int) -> tuple[nn.Module, Callable[[], None]]:
    """SpikingJelly's form of a dense network, and what resets it.

    The search in `memopt` needs CUDA, so each layer is wrapped here: in chunks, with packed spikes.
    """
    from spikingjelly.activation_based import functional as their_functional
    from spikingjelly.activation_based import memopt
    from spikingjelly.activation_based import neuron as their_neuron

    theirs, chunks = nn.Sequential(), max(steps // CHECKPOINTED_STEPS, 1)
    for linear in net[::2]:
        layer = nn.Sequential(linear, their_neuron.LIFNode(step_mode="m"))
        compressor = memopt.BitSpikeCompressor() if len(theirs) else None
        theirs.append(memopt.checkpoint_module(layer, compressor=compressor, chunks=chunks))
    return theirs, functools.partial(their_functional.reset_net, theirs)


def job(name: str, way: str, trains: bool, steps: int = 0) -> Job:
    torch.manual_seed(0)
    make, (own_steps, *shape) = NETWORKS[name]
    net, run = make().to(timing.DEVICE).train(trains), WAYS[way]()
    x = torch.randn(steps or own_steps, *shape, device=timing.DEVICE)
    functional.set_backend(net, "torch" if way in PLAIN_WAYS else "auto")
    reset: Callable[[], None] = functools.partial(functional.reset_net, net)
    if way == "memopt":
        net, reset = _under_memopt(net, len(x))
    reset()

    def call() -> None:
        net.zero_grad()
        with torch.set_grad_enabled(trains):
            loss = run(net, x).mean()
        if trains:
            loss.backward()
        reset()

    return call


def long_sequences(rounds: int) -> None:
    """The races of flexsn alone, which `bench.beside` runs for two commits."""
    for name in NETWORKS:
        for label, trains in (("training", True), ("inference", False)):
            timing.race({f"{name}, {label}": job(name, "flexsn", trains)}, rounds)
