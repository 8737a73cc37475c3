"""The instructions that move values: among registers, to and from memory, and within a warp."""

import numpy as np

from standin.memory import Fault
from standin.values import TYPES

WARP = 32


def _listed(operand):
    return operand if isinstance(operand, list) else [operand]


def _move(threads, instruction):
    (target, source), kind = instruction.operands, instruction.suffixes[-1]
    targets, sources, bits = _listed(target), _listed(source), 8 * TYPES[kind].itemsize
    if len(targets) == len(sources) == 1:
        return threads.set_bits(targets[0], threads.bits(sources[0], kind))
    part, whole = bits // len(sources), 0
    for place, name in enumerate(sources):
        whole |= (threads.bits(name, kind) & (1 << part) - 1) << place * part
    for place, name in enumerate(targets):
        threads.set_bits(name, whole >> place * bits // len(targets))


def _convert_address(threads, instruction):
    target, source = instruction.operands
    address = threads.bits(source)
    for space in threads.launch.windows.keys() & set(instruction.suffixes):
        start = threads.launch.windows[space][threads.ids]
        address = address - start if "to" in instruction.suffixes else address + start
    threads.set_bits(target, address)


def _load(threads, instruction):
    (targets, address), kind = instruction.operands[:2], instruction.suffixes[-1]
    cells, first = threads.cells(instruction, address, TYPES[kind].itemsize, len(_listed(targets)))
    for place, name in enumerate(_listed(targets)):
        threads.write(name, cells[first + place].view(TYPES[kind]), kind)


def _store(threads, instruction):
    (address, sources), kind = instruction.operands, instruction.suffixes[-1]
    cells, first = threads.cells(instruction, address, TYPES[kind].itemsize, len(_listed(sources)))
    for place, name in enumerate(_listed(sources)):
        cells[first + place] = threads.bits(name, kind).astype(cells.dtype)


def _copy(threads, instruction):
    """`cp.async`, done at once, so that there is nothing to commit or wait for."""
    if len(instruction.operands) < 3:
        return
    target, source, size, *filled = instruction.operands
    words, filled = int(size, 0) // 4, threads.read((*filled, size)[0], "u32")
    cells, to = threads.cells(instruction._replace(suffixes=("shared",)), target, 4, words)
    for place in range(words):
        cells[to + place] = 0
    reading, to = threads.where(filled > 0), to[filled > 0]
    _, first = reading.cells(instruction._replace(suffixes=("global",)), source, 4, words)
    for place in range(words):
        cells[to + place] = np.where(4 * place < filled[filled > 0], cells[first + place], 0)


def _by_warp(threads, values):
    if len(values) % WARP or (threads.ids % WARP != np.arange(len(values)) % WARP).any():
        raise Fault("only part of a warp has arrived")
    return values.reshape(-1, WARP)


_PARTNERS = {
    "bfly": lambda lane, b, segment: lane ^ b,
    "idx": lambda lane, b, segment: lane & segment | b & ~segment,
    "up": lambda lane, b, segment: lane - b,
    "down": lambda lane, b, segment: lane + b,
}


def _shuffle(threads, instruction):
    target, source, b, c, _ = instruction.operands
    b, c, lane = threads.read(b, "s32") % WARP, threads.read(c, "s32"), threads.ids % WARP
    partner = _PARTNERS[mode := instruction.suffixes[1]](lane, b, segment := c >> 8 & 31)
    bound = lane & segment | c & 31 & ~segment
    valid = partner >= bound if mode == "up" else partner <= bound
    partners = _by_warp(threads, np.where(valid, partner, lane))
    values = np.take_along_axis(_by_warp(threads, threads.bits(source)), partners, 1)
    for name, bits in zip(target.split("|"), (values.ravel(), valid), strict=False):
        threads.set_bits(name, bits)


_REDUCTIONS = {"add": np.add, "min": np.minimum, "max": np.maximum}
_REDUCTIONS |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}


def _reduce(threads, instruction):
    (target, source, _), (_, op, kind) = instruction.operands, instruction.suffixes
    totals = _REDUCTIONS[op].reduce(_by_warp(threads, threads.read(source, kind)), 1)
    threads.write(target, totals.repeat(WARP), kind)


def _matrices(threads, instruction):
    """Each eight lanes address the rows of a matrix, and each lane has two of its elements."""
    address, names = instruction.operands[:: -1 if instruction.op == "ldmatrix" else 1]
    cells, rows = threads.cells(instruction, address, 2, 8)
    rows, lane = _by_warp(threads, rows), np.arange(WARP)
    for matrix, name in enumerate(_listed(names)):
        ends = [(lane // 4, 2 * (lane % 4) + half) for half in (0, 1)]
        ends = [end[::-1] for end in ends] if "trans" in instruction.suffixes else ends
        low, high = ((rows[:, 8 * matrix + row] + column).ravel() for row, column in ends)
        if instruction.op == "ldmatrix":
            threads.set_bits(name, cells[low] | cells[high].astype("u8") << 16)
        else:
            cells[low], cells[high] = threads.bits(name), threads.bits(name) >> 16


TRANSFERS = {
    "mov": _move,
    "cvta": _convert_address,
    "ld": _load,
    "st": _store,
    "createpolicy": lambda threads, instruction: None,  # It makes a load's hint to the cache.
    "cp": _copy,
    "shfl": _shuffle,
    "redux": _reduce,
    "ldmatrix": _matrices,
    "stmatrix": _matrices,
}
