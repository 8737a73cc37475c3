"""Divides the steps of a recorded call, whose graph must know which tensors training keeps.

Dynamo traces this file. A division is right for any sizes, but suits only those near its own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS
from flexsn.host.private_torch import is_unbounded, size_hint
from flexsn.plan.division import Job, size_of
from flexsn.runtime import ops, priority

_RANGE = 16  # One graph serves long jobs until they have grown by this factor.


@torch.compiler.assume_constant_result
def _choose(
    program: str,
    backend: str,
    device: torch.device,
    needs: tuple[bool, ...],
    steps: int,
    shapes: tuple[tuple[int, ...], ...],
    chosen: str,
) -> tuple[int, ...]:
    """The bounds on the first input's elements for which a division is made, and its fields."""
    executable = ops.executable_of(program, backend, device, needs)
    job = Job(steps, size_of(executable.program.shaped, shapes), device)
    job_bytes = job.steps * executable.step_bytes(job.size)
    if not executable.trains or not job_bytes:
        return ()
    elements = steps * size_of(False, shapes[:1])
    least, most = 0, int(elements * BACKENDS[executable.backend].block_bytes / job_bytes)
    while most < elements:
        least, most = most, max(most, 1) * _RANGE
    return (least, most, *map(int, executable.division(job, chosen) or ()))


def division_of(
    program: str,
    backend: str,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    needs: Sequence[bool],
) -> list[int]:
    """The fields of the division, or none if the steps run as a whole."""
    x = inputs[0]
    shapes = [*[each.shape[1:] for each in inputs], *[each.shape for each in states]]
    hints = tuple([tuple([size_hint(size) for size in shape]) for shape in shapes])
    steps = size_hint(x.shape[0])
    found = _choose(program, backend, x.device, tuple(needs), steps, hints, priority.current)
    if found and torch.compiler.is_dynamo_compiling():
        elements = 1
        for size in x.shape:  # A guard must not narrow a range that the user has declared.
            elements = elements * (size if is_unbounded(size) else size_hint(size))
        _guard(elements, found[0], found[1])
    return list(found[2:])


def _guard(elements: int, least: int, most: int) -> bool:
    """Dynamo compiles again when a branch would be taken otherwise."""
    if least > 0 and elements <= least:
        return False
    return True if elements <= most else False  # noqa: SIM210
