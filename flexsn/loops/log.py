"""How the loops of a module or of a compiled function last ran."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from flexsn.host.private_torch import shared_by_replicas


class Scanned(NamedTuple):
    steps: range
    describe: Callable[[], Any] | None  # A call that was recorded into a graph has none.


class Outcome(NamedTuple):
    length: int = 0
    scans: tuple[Scanned, ...] = ()
    reason: str | None = None  # Why it stayed in Python, or why the rest of its steps did.
    is_time_loop: bool = True
    is_declined: bool = False  # It could have run as kernels, but is better off in Python.


class Listed:
    """What `explain()` lists: a loop, or code whose loops cannot be rewritten."""

    def __init__(self, name: str, heading: str, is_installed: bool = False) -> None:
        """Messages call it by `name`. One that is installed is a package's, and not the user's."""
        self.name, self.heading, self.is_installed = name, heading, is_installed


# A log must not keep a loop alive, whose function may close over the log's module.
Log = WeakKeyDictionary[Listed, Outcome]

# They are kept outside the modules, where no pickle, export or guard comes across them.
_logs: Any = WeakIdKeyDictionary()


def log_of(module: nn.Module) -> Log:
    key = shared_by_replicas(module)
    found = _logs.get(key)
    return _logs.setdefault(key, Log()) if found is None else found
