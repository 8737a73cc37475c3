"""Which names a piece of Python reads and binds, and how to make new syntax at a user's line."""

import ast
from collections.abc import Container, Iterable, Iterator
from typing import TypeVar

Node = TypeVar("Node", bound=ast.AST)
PREFIX = "_flexsn_"  # All names that are not the user's start with this.
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
SCOPES = (*FUNCTIONS, ast.ClassDef)
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
LOOPS = (ast.For, ast.AsyncFor, ast.While)
# These have used up a generator by the time that they return.
_CONSUMERS = {"sum", "tuple", "list", "set", "dict", "any", "all", "max", "min", "sorted"}


def walk(nodes: Iterable[ast.AST], stop: tuple[type, ...] = ()) -> Iterator[ast.AST]:
    """The nodes and all below them in the order of their fields, but nothing below a `stop`."""
    for node in nodes:
        yield node
        if not isinstance(node, stop):
            yield from walk(ast.iter_child_nodes(node), stop)


def mentioned(nodes: Iterable[ast.AST]) -> set[str]:
    return {node.id for node in walk(nodes) if isinstance(node, ast.Name)}


def read(node: ast.AST, ignored: Container[ast.AST] = ()) -> set[str]:
    """The names of this scope that a node may read. `ignored` mentions do not count."""
    if isinstance(node, ast.Name):
        return set() if isinstance(node.ctx, ast.Store) or node in ignored else {node.id}
    names = set[str]().union(*(read(child, ignored) for child in ast.iter_child_nodes(node)))
    if isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
        return names | {node.target.id}
    if isinstance(node, COMPREHENSIONS):
        own = mentioned(generator.target for generator in node.generators)
        return (names - own) | read(node.generators[0].iter, ignored)
    if isinstance(node, FUNCTIONS):
        return (names - parameters(node.args)) | read(node.args, ignored)
    return names


def parameters(arguments: ast.arguments) -> set[str]:
    return {node.arg for node in ast.iter_child_nodes(arguments) if isinstance(node, ast.arg)}


def bound(nodes: Iterable[ast.AST]) -> set[str]:
    """The names of this scope that these nodes may assign or delete."""
    names = set[str]()
    for node in walk(nodes, (*SCOPES, *COMPREHENSIONS)):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            names.add(node.id)
        elif isinstance(node, COMPREHENSIONS):
            names |= {each.target.id for each in walk([node]) if isinstance(each, ast.NamedExpr)}
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        else:  # A definition, an `except ... as` or a pattern has its name in one of these fields.
            spelt = (getattr(node, field, None) for field in ("name", "rest"))
            names |= {name for name in spelt if isinstance(name, str)}
    return names


def declared(nodes: Iterable[ast.AST], kind: type[ast.Global | ast.Nonlocal]) -> set[str]:
    return {name for node in walk(nodes, SCOPES) if isinstance(node, kind) for name in node.names}  # type: ignore[attr-defined]


def closed_over(nodes: Iterable[ast.AST]) -> set[str]:
    """The names that functions and generators among these nodes may use at some later time."""
    everything, used_up = list(walk(nodes)), list[ast.AST]()
    for node in everything:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in _CONSUMERS:
            used_up += node.args
        elif isinstance(node, ast.Starred) or _unpacks(node):
            used_up.append(node.value)  # type: ignore[attr-defined]
    names = set[str]()
    for node in everything:
        if isinstance(node, ast.FunctionDef):
            names |= (read(node) - bound(node.body)) | declared(node.body, ast.Nonlocal)
        elif isinstance(node, (*SCOPES, ast.GeneratorExp)) and node not in used_up:
            names |= read(node)
    return names


def _unpacks(node: ast.AST) -> bool:
    return isinstance(node, ast.Assign) and isinstance(node.targets[0], (ast.Tuple, ast.List))


def edits_in_place(method: str) -> bool:
    """Whether a tensor's method of this name writes to it."""
    return method.endswith("_") and not method.endswith("__")


def edited(nodes: Iterable[ast.AST]) -> Iterator[ast.expr]:
    """The expressions among these nodes that may be a tensor which is changed in place."""
    for node in walk(nodes):
        match node:
            case ast.AugAssign(target) | ast.Subscript(target, _, ast.Store()):
                yield target
            case ast.Attribute(target, method) if edits_in_place(method):
                yield target
            case ast.Call(_, [target, *_], keywords) if any(k.arg == "inplace" for k in keywords):
                yield target


class _Filler(ast.NodeTransformer):
    def __init__(self, place: ast.AST, holes: dict[str, ast.expr]) -> None:
        self._place, self._holes = place, holes

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Name) and node.id in self._holes:
            return self._holes[node.id]
        return self.generic_visit(at(self._place, node))


def at(place: ast.AST, node: Node) -> Node:
    """The node, at the start of another, so that a traceback shows the user's own line."""
    if "lineno" in node._attributes:
        for start, end in (("lineno", "end_lineno"), ("col_offset", "end_col_offset")):
            setattr(node, start, getattr(place, start))
            setattr(node, end, getattr(place, start))
    return node


def statements(place: ast.AST, text: str, **holes: ast.expr) -> list[ast.stmt]:
    """The text as syntax, with expressions in place of the names that `holes` has."""
    filler = _Filler(place, holes)
    return [filler.visit(statement) for statement in ast.parse(text).body]  # type: ignore[misc]


def expression(place: ast.AST, text: str, **holes: ast.expr) -> ast.expr:
    return _Filler(place, holes).visit(ast.parse(text, mode="eval").body)  # type: ignore[return-value]


def assignment(place: ast.AST, target: ast.expr, value: ast.expr) -> ast.stmt:
    return at(place, ast.Assign([target], value))


def tuple_of(place: ast.AST, items: Iterable[ast.expr]) -> ast.expr:
    return at(place, ast.Tuple(list(items), ast.Load()))


def blocks_of(statement: ast.AST) -> Iterator[list[ast.stmt]]:
    """The lists of statements that lie directly in a compound statement."""
    for holder in (
        statement,
        *getattr(statement, "handlers", ()),
        *getattr(statement, "cases", ()),
    ):
        for field in ("body", "orelse", "finalbody"):
            if block := getattr(holder, field, None):
                yield block
