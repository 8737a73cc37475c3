"""Set PROGRAMS and pass --hypothesis-seed for a longer search."""

import os

import pytest
from hypothesis import given, settings
from programs import cases

PROGRAMS = int(os.environ.get("PROGRAMS", 0))


@pytest.mark.parametrize("backend", ["cpu", "triton"])
@settings(max_examples=PROGRAMS or 30, derandomize=not PROGRAMS)
@given(case=cases())
def test_random_programs(backend, case):
    case.check(backend)
