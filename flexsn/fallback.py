"""The scans that call the core itself: the plain loop, and PyTorch's `scan` operator."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch._higher_order_ops.scan import scan

from flexsn.capture.effects import undone
from flexsn.step import Step, widened

Results = tuple[list[Tensor], list[Tensor]]  # The output sequences and the final states.


def own_copies(states: Sequence[Tensor]) -> list[Tensor]:
    """A core may update its states in place, and the caller's must stay as they are."""
    return [widened(state).clone() for state in states]


def loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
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


def higher_order_scan(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """The operator forbids aliases and in-place updates, and needs something to carry."""

    def fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]

    def combine(carry: list[Tensor], step_inputs: list[Tensor]) -> Results:
        outputs, following = step.apply(step_inputs, fresh(carry[: len(states)]))
        return fresh(following or carry), fresh(outputs)

    initial = [widened(state) for state in states] or [torch.zeros((), device=inputs[0].device)]
    finals, outputs = scan(combine, fresh(initial), list(inputs))
    return list(outputs), list(finals[: len(states)])
