"""`Entry`: a specialization in a cache, with its guard and the kernels that were built for it."""

import copy
import functools
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from flexsn.capture.blind_spots import count_objects
from flexsn.capture.guard import (
    Guard,
    alike_beside_the_batch,
    same_atom,
    same_float,
    same_tensor_kind,
    tensor_kind,
)
from flexsn.capture.unrolled import Check, unrolled
from flexsn.capture.walk import name_among
from flexsn.errors import Unfusable
from flexsn.plan.division import Job, size_of
from flexsn.runtime import priority
from flexsn.runtime.description import Description, describe
from flexsn.runtime.executable import Executable
from flexsn.specialize.discovery import Discovery
from flexsn.stepping.attributes import Move
from flexsn.stepping.step import Step
from flexsn.stepping.trees import TreeSpec
from flexsn.trace.assembly import Trace
from flexsn.trace.prelude import PreludeFunction
from flexsn.trace.setting import Orders, Setting, Shapes
from flexsn.trace.sharing import Sharing

SMALLEST_BATCH = 2  # A batch of one broadcasts, and `squeeze` drops it, so it gets its own trace.
OTHER_BATCH = -1  # Among sizes, this is any but that of the batch.


class Specialization(NamedTuple):
    sizes: tuple[tuple[int | None, ...], ...]  # The shapes it holds for. None is any one size.
    trace: Trace | None = None
    refusal: Unfusable | None = None
    # If the first step changes the type or shape of a state: what the second step starts from.
    peeled: tuple[Shapes, Setting] | None = None
    scannable: bool = False  # The `scan` operator can take the core.
    discovery: Discovery | None = None  # The core keeps states in attributes, which are these.
    asks_for_sizes: bool = False
    spec: TreeSpec | None = None  # That of the outputs, if they are a tree.
    sharing: Sharing | None = None  # Only the body of a loop has this.
    largest_batch: int | None = None  # If given, it holds from `SMALLEST_BATCH` up to this alone.
    moves: tuple[Move, ...] = ()  # One for each pointer of a ring buffer.
    draws: bool = False  # The step draws random numbers.
    permutes: bool = False  # Though its arguments are contiguous, a result lies in another order.
    tells_parameters: bool = False  # The core may ask whether a tensor is an `nn.Parameter`.
    # The guard's numbers that are the batch size, and its tensors whose first size is.
    batched: tuple[int, ...] = ()
    is_for_eager_calls: bool = False  # Dynamo could not follow its guard or its prelude.

    @property
    def obstacle(self) -> Unfusable | None:
        """What keeps the forward pass, or else the backward pass, from being fused."""
        return self.refusal or (self.trace.backward_refusal if self.trace else None)

    @property
    def works(self) -> bool:
        """Whether it leads to kernels, at once or after a first step."""
        return self.refusal is None or self.peeled is not None

    def fits(self, shapes: Sequence[Sequence[int]]) -> bool:
        if self.largest_batch and not (
            shapes[0] and SMALLEST_BATCH <= shapes[0][0] <= self.largest_batch
        ):
            return False
        for sizes, shape in zip(self.sizes, shapes, strict=True):
            if len(sizes) != len(shape):
                return False
            for dim, size in enumerate(sizes):
                if size == OTHER_BATCH:
                    if shape[dim] < SMALLEST_BATCH or shape[dim] == shapes[0][0]:
                        return False
                elif shape[dim] != (shapes[0][dim] if size is None else size):
                    return False
        return True


class Guarded(NamedTuple):
    specialization: Specialization
    guard: Guard  # It passes as long as the specialization holds.
    values: list[Any]  # What it reads now.
    lasting: bool = True  # False if the guard cannot be trusted beyond this call.
    general: bool = False  # It can be trusted for other layers too.
    unsettled: bool = False  # The core changes what it reads, so the guard may never pass again.
    labels: tuple[str, ...] = ()  # For each value, the name or the key that leads to it.


def batch_in(shapes: Shapes) -> int:
    return shapes[0][0] if shapes[0] else 0


def with_batch(shapes: Shapes, batch: int | None) -> Any:
    """The shapes with another first size, wherever that is the first input's."""
    return tuple((batch, *s[1:]) if s and s[:1] == shapes[0][:1] else tuple(s) for s in shapes)


