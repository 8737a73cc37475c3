"""`FX_TO_TRITON`. `{t}` is the type of the result and `{s}` that of the last operand.

The functions are Triton's, or in `support.py`.
"""

from typing import Any

import torch

aten = torch.ops.aten

FX_TO_TRITON: dict[Any, str] = {
    aten.add: "{0} + {1}",
    aten.sub: "{0} - {1}",
    aten.mul: "{0} * {1}",
    aten.div: "divide({0}, {1})",
    aten.addcmul: "libdevice.fma({1}, {2}, {0})",
    aten.neg: "{0} * -1",  # Triton's own is 0 - x, which loses the sign of zero.
    aten.abs: "tl.abs({0})",
    aten.minimum: "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
    aten.maximum: "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    aten.eq: "{0} == {1}",
    aten.ne: "{0} != {1}",
    aten.lt: "{0} < {1}",
    aten.le: "{0} <= {1}",
    aten.gt: "{0} > {1}",
    aten.ge: "{0} >= {1}",
    aten.bitwise_and: "{0} & {1}",
    aten.bitwise_or: "{0} | {1}",
    aten.bitwise_xor: "{0} ^ {1}",
    aten.bitwise_not: "~{0}",
    aten.bitwise_left_shift: "shift({0}, {1}, True)",
    aten.bitwise_right_shift: "shift({0}, {1}, False)",
    aten.where: "tl.where({0}, {1}, {2})",
    aten._to_copy: "convert({0}, {t})",
    aten.floor: "tl.floor({0})",
    aten.ceil: "tl.ceil({0})",
    aten.trunc: "libdevice.trunc({0})",
    aten.round: "libdevice.nearbyint({0})",  # Its `round` takes halves away from zero.
    aten.sqrt: "square_root({0})",
    aten.sigmoid: "divide(tl.full({0}.shape, 1, {t}), 1 + libdevice.exp({0} * -1))",
    aten.exp: "libdevice.exp({0})",
    aten.exp2: "libdevice.exp2({0})",
    aten.expm1: "libdevice.expm1({0})",
    aten.log: "libdevice.log({0})",
    aten.log2: "libdevice.log2({0})",
    aten.log10: "libdevice.log10({0})",
    aten.log1p: "libdevice.log1p({0})",
    aten.sin: "libdevice.sin({0})",
    aten.cos: "libdevice.cos({0})",
    aten.tan: "libdevice.tan({0})",
    aten.asin: "libdevice.asin({0})",
    aten.acos: "libdevice.acos({0})",
    aten.atan: "libdevice.atan({0})",
    aten.sinh: "libdevice.sinh({0})",
    aten.cosh: "libdevice.cosh({0})",
    aten.tanh: "libdevice.tanh({0})",
    aten.asinh: "libdevice.asinh({0})",
    aten.acosh: "libdevice.acosh({0})",
    aten.atanh: "libdevice.atanh({0})",
    aten.erf: "libdevice.erf({0})",
    aten.erfc: "libdevice.erfc({0})",
    aten.erfinv: "libdevice.erfinv({0})",
    aten.lgamma: "libdevice.lgamma({0})",
    aten.atan2: "libdevice.atan2({0}, {1})",
    aten.hypot: "libdevice.hypot({0}, {1})",
    aten.copysign: "libdevice.copysign({0}, {1})",
    aten.nextafter: "libdevice.nextafter({0}, {1})",
    aten.pow: "power({0}, {1})",
    aten.fmod: "truncated_rest({0}, {1})",
    aten.gcd: "gcd({0}, {1})",
}
