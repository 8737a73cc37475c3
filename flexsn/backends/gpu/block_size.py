"""How many steps a block takes on a GPU, where each block costs the host its launches.

The figures come from counts of launches and of memory. No timing on a card has confirmed them.
"""

from flexsn.backends.gpu.card import card_of
from flexsn.plan.division import Job

# With so many blocks, the values of one and all that is kept take less than the plain loop keeps.
_FEWEST_BLOCKS = 3
# A block with this share of the card's memory keeps the card busy while the host launches the next.
_AMPLE_SHARE = 1 / 64
# In training, a block makes as many launches as two or three steps of the plain loop.
_FEWEST_STEPS = 8
_LARGEST_SHARE = 1 / 8


def preferred_steps(job: Job, step_bytes: float, trains: bool) -> int:
    fitting = card_of(job.device).memory / step_bytes
    steps = min(-(-job.steps // _FEWEST_BLOCKS), int(fitting * _AMPLE_SHARE))
    return max(steps, min(_FEWEST_STEPS, int(fitting * _LARGEST_SHARE))) if trains else steps
