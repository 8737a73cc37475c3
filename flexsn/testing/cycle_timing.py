"""Times a recurrent layer as one kernel and stepped, beside what the GPU's cost model expects."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn import surrogate
from flexsn.backends.gpu import row_cost
from flexsn.backends.registry import BACKENDS
from flexsn.ir.program import Program
from flexsn.layer import FlexSN
from flexsn.plan.planner import Plan
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import Direction
from flexsn.runtime.pieces import OverRows
from flexsn.runtime.runner import Target
from flexsn.runtime.schedule import SplitScan
from flexsn.runtime.wrapper import Binding
from flexsn.testing.trials import seconds
from flexsn.trace.setting import Setting

_STEPS, _BATCH = 100, 32
_fire = surrogate.Sigmoid()


def _step(x: Tensor, v: Tensor, s: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
    v = 0.9 * v * (1 - s) + x + s @ weight
    s = _fire(v - 1)
    return s, v, s


def _program(weight: Tensor, backend: str) -> Program:
    layer = FlexSN(_step, static_inputs=(weight,), backend=backend)
    setting = Setting(1, (torch.float32,) * 3, weight.device, grad=True)
    return layer._compiled().find(((_BATCH, len(weight)),) * 3, setting).entry.trace.program


def _compare(
    direction: Direction, given: Sequence[Tensor], backend: str
) -> tuple[str, list[Tensor]]:
    """The times of one step, and what the pass makes."""
    device, rows = given[0].device, BACKENDS[backend].rows
    assert rows is not None
    (scan,), tensors = direction.scans, dict(zip(direction.given, given, strict=True))
    given = [tensors[end] for end in scan.given]
    target, names = Target(backend, []), [end.buffer.name for end in scan.given]
    kernel = SplitScan(scan, _BATCH, target, device, rows._replace(takes=lambda *_: True))
    stepped = SplitScan(scan, _BATCH, target, device, None)
    bindings = [Binding(scan.name, names, split.write) for split in (kernel, stepped)]
    made, stepped_results = (binding.run(*given) for binding in bindings)
    if target.failures:
        raise target.failures[0]
    torch.testing.assert_close(made, stepped_results, rtol=1e-4, atol=1e-4)
    runs = [functools.partial(binding.run, *given) for binding in bindings]
    inside, outside = (1e6 * seconds(run, device) / _STEPS for run in runs)
    text = f"kernel {inside:.1f}, stepped {outside:.1f}"
    if rows.takes is row_cost.is_worthwhile:
        (plan,) = (piece.plan for piece in kernel.pieces if isinstance(piece, OverRows))
        expected = row_cost.kernel_microseconds(plan, device), row_cost.stepped_microseconds(plan)
        text += " (the model says {:.1f} and {:.1f})".format(*expected)
    return text, made


@torch.no_grad()
def report(width: int, backend: str, device: torch.device) -> str:
    """The weights are on a grid, so that both ways give the same spikes."""
    weight = (torch.randint(-8, 9, (width, width)) / 1024).to(device)
    x = (torch.randn(_STEPS, _BATCH, width) * 0.4 + 0.05).to(device)
    operands = [x, torch.zeros_like(x[0]), torch.zeros_like(x[0]), weight]
    needs = True, False, False, False  # So backward has nothing but the cycle.
    plan = Plan(_program(weight, backend), needs, Policy.EVERYTHING)
    forward, (spikes, _, _, *kept) = _compare(plan.forward(), operands, backend)
    given = [*operands, *kept, torch.randn_like(spikes)]
    backward, _ = _compare(plan.backward((True, False, False)), given, backend)
    setting = f"{_BATCH} rows at {spikes.mean():.0%} firing"
    return f"microseconds for a step of {setting}; forward: {forward}; backward: {backward}"
