"""A neuron of one's own, from its equation through `explain()` to the check against the loop."""

import torch
from torch import Tensor

from flexsn import FlexSN, surrogate
from flexsn.testing import assert_matches_reference

fire = surrogate.ATan()


def gated(x: Tensor, y: Tensor, v: Tensor, rho: Tensor) -> tuple[Tensor, ...]:
    """Two thresholds, one of which adapts. The input y blends a hard reset with a soft one."""
    h = 0.5 * v + x
    s1 = fire(h - (rho + 1.0))
    s2 = fire(h - 1.0)
    m = torch.sigmoid(y)
    v = h * (1.0 - s1) * m + (h - s2) * (1.0 - m)
    rho = 0.9 * rho + s1
    return s1, s2, v, rho


def main() -> None:
    torch.manual_seed(0)
    x, y = torch.randn(2, 16, 3, 32, 32)
    layer = FlexSN(gated, store_state_seqs=True)
    s1, s2 = layer(x, y)
    print(layer.explain())
    for name, sequence in zip(("s1", "s2", "v", "rho"), (s1, s2, *layer.state_seqs), strict=True):
        print(f"mean of {name}: {sequence.mean():.3f}")
    assert_matches_reference(gated, x, y)
    print("Outputs, states and gradients match the plain loop.")


if __name__ == "__main__":
    main()
