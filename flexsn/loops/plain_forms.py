"""Spells out what has the same meaning as a plainer form, so that later passes see only that."""

import ast
import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import torch

from flexsn.loops import syntax

# These evaluate all their operands, in the order of their fields.
_STRICT = (ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Tuple, ast.List)
_STRICT += (ast.Attribute, ast.Subscript, ast.Starred)  # type: ignore[assignment]
JOINS = (torch.stack, torch.cat, torch.concat)
# Each calls a function for all items. These are the positions of the function and of the items.
LOOPING_CALLS: dict[Any, tuple[int, int]] = {
    map: (0, 1),
    itertools.starmap: (0, 1),
    functools.reduce: (0, 1),
    itertools.accumulate: (1, 0),
}


Resolve = Callable[[ast.expr], Any]  # The value of a global name, or of an attribute of one.


class SumLoop(ast.For):
    """`total = total + item` at each step, which stands for `sum` of a generator."""

    def by_sum(self) -> ast.stmt:
        """The loop as a call of `sum` again, which adds Python's floats more exactly than `+`."""
        statement, tests = self.body[0], list[ast.expr]()
        while isinstance(statement, ast.If):
            tests.append(statement.test)
            statement = statement.body[0]
        addition = statement.value  # type: ignore[attr-defined]
        generator = ast.comprehension(self.target, self.iter, tests, 0)
        items = syntax.at(self, ast.GeneratorExp(addition.right, [generator]))
        text = f"{addition.left.id} = sum(ITEMS, {addition.left.id})"
        return syntax.statements(self, text, ITEMS=items)[0]


def simplify(function: ast.FunctionDef, has_class: bool, resolve: Resolve) -> None:
    """`has_class` says whether the function can name `__class__`, as one that uses `super` can."""
    if has_class and (positional := [*function.args.posonlyargs, *function.args.args]):
        _spell_out_super(function, positional[0].arg)
    _Generators(resolve).visit(function)
    _Simplifier(function, resolve).block(function.body)


def _spell_out_super(function: ast.FunctionDef, owner: str) -> None:
    """A loop's body becomes a function whose first argument is not `self`."""
    for node in syntax.walk(function.body, syntax.SCOPES):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "super" and not node.args:
            node.args = [syntax.expression(node, name) for name in ("__class__", owner)]


def _operands(node: ast.AST) -> list[ast.AST]:
    children = ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, (ast.expr, ast.keyword))]


def _is_simple(node: ast.ListComp | ast.GeneratorExp) -> bool:
    """Whether a `for` statement can stand for it. A lambda would close over that one's names."""
    has_lambda = any(isinstance(each, ast.Lambda) for each in syntax.walk([node]))
    return len(node.generators) == 1 and not node.generators[0].is_async and not has_lambda


def _generator_in(node: ast.AST, function: Any, resolve: Resolve) -> ast.GeneratorExp | None:
    """The generator, if the node calls this built-in on one."""
    match node:
        case ast.Call(ast.Name(function.__name__) as name, [ast.GeneratorExp() as items, *_], []):
            return items if resolve(name) is function and _is_simple(items) else None
    return None


class _Generators(ast.NodeTransformer):
    """Makes a list comprehension of each generator that is used up at once and kept whole."""

    def __init__(self, resolve: Resolve) -> None:
        self._resolve = resolve

    def _listed(self, items: ast.GeneratorExp) -> ast.expr:
        return ast.copy_location(ast.ListComp(items.elt, items.generators), items)

    def visit_Starred(self, node: ast.Starred) -> ast.AST:
        if isinstance(node.value, ast.GeneratorExp) and _is_simple(node.value):
            node.value = self._listed(node.value)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_join = any(self._resolve(node.func) is join for join in JOINS)
        # `torch.stack(tuple(...))` takes the list itself, so that a scan need not fill it.
        keeper = node.args[0] if is_join and node.args else node
        for kind in (list, tuple):
            if items := _generator_in(keeper, kind, self._resolve):
                node.args[0] = self._listed(items)
        return self.generic_visit(node)


