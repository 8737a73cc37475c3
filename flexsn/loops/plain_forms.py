"""Spells out what has the same meaning as a plainer form, so that later passes see only that."""

import ast
import itertools
from collections.abc import Iterator

from flexsn.loops import syntax

# These evaluate all their operands, in the order of their fields.
_STRICT = (ast.Call, ast.keyword, ast.BinOp, ast.UnaryOp, ast.Tuple, ast.List)
_STRICT += (ast.Attribute, ast.Subscript)  # type: ignore[assignment]


def simplify(function: ast.FunctionDef, has_class: bool) -> None:
    """`has_class` says whether the function can name `__class__`, as one that uses `super` can."""
    if has_class and (positional := [*function.args.posonlyargs, *function.args.args]):
        _spell_out_super(function, positional[0].arg)
    _Simplifier(function).block(function.body)


def _spell_out_super(function: ast.FunctionDef, owner: str) -> None:
    """A loop's body becomes a function whose first argument is not `self`."""
    for node in syntax.walk(function.body, syntax.SCOPES):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "super" and not node.args:
            node.args = [syntax.expression(node, name) for name in ("__class__", owner)]


def _operands(node: ast.AST) -> list[ast.AST]:
    children = ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, (ast.expr, ast.keyword))]


def _way_to_comprehension(node: ast.AST) -> list[ast.AST] | None:
    """The nodes from this one down to the first list comprehension that it is sure to evaluate."""
    if isinstance(node, ast.ListComp):
        is_simple = len(node.generators) == 1 and not node.generators[0].is_async
        has_lambda = any(isinstance(each, ast.Lambda) for each in syntax.walk([node]))
        return [node] if is_simple and not has_lambda else None
    for operand in _operands(node) if isinstance(node, _STRICT) else ():
        if isinstance(operand, (ast.Starred, ast.Slice)) or getattr(operand, "arg", "") is None:
            return None  # No variable can hold it meanwhile.
        if way := _way_to_comprehension(operand):
            return [node, *way]
    return None


class _Replacer(ast.NodeTransformer):
    def __init__(self, replacements: dict[ast.AST, ast.AST]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> ast.AST:
        return self._replacements.get(node) or self.generic_visit(node)


class _Simplifier:
    def __init__(self, function: ast.FunctionDef) -> None:
        self._numbers = itertools.count()
        assignments = (n for n in syntax.walk(function.body) if isinstance(n, ast.Assign))
        self._lists = {
            name for each in assignments for name, value in assigned(each) if is_new_list(value)
        }

    def _new_name(self, hint: str) -> str:
        return f"{syntax.PREFIX}{hint}{next(self._numbers)}"

    def block(self, block: list[ast.stmt], in_a_loop: bool = False) -> None:
        block[:] = [new for old in block for new in self._statement(old, in_a_loop)]
        for statement in block:
            if not isinstance(statement, (ast.ClassDef, ast.AsyncFunctionDef)):
                for inner in syntax.blocks_of(statement):
                    self.block(inner, in_a_loop or isinstance(statement, ast.For))

    def _statement(self, statement: ast.stmt, in_a_loop: bool) -> Iterator[ast.stmt]:
        match statement:
            case ast.AugAssign(ast.Name(name), ast.Add(), ast.List([item])) if (
                in_a_loop and name in self._lists and not isinstance(item, ast.Starred)
            ):
                (statement,) = syntax.statements(statement, f"{name}.append(ITEM)", ITEM=item)
        if isinstance(statement, (ast.Assign, ast.AnnAssign, ast.Return, ast.Expr)):
            while statement.value and (way := _way_to_comprehension(statement.value)):
                yield from self._as_a_loop(statement, way)
        yield statement

    def _as_a_loop(self, statement: ast.stmt, way: list[ast.AST]) -> Iterator[ast.stmt]:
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
        comprehension, rows = way[-1], self._new_name("rows")
        assert isinstance(comprehension, ast.ListComp)
        yield from syntax.statements(comprehension, f"{rows} = []")
        yield self._loop(comprehension, rows)
        replacements[comprehension] = syntax.expression(comprehension, rows)
        _Replacer(replacements).visit(statement)

    def _loop(self, comprehension: ast.ListComp, rows: str) -> ast.stmt:
        (generator,), item = comprehension.generators, comprehension.elt
        # The targets belong to the comprehension, and must not take the place of the function's.
        own = {name: self._new_name(name) for name in sorted(syntax.bound([generator.target]))}
        for node in syntax.walk([generator.target, *generator.ifs, item]):
            if isinstance(node, ast.Name):
                node.id = own.get(node.id, node.id)
        body = syntax.statements(item, f"{rows}.append(ITEM)", ITEM=item)
        for test in reversed(generator.ifs):
            body = [syntax.at(test, ast.If(test, body, []))]
        return syntax.at(comprehension, ast.For(generator.target, generator.iter, body, []))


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
