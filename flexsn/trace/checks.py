"""Conditions on values that torch's operators test, and their forms in a trace do not.

Each becomes a further output of the step, and raises the loop's error after the scan.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor


class Check(NamedTuple):
    holds: Tensor
    message: str


class Checks(list[Check]):
    def __init__(self) -> None:
        self._ranked: dict[int, tuple[Tensor, int]] = {}  # Results of `argmax`, and their bounds.

    def note_rank(self, result: Any, x: Tensor) -> None:
        """An index of a largest value is in range, and needs no check."""
        index = result[1] if isinstance(result, tuple) else result
        if (index is not result or x.is_floating_point()) and not index.is_floating_point():
            self._ranked[id(index)] = index, x.numel() // max(index.numel(), 1)

    def of_one_hot(self, input: Tensor, num_classes: int = -1) -> None:
        """It has the parameters of `one_hot`, which on a traced tensor only compares."""
        if num_classes > 0 and self._ranked.get(id(input), (0, math.inf))[1] > num_classes:
            self.append(Check((input >= 0).all(), "Class values must be non-negative."))
            message = "Class values must be smaller than num_classes."
            self.append(Check((input < num_classes).all(), message))

    def of_a_distribution(self, holds: Tensor) -> None:
        self.append(Check(holds, "A distribution got an argument or a value outside its range."))

    def of_a_draw(self, name: str, arguments: Mapping[str, Any]) -> None:
        p = arguments.get("p", arguments.get("self"))
        if name.startswith("bernoulli") and isinstance(p, Tensor) and p.is_cpu:
            message = "Expected p_in >= 0 && p_in <= 1 to be true, but got false."
            self.append(Check(((p >= 0) & (p <= 1)).all(), f"bernoulli: {message}"))
        if name == "normal" and isinstance(std := arguments.get("std"), Tensor):
            self.append(Check((std >= 0).all(), "normal expects all elements of std >= 0.0"))
