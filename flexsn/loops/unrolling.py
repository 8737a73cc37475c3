"""Unrolls an inner loop over a few sequences, so that `each[t]` becomes `inputs[0][t]`."""

import ast
import copy

from flexsn.loops import syntax
from flexsn.loops.outline import Outline
from flexsn.loops.references import Kind, Names, Reference, kind_of

_MOST_ITEMS = 8


class _Replacer(ast.NodeTransformer):
    def __init__(self, name: str, value: ast.expr) -> None:
        self._name, self._value = name, value

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return copy.deepcopy(self._value) if node.id == self._name else node


def _only_reads_by_subscript(loop: ast.For, name: str) -> bool:
    """Whether the body indexes its target, and would mean the same with an item in its place."""
    nodes = list(syntax.walk(loop.body))
    indexed = [node.value for node in nodes if isinstance(node, ast.Subscript)]
    is_plain = not any(isinstance(n, (ast.Break, ast.Continue, *syntax.SCOPES)) for n in nodes)
    is_assigned = any(getattr(n, "id", "") == name and type(n.ctx) is not ast.Load for n in nodes)  # type: ignore[attr-defined]
    return name in syntax.mentioned(indexed) and is_plain and not (is_assigned or loop.orelse)


class Unroller:
    def __init__(self, outline: Outline, names: Names) -> None:
        self._outline, self._names = outline, names
        self.lengths: dict[Reference, int] = {}  # The result holds while these keep their values.

    def block(self, block: list[ast.stmt]) -> list[ast.stmt]:
        for inner in (inner for statement in block for inner in syntax.blocks_of(statement)):
            inner[:] = self.block(inner)
        return [new for statement in block for new in self._unrolled(statement)]

    def _unrolled(self, loop: ast.stmt) -> list[ast.stmt]:
        if not isinstance(loop, ast.For) or not isinstance(loop.target, ast.Name):
            return [loop]
        name, reference = loop.target.id, self._outline.reference(loop.iter)
        items = reference and self._names.look_up(reference)
        if type(items) is not tuple and type(items) is not list:
            return [loop]
        holds_sequences = 0 < len(items) <= _MOST_ITEMS and {*map(kind_of, items)} == {Kind.TENSOR}
        is_edited = syntax.mentioned([loop.iter]) & syntax.mentioned(syntax.edited([loop]))
        if is_edited or not (holds_sequences and _only_reads_by_subscript(loop, name)):
            return [loop]
        assert reference is not None
        self.lengths[reference.then("length")] = len(items)
        statements: list[ast.stmt] = []
        for position in range(len(items)):
            item = syntax.expression(loop, f"ITEMS[{position}]", ITEMS=copy.deepcopy(loop.iter))
            statements += map(_Replacer(name, item).visit, copy.deepcopy(loop.body))
        if name in self._outline.carried | self._outline.wanted or self._is_read_outside(
            loop, name
        ):
            statements += syntax.statements(loop, f"{name} = ITEM", ITEM=copy.deepcopy(item))
        return statements

    def _is_read_outside(self, loop: ast.For, name: str) -> bool:
        def count(nodes: list[ast.stmt]) -> int:
            return sum(getattr(node, "id", "") == name for node in syntax.walk(nodes))

        return count(self._outline.body) > count([loop])
