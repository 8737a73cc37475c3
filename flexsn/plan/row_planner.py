"""Makes the `RowPlan` of a cycle, and finds the axis on which each of its values has the batch."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch

from flexsn.ir.evaluate import function_of
from flexsn.ir.ops import PRODUCT, AtenCall, Cat, View, calls
from flexsn.ir.program import Node
from flexsn.plan.addresses import LIMIT, grid, keep_to_their_rows, row_axes, runs_in, slot_of
from flexsn.plan.encoding import Contents, contents_of
from flexsn.plan.fusing import KernelBuilder
from flexsn.plan.row_plan import (
    REDUCTIONS,
    Copy,
    Indexed,
    Layout,
    Map,
    Meet,
    Phase,
    Product,
    Reduce,
    Role,
    RowPlan,
    Slot,
    Weight,
)
from flexsn.plan.scan import Buffer, Carry, Kind, Scan
from flexsn.plan.split import How, Piece

aten = torch.ops.aten
Shape = tuple[int, ...]
_REALS = (torch.float32, torch.float64)
_INDEXING = (aten.gather.default, aten.scatter_add.default)
_MOST_GUESSES = 24
_SHORT_RUN = 32  # Elements. Copying fewer at a time is slow.


class NotOverRows(Exception):
    """The cycle does more than a kernel over rows can. The message says what."""


class _MixesRows(NotOverRows):
    """It might not, if the batch lay on other axes."""

    def __init__(self) -> None:
        super().__init__("it mixes or reorders the rows of the batch")


class _Planner:
    def __init__(self, scan: Scan, piece: Piece, varying: Container[int], rows: int) -> None:
        self.scan, self.nodes, self.piece, self.varying = scan, scan.nodes, piece, varying
        self.builder, self.rows = KernelBuilder(scan), rows
        self.slots: list[Slot] = []
        self.phases: list[Phase] = []
        self.weights: list[Weight] = []
        self._addresses: dict[int, np.ndarray] = {}
        self._gathered: dict[object, int] = {}
        joins = (node for node in map(self.nodes.__getitem__, piece.body) if type(node.op) is Cat)
        # A short last axis along which a delay line shifts goes before the others.
        self._shifted_last = {
            shape[:-1]
            for op, _, _, shape in joins
            if op == Cat(len(shape) - 1) and len(shape) > 2 and shape[-1] < _SHORT_RUN
        }

    # Layouts.

    def _layout(self, shape: Shape, axes: Sequence[int] | None) -> Layout:
        """With the rows along these axes. None is for a value that they share."""
        rest = [dim for dim in range(len(shape)) if dim not in (axes or ())]
        if shape[:-1] in self._shifted_last:
            rest.sort(key=lambda dim: dim != len(shape) - 1)
        return Layout((*(axes or ()), *rest), axes is None and self.rows > 1)

    def _guessed(self, shape: Shape) -> Layout:
        return self._layout(shape, next(_axes_for(shape, self.rows)))

    def _is_shared(self, addresses: np.ndarray) -> np.ndarray:
        return np.array([slot.layout.is_shared for slot in self.slots])[slot_of(addresses)]

    def _like(self, shape: Shape, operands: Iterable[int]) -> Layout:
        """For a value whose axes are those of its operands, as far as those have a place."""
        placed = [self._addresses[each] for each in operands if each in self._addresses]
        for addresses in placed:
            if axes := row_axes(addresses):
                return self._layout(shape, [len(shape) - addresses.ndim + axis for axis in axes])
        if placed and self.rows > 1:  # They are shared, but the value may have a further axis.
            sizes = [(1,) * (len(shape) - each.ndim) + each.shape for each in placed]
            lacked = (dim for dim, own in enumerate(zip(*sizes, strict=True)) if max(own) == 1)
            return self._layout(shape, [d for d in lacked if shape[d] == self.rows][:1] or None)
        return self._guessed(shape)

    # Slots.

    def _slot(self, role: Role, node: int, shape: Shape, layout: Layout) -> int:
        size, rows = math.prod(shape), 1 if layout.is_shared else self.rows
        if not 0 < size < LIMIT:
            raise NotOverRows(
                f"a value has {size:,} elements, and a kernel takes 1 to {LIMIT - 1:,}"
            )
        if size % rows:
            raise _MixesRows
        buffer = Buffer(f"slot{len(self.slots)}", Kind.STEP, self.nodes[node].dtype)
        self.slots.append(Slot(buffer, role, size // rows, node, shape, layout))
        return len(self.slots) - 1

    def _addresses_in(self, number: int) -> np.ndarray:
        _, _, width, _, shape, (order, is_shared) = self.slots[number]
        ordered = grid(number, 1 if is_shared else self.rows, width)
        return ordered.reshape([shape[dim] for dim in order]).transpose(np.argsort(order))

    def _place(self, node: int, layout: Layout, role: Role | None = None) -> int:
        """A slot for a node's own value."""
        role = (Role.WRITE if node in self.piece.writes else Role.SCRATCH) if role is None else role
        slot = self._slot(role, node, self.nodes[node].shape, layout)
        self._addresses[node] = self._addresses_in(slot)
        return slot

    def _first_row(self, addresses: np.ndarray, layout: Layout) -> np.ndarray:
        """The addresses of the first row in this layout, which stand for those of every row."""
        rows = 1 if layout.is_shared else self.rows
        if addresses.size % rows:
            raise _MixesRows
        table = addresses.transpose(layout.order).reshape(rows, -1)
        is_shared = self._is_shared(table[0])
        if not (is_shared.all() if layout.is_shared else keep_to_their_rows(table, is_shared)):
            raise _MixesRows
        return table[0]

    def _copy(self, addresses: np.ndarray, target: int) -> None:
        """Add the phases that fill a slot with the elements at some addresses."""
        row, copies = self._first_row(addresses, self.slots[target].layout), list[Copy]()
        for position, slot, column, length, stride in runs_in(row.tolist()):
            run = Copy(target, slot, position, column, length, stride)
            if copies and (longer := copies[-1].followed_by(run)):
                copies[-1] = longer
            else:
                copies.append(run)
        self.phases += copies

    def _gather(self, addresses: np.ndarray, node: int, layout: Layout) -> int:
        """A slot that holds the elements at some addresses. They are copied only if need be."""
        row = self._first_row(addresses, layout)
        home = int(slot_of(row[0]))
        is_alike = self.slots[home].layout.is_shared == layout.is_shared
        if is_alike and np.array_equal(row, grid(home, 1, self.slots[home].width)[0]):
            return home
        if (key := (row.tobytes(), layout.is_shared)) not in self._gathered:
            self._gathered[key] = self._slot(Role.SCRATCH, node, addresses.shape, layout)
            self._copy(addresses, self._gathered[key])
        return self._gathered[key]

    def _read(self, node: int, shape: Shape, layout: Layout) -> int:
        """A slot with the node's value, broadcast to a shape."""
        if node in self._addresses and node not in self.piece.reads:
            return self._gather(np.broadcast_to(self._addresses[node], shape), node, layout)
        own = (1,) * (len(shape) - len(self.nodes[node].shape)) + self.nodes[node].shape
        has_rows = layout.order and not layout.is_shared and own[layout.order[0]] == self.rows
        if has_rows and node in self.varying and self.rows < math.prod(own) < math.prod(shape):
            # Torch would broadcast all steps of it in memory.
            small = self._addresses_in(self._read(node, own, layout))
            return self._gather(np.broadcast_to(small, shape), node, layout)
        if (node, shape, layout) not in self._gathered:
            self._gathered[node, shape, layout] = self._slot(Role.READ, node, shape, layout)
        return self._gathered[node, shape, layout]

    def _addresses_of(self, node: int, layout: Layout | None = None) -> np.ndarray:
        """A node from outside the cycle is read in this layout."""
        if node in self._addresses:
            return self._addresses[node]
        shape = self.nodes[node].shape
        return self._addresses_in(self._read(node, shape, layout or self._guessed(shape)))

    # Phases.

    def _view(self, index: int) -> None:
        node, cpu = self.nodes[index], torch.device("cpu")
        layout = self._like(node.shape, node.args) if type(node.op) is Cat else None
        args = [torch.from_numpy(np.array(self._addresses_of(arg, layout))) for arg in node.args]
        self._addresses[index] = function_of(node, cpu)(*args).numpy()
        if index in self.piece.writes:
            target = self._slot(Role.WRITE, index, node.shape, self._like(node.shape, [index]))
            self._copy(self._addresses[index], target)

    def _product(self, index: int) -> None:
        node = self.nodes[index]
        left, rank = node.args[0] not in self.varying, len(node.shape)
        source, weight = node.args[::-1] if left else node.args
        axis, other = (rank - 1, rank - 2) if left else (rank - 2, rank - 1)
        if weight in self.varying:
            raise NotOverRows("both factors of a product vary with time")
        if node.shape[axis] != self.rows:
            raise NotOverRows("its products have different numbers of rows")
        if node.dtype not in _REALS:
            raise NotOverRows(f"a product has the type {node.dtype}")
        layout, shape = Layout((axis, *range(rank - 2), other)), self.nodes[source].shape
        given, target = self._read(source, shape, layout), self._place(index, layout)
        sizes = math.prod(shape[:-2]), shape[other], node.shape[other]
        self.phases.append(Product(target, given, *sizes, len(self.weights)))
        self.weights.append(Weight(weight, left, Contents.SPIKES in contents_of(self.scan, source)))

    def _reduce(self, index: int, call: AtenCall) -> None:
        node = self.nodes[index]
        (operand,), (_, dtype, _, shape) = node.args, self.nodes[node.args[0]]
        if node.dtype is not dtype or dtype not in _REALS or call.keywords:
            raise NotOverRows(f"its {call.name} is not one of float32 or float64 values")
        if not shape:
            raise NotOverRows(f"its {call.name} is that of a single number")
        given = (call.args[1] if len(call.args) > 1 else None) or range(len(shape))
        dims, layout = {dim % len(shape) for dim in given}, self._like(shape, node.args)
        addresses = self._addresses_of(operand, layout)
        if dims.intersection(row_axes(addresses)):
            own, layout = self._gather(addresses, operand, layout), layout._replace(is_shared=True)
            self.phases.append(
                Meet(common := self._slot(Role.SCRATCH, operand, shape, layout), own)
            )
            addresses = self._addresses_in(common)
        # Neighbouring dimensions are reduced where they lie, and any others are moved to the end.
        first, *_, last = sorted(map(layout.order.index, (*dims, *dims)))
        if last - first >= len(dims):
            last = len(shape) - 1
            layout = layout._replace(order=(*sorted(layout.order, key=dims.__contains__),))
        source, order = self._gather(addresses, operand, layout), layout.order
        spacing = math.prod(shape[dim] for dim in order[last + 1 :])
        kept = sorted(dim for dim in order if len(node.shape) == len(shape) or dim not in dims)
        order = tuple(kept.index(dim) for dim in order if dim in kept)
        target, length = self._place(index, layout._replace(order=order)), math.prod(shape)
        how = REDUCTIONS.index(call.operator)
        self.phases.append(Reduce(target, source, length // math.prod(node.shape), how, spacing))

    def _indexed(self, index: int, call: AtenCall) -> None:
        node, adds = self.nodes[index], call.operator is aten.scatter_add.default
        whole, indices, *terms = node.args
        many, few = self.nodes[whole].shape, self.nodes[indices].shape
        dim, layout = call.args[1] % max(len(many), 1), self._like(node.shape, node.args)
        fits = many[:dim] + many[dim + 1 :] == few[:dim] + few[dim + 1 :]
        fits &= all(self.nodes[each].shape == few for each in terms)
        if not (many and fits and self.nodes[indices].dtype is torch.int64):
            raise NotOverRows(f"the indices of its {call.name} leave out a part of the tensor")
        if node.dtype not in _REALS:
            raise NotOverRows(f"its {call.name} is not one of float32 or float64 values")
        if dim == layout.order[0] and self.rows > 1 and not layout.is_shared:
            raise _MixesRows
        source = self._read(terms[0], few, layout) if adds else self._read(whole, many, layout)
        chosen, target = self._read(indices, few, layout), self._place(index, layout)
        if adds:
            self._copy(self._addresses_of(whole, layout), target)
        spacing = math.prod(many[each] for each in layout.order[layout.order.index(dim) + 1 :])
        self.phases.append(Indexed(target, source, chosen, many[dim], few[dim], spacing, adds))

    def _map(self, phase: Piece) -> None:
        shape = self.nodes[phase.writes[0]].shape
        layout = self._like(shape, phase.reads)
        reads = {each: self.slots[self._read(each, shape, layout)].buffer for each in phase.reads}
        slots = [self.slots[self._place(index, layout)] for index in phase.writes]
        self.phases.append(Map(len(self.builder.loops), slots[0].width, layout.is_shared))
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
            assert isinstance(op, AtenCall)
            self._indexed(index, op)

    def _hand_on(self, slots: dict[Carry, int]) -> None:
        """Copy each carry's next value into its slot. One that lies in such a slot is set aside."""
        nexts = {}
        for carry, slot in slots.items():
            layout = self.slots[slot].layout
            addresses = nexts[carry] = self._addresses_of(carry.next, layout)
            if np.isin(slot_of(addresses), list(slots.values())).any():
                aside = self._slot(Role.SCRATCH, carry.next, addresses.shape, layout)
                self._copy(addresses, aside)
                nexts[carry] = self._addresses_in(aside)
        for carry, slot in slots.items():
            self._copy(nexts[carry], slot)

    def _real_type(self) -> torch.dtype:
        mixing = (phase for phase in self.phases if isinstance(phase, (Product, Reduce, Indexed)))
        real, *others = {self.slots[each.target].buffer.dtype for each in mixing} or _REALS[:1]
        if others:
            raise NotOverRows("it has products or sums in both float32 and float64")
        return real

    def plan(self, axes: Mapping[Shape, Sequence[int] | None]) -> RowPlan:
        """The carries of each shape have their rows along these axes."""
        carried = {}
        for carry in self.piece.carries:
            shape = self.nodes[carry.node].shape
            carried[carry] = self._place(carry.node, self._layout(shape, axes[shape]), Role.STATE)
        for slot in (self.slots[each] for each in carried.values()):
            if slot.node in self.piece.writes:
                target = self._slot(Role.WRITE, slot.node, slot.shape, slot.layout)
                self._copy(self._addresses[slot.node], target)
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


def _axes_for(shape: Shape, rows: int) -> Iterator[Sequence[int] | None]:
    """Where a value of this shape may have its rows, the likeliest first."""
    yield from ([axis] for axis, size in enumerate(shape) if size == rows)
    if shape and shape[0] != rows and math.prod(shape) % rows == 0:
        yield [0]  # The rows lie one after the other, whatever axes they have.
    yield None


def _row_counts(nodes: Sequence[Node], piece: Piece, varying: Container[int]) -> list[int]:
    for op, _, args, shape in map(nodes.__getitem__, piece.body):
        if op == PRODUCT:
            return [shape[-2 if args[0] in varying else -1]]
    shape = nodes[piece.carries[0].node].shape
    # One row always works, but takes one thread. So it serves only a value that has such an axis.
    return sorted(dict.fromkeys(shape or (1,)), key=lambda size: size == 1)


def plan_rows(scan: Scan, piece: Piece, varying: Container[int]) -> RowPlan:
    """Raises NotOverRows."""
    if not piece.carries:
        raise NotOverRows("its draws take turns")
    for op in (scan.nodes[each.body[0]].op for each in piece.phases if each.how is not How.FUSED):
        if not (op == PRODUCT or isinstance(op, View) or calls(op, *REDUCTIONS, *_INDEXING)):
            raise NotOverRows(f"only torch can compute {op.name}")
    if 0 in (counts := _row_counts(scan.nodes, piece, varying)):
        raise NotOverRows("the batch is empty")
    shapes = [*dict.fromkeys(scan.nodes[carry.node].shape for carry in piece.carries)]
    for rows in counts:
        guesses = itertools.product(*(_axes_for(shape, rows) for shape in shapes))
        for axes in itertools.islice(guesses, _MOST_GUESSES):
            if rows == 1 or any(axes):
                try:
                    return _Planner(scan, piece, varying, rows).plan(
                        dict(zip(shapes, axes, strict=True))
                    )
                except _MixesRows:
                    continue
    raise _MixesRows
