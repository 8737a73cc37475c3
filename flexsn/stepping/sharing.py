"""Tells whether the states that a step writes to can be carried as values.

A kernel works on copies of them, and writes them back at the end. The loop gives the same only if
nothing else sees their memory meanwhile. No guard checks that, so each call does.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.host.private_memory import are_apart
from flexsn.stepping.step import Step

# These are a cause and a way out. They are plain text, so that Dynamo can pass them on.
_SHARED = (
    "it updates a state in place, and a state shares memory with another tensor",
    "Give that state a tensor of its own, with clone().",
)
_LEARNT = (
    "it has a side effect: it changes a parameter, or another leaf that requires a gradient",
    "Make what changes from step to step a state, or change it between calls.",
)


def obstacle_to_writing(step: Step, read: Sequence[Tensor]) -> tuple[str, str] | None:
    """`read` are the step's inputs, its carry and the tensors that it captures."""
    attributes = step.attributes
    if attributes is None or not any([place.in_place for place in attributes.places]):  # noqa: C419
        return None
    pairs = list(zip(attributes.tensors() or [], attributes.written(), strict=True))
    written = [tensor for tensor, is_written in pairs if is_written]
    for tensor in written:
        if isinstance(tensor, torch.nn.Parameter) or (tensor.requires_grad and tensor.is_leaf):
            return _LEARNT
    others = [tensor for tensor, is_written in pairs if not is_written]
    replaced = [old for old, _ in step.swaps]
    return None if are_apart(written, [*others, *read, *replaced]) else _SHARED
