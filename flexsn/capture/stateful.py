"""`Stateful`: how a layer tells guards and checkpoints where it keeps its states."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from flexsn.stepping.places import Place


class Role(Enum):
    CARRIED = auto()  # A gradient may pass through it to earlier steps.
    EDITED = auto()  # None does, but it may be changed in place, as batch norm's statistics are.
    KEPT = auto()  # It is only ever replaced, and so needs no copy.


Roles = dict[Place, Role]


class StatePaths(NamedTuple):
    """How a walk treats the attributes in which a module keeps its states."""

    followed: Sequence[tuple[str, ...]] = ()  # Each is a chain of attributes from the module.
    skipped: tuple[str, ...] = ()  # These attributes are left out, even if the code names them.


class Stateful:
    """Every layer derives from this."""

    def _state_attributes(self) -> Roles:
        """All that a call changes, which a checkpoint must rewind."""
        raise NotImplementedError

    def _state_paths(self, names: set[str], is_holder: bool) -> StatePaths:
        """A walk does not read flexsn's own code, and so cannot see which attributes that uses.

        `names` are those in the core's code. `is_holder` says whether the core is this module's
        own step.
        """
        return StatePaths()
