"""The operators of a program. Each kind is a class, whose fields are its other arguments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

Number = bool | int | float


@dataclass(frozen=True)
class PerBatch:
    """A size that is so many times the batch size."""

    factor: int


Size = int | PerBatch


@dataclass(frozen=True)
class Operand:
    """Among the arguments of a call, this stands for one of the node's operands."""

    position: int
    strides: tuple[Size, ...] | None = None  # As traced, if the operator may depend on them.


@dataclass(frozen=True)
class OwnDevice:
    """Among the arguments of a call, this stands for the device that the program runs on."""


@dataclass(frozen=True, eq=False)
class Op:
    """Operators are equal if they are spelt alike.

    As numbers, 0.0 would equal -0.0 and 1 would equal 1.0, and NaN would not equal itself.
    """

    @cached_property
    def _spelling(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Op) and self._spelling == other._spelling

    def __hash__(self) -> int:
        return hash(self._spelling)

    @property
    def name(self) -> str:
        return type(self).__name__.lower()


@dataclass(frozen=True, eq=False)
class Argument(Op):
    """A value that comes from outside the step."""


@dataclass(frozen=True, eq=False)
class Constant(Op):
    value: Number


@dataclass(frozen=True, eq=False)
class Pointwise(Op):
    """An element-wise operator, which is a row of the backends' tables."""

    row: str

    @property
    def name(self) -> str:
        return self.row


@dataclass(frozen=True, eq=False)
class View(Op):
    """It rearranges values, and computes none."""


@dataclass(frozen=True, eq=False)
class Reshape(View):
    """To the shape of its node."""


@dataclass(frozen=True, eq=False)
class Permute(View):
    dims: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Slice(View):
    dim: int
    start: Size
    stop: Size
    step: int


@dataclass(frozen=True, eq=False)
class Cat(View):
    dim: int


@dataclass(frozen=True, eq=False)
class Product(Op):
    """Of two matrices, or of two stacks of them."""


@dataclass(frozen=True, eq=False)
class Noise(Op):
    """Fills a fresh tensor by one of `draws.DRAWS`. Its operand, if any, is the draw before it."""

    turn: int  # Among the draws of a step.
    method: str
    arguments: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class AtenCall(Op):
    """Any other ATen operator, which torch computes. Lists among its arguments are tuples."""

    operator: Any
    args: tuple[Any, ...] = ()
    keywords: tuple[tuple[str, Any], ...] = ()
    turn: int | None = None  # Among the draws of a step, if it is random.

    @property
    def name(self) -> str:
        return self.operator.overloadpacket.__name__


@dataclass(frozen=True, eq=False)
class Item(Op):
    """One of the results of a call that has several."""

    position: int


# Planning adds these three. No stored program has them.


@dataclass(frozen=True, eq=False)
class Final(Op):
    """The value of a carry after the last step."""


@dataclass(frozen=True, eq=False)
class SumOverSteps(Op):
    """The sum of an operator's results over all steps, which its own sum takes along."""

    op: Op
    skipped: int = 0  # It leaves out so many steps at the end of the sequence.

    @property
    def name(self) -> str:
        return f"sum of {self.op.name}"


@dataclass(frozen=True, eq=False)
class Contraction(Op):
    """The sum along some dimensions of a multiplication, whose result has the shape `terms`."""

    terms: tuple[int, ...]
    dims: tuple[int, ...]

    @property
    def name(self) -> str:
        return "sum of mul"


ARGUMENT, RESHAPE, PRODUCT, FINAL = Argument(), Reshape(), Product(), Final()
CAST, WHERE = Pointwise("_to_copy"), Pointwise("where")
ADD, SUB, MUL, DIV = Pointwise("add"), Pointwise("sub"), Pointwise("mul"), Pointwise("div")
# The rows for which a kernel gives the same bits as torch.
EXACT = frozenset(
    """
    add sub mul div neg abs minimum maximum eq ne lt le gt ge where _to_copy floor ceil trunc round
    bitwise_and bitwise_or bitwise_xor bitwise_not bitwise_left_shift bitwise_right_shift copysign
    """.split()  # noqa: SIM905
)


def is_elementwise(op: Op) -> bool:
    return isinstance(op, (Argument, Constant, Pointwise))


def is_after_the_scan(op: Op) -> bool:
    """Whether its one value exists only when all steps have run."""
    return isinstance(op, (Final, SumOverSteps))


def is_random(op: Op) -> bool:
    return isinstance(op, Noise) or (isinstance(op, AtenCall) and op.turn is not None)


def calls(op: Op, *operators: Any) -> bool:
    """Whether it is a call of one of these overloads."""
    return isinstance(op, AtenCall) and op.operator in operators
