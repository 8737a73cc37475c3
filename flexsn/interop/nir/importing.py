"""Builds a network from a NIR graph, with a module for each node."""

import contextlib
import keyword
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import nir
import numpy as np
import torch
from torch import Tensor, nn

from flexsn.errors import ArgumentError
from flexsn.interop.nir.constants import (
    delay_in_steps,
    finite,
    neuron_constants,
    rounded_down,
    spread,
    tensor_of,
)
from flexsn.interop.nir.modules import (
    Delay,
    Network,
    Neuron,
    Scale,
    Shape,
    Step,
    SumPool2d,
    Threshold,
    Wire,
)
from flexsn.interop.nir.wiring import NEURONS, flattened, reached, schedule


class Options(NamedTuple):
    dt: float
    dtype: torch.dtype
    surrogate_function: Callable[[Tensor], Tensor]
    has_batch: bool = False  # The graph's shapes and dimensions count the batch.


def _sizes(value: Any, dims: int) -> Any:
    return value if isinstance(value, str) else tuple(map(int, np.broadcast_to(value, dims)))


def _weighted(layer: Any, node: Any, options: Options) -> nn.Module:
    layer.weight = nn.Parameter(finite("weight", tensor_of("weight", node.weight), options.dtype))
    bias = getattr(node, "bias", None)
    if bias is not None:
        bias = finite("bias", tensor_of("bias", bias), options.dtype)
        bias = nn.Parameter(bias.expand(len(layer.weight)).clone())
    layer.bias = bias
    return layer


def _linear(node: Any, shape: Shape, options: Options) -> nn.Module:
    if len(node.weight.shape) != 2 or shape != tuple(node.weight.shape[1:]):
        raise ValueError(f"its weight has the shape {tuple(node.weight.shape)}")
    return _weighted(nn.Linear(shape[0], len(node.weight), device="meta"), node, options)


def _convolution(node: Any, shape: Shape, options: Options) -> nn.Module:
    kind, dims = (nn.Conv1d, 1) if isinstance(node, nir.Conv1d) else (nn.Conv2d, 2)
    (features, channels, *kernel), groups = node.weight.shape, int(node.groups)
    if len(shape) != dims + 1 or shape[0] != channels * groups:
        raise ValueError(f"it takes {channels * groups} channel(s) of {dims} dimension(s)")
    sizes = [_sizes(each, dims) for each in (kernel, node.stride, node.padding, node.dilation)]
    layer = kind(shape[0], features, *sizes, groups=groups, device="meta")  # type: ignore[misc]
    return _weighted(layer, node, options)


def _pool(node: Any, shape: Shape, options: Options) -> nn.Module:
    if len(shape) != 3:
        raise ValueError("it takes channels of 2 dimensions")
    kernel, stride, padding = (_sizes(v, 2) for v in (node.kernel_size, node.stride, node.padding))
    kind = SumPool2d if isinstance(node, nir.SumPool2d) else nn.AvgPool2d
    return kind(kernel, stride, padding)


def _flatten(node: Any, shape: Shape, options: Options) -> nn.Module:
    dims = (int(node.start_dim), int(node.end_dim))
    start, end = (dim + len(shape) + 1 if dim < 0 else dim + 1 - options.has_batch for dim in dims)
    if start < 1:
        raise ValueError("it flattens the batch")
    return nn.Flatten(start, end)


def _neuron(node: Any, shape: Shape, options: Options) -> nn.Module:
    constants = neuron_constants(node, shape, options.dt, options.dtype)
    return Neuron(options.surrogate_function, **constants)


def _threshold(node: Any, shape: Shape, options: Options) -> nn.Module:
    threshold = rounded_down(spread("threshold", node.threshold, shape), options.dtype)
    return Threshold(options.surrogate_function, threshold)


def _delay(node: Any, shape: Shape, options: Options) -> nn.Module:
    steps = delay_in_steps(spread("delay", node.delay, shape), options.dt)
    return Delay(steps.reshape((1,) * (len(shape) - steps.dim()) + steps.shape))


def _scale(node: Any, shape: Shape, options: Options) -> nn.Module:
    scale = spread("scale", node.scale, shape).expand(np.shape(node.scale))
    return Scale(finite("scale", scale, options.dtype).clone())


LAYERS: dict[type, Callable[[Any, Shape, Options], nn.Module]] = {
    **dict.fromkeys((nir.Input, nir.Output), lambda *_: nn.Identity()),
    **dict.fromkeys((nir.Linear, nir.Affine), _linear),
    **dict.fromkeys((nir.Conv1d, nir.Conv2d), _convolution),
    **dict.fromkeys((nir.AvgPool2d, nir.SumPool2d), _pool),
    nir.Flatten: _flatten,
    nir.Scale: _scale,
    nir.Threshold: _threshold,
    nir.Delay: _delay,
    **dict.fromkeys(NEURONS, _neuron),
}


