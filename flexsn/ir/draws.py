"""The ways in which a noise node fills a fresh tensor. None depends on any tensor's values."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.ir.program import TYPES_BY_NAME

# Methods of a tensor, by name.
FILLS = ("uniform_", "normal_", "bernoulli_", "exponential_", "random_", "log_normal_", "cauchy_")
DROPOUT_MASK = "dropout_mask"


def _dropout_mask(
    mask: Tensor, p: float, dtype: str, strides: Sequence[int], offset: int
) -> Tensor:
    """The mask that `native_dropout` gives for a tensor of this type and layout.

    CUDA's kernel deals its random numbers to the elements by how wide its accesses can be.
    """
    last = sum((size - 1) * stride for size, stride in zip(mask.shape, strides, strict=True))
    memory = mask.new_empty(offset + last + 1, dtype=TYPES_BY_NAME[dtype])
    blank = memory.as_strided(mask.shape, strides, offset)
    return mask.copy_(torch.native_dropout(blank, p, True)[1])


# Each takes the tensor to fill and the node's arguments, and returns that tensor.
DRAWS: dict[str, Callable[..., Any]] = {name: getattr(Tensor, name) for name in FILLS}
DRAWS[DROPOUT_MASK] = _dropout_mask


def is_random(operator: Any) -> bool:
    """Whether torch marks it as one that draws. It may be any target of a graph's node."""
    return torch.Tag.nondeterministic_seeded in getattr(operator, "tags", ())
