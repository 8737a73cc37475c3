"""`State`: gives the tensors that a call carries from step to step, and takes them back."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from flexsn.stepping.places import Attributes, Move


class State(NamedTuple):
    """A core is passed some of its states, and may keep others in attributes.

    The carry is all of them as one list of tensors, and that is all that a kernel knows of. This
    object must stay immutable: once Dynamo has traced torch's `scan` operator, it misses later
    assignments to an object that was made before.
    """

    passed: list[Tensor]
    attributes: Attributes | None = None

    def carry(self) -> list[Tensor] | None:
        """It is None until the attributes hold what every step leaves in them."""
        assert self.attributes is not None
        held = self.attributes.tensors()
        if held is None:
            return None
        if any([place.in_place for place in self.attributes.places]):  # noqa: C419
            held = [tensor.clone() for tensor in held]
        return [*self.passed, *held]

    def take_back(self, carry: list[Tensor], moves: Sequence[Move], steps: int) -> list[Tensor]:
        """Fill the attributes, and give the states that the core is passed next.

        The plain loop gives only those, since it runs on the attributes.
        """
        if self.attributes is None or len(carry) == len(self.passed):
            return carry
        self.attributes.fill(carry[len(self.passed) :], moves, steps)
        return carry[: len(self.passed)]
