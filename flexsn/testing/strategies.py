"""Hypothesis strategies for the tensors that kernels get wrong."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from flexsn.host.devices import default_device

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_OTHERS = (torch.bool, torch.uint8, torch.int32, torch.int64)
_SIZES = (1, 2, 3, 5, 16, 17, 33)  # Around the widths of vectors.


def _stored_as(x: Tensor, source: int, destination: int) -> Tensor:
    if x.dim() <= max(source, destination, 1):
        return x
    return x.movedim(source, destination).contiguous().movedim(destination, source)


_LAYOUTS: dict[str, Callable[[Tensor], Tensor]] = {
    "contiguous": Tensor.contiguous,
    "batch_first": lambda x: _stored_as(x, 0, 1),
    "time_last": lambda x: _stored_as(x, 0, -1),
    "transposed": lambda x: _stored_as(x, 1, -1),
    "channels_last": lambda x: _stored_as(x, 2, -1),
    "sliced": lambda x: torch.stack([x, x], -1)[..., 1],
    "padded": lambda x: torch.cat([x, x], -1)[..., x.shape[-1] :],
    "expanded": lambda x: x[..., :1].expand(x.shape),
    "constant_in_time": lambda x: x[:1].expand(x.shape),
}


def _hypothesis() -> Any:
    try:
        from hypothesis import strategies
    except ImportError:
        raise ImportError("These strategies need Hypothesis: `pip install hypothesis`.") from None
    return strategies


def laid_out(x: Tensor, layout: str) -> Tensor:
    """A sequence stored in one of the `layouts()`. The two expanded ones repeat its values."""
    if layout not in _LAYOUTS:
        raise ValueError(f"Expected a layout among {tuple(_LAYOUTS)}, but got {layout!r}.")
    return _LAYOUTS[layout](x)


def layouts() -> SearchStrategy[str]:
    """Names for `laid_out`."""
    return _hypothesis().sampled_from(list(_LAYOUTS))


def dtypes(floating: bool = False) -> SearchStrategy[torch.dtype]:
    """The four floating-point types, and unless `floating`, boolean and integer ones."""
    return _hypothesis().sampled_from(_FLOATS if floating else _FLOATS + _OTHERS)


def shapes(
    trailing: Sequence[int] = (), min_steps: int = 0, max_steps: int = 6
) -> SearchStrategy[tuple[int, ...]]:
    """`(T, ..., *trailing)`. Give `trailing` for a core whose parameters fix some sizes."""
    st = _hypothesis()
    free = st.lists(st.sampled_from(_SIZES), max_size=2)
    return st.builds(
        lambda t, sizes: (t, *sizes, *trailing), st.integers(min_steps, max_steps), free
    )


def sequences(
    shape: SearchStrategy[tuple[int, ...]] | None = None,
    dtype: SearchStrategy[torch.dtype] | None = None,
) -> SearchStrategy[Tensor]:
    """Input sequences with values around a threshold of 1, in any of the `layouts()`.

    They are on the default device, and have the same values on every device.
    """

    def build(size: tuple[int, ...], kind: torch.dtype, layout: str, seed: int) -> Tensor:
        x = torch.randn(size, generator=torch.Generator().manual_seed(seed), device="cpu") + 0.5
        x = (x if kind.is_floating_point else x.clamp(min=0).round()).to(kind)
        return laid_out(x.to(default_device()), layout)

    st = _hypothesis()
    shape, dtype = shapes() if shape is None else shape, dtypes() if dtype is None else dtype
    return st.builds(build, shape, dtype, layouts(), st.integers(0, 2**16))
