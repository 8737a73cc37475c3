"""Draws the noise of all steps beforehand."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.ir.draws import DRAWS
from flexsn.ir.ops import Noise
from flexsn.ir.program import Node
from flexsn.runtime.pool import empty

_AT_A_TIME = 1 << 16  # Uniform numbers, which then stay in the cache until they are compared.


def _is_one_stream(op: Noise, node: Node) -> bool:
    """A CPU draws uniform numbers one by one, and normal ones by sixteens."""
    return op.method == "uniform_" or (op.method == "normal_" and math.prod(node.shape) % 16 == 0)


@functools.cache
def _bernoulli_compares_uniforms(dtype: torch.dtype) -> bool:
    """Whether `bernoulli_(p)` takes a uniform double for each element, and compares it with p.

    That depends on the build of torch and on the processor, so this tries it.
    """
    own, torchs = (torch.Generator().manual_seed(0) for _ in range(2))
    uniform = torch.empty(4099, dtype=torch.float64, device="cpu").uniform_(generator=own)
    mask = torch.empty_like(uniform, dtype=dtype).bernoulli_(0.3, generator=torchs)
    return torch.equal(mask.bool(), uniform < 0.3) and torch.equal(
        own.get_state(), torchs.get_state()
    )


def _is_a_comparison(op: Noise, node: Node) -> bool:
    is_bernoulli = op.method == "bernoulli_" and len(op.arguments) == 1
    return is_bernoulli and 0 <= op.arguments[0] <= 1 and _bernoulli_compares_uniforms(node.dtype)


def _fill_by_comparing(masks: Sequence[Tensor], chances: Sequence[float]) -> None:
    """Many steps take one draw, and a comparison of whole vectors is quicker than torch's own."""
    widths = [math.prod(mask.shape[1:]) for mask in masks]
    steps = max(_AT_A_TIME // max(sum(widths), 1), 1)
    for parts in zip(*(mask.split(steps) for mask in masks), strict=True):
        uniform = parts[0].new_empty(len(parts[0]), sum(widths), dtype=torch.float64).uniform_()
        for part, own, chance in zip(parts, uniform.split(widths, 1), chances, strict=True):
            part.view(own.shape).copy_(own.lt_(chance))


def draw(nodes: Sequence[Node], steps: int, device: torch.device) -> list[Tensor]:
    """The numbers that the loop would draw, in its order."""
    noise = [empty((steps, *node.shape), node.dtype, device) for node in nodes]
    ops = [node.op for node in nodes if isinstance(node.op, Noise)]
    if device.type == "cpu" and len(ops) == 1 and _is_one_stream(ops[0], nodes[0]):
        return [DRAWS[ops[0].method](noise[0], *ops[0].arguments)]
    if device.type == "cpu" and all(map(_is_a_comparison, ops, nodes)):
        _fill_by_comparing(noise, [op.arguments[0] for op in ops])
        return noise
    fills = [(DRAWS[op.method], op.arguments) for op in ops]
    for step in zip(*(sequence.unbind() for sequence in noise), strict=True):
        for (fill, arguments), tensor in zip(fills, step, strict=True):
            fill(tensor, *arguments)
    return noise
