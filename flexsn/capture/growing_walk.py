"""`GrowingWalk`: the walk from a core, which is made again whenever more of its code has run.

It follows only the names in code that has run, so code that never runs plays no part.
"""

import contextlib
from typing import Any

from flexsn.capture.walk import Scope, Walk
from flexsn.host import threads
from flexsn.host.private_torch import without_function_modes
from flexsn.stepping.places import UndoLog
from flexsn.stepping.substitution import interceptable


class GrowingWalk:
    """`latest` is the walk within the scope as it was at the last call of `grow`."""

    def __init__(
        self, root: tuple[Any, ...], holder: Any, scope: Scope, cleanup: contextlib.ExitStack
    ) -> None:
        """Closing `cleanup` puts back the values that `grow` has replaced."""
        self.root, self.holder, self.scope = root, holder, scope
        self.latest: Walk
        self._cleanup = cleanup
        self._atoms_when_reached: dict[Any, str] = {}  # This has the form of `Walk.atoms`.

    def grow(self) -> Walk:
        """Walk again, and make what is found ready for the core to use."""
        with without_function_modes():  # Looking at a tensor here is not the core's use.
            self.latest = walk = Walk(self.root, self.holder, self.scope)
        threads.check_locks(walk.values)
        self._intercept_stored_applies(walk)
        self._atoms_when_reached = {**walk.atoms(), **self._atoms_when_reached}
        return walk

    def _intercept_stored_applies(self, walk: Walk) -> None:
        """An alias such as `spike = Spike.apply` would bypass the `apply` that tracing installs."""
        for slot, value in zip(walk.slots, walk.values[1:], strict=True):
            if (replacement := interceptable(value)) is not value:
                slot.replace(
                    walk.values[slot.parent], replacement, self._cleanup.enter_context(UndoLog())
                )

    def has_same_atoms(self, other: Walk) -> bool:
        """Whether each number and text in another walk is what it was when first reached here."""
        first = self._atoms_when_reached
        return all(first.get(place, text) == text for place, text in other.atoms().items())
