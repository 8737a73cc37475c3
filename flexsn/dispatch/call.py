"""What a call hands to a path, and what the path answers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.backends.registry import NAMES, resolve
from flexsn.capture.guard import Guard
from flexsn.capture.origin import place_of
from flexsn.capture.stateful import Stateful
from flexsn.errors import Unfusable
from flexsn.host.private_torch import assert_on_device
from flexsn.runtime.prospects import Rival
from flexsn.specialize.cache import SEQUENCES, Cache, TraceLimit, report_fallback
from flexsn.specialize.entry import Hit, Specialization
from flexsn.stepping.attributes import Attributes
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step
from flexsn.trace.prelude import PreludeFunction
from flexsn.trace.setting import Setting, Shapes

ALL_BACKENDS = (*NAMES, "hop", "torch")
# A pair is the cause and the way out. It is plain text, so that Dynamo can pass it on.
Reason = Unfusable | tuple[str, str]


def as_refusal(reason: Reason) -> Unfusable:
    return (
        reason.anew() if isinstance(reason, Unfusable) else Unfusable(reason[0], advice=reason[1])
    )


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
    rival: Rival | None = None  # If given, the call is left to that loop where it is faster.

    def on(self, attributes: Attributes) -> CompiledStep:
        """With the states in these attributes as further arguments of the step."""
        step = self.step.on(attributes)  # Dynamo 2.7 cannot trace `_replace`.
        rest = self.cache, self.owner, self.stage, None, self.rival
        return CompiledStep(step, self.backend, self.strict, *rest)

    def find(self, shapes: Shapes, setting: Setting, limit: TraceLimit = SEQUENCES) -> Hit:
        """The cache entry that holds for a call. Raises Unfusable if the device has no kernels."""
        cache = self.cache
        cache.last_fallback_reason = cache.last_bound = None
        if self.step.attributes is None:  # `explain()` starts from the step as it was written.
            cache.last_call = shapes, setting
        backend = kernel_backend(self.backend, setting.device)
        return cache.find(self.step, shapes, setting, backend, limit, self.owner)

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


class Prepared(NamedTuple):
    """What a path has made of a call. It has `run`, or `attributes`, or else a `reason`."""

    run: Callable[[], Results] | None = None  # It runs all steps.
    attributes: Attributes | None = None  # The core also has states here, which the call lacked.
    specialization: Specialization | None = None  # `run` uses this, and does not call the core.
    values: Sequence[Any] = ()  # What the guard of that specialization reads now.
    bound: Any = None  # The `BoundScan`, which only the eager path has.
    reason: Reason | None = None  # Why there are no kernels.
    may_settle: bool = False  # That reason may pass once a step has been peeled off.
    draws: bool = False  # The step draws random numbers. Only the staged path tells.


# A path takes the inputs and the carry.
Path = Callable[[CompiledStep, Sequence[Tensor], Sequence[Tensor]], Prepared]


def note_spec(step: Step, specialization: Specialization) -> None:
    """Kernels do not call the core, which would otherwise do this."""
    if step.specs is not None and specialization.spec is not None:
        step.specs.append(specialization.spec)


def captured_tensors(step: Step, guard: Guard, values: Sequence[Any]) -> list[Tensor]:
    read = [values[index] for index in guard.tensors]
    return step.swapped(read) if step.swaps else read


def checked(outputs: list[Tensor], checks: Sequence[str]) -> list[Tensor]:
    """The step's own outputs. Those that follow them say whether each check has held."""
    count = len(outputs) - len(checks)
    for held, message in zip(outputs[count:], checks, strict=True):
        assert_on_device(held.all(), message)
    return outputs[:count]


def operands_of(
    prelude: PreludeFunction,
    linked: Sequence[bool],
    arguments: Sequence[Tensor],
    captured: Sequence[Tensor],
    guard: Guard,
    values: Sequence[Any],
) -> list[Tensor]:
    """What no gradient reaches is detached, as backward would otherwise run through its graph."""
    symbols = [values[i] for i in guard.symbols] if guard.symbols else ()
    operands = [*arguments, *prelude(captured, symbols)]
    if all(linked):
        return operands
    pairs = zip(operands, linked, strict=True)
    return [t if link or not t.requires_grad else t.detach() for t, link in pairs]
