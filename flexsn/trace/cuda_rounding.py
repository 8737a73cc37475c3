"""The operators whose eager kernels round otherwise on CUDA, as read in PyTorch's sources.

Each formula gets `narrow`, which rounds to the operator's own type, and then the arguments of the
ATen schema. It gives None where the common formula holds.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flexsn.host.private_torch import RELEASE
from flexsn.ir.program import COMPUTE_TYPE
from flexsn.trace.composites import SIXTH, floored, fma, hard_gate
from flexsn.trace.terms import Term, call, where

aten = torch.ops.aten
Narrow = Callable[[Term], Term]

# In half precision these take a number on the host as it is, on either side.
UNROUNDED = {aten.add, aten.sub, aten.rsub, aten.mul, aten.div, aten.floor_divide}
# From this release on, true division takes a number's reciprocal in float64, and then rounds it.
# Earlier ones round the number first, as truncated and floored division do in all releases.
_WIDE_RECIPROCAL_SINCE = (2, 10)


def reciprocal(number: Term) -> Term:
    return number.coerce(1 / number.value) if number.value else 1 / number


def reciprocal_of_number(number: Tensor, dtype: torch.dtype) -> Tensor:
    """What CUDA multiplies by to divide by a number, which this tensor holds exactly."""
    return number.to(torch.float64 if RELEASE >= _WIDE_RECIPROCAL_SINCE else dtype).reciprocal()


def divided_by_number(a: Term, b: Term, exact: Term, rounding: str | None) -> Term:
    """By a product with the reciprocal. `exact` is the number in float64."""
    if rounding is None:
        return a * reciprocal(exact if RELEASE >= _WIDE_RECIPROCAL_SINCE else b).to(a.dtype)
    inverse = reciprocal(b)
    if rounding == "trunc":
        return call("trunc", a * inverse)
    return where(b.eq(0), a * inverse, floored(a, b, lambda x: x * inverse))


def dropped_out(x: Term, mask: Term, p: float) -> Term:
    """The result of `native_dropout`, which rounds the share that it keeps before inverting it."""
    wide = x.to(COMPUTE_TYPE[x.dtype])
    return (wide * mask.to(wide.dtype) * reciprocal(wide.coerce(1 - p))).to(x.dtype)


def _div(narrow: Narrow, a: Term, b: Term, rounding: str | None = None) -> Term | None:
    return call("trunc", narrow(a / b)) if rounding == "trunc" and a.floating else None


def _addcmul(_: Narrow, x: Term, a: Term, b: Term, value: Term) -> Term:
    return fma(a, b, x) if value.value == 1 else fma(value, a * b, x)


def _pow(narrow: Narrow, x: Term, exponent: Term) -> Term | None:
    if not x.floating or exponent.value not in (3, -2):
        return None
    return narrow(x * x) * x if exponent.value == 3 else 1 / narrow(x * x)


def _round(narrow: Narrow, x: Term, decimals: int = 0) -> Term | None:
    if not decimals or not x.floating:
        return None
    scale = narrow(x.coerce(10.0 ** abs(decimals)))
    if decimals > 0:
        return call("round", narrow(x * scale)) / scale
    return call("round", narrow(x / scale)) * scale


ON_CUDA: dict[Any, Callable[..., Term | None]] = {
    aten.div: _div,
    aten.addcmul: _addcmul,
    aten.addcdiv: lambda _, x, a, b, value: fma(value, a / b, x),
    aten.pow: _pow,
    aten.round: _round,
    aten.native_dropout_backward: lambda _, grad, mask, scale: mask.to(grad.dtype) * grad * scale,
    aten.hardsigmoid: lambda _, x: hard_gate(x) * SIXTH,
    aten.hardswish: lambda _, x: x * hard_gate(x) * SIXTH,
}
