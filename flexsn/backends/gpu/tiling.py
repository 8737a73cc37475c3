"""`Tiling`: how a launch deals its neurons to threads, and how far it loads ahead.

A thread takes `width` neighbouring neurons through all steps. In every sequence these lie side by
side, or share one element. So no value has to move between threads inside the time loop.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from flexsn.backends.geometry import Geometry, Layout
from flexsn.ir.program import Node
from flexsn.plan.kernel import Kernel, Loop
from flexsn.plan.scan import Buffer, Kind

THREADS = 128  # In a block.
SHORT = 8  # The most steps that backward rematerialises in registers.
AHEAD = 4  # The most steps that loads run ahead of stores.
_WARP = 32
_ACCESS_BYTES = 16
# A layer that has fewer threads is bound by latency, and wants all it can get.
_FULL_GPU = 1 << 17
REGISTERS = 128  # For each thread, so that enough of them run at once.
_UNROLLED_NODES = 2500  # Beyond this, a build takes long and arithmetic hides the latency anyway.


class Access(NamedTuple):
    """`span` is how many neighbouring elements a thread has, or 0 if they are scattered.

    The layout is (time stride, stride, size, stride, ...). Its sizes count threads and its strides
    spans, which shows a compiler that the accesses are aligned. If scattered, both count elements.
    """

    span: int
    layout: tuple[int, ...]


class Sum(NamedTuple):
    """The loop leaves one term for each `run` neighbours, and a further launch adds those up."""

    run: int
    tile: int  # The elements of the total that one block finishes.
    sizes: tuple[int, int]  # The elements of the total, and the terms of each.
    places: tuple[int, ...]  # The layout of the total.
    firsts: tuple[int, ...]  # Where the terms of each element start.
    terms: tuple[int, ...]  # Where they lie from there.


class Tiling(NamedTuple):
    steps: int
    threads: int
    width: int
    ahead: int
    capped: bool  # The values fit into `REGISTERS`, so the compiler is held to those.
    wide: bool  # Some offset needs 64 bits.
    accesses: Mapping[Buffer, Access]
    sums: Mapping[Buffer, Sum]


def buffers_of(kernel: Kernel) -> list[Buffer]:
    """The tensors that a kernel touches, in order."""
    used: set[Buffer | None] = set()
    for loop in kernel.loops:
        used |= {buffer for _, buffer in loop.reads + loop.writes}
        used |= {end for carry in loop.carries for end in (carry.first, carry.last)}
    return [buffer for buffer in kernel.given + kernel.made if buffer in used]


def streams(loop: Loop) -> list[Buffer]:
    """The sequences that a loop loads."""
    return [buffer for _, buffer in loop.reads if buffer.kind is Kind.SEQUENCE]


def stored(loop: Loop) -> list[Buffer]:
    """What a loop stores at each step. The kernel of a single step stores no sequences."""
    return [buffer for _, buffer in loop.writes if buffer.kind in (Kind.SEQUENCE, Kind.STEP)]


def in_registers(kernel: Kernel) -> list[Buffer]:
    """What stays in registers from the remat loop to the backward loop."""
    remats = kernel.loops[:-1]
    return [b for loop in remats for b in (*streams(loop), *(b for _, b in loop.writes))]


def _registers(buffers: Iterable[Buffer | Node], width: int) -> int:
    return sum(width * max(buffer.dtype.itemsize // 4, 1) for buffer in buffers)


def _most_alive(kernel: Kernel, loop: Loop) -> int:
    """The registers for one neuron's values within a step."""
    ends = [*(index for index, _ in loop.writes), *(carry.next for carry in loop.carries)]
    alive, most = set(ends), 0
    for index in reversed(loop.body):
        alive = {*alive, *kernel.nodes[index].args} - {index}
        varying = (kernel.nodes[each] for each in alive if not kernel.nodes[each].is_constant)
        most = max(most, _registers(varying, 1))
    return most


