"""Each way of writing a time loop compiles, and leaves what Python would."""

import pytest
import torch
from cores import slow
from loop_forms import FORMS, T
from loop_oracle import compare, fused_steps, without_c

import flexsn

QUICK = ["batch_first", "rows_that_are_read_back", "branches", "arithmetic", "a_ring"]
QUICK += ["a_comprehension", "layers_with_a_list_of_states", "a_list_that_is_read_back"]


@slow(unless=QUICK)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(("function", "peeled"), FORMS.values(), ids=FORMS)
def test_a_form(function, peeled, monkeypatch, warnings_logged):
    without_c(monkeypatch)
    x, w = torch.randn(T, 2, 3) + 0.5, torch.randn(3, 3)
    compiled = compare(function, x, w)
    assert fused_steps(compiled) >= T - peeled
    compare(function, x, w, trains=False, compiled=compiled, probes_memory=True)
    assert warnings_logged() == []


def test_a_new_length_needs_no_trace_and_stacking_makes_no_copy(traces):
    @flexsn.compile
    def integrate(x):
        v, rows = torch.zeros_like(x[0]), []
        for t in range(len(x)):
            v = 0.5 * v + x[t]
            rows.append(v)
        return torch.stack(rows)

    for shape in ((5, 2), (70, 2), (6, 4)):
        y = integrate(torch.ones(shape, requires_grad=True))
        assert y[-1, 0].item() == pytest.approx(2 - 0.5 ** (shape[0] - 1))
        assert type(y.grad_fn).__name__ == "FusedScanBackward"
    assert len(traces) == 1


def test_a_branch_may_repeat_if_the_runs_between_are_long(monkeypatch):
    def truncated(x):
        v = torch.zeros(2)
        for t, now in enumerate(x):
            if t % 20 == 0:
                v = v.detach()
            v = 0.9 * v + now
        return v

    without_c(monkeypatch)
    assert fused_steps(compare(truncated, torch.randn(160, 2))) == 152
