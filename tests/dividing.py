"""Makes jobs of a test's size run in blocks and chunks, as long sequences do."""

import contextlib
from unittest import mock

from hypothesis import strategies as st

from flexsn import set_priority
from flexsn.backends import registry
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy
from flexsn.runtime.executable import Executable


@contextlib.contextmanager
def priority(name):
    before = set_priority(name)
    try:
        yield
    finally:
        set_priority(before)


@contextlib.contextmanager
def divided(division):
    """Every job that is first run in here takes this division, or its own for None."""

    def forced(executable, job, chosen):
        # A lone kernel that keeps all its tapes has nothing to gain from blocks, and gets none.
        is_whole = executable.trains and not (
            executable.program.shape_specialised or division.chunk
        )
        return None if is_whole or job.steps <= 1 else division

    with mock.patch.object(Executable, "division", forced if division else Executable.division):
        yield


def set_block_bytes(monkeypatch, size):
    for name, backend in registry.BACKENDS.items():
        fixed = backend._replace(block_bytes=size, preferred_steps=None)
        monkeypatch.setitem(registry.BACKENDS, name, fixed)


@st.composite
def divisions(draw):
    policy, block = (
        draw(st.sampled_from([None, Policy.EVERYTHING, Policy.EXPENSIVE, Policy.NOISE])),
        draw(st.integers(1, 3)),
    )
    chunk = 0 if policy is Policy.EVERYTHING else block * draw(st.integers(1, 2))
    return None if policy is None else Division(block, chunk, policy)
