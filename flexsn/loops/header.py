"""`Header`: what a `for` statement iterates over, as columns that one index runs through.

`for t, x_t in enumerate(x)` becomes `t = column0[index]` and `x_t = column1[index]`. So everything
that varies with the step is a subscript, whatever the header was.
"""

import ast
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from flexsn.loops import syntax

INDEX, SOURCES = f"{syntax.PREFIX}index", f"{syntax.PREFIX}sources"
_ENDLESS = 1 << 62
Item = int | list["Item"]  # The number of a column, or a tuple of items.


def column_name(number: int) -> str:
    return f"{syntax.PREFIX}column{number}"


class Column(NamedTuple):
    """Its source is evaluated once, as the header would be."""

    # The source of "range" is its arguments, and that of "unbind" a tensor and a dimension. That
    # of "count" is the first number, and that of "items" is whatever was iterated over.
    kind: str
    backwards: bool = False

    def values(self, source: Any) -> Any:
        if self.kind == "range":
            return range(*source)
        if self.kind == "count":
            return range(source, _ENDLESS)
        return source[0].movedim(source[1], 0) if self.kind == "unbind" else source


class Header:
    def __init__(self, loop: ast.For, resolve: Callable[[ast.expr], Any]) -> None:
        """`resolve` gives the value of a global name, or of an attribute of one."""
        self._loop, self._resolve = loop, resolve
        self.is_strict = False  # A `zip` asks for columns of one length.
        self.columns: list[Column] = []
        self.sources: list[ast.expr] = []
        # The second is the loop's own iterable again, made from the evaluated sources.
        self._item, self.iterable = self._taken_apart(loop.iter)

    def _add(self, column: Column, source: ast.expr, text: str) -> tuple[int, ast.expr]:
        """`text` makes the iterable again, with {0} for the source."""
        self.columns.append(column)
        self.sources.append(source)
        number = len(self.columns) - 1
        return number, syntax.expression(source, text.format(f"{SOURCES}[{number}]"))

    def _function_of(self, node: ast.expr) -> Any:
        is_call = isinstance(node, ast.Call)
        if not is_call or any(isinstance(each, ast.Starred) for each in node.args):  # type: ignore[attr-defined]
            return None
        return self._resolve(node.func)  # type: ignore[attr-defined]

    def _taken_apart(self, node: ast.expr) -> tuple[Item, ast.expr]:
        function = self._function_of(node)
        if not isinstance(node, ast.Call) or not node.args:
            return self._column(node)
        if function is zip and all(keyword.arg == "strict" for keyword in node.keywords):
            self.is_strict = self.is_strict or bool(node.keywords)
            items, parts = zip(*map(self._taken_apart, node.args), strict=True)
            return list(items), syntax.at(node, ast.Call(node.func, list(parts), node.keywords))
        if function is enumerate and (start := _only_option(node, 1, "start")):
            item, inner = self._taken_apart(node.args[0])
            count, first = self._add(Column("count"), start, "{0}")
            return [count, item], syntax.at(node, ast.Call(node.func, [inner, first], []))
        if function is reversed and len(node.args) == 1 and not node.keywords:
            number, inner = self._column(node.args[0], backwards=True)
            return number, syntax.at(node, ast.Call(node.func, [inner], []))
        return self._column(node)

    def _column(self, node: ast.expr, backwards: bool = False) -> tuple[int, ast.expr]:
        function = self._function_of(node)
        if isinstance(node, ast.Call) and function is range and not node.keywords:
            arguments = syntax.tuple_of(node, node.args)
            return self._add(Column("range", backwards), arguments, "range(*{0})")
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "unbind":
            is_function = getattr(function, "__module__", None) == "torch"
            tensors = node.args[:1] if is_function else [node.func.value]  # type: ignore[attr-defined]
            if tensors and (dim := _only_option(node, is_function, "dim")):
                source = syntax.tuple_of(node, [*tensors, dim])
                return self._add(Column("unbind", backwards), source, "{0}[0].unbind({0}[1])")
        return self._add(Column("items", backwards), node, "{0}")

    def assignments(self) -> list[ast.stmt]:
        """They give the loop's targets the values of the step whose number is INDEX."""
        return list(self._assignments(self._loop.target, self._item))

    def _assignments(self, target: ast.expr, item: Item) -> Iterator[ast.stmt]:
        parts = target.elts if isinstance(target, (ast.Tuple, ast.List)) else []
        is_starred = any(isinstance(part, ast.Starred) for part in parts)
        if isinstance(item, list) and len(parts) == len(item) and not is_starred:
            for part, inner in zip(parts, item, strict=True):
                yield from self._assignments(part, inner)
        else:
            yield syntax.assignment(self._loop, target, self._value(item))

    def _value(self, item: Item) -> ast.expr:
        if isinstance(item, list):
            return syntax.tuple_of(self._loop, map(self._value, item))
        index = f"-1 - {INDEX}" if self.columns[item].backwards else INDEX
        return syntax.expression(self._loop, f"{column_name(item)}[{index}]")


def _only_option(call: ast.Call, position: int, name: str) -> ast.expr | None:
    """A call's last parameter, which is 0 by default. It is None if the call has anything else."""
    given = [*call.args[position:], *(keyword.value for keyword in call.keywords)]
    is_odd = any(isinstance(each, ast.Starred) for each in call.args)
    if len(given) > 1 or is_odd or any(keyword.arg != name for keyword in call.keywords):
        return None
    return given[0] if given else syntax.expression(call, "0")
