"""The kernel backends, and which of them a name and a device stand for."""

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flexsn.backends import dense_products
from flexsn.backends.cpu import emit as c_emit
from flexsn.backends.cpu import event_products
from flexsn.backends.cpu import launch as c_launch
from flexsn.backends.cpu import panels as c_panels
from flexsn.backends.cpu import products as c_products
from flexsn.backends.cpu.table import FX_TO_C
from flexsn.backends.cpu.toolchain import find_compiler
from flexsn.backends.cuda import driver as cuda_driver
from flexsn.backends.cuda import emit as cuda_emit
from flexsn.backends.cuda import launch as cuda_launch
from flexsn.backends.cuda.table import FX_TO_CUDA
from flexsn.backends.geometry import Geometry
from flexsn.backends.gpu import card, row_cost
from flexsn.backends.triton import emit as triton_emit
from flexsn.backends.triton import launch as triton_launch
from flexsn.backends.triton import row_kernel as triton_rows
from flexsn.backends.triton.table import FX_TO_TRITON
from flexsn.errors import DeviceError, Unfusable
from flexsn.plan.division import Job, StepBytes
from flexsn.plan.kernel import Kernel
from flexsn.plan.residuals import Policy
from flexsn.plan.row_plan import RowPlan

logger = logging.getLogger("flexsn")
# It is bound to the layouts of some tensors. Of each of its own, it uses only the address.
Launch = Callable[..., None]


class Launcher(Protocol):
    def bind(self, geometry: Geometry, tensors: Sequence[Tensor], /) -> Launch:
        """A function that runs the kernel on any tensors that are laid out like these."""


class RowLauncher(Protocol):
    # Otherwise it finds each state's first value in the memory where it leaves the last.
    takes_first_states: bool

    def bind(self, steps: int, tensors: Sequence[Tensor], weights: Sequence[Tensor], /) -> Launch:
        """Each slot but scratch has a tensor, and any first values of the states follow those.

        All of them are `[T, rows, width]`. Each weight is a stack of matrices.
        """


class Rows(NamedTuple):
    """How a backend runs a cycle with products as one kernel."""

    takes: Callable[[RowPlan, torch.device], bool]
    emit: Callable[[RowPlan, torch.device], str]
    build: Callable[[RowPlan, torch.device], RowLauncher]  # Raises Unfusable.
    lacks: Callable[[RowPlan], str] = lambda plan: ""  # Why it has no code for a plan.


class SmallJob(NamedTuple):
    """Up to these sizes, a whole step runs as one kernel over rows."""

    multiplications: int  # Those of the products in all steps.
    weights: int  # The elements of all weights, which that kernel packs at each call.


class ShortJob(NamedTuple):
    """A kernel over rows lays its weights out at each call. Such a job's cycles are stepped."""

    steps: int  # It has fewer than these.
    weights: int  # The weights on its cycles have at least so many elements.


class Backend(NamedTuple):
    table: Mapping[Any, str]
    emit: Callable[[Kernel], str]
    build: Callable[[Kernel], Launcher]  # Raises Unfusable.
    check: Callable[[torch.device], object]  # Raises Unfusable if no kernel can run there.
    policy: Policy = Policy.EVERYTHING
    rows: Rows | None = None
    multiply: Callable[[Tensor, Tensor, Tensor], None] = dense_products.multiply
    sum_products: Callable[[Tensor, Tensor], Tensor] = dense_products.sum_products
    has_fast_channels_last: bool = False  # Torch's convolutions and pooling are faster so.
    builds_side_by_side: bool = False  # Each build is a process of its own.
    # The values of a block of steps may always take so much. With half of this, whole models train
    # up to a fifth more slowly on a CPU.
    block_bytes: int = 48 << 20
    # In training, it may ask for blocks of more steps.
    preferred_steps: Callable[[Job, StepBytes], int] | None = card.preferred_steps
    small_job: SmallJob | None = None
    short_job: ShortJob | None = None
    knows_its_speed: bool = False  # `runtime.prospects` can tell where a loop would be faster.
    # Within this context some tensors do not change, so what is made of them can be used again.
    unchanging: Callable[[Sequence[Tensor]], Any] = contextlib.nullcontext


