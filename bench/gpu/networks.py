"""The contestants on whole networks. Each takes a network and its model, and gives an entry."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import flexsn
from bench import models
from bench.contestants import PLAIN, Entry, jax_spike, jitted, to_jax
from bench.gpu.layered import LAYERED
from bench.models import Model
from bench.timing import DEVICE
from bench.whole_models import examples, jobs_of
from bench.workloads import Lib


class _Rewritten(nn.Module):
    """A network's parameters under another `forward`."""

    def __init__(self, net: nn.Module, form: Callable[[Any, Tensor], Tensor]) -> None:
        super().__init__()
        self.net, self.form = net, form

    def forward(self, x: Tensor, steps: int) -> Tensor:
        return self.form(self.net, x)


def loop(net: nn.Module, model: Model) -> Entry:
    return Entry(**jobs_of(net, model))


def ours(net: nn.Module, model: Model) -> Entry:
    return loop(flexsn.compile(net, strict=True), model)


def unrolled(net: nn.Module, model: Model) -> Entry:
    return loop(_compiled(net), model)


def _compiled(function: Any) -> Any:
    return torch.compile(function, fullgraph=True, dynamic=False)


def _dropout_of(net: nn.Module) -> float:
    return net.dropout.p if hasattr(net, "dropout") else 0.0


def _at_rest(shape: Sequence[int]) -> Tensor:
    """The first step then passes the guards of the others, and needs no build of its own."""
    return torch.zeros(shape, device=DEVICE, requires_grad=True)


def _vision_step(net: models.Vision, s: Tensor, voltages: Sequence[Tensor]) -> tuple[Tensor, Any]:
    after = []
    for block, v in zip(net.blocks, voltages, strict=True):
        s, v = block(s, v)
        after.append(v)
    return net.readout(s.flatten(1)), after


def _stepping(step: Callable[..., Any], net: models.Vision, x: Tensor) -> Tensor:
    (_, batch, _, side, _), scores = x.shape, []
    voltages = [
        _at_rest((batch, block.norm.num_features, side >> depth, side >> depth))
        for depth, block in enumerate(net.blocks)
    ]
    for frame in x:
        score, voltages = step(net, frame, voltages)
        scores.append(score)
    return torch.stack(scores).mean(0)


def _compiled_cells(net: nn.Module) -> Callable[[nn.Module, Tensor], Tensor]:
    compiled = functools.cache(_compiled)

    def scan(cell: Any, currents: Tensor, states: Any, weights: Any) -> Tensor:
        step, spikes = compiled(cell), []
        for current in currents.unbind():
            states = step(lib, current, *states, *weights)
            spikes.append(states[0])
        return torch.stack(spikes)

    lib = Lib(
        fire=models.fire,
        sigmoid=torch.sigmoid,
        scan=scan,
        dropout=functools.partial(F.dropout, p=_dropout_of(net)),
        zeros=_at_rest,
        arange=functools.partial(torch.arange, device=DEVICE),
    )
    return lambda net, x: LAYERED[type(net)](lib, dict(net.named_parameters()), x)


def compiled_step(net: nn.Module, model: Model) -> Entry:
    if isinstance(net, models.Vision):
        return loop(_Rewritten(net, functools.partial(_stepping, _compiled(_vision_step))), model)
    return loop(_Rewritten(net, _compiled_cells(net)), model)


def _jax_lib(key: Any, dropout: float) -> Lib:
    import jax
    from jax import numpy as jnp

    def scan(cell: Any, currents: Any, states: Any, weights: Any) -> Any:
        def step(states: Any, current: Any) -> Any:
            states = cell(lib, current, *states, *weights)
            return states, states[0]

        return jax.lax.scan(step, tuple(states), currents)[1]

    def drop(x: Any) -> Any:
        nonlocal key
        key, own = jax.random.split(key)
        return x * jax.random.bernoulli(own, 1 - dropout, x.shape) / (1 - dropout)

    lib = Lib(
        fire=jax_spike(lambda u: 1 / (10 * jnp.abs(u) + 1) ** 2, fires=lambda u: u > 0),
        sigmoid=jax.nn.sigmoid,
        scan=scan,
        dropout=drop if dropout else lambda x: x,
        zeros=jnp.zeros,
        arange=jnp.arange,
    )
    return lib


def jax_layers(net: nn.Module, model: Model) -> Entry:
    import jax

    # By default JAX multiplies in TF32, and torch in float32.
    jax.config.update("jax_default_matmul_precision", "highest")
    parameters = dict(net.named_parameters())
    weights, (x, labels) = to_jax((parameters, examples(model)))

    def loss(weights: Any, x: Any, labels: Any, key: Any) -> Any:
        scores = LAYERED[type(net)](_jax_lib(key, _dropout_of(net)), weights, x)
        chosen = jax.numpy.take_along_axis(jax.nn.log_softmax(scores), labels[:, None], 1)
        return -chosen.mean(), scores

    def step(*args: Any) -> list[Any]:
        gradients, scores = jax.grad(loss, has_aux=True)(*args)
        return [scores, *(gradients[name] for name in parameters)]

    train, peak = jitted(step, weights, x, labels, jax.random.key(0))
    return Entry(train, None, peak=peak, reload=lambda: weights.update(to_jax(parameters)))


def _all_steps_at_once(
    neurons: Callable[[Tensor], Tensor], net: models.Vision, x: Tensor
) -> Tensor:
    """Time is folded into the batch, so batch norm takes its statistics over all steps."""
    leading, x = x.shape[:2], x.flatten(0, 1)
    for block in net.blocks:
        currents = block.norm(block.convolution(x)).unflatten(0, leading)
        x = F.max_pool2d(neurons(currents).flatten(0, 1), 2)
    return net.readout(x.flatten(1)).unflatten(0, leading).mean(0)


def spikingjelly_layers(net: nn.Module, model: Model) -> Entry:
    from spikingjelly.activation_based import neuron

    # Its kernels are written for its own surrogates, so it keeps its sigmoid.
    node = neuron.LIFNode(step_mode="m", detach_reset=True)

    def neurons(currents: Tensor) -> Tensor:
        spikes = node(currents)
        node.reset()
        return spikes

    return loop(_Rewritten(net, functools.partial(_all_steps_at_once, neurons)), model)


def loop_by_layers(net: nn.Module, model: Model) -> Entry:
    """The plain loop of the function that `spikingjelly_layers` computes."""

    def neurons(currents: Tensor) -> Tensor:
        v, spikes = currents.new_zeros(()), []
        for current in currents.unbind():
            h = v + (current - v) / 2
            spikes.append(PLAIN.fire(h - 1))
            v = h * (1 - spikes[-1].detach())
        return torch.stack(spikes)

    return loop(_Rewritten(net, functools.partial(_all_steps_at_once, neurons)), model)
