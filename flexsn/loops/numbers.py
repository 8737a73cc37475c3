"""`Numbers`: a number for each step, which is copied to a device once, and not at every call.

An ordinary copy would make the host wait for the device, and a CUDA graph could not capture it.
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
    def _copies(self) -> dict[tuple[torch.device, int], Tensor]:
        """By device and stream, since only its own stream is sure to find a copy complete."""
        return {}

    def _tensor(self, device: torch.device | str, pinned: bool = False) -> Tensor:
        return torch.tensor(self, dtype=DTYPES[type(self[0])], device=device, pin_memory=pinned)

    def _copied_to(self, device: torch.device) -> Tensor:
        if device.type != "cuda":
            return self._tensor(device)
        return self._tensor("cpu", pinned=True).to(device, non_blocking=True)

    def _for_a_graph(self, device: torch.device) -> Tensor:
        """A capture starts once all streams are idle. If no copy exists, each replay makes one."""
        copies = (tensor for (own, _), tensor in self._copies.items() if own == device)
        if (source := next(copies, None)) is None:
            source = self._tensor("cpu", pinned=True)
        _captured.add(source)
        return source.to(device, non_blocking=True)

    def on(self, device: torch.device) -> Tensor:
        """As a tensor, which nothing may write to."""
        if is_recorded():
            return self._tensor(device)
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return self._for_a_graph(device)
        key = device, torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = self._copied_to(device)
        return self._copies[key]
