"""Rewrites random operators as fills of a fresh tensor, which can be drawn before the scan.

Each rewriting gives torch's own numbers, and uses its generator in the same way.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.host.private_torch import schema
from flexsn.ir.draws import FILLS, is_random
from flexsn.trace.checks import Checks

aten = torch.ops.aten


def draws(op: Any, args: Any) -> bool:
    """Whether a call draws random numbers. Attention is marked so even if it has no dropout."""
    if op.overloadpacket.__name__ == "_scaled_dot_product_flash_attention_for_cpu":
        return len(args) > 3 and args[3] != 0
    return is_random(op)


def _blank(example: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return torch.empty(example.shape, dtype=dtype or example.dtype, device=example.device)


def _bernoulli(out: Tensor, self: Tensor, p: Any = None) -> Tensor | None:
    p = self if p is None else p
    if not isinstance(p, Tensor):
        return out.bernoulli_(p)
    uniform = _blank(out, torch.float64 if p.dtype is torch.float64 else torch.float32)
    return (uniform.uniform_() < p).to(out.dtype) if out.is_cpu else None


def _normal(out: Tensor, mean: Any, std: Any = 1.0, **_: Any) -> Tensor:
    if isinstance(std, Tensor):
        return (out.normal_() * std + mean).to(out.dtype)
    return out.normal_(0, std) + mean if isinstance(mean, Tensor) else out.normal_(mean, std)


def _integers(out: Tensor, high: Any, low: Any = 0, **_: Any) -> Tensor | None:
    """fx cannot spell `random_.from`, so the numbers are drawn from zero and then moved."""
    if type(low) is not int or type(high) is not int:
        return None
    if low == 0:
        return out.random_(high)
    exact = out.element_size() >= 4 and max(abs(low), abs(high)) <= 1 << 23
    return out.random_(high - low) + low if exact else None


# Each gets a blank result and the operator's arguments. None leaves the operator as it is.
_REWRITES: dict[str, Callable[..., Tensor | None]] = {
    "rand": lambda out, **_: out.uniform_(),
    "randn": lambda out, **_: out.normal_(),
    "randint": _integers,
    "normal": _normal,
    "bernoulli": _bernoulli,
}


def rewritten(op: Any, args: Any, kwargs: Any, example: Tensor, source: str, checks: Checks) -> Any:
    """`example` is like what the operator gives."""
    named = {**dict(zip((a.name for a in schema(op).arguments), args, strict=False)), **kwargs}
    name = op.overloadpacket.__name__
    if named.pop("generator", None) is not None:
        raise Unfusable(f"aten.{name} draws from a generator of its own", source, "Use torch's.")
    checks.of_a_draw(name, named)
    first = example[0] if isinstance(example, tuple) else example
    if not first.is_contiguous():
        raise Unfusable(
            f"aten.{name} fills a tensor in another order than its indices",
            source,
            "Call `contiguous()` on the tensor that gets the noise or the dropout.",
        )
    if name == "bernoulli_" and isinstance(named.get("p"), Tensor):
        drawn = _bernoulli(example, **named)
        return args[0].copy_(
            torch.bernoulli(named["p"].expand_as(example)) if drawn is None else drawn
        )
    if name == "random_" and "from" in named:
        drawn = _integers(_blank(example), named["to"], named["from"])
        if drawn is None:
            raise Unfusable("aten.random_ has a lower bound", source, "Use torch.randint.")
        return args[0].copy_(drawn)
    if name in FILLS:
        return op(*args, **{key: value for key, value in kwargs.items() if key != "generator"})
    rewrite = _REWRITES.get(name.removesuffix("_like"))
    result = rewrite(_blank(example), **named) if rewrite else None
    return op(*args, **kwargs) if result is None else result
