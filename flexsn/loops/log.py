"""`Log`: how the loops of one module or function last ran, and what has been said of them."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from flexsn.host.private_torch import shared_by_replicas

logger = logging.getLogger("flexsn")


class Scanned(NamedTuple):
    steps: range
    describe: Callable[[], Any] | None  # A call that was recorded into a graph has none.


class Outcome(NamedTuple):
    length: int = 0
    scans: tuple[Scanned, ...] = ()
    reason: str | None = None  # Why it stayed in Python, or why the rest of its steps did.
    is_time_loop: bool = True


class Log:
    def __init__(self, warned: set[str] | None = None) -> None:
        """The modules of one model share what they have `warned` of."""
        self.outcomes: dict[Any, Outcome] = {}  # By loop.
        self._warned = set[str]() if warned is None else warned

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning("%s", text)


# They are kept outside the modules, where no pickle, export or guard comes across them.
_logs: Any = WeakIdKeyDictionary()


def log_of(module: nn.Module, warned: set[str] | None = None) -> Log:
    key = shared_by_replicas(module)
    return _logs.get(key) or _logs.setdefault(key, Log(warned))
