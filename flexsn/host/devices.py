"""The device on which torch makes a tensor, unless it is given another."""

import torch


def default_device() -> torch.device:
    """In torch 2.7, `get_default_device` raises after `set_default_device(None)`."""
    return torch.empty(0).device
