"""Runs the plain loop for a layer, which also takes no steps at all, and explains a misfit."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.capture.bytecode import is_raised_by_hand
from flexsn.capture.side_effects import SideEffectTracker
from flexsn.capture.walk import scope_of, walk_of
from flexsn.errors import ShapeError
from flexsn.specialize.attempt import Task
from flexsn.specialize.specializer import Specializer
from flexsn.stepping.plain_loop import Results, own_copies, plain_loop
from flexsn.stepping.step import Step
from flexsn.trace.setting import setting_of, shapes_of
from flexsn.trace.tracer import is_tracing


def loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """A core that keeps states in attributes finds them there, and leaves them there."""
    return repeat(*step.plain(states), inputs)


def repeat(step: Step, states: Sequence[Tensor], inputs: Sequence[Tensor]) -> Results:
    if torch.compiler.is_compiling():
        return _loop(step, inputs, states)
    try:
        return _loop(step, inputs, states)
    except RuntimeError as error:
        sized = type(error) is RuntimeError and re.search(r"size|shape|\d-D", str(error))
        if not sized or is_tracing() or is_raised_by_hand(error):
            raise
        raise _misfit(step, inputs, states, error) from error


@torch.compiler.disable
def _misfit(
    step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor], error: Exception
) -> ShapeError:
    """torch's message has the sizes of one dimension, and not which tensor is meant."""
    shapes, setting = shapes_of(inputs, states), setting_of(inputs, states, False)
    refusal = Specializer().specialize(Task(step, shapes, setting, "cpu")).specialization.refusal
    text = f"A step has the shape {(*shapes[0],)}, and its tensors do not fit."
    if misfits := getattr(refusal, "misfits", ()):
        text = (
            f"A captured tensor must broadcast against one step, which has the shape "
            f"{(*shapes[0],)}, but {' and '.join(misfits)}. For a value per channel of an image, "
            "use (C, 1, 1)."
        )
    if states:
        text += (
            f" The states have the shapes {[(*state.shape,) for state in states]}. If the step "
            "needs others, which could not be inferred, assign `states` or the memories."
        )
    return ShapeError(f"{text} {error}")


def _loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    if inputs[0].shape[0] > 0:
        return plain_loop(step, inputs, states)
    states = [step.widened(state).clone() for state in states]
    return _no_steps(step, inputs, states), states


def _no_steps(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> list[Tensor]:
    """Empty outputs. Only a step on zeros can tell their shapes."""
    zeros = [x.sum(0, dtype=x.dtype) for x in inputs]
    if torch.compiler.is_compiling():
        return [y[None][:0] for y in step.apply(zeros, own_copies(states))[0]]
    return [y[None][:0] for y in rehearse(step, zeros, states)]


def rehearse(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of one step that leaves no mark."""
    walk = walk_of(step)
    tensors = [walk.values[index] for index in walk.tensors.values()]
    copies = [tensor.clone() for tensor in step.swapped(tensors)]
    tracker = SideEffectTracker(step.root(), step.holder, scope_of(step, set()), stops=False)
    step = step._replace(swaps=tuple(zip(tensors, copies, strict=True)))
    devices = [inputs[0].device] if inputs[0].is_cuda else []
    with tracker, torch.random.fork_rng(devices):
        return step.apply(inputs, own_copies(states))[0]
