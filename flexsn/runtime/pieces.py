"""The ways in which a piece of a split scan can run. Each writes its lines of the wrapper."""

import functools
import math
import operator
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS, RowLauncher, Rows
from flexsn.errors import Unfusable
from flexsn.ir.evaluate import function_of
from flexsn.ir.ops import CAST, EXACT, FINAL, View
from flexsn.ir.program import Node
from flexsn.plan.fusing import piece_kernel
from flexsn.plan.row_plan import Role, RowPlan, Slot
from flexsn.plan.row_planner import NotOverRows, plan_rows
from flexsn.plan.scan import Scan
from flexsn.plan.split import How, Piece
from flexsn.runtime.batching import batched, stacked
from flexsn.runtime.images import after_time, function_in_layout, order_for
from flexsn.runtime.pool import Allocation
from flexsn.runtime.runner import Cycles, PieceRunner, Target
from flexsn.runtime.wrapper import Binding, Bindings, Variable, Wrapper

# Writes the lines of a wrapper that give a kernel over rows its tensors, and launch it. The kernel
# sees each tensor as `[steps, rows, width]`, and each weight as a stack of matrices.


Size = tuple[int, int, int]


def _as_rows(slot: Slot, size: Size, is_sequence: bool, value: Tensor) -> Tensor:
    sequence = value if is_sequence else value[None]
    padded = sequence[(slice(None), *[None] * (len(slot.shape) + 1 - sequence.dim()))]
    ordered = padded.expand(-1, *slot.shape).permute(after_time(slot.layout.order))
    if ordered.shape[1:2] == size[1:2] and ordered.stride(1) == 0:  # One row serves for all.
        return ordered[:, 0].reshape(-1, 1, size[2]).expand(size)
    return ordered.reshape(-1, *size[1:]).expand(size)


def _in_its_shape(slot: Slot, rows: Tensor) -> Tensor:
    order = slot.layout.order
    ordered = rows.view(len(rows), *(slot.shape[dim] for dim in order))
    return ordered.permute(after_time([*map(order.index, range(len(order)))]))


def _is_plain(slot: Slot) -> bool:
    """Whether its elements lie in the order of a contiguous tensor's."""
    dims = [dim for dim in slot.layout.order if slot.shape[dim] > 1]
    return dims == sorted(dims)


def _as_stack(is_left: bool, weight: Tensor) -> Tensor:
    weight = weight.mT if is_left else weight
    return weight if weight.dim() == 3 else weight[None]


class RowWriter(NamedTuple):
    wrapper: Wrapper
    plan: RowPlan
    piece: Piece
    nodes: Sequence[Node]
    varying: Container[int]
    device: torch.device
    variables: Mapping[int, Variable]  # By node.

    def _read(self, index: int) -> Variable:
        """A kernel trusts its pointers, and a program may have been altered."""
        node = self.nodes[index]
        if index not in self.piece.reads:  # A literal.
            make = function_of(node, self.device)
            operands = map(self._read, node.args)
            return self.wrapper.view("literal", lambda *a: make(*a).expand(node.shape), *operands)
        value = self.variables[index].value
        if value.dtype is not node.dtype or value.shape[index in self.varying :] != node.shape:
            raise ValueError(f"This flexsn kernel expects {node.dtype} of shape {node.shape}.")
        return self.variables[index]

    def _output(self, slot: Slot, size: Size, place: Variable | None) -> tuple[Variable, Variable]:
        """For the kernel, and as the node's sequence."""
        wrapper, name, dtype = self.wrapper, slot.buffer.name, slot.buffer.dtype
        if not _is_plain(slot):
            rows = wrapper.empty(name, Allocation.dense(size, dtype), self.device)
            return rows, wrapper.view(name, functools.partial(_in_its_shape, slot), rows)
        if place is None or not place.value.is_contiguous():
            place = wrapper.empty(
                name, Allocation.dense((size[0], *slot.shape), dtype), self.device
            )
        return wrapper.view(name, lambda sequence: sequence.view(size), place), place

    def _state(self, slot: Slot, size: Size) -> tuple[Variable, Variable]:
        """For the kernel, and as the carry's last value."""
        wrapper, name, strides = self.wrapper, slot.buffer.name, (0, slot.width, 1)
        memory = Allocation.ordered(slot.shape, slot.layout.order, slot.buffer.dtype)
        last = wrapper.empty(name, memory, self.device)
        return wrapper.view(name, lambda state: state.as_strided(size, strides), last), last

    def write(
        self, launcher: RowLauncher, steps: int, places: Mapping[int, Variable | None]
    ) -> dict[int, Variable]:
        """What the kernel makes, by node. A carry's last value is at the complement of its node."""
        wrapper, args, made = self.wrapper, list[Variable](), dict[int, Variable]()
        firsts, first_of = list[Variable](), {each.node: each.first for each in self.piece.carries}
        for slot in (slot for slot in self.plan.slots if slot.role is not Role.SCRATCH):
            size = (steps, self.plan.rows_in(slot), slot.width)
            if slot.role is Role.READ:
                as_rows = functools.partial(_as_rows, slot, size, slot.node in self.varying)
                arg = wrapper.view(slot.buffer.name, as_rows, self._read(slot.node))
            elif slot.role is Role.WRITE:
                arg, made[slot.node] = self._output(slot, size, places.get(slot.node))
            else:
                arg, made[~slot.node] = self._state(slot, size)
                first = self._read(first_of[slot.node])
                if launcher.takes_first_states:
                    as_rows = functools.partial(_as_rows, slot, size, False)
                    firsts.append(wrapper.view("first", as_rows, first))
                else:
                    wrapper.effect("copy", Tensor.copy_, made[~slot.node], first)
            args.append(arg)
        args += firsts
        weights = [
            wrapper.view("weight", functools.partial(_as_stack, each.left), self._read(each.node))
            for each in self.plan.weights
        ]
        launch = launcher.bind(steps, [arg.value for arg in args], [w.value for w in weights])
        wrapper.launch("rows", launch, [*args, *weights])
        return made


