"""`Numbers`: a number for each step, which is copied to a device once, and not at every call.

Such a copy makes the host wait for the device, and a CUDA graph cannot capture it.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from flexsn.scanning.numbers import DTYPES
from flexsn.scanning.surroundings import is_recorded

# A CUDA graph reads these by their addresses, for as long as anyone replays it.
_captured: set[Tensor] = set()


class Numbers(tuple[Any, ...]):
    """They are all of one type, which is bool, int or float."""

    @functools.cached_property
    def _tensors(self) -> dict[torch.device, Tensor]:
        return {}

    def _copied_to(self, device: torch.device) -> Tensor:
        return torch.tensor(self, dtype=DTYPES[type(self[0])], device=device)

    def on(self, device: torch.device) -> Tensor:
        """As a tensor, which nothing may write to."""
        if is_recorded():
            return self._copied_to(device)
        if device not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[device] = self._copied_to(device)
        tensor = self._tensors[device]
        if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
            _captured.add(tensor)
        elif tensor.is_cuda:  # It may be freed while another stream than its own still reads it.
            tensor.record_stream(torch.cuda.current_stream(device))
        return tensor