def _room_ahead(kernel: Kernel, steps: int, width: int) -> int:
    """For how many steps of loads there are registers, by an estimate."""
    loop = kernel.loops[-1]
    queued = _registers(set(streams(loop)).difference(in_registers(kernel)), width)
    lasting = (b for _, b in loop.reads + loop.writes if b.kind in (Kind.STEP, Kind.SUM))
    held = _registers([*in_registers(kernel) * steps, *lasting], width) + width * _most_alive(
        kernel, loop
    )
    free = REGISTERS - 16 - 2 * len(buffers_of(kernel)) - held
    return min(1 + free // max(queued, 1), _UNROLLED_NODES // max(width * len(loop.body), 1))


def steps_in_registers(backward: Kernel) -> int:
    """The longest sequence that this kernel can rematerialise without residuals in memory."""
    nodes = sum(len(loop.body) for loop in backward.loops)
    lengths = range(1, min(SHORT, _UNROLLED_NODES // max(4 * nodes, 1)) + 1)
    return max((steps for steps in lengths if _room_ahead(backward, steps, 4) >= 2), default=0)


def _flat(time_stride: int, dims: Sequence[tuple[int, int]]) -> tuple[int, ...]:
    """From sizes and strides. The outermost size is of no use."""
    return (time_stride, *(n for size, stride in dims or [(1, 0)] for n in (stride, size)))[:-1]


def _access(layout: Layout, width: int, aligned: bool) -> Access:
    time_stride, (size, *sizes), (stride, *strides) = layout
    dense = stride == 1 and aligned and not any(s % width for s in (time_stride, *strides))
    if width > 1 and (size % width or not (dense or stride == 0)):
        return Access(0, _flat(time_stride, [*zip(layout.sizes, layout.strides, strict=True)]))
    span = width if dense else 1
    outer = [(n, s // span) for n, s in zip(sizes, strides, strict=True)]
    return Access(span, _flat(time_stride // span, [(size // width, stride), *outer]))


def _sum(layout: Layout, width: int) -> Sum:
    (size, *outer), run = layout.sizes, 1
    if not layout.strides[0]:
        run = math.gcd(size, _WARP * width) if outer else _WARP * width
    sizes = [-(-size // run), *outer]
    dims = [(n, math.prod(sizes[:d]), layout.strides[d]) for d, n in enumerate(sizes)]
    kept, summed = [dim for dim in dims if dim[2]], [dim for dim in dims if not dim[2]]
    elements, terms = (math.prod(dim[0] for dim in part) for part in (kept, summed))
    sharers = min(16 if layout.strides[0] else THREADS, 1 << (terms // 4).bit_length())
    places = _flat(0, [(n, stride) for n, _, stride in kept])
    firsts, others = (_flat(0, [dim[:2] for dim in part]) for part in (kept, summed))
    return Sum(run, THREADS // sharers, (elements, terms), places, firsts, others)


def _reach(layout: Layout, steps: int) -> int:
    offsets = (size * stride for size, stride in zip(layout.sizes, layout.strides, strict=True))
    return sum(offsets) + (steps + AHEAD) * layout.time_stride


def tile(
    kernel: Kernel, geometry: Geometry, layouts: Mapping[Buffer, Layout], unaligned: set[Buffer]
) -> Tiling:
    """For at least one neuron."""
    steps, neurons = geometry.steps, geometry.neurons
    widest = _ACCESS_BYTES // max(buffer.dtype.itemsize for buffer in layouts)
    for width in (4, 2, 1):
        accesses = {
            buffer: _access(layout, width, buffer not in unaligned)
            for buffer, layout in layouts.items()
            if buffer.kind is not Kind.SUM
        }
        scattered = (buffer for buffer, access in accesses.items() if not access.span)
        fits = all(b.kind is Kind.STEP and b in kernel.given for b in scattered)
        room = _room_ahead(kernel, steps, width)
        worthwhile = neurons >= width * _FULL_GPU and room >= 2
        if fits and worthwhile and width <= widest and neurons % width == 0:
            break
    ahead = max(min(room, AHEAD), 1) if steps > 1 else 1
    reach = max(neurons + THREADS * width, *(_reach(each, steps) for each in layouts.values()))
    sums = {b: _sum(layout, width) for b, layout in layouts.items() if b.kind is Kind.SUM}
    return Tiling(steps, neurons // width, width, ahead, room > 0, reach >= 2**31, accesses, sums)
