"""Races whole networks against JAX, layer by layer with `lax.scan`: `python -m bench.against_jax`.

That is JAX's best form, in which each layer's input is projected for all steps at once. flexsn gets
the loop over all layers that a user would write.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import flexsn
from bench.contestants import STOCK, jax_lib, jitted, to_jax
from bench.speed import agrees, excerpt, keep_freed_memory
from bench.timing import DEVICE, in_new_process, race, unless_missing
from bench.workloads import Lib


class Network(NamedTuple):
    widths: tuple[int, ...]
    steps: int
    batch: int
    is_recurrent: bool = False  # Its first layer is.
    is_still: bool = False  # It sees one image at all steps, and not spikes.


NETWORKS = {
    "700-256-20, recurrent": Network((700, 256, 20), 100, 64, is_recurrent=True),
    "128-256-256-20": Network((128, 256, 256, 20), 100, 64),
    "784-256-256-10": Network((784, 256, 256, 10), 50, 64),
    "image": Network((784, 1000, 10), 25, 128, is_still=True),
}


def _neuron(lib: Lib, current: Any, v: Any, s: Any) -> tuple[Any, Any]:
    v = 0.9 * v * (1 - s) + current
    return v, lib.fire(v - 1)


def _tensors(network: Network) -> tuple[Tensor, list[Tensor]]:
    """The input and the weights. These lie on a grid, so that both contestants fire alike."""
    torch.manual_seed(0)
    steps = () if network.is_still else (network.steps,)
    x = (torch.rand(*steps, network.batch, network.widths[0]) < 0.05).float()
    shapes = [
        *itertools.pairwise(network.widths),
        *[network.widths[1:2] * 2] * network.is_recurrent,
    ]
    gains = [0.6 if network.is_still else 1.2] * len(shapes)
    weights = [torch.randn(s) * gain / s[0] ** 0.5 for s, gain in zip(shapes, gains, strict=True)]
    return x.to(DEVICE), [((w * 1024).round() / 1024).to(DEVICE) for w in weights]


def looped(x: Tensor, weights: Sequence[Tensor], recurrent: Tensor | None, steps: int) -> Tensor:
    zeros = [x.new_zeros(x.shape[-2], w.shape[1]) for w in weights]
    states, total = [(each, each) for each in zeros], zeros[-1]
    for t in range(steps):
        s = x[t] if x.dim() == 3 else x
        for i, w in enumerate(weights):
            current = s @ w
            if i == 0 and recurrent is not None:
                current = current + states[i][1] @ recurrent
            states[i] = _neuron(STOCK, current, *states[i])
            s = states[i][1]
        total = total + s
    return (total**2).mean()


def _ours(network: Network) -> Callable[[], Sequence[Any]]:
    x, weights = _tensors(network)
    count = len(network.widths) - 1
    layers = [w.requires_grad_() for w in weights][:count]
    recurrent = weights[count] if network.is_recurrent else None
    compiled = flexsn.compile(looped, strict=True)
    return lambda: torch.autograd.grad(compiled(x, layers, recurrent, network.steps), weights)


def _theirs(network: Network) -> Callable[[], Sequence[Any]]:
    import jax
    from jax import numpy as jnp

    lib, count = jax_lib(), len(network.widths) - 1

    def layer(currents: Any, recurrent: Any) -> Any:
        def step(states: Any, current: Any) -> Any:
            current = currents if current is None else current
            current = current if recurrent is None else current + states[1] @ recurrent
            states = _neuron(lib, current, *states)
            return states, states[1]

        rest, xs = jnp.zeros(currents.shape[-2:]), currents if currents.ndim == 3 else None
        return jax.lax.scan(step, (rest, rest), xs, network.steps)[1]

    def loss(weights: Any, s: Any) -> Any:
        for i, w in enumerate(weights[:count]):
            s = layer(s @ w, weights[count] if network.is_recurrent and i == 0 else None)
        return (s.sum(0) ** 2).mean()

    x, weights = to_jax(_tensors(network))
    return jitted(jax.grad(loss), weights, x)[0]


def jax_over_flexsn(name: str, rounds: int) -> float:
    """Both have a warm malloc, so this needs a process of its own."""
    keep_freed_memory()
    jobs = {"flexsn": _ours(NETWORKS[name]), "JAX": _theirs(NETWORKS[name])}
    ours, theirs = (map(excerpt, job()) for job in jobs.values())
    if not all(map(agrees, ours, theirs)):
        raise SystemExit(f"JAX and flexsn give other gradients for the network {name!r}.")
    timings = race(jobs, rounds)
    return timings["JAX"].ms / timings["flexsn"].ms


def networks(rounds: int) -> dict[str, float | None]:
    calls = {name: f"jax_over_flexsn({name!r}, {rounds})" for name in NETWORKS}
    return {
        name: unless_missing(in_new_process, __spec__.name, call) for name, call in calls.items()
    }


if __name__ == "__main__":
    print({name: round(ratio, 2) if ratio else "missing" for name, ratio in networks(7).items()})
