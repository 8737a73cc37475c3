"""The recurrent models layer by layer, written once for JAX and for `torch.compile`.

That is the best form of both: each layer's input is projected for all steps at once, and only the
cell is left in the loop. Here `lib` also has `dropout`, `zeros`, `arange`, and
`scan(cell, currents, states, weights)`, which gives the first state after each step.
"""

from collections.abc import Mapping
from typing import Any

from bench import models
from bench.workloads import Lib


def _lif_cell(lib: Lib, current: Any, s: Any, v: Any, recurrent: Any) -> tuple[Any, ...]:
    v = 0.9 * v * (1 - s) + current + s @ recurrent.T
    return lib.fire(v - 1), v


def _recurrent(lib: Lib, weights: Mapping[str, Any], x: Any) -> Any:
    s = x.swapaxes(0, 1)
    for layer in range(2):
        currents = s @ weights[f"inputs.{layer}.weight"].T + weights[f"inputs.{layer}.bias"]
        states = [lib.zeros(currents.shape[1:]) for _ in range(2)]
        recurrent = weights[f"recurrents.{layer}.weight"]
        s = lib.dropout(lib.scan(_lif_cell, currents, states, [recurrent]))
    drives = s @ weights["readout.weight"].T + weights["readout.bias"]
    decays = 0.9 ** (len(s) - 1 - lib.arange(len(s)))
    return (decays[:, None, None] * drives).sum(0)


def _branched_cell(
    lib: Lib, current: Any, s: Any, u: Any, d: Any, recurrent: Any, alpha: Any, beta: Any
) -> tuple[Any, ...]:
    d = beta * d + (1 - beta) * (current + s @ recurrent.T).reshape(d.shape)
    u = alpha * u + (1 - alpha) * d.sum(2) - 0.5 * s
    return lib.fire(u - 0.5), u, d


def _branches(lib: Lib, weights: Mapping[str, Any], x: Any) -> Any:
    dense, (batch, _, inputs) = weights["dense.weight"], x.shape
    currents = x.swapaxes(0, 1) @ dense[:, :inputs].T + weights["dense.bias"]
    alpha, beta = lib.sigmoid(weights["tau"]), lib.sigmoid(weights["tau_branch"])
    states = [lib.zeros((batch, *like.shape)) for like in (alpha, alpha, beta)]
    s = lib.scan(_branched_cell, currents, states, [dense[:, inputs:], alpha, beta])
    return s.mean(0) @ weights["readout.weight"].T + weights["readout.bias"]


# Each gives a model's scores from its parameters, by their names, and its input.
LAYERED = {models.Recurrent: _recurrent, models.Branches: _branches}
