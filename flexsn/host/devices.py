"""The device on which torch makes a tensor, unless it is given another."""

import torch


def default_device() -> torch.device:
    try:
        return torch.get_default_device()
    except AttributeError:  # Torch 2.7 raises this after `set_default_device(None)`.
        return torch.device("cpu")
