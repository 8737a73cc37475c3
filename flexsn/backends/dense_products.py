"""The products that lie on no cycle, by torch, with time folded into their rows."""

from torch import Tensor


def multiply(rows: Tensor, weight: Tensor) -> Tensor:
    """`rows[t] @ weight` for each step."""
    return (rows.flatten(0, 1) @ weight).view(*rows.shape[:2], weight.shape[1])


def sum_products(left: Tensor, right: Tensor) -> Tensor:
    """The sum of `left[t].T @ right[t]` over all steps, as a weight's gradient is."""
    return left.flatten(0, 1).T @ right.flatten(0, 1)
