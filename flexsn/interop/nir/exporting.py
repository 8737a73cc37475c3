"""Runs a copy of a network under the recorder, and checks that the graph is all there is to it."""

import copy
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import nir
import numpy as np
import torch
from torch import Tensor, nn

from flexsn import functional
from flexsn.errors import ShapeError
from flexsn.interop.nir.operators import NirWriter, Signal
from flexsn.interop.nir.recorder import Recorder, blaming
from flexsn.modules.base import ScanModule
from flexsn.modules.states import live_values


class _Library(NamedTuple):
    name: str
    neurons: str  # A pattern for the full name of a class that each of its neurons derives from.
    exporter: str


_LIBRARIES = (
    _Library("snnTorch", r"snntorch\._neurons\.", "snntorch.export_nir.export_to_nir"),
    _Library(
        "SpikingJelly",
        r"spikingjelly\.\w+\.neuron\.",
        "spikingjelly.activation_based.nir_exchange.export_to_nir",
    ),
    _Library("Norse", r"norse\..*\.(SNN\w*|CobaLIFCell|LILinearCell)$", "norse.torch.to_nir"),
)


def _described(module: nn.Module, path: str) -> str:
    return f"the {type(module).__name__} {path!r}" if path else f"the {type(module).__name__}"


def _outer_modules(module: nn.Module, path: str = "") -> Iterator[tuple[nn.Module, str]]:
    """All but those inside flexsn's layers."""
    yield module, path
    for name, child in () if isinstance(module, ScanModule) else module.named_children():
        yield from _outer_modules(child, f"{path}.{name}".lstrip("."))


def _refuse_other_libraries(net: nn.Module) -> None:
    """The recorder would stop at some operator inside such a neuron, and blame that."""
    for path, module in net.named_modules():
        bases = [f"{kind.__module__}.{kind.__name__}" for kind in type(module).__mro__]
        for library in () if isinstance(module, ScanModule) else _LIBRARIES:
            if any(re.match(library.neurons, base) for base in bases):
                raise ValueError(
                    f"Cannot export {_described(module, path)}: it is a neuron of {library.name}, "
                    "and to_nir knows only flexsn's. Replace it with one from flexsn.neuron, or "
                    f"export the network with {library.exporter}."
                )


def _fresh_copy(net: nn.Module) -> nn.Module:
    for path, module in net.named_modules():
        if module._forward_hooks or module._forward_pre_hooks:
            raise ValueError(
                f"Cannot export {_described(module, path)}: NIR cannot hold its hooks. Remove them."
            )
    kept = (v for module in net.modules() for v in (*vars(module).values(), *module.buffers(False)))
    twin = copy.deepcopy(
        net, {id(v): v.detach().clone() for v in kept if isinstance(v, Tensor) and not v.is_leaf}
    )
    functional.reset_net(twin)
    functional.set_backend(twin, "torch")
    return twin


