"""`Binding`: which of a core's arguments are inputs, states and static inputs."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import nn

from flexsn.errors import ArgumentError
from flexsn.stepping.step import Signature


class Counts(NamedTuple):
    """Each is None if it is not known."""

    inputs: int | None
    states: int | None
    outputs: int | None


COUNT_NAMES = ("num_inputs", "num_states", "num_outputs")
_LEAST = Counts(1, 0, 0)


def check_counts(counts: Counts) -> None:
    for name, least, count in zip(COUNT_NAMES, _LEAST, counts, strict=True):
        if count is not None and (not isinstance(count, int) or count < (least or 0)):
            raise ArgumentError(
                f"Expected {name} to be a whole number from {least}, but got {count!r}."
            )


@dataclass
class Binding:
    signature: Signature
    counts: Counts  # Those that the user gave.
    flags: tuple[bool, ...] | None  # The argument `requires_grad`.
    num_examples: int | None
    static_names: tuple[str, ...]
    seen: Counts | None = None  # Those of the first eager call.
    # The parameters in the core's closure. A copied or reloaded layer has others of its own.
    originals: dict[str, nn.Parameter] = field(default_factory=dict)

    def known_counts(self) -> Counts:
        return self.counts if self.seen is None else self.seen

    def check_given_counts(self) -> None:
        if self.counts.inputs is not None and self.signature.allowed < math.inf:
            self.count_states(self.counts.inputs)

    def likely_counts(self) -> tuple[int, int]:
        """The numbers of inputs and states."""
        num_inputs, num_states, _ = self.known_counts()
        total = self.num_examples or self.signature.required - len(self.static_names)
        num_inputs = num_inputs or (1 if num_states is None else max(total - num_states, 1))
        return num_inputs, self.count_states(num_inputs)

    def count_states(self, num_inputs: int, offered: int | None = None) -> int:
        """The number of states that goes with so many inputs. Raises if anything disagrees.

        `offered` is taken where nothing else tells, as for a core that takes *args.
        """
        name, _, required, allowed = self.signature
        statics, num_states = len(self.static_names), self.counts.states
        flags = None if self.flags is None else len(self.flags)
        if num_states is None:
            total = self.num_examples or (required - statics if allowed < math.inf else flags)
            num_states = offered if total is None else max(total - num_inputs, 0)
        if num_states is None:
            if required - statics <= num_inputs:
                raise ArgumentError(f"The states of {name} cannot be counted. Give num_states.")
            num_states = required - statics - num_inputs
        if not required <= (given := num_inputs + num_states + statics) <= allowed:
            raise ArgumentError(
                f"Expected {required} argument(s) for {name}, but got {given}: "
                f"{num_inputs} input(s), {num_states} state(s) and {statics} static input(s)."
            )
        for label, total in (("example_inputs", self.num_examples), ("requires_grad", flags)):
            if total is not None and total != num_inputs + num_states:
                raise ArgumentError(
                    f"Expected {num_inputs + num_states} entries in {label}, for {num_inputs} "
                    f"input(s) and {num_states} state(s), but got {total}."
                )
        return num_states

    def note(self, *counts: int) -> None:
        """Not under Dynamo, where the change would cost a second compilation."""
        if not torch.compiler.is_compiling() and self.seen is None:
            self.seen = Counts(*counts)
