"""Makes tensors that fit a call's inputs for the memories that do not go on from a step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.modules.memory_holder import MemoryHolder
from flexsn.modules.states import uniform_state
from flexsn.stepping.step import state_type


def _spread(value: Tensor, shape: Sequence[int]) -> Tensor:
    """Broadcast a value against one step. A state of another width stays as it is."""
    sizes = [*zip(value.shape[::-1], shape[::-1], strict=False)]
    if value.dim() >= len(shape) and all(a == b for a, b in sizes):
        return value  # Even an idle `expand` would tie a trace to these sizes.
    fits = all(a == b or a == 1 or b == 1 for a, b in sizes)
    return value.expand(torch.broadcast_shapes(value.shape, shape)) if fits else value


def _looks_initial(node: MemoryHolder, name: str, value: Tensor) -> bool:
    """Whether a live value may have been read before the first call, and assigned again later."""
    initial = node._initial(name)
    return isinstance(initial, Tensor) and initial.shape == value.shape


def starting_values(
    node: MemoryHolder, inputs: Sequence[Tensor], timed: bool
) -> tuple[dict[str, Tensor], dict[str, float]]:
    """The tensors that memories start from, and the numbers that stand in for some of them.

    Only the first step sees those numbers, and only if its code asks for a memory's type. A
    memory that goes on from an earlier call is in neither dictionary.
    """
    x, dtype = inputs[0], state_type(inputs)
    shape = x.shape[timed:]
    tensors, numbers = {}, {}
    for name in node._declared.names:
        is_live = name in node._live
        value = node._live[name] if is_live else node._edited(name)
        if value is None:
            value = node._initial(name)
        if not isinstance(value, Tensor):
            if node._tests_type(name):
                numbers[name] = value
            kind = torch.bool if type(value) is bool else dtype
            tensors[name] = uniform_state(value, shape, kind, x)
        elif not is_live or (value.dim() < len(shape) and _looks_initial(node, name, value)):
            moved = value.to(x.device, dtype if value.is_floating_point() else None)
            tensors[name] = _spread(moved, shape)
        elif not node._stepped:  # The user has assigned it.
            tensors[name] = _spread(value, shape)
    return tensors, numbers
