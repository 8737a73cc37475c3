"""`Card`: the facts about a GPU on which the choice of kernels and blocks depends.

They are fixed for a card, as its free memory and its speed are not. So every run chooses alike.
"""

import functools
from typing import NamedTuple

import torch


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
