"""Runs a lookup for all steps in one call, or sums the gradient of its table over all steps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.ir.evaluate import filled_in
from flexsn.ir.lookups import PUTS
from flexsn.ir.ops import AtenCall

aten = torch.ops.aten


def _by_index(
    call: AtenCall, table: Tensor, indices: list[Any], terms: Tensor | None = None, *_: Any
) -> Tensor:
    """`table[indices]`, or the sum into it. Torch puts time where the first indices are."""
    given = [dim for dim, each in enumerate(indices) if each is not None]
    rank, are_together = max(indices[dim].dim() for dim in given), given[-1] - given[0] < len(given)
    for dim in given:
        indices[dim] = indices[dim][(slice(None), *[None] * (rank - indices[dim].dim()))]
    time = given[0] if are_together else 0
    if terms is None:
        return aten.index(table, indices).movedim(time, 0)
    whole = terms[(slice(None), *[None] * (table.dim() - len(given) + rank - terms.dim()))]
    return aten.index_put(table, indices, whole.movedim(0, time), True)


def _along(call: AtenCall, table: Tensor, dim: int, indices: Tensor, *rest: Any) -> Tensor:
    """The steps lie end to end in the dimension that is indexed."""
    steps, dim, keywords = len(indices), dim % max(table.dim(), 1), dict(call.keywords)

    def joined(sequence: Tensor) -> Tensor:
        sequence = sequence if sequence.dim() > 1 else sequence[:, None]
        return sequence.movedim(0, dim).flatten(dim, dim + 1)

    is_flat = call.operator in (aten.index_select.default, aten.index_add.default)
    indices = indices.flatten() if is_flat else joined(indices)
    if call.operator in PUTS:
        return call.operator(table, dim, indices, joined(rest[0]), **keywords)
    return call.operator(table, dim, indices).unflatten(dim, (steps, -1)).movedim(dim, 0)


def for_all_steps(
    call: AtenCall, timed: Sequence[bool], shape: Sequence[int], steps: int, *tensors: Tensor
) -> Tensor:
    """`shape` is that of the operator's result."""
    has_table = call.operator is not aten.embedding_dense_backward.default
    sequences = [
        each if flag or (has_table and not i) else each.expand(steps, *each.shape)
        for i, (each, flag) in enumerate(zip(tensors, timed, strict=True))
    ]
    args = filled_in(call.args, sequences, tensors[0].device)
    if call.name.startswith("embedding"):
        result = call.operator(*args)
    elif call.operator in (aten.index.Tensor, aten.index_put.default):
        result = _by_index(call, *args)
    else:
        result = _along(call, *args)
    return result.reshape(shape if call.operator in PUTS else (steps, *shape))
