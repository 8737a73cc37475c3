"""`Entry`: a specialization in a cache, with its guard and the kernels that were built for it."""

import functools
from typing import Any, NamedTuple

from flexsn.capture.guard import Guard, tensor_kind
from flexsn.capture.unrolled import Check, unrolled
from flexsn.runtime.executable import Executable
from flexsn.specialize.specialization import Specialization
from flexsn.stepping.step import Step
from flexsn.trace.assembly import Trace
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


class Entry:
    def __init__(
        self,
        specialization: Specialization,
        guard: Guard,
        num_objects: int,
        backend: str,
        executables: Executables,
    ) -> None:
        """`num_objects` is how many distinct objects the guard found when it was made."""
        self.specialization, self.backend = specialization, backend
        self.guard, self.num_objects = guard, num_objects
        self._executables = executables
        self.orders: dict[Orders, Orders | None] = {}  # Those of the results, by the arguments'.

    @functools.cached_property
    def check(self) -> Check:
        return unrolled(self.guard)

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

    @property
    def has_failed_to_build(self) -> bool:
        return any(each.build_failure for each in list(self._executables.values()))


class Hit(NamedTuple):
    entry: Entry
    guard: Guard
    values: list[Any]  # What the guard reads now.
