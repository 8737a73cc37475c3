"""Runs the pieces of a split scan. Each reads and writes a table of tensors, by node."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS, Rows
from flexsn.errors import Unfusable
from flexsn.ir.ops import CAST, EXACT, FINAL
from flexsn.plan.fusing import piece_kernel
from flexsn.plan.row_plan import NotOverRows, RowPlan, plan_rows
from flexsn.plan.scan import Scan
from flexsn.plan.split import How, Piece
from flexsn.runtime.batching import batched, stacked
from flexsn.runtime.images import function_in_layout, order_for
from flexsn.runtime.runner import FallBack, PieceRunner
from flexsn.runtime.slots import SlotTensors

_FEW = 2  # So many operators cost torch no more than a kernel's launch.
_MANY_ELEMENTS = 1 << 14  # In one step. From here on, a second pass over them costs more.


# The ways in which a piece can run. `description` has a phrase for each.
PieceKind = Literal[
    "draws", "once", "batched", "shifted", "elementwise", "products", "rows", "stepped"
]


class Values(dict[int, Any]):
    """By node. A carry's last value is at the complement of its node."""

    places: Mapping[int, Tensor | None] = {}  # A piece may write a node's sequence into this.


class Context(NamedTuple):
    scan: Scan
    varying: Container[int]
    backend: str
    device: torch.device
    rows: Rows | None  # Without it, every cycle that is more than element-wise is stepped.
    channels_last: bool  # Images should lie so.

    def function(self, index: int) -> Callable[..., Any]:
        """For one step, or for what does not vary."""
        node = self.scan.nodes[index]
        function = function_in_layout(node, self.device, self.channels_last)
        return (lambda x: function(x).expand(node.shape)) if node.op == CAST else function

    def is_small(self, piece: Piece) -> bool:
        """A kernel and torch round some functions differently, and a replay must not see that."""
        nodes = [self.scan.nodes[index] for index in piece.body]
        work = [node.op.name for node in nodes if not node.is_constant]
        few = _FEW if math.prod(nodes[-1].shape if nodes else ()) < _MANY_ELEMENTS else 1
        is_quick = len(work) <= few and EXACT.issuperset(work) and not piece.carries
        return piece.how is not How.FUSED or is_quick

    def runner(self, piece: Piece, varying: Container[int]) -> PieceRunner:
        shape = self.scan.nodes[(*piece.writes, *(each.node for each in piece.carries))[0]].shape
        kernel = piece_kernel(self.scan, piece, varying)
        order = order_for(shape, self.channels_last)
        return PieceRunner(kernel, self.backend, shape, order, self.device)


