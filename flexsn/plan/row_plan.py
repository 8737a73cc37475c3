"""Plans a cycle of element-wise work, views, products and sums as one kernel over rows.

The rows of a batch never meet in such a cycle, so a thread takes some of them through all steps.
Each value lies in a slot, with so many columns for each row. A view is not computed. It is applied
to the addresses of its operand's elements, which shows whether it keeps to its rows, and what a
reader of it must copy.
"""

import math
from collections.abc import Container, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch

from flexsn.ir.evaluate import function_of
from flexsn.ir.ops import PRODUCT, AtenCall, Cat, View
from flexsn.plan.encoding import Contents, contents_of
from flexsn.plan.fusing import KernelBuilder
from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import Buffer, Carry, Kind, Scan
from flexsn.plan.split import How, Piece

# Where the elements of a value lie, in a kernel over rows. An address is a slot, a row and a column
# in one number. A view is applied to an array of addresses, as it would be to the values.


_BITS = 22  # Of a column, and of a row.
LIMIT = 1 << _BITS  # In a step with more elements, stepping costs nothing.


def grid(slot: int, rows: int, width: int) -> np.ndarray:
    """The addresses of a whole slot."""
    starts = ((slot << _BITS) + np.arange(rows, dtype=np.int64)[:, None]) << _BITS
    return starts + np.arange(width)


def slot_of(address: Any) -> Any:
    return address >> 2 * _BITS


def keep_to_their_rows(addresses: np.ndarray) -> bool:
    """Whether each row of these lies in that same row of the slots, and in the same columns."""
    first = addresses[0]
    in_first_row = not ((first >> _BITS) % LIMIT).any()
    return in_first_row and np.array_equal(addresses, first + grid(0, len(addresses), 1))


class Run(NamedTuple):
    """Elements of a row that one copy can fetch."""

    position: int  # In the row that they are wanted for.
    slot: int
    column: int
    length: int
    stride: int  # It is 0 if one element is repeated, and otherwise 1.


def runs_in(row: Sequence[int]) -> Iterator[Run]:
    start = 0
    while start < len(row):
        end = start + 1
        stride = 0 if end < len(row) and row[end] == row[start] else 1
        while end < len(row) and row[end] == row[end - 1] + stride:
            end += 1
        yield Run(start, slot_of(row[start]), row[start] % LIMIT, end - start, stride)
        start = end


aten = torch.ops.aten
Role = IntEnum("Role", "READ WRITE STATE SCRATCH", start=0)
_REALS = (torch.float32, torch.float64)


class Slot(NamedTuple):
    buffer: Buffer
    role: Role
    width: int
    node: int = -1  # What it is read from, or written for.
    shape: tuple[int, ...] = ()  # That node is broadcast to this.
    blocks: int = 1  # The node has so many stacks of rows, which lie side by side here.
    turned: bool = False  # The node has these rows as its columns.


class Map(NamedTuple):
    loop: int
    width: int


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


Phase = Map | Copy | Product | Reduce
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


class NotOverRows(Exception):
    """The cycle does more than a kernel over rows can. The message says what."""


