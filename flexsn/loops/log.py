"""`Log`: how the loops of one module or function last ran, and what has been said of them."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from flexsn.errors import Unfusable
from flexsn.host.private_torch import shared_by_replicas
from flexsn.loops.source import Source
from flexsn.scanning.surroundings import report_fallback

logger = logging.getLogger("flexsn")
_WAY_OUT = "Move that out of the loop, or write the step for flexsn.scan."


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


class Reported:
    """What `explain()` lists: a loop, or a function whose loops cannot be rewritten."""

    def __init__(self, name: str, source: Source, line_number: int, strict: bool) -> None:
        # The attributes are private, since a guard follows those that the user's code names.
        self._name, self._line, self._strict = name, source.line(line_number), strict
        self._file, self._log = source.code.co_filename, Log()

    def heading(self) -> str:
        return self._line

    def is_installed(self) -> bool:
        """Whether it belongs to a package, and not to the user's own code."""
        return "site-packages" in self._file or "dist-packages" in self._file

    def log_for(self, owner: Any) -> Log:
        return log_of(owner) if isinstance(owner, nn.Module) else self._log

    def report(self, owner: Any, refusal: Unfusable, outcome: Outcome) -> None:
        refusal = Unfusable(refusal.cause, refusal.source or self._line, refusal.advice or _WAY_OUT)
        log = self.log_for(owner)
        log.outcomes[self] = outcome._replace(reason=str(refusal))
        report_fallback(self._name, self._strict, refusal, log.warn)
