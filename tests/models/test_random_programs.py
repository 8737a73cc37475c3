"""Cores that Hypothesis writes, in blocks and chunks of the sizes that it draws, against the loop.

`PROGRAMS=2000 pytest tests/models/test_random_programs.py` searches that many new programs of each
kind on each backend. Without the variable, every run draws the same few.
"""

import os

import pytest
import torch
from cores import slow
from dividing import divided, divisions
from hypothesis import given, settings
from programs import Case, cases, shaped_cases

from flexsn.specialize.shared import SHARED

PROGRAMS = int(os.environ.get("PROGRAMS", 0))
KINDS = {"elementwise": cases(), "mixing": shaped_cases()}


def search(kind, backend, count):
    @settings(max_examples=count, derandomize=not PROGRAMS)
    @given(case=KINDS[kind], division=divisions())
    def check(case, division):
        SHARED.clear()  # A kernel remembers how it has divided a job.
        with divided(division):
            case.check(backend)

    check()


@pytest.mark.parametrize("kind", KINDS)
def test_a_few_random_programs(kind, backend):
    search(kind, backend, PROGRAMS or (3 if backend == "cpu" else 1))


@slow
@pytest.mark.parametrize(("kind", "count"), [("elementwise", 30), ("mixing", 12)])
def test_more_random_programs(kind, count, backend):
    search(kind, backend, count)


def test_random_programs_as_small_jobs(small_jobs):
    """The other tests split every step into pieces, as a large job is."""

    @settings(max_examples=PROGRAMS or 6, derandomize=not PROGRAMS)
    @given(case=shaped_cases())
    def check(case):
        SHARED.clear()
        case.check("cpu")

    check()


F16, F32 = torch.float16, torch.float32
# What longer searches have found, shrunk.
FOUND = {
    "a parameter's gradient is summed before it is narrowed": Case(
        "def core(x0): return wide(w0)", (3, 17), [(F16, "contiguous")], [], [((), F32)]
    ),
    "a tensor made from a number meets a single neuron": Case(
        "def core(x0): return x0 * torch.tensor(0.5)", (2, 1), [(F32, "contiguous")], [], []
    ),
    "a float64 result comes from float32 values": Case(
        "def core(x0): return x0.sin() * w0",
        (4, 33),
        [(F16, "contiguous")],
        [],
        [((1,), torch.float64)],
    ),
    "backward works on parameters alone": Case(
        "def core(x0): return x0.sigmoid() ** w0.tanh()", (2,), [(F32, "sliced")], [], [((), F32)]
    ),
}


@slow(unless=["cpu"])
@pytest.mark.parametrize("case", FOUND.values(), ids=FOUND)
def test_found_by_search(case, backend):
    case.check(backend)
