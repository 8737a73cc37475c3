"""Makes kernels: of the scans of an element-wise program, or of the pieces of a split scan."""

from collections.abc import Container, Mapping, Sequence

from flexsn.ir.ops import ARGUMENT
from flexsn.ir.program import Node
from flexsn.plan.kernel import Kernel, Loop, Namer, Register, loop_of
from flexsn.plan.scan import Buffer, Direction, End, Kind, Scan
from flexsn.plan.split import Piece


def numbered(index: int, node: Node) -> str:
    """The name of a node that the user has none for."""
    return f"{'c' if node.is_constant else 't'}{index}"


def _whole_loop(scan: Scan, scratch: Mapping[Buffer, Buffer]) -> Loop:
    def buffers(ends: Sequence[End]) -> list[tuple[int, Buffer]]:
        plain = (end for end in ends if end.buffer.kind is not Kind.CHECKPOINTS)
        return [(node, scratch.get(buffer, buffer)) for node, buffer in plain]

    given, ends = dict(buffers(scan.given)), (*scan.given, *scan.made)
    checkpoints = {node: buffer for node, buffer in ends if buffer.kind is Kind.CHECKPOINTS}
    lasts = {scan.final_of(end): end.buffer for end in scan.made}
    registers = [
        Register(node, following, given.get(first), lasts.get(node), checkpoints.get(node), uniform)
        for node, following, first, uniform in scan.carries
    ]
    writes = buffers([end for end in scan.made if scan.final_of(end) is None])
    return loop_of(scan.name, scan.nodes, given, registers, writes)


def whole_kernel(direction: Direction) -> Kernel:
    """One kernel for all the scans, in the user's names. What one makes for the next is scratch."""
    *earlier, last = direction.scans
    handed_on = [end.buffer for scan in earlier for end in scan.made]
    scratch = {buffer: buffer._replace(kind=Kind.SCRATCH) for buffer in handed_on}
    loops = tuple(_whole_loop(scan, scratch) for scan in direction.scans)
    given, made = (tuple(end.buffer for end in ends) for ends in (direction.given, direction.made))
    names = dict(last.names)
    namer = Namer([*names.values(), *(buffer.name for buffer in (*given, *made, *scratch))])
    for loop in loops:
        carried = (register.node for register in loop.carries)
        for index in (*loop.body, *carried, *(node for node, _ in loop.reads)):
            if index not in names:
                names[index] = namer.fresh(numbered(index, last.nodes[index]))
    return Kernel(loops, given, made, last.nodes, names, last.sources)


class KernelBuilder:
    """It numbers the nodes afresh, so that equal pieces share their source, and so their build."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._nodes: list[Node] = []
        self._sources: list[str] = []
        self.loops: list[Loop] = []

    def add(
        self,
        name: str,
        piece: Piece,
        reads: Mapping[int, Buffer],
        writes: Mapping[int, Buffer],
        lasts: Sequence[Buffer] = (),
    ) -> None:
        local: dict[int, int] = {}
        for index in (*reads, *(carry.node for carry in piece.carries), *piece.body):
            node = self._scan.nodes[index]
            if index in reads or index not in piece.body:
                node = Node(ARGUMENT, node.dtype)
            local[index] = len(self._nodes)
            self._nodes.append(node._replace(args=tuple(local[arg] for arg in node.args), shape=()))
            self._sources.append(self._scan.sources[index])
        registers = [
            Register(local[carry.node], local[carry.next], reads[carry.first], last)
            for carry, last in zip(piece.carries, lasts, strict=True)
        ]
        readable = {local[index]: buffer for index, buffer in reads.items()}
        written = [(local[index], buffer) for index, buffer in writes.items()]
        self.loops.append(loop_of(name, self._nodes, readable, registers, written))

    def kernel(self, given: Sequence[Buffer], made: Sequence[Buffer]) -> Kernel:
        names = {index: numbered(index, node) for index, node in enumerate(self._nodes)}
        nodes, sources = tuple(self._nodes), tuple(self._sources)
        return Kernel(tuple(self.loops), tuple(given), tuple(made), nodes, names, sources)


def piece_kernel(scan: Scan, piece: Piece, varying: Container[int]) -> Kernel:
    """From what a piece reads to what it writes, and then the last values of its carries."""

    def buffers(prefix: str, indices: Sequence[int], timed: Container[int]) -> dict[int, Buffer]:
        kinds = (Kind.SEQUENCE if index in timed else Kind.STEP for index in indices)
        return {
            index: Buffer(f"{prefix}{position}", kind, scan.nodes[index].dtype)
            for position, (index, kind) in enumerate(zip(indices, kinds, strict=True))
        }

    reads, writes = buffers("in", piece.reads, varying), buffers("out", piece.writes, varying)
    lasts = [*buffers("last", [carry.node for carry in piece.carries], ()).values()]
    builder = KernelBuilder(scan)
    builder.add("backward" if scan.reverse else "forward", piece, reads, writes, lasts)
    return builder.kernel([*reads.values()], [*writes.values(), *lasts])
