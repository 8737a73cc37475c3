"""Tells whether the states that a step writes to can be carried as values.

A kernel works on copies of them, and writes them back at the end. The loop gives the same only if
nothing else sees their memory meanwhile. No guard checks that, so each call does.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.host.private_memory import are_apart
from flexsn.stepping.step import Step
from flexsn.stepping.trees import form_of, tensors_of

# These are a cause and a way out. They are plain text, so that Dynamo can pass them on.
_SHARED = (
    "it updates a state in place, and a state shares memory with another tensor",
    "Give that state a tensor of its own, with clone().",
)
_NAMED_TWICE = ("it reaches a list of states under two names", "Use one name for it in the step.")
_LEARNT = (
    "it has a side effect: it changes a parameter, or another leaf that requires a gradient",
    "Make what changes from step to step a state, or change it between calls.",
)


def obstacle_to_writing(
    step: Step, read: Sequence[Tensor], reached: Sequence[Any]
) -> tuple[str, str] | None:
    """`read` are the inputs, the carry and the captured tensors. `reached` are a guard's values."""
    attributes = step.attributes
    if attributes is None:
        return None
    if not any([place.in_place or place.refilled for place in attributes.places]):  # noqa: C419
        return None
    written: list[Tensor] = []
    others = [*read, *[old for old, _ in step.swaps]]
    for place, value in zip(attributes.places, attributes.values(), strict=True):
        for other in reached if place.refilled else ():
            if type(other) is type(value) and other is value:
                return _NAMED_TWICE
        tensors = tensors_of(form_of(value) or place.form, value)
        (written if place.in_place else others).extend(tensors)
    for tensor in written:
        if isinstance(tensor, torch.nn.Parameter) or (tensor.requires_grad and tensor.is_leaf):
            return _LEARNT
    return None if are_apart(written, others) else _SHARED
