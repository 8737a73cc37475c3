"""How many steps a block takes on a GPU, by the rule that `docs/gpu-design.md` states."""

import pytest
import torch

from flexsn.backends.gpu import card
from flexsn.backends.gpu.card import Card
from flexsn.plan.division import Job, StepBytes

MB, GB = 10**6, 10**9
# The card's memory, the job's steps, the bytes of one, and the steps of a block.
CASES = {
    "it fits as a whole": (80 * GB, 100, StepBytes(MB, 0.3 * MB, 0.4 * MB), 100),
    "what the loop would have kept": (80 * GB, 1000, StepBytes(4 * MB, MB, 2 * MB), 266),
    "the loop keeps no more": (80 * GB, 1000, StepBytes(4 * MB, MB, MB), 16),
    "an eighth of the card": (80 * GB, 100_000, StepBytes(MB, 0, MB), 10_000),
    "an eighth of a small card": (16 * GB, 16, StepBytes(GB, 0, GB), 2),
}


@pytest.mark.parametrize(("memory", "steps", "step", "expected"), CASES.values(), ids=CASES)
def test_a_block(memory, steps, step, expected, monkeypatch):
    monkeypatch.setattr(card, "card_of", lambda device: Card(132, memory))
    assert card.preferred_steps(Job(steps, 1, torch.device("cuda:0")), step) == expected
