"""`Induction`: a loop's induction variables, which follow from the step's number alone.

They decide which branch a step takes, which rows it reads and writes, and which numbers it gives to
torch. Their statements become a function of their own, called the induction here. It is run for all
steps first, and what is left of the body is the scan's step. Each value that the induction hands to
that step is a term.
"""

import ast
import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

from flexsn.loops import syntax
from flexsn.loops.header import INDEX
from flexsn.loops.outline import Outline
from flexsn.loops.references import Kind, Reference

SKIPPED = object()  # The value of a term in a branch that the step does not take.
_TERMS = f"{syntax.PREFIX}terms"
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.IfExp)


class TermRole(Enum):
    TEST = auto()  # Steps in which it differs belong to different scans.
    OPERAND = auto()  # It meets a tensor in arithmetic, so a truth value is a number too.
    VALUE = auto()  # Any other use.
    INDEX = auto()


class Induction(NamedTuple):
    # It takes a list for the terms, the step's number, the operands, the lengths and the carried
    # names. It fills that list, and returns the lengths and the kept names.
    tick: Callable[..., tuple[Any, ...]]
    roles: list[TermRole]  # One for each term.
    operands: list[Reference]  # What it reads besides its own names.
    growing: list[Reference]  # The lists whose lengths it counts.
    names: frozenset[str]  # The user's names that it assigns.
    carried: list[str]  # Those of them that it carries from step to step.
    kept: list[str]  # The carried names, and then those that are only read after the loop.
    texts: dict[int, str]  # The step finds these terms by their source, which messages then show.


class _Substitution(ast.NodeTransformer):
    """It puts a name in the place of each outermost expression that has one."""

    def __init__(self, name_of: Callable[[ast.AST], str | None]) -> None:
        self._name_of = name_of

    def visit(self, node: ast.AST) -> Any:
        name = self._name_of(node)
        return self.generic_visit(node) if name is None else syntax.expression(node, name)