def _way_to_comprehension(node: ast.AST, resolve: Resolve) -> list[ast.AST] | None:
    """The nodes from this one down to the first comprehension or sum that it must evaluate."""
    if isinstance(node, ast.ListComp):
        return [node] if _is_simple(node) else None
    if _generator_in(node, sum, resolve) and len(node.args) == 1:  # type: ignore[attr-defined]
        return [node]
    if isinstance(node, _STRICT):
        for operand in _operands(node):
            if way := _way_to_comprehension(operand, resolve):
                return [node, *way]
            if isinstance(operand, (ast.Starred, ast.Slice)) or getattr(operand, "arg", "") is None:
                return None  # No variable can hold it meanwhile.
    return None


def as_a_loop(comprehension: Any) -> ast.For:
    """A statement that reads what the comprehension reads, by which that can be judged."""
    first, *others = (comprehension := copy.deepcopy(comprehension)).generators
    parts: list[Any] = [*_operands(comprehension), *first.ifs, *(each.iter for each in others)]
    body: list[ast.stmt] = [syntax.at(part, ast.Expr(part)) for part in parts]
    return syntax.at(comprehension, ast.For(first.target, first.iter, body, []))


def loop_behind(node: ast.AST, resolve: Resolve) -> tuple[ast.For, int] | None:
    """For a call such as `map(cell, x)`: a statement to judge it by, and the position of `x`."""
    if not isinstance(node, ast.Call) or any(isinstance(each, ast.Starred) for each in node.args):
        return None
    called = resolve(node.func)
    positions = next((pair for each, pair in LOOPING_CALLS.items() if each is called), None)
    if positions is None or len(node.args) < 2:
        return None
    function, items = (copy.deepcopy(node.args[position]) for position in positions)
    known = resolve(function)  # One such as `int` or `torch.add` is no time step.
    if known is not None and not isinstance(known, (FunctionType, torch.nn.Module)):
        return None
    item, carry = f"{syntax.PREFIX}item", f"{syntax.PREFIX}carry"
    text = f"for {item} in ITEMS: {carry} = FUNCTION({carry}, {item})"
    loop: Any = syntax.statements(node, text, ITEMS=items, FUNCTION=function)[0]
    return loop, positions[1]