def for_any_sizes(shapes: Shapes, statics: Shapes) -> tuple[tuple[int | None, ...], ...]:
    """A core that never asks for a size behaves alike wherever its tensors broadcast alike."""
    whole = shapes[0]
    fixed = [*statics, *(shape for shape in shapes if shape != whole)]
    sizes: list[int | None] = [size if size <= 1 else None for size in whole]
    for shape in fixed:
        if len(shape) > len(whole):
            return shapes
        for dim in range(-len(shape), 0):
            if shape[dim] not in (1, whole[dim]):
                return shapes
            if shape[dim] != 1:
                sizes[dim] = shape[dim]
    return tuple(tuple(sizes) if shape == whole else shape for shape in shapes)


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

    def family(self) -> "Key":
        """It is the same for all batch sizes."""
        return self._replace(shapes=with_batch(self.shapes, None))

    def differs_only_in_shapes(self, other: "Key") -> bool:
        return self._replace(shapes=other.shapes) == other


@dataclass
class Tally:
    """Whether a trace was worth making. It keeps neither that trace nor its layer alive."""

    key: Key
    cache: "weakref.ref[Any]"  # The one that traced.
    cause: str  # The name of the value whose change it was made for.
    refusal: Unfusable | None  # If the core changes what it reads, or what it reads has no guard.
    reuses: int = 0
    refused: int = 0  # The calls since then that got no trace, because of the limit.


class Entry:
    def __init__(self, guarded: Guarded, executables: Executables, tally: Tally) -> None:
        self.specialization, self.backend = guarded.specialization, tally.key.backend
        self.guard, self.is_lasting, self.tally = guarded.guard, guarded.lasting, tally
        self.num_objects = count_objects(guarded.values)  # The distinct ones that the guard found.
        self._executables, self._labels = executables, guarded.labels
        self._batch = batch_in(tally.key.shapes)
        self.orders: dict[Orders, Orders | None] = {}  # Those of the results, by the arguments'.

    @functools.cached_property
    def check(self) -> Check:
        return unrolled(self.guard)

    @functools.cached_property
    def check_all_but_tensors(self) -> Check:
        return unrolled(self.guard, without_tensors=True)

    @functools.cached_property
    def prelude(self) -> PreludeFunction:
        return self.trace.prelude.for_batch(self._batch).function()

    def for_batch(self, batch: int) -> "Entry":
        """The entry for another size that its specialization fits. It shares the kernels."""
        if batch == self._batch or not self.specialization.is_for_eager_calls:
            return self
        twin, lookups = copy.copy(self), [*self.guard.lookups]
        for position in self.specialization.batched:
            lookup = lookups[position - 1]
            if lookup.same is same_tensor_kind:
                dtype, shape, *rest = lookup.expected
                lookup = lookup._replace(expected=(dtype, torch.Size([batch, *shape[1:]]), *rest))
            elif lookup.same is alike_beside_the_batch:
                lookup = lookup._replace(expected=(batch, lookup.expected[1]))
            else:
                lookup = lookup._replace(same=same_atom, expected=batch)
            lookups[position - 1] = lookup
        twin.guard, twin._batch = self.guard._replace(lookups=tuple(lookups)), batch
        for name in (
            "prelude",
            *["check", "check_all_but_tensors"] * bool(self.specialization.batched),
        ):
            vars(twin).pop(name, None)
        return twin

    def changes(self, root: Any) -> dict[str, bool]:
        """By name: the values for which its guard fails, and whether each was a plain one."""
        lookups, found = self.guard.lookups, {}
        for each in self.guard.differences(root):
            is_plain = (
                lookups[each - 1].same in (same_atom, same_float) or each in self.guard.symbols
            )
            found[name_among(self._labels, lookups, each)] = is_plain
        return found

    @property
    def trace(self) -> Trace:
        """Raises Unfusable if there is none to build kernels from."""
        if self.specialization.refusal is not None:
            raise self.specialization.refusal.anew()
        assert self.specialization.trace is not None
        return self.specialization.trace

    def executable(self, needs: tuple[bool, ...], invariant: tuple[int, ...] = ()) -> Executable:
        """Raises Unfusable. An element-wise program has nothing to save on `invariant` inputs."""
        invariant = invariant if invariant and self.trace.program.shape_specialised else ()
        if (found := self._executables.get((needs, invariant))) is None:
            trace = self.trace
            if trace.backward_refusal and any(trace.program.differentiable(needs)):
                raise trace.backward_refusal.anew()
            found = Executable(trace.program, self.backend, needs, invariant=invariant)
            self._executables[needs, invariant] = found
        return found

    def description(
        self,
        steps: int,
        invariant: tuple[int, ...],
        shapes: Shapes,
        device: torch.device,
        is_eager: bool,
    ) -> Description:
        """It shows the kernels that train all but the first states. Raises Unfusable."""
        program = self.trace.program
        states = range(program.num_inputs, program.num_inputs + program.num_states)
        needs = tuple(link and i not in states for i, link in enumerate(program.linked))
        executable = self.executable(needs, invariant)
        job = Job(steps, size_of(program.shape_specialised, shapes), device)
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