class InductionBuilder:
    """It is given the induction's statements one by one, while the step is made."""

    def __init__(
        self,
        outline: Outline,
        kind_of: Callable[[Reference], Kind],
        names: set[str],
        varying: set[str],
        growing: set[Reference],
        emitted: set[Reference],
    ) -> None:
        """The induction assigns `names`, of which some are `varying`.

        The loop appends to the lists in `growing` and `emitted`, and reads only the first kind.
        """
        self._outline, self._kind_of = outline, kind_of
        self.names, self.varying = names, varying | {INDEX}
        self.roles: list[TermRole] = []
        self.operands: list[Reference] = []
        self.texts: dict[int, str] = {}
        self.lengths = {each: f"{syntax.PREFIX}length{i}" for i, each in enumerate(growing)}
        self.has_varying_test = False  # The statements that are being added lie under one.
        self._body: list[ast.stmt] = []
        self._block = self._body
        stored = (
            n for n in syntax.walk(outline.body) if isinstance(getattr(n, "ctx", 0), ast.Store)
        )
        holders = (node.value for node in stored if isinstance(node, ast.Subscript))
        self._appended = growing | emitted
        self._edited = {*self._appended, *filter(None, map(outline.reference, holders))}

    # What it can compute.

    def _kind(self, node: ast.AST) -> Kind:
        reference = self._outline.reference(node)
        if reference is None:
            return Kind.OTHER
        is_size = any(step in ("length", "size") or key == "shape" for step, key in reference.path)
        edited = self._appended if is_size else self._edited
        return Kind.OTHER if any(map(reference.starts_with, edited)) else self._kind_of(reference)

    def _length_in(self, node: ast.AST, is_test: bool) -> str | None:
        """The induction's name for a growing list's length, if the expression asks for that."""
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "len" and node.args:
            node, is_test = node.args[0], True
        reference = self._outline.reference(node) if is_test else None
        return self.lengths.get(reference) if reference else None

    def computes(self, node: ast.AST, is_test: bool = False) -> bool:
        """`is_test` says that only the truth of the expression matters."""
        if self._length_in(node, is_test) or getattr(node, "id", "") in (*self.names, INDEX):
            return True
        match node:
            case ast.Constant(value):
                return value is not Ellipsis
            case ast.UnaryOp(ast.Not(), operand):
                return self.computes(operand, is_test=True)
            case ast.Compare(left, [ast.In() | ast.NotIn()], [right]):
                items = getattr(right, "elts", [right])
                is_table = self.computes(left) and self._kind(right) is Kind.TABLE
                return is_table or all(map(self.computes, (left, *items)))
            case ast.Compare(left, _, others):
                return all(map(self.computes, (left, *others)))
            case ast.Subscript(table, index) if not self._outline.reference(node):
                return self.computes(index) and self._kind(table) is Kind.TABLE
            case ast.Call(function, arguments, []) if not self._outline.reference(node):
                return all(map(self.computes, arguments)) and self._kind(function) is Kind.FUNCTION
        if isinstance(node, _OPERATIONS):
            operands = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
            return all(map(self.computes, operands))
        return self._kind(node) is Kind.PLAIN

    def varies(self, node: ast.AST) -> bool:
        references = map(self._outline.reference, syntax.walk([node]))
        return bool(syntax.read(node) & self.varying) or any(r in self.lengths for r in references)

    def is_better_outside(self, node: ast.AST) -> bool:
        """Whether it is a size of a local tensor, or a call on local numbers, that does not vary.

        The step would otherwise hold only for that tensor's sizes, or for those numbers' values.
        """
        if (reference := self._outline.reference(node)) is not None:
            is_of_a_tensor = (
                reference.path and self._kind_of(Reference(reference.root)) is Kind.TENSOR
            )
            return bool(is_of_a_tensor) and self._kind(node) is Kind.PLAIN
        if not isinstance(node, ast.Call) or syntax.read(node) & self.names:
            return False
        read = filter(None, map(self._outline.reference, syntax.walk(node.args)))
        kinds = {self._kind_of(Reference(each.root)) for each in read}
        return Kind.PLAIN in kinds and Kind.OTHER not in kinds and self.computes(node)

    # Building it.

    def _own(self, node: ast.expr) -> ast.expr:
        """An expression that it computes, with a parameter for each reference."""
        return _Substitution(self._parameter_for).visit(copy.deepcopy(node))

    def _parameter_for(self, node: ast.AST) -> str | None:
        if length := self._length_in(node, is_test=True):
            return length
        if (reference := self._outline.reference(node)) is None:
            return None
        if reference not in self.operands:
            self.operands.append(reference)
        return _operand_name(self.operands.index(reference))

    def term(self, role: TermRole, text: str, place: ast.AST, **parts: ast.expr) -> int:
        """Add a term, which is the text with these expressions in it, and give its number."""
        self.roles.append(role)
        number, holes = len(self.roles) - 1, {name: self._own(e) for name, e in parts.items()}
        self._block += syntax.statements(place, f"{_TERMS}[{number}] = {text}", **holes)
        return number

    def assign(self, statement: ast.Assign | ast.AugAssign) -> None:
        own = copy.copy(statement)
        own.value = self._own(statement.value)
        self._block.append(own)

    def grow(self, reference: Reference, place: ast.AST) -> None:
        self._block += syntax.statements(place, f"{self.lengths[reference]} += 1")

    @contextmanager
    def branch(self, test: ast.expr, term: int, outcome: bool) -> Iterator[None]:
        """What is added meanwhile runs only if the test, which is this term, has this outcome."""
        branch: Any = syntax.statements(test, f"if {_TERMS}[{term}] is {outcome}: pass")[0]
        self._block.append(branch)
        outer = self._block, self.has_varying_test
        self._block, self.has_varying_test = branch.body, outer[1] or self.varies(test)
        try:
            yield
        finally:
            self._block, self.has_varying_test = outer

    def finished(self) -> Induction:
        outline, names, lengths = self._outline, frozenset(self.names), [*self.lengths.values()]
        carried = sorted(names & outline.carried)
        kept = [*carried, *sorted((names & outline.wanted) - outline.carried)]
        results = "".join(f"{name}, " for name in (*lengths, *kept))
        body = [*self._body, *syntax.statements(outline.loop, f"return ({results})")]
        operands = map(_operand_name, range(len(self.operands)))
        parameters = (_TERMS, INDEX, *operands, *lengths, *carried)
        tick = outline.source.helper(outline.loop, parameters, body)
        return Induction(
            tick, self.roles, self.operands, [*self.lengths], names, carried, kept, self.texts
        )


def _operand_name(number: int) -> str:
    return f"{syntax.PREFIX}value{number}"