_FEW = 2  # So many operators cost torch no more than a kernel's launch.
_MANY_ELEMENTS = 1 << 14  # In one step. From here on, a second pass over them costs more.


# The ways in which a piece can run. `description` has a phrase for each.
PieceKind = Literal[
    "draws", "once", "batched", "shifted", "elementwise", "products", "rows", "stepped"
]


class Frame(NamedTuple):
    """A scan's values while its wrapper is recorded."""

    wrapper: Wrapper
    steps: int
    variables: dict[int, Variable]  # By node. A carry's last value is at its node's complement.
    places: Mapping[int, Variable | None]  # A piece may write a node's sequence into this.

    def compute(
        self, index: int, op: Any, function: Callable[..., Any], args: Sequence[int]
    ) -> None:
        record = self.wrapper.view if isinstance(op, View) else self.wrapper.call
        self.variables[index] = record(op.name, function, *[self.variables[arg] for arg in args])


class Context(NamedTuple):
    scan: Scan
    varying: Container[int]
    target: Target
    device: torch.device
    rows: Rows | None  # Without it, every cycle that is more than element-wise is stepped.
    channels_last: bool  # Images should lie so.

    def compute(self, frame: Frame, index: int) -> None:
        """By torch, for one step, or for what does not vary."""
        node = self.scan.nodes[index]
        plain = function_in_layout(node, self.device, self.channels_last)
        function = (lambda x: plain(x).expand(node.shape)) if node.op == CAST else plain
        frame.compute(index, node.op, function, node.args)

    def is_small(self, piece: Piece) -> bool:
        """A kernel and torch round some functions differently, which a remat loop must not see."""
        nodes = [self.scan.nodes[index] for index in piece.body]
        work = [node.op.name for node in nodes if not node.is_constant]
        few = _FEW if math.prod(nodes[-1].shape if nodes else ()) < _MANY_ELEMENTS else 1
        is_quick = len(work) <= few and EXACT.issuperset(work) and not piece.carries
        return piece.how is not How.FUSED or is_quick

    def runner(self, piece: Piece, varying: Container[int]) -> PieceRunner:
        shape = self.scan.nodes[(*piece.writes, *(each.node for each in piece.carries))[0]].shape
        kernel = piece_kernel(self.scan, piece, varying)
        order = order_for(shape, self.channels_last)
        return PieceRunner(kernel, self.target, shape, order, self.device)


