"""The process's choice between memory and time. Dynamo reads it here, and so guards it."""

from flexsn.errors import ArgumentError
from flexsn.plan.division import PRIORITIES

current = PRIORITIES[0]


def set_priority(priority: str) -> str:
    """Choose what training saves first on long sequences, and return the choice before this one.

    "balanced", the default, runs cheap work again where that saves much memory. "memory" runs all
    work again, and "time" none. The outputs are the same to the bit under all three.
    """
    global current
    if priority not in PRIORITIES:
        raise ArgumentError(f"Expected a priority among {PRIORITIES}, but got {priority!r}.")
    before, current = current, priority
    return before
