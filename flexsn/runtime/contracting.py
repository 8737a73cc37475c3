"""Computes a `Contraction` for all steps, without holding all its terms."""

import string
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.host.private_torch import multiplies_exactly
from flexsn.ir.ops import Contraction
from flexsn.runtime.pool import empty

# So many bytes of terms are made at a time, by whether it is on a CPU, whose cache then has them.
_TERM_BYTES = {True: 1 << 20, False: 32 << 20}


def _is_a_matrix_product(op: Contraction, a: Tensor, b: Tensor) -> bool:
    """Whether each factor has a dimension of the result to itself, and both are summed alike."""
    sizes = [*enumerate(zip(op.terms, a.shape[1:], b.shape[1:], strict=True))]
    if any(not size == m == n for dim, (size, m, n) in sizes if dim in op.dims):
        return False
    kept = [(m, n) for dim, (size, m, n) in sizes if dim not in op.dims and size > 1]
    return (
        (1, 1) not in kept and all(1 in sizes for sizes in zip(*kept, strict=True)) and bool(kept)
    )


def contract(
    op: Contraction, shape: Sequence[int], timed: Sequence[bool], steps: int, *factors: Tensor
) -> Tensor:
    """`shape` is that of one step's result, and `timed` tells which factors are sequences."""
    rank = len(op.terms)
    sequences = (each if flag else each[None] for each, flag in zip(factors, timed, strict=True))
    a, b = (each[(slice(None), *[None] * (rank + 1 - each.dim()))] for each in sequences)
    if _is_a_matrix_product(op, a, b) and multiplies_exactly(a):
        every = string.ascii_letters[: rank + 1]
        kept = "".join(letter for dim, letter in enumerate(every) if dim - 1 not in op.dims)
        return torch.einsum(f"{every},{every}->{kept}", a, b).reshape(steps, *shape)
    a, b = (each.expand(steps, *op.terms) for each in (a, b))
    kept_sizes = [size for dim, size in enumerate(op.terms) if dim not in op.dims]
    out, dims = empty((steps, *kept_sizes), a.dtype, a.device), [dim + 1 for dim in op.dims]
    count = min(max(_TERM_BYTES[a.is_cpu] // max(a[0].nbytes, 1), 1), steps)
    terms = empty((count, *op.terms), a.dtype, a.device)
    for left, right, total in zip(a.split(count), b.split(count), out.split(count), strict=True):
        torch.sum(torch.mul(left, right, out=terms[: len(left)]), dims, out=total)
    return out.view(steps, *shape)
