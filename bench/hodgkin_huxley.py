"""Races the fit of a Hodgkin-Huxley neuron against JAX: `python -m bench.hodgkin_huxley`.

A call is 1,000 steps of the manual's recipe in float32, and the gradient of three conductances.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import flexsn
from bench.contestants import jitted, to_jax
from bench.speed import keep_freed_memory
from bench.timing import DEVICE, in_new_process, race, unless_missing

NEURONS = (8, 1024)
_STEPS, _DT, _AT_REST = 1000, 0.02, (-65.0, 0.053, 0.596, 0.318)


def _gate(xp: Any, share: Any, opening: Any, closing: Any) -> Any:
    steady = opening / (opening + closing)
    return steady + (share - steady) * xp.exp(-_DT * (opening + closing))


def _step(xp: Any, states: Any, currents: Any, conductances: Any) -> tuple[Any, ...]:
    """`xp` is torch or `jax.numpy`. The rates' singular points are stepped around by 0.001 mV."""
    (v, m, h, n), (sodium, potassium, leak) = states, conductances
    a, b = (xp.where(abs(u) < 1e-3, 1e-3, u) for u in (v + 40, v + 55))
    m = _gate(xp, m, 0.1 * a / -xp.expm1(-a / 10), 4 * xp.exp(-(v + 65) / 18))
    h = _gate(xp, h, 0.07 * xp.exp(-(v + 65) / 20), 1 / (1 + xp.exp(-(v + 35) / 10)))
    n = _gate(xp, n, 0.01 * b / -xp.expm1(-b / 10), xp.exp(-(v + 65) / 80) / 8)
    ionic = sodium * m**3 * h * (v - 50) + potassium * n**4 * (v + 77) + leak * (v + 54.4)
    return v + _DT * (currents - ionic), m, h, n


def looped(currents: Tensor, conductances: Sequence[Tensor]) -> Tensor:
    states, voltages = tuple(torch.full_like(currents, each) for each in _AT_REST), []
    for _ in range(_STEPS):
        states = _step(torch, states, currents, conductances)
        voltages.append(states[0])
    return torch.stack(voltages).square().mean()


def _ours(currents: Tensor, conductances: Tensor) -> Callable[[], Any]:
    compiled, leaf = flexsn.compile(looped, strict=True), conductances.clone().requires_grad_()
    return lambda: torch.autograd.grad(compiled(currents, leaf.unbind()), leaf)[0]


def _theirs(currents: Tensor, conductances: Tensor) -> Callable[[], Any]:
    import jax
    from jax import numpy as jnp

    def loss(conductances: Any, currents: Any) -> Any:
        def step(states: Any, _: None) -> Any:
            states = _step(jnp, states, currents, conductances)
            return states, states[0]

        at_rest = tuple(jnp.full_like(currents, each) for each in _AT_REST)
        return (jax.lax.scan(step, at_rest, None, _STEPS)[1] ** 2).mean()

    return jitted(jax.grad(loss), *to_jax((conductances, currents)))[0]


def jax_over_flexsn(neurons: int, rounds: int) -> float:
    """Both have a warm malloc, so this needs a process of its own."""
    keep_freed_memory()
    currents = torch.linspace(8, 30, neurons, device=DEVICE)
    conductances = torch.tensor([120, 36, 0.3], device=DEVICE)
    jobs = {"flexsn": _ours(currents, conductances), "JAX": _theirs(currents, conductances)}
    ours, theirs = (job().tolist() for job in jobs.values())
    torch.testing.assert_close(ours, theirs, rtol=0.01, atol=0)
    timings = race(jobs, rounds)
    return timings["JAX"].ms / timings["flexsn"].ms


def against_jax(rounds: int) -> dict[str, float | None]:
    calls = {f"{count} neurons": f"jax_over_flexsn({count}, {rounds})" for count in NEURONS}
    return {
        name: unless_missing(in_new_process, __spec__.name, call) for name, call in calls.items()
    }


if __name__ == "__main__":
    print({name: round(ratio, 2) if ratio else "missing" for name, ratio in against_jax(7).items()})
