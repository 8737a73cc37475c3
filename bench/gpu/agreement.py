"""Whether a contestant computes what the loop does.

With a network's own weights, a spike that rounding has flipped flips several more, until the
results of two right contestants have little in common. So the function that will be timed is
checked with sparse weights, under which a flip dies out.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

_INPUTS_KEPT = 4  # By each neuron.
# In float16 about one spike in a thousand flips, which alone is a distance of 0.035.
TOLERANCE = 0.15
TOLERANCE_WITH_NOISE = 0.25


def _thinned(weight: Tensor, generator: torch.Generator) -> Tensor:
    rows = weight.flatten(1)
    kept = torch.randint(rows.shape[1], (len(rows), _INPUTS_KEPT), generator=generator)
    gains = torch.zeros_like(rows).scatter_(1, kept, (rows.shape[1] / _INPUTS_KEPT) ** 0.5)
    # These values are exact in TF32, which one of cuDNN's algorithms may use and another not.
    return (rows * gains).half().float().view_as(weight)


@contextlib.contextmanager
def sparse_weights(net: nn.Module) -> Iterator[None]:
    """The tensors stay the same, so nothing is built or captured again."""
    generator = torch.Generator().manual_seed(0)
    layers = [each for each in net.modules() if isinstance(each, nn.Linear | nn.Conv2d)]
    originals = {layer.weight: layer.weight.detach().cpu().clone() for layer in layers}
    for weight, values in originals.items():
        weight.detach().copy_(_thinned(values, generator))
    yield
    for weight, values in originals.items():
        weight.detach().copy_(values)


def distance(got: Sequence[np.ndarray], want: Sequence[np.ndarray], is_random: bool) -> float:
    """The largest relative distance of a result, in the Euclidean norm. It is 1 at the most.

    Results with noise of their own can only be compared by their norms.
    """
    if [each.shape for each in got] != [each.shape for each in want]:
        return 1.0
    distances = []
    for ours, theirs in zip(got, want, strict=True):
        ours, theirs = ours.astype(np.float64), theirs.astype(np.float64)
        norms = np.linalg.norm(ours), np.linalg.norm(theirs)
        apart = abs(norms[0] - norms[1]) if is_random else np.linalg.norm(ours - theirs)
        distances.append(apart / max(*norms, 1e-30))
    return float(np.nan_to_num(np.max(distances), nan=1.0).clip(max=1.0))