class _Calls:
    """Successive calls of one network. Hooks tell the recorder where it is."""

    def __init__(self, net: nn.Module, example: Tensor, dt: float) -> None:
        self.net, self.example, self.dt = net, example, dt
        self.paths = dict(_outer_modules(net))
        layers = [module for module in self.paths if isinstance(module, ScanModule)]
        modes = {layer._step_mode for layer in layers}
        if len(modes) > 1:
            raise ValueError(
                "Cannot export layers of both step modes. Choose one with functional.set_step_mode."
            )
        self.timed = modes == {"m"}
        if example.dim() < 2 + self.timed or not example.numel():
            raise ShapeError(
                f"Expected an example of shape [{'T, ' * self.timed}batch, features, ...], "
                f"but got {tuple(example.shape)}."
            )
        self.left: dict[nn.Module, list[Tensor]] = {layer: [] for layer in layers}
        self.running: list[tuple[str, list[Signal]]] = []
        for module in self.paths:
            module.register_forward_pre_hook(self._enter, with_kwargs=True)
            module.register_forward_hook(self._leave)

    @staticmethod
    def _states(layer: nn.Module) -> list[Any]:
        parts = [module for module in layer.modules() if isinstance(module, ScanModule)]
        return [state for part in parts for state in live_values(part)]

    def _require_own_states(self, layer: nn.Module) -> None:
        """A reset between whole sequences changes nothing in them."""
        states = self._states(layer)
        if list(map(id, states)) != list(map(id, self.left[layer])) and (states or not self.timed):
            raise ValueError("forward assigns or resets its states, which NIR cannot express")

    def _enter(self, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        recorder, path, results = self.recorder, self.paths[module], []
        outer, recorder.graph.place = recorder.graph.place, path
        if isinstance(module, ScanModule):
            recorder.paused = True
            with blaming(_described(module, path)):
                if module in self.called:
                    raise ValueError(
                        "it is called twice. Use a neuron for each place, and no loop over time"
                    )
                self.called.add(module)
                self._require_own_states(module)
                results = recorder.layer(module, (*args, *kwargs.values()))
        self.running.append((outer, results))

    def _leave(self, module: nn.Module, args: Any, result: Any) -> None:
        recorder = self.recorder
        recorder.graph.place, signals = self.running.pop()
        if isinstance(module, ScanModule):
            self.left[module] = self._states(module)
            for state in self.left[module]:
                recorder.mark(state, "it uses a neuron's state, and NIR gives only its output")
            results = result if isinstance(result, tuple) else (result,)
            for tensor, signal in zip(results, signals, strict=True):
                if tensor.shape != signal.lead + signal.shape:
                    raise ValueError(
                        f"Cannot export {_described(module, self.paths[module])}: its constants "
                        "are larger than its input."
                    )
                recorder.mark(tensor, signal)
            recorder.paused = False

    def record(self) -> NirWriter:
        x, split = self.example.detach().clone(), 1 + self.timed
        lead, shape = tuple(x.shape[:split]), tuple(x.shape[split:])
        self.recorder: Recorder = Recorder(lead, self.dt)
        self.called: set[nn.Module] = set()
        graph, start = self.recorder.graph, Signal((), lead, shape, x.dtype)
        self.recorder.mark(x, graph.add(nir.Input(np.array(shape)), start))
        with self.recorder:
            result = self.net(x)
        for layer in self.left:
            with blaming(_described(layer, self.paths[layer])):
                self._require_own_states(layer)
        results = list(result) if isinstance(result, (tuple, list)) and result else [result]
        for number, y in enumerate(results):
            with blaming("the network's result"):
                signal = self.recorder.signal(y)
            # Files keep no order but that of the names.
            suffix = f"_{number:0{len(str(len(results) - 1))}}" * (len(results) > 1)
            graph.add(nir.Output(np.array(signal.shape)), signal, name=f"output{suffix}")
        return graph


def _finished(graph: NirWriter) -> nir.NIRGraph:
    """Without the nodes that no output depends on, which nir would give outputs of their own."""
    links = nx.DiGraph(graph.edges)
    ends = [name for name, node in graph.nodes.items() if isinstance(node, nir.Output)]
    used = set(ends).union(*(nx.ancestors(links, name) for name in ends))
    nodes = {name: node for name, node in graph.nodes.items() if name in used}
    return nir.NIRGraph(nodes, [edge for edge in graph.edges if edge[1] in used])


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")


def export(net: nn.Module, example: Tensor, dt: float) -> nir.NIRGraph:
    _refuse_other_libraries(net)
    with torch.no_grad(), torch.random.fork_rng([]), torch.compiler.set_stance("force_eager"):
        calls = _Calls(_fresh_copy(net), example, dt)
        # A second call shows noise, and what the first has kept.
        first, second = _finished(calls.record()), _finished(calls.record())
    if not _equal(first.to_dict(), second.to_dict()):
        raise ValueError(
            "Cannot export a network whose weights or layers change from call to call, "
            "since a NIR graph is fixed. Call net.eval() if that stops it."
        )
    return first
