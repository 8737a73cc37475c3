"""`Entry`: a specialization in a cache, with its guard and the kernels that were built for it."""

import functools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from flexsn.capture.blind_spots import count_objects
from flexsn.capture.guard import tensor_kind
from flexsn.capture.unrolled import Check, unrolled
from flexsn.errors import Unfusable
from flexsn.plan.division import Job, size_of
from flexsn.runtime import priority
from flexsn.runtime.description import Description, describe
from flexsn.runtime.executable import Executable
from flexsn.specialize.specialization import Guarded
from flexsn.stepping.step import Step
from flexsn.trace.assembly import Trace
from flexsn.trace.prelude import PreludeFunction
from flexsn.trace.setting import Orders, Setting, Shapes

# By the operands that need gradients, and the inputs that have one value at all steps.
Executables = dict[tuple[tuple[bool, ...], tuple[int, ...]], Executable]


def variant_of(step: Step) -> Any:
    """What a step adds to its core, and no guard sees. It is None for most steps."""
    if not step.swaps and step.attributes is None:
        return None
    stand_ins = tuple(tensor_kind(new) for _, new in step.swaps)
    return stand_ins, step.attributes and step.attributes.places


class Key(NamedTuple):
    """What an entry was traced for."""

    shapes: Shapes
    setting: Setting
    backend: str
    variant: Any

    def differs_only_in_shapes(self, other: "Key") -> bool:
        return self._replace(shapes=other.shapes) == other


@dataclass
class Tally:
    """Whether a trace was worth making. It keeps neither that trace nor its layer alive."""

    key: Key
    cache: "weakref.ref[Any]"  # The one that traced.
    streak: int  # So many traces in a row were made for the key, and none before this one paid off.
    refusal: Unfusable | None  # If the core changes what it reads, or what it reads has no guard.
    reuses: int = 0
    refused: int = 0  # The calls since then that got no trace, because of the streak.


class Entry:
    def __init__(self, guarded: Guarded, executables: Executables, tally: Tally) -> None:
        self.specialization, self.backend = guarded.specialization, tally.key.backend
        self.guard, self.is_lasting, self.tally = guarded.guard, guarded.lasting, tally
        self.num_objects = count_objects(guarded.values)  # The distinct ones that the guard found.
        self._executables = executables
        self.orders: dict[Orders, Orders | None] = {}  # Those of the results, by the arguments'.

    @functools.cached_property
    def check(self) -> Check:
        return unrolled(self.guard)

    @functools.cached_property
    def check_all_but_tensors(self) -> Check:
        return unrolled(self.guard, without_tensors=True)

    @functools.cached_property
    def prelude(self) -> PreludeFunction:
        return self.trace.prelude.function()

    @property
    def trace(self) -> Trace:
        """Raises Unfusable if there is none to build kernels from."""
        if self.specialization.refusal is not None:
            raise self.specialization.refusal.anew()
        assert self.specialization.trace is not None
        return self.specialization.trace

    def executable(self, needs: tuple[bool, ...], still: tuple[int, ...] = ()) -> Executable:
        """Raises Unfusable. An element-wise program has nothing to save on `still` inputs."""
        still = still if still and self.trace.program.shaped else ()
        if (found := self._executables.get((needs, still))) is None:
            trace = self.trace
            if trace.backward_refusal and any(trace.program.differentiable(needs)):
                raise trace.backward_refusal.anew()
            found = Executable(trace.program, self.backend, needs, still=still)
            self._executables[needs, still] = found
        return found

    def description(
        self,
        steps: int,
        still: tuple[int, ...],
        shapes: Shapes,
        device: torch.device,
        is_eager: bool,
    ) -> Description:
        """It shows the kernels that train all but the first states. Raises Unfusable."""
        program = self.trace.program
        states = range(program.num_inputs, program.num_inputs + program.num_states)
        needs = tuple(link and i not in states for i, link in enumerate(program.linked))
        executable = self.executable(needs, still)
        job = Job(steps, size_of(program.shaped, shapes), device)
        if (division := executable.division(job, priority.current)) is None and is_eager:
            executable = executable.for_job(job)
        passes = executable.divided(division, steps)
        executable.build(passes, job.size, device)
        return describe(executable, job)

    @property
    def has_failed_to_build(self) -> bool:
        return any(each.build_failure for each in list(self._executables.values()))


class Hit(NamedTuple):
    entry: Entry
    values: list[Any]  # What the guard reads now.
