"""Finds the period with which a loop's steps repeat, as they do around a ring buffer's pointer.

So many steps in a row are then one step of the scan. Within that, each index and each branch that
repeats is a constant.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from flexsn.loops.references import Names, Reference
from flexsn.loops.split import Split
from flexsn.loops.ticking import Ticks

LONGEST = 32  # Tracing and building take so many times as long as for one step.


class Period(NamedTuple):
    steps: int
    whole: frozenset[Reference]  # The tensors whose slots all repeat. The step gets all of each.


def _period_of(values: np.ndarray) -> int | None:
    lengths = range(1, min(LONGEST, len(values) // 2) + 1)
    return next((n for n in lengths if np.array_equal(values[n:], values[:-n])), None)


def period_in(split: Split, ticks: Ticks, names: Names) -> Period | None:
    kinds = [_period_of(column.kinds) for column in ticks.columns]
    values = [_period_of(column.values) for column in ticks.columns]
    steps = math.lcm(*filter(None, (*kinds, *values)))
    if None in kinds or not 1 < steps <= LONGEST:
        return None
    moving = {access.store for access in split.accesses if values[access.term] is None}
    tensors = (each for each in split.stores if isinstance(names.look_up(each), Tensor))
    return Period(steps, frozenset(tensors) - moving)
