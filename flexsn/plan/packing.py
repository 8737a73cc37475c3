"""The kernels that pack masks, spikes and pooling indices into their bits, and unpack them.

They are element-wise scans, so every backend has them. The values are cut into as many parts as a
byte has fields, and each step of the scan shifts one part into the bytes, or out of them.

An index is packed as its coordinates modulo the sizes of its window. No two points of a window
share those, wherever it lies, so only unpacking needs to know where that is.
"""

import math
from collections.abc import Sequence

import torch

from flexsn.ir.ops import ARGUMENT, EXACT
from flexsn.ir.program import COMPUTE_TYPE, Node
from flexsn.plan.encoding import Encoding, Window
from flexsn.plan.fusing import numbered
from flexsn.plan.kernel import Kernel, Register, loop_of
from flexsn.plan.scan import Buffer, Kind
from flexsn.trace.terms import Builder, Term, call

_BYTES = Buffer("packed", Kind.STEP, torch.uint8)


class _Draft:
    """A kernel of one loop, while its statements are written."""

    def __init__(self) -> None:
        self._builder = Builder(EXACT)
        self._reads: dict[int, Buffer] = {}

    def variable(self, dtype: torch.dtype) -> Term:
        return self._builder.append(Node(ARGUMENT, dtype))

    def read(self, name: str, kind: Kind, dtype: torch.dtype) -> Term:
        term = self.variable(dtype)
        self._reads[term.index] = Buffer(name, kind, dtype)
        return term.to(COMPUTE_TYPE[dtype])

    def kernel(self, name: str, carries: Sequence[Register], result: Term | None = None) -> Kernel:
        """It makes the sequence of the result, or else the last values of the carries."""
        nodes = tuple(self._builder.nodes)
        writes = [(result.index, Buffer("values", Kind.SEQUENCE, result.dtype))] if result else []
        given = (*self._reads.values(), *(carry.first for carry in carries if carry.first))
        made = (*(buffer for _, buffer in writes), *(each.last for each in carries if each.last))
        loop = loop_of(name, nodes, self._reads, carries, writes)
        names = {index: numbered(index, node) for index, node in enumerate(nodes)}
        return Kernel((loop,), given, made, nodes, names, ("",) * len(nodes))


def coordinate_type(window: Window) -> torch.dtype:
    """It holds every index exactly. A CPU divides floats by vectors, and integers one by one."""
    return torch.float32 if math.prod(window.plane) < 1 << 23 else torch.float64


def _converted(number: Term, dtype: torch.dtype) -> Term:
    """By way of int32 where that holds it, since many CPUs cannot convert vectors of int64."""
    return (number.to(torch.int32) if torch.float32 in (number.dtype, dtype) else number).to(dtype)


def _modulo(number: Term, size: int) -> Term:
    return number - call("floor", number / size) * size


def _digits(number: Term, sizes: Sequence[int]) -> list[Term]:
    """The coordinates of a flat index into an array of these sizes."""
    if len(sizes) == 1:
        return [number]
    outer = call("floor", number / sizes[-1])
    return [*_digits(outer, sizes[:-1]), number - outer * sizes[-1]]


def _flat(digits: Sequence[Term], sizes: Sequence[int]) -> Term:
    number = digits[0]
    for digit, size in zip(digits[1:], sizes[1:], strict=True):
        number = number * size + digit
    return number


def _field(value: Term, window: Window | None) -> Term:
    if window is None:  # A state may start from any value, which must not reach another field.
        return value if value.dtype is torch.bool else value.ne(0)
    # A GPU may give any index for a window in which nothing exceeds minus infinity.
    index = call("maximum", _converted(value, coordinate_type(window)), 0)
    pairs = zip(_digits(index, window.plane), window.kernel, strict=True)
    return _flat([_modulo(coordinate, size) for coordinate, size in pairs], window.kernel)


def pack_kernel(dtype: torch.dtype, encoding: Encoding) -> Kernel:
    """From the parts of the values, as a sequence, to the bytes."""
    draft = _Draft()
    field = _field(draft.read("values", Kind.SEQUENCE, dtype), encoding.window)
    byte = draft.variable(torch.uint8)
    following = byte.to(torch.int32) * (1 << encoding.bits) + field.to(torch.int32)
    return draft.kernel("pack", [Register(byte.index, following.to(byte.dtype).index, last=_BYTES)])


def unpack_kernel(dtype: torch.dtype, bits: int) -> Kernel:
    """From the bytes to the parts of their fields, as a sequence of this type."""
    draft = _Draft()
    byte = draft.variable(torch.uint8)
    field = call("bitwise_right_shift", byte.to(torch.int32), 8 - bits)
    following = (byte.to(torch.int32) * (1 << bits)).to(byte.dtype)
    carry = Register(byte.index, following.index, first=_BYTES)
    return draft.kernel("unpack", [carry], field.to(dtype))


def index_kernel(window: Window) -> Kernel:
    """From the unpacked fields, and for each dimension where the windows start, to the indices."""
    draft, real = _Draft(), coordinate_type(window)
    rests = _digits(draft.read("fields", Kind.SEQUENCE, torch.uint8).to(real), window.kernel)
    coordinates = []
    for dim, (rest, size) in enumerate(zip(rests, window.kernel, strict=True)):
        start = draft.read(f"starts{dim}", Kind.STEP, real)
        coordinates.append(start + _modulo(rest - start, size))
    return draft.kernel("indices", [], _converted(_flat(coordinates, window.plane), torch.int64))
