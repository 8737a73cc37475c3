"""How much memory a call keeps for backward, and how much it takes at its peak."""

import ctypes
import math
import re
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from bench.contestants import PEERS, flexsn_layer
from bench.timing import unless_missing
from bench.workloads import Workload
from flexsn.runtime.pool import POOL


def saved_bytes(function: Callable[[], object]) -> int:
    """The memory behind the tensors that autograd saves."""
    storages = {}

    def pack(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        function()
    return sum(storages.values())


def kept_bytes(work: Workload, backend: str = "cpu") -> float:
    """Per neuron and step."""
    inputs, parameters, _ = work.tensors("cpu")
    layer = flexsn_layer(work, parameters, backend=backend)
    return saved_bytes(lambda: layer(*(x.requires_grad_() for x in inputs))) / inputs[0].numel()


def kept_by_peers(work: Workload) -> dict[str, float | None]:
    """The same, for those that use autograd."""

    def kept(name: str) -> float:
        train = PEERS[name](work, *work.tensors("cpu")).train
        train()
        return saved_bytes(train) / math.prod(work.shape)

    return {name: unless_missing(kept, name) for name in PEERS if name != "JAX"}


def peak_bytes(function: Callable[[], object]) -> int:
    """How far the resident memory of the process rises during a call. Linux only."""

    def status(field: str) -> int:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) << 10

    POOL.clear()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before
