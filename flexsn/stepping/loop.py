"""The plain loop. It calls the core itself, and every backend must give what it gives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.stepping.step import Step, widened

Results = tuple[list[Tensor], list[Tensor]]  # The output sequences and the final states.


def own_copies(states: Sequence[Tensor]) -> list[Tensor]:
    """A core may update its states in place, and the caller's must stay as they are."""
    return [widened(state).clone() for state in states]


def plain_steps(
    step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> tuple[list[tuple[Tensor, ...]], list[Tensor]]:
    """For each output its tensor at each step, and the final states."""
    states = [step.widened(state).clone() for state in states]  # As in `own_copies`.
    outputs = []
    for step_inputs in zip(*[x.unbind() for x in inputs], strict=True):
        step_outputs, states = step.apply(step_inputs, states)
        outputs.append(step_outputs)
    return list(zip(*outputs, strict=True)), states


def plain_loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """Run sequences of at least one step."""
    outputs, states = plain_steps(step, inputs, states)
    return [torch.stack(sequence) for sequence in outputs], states