class Runnable:
    """A piece, with the way in which it runs."""

    kind: PieceKind
    reason = ""  # Why it does not run in a better way.

    def __init__(self, context: Context, piece: Piece) -> None:
        self.context, self.piece = context, piece
        self.runners: list[PieceRunner] = []

    def build(self) -> None:
        """Raises Unfusable."""
        for runner in self.runners:
            runner.build()

    def sources(self) -> list[str]:
        return [runner.source() for runner in self.runners]

    def write(self, frame: Frame) -> None:
        """Run the piece now, and record that in the frame's wrapper."""
        raise NotImplementedError


class ByTorch(Runnable):
    def __init__(self, context: Context, piece: Piece) -> None:
        super().__init__(context, piece)
        self.kind = "once" if piece.how is How.ONCE else "batched"

    def write(self, frame: Frame) -> None:
        context, nodes = self.context, self.context.scan.nodes
        for index in self.piece.body:
            node = nodes[index]
            timed = [arg in context.varying for arg in node.args]
            if node.op == FINAL:
                frame.variables[index] = frame.variables[~node.args[0]]
            elif self.piece.how is How.BATCHED or any(timed):
                operands, backend = [nodes[a] for a in node.args], BACKENDS[context.target.backend]
                target = context.device, backend, context.channels_last
                function = functools.partial(batched(node, operands, timed, *target), frame.steps)
                frame.compute(index, node.op, function, node.args)
            else:
                context.compute(frame, index)
        for index in set(self.piece.body).difference(self.piece.writes):
            if index in context.varying:
                del frame.variables[index]


class Shifted(Runnable):
    kind = "shifted"

    def write(self, frame: Frame) -> None:
        (carry,), reverse = self.piece.carries, self.context.scan.reverse
        wrapper, steps, variables = frame.wrapper, frame.steps, frame.variables
        nexts = variables[carry.next]
        if carry.next not in self.context.varying:
            nexts = wrapper.view("repeated", lambda y: y.expand(steps, *y.shape), nexts)

        def shifted(first: Tensor, nexts: Tensor) -> Tensor:
            return torch.cat((nexts[1:], first[None]) if reverse else (first[None], nexts[:-1]))

        last = 0 if reverse else -1
        variables[~carry.node] = wrapper.call("last", lambda rows: rows[last].clone(), nexts)
        if self.piece.writes:
            variables[carry.node] = wrapper.call("shifted", shifted, variables[carry.first], nexts)


class Fused(Runnable):
    kind = "elementwise"

    def __init__(self, context: Context, piece: Piece) -> None:
        super().__init__(context, piece)
        self.runners.append(context.runner(piece, context.varying))

    def write(self, frame: Frame) -> None:
        piece, given = self.piece, [frame.variables[index] for index in self.piece.reads]
        into = [*map(frame.places.get, piece.writes)]
        made = self.runners[0].write(frame.wrapper, given, frame.steps, into)
        nodes = (*piece.writes, *(~carry.node for carry in piece.carries))
        frame.variables.update(zip(nodes, made, strict=True))


