"""How many steps a block takes in training on a GPU, where each block costs the host its launches.

Blocks get the memory that the plain loop would have kept and flexsn does not. On an H100, a
larger block was faster at every size that was tried.
"""

from flexsn.backends.gpu.card import card_of
from flexsn.plan.division import Job, StepBytes

_ALLOWANCE = 64e6  # The bytes by which a job may exceed the plain loop's memory.
# A block with this share of the card's memory keeps the card busy while the host launches the next.
_AMPLE_SHARE = 1 / 8


def preferred_steps(job: Job, step: StepBytes) -> int:
    most = int(card_of(job.device).memory * _AMPLE_SHARE / step.working)
    budget = job.steps * step.kept_by_the_loop + _ALLOWANCE
    if job.steps <= most and job.steps * step.working <= budget:
        return job.steps
    return min(most, int((budget - job.steps * step.kept) / step.working))
