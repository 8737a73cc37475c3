"""Makes the trials of `python -m flexsn --check` small enough for an interpreter."""

import math

from flexsn.backends.gpu import tiling
from flexsn.testing import cycle_timing, machine, trials


def shrink_the_check(monkeypatch):
    monkeypatch.setattr(trials, "_SHAPE", (9, 2, 16))
    monkeypatch.setattr(trials, "_LARGE", (2, 4, 8, 8))
    monkeypatch.setattr(tiling, "_FULL_GPU", 128)
    monkeypatch.setattr(trials, "_REPEATS", 1)
    monkeypatch.setattr(cycle_timing, "_STEPS", 3)
    monkeypatch.setattr(machine, "_WIDTHS", (16,))
    monkeypatch.setattr(machine, "_SECONDS", math.inf)
