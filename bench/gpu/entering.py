"""What a contestant does in its own process before it is timed."""

import gc
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from bench import contestants
from bench.contestants import Entry
from bench.gpu import networks
from bench.gpu.agreement import sparse_weights
from bench.gpu.rows import ROWS, SMALL_ROWS
from bench.models import Model
from bench.processes import Jobs, NotApplicable
from bench.speed import excerpt
from bench.timing import DEVICE, seconds
from bench.workloads import Workload

# Each neuron and step reads x and writes a spike, and then reads x and a gradient and writes one.
LEAST_ELEMENTS_MOVED = 5


def _copy(work: Workload, *_: Any) -> Entry:
    """It moves as many bytes as a training step of the layer must."""
    size = math.prod(work.shape) * LEAST_ELEMENTS_MOVED // 2
    source, target = (torch.ones(size, dtype=work.dtype, device=DEVICE) for _ in range(2))
    return Entry(lambda: [target.copy_(source)], None, checked=0)


_ON_A_LAYER = {
    "flexsn": contestants.ours,
    "loop": contestants.eager,
    "torch.compile": contestants.compiled,
    "JAX": contestants.jax_scan,
    "SpikingJelly": contestants.spikingjelly_node,
    "copy": _copy,
}
_ON_A_NETWORK = {
    "flexsn": networks.ours,
    "loop": networks.loop,
    "torch.compile": networks.unrolled,
    "compiled step": networks.compiled_step,
    "JAX": networks.jax_layers,
    "SpikingJelly": networks.spikingjelly_layers,
}


class Report(NamedTuple):
    first_call: float  # In seconds, with the capture if it is in a graph.
    peak: int | None  # The most bytes that a step takes, beyond those of its inputs and weights.
    results: list[np.ndarray]  # Excerpts of those that must agree.
    expected: list[np.ndarray] | None = None  # They stand in for the loop's, for another function.


class _InAGraph:
    """A step in a CUDA graph. It is captured at the first call, and again after `release`."""

    def __init__(self, step: Callable[[], Sequence[Any]]) -> None:
        self._step, self._stream, self._is_warm = step, torch.cuda.Stream(), False
        self.release()

    def __call__(self) -> Sequence[Any]:
        if self._graph is None:
            self._capture()
        self._graph.replay()
        return self._results

    def release(self) -> None:
        self._graph, self._results = None, []

    def _capture(self) -> None:
        torch.cuda.synchronize()
        if not self._is_warm:  # Builds and tuning cannot be captured.
            with torch.cuda.stream(self._stream):
                self._step()
                self._step()
            self._is_warm = True
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=self._stream):
            self._results = [result.detach() for result in self._step()]
        self._graph = graph


def _require_triton() -> None:
    if DEVICE != "cuda":
        raise NotApplicable("its kernels need a GPU")
    from spikingjelly.activation_based import functional

    chosen = functional.neuron_implementation("lif", torch.device(DEVICE))
    if chosen["implementation"] != "triton":
        raise NotApplicable("it does not choose its Triton kernels", str(chosen))


def _made(make: Callable[..., Entry], work: Workload | Model) -> tuple[Entry, nn.Module]:
    """The entry, and the module that has its weights."""
    if isinstance(work, Workload):
        return make(work, *work.tensors(DEVICE)), nn.Module()
    torch.manual_seed(0)
    net = work.make().to(DEVICE)
    return make(net, work), net


def _checked_results(step: Callable[[], Any], entry: Entry, net: nn.Module) -> list[np.ndarray]:
    with sparse_weights(net):
        entry.reload()
        torch.manual_seed(1)
        results = [excerpt(result) for result in step()[: entry.checked]]
    entry.reload()
    return results


def _peak(step: Callable[[], object], entry: Entry) -> int | None:
    if entry.peak is not None:
        return entry.peak()
    if DEVICE != "cuda":
        return None
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    step()
    return torch.cuda.max_memory_allocated() - before


def set_up(title: str, is_small: bool, name: str, in_a_graph: bool) -> tuple[Jobs, Report]:
    """The jobs are "train", and "rest", which gives the card's memory back until the next call."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would take most of the card.
    warnings.filterwarnings("ignore", "TensorFloat32")  # Everyone multiplies in float32.
    if name == "SpikingJelly":
        _require_triton()
    row = (SMALL_ROWS if is_small else ROWS)[title]
    work = row.work
    entry, net = _made((_ON_A_LAYER if isinstance(work, Workload) else _ON_A_NETWORK)[name], work)
    step = _InAGraph(entry.train) if in_a_graph else entry.train

    def rest() -> None:
        if in_a_graph:
            step.release()
        gc.collect()
        torch.cuda.empty_cache()

    # Norms are all that noise leaves to compare, and they vary least with dense weights.
    first_call, thinned = seconds(step), nn.Module() if row.is_random else net
    results = _checked_results(step, entry, thinned)
    rest()
    gc.freeze()  # What the compilers have left would make each collection slow.
    report = Report(first_call, _peak(step, entry), results)
    rest()
    if name == "SpikingJelly" and isinstance(work, Model):
        plain, its_net = _made(networks.loop_by_layers, work)
        report = report._replace(expected=_checked_results(plain.train, plain, its_net))
        rest()
    return {"train": step, "rest": rest}, report
