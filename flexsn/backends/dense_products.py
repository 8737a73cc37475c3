"""The products that lie on no cycle, by torch, with time folded into their rows."""

import torch
from torch import Tensor


def multiply(rows: Tensor, weight: Tensor, out: Tensor) -> None:
    """Fill `out`, which is contiguous, with `rows[t] @ weight` for each step."""
    torch.mm(rows.flatten(0, 1), weight, out=out.flatten(0, 1))


def sum_products(left: Tensor, right: Tensor) -> Tensor:
    """The sum of `left[t].T @ right[t]` over all steps, as a weight's gradient is."""
    return left.flatten(0, 1).T @ right.flatten(0, 1)