class _Planner:
    def __init__(self, scan: Scan, piece: Piece, varying: Container[int]) -> None:
        self.scan, self.nodes, self.piece, self.varying = scan, scan.nodes, piece, varying
        self.builder = KernelBuilder(scan)
        self.slots: list[Slot] = []
        self.phases: list[Phase] = []
        self.weights: list[Weight] = []
        self._addresses: dict[int, np.ndarray] = {}
        self._gathered: dict[object, int] = {}
        product = next((self.nodes[i] for i in piece.body if self.nodes[i].op == PRODUCT), None)
        if product is None:
            self.rows = (*self.nodes[piece.carries[0].node].shape, 1)[0]
        else:
            self.rows = product.shape[-2 if product.args[0] in varying else -1]

    def _slot(self, role: Role, node: int, shape: tuple[int, ...], blocks: int = 1) -> int:
        size = math.prod(shape)
        if not 0 < size < LIMIT:
            raise NotOverRows(
                f"a value has {size:,} elements, and a kernel takes 1 to {LIMIT - 1:,}"
            )
        if size % self.rows:
            raise NotOverRows(f"it mixes the rows of the batch, in a value of shape {shape}")
        buffer = Buffer(f"slot{len(self.slots)}", Kind.STEP, self.nodes[node].dtype)
        self.slots.append(Slot(buffer, role, size // self.rows, node, shape, blocks))
        return len(self.slots) - 1

    def _grid(self, slot: int) -> np.ndarray:
        return grid(slot, self.rows, self.slots[slot].width)

    def _place(self, node: int, role: Role | None = None, blocks: int = 1) -> int:
        """A slot for a node's own value."""
        shape, written = self.nodes[node].shape, node in self.piece.writes
        role = (Role.WRITE if written else Role.SCRATCH) if role is None else role
        slot = self._slot(role, node, shape, blocks)
        stacked = self._grid(slot).reshape(self.rows, blocks, -1).swapaxes(0, 1)
        self._addresses[node] = stacked.reshape(shape)
        return slot

    def _by_rows(self, addresses: np.ndarray) -> np.ndarray:
        """The addresses of the first row, which then stand for those of every row."""
        if addresses.size % self.rows or not keep_to_their_rows(addresses.reshape(self.rows, -1)):
            raise NotOverRows("it mixes or reorders the rows of the batch")
        return addresses.reshape(self.rows, -1)[0]

    def _copy(self, addresses: np.ndarray, target: int) -> None:
        """Add the phases that fill a slot with the elements at some addresses."""
        copies: list[Copy] = []
        for position, slot, column, length, stride in runs_in(self._by_rows(addresses).tolist()):
            run = Copy(target, slot, position, column, length, stride)
            if copies and (longer := copies[-1].followed_by(run)):
                copies[-1] = longer
            else:
                copies.append(run)
        self.phases += copies

    def _gather(self, addresses: np.ndarray, node: int) -> int:
        """A slot that holds the elements at some addresses. They are copied only if need be."""
        row = self._by_rows(addresses)
        home = int(slot_of(row[0]))
        if np.array_equal(row, self._grid(home)[0]):
            return home
        if (key := row.tobytes()) not in self._gathered:
            self._gathered[key] = self._slot(Role.SCRATCH, node, (self.rows, len(row)))
            self._copy(addresses, self._gathered[key])
        return self._gathered[key]

    def _read(self, node: int, shape: tuple[int, ...]) -> int:
        if node in self.piece.reads or node not in self._addresses:
            if (node, shape) not in self._gathered:
                self._gathered[node, shape] = self._slot(Role.READ, node, shape)
            return self._gathered[node, shape]
        return self._gather(np.broadcast_to(self._addresses[node], shape), node)

    def _addresses_of(self, node: int) -> np.ndarray:
        if node not in self._addresses:
            shape = self.nodes[node].shape
            return self._grid(self._read(node, shape)).reshape(shape)
        return self._addresses[node]

    def _view(self, index: int) -> None:
        node, cpu = self.nodes[index], torch.device("cpu")
        args = [torch.from_numpy(np.array(self._addresses_of(arg))) for arg in node.args]
        self._addresses[index] = function_of(node, cpu)(*args).numpy()
        if index in self.piece.writes:
            self._copy(self._addresses[index], self._slot(Role.WRITE, index, node.shape))

    def _product(self, index: int) -> None:
        node = self.nodes[index]
        left = node.args[0] not in self.varying
        source, weight = node.args[::-1] if left else node.args
        addresses = self._addresses_of(source)
        addresses = addresses.swapaxes(-1, -2) if left else addresses
        blocks, (rows, inner) = math.prod(node.shape[:-2]), addresses.shape[-2:]
        if weight in self.varying:
            raise NotOverRows("both factors of a product vary with time")
        if rows != self.rows:
            raise NotOverRows("its products have different numbers of rows")
        if node.dtype not in _REALS:
            raise NotOverRows(f"a product has the type {node.dtype}")
        given = self._gather(addresses.reshape(blocks, rows, inner).swapaxes(0, 1), source)
        target = self._place(index, blocks=blocks)
        if left:
            self.slots[target] = self.slots[target]._replace(turned=True)
            turned = (*node.shape[:-2], node.shape[-1], node.shape[-2])
            self._addresses[index] = self._addresses[index].reshape(turned).swapaxes(-1, -2)
        outer = self.slots[target].width // blocks
        self.phases.append(Product(target, given, blocks, inner, outer, len(self.weights)))
        self.weights.append(Weight(weight, left, Contents.SPIKES in contents_of(self.scan, source)))

    def _reduce(self, index: int, call: AtenCall) -> None:
        node = self.nodes[index]
        operand, addresses = self.nodes[node.args[0]], self._addresses_of(node.args[0])
        if node.dtype is not operand.dtype or node.dtype not in _REALS or call.keywords:
            raise NotOverRows(f"its {call.name} is not one of float32 or float64 values")
        if not operand.shape:
            raise NotOverRows(f"its {call.name} is that of a single number")
        dims = (call.args[1] if len(call.args) > 1 else None) or range(addresses.ndim)
        target, length = self._place(index), addresses.size // math.prod(node.shape)
        # Neighbouring dimensions after that of the rows are reduced where they lie.
        first, *_, last = sorted(dim % addresses.ndim for dim in (*dims, *dims))
        lie_together = first > 0 and last - first < len(dims) and len(addresses) == self.rows
        spacing = math.prod(addresses.shape[last + 1 :]) if lie_together else 1
        moved = addresses if lie_together else np.moveaxis(addresses, [*dims], range(-len(dims), 0))
        source, how = self._gather(moved, node.args[0]), REDUCTIONS.index(call.operator)
        self.phases.append(Reduce(target, source, length, how, spacing))

    def _map(self, phase: Piece) -> None:
        shape = self.nodes[phase.writes[0]].shape
        reads = {index: self.slots[self._read(index, shape)].buffer for index in phase.reads}
        slots = [self.slots[self._place(index)] for index in phase.writes]
        self.phases.append(Map(len(self.builder.loops), slots[0].width))
        writes = {slot.node: slot.buffer for slot in slots}
        self.builder.add(f"phase{len(self.builder.loops)}", phase, reads, writes)

    def _phase(self, phase: Piece) -> None:
        index = phase.body[0]
        op = self.nodes[index].op
        if phase.how is How.FUSED:
            self._map(phase)
        elif op == PRODUCT:
            self._product(index)
        elif isinstance(op, View):
            self._view(index)
        elif isinstance(op, AtenCall) and op.operator in REDUCTIONS:
            self._reduce(index, op)
        else:
            raise NotOverRows(f"only torch can compute {op.name}")

    def _hand_on(self, slots: dict[Carry, int]) -> None:
        """Copy each carry's next value into its slot. One that lies in such a slot is set aside."""
        nexts = {}
        for carry in slots:
            addresses = nexts[carry] = self._addresses_of(carry.next)
            if np.isin(slot_of(addresses), list(slots.values())).any():
                aside = self._slot(Role.SCRATCH, carry.next, addresses.shape)
                self._copy(addresses, aside)
                nexts[carry] = self._grid(aside)
        for carry, slot in slots.items():
            self._copy(nexts[carry], slot)

    def _real_type(self) -> torch.dtype:
        mixing = (phase for phase in self.phases if isinstance(phase, (Product, Reduce)))
        real, *others = {self.slots[each.target].buffer.dtype for each in mixing} or _REALS[:1]
        if others:
            raise NotOverRows("it has products or sums in both float32 and float64")
        return real

    def plan(self) -> RowPlan:
        if self.rows == 0:
            raise NotOverRows("the batch is empty")
        carried = {carry: self._place(carry.node, Role.STATE) for carry in self.piece.carries}
        for node in (carry.node for carry in carried if carry.node in self.piece.writes):
            self._copy(self._addresses[node], self._slot(Role.WRITE, node, self.nodes[node].shape))
        for phase in self.piece.phases:
            self._phase(phase)
        self._hand_on(carried)
        lasts = [self.nodes[phase.body[-1]].op for phase in self.piece.phases]
        return RowPlan(
            self.builder.kernel((), ()),
            self._real_type(),
            self.rows,
            self.scan.reverse,
            tuple(self.slots),
            tuple(self.phases),
            tuple(self.weights),
            stepped_launches=sum(isinstance(op, Cat) or not isinstance(op, View) for op in lasts),
        )


def plan_rows(scan: Scan, piece: Piece, varying: Container[int]) -> RowPlan:
    """Raises NotOverRows."""
    if not piece.carries:
        raise NotOverRows("its draws take turns")
    return _Planner(scan, piece, varying).plan()
