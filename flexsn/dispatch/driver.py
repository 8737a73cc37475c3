"""The one driver of every time loop: scan the steps, peel one off, or else run the plain loop.

Layers, `scan` and compiled loops each give it a `Run`. Dynamo traces `drive`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from flexsn.dispatch.call import Reason
from flexsn.errors import CoreFailure, Unfusable

PATIENCE = 6  # So many steps in a row may be peeled off, besides one for each state.


class Obstacle(NamedTuple):
    """Why the next steps cannot be a scan."""

    reason: Reason
    patience: int = 0  # It stands if so many steps in a row have been peeled off.
    is_like_the_next: bool = True  # The step that is peeled off counts for the one after it.


class Unsettled(Unfusable):
    """The next step is unlike this one. After a step in Python, the rest may all be alike."""

    patience = PATIENCE


class Aliased(Unsettled):
    """Two values share memory. One step in Python often parts them, and a second would not."""

    patience = 1


def obstacle_of(error: Unfusable, steps_left: int) -> Obstacle:
    """A short loop that never settles is reported too, before it runs out of steps."""
    patience = error.patience if isinstance(error, Unsettled) else 0
    return Obstacle(error.anew(), min(patience, 2) if steps_left <= 2 else patience)


R = TypeVar("R", bound="Run")


class Run(Protocol):
    """A loop that is under way. Each method gives the run as it is afterwards.

    That may be a new object: once Dynamo has traced torch's `scan` operator, it misses later
    assignments to an object that was made before.
    """

    def is_done(self) -> bool: ...

    def scan(self: R, has_peeled: bool) -> R | Obstacle:
        """Run as many steps as kernels can. An obstacle means that nothing has changed."""

    def peel(self: R) -> R:
        """Run one step in Python."""

    def fall_back(self: R, reason: Reason) -> R:
        """Report the reason, and leave all other steps to the plain loop."""


def drive(run: R) -> R:
    peeled = 0
    while not run.is_done():
        outcome = run.scan(peeled > 0)
        if not isinstance(outcome, Obstacle):
            run, peeled = outcome, 0
        elif peeled < outcome.patience:
            run, peeled = run.peel(), peeled + 1 if outcome.is_like_the_next else 0
        else:
            return run.fall_back(outcome.reason)
    return run


@contextlib.contextmanager
def reporting(
    refusal: Unfusable, report: Callable[[Unfusable], None], forget: Callable[[], None]
) -> Iterator[None]:
    """The context of the plain loop. A refusal is reported first, unless the core has raised.

    If the fault is in the user's code, the loop then raises it as it is, and nothing else is said.
    Its cause may lie outside what a guard sees, so the traces are forgotten.
    """
    if not isinstance(refusal, CoreFailure):
        report(refusal)
        yield
        return
    try:
        yield
    except BaseException:
        forget()
        raise
    report(refusal)
