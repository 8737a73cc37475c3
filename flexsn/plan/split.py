"""Splits a scan at its feedback cycles. Only what lies on one has to run step by step."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import networkx as nx

from flexsn.ir.ops import (
    CAST,
    FINAL,
    PRODUCT,
    Item,
    Slice,
    SumOverSteps,
    View,
    is_after_the_scan,
    is_elementwise,
)
from flexsn.ir.program import Node, ancestors
from flexsn.plan.scan import Carry, Scan, descendants

Unit = Sequence[int]  # The nodes of one cycle, or one node that lies on none.
_TAPS = 8  # A slice is worth a copy of its own if the whole is so many times as large.


class How(Enum):
    ONCE = auto()  # It does not vary with time.
    BATCHED = auto()  # Torch computes it for all steps at once.
    SHIFTED = auto()  # It is a carry that only delays another sequence by a step.
    FUSED = auto()  # It is element-wise.
    CYCLE = auto()


class Piece(NamedTuple):
    how: How
    body: tuple[int, ...]
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    carries: tuple[Carry, ...] = ()
    phases: tuple["Piece", ...] = ()  # What one step of a cycle does, in order.


class _Group(NamedTuple):
    """The units that will be one piece. Groups run in the order of their levels."""

    level: int
    shape: tuple[int, ...] | None  # Element-wise units of one shape and level share a group.
    first: int | None  # Any other unit has a group to itself, which its first node names.


def _is_literal(nodes: Sequence[Node], index: int) -> bool:
    node = nodes[index]
    return node.is_constant or (node.op == CAST and nodes[node.args[0]].is_constant)


class _Gathering:
    """Gathers units, which come in order, into pieces that may write all that they own.

    Element-wise work of one shape shares a piece unless other work must come between. What only
    element-wise work reads is computed again by each piece that needs it, and never stored.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        units: Sequence[Unit],
        carries: Mapping[int, Carry],
        wanted: Iterable[int],
    ) -> None:
        self._nodes, self._carries = nodes, carries
        self._computed = {index for unit in units for index in unit}
        by_torch = (index for index in self._computed if not is_elementwise(nodes[index].op))
        self._needed_as_tensors = {*wanted, *(arg for i in by_torch for arg in nodes[i].args)}
        self._group_of: dict[int, _Group] = {}
        self._members: dict[_Group, list[int]] = {}
        for unit in units:
            self._place(unit)

    def _carries_in(self, indices: Iterable[int]) -> list[Carry]:
        return [self._carries[index] for index in indices if index in self._carries]

    def _fuses(self, unit: Unit) -> bool:
        """A carry that only delays a tensor from elsewhere is quicker to copy than to fuse."""
        if not all(is_elementwise(self._nodes[index].op) for index in unit):
            return False
        return len(unit) > 1 or all(
            carry.next in self._computed and is_elementwise(self._nodes[carry.next].op)
            for carry in self._carries_in(unit)
        )

    def _place(self, unit: Unit) -> None:
        """In the earliest group that comes after all that the unit reads, or that has it."""
        carries, fuses = self._carries_in(unit), self._fuses(unit)
        shape, first = (self._nodes[unit[0]].shape, None) if fuses else (None, unit[0])
        inputs = [arg for index in unit for arg in self._nodes[index].args]
        inputs += [carry.next for carry in carries]
        earlier = (self._group_of[index] for index in inputs if index in self._group_of)
        levels = (each.level + ((each.shape, each.first) != (shape, first)) for each in earlier)
        group = _Group(max(levels, default=0), shape, first)
        self._group_of |= dict.fromkeys(unit, group)
        if carries or not fuses or unit[0] in self._needed_as_tensors:
            self._members.setdefault(group, []).extend(unit)

    def pieces(self) -> list[Piece]:
        nodes = self._nodes
        given = {i for i in range(len(nodes)) if i not in self._computed}
        tensors = {index for index in given if not _is_literal(nodes, index)}
        tensors.update(*self._members.values())
        groups = sorted(self._members, key=lambda group: group.level)
        return [self._piece(group, tensors) for group in groups]

    def _piece(self, group: _Group, tensors: set[int]) -> Piece:
        """`tensors` are the nodes that a piece reads, unless it owns them."""
        members = self._members[group]
        carries = self._carries_in(members)
        ends = [*members, *(carry.next for carry in carries)]
        if group.first is not None and len(members) == 1:
            how = How.SHIFTED if carries else How.BATCHED
            needed = {*ends, *self._nodes[group.first].args}
            read = needed.difference(members)
        else:
            how, others = (
                How.FUSED if group.first is None else How.CYCLE,
                tensors.difference(members),
            )
            needed = set(ancestors(self._nodes, ends, others))
            read = needed & others
        body = sorted(needed - read - self._carries.keys())
        reads = sorted(read | {carry.first for carry in carries})
        return Piece(how, tuple(body), tuple(reads), tuple(members), tuple(carries))


def _alone(nodes: Sequence[Node], index: int, how: How) -> Piece:
    """A carry's last value is left by the piece that has the carry, and is no read."""
    reads = () if nodes[index].op == FINAL else nodes[index].args
    return Piece(how, (index,), reads, (index,))


