"""`disable`, and the other circumstances in which everything runs as the plain loop."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from flexsn.host.private_checkpoint import repeat_in_second_runs
from flexsn.host.private_torch import has_users_modes


class _Thread(threading.local):
    def __init__(self) -> None:
        self.is_disabled = False  # Dynamo would take a default in the class for a constant.


_thread = _Thread()
_BY_ENVIRONMENT = os.environ.get("FLEXSN_DISABLE", "0") not in ("", "0")


@contextmanager
def _disabled() -> Iterator[None]:
    before, _thread.is_disabled = _thread.is_disabled, True
    try:
        yield
    finally:
        _thread.is_disabled = before


def disable(function: Callable[..., Any] | None = None) -> Any:
    """Run this thread's layers, scans and compiled loops as plain Python, without any warning.

    Write `with flexsn.disable():`, or `@flexsn.disable()` above a function. `FLEXSN_DISABLE=1` does
    the same for a whole process.
    """
    return _disabled() if function is None else _disabled()(function)


@torch.compiler.assume_constant_result
def _detects_anomalies() -> bool:
    return torch.is_anomaly_enabled()


def is_switched_off() -> bool:
    return _BY_ENVIRONMENT or _thread.is_disabled


def is_disabled() -> bool:
    """Anomaly detection and the user's modes must see each operator that the user wrote."""
    if torch.compiler.is_dynamo_compiling():
        return _BY_ENVIRONMENT or _thread.is_disabled or _detects_anomalies() or has_users_modes()
    if _BY_ENVIRONMENT:
        return True
    if _thread.is_disabled or torch.is_anomaly_enabled() or has_users_modes():
        repeat_in_second_runs("disabled", _disabled)
        return True
    return False