def _without_steps(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *args: function(*args)


class Runnable:
    """A piece, with the way in which it runs."""

    kind: PieceKind
    reason = ""  # Why it does not run in a better way.

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        self.runners: list[PieceRunner] = []

    def build(self) -> None:
        """Raises Unfusable."""
        for runner in self.runners:
            runner.build()

    def sources(self) -> list[str]:
        return [runner.source() for runner in self.runners]

    def __call__(self, values: Values, steps: int, fall_back: FallBack, /) -> None:
        raise NotImplementedError


class ByTorch(Runnable):
    def __init__(self, context: Context, piece: Piece) -> None:
        super().__init__(piece)
        nodes, self._calls = context.scan.nodes, list[Any]()
        self.kind = "once" if piece.how is How.ONCE else "batched"
        self._scratch = set(piece.body).difference(piece.writes)
        for index in piece.body:
            node = nodes[index]
            timed = [arg in context.varying for arg in node.args]
            if node.op == FINAL:
                self._calls.append((index, (~node.args[0],), lambda _, last: last))
            elif piece.how is How.BATCHED or any(timed):
                operands, backend = [nodes[arg] for arg in node.args], BACKENDS[context.backend]
                target = context.device, backend, context.channels_last
                function = batched(node, operands, timed, *target)
                self._calls.append((index, node.args, function))
            else:
                self._calls.append((index, node.args, _without_steps(context.function(index))))
        self._scratch &= {index for index in piece.body if index in context.varying}

    def __call__(self, values: Values, steps: int, _: FallBack) -> None:
        for index, args, function in self._calls:
            values[index] = function(steps, *[values[arg] for arg in args])
        for index in self._scratch:
            del values[index]


class Shifted(Runnable):
    kind = "shifted"

    def __init__(self, context: Context, piece: Piece) -> None:
        super().__init__(piece)
        (self._carry,), self._reverse = piece.carries, context.scan.reverse
        self._timed = self._carry.next in context.varying

    def __call__(self, values: Values, steps: int, _: FallBack) -> None:
        node, following, first = (
            self._carry.node,
            values[self._carry.next],
            values[self._carry.first],
        )
        nexts = following if self._timed else following.expand(steps, *following.shape)
        values[~node] = nexts[0 if self._reverse else -1].clone()
        if self.piece.writes:
            parts = (nexts[1:], first[None]) if self._reverse else (first[None], nexts[:-1])
            values[node] = torch.cat(parts)


class Fused(Runnable):
    kind = "elementwise"

    def __init__(self, context: Context, piece: Piece) -> None:
        super().__init__(piece)
        self.runners.append(context.runner(piece, context.varying))
        self._writes = (*piece.writes, *(~state.node for state in piece.carries))

    def __call__(self, values: Values, steps: int, fall_back: FallBack) -> None:
        given = [values[index] for index in self.piece.reads]
        into = [*map(values.places.get, self.piece.writes)] if values.places else ()
        made = self.runners[0].run(given, fall_back, steps, into)
        values.update(zip(self._writes, made, strict=True))


class Stepped(Runnable):
    kind = "stepped"

    def __init__(self, context: Context, piece: Piece, reason: str = "") -> None:
        super().__init__(piece)
        nodes, self._reverse, self.reason = context.scan.nodes, context.scan.reverse, reason
        self._timed = [index for index in piece.reads if index in context.varying]
        fixed = (index for index in piece.body if index not in context.varying)
        self._literals = [(index, nodes[index].args, context.function(index)) for index in fixed]
        self._calls: list[tuple[Any, Sequence[int], Callable[..., Any]]] = []
        for phase in piece.phases:
            if context.is_small(phase):
                body = (index for index in phase.body if index in context.varying)
                self._calls += [(i, nodes[i].args, context.function(i)) for i in body]
            else:
                self.runners.append(context.runner(phase, ()))
                self._calls.append((phase.writes, phase.reads, self.runners[-1].run))

    def __call__(self, values: Values, steps: int, fall_back: FallBack) -> None:
        piece, order = self.piece, slice(None, None, -1 if self._reverse else 1)
        now = {index: values[index] for index in piece.reads}
        for index, operands, make in self._literals:
            now[index] = make(*[now[operand] for operand in operands])
        columns = [(index, values[index].unbind()) for index in self._timed]
        rows: list[tuple[int, list[Tensor]]] = [(index, []) for index in piece.writes]
        nodes = [state.node for state in piece.carries]
        states = [values[state.first].contiguous() for state in piece.carries]
        for t in range(steps)[order]:
            for index, column in columns:
                now[index] = column[t]
            now.update(zip(nodes, states, strict=True))
            for target, args, function in self._calls:
                if type(target) is int:
                    now[target] = function(*[now[arg] for arg in args])
                else:
                    now.update(
                        zip(target, function([now[a] for a in args], fall_back), strict=True)
                    )
            for index, row in rows:
                row.append(now[index])
            states = [now[state.next] for state in piece.carries]
        values.update((index, stacked(row[order])) for index, row in rows)
        values.update((~node, state) for node, state in zip(nodes, states, strict=True))


class OverRows(Runnable):
    kind: PieceKind = "products"

    def __init__(self, context: Context, piece: Piece, plan: RowPlan, rows: Rows) -> None:
        super().__init__(piece)
        self._context, self.plan, self.rows = context, plan, rows
        scan, varying, device = context.scan, context.varying, context.device
        self._slots = SlotTensors(plan, piece, scan.nodes, varying, device)
        self._launch: Any = None
        self._instead: tuple[Stepped, Unfusable] | None = None  # If the kernel cannot be built.
        if not plan.weights:
            self.kind = "rows"

    def build(self) -> None:
        self._launch = self._launch or self.rows.build(self.plan, self._context.device)

    def sources(self) -> list[str]:
        return [self.rows.emit(self.plan, self._context.device)]

    def _run(self, values: Values, steps: int) -> None:
        self.build()
        tensors, weights, made = self._slots.filled(values, values.places, steps)
        self._launch(steps, tensors, weights)
        values.update(made)

    def __call__(self, values: Values, steps: int, fall_back: FallBack) -> None:
        if self._instead is None:
            try:
                return self._run(values, steps)
            except Unfusable as refusal:
                self._instead = Stepped(self._context, self.piece), refusal.anew()
        stepped, build_failure = self._instead
        fall_back(build_failure)
        return stepped(values, steps, fall_back)


def _cycle(context: Context, piece: Piece) -> Runnable:
    if context.rows is None:
        return Stepped(context, piece, "this backend has no kernel over rows")
    try:
        plan = plan_rows(context.scan, piece, context.varying)
    except NotOverRows as obstacle:
        return Stepped(context, piece, str(obstacle))
    if not context.rows.takes(plan, context.device):
        return Stepped(context, piece, "at these sizes, that is expected to be slower")
    return OverRows(context, piece, plan, context.rows)


def runs_over_rows(rows: Rows | None, device: torch.device, scan: Scan, piece: Piece) -> bool:
    """Whether the piece is a cycle that the backend runs as one kernel."""
    if rows is None or piece.how is not How.CYCLE:
        return False
    try:
        return rows.takes(plan_rows(scan, piece, scan.varying()), device)
    except NotOverRows:
        return False


def runnable(context: Context, piece: Piece) -> Runnable:
    if piece.how is How.CYCLE:
        return _cycle(context, piece)
    if piece.how is How.SHIFTED:
        return Shifted(context, piece)
    return ByTorch(context, piece) if context.is_small(piece) else Fused(context, piece)
