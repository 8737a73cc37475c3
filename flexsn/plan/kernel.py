"""`Kernel`: scans in the form that a backend writes code from, with buffers in place of ends."""

import keyword
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from flexsn.ir.program import Node, ancestors
from flexsn.plan.scan import Buffer

_C_WORDS = """
    asm auto bool case char const default do double enum extern false float goto inline int linux
    long main register restrict short signed sizeof static struct switch true typedef typeof union
    unix unsigned void volatile alignas alignof constexpr nullptr
    bitand bitor catch compl concept consteval constinit decltype delete explicit export friend
    mutable namespace new noexcept operator private protected public requires template this throw
    typeid typename using virtual xor and_eq or_eq xor_eq not_eq char8_t co_await co_return co_yield
    const_cast dynamic_cast reinterpret_cast static_cast static_assert thread_local
"""
_OWN_WORDS = """
    t j rows steps count mask tl triton libdevice thread active inside range forward backward remat
    finish cells copy_columns multiply numbered seek fetch add_up add_all cast convert divide
    square_root power gcd fma truncated_rest shift as_unsigned
    next previous later byte any exported bits_of
"""
_RESERVED = {*keyword.kwlist, *_C_WORDS.split(), *_OWN_WORDS.split()}
# Types such as f32, helpers such as exp_f32, and what the emitters derive, such as x_row.
_RESERVED_ENDING = re.compile(r"(^|_)(mask|b?[fiu]\d+|row|ptr|layout|run|sum|next|t)$")


class Namer:
    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED, *taken}

    def fresh(self, wish: str) -> str:
        base = re.sub(r"[^a-z0-9]+", "_", wish.lower()).strip("_")[:40]
        base = base if base[:1].isalpha() else f"a{base}"
        name, number = base, 1
        while name in self._taken or _RESERVED_ENDING.search(name):
            number += 1
            name = f"{base}_{number}"
        self._taken.add(name)
        return name


def comment(text: str) -> str:
    """One line of printable ASCII, with no way to continue onto the next line."""
    return re.sub(r"[^ -~]|\\|\?\?", ".", text)[:120]


class Register(NamedTuple):
    """The variable that holds a carry, and the buffers that it is loaded from and stored to."""

    node: int
    next: int
    first: Buffer | None = None  # Without one, it starts from zero.
    last: Buffer | None = None
    checkpoints: Buffer | None = None
    uniform: bool = False  # It is the same for all neurons.


class Loop(NamedTuple):
    """The statements of one loop over time."""

    name: str
    reverse: bool
    reads: tuple[tuple[int, Buffer], ...]
    carries: tuple[Register, ...]
    body: tuple[int, ...]
    writes: tuple[tuple[int, Buffer], ...]


class Kernel(NamedTuple):
    loops: tuple[Loop, ...]
    given: tuple[Buffer, ...]
    made: tuple[Buffer, ...]
    nodes: tuple[Node, ...]
    names: Mapping[int, str]
    sources: tuple[str, ...]


def loop_of(
    name: str,
    nodes: Sequence[Node],
    readable: Mapping[int, Buffer],
    registers: Sequence[Register],
    writes: Sequence[tuple[int, Buffer]],
) -> Loop:
    """The loop that does what its writes and final values need, and nothing else."""
    leaves: Container[int] = {*readable, *(register.node for register in registers)}
    live = [register for register in registers if register.last is not None]
    while True:
        roots = [node for node, _ in writes] + [register.next for register in live]
        needed = ancestors(nodes, roots, leaves)
        reached = [each for each in registers if each in live or each.node in needed]
        if len(reached) == len(live):
            break
        live = reached
    return Loop(
        name,
        name == "backward",
        tuple((node, readable[node]) for node in needed if node in readable),
        tuple(reached),
        tuple(node for node in needed if node not in leaves),
        tuple(writes),
    )
