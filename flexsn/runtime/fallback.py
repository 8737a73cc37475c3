"""The scans that call the core itself: the plain loop, and PyTorch's `scan` operator."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch._higher_order_ops.scan import scan

from flexsn.capture.effects import undone
from flexsn.errors import ShapeError
from flexsn.step import Step, widened

Results = tuple[list[Tensor], list[Tensor]]  # The output sequences and the final states.


def own_copies(states: Sequence[Tensor]) -> list[Tensor]:
    """A core may update its states in place, and the caller's must stay as they are."""
    return [widened(state).clone() for state in states]


def loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    if torch.compiler.is_compiling():
        return _loop(step, inputs, states)
    with _naming_misfits(step, inputs[0].shape[1:]):
        return _loop(step, inputs, states)


@contextlib.contextmanager
def _naming_misfits(step: Step, shape: Sequence[int]) -> Iterator[None]:
    """torch's message has the sizes of one dimension, and not which parameter is meant."""
    try:
        yield
    except RuntimeError as error:
        if "must match the size of tensor" not in str(error):
            raise
        walk = step.walk()
        shapes = {walk.name_of(index): tuple(walk.values[index].shape) for index in walk.tensors}
        misfits = [
            f"`{name}` has the shape {own}"
            for name, own in shapes.items()
            if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], own[::-1], strict=False))
        ]
        if not misfits:
            raise
        raise ShapeError(
            f"A captured tensor must broadcast against one step, which has the shape "
            f"{tuple(shape)}, but {' and '.join(misfits)}. For a value per channel of an image, "
            f"use (C, 1, 1). {error}"
        ) from error


def _loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    states = own_copies(states)
    if inputs[0].shape[0] == 0:
        return _no_steps(step, inputs, states), states
    outputs = []
    for step_inputs in zip(*[x.unbind() for x in inputs], strict=True):
        step_outputs, states = step.apply(step_inputs, states)
        outputs.append(step_outputs)
    return [torch.stack(sequence) for sequence in zip(*outputs, strict=True)], states


def _no_steps(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> list[Tensor]:
    """Empty outputs. Only a step on zeros can tell their shapes, and it must leave no mark."""
    zeros = [x.sum(0, dtype=x.dtype) for x in inputs]
    if torch.compiler.is_compiling():
        return [y[None][:0] for y in step.apply(zeros, own_copies(states))[0]]
    walk = step.walk()
    tensors = [walk.values[index] for index in walk.tensors]
    copies = [tensor.clone() for tensor in step.swapped(tensors)]
    step = step._replace(swaps=tuple(zip(tensors, copies, strict=True)))
    devices = [zeros[0].device] if zeros[0].is_cuda else []
    with undone(walk), torch.random.fork_rng(devices):
        return [y[None][:0] for y in step.apply(zeros, own_copies(states))[0]]


def higher_order_scan(
    step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor], captured: Sequence[Tensor]
) -> Results:
    """The operator forbids aliases and in-place updates, and needs something to carry."""

    def fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]

    def combine(carry: list[Tensor], step_inputs: list[Tensor]) -> Results:
        outputs, following = step.apply(step_inputs, fresh(carry[: len(states)]))
        return fresh(following or carry), fresh(outputs)

    initial = [widened(state) for state in states] or [torch.zeros((), device=inputs[0].device)]
    tracked = [tensor for tensor in (*inputs, *states, *captured) if tensor.requires_grad]
    if tracked and torch.is_grad_enabled():
        # Dynamo drops the backward of an autograd.Function on a carry that needs no gradient
        # at the first step, and says nothing. Taking off this zero makes every carry need one.
        zero = tracked[0][None][:0].sum()
        initial = [state - zero.to(state) for state in initial]
    finals, outputs = scan(combine, fresh(initial), list(inputs))
    return list(outputs), list(finals[: len(states)])