BACKENDS = {
    "cpu": Backend(
        FX_TO_C,
        c_emit.emit,
        c_launch.Launcher,
        lambda device: find_compiler(),
        policy=Policy.CHECKPOINTS,
        rows=Rows(
            takes=lambda plan, device: True,
            emit=lambda plan, device: c_emit.emit(plan.kernel),
            build=lambda plan, device: c_products.Launcher(plan),
        ),
        multiply=event_products.multiply,
        sum_products=event_products.sum_products,
        has_fast_channels_last=True,
        builds_side_by_side=True,
        preferred_steps=None,
        small_job=SmallJob(multiplications=1 << 22, weights=1 << 18),
        short_job=ShortJob(steps=16, weights=1 << 20),
        knows_its_speed=True,
        unchanging=c_panels.unchanging,
    ),
    "triton": Backend(
        FX_TO_TRITON,
        triton_emit.emit,
        triton_launch.Launcher,
        triton_launch.options_for,
        rows=Rows(
            row_cost.is_worthwhile, triton_rows.emit, triton_rows.Launcher, triton_rows.lacks
        ),
    ),
    "cuda": Backend(FX_TO_CUDA, cuda_emit.emit, cuda_launch.Launcher, cuda_driver.gpu_of),
}
# The backends that a name stands for, in the order in which they are tried.
NAMES = {
    "auto": ("cpu", "triton", "cuda"),
    **{name: (name,) for name in BACKENDS},
    "inductor": ("triton",),
    "cupy": ("cuda", "triton"),
}


def serves(backend: str, device: torch.device) -> bool:
    if backend == "triton":
        return device.type in ("cuda", "xpu")
    return device.type == backend and not (backend == "cuda" and torch.version.hip)


def check(backend: str, device: torch.device) -> None:
    """Raises Unfusable. A device that is not there has fake tensors, and launches nothing."""
    if device.type != "meta" and torch.get_device_module(device.type).is_available():
        BACKENDS[backend].check(device)


def _first_usable(name: str, candidates: Sequence[str], device: torch.device) -> str:
    """If none is, the first, whose refusal the caller then meets."""
    refusals: list[Unfusable] = []
    for backend in candidates:
        try:
            check(backend, device)
        except Unfusable as refusal:
            refusals.append(refusal)
            continue
        if refusals and name == "auto":
            logger.warning("flexsn uses the backend %r on %s. %s", backend, device, refusals[0])
        return backend
    logger.warning("flexsn has no kernels for %s. %s", device, "\n".join(map(str, refusals)))
    return candidates[0]


@functools.cache
def resolve(name: str, device: torch.device) -> str | None:
    """The kernel backend for tensors on a device, or None if "auto" finds none."""
    candidates = [backend for backend in NAMES[name] if serves(backend, device)]
    if device.type == "meta":
        return NAMES[name][0]
    if candidates:
        return _first_usable(name, candidates, device) if candidates[1:] else candidates[0]
    if name == "auto":
        return None
    if "triton" in NAMES[name] and device.type == "cpu" and triton_launch.is_interpreted():
        return "triton"
    if name == "cupy":  # Published models have it written into them.
        logger.warning("backend='cupy' is for NVIDIA GPUs. On %s, flexsn uses 'auto'.", device)
        return resolve("auto", device)
    advice = (
        "Move the layer and its inputs to a device that it serves, or use 'auto', which picks a "
        "backend by the device, or 'torch' for the plain loop. An exported program keeps the "
        "backend that it was exported with."
    )
    if "triton" in NAMES[name]:
        advice += (
            " Triton's interpreter takes CPU tensors if Python starts with TRITON_INTERPRET=1."
        )
    raise DeviceError(f"backend={name!r} cannot run {device.type} tensors. {advice}")
