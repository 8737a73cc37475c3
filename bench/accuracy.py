"""The error of each inline function against a wider type: `python -m bench.accuracy`."""

import argparse
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from flexsn import FlexSNKernel

FUNCTIONS = [
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sin",
    "cos",
    "atan",
    "tanh",
    "erf",
    "sigmoid",
]
_BATCH = 1 << 20
_SPECIAL = [0.0, -0.0, 1.0, -1.0, 1e-45, -1e-45, torch.inf, -torch.inf, torch.nan]


def _ulps(got: Tensor, exact: Tensor) -> float:
    """Infinite if a NaN, an infinity or the sign of a zero is wrong."""
    rounded = exact.float()
    same = (got == rounded) & (got.signbit() == rounded.signbit()) | (got.isnan() & exact.isnan())
    spacing = torch.exp2(exact.abs().log2().floor().clamp(min=-126) - 23)
    error = ((got.double() - exact).abs() / spacing).nan_to_num(torch.inf, torch.inf)
    error = error.masked_fill((exact == 0) | ~rounded.isfinite(), torch.inf)
    return error.where(~same | error.isfinite(), 0).max().item()


def _exact(name: str, x: Tensor) -> Tensor:
    """torch's float32 sigmoid is zero once exp(-x) overflows, and flexsn's follows it."""
    y = getattr(torch, name)(x.double())
    return y.masked_fill(torch.exp(-x.double()).float().isinf(), 0) if name == "sigmoid" else y


def worst_errors(stride: int, names: Sequence[str] = FUNCTIONS) -> dict[str, float]:
    """In ulp, over the special values and every `stride`-th of the 2^32 bit patterns."""
    functions = [getattr(torch, name) for name in names]
    kernel = FlexSNKernel(lambda x: [f(x) for f in functions], backend="cpu", strict=True)
    worst = dict.fromkeys(names, 0.0)
    for start in range(-(2**31), 2**31, stride * _BATCH):
        bits = torch.arange(start, min(start + stride * _BATCH, 2**31), stride)
        x = torch.cat([bits.int().view(torch.float32), torch.tensor(_SPECIAL)])[None]
        for name, got in zip(names, kernel(x), strict=True):
            worst[name] = max(worst[name], _ulps(got, _exact(name, x)))
    return worst


def worst_float64_errors(count: int = _BATCH) -> dict[str, float]:
    """In ulp against `long double`, over all magnitudes and densely where exp is finite."""
    sizes = np.concatenate([np.geomspace(5e-324, 1e308, count), np.linspace(0, 750, count)])
    x = np.concatenate([sizes, -sizes, _SPECIAL])
    kernel = FlexSNKernel(lambda x: (x.exp(), x.sigmoid()), backend="cpu", strict=True)
    worst = {}
    with np.errstate(all="ignore"):
        wide = x.astype(np.longdouble)
        sigmoid = np.where(np.isinf(np.exp(-x)), 0, 1 / (1 + np.exp(-wide)))
        exacts = {"exp": np.exp(wide), "sigmoid": sigmoid}
        for (name, exact), y in zip(exacts.items(), kernel(torch.tensor(x)[None]), strict=True):
            got, rounded = y[0].numpy(), exact.astype(np.float64)
            same = (got == rounded) | (np.isnan(got) & np.isnan(rounded))
            error = np.abs(got - exact) / np.spacing(rounded)
            worst[f"{name}, float64"] = float(np.nan_to_num(error, nan=np.inf)[~same].max())
    return worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stride", type=int, default=251, help="1 takes every float32")
    errors = worst_errors(parser.parse_args().stride) | worst_float64_errors()
    for function, error in errors.items():
        print(f"{function:18} {error:.2f} ulp")
