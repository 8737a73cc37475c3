"""Gives the independent parts of a scan a node each in autograd's graph.

Layers that learn from local losses are cut apart by `detach`, and each loss has a backward pass of
its own. With one node for all, the first pass would free what the second needs.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.dispatch.autograd import Invocation, gradients_of
from flexsn.host.private_torch import bare_apply
from flexsn.runtime.executable import Passes
from flexsn.trace.assembly import Trace


class Part(NamedTuple):
    results: tuple[int, ...]
    operands: frozenset[int]  # Those that its gradients go to.


@functools.lru_cache(maxsize=256)
def _parts(
    reaches: tuple[tuple[int, ...], ...], flags: tuple[bool, ...], states: range
) -> tuple[Part, ...]:
    offset = len(reaches) - states.stop  # From a state's operand to its result.
    groups: list[set[int]] = []
    for result in (result for result, flag in enumerate(flags) if flag):
        earlier = {operand + offset for operand in reaches[result] if operand in states}
        group = {result, *(each for each in earlier if flags[each])}
        joined = [each for each in groups if each & group]
        groups = [*(each for each in groups if not each & group), group.union(*joined)]
    return tuple(
        Part(tuple(sorted(group)), frozenset(i for result in group for i in reaches[result]))
        for group in groups
    )


def parts_of(executable: Passes) -> tuple[Part, ...]:
    """Two results are in one part if their gradients pass through a common state."""
    program = executable.program
    states = range(program.num_inputs, program.num_inputs + program.num_states)
    return _parts(program.reaches, tuple(executable.plan.differentiable), states)


class _PartOfScan(torch.autograd.Function):
    """The kernels have already run, and `made` has their results and what they kept."""

    @staticmethod
    def forward(
        ctx: Any, call: Invocation, part: Part, made: list[Tensor], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        plan = call.executable.plan
        ctx.call, ctx.learnable, ctx.part = call, tensors[len(plan.needs) :], part
        operands = call.to_save(tensors[: len(plan.needs)])
        ctx.save_for_backward(*operands, *made[len(plan.differentiable) :])
        ctx.set_materialize_grads(False)
        ctx.num_results = len(plan.differentiable)
        untracked = plan.untracked[tensors[0].shape[0]]
        ctx.mark_non_differentiable(*(made[each] for each in part.results if each in untracked))
        return tuple([made[result] for result in part.results])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        arrived = dict(zip(ctx.part.results, grads, strict=True))
        return None, None, None, *gradients_of(ctx, [*map(arrived.get, range(ctx.num_results))])


_part_of_scan = bare_apply(_PartOfScan)


def scan_in_parts(
    call: Invocation,
    parts: Sequence[Part],
    operands: list[Tensor],
    captured: list[Tensor],
    trace: Trace,
) -> list[Tensor]:
    with torch.no_grad():
        made = call.executable.forward(operands, call.fall_back)
    results = made[: len(call.executable.plan.differentiable)]
    for part in parts:
        own = [t if i in part.operands else t.detach() for i, t in enumerate(operands)]
        sources = {source for i in part.operands for source in trace.sources.get(i, ())}
        learnable = [captured[index] for index in sorted(sources)]
        tracked = _part_of_scan(call, part, made, *own, *learnable)
        for result, tensor in zip(part.results, tracked, strict=True):
            results[result] = tensor
    return results
