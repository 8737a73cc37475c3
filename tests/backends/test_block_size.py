"""How many steps a block takes on a GPU, by the rule that `docs/gpu.md` states."""

import pytest
import torch

from flexsn.backends.gpu import block_size
from flexsn.backends.gpu.card import Card
from flexsn.plan.division import Job

MB, GB = 1 << 20, 1 << 30
# The card's memory, the job's steps and the bytes of one, and a block in training and in inference.
CASES = {
    "a third of the job": (80 * GB, 999, MB, 333, 333),
    "a 64th of the card": (80 * GB, 100_000, MB, 1280, 1280),
    "a 64th of a small card": (8 * GB, 100_000, MB, 128, 128),
    "eight large steps": (80 * GB, 16, GB, 8, 1),
    "an eighth of the card": (16 * GB, 16, GB, 2, 0),
}


@pytest.mark.parametrize(
    ("memory", "steps", "size", "training", "inference"), CASES.values(), ids=CASES
)
def test_a_block(memory, steps, size, training, inference, monkeypatch):
    monkeypatch.setattr(block_size, "card_of", lambda device: Card(132, memory))
    job = Job(steps, 1, torch.device("cuda:0"))
    assert [block_size.preferred_steps(job, size, trains) for trains in (True, False)] == [
        training,
        inference,
    ]
