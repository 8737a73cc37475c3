"""`RowPlan`: a cycle of element-wise work, views, products and sums, as one kernel over rows.

A thread takes some rows of the batch through all steps. Each value lies in a slot, with so many
columns for each row, and each step is a list of phases. The rows meet only for a sum over the
batch, whose result lies in a slot that they share.
"""

from enum import IntEnum
from typing import NamedTuple

import torch

from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import Buffer

aten = torch.ops.aten
Role = IntEnum("Role", "READ WRITE STATE SCRATCH", start=0)


class Layout(NamedTuple):
    """How a value lies in its slot."""

    order: tuple[int, ...]  # Its dimensions, the outermost first. That of the rows leads.
    is_shared: bool = False  # It has no rows, and each thread has all of it.


class Slot(NamedTuple):
    buffer: Buffer
    role: Role
    width: int
    node: int  # What it is read from, or written for.
    shape: tuple[int, ...]  # That node is broadcast to this.
    layout: Layout


class Map(NamedTuple):
    loop: int
    width: int
    is_shared: bool


class Copy(NamedTuple):
    """Of a run of columns, which may be repeated at even distances, as for a broadcast."""

    target: int
    source: int
    to: int
    start: int
    length: int
    stride: int
    repeats: int = 1
    distance: int = 0  # Between the starts of two repeats. In the target they lie end to end.

    def runs(self) -> list["Copy"]:
        """A copy for each repeat."""
        single, turns = self._replace(repeats=1, distance=0), range(self.repeats)
        return [
            single._replace(to=self.to + i * self.length, start=self.start + i * self.distance)
            for i in turns
        ]

    def followed_by(self, run: "Copy") -> "Copy | None":
        """With one more repeat, if that is this run."""
        distance = self.distance if self.repeats > 1 else run.start - self.start
        to, start = self.to + self.repeats * self.length, self.start + self.repeats * distance
        if run != Copy(self.target, self.source, to, start, self.length, self.stride):
            return None
        return self._replace(repeats=self.repeats + 1, distance=distance)


class Product(NamedTuple):
    target: int
    source: int
    blocks: int
    inner: int
    outer: int
    weight: int  # Among the plan's weights.


class Reduce(NamedTuple):
    target: int
    source: int
    length: int  # The columns that give one result.
    how: int  # Among the reductions.
    spacing: int  # They lie so far apart, with those of the next results between them.


class Meet(NamedTuple):
    """Each thread puts its rows into a shared slot, and waits until all have done so."""

    target: int
    source: int


class Indexed(NamedTuple):
    """`gather`, or with `adds`, `scatter_add` onto what the target holds."""

    target: int
    source: int
    indices: int
    length: int  # The indices choose among so many elements.
    number: int  # There are so many indices along that dimension.
    spacing: int  # Its elements lie so far apart.
    adds: bool


Phase = Map | Copy | Product | Reduce | Meet | Indexed
REDUCTIONS = (aten.sum.dim_IntList, aten.amax.default, aten.amin.default)


class Weight(NamedTuple):
    node: int
    left: bool  # It is the left factor.
    takes_spikes: bool  # The other factor is known to hold only zeros and ones.


class RowPlan(NamedTuple):
    kernel: Kernel
    real: torch.dtype  # Of the products and reductions.
    rows: int
    reverse: bool
    slots: tuple[Slot, ...]
    phases: tuple[Phase, ...]
    weights: tuple[Weight, ...]
    stepped_launches: int  # What one step would take without this kernel.

    @property
    def meets(self) -> bool:
        return any(isinstance(phase, Meet) for phase in self.phases)

    def rows_in(self, slot: Slot) -> int:
        return 1 if slot.layout.is_shared else self.rows
