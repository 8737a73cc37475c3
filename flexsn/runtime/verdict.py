"""`Verdict`: how a core can run in one setting, found by tracing it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from flexsn.backends.registry import BACKENDS
from flexsn.backends.statements import by_name
from flexsn.capture.effects import SideEffect, refuse_untraceable, undone
from flexsn.capture.walk import Walk
from flexsn.capture.watch import tensor_kind
from flexsn.errors import ArgumentError, Unfusable
from flexsn.step import Step
from flexsn.trace.assembly import Trace, assemble
from flexsn.trace.prelude import Watched
from flexsn.trace.tracer import Captured, CoreFailure, Recording, Setting, isolated, summary
from flexsn.trace.variable import Escape, Variable

Shapes = tuple[tuple[int, ...], ...]  # Of one step of each input, and of the states.


class Verdict(NamedTuple):
    sizes: tuple[tuple[int | None, ...], ...]  # The shapes it holds for. None is any one size.
    trace: Trace | None = None
    refusal: Unfusable | None = None
    # If the first step changes the type or shape of a state: what the second step starts from.
    settled: tuple[Shapes, Setting] | None = None
    scannable: bool = False  # The `scan` operator can take the core.

    @property
    def obstacle(self) -> Unfusable | None:
        """What keeps the forward pass, or else the backward pass, from being fused."""
        return self.refusal or (self.trace.backward_refusal if self.trace else None)

    def fits(self, shapes: Sequence[Sequence[int]]) -> bool:
        for sizes, shape in zip(self.sizes, shapes, strict=True):
            if len(sizes) != len(shape):
                return False
            for dim, size in enumerate(sizes):
                if shape[dim] != (shapes[0][dim] if size is None else size):
                    return False
        return True


def judge(
    step: Step, walk: Walk, variables: Sequence[int], shapes: Shapes, setting: Setting, backend: str
) -> Verdict:
    """Trace a core for any value of the floats at `variables`, or raise Escape.

    Of the core's own errors, only one in its counts or its return value is raised.
    """
    values, escaped = list(walk.values), set[int]()
    for index in variables:
        values[index] = Variable(values[index], Watched(index), (index,), escaped)
    verdict = isolated(lambda: _judge(step, walk, values, shapes, setting, backend))
    if escaped:
        raise Escape(sorted(escaped))
    if variables and (obstacle := verdict.obstacle):
        # It may be the variables' doing, and an error may be that of these very values.
        plain = isolated(lambda: _judge(step, walk, walk.values, shapes, setting, backend))
        if isinstance(obstacle, CoreFailure) or str(plain.obstacle) != str(obstacle):
            raise Escape(variables)
    return verdict


def _judge(
    step: Step, walk: Walk, values: list[Any], shapes: Shapes, setting: Setting, backend: str
) -> Verdict:
    try:
        recording = _record(step, walk, values, shapes, setting)
    except Unfusable as refusal:
        return Verdict(shapes, refusal=_bare(refusal))
    split, results = setting.num_inputs, recording.results
    states = results[len(results) - len(shapes) + split :]
    next_shapes = (*shapes[:split], *(tuple(state.shape) for state in states))
    next_types = (*setting.dtypes[:split], *(state.dtype for state in states))
    if (next_shapes, next_types) != (shapes, setting.dtypes):
        settled = next_shapes, setting._replace(dtypes=next_types)
        cause = "a state keeps changing its type or shape"
        return Verdict(shapes, refusal=Unfusable(cause), settled=settled)
    # In training, the scan operator fails on results that are not floating point.
    scannable = recording.pure and (not setting.grad or all(y.is_floating_point() for y in results))
    try:
        trace = assemble(recording, setting, by_name(BACKENDS[backend].table))
    except Unfusable as refusal:
        return Verdict(shapes, refusal=_bare(refusal), scannable=scannable)
    sizes = shapes if recording.sized else _generalised(shapes, trace.static_shapes)
    return Verdict(sizes, trace, scannable=scannable)


def _bare(refusal: Unfusable) -> Unfusable:
    """Without the frames of the trace, which a verdict would keep alive."""
    refusal.__context__ = None
    return refusal.with_traceback(None)


def _record(
    step: Step, walk: Walk, values: list[Any], shapes: Shapes, setting: Setting
) -> Recording:
    refuse_untraceable(walk)
    tensors = [walk.values[index] for index in walk.tensors]
    captured = [
        Captured(tensor, walk.name_of(index), tensor_kind(used))
        for index, tensor, used in zip(walk.tensors, tensors, step.swapped(tensors), strict=True)
    ]
    names = step.signature.names(len(shapes) + len(step.statics))
    for static, name in zip(step.statics, names[len(shapes) :], strict=True):
        captured = [c._replace(name=name) if c.tensor is static else c for c in captured]

    try:
        with walk.watch().reinstated(values), undone(walk) as changes:
            plain = step._replace(swaps=())
            recording = Recording(plain, captured, names[: len(shapes)], shapes, setting)
    except (Unfusable, ArgumentError):
        raise
    except Exception as error:
        raise CoreFailure(f"it cannot be traced: {summary(error)}") from None
    if changes:
        raise SideEffect(changes[0])
    return recording


def _generalised(shapes: Shapes, statics: Shapes) -> tuple[tuple[int | None, ...], ...]:
    """A core that never asks for a size behaves alike wherever its tensors broadcast alike."""
    if len(set(shapes)) > 1:
        return shapes
    sizes: list[int | None] = [size if size <= 1 else None for size in shapes[0]]
    for static in statics:
        for dim in range(-len(static), 0):
            if static[dim] != 1:
                sizes[dim] = static[dim]
    return (tuple(sizes),) * len(shapes)
