"""`Effects`: what a scan writes to once its kernels have ended, and what it reads meanwhile.

A kernel works on values, and the user's tensors and lists get them at the end. The loop gives the
same only if nothing else sees those objects meanwhile. No guard checks that, so each call does.
Dynamo traces this file.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.host.private_memory import are_apart
from flexsn.stepping.step import Step
from flexsn.stepping.trees import spec_of, tensors_of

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


class Effects(NamedTuple):
    written: Sequence[Any]  # Tensors, lists and dictionaries.
    read: Sequence[Any]  # Anything.

    def seen_container(self) -> Any:
        """A written list or dictionary that is also reached in another way, or else None."""
        for position, each in enumerate(self.written):
            if isinstance(each, Tensor):
                continue
            others = (*self.written[position + 1 :], *self.read)
            if torch.compiler.is_dynamo_compiling():  # `id` would tie its graph to these objects.
                if any([type(other) is type(each) and other is each for other in others]):  # noqa: C419
                    return each
            elif id(each) in map(id, others):
                return each
        return None

    def has_shared_memory(self) -> bool:
        """Whether a written tensor overlaps another."""
        written = [each for each in self.written if isinstance(each, Tensor)]
        return bool(written) and not are_apart(
            written, [each for each in self.read if isinstance(each, Tensor)]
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
        if place.refilled and Effects([value], reached).seen_container() is not None:
            return _NAMED_TWICE
        tensors = tensors_of(spec_of(value) or place.spec, value)
        (written if place.in_place else others).extend(tensors)
    for tensor in written:
        if isinstance(tensor, torch.nn.Parameter) or (tensor.requires_grad and tensor.is_leaf):
            return _LEARNT
    return _SHARED if Effects(written, others).has_shared_memory() else None
