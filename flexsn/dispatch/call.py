"""What the paths have in common: what each answers, and the operands that it gives a program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.capture.guard import Guard
from flexsn.dispatch.compiled_step import CompiledStep
from flexsn.errors import Unfusable
from flexsn.host.private_torch import assert_on_device
from flexsn.specialize.entry import Entry
from flexsn.specialize.specialization import Specialization
from flexsn.stepping.loop import Results
from flexsn.stepping.places import Attributes
from flexsn.stepping.step import Step
from flexsn.trace.prelude import Prelude

Reason = Unfusable | tuple[str, str]  # A pair is the cause and the way out.


class Prepared(NamedTuple):
    """What a path has made of a call. Without `run` or `attributes`, a step must be peeled off."""

    run: Callable[[], Results] | None = None  # It runs all steps, fused or through the fallback.
    attributes: Attributes | None = None  # The core also has states here, which the call lacked.
    specialization: Specialization | None = None  # `run` uses this, and does not call the core.
    values: Sequence[Any] = ()  # What the guard of that specialization reads now.
    entry: Entry | None = None  # Only the eager path has one.
    reason: Reason | None = None  # Why `run` will fall back.
    draws: bool = False  # The step draws random numbers. Only the staged path tells.


# A path takes the inputs, the carry, and whether a first step may still be peeled off.
Path = Callable[[CompiledStep, Sequence[Tensor], Sequence[Tensor], bool], Prepared]


def captured_tensors(step: Step, guard: Guard, values: Sequence[Any]) -> list[Tensor]:
    return step.swapped([values[index] for index in guard.tensors])


def checked(outputs: list[Tensor], checks: Sequence[str]) -> list[Tensor]:
    """The step's own outputs. Those that follow them say whether each check has held."""
    count = len(outputs) - len(checks)
    for held, message in zip(outputs[count:], checks, strict=True):
        assert_on_device(held.all(), message)
    return outputs[:count]


def operands_of(
    prelude: Prelude,
    linked: Sequence[bool],
    arguments: Sequence[Tensor],
    captured: Sequence[Tensor],
    guard: Guard,
    values: Sequence[Any],
) -> list[Tensor]:
    """What no gradient reaches is detached, as backward would otherwise run through its graph."""
    operands = [*arguments]
    if prelude.calls:
        operands += prelude.run(captured, [values[i] for i in guard.symbols])
    pairs = zip(operands, linked, strict=True)
    return [t.detach() if t.requires_grad and not link else t for t, link in pairs]
