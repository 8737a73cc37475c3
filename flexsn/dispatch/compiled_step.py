"""`CompiledStep`: a step, with how it should be compiled and what has been compiled for it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

from flexsn.backends.registry import resolve
from flexsn.capture.origin import place_of
from flexsn.capture.stateful import Stateful
from flexsn.errors import Unfusable
from flexsn.specialize.cache import Cache, report_fallback
from flexsn.specialize.entry import Hit
from flexsn.stepping.places import Attributes
from flexsn.stepping.step import Step
from flexsn.trace.setting import Setting, Shapes


def kernel_backend(name: str, device: torch.device) -> str:
    """The backend that a user's name stands for. Raises Unfusable if the device has none."""
    backend = "cpu" if name == "hop" else resolve(name, device)
    if backend is None:
        raise Unfusable(f"there are no kernels for {device.type} devices")
    return backend


class CompiledStep(NamedTuple):
    """The layers, `FlexSNKernel` and `multi_step_forward` each hand one of these to `dispatch`.

    It is made for each call, so that it sees the owner as it is now. Only the cache lasts.
    """

    step: Step
    backend: str  # The name that the user gave.
    strict: bool
    cache: Cache
    # Under Dynamo this object exists only in the trace, and a core cannot be traced from it.
    # `stage` makes it again from the real owner, and gives that to `staging.stage_for_dynamo`.
    owner: Any
    stage: Callable[..., str]
    # If the cache cannot be had under Dynamo, this finds it for a call that leaves the graph.
    find_cache: Callable[[], Cache] | None = None

    def on(self, attributes: Attributes) -> CompiledStep:
        """With the states in these attributes as further arguments of the step."""
        step = self.step.on(attributes)  # Dynamo 2.7 cannot trace `_replace`.
        return CompiledStep(step, self.backend, self.strict, self.cache, self.owner, self.stage)

    def find(self, shapes: Shapes, setting: Setting, sparingly: bool = False) -> Hit:
        """The cache entry that holds for a call. Raises Unfusable if the device has no kernels."""
        cache = self.cache
        cache.last_fallback_reason = None
        if self.step.attributes is None:  # `explain()` starts from the step as it was written.
            cache.last_call = shapes, setting
        backend = kernel_backend(self.backend, setting.device)
        return cache.find(self.step, shapes, setting, backend, sparingly)

    def label(self) -> str:
        """Its name in a profile, which has the module's class and where the step is written."""
        name, owners = (
            self.step.signature.name,
            self.owner if type(self.owner) is tuple else (self.owner,),
        )
        modules = ", ".join(type(each).__name__ for each in owners if isinstance(each, nn.Module))
        place = "" if " at " in name else place_of(self.step.core)
        return f"flexsn: {name}{place and f' at {place}'}{modules and f' in {modules}'}"

    def report(self, refusal: Unfusable) -> None:
        """Raise `FusionError` if it is strict, and otherwise warn once for each cause."""
        self.reporter()(refusal)

    def reporter(self) -> Callable[[Unfusable], None]:
        """As `report`, for autograd's graph to hold. The owner holds that graph by its states."""
        name, warn = self.step.signature.name, self.cache.warn
        return functools.partial(report_fallback, name, self.strict, warn=warn)


class StepOwner(Stateful):
    """A layer, which compiled code asks for its step again whenever it checks its guards."""

    def _compiled(self) -> CompiledStep:
        raise NotImplementedError
