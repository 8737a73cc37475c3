"""Peak memory and time of whole networks on long sequences: `python -m bench.long_sequences`.

Each figure of memory comes from a process of its own, on the stock allocator.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import flexsn
from bench import timing
from bench.memory import peak_bytes
from flexsn import functional, neuron

Job = Callable[[], object]
CHECKPOINTED_STEPS = 50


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
    "flexsn": lambda: _multi_step,
    "flexsn.compile": lambda: flexsn.compile(_loop, strict=True),
    "torch.compile": lambda: torch.compile(_multi_step),
    "least memory": lambda: functools.partial(_with_priority, "memory"),
    "least time": lambda: functools.partial(_with_priority, "time"),
}


def job(name: str, way: str, trains: bool, steps: int = 0) -> Job:
    torch.manual_seed(0)
    make, (own_steps, *shape) = NETWORKS[name]
    net, run = make().to(timing.DEVICE).train(trains), WAYS[way]()
    x = torch.randn(steps or own_steps, *shape, device=timing.DEVICE)
    functional.set_backend(net, "torch" if way in ("loop", "checkpoint") else "auto")

    def call() -> None:
        net.zero_grad()
        with torch.set_grad_enabled(trains):
            loss = run(net, x).mean()
        if trains:
            loss.backward()
        functional.reset_net(net)

    return call


def megabytes(name: str, way: str, trains: bool, steps: int = 0) -> float:
    """The growth during a second call, since the first traces and builds."""
    call = job(name, way, trains, steps if way not in ("loop", "checkpoint") else 2)
    call()
    if way in ("loop", "checkpoint"):
        call = job(name, way, trains, steps)
    return peak_bytes(call) / 1e6


def measured(name: str, way: str, trains: bool, steps: int = 0) -> float:
    return timing.in_new_process("bench.long_sequences", f"megabytes{name, way, trains, steps}")


def long_sequences(rounds: int) -> dict[str, float]:
    """The times of flexsn alone, which `bench.beside` compares between commits."""
    found = {}
    for name in NETWORKS:
        for label, trains in (("training", True), ("inference", False)):
            title = f"{name}, {label}"
            found[title] = timing.race({title: job(name, "flexsn", trains)}, rounds)[title].ms
    return found
