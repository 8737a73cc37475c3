"""`python -m flexsn --check`: runs the trials that suit a device, on each of its backends."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from flexsn import neuron
from flexsn.backends import registry
from flexsn.errors import Unfusable
from flexsn.testing import cycle_timing, trials

_SECONDS = 180  # No trial starts later than this.
_WIDTHS = (128, 256, 512, 1024)  # Of the recurrent layers that are timed.
FAILED = "FAILED"


def _anywhere(backend: str, device: torch.device) -> bool:
    return True


def _on_cuda(backend: str, device: torch.device) -> bool:
    return device.type == "cuda"


def _has_gpu_kernels(backend: str, device: torch.device) -> bool:
    return backend != "cpu"


def _has_products(backend: str, device: torch.device) -> bool:
    return registry.BACKENDS[backend].rows is not None


def _has_blocks_of_rows(backend: str, device: torch.device) -> bool:
    return _has_gpu_kernels(backend, device) and _has_products(backend, device)


def _is_the_default(backend: str, device: torch.device) -> bool:
    return backend == registry.resolve("auto", device)


class Trial(NamedTuple):
    title: str
    run: Callable[[str, torch.device], str]  # It takes a backend, and raises if it fails.
    suits: Callable[[str, torch.device], bool] = _anywhere


def _trials() -> Iterator[Trial]:
    """The most telling come first, since time may run out."""
    given = functools.partial
    yield Trial("LIFNode", given(trials.stock, neuron.LIFNode))
    yield Trial("tau of 1.7", given(trials.stock, given(neuron.LIFNode, tau=1.7)))
    yield Trial("Recurrent", trials.recurrent)
    yield Trial("flexsn.compile", trials.compiled_loop, _is_the_default)
    yield Trial("whole network", trials.whole_network)
    yield Trial("128-bit accesses", trials.wide_accesses, _has_gpu_kernels)
    for rows in (2, 4):
        blocks = given(trials.rows_to_a_block, rows)
        yield Trial(f"blocks of {rows} rows", blocks, _has_blocks_of_rows)
    yield Trial("chunks", trials.chunks)
    yield Trial("packing", trials.packing)
    yield Trial("autocast float16", given(trials.under_autocast, torch.float16))
    yield Trial("autocast bfloat16", given(trials.under_autocast, torch.bfloat16))
    for width in _WIDTHS:
        yield Trial(f"cycle of {width}", given(cycle_timing.report, width), _has_products)
    yield Trial("CUDA graph", trials.cuda_graph, _on_cuda)
    yield Trial("reduce-overhead", trials.reduce_overhead, _on_cuda)
    for name in neuron.__all__:
        if (
            name.endswith("Node")
            and name not in ("BaseNode", "LIFNode")
            and "MultiStep" not in name
        ):
            yield Trial(name, given(trials.stock, getattr(neuron, name)))


def _usable(device: torch.device) -> Iterator[tuple[str, str | None]]:
    """The backends for this kind of device, each with what keeps it from running."""
    for backend in (name for name in registry.BACKENDS if registry.serves(name, device)):
        try:
            registry.check(backend, device)
            yield backend, None
        except Unfusable as refusal:
            yield backend, str(refusal)


def _outcome(trial: Trial, backend: str, device: torch.device) -> str:
    torch.manual_seed(0)
    try:
        return f"ok: {trial.run(backend, device)}"
    except Exception as error:
        return f"{FAILED}: {type(error).__name__}: {error}"


def check(device: torch.device) -> Iterator[tuple[str, str]]:
    """A title and an outcome for each trial."""
    deadline, backends = time.monotonic() + _SECONDS, dict(_usable(device))
    yield from ((name, f"unavailable: {why}") for name, why in backends.items() if why)
    if all(backends.values()):
        yield "kernels", f"{FAILED}: no backend can run on {device}"
    for trial in _trials():
        for backend, obstacle in backends.items():
            if obstacle is None and trial.suits(backend, device):
                late = time.monotonic() > deadline
                outcome = "not run, for lack of time" if late else _outcome(trial, backend, device)
                yield f"{backend} {trial.title}", outcome