class _Replacer(ast.NodeTransformer):
    def __init__(self, replacements: dict[ast.AST, ast.AST]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> ast.AST:
        return self._replacements.get(node) or self.generic_visit(node)


class _Simplifier:
    def __init__(self, function: ast.FunctionDef, resolve: Resolve) -> None:
        self._numbers, self._resolve = itertools.count(), resolve
        assignments = (n for n in syntax.walk(function.body) if isinstance(n, ast.Assign))
        self._lists = {
            name for each in assignments for name, value in assigned(each) if is_new_list(value)
        }

    def _new_name(self, hint: str) -> str:
        return f"{syntax.PREFIX}{hint}{next(self._numbers)}"

    def block(self, block: list[ast.stmt], in_a_loop: bool = False) -> None:
        block[:] = [new for old in block for new in self._statement(old, in_a_loop)]
        for statement in block:
            if not isinstance(statement, (ast.ClassDef, ast.AsyncFunctionDef, SumLoop)):
                for inner in syntax.blocks_of(statement):
                    self.block(inner, in_a_loop or isinstance(statement, ast.For))

    def _statement(self, statement: ast.stmt, in_a_loop: bool) -> Iterator[ast.stmt]:
        match statement:
            case ast.AugAssign(ast.Name(name), ast.Add(), ast.List([item])) if (
                in_a_loop and name in self._lists and not isinstance(item, ast.Starred)
            ):
                (statement,) = syntax.statements(statement, f"{name}.append(ITEM)", ITEM=item)
        # Python evaluates any other target of `+=` before the value.
        is_update = isinstance(statement, ast.AugAssign) and isinstance(statement.target, ast.Name)
        if is_update or isinstance(statement, (ast.Assign, ast.AnnAssign, ast.Return, ast.Expr)):
            while way := _way_to_comprehension(statement.value, self._resolve):  # type: ignore[attr-defined]
                yield from self._moved_out(statement, way)
        while isinstance(statement, ast.For) and (
            way := _way_to_comprehension(statement.iter, self._resolve)
        ):
            yield from self._moved_out(statement, way)
        yield statement

    def _moved_out(self, statement: ast.stmt, way: list[ast.AST]) -> Iterator[ast.stmt]:
        """Move a comprehension out of a statement, after all that the statement evaluates first."""
        replacements: dict[ast.AST, ast.AST] = {}
        for parent, child in itertools.pairwise(way):
            for operand in itertools.takewhile(lambda each: each is not child, _operands(parent)):  # noqa: B023
                value = operand.value if isinstance(operand, ast.keyword) else operand
                # A function such as `torch.stack` stays, so that it can be recognised.
                is_function = value is getattr(parent, "func", None) and _is_dotted(value)
                if not (is_function or isinstance(value, ast.Constant)):
                    name = self._new_name("operand")
                    yield from syntax.statements(value, f"{name} = VALUE", VALUE=value)  # type: ignore[arg-type]
                    replacements[value] = syntax.expression(value, name)
        last: Any = way[-1]
        if isinstance(last, ast.ListComp):
            name = self._new_name("rows")
            yield from syntax.statements(last, f"{name} = []")
            yield from self._statement(self._loop(ast.For, last, f"{name}.append(ITEM)"), False)
        else:
            name = self._new_name("total")
            yield from syntax.statements(last, f"{name} = 0")
            yield from self._statement(
                self._loop(SumLoop, last.args[0], f"{name} = {name} + ITEM"), False
            )
        replacements[last] = syntax.expression(last, name)
        _Replacer(replacements).visit(statement)

    def _loop(self, kind: type[ast.For], comprehension: Any, statement: str) -> ast.stmt:
        (generator,), item = comprehension.generators, comprehension.elt
        # The targets belong to the comprehension, and must not take the place of the function's.
        own = {name: self._new_name(name) for name in sorted(syntax.bound([generator.target]))}
        for node in syntax.walk([generator.target, *generator.ifs, item]):
            if isinstance(node, ast.Name):
                node.id = own.get(node.id, node.id)
        body = syntax.statements(item, statement, ITEM=item)
        for test in reversed(generator.ifs):
            body = [syntax.at(test, ast.If(test, body, []))]
        return syntax.at(comprehension, kind(generator.target, generator.iter, body, []))


def _is_dotted(node: ast.AST) -> bool:
    return _is_dotted(node.value) if isinstance(node, ast.Attribute) else isinstance(node, ast.Name)


def assigned(statement: ast.AST) -> Iterator[tuple[str, ast.expr]]:
    """The names that a statement gives one expression each, as `a, b = [], []` does."""
    match statement:
        case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value) if value:
            yield name, value
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if len(targets) == len(values):
            if not any(isinstance(each, ast.Starred) for each in (*targets, *values)):
                pairs = zip(targets, values, strict=True)
                yield from ((t.id, value) for t, value in pairs if isinstance(t, ast.Name))


def is_new_list(value: ast.expr) -> bool:
    is_call = isinstance(value, ast.Call) and getattr(value.func, "id", "") == "list"
    return is_call or isinstance(value, ast.List)


def without_continue(block: list[ast.stmt]) -> list[ast.stmt]:
    """A loop's body in which what follows `if ...: continue` has become the `else`."""
    for index, statement in enumerate(block):
        match statement:
            case ast.If(test, [*first, ast.Continue()], orelse):
                first = first or syntax.statements(statement, "pass")
                rest = without_continue([*orelse, *block[index + 1 :]])
                return [*block[:index], syntax.at(statement, ast.If(test, first, rest))]
    return block
