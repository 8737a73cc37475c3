"""The plain loop. It calls the core itself, and every backend must give what it gives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.stepping.step import Step, widened

Results = tuple[list[Tensor], list[Tensor]]  # The output sequences and the final states.


def own_copies(states: Sequence[Tensor]) -> list[Tensor]:
    """A core may update its states in place, and the caller's must stay as they are."""
    return [widened(state).clone() for state in states]


def follows_the_input(state: Tensor, x: Tensor) -> bool:
    """Whether a state is one number for all neurons, as a fresh one is, and so has no layout."""
    are_dense = state.layout == x.layout == torch.strided
    return are_dense and state.dim() > 1 and not any(state.stride()) and state.shape == x.shape[1:]


def _first_value(state: Tensor, x: Tensor) -> Tensor:
    """A copy, as in `own_copies`. A fresh state lies in memory as `zeros_like` would make it."""
    if follows_the_input(state, x) and not x.is_contiguous():
        return torch.empty_like(x[0], dtype=state.dtype).copy_(state)
    return state.clone()


def plain_steps(
    step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> tuple[list[tuple[Tensor, ...]], list[Tensor]]:
    """For each output its tensor at each step, and the final states."""
    states = [_first_value(step.widened(state), inputs[0]) for state in states]
    outputs = []
    for step_inputs in zip(*[x.unbind() for x in inputs], strict=True):
        step_outputs, states = step.apply(step_inputs, states)
        outputs.append(step_outputs)
    return list(zip(*outputs, strict=True)), states


def plain_loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """Run sequences of at least one step."""
    outputs, states = plain_steps(step, inputs, states)
    return [torch.stack(sequence) for sequence in outputs], states
