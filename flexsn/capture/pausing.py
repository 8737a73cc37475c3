"""Pauses flexsn's watch of this thread, since a profile function makes Python much slower."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


class Watcher:
    """The base of flexsn's classes that have a profile function as a method."""


def _is_watched() -> bool:
    """Whether the profile function is flexsn's own. Anyone else's is left alone."""
    return isinstance(getattr(sys.getprofile(), "__self__", None), Watcher)


@contextlib.contextmanager
def profiled_by(function: Any) -> Iterator[None]:
    """Make this the thread's profile function for a while, and then put back the one before."""
    before = sys.getprofile()
    sys.setprofile(function)
    try:
        yield
    finally:
        sys.setprofile(before)


def unwatched() -> contextlib.AbstractContextManager[None]:
    """Pause this thread's tracker, around work that runs none of the user's code."""
    return profiled_by(None) if _is_watched() else contextlib.nullcontext()


def watched(function: Callable[[], T]) -> Callable[[], T]:
    """Wrap a function so that the present tracker watches it even if it is called in a pause."""
    profile = sys.getprofile()

    def resumed() -> T:
        with profiled_by(profile):
            return function()

    return resumed if _is_watched() else function
