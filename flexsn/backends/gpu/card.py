"""`Card`: the facts about a GPU on which kernels are chosen, and the block size that follows.

They are fixed for a card, as its free memory and its speed are not. So every run chooses alike.
"""

import functools
from typing import NamedTuple

import torch

from flexsn.plan.division import Job, StepBytes


class Card(NamedTuple):
    multiprocessors: int
    memory: int  # In bytes.


# This one stands for a card that is not there, as for meta tensors and in an interpreter.
_A100 = Card(108, 40 << 30)


@functools.cache
def card_of(device: torch.device) -> Card:
    if device.type not in ("cuda", "xpu") or not torch.get_device_module(device).is_available():
        return _A100
    facts = torch.get_device_module(device).get_device_properties(device)
    cores = facts.multi_processor_count if device.type == "cuda" else facts.gpu_subslice_count
    return Card(cores, facts.total_memory)


# How many steps a block takes in training on a GPU, where each block costs the host its launches.
# Blocks get the memory that the plain loop would have kept and flexsn does not. On an H100, a
# larger block was faster at every size that was tried.


_ALLOWANCE = 64e6  # The bytes by which a job may exceed the plain loop's memory.
# A block with this share of the card's memory keeps the card busy while the host launches the next.
_AMPLE_SHARE = 1 / 8


def preferred_steps(job: Job, step: StepBytes) -> int:
    most = int(card_of(job.device).memory * _AMPLE_SHARE / step.working)
    budget = job.steps * step.saved_by_the_loop + _ALLOWANCE
    if job.steps <= most and job.steps * step.working <= budget:
        return job.steps
    return min(most, int((budget - job.steps * step.residuals) / step.working))
