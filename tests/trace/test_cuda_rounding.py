"""Programs that are traced for CUDA and run here, against the formulas of its eager kernels."""

import pytest
import torch
import torch.nn.functional as F
from cores import slow

from flexsn import FlexSN
from flexsn.runtime.executable import Executable
from flexsn.trace import cuda_rounding
from flexsn.trace.setting import Setting

F32, F64 = torch.float32, torch.float64
SIXTH = torch.tensor(1 / 6).item()


def fma(value, a, x):
    return (torch.tensor(value).double() * a.double() + x.double()).float()


def floor_by_reciprocal(a, b):
    quotient = (a - a.fmod(b)) * (1 / torch.tensor(b)) - ((a.fmod(b) != 0) & (a < 0)).float()
    return quotient.floor() + (quotient - quotient.floor() > 0.5)


# The step, what CUDA gives, and the inputs' type.
ROWS = {
    "truncated": (
        lambda a, b: (a.round() * 41).div(41, rounding_mode="trunc"),
        lambda a, b: (a.round() * 41 * (1 / 41)).trunc(),
        F32,
    ),
    "floored": (lambda a, b: a * 1e7 // 0.3, lambda a, b: floor_by_reciprocal(a * 1e7, 0.3), F32),
    "addcmul": (lambda a, b: a.addcmul(a, b, value=0.3), lambda a, b: fma(0.3, a * b, a), F32),
    "addcdiv": (lambda a, b: a.addcdiv(a, b, value=0.3), lambda a, b: fma(0.3, a / b, a), F32),
    "half plus a number": (
        lambda a, b: (a.half() + 0.1, 0.1 - b.bfloat16()),
        lambda a, b: ((a.half().float() + 0.1).half(), (0.1 - b.bfloat16().float()).bfloat16()),
        F32,
    ),
    "half cubed": (lambda a, b: a.half() ** 3, lambda a, b: a.half() * a.half() * a.half(), F32),
    "half truncated": (
        lambda a, b: (a * 99).half().div(b.half(), rounding_mode="trunc"),
        lambda a, b: ((a * 99).half() / b.half()).trunc(),
        F32,
    ),
    "half to decimals": (
        lambda a, b: a.half().round(decimals=2),
        lambda a, b: (a.half() * 100).round() / 100,
        F32,
    ),
    "hardsigmoid": (lambda a, b: F.hardsigmoid(a), lambda a, b: F.relu6(a + 3) * SIXTH, F64),
    "hardswish": (lambda a, b: F.hardswish(a), lambda a, b: a * F.relu6(a + 3) * SIXTH, F64),
}


def traced_for(device, step, inputs):
    dtypes = tuple(x.dtype for x in inputs)
    layer, setting = FlexSN(step, 2, 0), Setting(2, dtypes, torch.device(device), False)
    program = layer._compiled().find(((4096,),) * 2, setting).entry.trace.program
    executable = Executable(program, "cpu", (False, False))
    made = executable.forward(inputs)
    assert not executable.target.failures
    return made


@slow(unless=["addcdiv", "floored", "hardsigmoid", "half to decimals"])
@pytest.mark.parametrize("name", ROWS)
def test_it_rounds_as_cuda_does(name):
    step, formula, dtype = ROWS[name]
    inputs = list(torch.randn(2, 1, 4096, dtype=dtype) * 3)
    got, want = traced_for("cuda:0", step, inputs), formula(*inputs)
    torch.testing.assert_close(got, list(want) if type(want) is tuple else [want], rtol=0, atol=0)
    assert not any(map(torch.equal, got, traced_for("cpu", step, inputs)))


NARROW, WIDE = 1 / torch.tensor(1.7), torch.tensor(1 / 1.7)


@pytest.mark.parametrize(
    ("release", "inverse"), [((2, 7), NARROW), ((2, 9), NARROW), ((2, 10), WIDE), ((2, 16), WIDE)]
)
def test_division_by_a_number_takes_the_reciprocal_of_its_release(release, inverse, monkeypatch):
    monkeypatch.setattr(cuda_rounding, "RELEASE", release)
    inputs = list(torch.randn(2, 1, 4096))
    (got,) = traced_for("cuda:0", lambda a, b: a / 1.7, inputs)
    assert NARROW != WIDE and torch.equal(got, inputs[0] * inverse)


def test_dropout_rounds_the_share_that_it_keeps_before_inverting_it():
    inputs, scale = list(torch.randn(2, 1, 4096)), 1 / torch.tensor(1 - 0.15)
    (got,) = traced_for("cuda:0", lambda a, b: F.dropout(a, 0.15), inputs)
    assert scale != torch.tensor(1 / (1 - 0.15)) and 0.8 < (got != 0).float().mean() < 0.9
    assert torch.equal(got, inputs[0] * (got != 0) * scale)