class Stepped(Runnable):
    """One step has a wrapper of its own, which a Python loop calls."""

    kind = "stepped"

    def __init__(self, context: Context, piece: Piece, reason: str = "") -> None:
        super().__init__(context, piece)
        self.reason, varying = reason, context.varying
        self._kernels = {p: context.runner(p, ()) for p in piece.phases if not context.is_small(p)}
        self.runners += self._kernels.values()
        self._literals = [index for index in piece.body if index not in varying]
        self._timed = [index for index in piece.reads if index in varying]
        self._fixed = [*(index for index in piece.reads if index not in varying), *self._literals]
        self._given = [*(carry.node for carry in piece.carries), *self._timed, *self._fixed]
        self._step = Bindings("step", [f"t{index}" for index in self._given], self._write_step)

    def _write_step(self, wrapper: Wrapper, given: list[Variable]) -> list[Variable]:
        frame = Frame(wrapper, 1, dict(zip(self._given, given, strict=True)), {})
        for phase in self.piece.phases:
            if phase in self._kernels:
                made = self._kernels[phase].write(
                    wrapper, [frame.variables[i] for i in phase.reads]
                )
                frame.variables.update(zip(phase.writes, made, strict=True))
                continue
            for index in phase.body:
                if index in self.context.varying:
                    self.context.compute(frame, index)
        ends = (*(carry.next for carry in self.piece.carries), *self.piece.writes)
        return [frame.variables[index] for index in ends]

    def _loop(self, steps: int, *tensors: Tensor) -> list[Tensor]:
        """From the tensors for `_given` to the last states, and then the sequences."""
        split, order = len(self.piece.carries), -1 if self.context.scan.reverse else 1
        states = [first.contiguous() for first in tensors[:split]]
        columns = [sequence.unbind() for sequence in tensors[split : split + len(self._timed)]]
        fixed, rows = tensors[split + len(columns) :], []
        binding: Binding | None = None
        is_settled = False
        for t in range(steps)[::order]:
            given = [*states, *[column[t] for column in columns], *fixed]
            # Once a step leaves its states laid out as it got them, so do all later ones.
            if not is_settled:
                before, binding = binding, self._step.of(given)
                is_settled = binding is before
            assert binding is not None
            made = binding.run(*given)
            states = made[:split]
            rows.append(made[split:])
        return [*states, *map(stacked, zip(*rows[::order], strict=True))]

    def write(self, frame: Frame) -> None:
        piece, wrapper = self.piece, frame.wrapper
        own = frame._replace(variables={index: frame.variables[index] for index in piece.reads})
        for index in self._literals:
            self.context.compute(own, index)
        given = (*(carry.first for carry in piece.carries), *self._timed, *self._fixed)
        loop = functools.partial(self._loop, frame.steps)
        made = wrapper.call("steps", loop, *[own.variables[index] for index in given])
        for position, index in enumerate(
            (*(~carry.node for carry in piece.carries), *piece.writes)
        ):
            frame.variables[index] = wrapper.call("item", operator.itemgetter(position), made)


class OverRows(Runnable):
    kind: PieceKind = "products"

    def __init__(self, context: Context, piece: Piece, plan: RowPlan, rows: Rows) -> None:
        super().__init__(context, piece)
        self.plan, self._rows = plan, rows
        self._launcher: RowLauncher | None = None
        self._instead: Stepped | None = None  # If the kernel cannot be built.
        if not plan.weights:
            self.kind = "rows"

    def build(self) -> None:
        self._launcher = self._launcher or self._rows.build(self.plan, self.context.device)

    def sources(self) -> list[str]:
        return [self._rows.emit(self.plan, self.context.device)]

    def _write_kernel(self, frame: Frame) -> None:
        self.build()
        assert self._launcher is not None
        nodes, varying, device = self.context.scan.nodes, self.context.varying, self.context.device
        writer = RowWriter(
            frame.wrapper, self.plan, self.piece, nodes, varying, device, frame.variables
        )
        frame.variables.update(writer.write(self._launcher, frame.steps, frame.places))

    def write(self, frame: Frame) -> None:
        if self._instead is None:
            try:
                return self._write_kernel(frame)
            except Unfusable as refusal:
                self.context.target.failures.append(refusal.anew())
                self._instead = Stepped(self.context, self.piece)
        return self._instead.write(frame)


def _cycle(context: Context, piece: Piece) -> Runnable:
    if context.target.cycles is Cycles.STEPPED:
        return Stepped(context, piece, "so few steps would not pay for laying out its weights")
    if context.rows is None:
        return Stepped(context, piece, "this backend has no kernel over rows")
    try:
        plan = plan_rows(context.scan, piece, context.varying)
    except NotOverRows as obstacle:
        return Stepped(context, piece, str(obstacle))
    if lacked := context.rows.lacks(plan):
        return Stepped(context, piece, lacked)
    if not context.rows.takes(plan, context.device):
        return Stepped(context, piece, "at these sizes, that is expected to be slower")
    return OverRows(context, piece, plan, context.rows)


def runs_over_rows(rows: Rows | None, device: torch.device, scan: Scan, piece: Piece) -> bool:
    """Whether the piece is a cycle that the backend runs as one kernel."""
    if rows is None or piece.how is not How.CYCLE:
        return False
    try:
        plan = plan_rows(scan, piece, scan.varying())
    except NotOverRows:
        return False
    return not rows.lacks(plan) and rows.takes(plan, device)


def runnable(context: Context, piece: Piece) -> Runnable:
    if piece.how is How.CYCLE:
        return _cycle(context, piece)
    if piece.how is How.SHIFTED:
        return Shifted(context, piece)
    return ByTorch(context, piece) if context.is_small(piece) else Fused(context, piece)
