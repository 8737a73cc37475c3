"""Runs `make_fx` over one step and its vector-Jacobian product."""

import contextlib
import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor, fx
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks

from flexsn.capture.pausing import unwatched, watched
from flexsn.errors import CoreFailure, SideEffect, Unfusable, uncatchable
from flexsn.host import private_torch, threads
from flexsn.ir.draws import is_random
from flexsn.ir.evaluate import order_of
from flexsn.stepping.step import Step
from flexsn.trace.composites import decompositions
from flexsn.trace.hoisting import HoistingMode
from flexsn.trace.leaves import Leaf, reached
from flexsn.trace.screening import ScreeningMode
from flexsn.trace.setting import Orders, Setting
from flexsn.trace.transcript import Exchange

T = TypeVar("T")
_lock = threading.Lock()  # make_fx keeps state in globals.
_LONGEST_WAIT = 60  # Seconds.


class _Thread(threading.local):
    tracing = False


_local, _worker = _Thread(), threads.Worker()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_lock._at_fork_reinit)  # type: ignore[attr-defined]


def is_tracing() -> bool:
    return _local.tracing


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Silence torch in the tracing thread. `catch_warnings` would undo other threads' filters."""
    torch_here = SimpleNamespace(match=lambda module: is_tracing() and module.startswith("torch"))
    entry: Any = ("ignore", None, Warning, torch_here, 0)
    filters: Any = warnings.filters
    logger = logging.getLogger(private_torch.FAKE_TENSOR_LOGGER)

    def elsewhere(_: Any) -> bool:
        return not is_tracing()

    filters.insert(0, entry)
    logger.addFilter(elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(elsewhere)
        with contextlib.suppress(ValueError):
            filters.remove(entry)


@contextlib.contextmanager
def _turn() -> Iterator[None]:
    """The trace before this one may be waiting for a lock that this thread holds."""
    if not _lock.acquire(timeout=_LONGEST_WAIT):
        raise Unfusable(f"another thread has been tracing for {_LONGEST_WAIT} seconds")
    try:
        yield
    finally:
        _lock.release()


@contextlib.contextmanager
def _as_in_a_new_thread(setting: Setting) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(saved_tensors_hooks(Tensor.detach, lambda saved: saved))
        stack.enter_context(private_torch.without_fake_gpu())
        if setting.autocast:  # The step turns it on again, for its forward pass alone.
            stack.enter_context(torch.autocast(setting.device.type, enabled=False))
        yield


def isolated(function: Callable[[], T], setting: Setting) -> T:
    """Call a function in another thread, which has the caller's setting and none of its modes.

    It runs in this thread if Python starts no other, or if it needs a lock that this one holds.
    """

    def run() -> T:
        with contextlib.ExitStack() as stack:
            _local.tracing = True
            stack.callback(setattr, _local, "tracing", False)
            if setting.gpu is not None:
                stack.enter_context(torch.get_device_module(setting.device).device(setting.gpu))
            if setting.default_device is not None:
                stack.enter_context(setting.default_device)
            return function()

    if missing := private_torch.MISSING["tracing"]:
        raise Unfusable(f"this release of torch lacks {missing[0]}", advice="Upgrade flexsn.")
    # The modes that torch.export uses are global, and so must be suspended.
    with unwatched(), _turn(), private_torch.without_modes(), _hushed():
        try:
            if running := _worker.submit(run):
                return threads.result_of(running)
        except threads.HeldByCaller as needed:
            # In the caller's thread, no other tracer or profiler can be set aside.
            recorded = torch.compiler.is_compiling() or setting.any_batch
            if recorded or private_torch.under_functorch() or sys.getprofile() is not None:
                advice = "Make the first call without holding it."
                raise Unfusable(f"it can reach {needed}", advice=advice) from None
        with _as_in_a_new_thread(setting):
            return run()


@contextlib.contextmanager
def as_in(setting: Setting) -> Iterator[None]:
    """With the gradient mode and the autocast of the call."""
    device = setting.device.type if setting.autocast else "cpu"
    autocast = torch.autocast(device, setting.autocast, bool(setting.autocast))
    with torch.set_grad_enabled(setting.grad), autocast:
        yield


def _drop_size_probes(graph: fx.Graph) -> None:
    """The gradient of `sgn` is a special zero. Operators on it find their sizes by meta tensors."""
    for node in reversed(graph.nodes):
        example, op = node.meta.get("val"), node.target
        probes = getattr(op, "namespace", "") == "prims" or op is torch.ops.aten._to_copy.default
        if probes and not node.users and isinstance(example, Tensor) and example.is_meta:
            graph.erase_node(node)


class Recording:
    """The graph of one step, and the fake tensors at its ends."""

    def __init__(
        self,
        step: Step,
        hoisting: HoistingMode,
        names: Sequence[str],
        shapes: Sequence[Sequence[int]],
        setting: Setting,
        orders: Orders | None = None,
    ) -> None:
        """Without `orders`, the inputs and the states are contiguous."""
        self.hoisting, self.attributes = hoisting, step.attributes
        self.arguments: list[Leaf] = []
        self.results: list[Tensor] = []
        self.transcript: list[Exchange] = []
        self.returned: list[Tensor] = []  # What the step gave, with any captured tensor as it is.
        self.cotangents: list[Leaf | None] = []
        self.reaches: list[list[Leaf]] = []
        self.differentiated: list[Leaf] = []
        self.backward_refusal: Unfusable | None = None

        def joint() -> list[Tensor | None]:
            for index, (name, dtype) in enumerate(zip(names, setting.dtypes, strict=True)):
                grad = setting.grad and dtype.is_floating_point
                order = orders[index] if orders else None
                leaf = self.hoisting.leaf(name, dtype, shapes[index], setting.device, grad, order)
                leaf.shared = index < setting.num_inputs
                self.arguments.append(leaf)
            screening = ScreeningMode(self.hoisting)
            with self.hoisting, screening:
                self._forward(step, setting, screening)
                screening.backward = True
                return [*self.results, *self._backward(setting)]

        record = private_torch.make_fx(watched(joint), decompositions(), "fake")
        with torch.autograd.set_multithreading_enabled(False), unwatched():
            self.module: fx.GraphModule = record()
        _drop_size_probes(self.module.graph)

    @property
    def statics(self) -> list[Leaf]:
        return list(self.hoisting.statics.values())

    @property
    def orders(self) -> Orders:
        return tuple(tuple(order_of(result)) for result in self.results)

    @property
    def draws(self) -> bool:
        return any(is_random(node.target) for node in self.module.graph.nodes)

    @property
    def tracks_complex(self) -> bool:
        examples = (
            node.meta.get("val") for node in self.module.graph.nodes if node.meta.get("backward")
        )
        return any(isinstance(example, Tensor) and example.is_complex() for example in examples)

    def _forward(self, step: Step, setting: Setting, screening: ScreeningMode) -> None:
        tensors = [leaf.tensor for leaf in self.arguments]
        split, self.hoisting.trains = setting.num_inputs, setting.grad
        with uncatchable(), as_in(setting):
            self.hoisting.transcript = self.transcript
            outputs, states = step.apply(tensors[:split], tensors[split:])
            self.hoisting.transcript, self.returned = None, [*outputs, *states]
            if torch.is_grad_enabled() != setting.grad:
                raise SideEffect("whether gradients are recorded")
        if self.hoisting.error is not None:
            raise self.hoisting.error
        # The checks are further outputs, which come after the step's own.
        self.checks = tuple(check.message for check in self.hoisting.checks)
        held = [check.holds for check in self.hoisting.checks]
        self.results = self.hoisting.swap([*outputs, *held, *states])
        self.sized = self.hoisting.sized
        self.selects = screening.selects
        self.pure = not any(
            private_torch.times_written(leaf.tensor) for leaf in self.arguments[:split]
        )

    def _backward(self, setting: Setting) -> Sequence[Tensor | None]:
        leaves = [leaf for leaf in (*self.arguments, *self.statics) if leaf.edge]
        with self.hoisting.unrecorded():
            edges = [
                get_gradient_edge(y) if setting.grad and y.requires_grad else None
                for y in self.results
            ]
            self.reaches = [reached(edge.node, leaves) if edge else [] for edge in edges]
            self.cotangents = [
                self.hoisting.leaf("grad", y.dtype, y.shape, y.device, False) if edge else None
                for y, edge in zip(self.results, edges, strict=True)
            ]
        if not any(edges):
            return []
        try:
            # With edges in place of tensors, this call does not suspend the function mode.
            with uncatchable():
                gradients = torch.autograd.grad(
                    [edge for edge in edges if edge],
                    [leaf.edge for leaf in leaves],  # type: ignore[arg-type]
                    [leaf.tensor for leaf in self.cotangents if leaf],
                    allow_unused=True,
                )
        except Exception as error:
            failure = CoreFailure(f"its backward pass cannot be traced: {summary(error)}")
            self.backward_refusal = error if isinstance(error, Unfusable) else failure
            return []
        self.differentiated = leaves
        self.sized = self.hoisting.sized
        return gradients


def summary(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0].rstrip(".!")
    return f"{type(error).__name__}: {first_line}"