def read(source: Any) -> nir.NIRGraph:
    if isinstance(source, nir.NIRGraph):
        return source
    if not isinstance(source, (str, os.PathLike)):
        raise ArgumentError(f"Expected a NIRGraph or a path, but got {type(source).__name__}.")
    with open(source, "rb") as file:
        try:
            # Its own check refuses grouped and oblong kernels, and the files of some libraries.
            return nir.read(file, type_check=False)
        except Exception as error:
            raise ValueError(
                f"{os.fspath(source)} is not a graph that nir {nir.version} can read: {error!r}. "
                "Expected a file that nir.write made from a NIRGraph."
            ) from error


def _keys(names: Iterable[str]) -> dict[str, str]:
    """A name for each that a module's child can have. Export writes it into Python source."""
    keys: dict[str, str] = {}
    taken = {"", *dir(nn.ModuleDict()), *keyword.kwlist}
    for name in sorted(names):
        key = name.replace(".", "_")
        while key in taken:
            key += "_"
        taken.add(key)
        keys[name] = key
    return keys


def _input_shape(name: str, node: nir.Input, options: Options) -> Shape:
    sizes = node.input_type.get("input")
    shape = () if sizes is None else tuple(int(size) for size in sizes)[options.has_batch :]
    if min(shape, default=0) < 1:
        raise ValueError(f"Expected the input {name!r} to have a shape, but it has {sizes}.")
    return shape


def _layer(name: str, node: Any, shape: Shape, options: Options) -> tuple[nn.Module, Shape]:
    """The module, and the shape of its result."""
    try:
        layer = LAYERS[type(node)](node, shape, options)
        if isinstance(layer, (Neuron, Delay, Threshold)):
            return layer, shape
        return layer, tuple(layer(torch.zeros(1, *shape, dtype=options.dtype)).shape[1:])
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(
            f"Cannot import the {type(node).__name__} node {name!r}, with an input of shape "
            f"{shape}: {str(error).rstrip('.')}."
        ) from error


def _network(graph: nir.NIRGraph, options: Options, strict: bool) -> Network:
    nodes, edges = flattened(graph)
    for name, node in nodes.items():
        if type(node) not in LAYERS:
            raise ValueError(
                f"Cannot import the {type(node).__name__} node {name!r}. Expected one of "
                f"{', '.join(kind.__name__ for kind in LAYERS)}."
            )
    inputs, outputs = sorted(graph.inputs), sorted(graph.outputs)
    if not inputs or not outputs:
        raise ValueError("Expected a graph with an Input node and an Output node.")

    shapes = {name: _input_shape(name, nodes[name], options) for name in inputs}
    sources = {name: sorted(a for a, b in edges if b == name) for name in nodes}
    made, taken = {}, {}
    for name in reached(nodes, edges, inputs):
        taken[name] = next(shapes[source] for source in sources[name] if source in shapes)
        made[name], shapes[name] = _layer(name, nodes[name], taken[name], options)
    for a, b in edges:
        if shapes[a] != taken[b]:
            raise ValueError(
                f"The node {b!r} sums inputs of the shapes {taken[b]} and, from {a!r}, "
                f"{shapes[a]}. Expected one shape."
            )

    delays = {name: layer for name, layer in made.items() if isinstance(layer, Delay)}
    listed, order, late = schedule(nodes, edges, inputs, delays)
    keys, wires = _keys(nodes), []
    for name in (name for name in order if name in made):
        now = tuple(keys[source] for source in sources[name] if (source, name) not in late)
        before = tuple(keys[source] for source in sources[name] if (source, name) in late)
        layer = made[name]
        count = len(layer.at_rest()) if isinstance(layer, (Neuron, Delay)) else 0
        wires.append(Wire(keys[name], now, before, count))
    layers = nn.ModuleDict({keys[name]: made[name] for name in listed if name in made})
    ends = (tuple(keys[name] for name in names) for names in (inputs, outputs))
    step = Step(layers, tuple(wires), *ends)
    return Network(step, {keys[name]: shape for name, shape in shapes.items()}, strict)


def build(graph: nir.NIRGraph, options: Options, strict: bool) -> Network:
    try:
        return _network(graph, options, strict)
    except ValueError:
        # Some libraries leave the batch of their example in the shapes.
        with contextlib.suppress(ValueError):
            return _network(graph, options._replace(has_batch=True), strict)
        raise