def _is_a_tap(nodes: Sequence[Node], index: int) -> bool:
    """Whether it is a small slice of each row, as where a delay line is read."""
    op, _, args, shape = nodes[index]
    is_in_a_row = isinstance(op, Slice) and op.dim > 0
    return is_in_a_row and 0 < math.prod(shape) * _TAPS <= math.prod(nodes[args[0]].shape)


def _trimmed(nodes: Sequence[Node], pieces: Sequence[Piece], wanted: set[int]) -> list[Piece]:
    """With only the writes that are read. Views of a cycle's values but taps are taken after it."""
    trimmed = []
    for piece in reversed(pieces):
        if piece.how is How.CYCLE:
            for index in sorted(piece.writes, reverse=True):
                if (
                    index in wanted
                    and isinstance(nodes[index].op, View)
                    and not _is_a_tap(nodes, index)
                ):
                    trimmed.append(_alone(nodes, index, How.BATCHED))
                    wanted = wanted - {index} | {*nodes[index].args}
        trimmed.append(piece._replace(writes=tuple(sorted(wanted.intersection(piece.writes)))))
        wanted = wanted | {*piece.reads}
    return trimmed[::-1]


def _with_phases(nodes: Sequence[Node], piece: Piece, draws: Iterable[int]) -> Piece:
    wanted = {*piece.writes, *(carry.next for carry in piece.carries)}
    wanted |= set(draws).intersection(piece.body)
    body = set(piece.body).intersection(ancestors(nodes, wanted, piece.reads))
    units = [[index] for index in sorted(body) if not _is_literal(nodes, index)]
    phases = _Gathering(nodes, units, {}, wanted).pieces()
    return piece._replace(phases=tuple(_trimmed(nodes, phases, wanted)))


def _units(scan: Scan, varying: Collection[int]) -> list[Unit]:
    """All that the scan computes, with each unit after those that it reads."""
    given, inputs_of = {end.node for end in scan.given} | {*scan.drawn}, scan.inputs_of()
    graph = nx.DiGraph()
    for index in sorted(scan.live() - given):
        graph.add_node(index)
        graph.add_edges_from((arg, index) for arg in inputs_of(index) if arg not in given)
    cycles = (unit for unit in nx.strongly_connected_components(graph) if len(unit) > 1)
    cyclic = set(scan.ordered).union(*cycles)
    # The results of a call stay on its cycle, and draws that take turns make one of their own.
    items = [i for i in graph if isinstance(scan.nodes[i].op, Item) and i in varying]
    graph.add_edges_from((i, call) for i in items if (call := scan.nodes[i].args[0]) in cyclic)
    if scan.ordered:
        graph.add_edge(scan.ordered[-1], scan.ordered[0])
    condensed = nx.condensation(graph)
    members = {unit: sorted(nodes) for unit, nodes in condensed.nodes(data="members")}
    order = nx.lexicographical_topological_sort(condensed, lambda unit: members[unit][0])
    return [members[unit] for unit in order]


def cycles_of(scan: Scan) -> list[Unit]:
    return [unit for unit in _units(scan, scan.varying()) if len(unit) > 1]


def _merged(scan: Scan, timed: list[Unit]) -> list[Unit]:
    """All steps' work as one unit, and then the sums over the steps."""
    sums = [unit for unit in timed if isinstance(scan.nodes[unit[0]].op, SumOverSteps)]
    merged = sorted(index for unit in timed if unit not in sums for index in unit)
    return [merged, *sums] if any(scan.nodes[i].op == PRODUCT for i in merged) else timed


def split(scan: Scan, merges: bool = False) -> list[Piece]:
    """The pieces in the order in which they run. `merges` treats a whole step as one cycle."""
    nodes, varying, wanted = scan.nodes, scan.varying(), {end.node for end in scan.made}
    units = _units(scan, varying)
    timed = [u for u in units if u[0] in varying or isinstance(nodes[u[0]].op, SumOverSteps)]
    computed = {index for unit in units for index in unit}
    once = sorted(computed.difference(*timed))
    timed = _merged(scan, timed) if merges else timed
    late = descendants(nodes, [index for index in computed if is_after_the_scan(nodes[index].op)])

    during = _Gathering(
        nodes, timed, {carry.node: carry for carry in scan.carries}, wanted
    ).pieces()
    during = [p._replace(how=How.CYCLE) if {*p.body} & {*scan.ordered} else p for p in during]
    after = [_alone(nodes, index, How.ONCE) for index in once if index in late]
    pieces = _trimmed(nodes, [*during, *after], wanted)
    pieces = [_with_phases(nodes, p, scan.ordered) if p.how is How.CYCLE else p for p in pieces]
    # A kernel has its constants in its code, and making one as a tensor costs a GPU a launch.
    read = set(ancestors(nodes, wanted.union(*(piece.reads for piece in pieces)), varying))
    before = [_alone(nodes, i, How.ONCE) for i in once if i in read and i not in late]
    return [*before, *pieces]
