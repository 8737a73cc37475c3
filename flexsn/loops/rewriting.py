"""Rewrites a function, so that each of its loops is first offered to a `Loop`."""

import ast
import builtins
import functools
import inspect
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import torch

from flexsn.errors import Unfusable
from flexsn.loops import syntax
from flexsn.loops.header import SOURCES
from flexsn.loops.liveness import Liveness
from flexsn.loops.log import Outcome, Reported
from flexsn.loops.loop import Loop
from flexsn.loops.outline import Outline, Surroundings
from flexsn.loops.plain_forms import simplify
from flexsn.loops.source import Source, has_a_loop
from flexsn.loops.stacking import joined, joins_after
from flexsn.scanning.surroundings import is_tracing

# A rewritten function has these two attributes.
ORIGINAL, LOOPS = f"{syntax.PREFIX}original", f"{syntax.PREFIX}loops"
Compiler = Callable[[FunctionType], FunctionType]

_OFFER = """
{items} = None
if {loop}.is_offered({owner}, {sources}, {values}):
    {items}, {values} = {loop}.run({owner}, {sources}, {values})
"""
_GIVE = """
try:
    {values}[{name!r}] = {name}
except NameError:
    pass
"""
_TAKE = """
if {name!r} in {values}:
    {name} = {values}[{name!r}]
"""


def loops_of(function: Any) -> tuple[Reported, ...]:
    return getattr(function, "__dict__", {}).get(LOOPS, ()) if callable(function) else ()


def marked(function: FunctionType, original: FunctionType, loops: Any) -> FunctionType:
    vars(function).update({ORIGINAL: original, LOOPS: tuple(loops)})
    return function


def rewritten(function: FunctionType, strict: bool, compile_callee: Compiler) -> FunctionType:
    """The function itself if it has no loop, and calls no function by name that has one."""
    source = Source(function)
    try:
        definition = source.definition()
        _check_names_are_spelt(definition, source)
    except Unfusable as refusal:
        names = function.__code__.co_names
        may_be_timed = has_a_loop(source.code) and {"range", "unbind", "stack"} & {*names}
        return _reporting(source, refusal.anew(), strict) if may_be_timed else function
    simplify(definition, "__class__" in source.cells)
    rewriter = _Rewriter(source, strict, compile_callee)
    rewriter.scope(definition, frozenset(source.cells), is_outermost=True)
    if not rewriter.loops:
        return function
    return marked(source.rebuilt(definition, rewriter.values), function, rewriter.loops)


def _check_names_are_spelt(definition: ast.FunctionDef, source: Source) -> None:
    """Code that looks at all local names would see the new ones, and miss some of its own."""
    for node in syntax.walk(definition.body):
        match node:
            case ast.Call(ast.Name("locals" | "eval" | "exec" as name)) | ast.Call(
                ast.Name("vars" as name), []
            ):
                advice = "Move that to another function."
                raise Unfusable(f"the function calls `{name}`", source.line(node.lineno), advice)


def _reporting(source: Source, refusal: Unfusable, strict: bool) -> FunctionType:
    """A function that says why it is not compiled, and then runs as it is."""
    function = source.function
    name = f"Each loop in {function.__qualname__}"
    reported = Reported(name, source, source.code.co_firstlineno, strict)

    @functools.wraps(function)
    def reporting(*args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling() and not is_tracing():
            reported.report(args[0] if args else None, refusal, Outcome())
        return function(*args, **kwargs)

    return marked(reporting, function, [reported])  # type: ignore[arg-type]


class _Rewriter:
    def __init__(self, source: Source, strict: bool, compile_callee: Compiler) -> None:
        self._source, self._strict, self._compile_callee = source, strict, compile_callee
        self.values: dict[str, Any] = {}  # What the new code closes over.
        self.loops: list[Reported] = []

    def _name_for(self, value: Any) -> str:
        name = f"{syntax.PREFIX}object{len(self.values)}"
        self.values[name] = value
        return name

    def _resolve(self, hidden: frozenset[str], node: ast.expr) -> Any:
        """What a global or a closure's name stands for now, or an attribute of that. Else None."""
        if isinstance(node, ast.Attribute):
            holder = self._resolve(hidden, node.value)
            is_namespace = isinstance(holder, (ModuleType, type))
            return inspect.getattr_static(holder, node.attr, None) if is_namespace else None
        if not isinstance(node, ast.Name) or node.id in hidden:
            return None
        if node.id in self._source.cells:
            try:
                return self._source.cells[node.id].cell_contents
            except ValueError:
                return None
        return self._source.function.__globals__.get(node.id, getattr(builtins, node.id, None))

    def scope(self, function: ast.FunctionDef, outer: frozenset[str], is_outermost: bool) -> None:
        body = function.body
        local = syntax.parameters(function.args) | syntax.bound(body)
        own = (outer | local) - syntax.declared(body, ast.Global)
        hidden = own - (self._source.cells.keys() - local)
        resolve = functools.partial(self._resolve, hidden)
        around, liveness = Surroundings(self._source, function, own, resolve), Liveness(function)
        nodes = list(syntax.walk(body, syntax.SCOPES))

        # All loops are outlined before any is changed, since one may hold another.
        outlines = {
            node: Outline(node, around, liveness.around[node])
            for node in nodes
            if isinstance(node, (ast.For, ast.While)) and node in liveness.around
        }
        joins = {loop: dict(joins_after(function, loop, resolve)) for loop in outlines}
        unbound = {loop: local - self._bound_before(function, loop) for loop in outlines}
        positional = [*function.args.posonlyargs, *function.args.args]
        owner = positional[0].arg if positional and is_outermost else "None"
        owner = "None" if owner in syntax.bound(body) else owner
        for node in nodes:
            if isinstance(node, ast.FunctionDef):
                self.scope(node, own, is_outermost=False)
            elif isinstance(node, ast.Call):
                self._compile_call(node, resolve(node.func))
        offers = {}
        for loop, outline in outlines.items():
            outline.stacked = frozenset(joins[loop])
            for call in joins[loop].values():
                call.args.insert(0, call.func)
                call.func = syntax.expression(call, self._name_for(joined))
            offers[loop] = list(self._offer(loop, outline, owner, unbound[loop]))
        for block in (body, *(block for node in nodes for block in _own_blocks(node))):
            block[:] = [new for old in block for new in (*offers.get(old, ()), old)]  # type: ignore[call-overload]

    def _bound_before(self, function: ast.FunctionDef, loop: ast.AST) -> set[str]:
        """The names that may be bound when a loop is reached. Dynamo cannot try any other."""
        names = syntax.parameters(function.args) | syntax.declared(function.body, ast.Nonlocal)
        for node in syntax.walk(function.body, syntax.SCOPES):
            if node is loop:
                return names | syntax.bound([getattr(loop, "iter", None) or loop.test])  # type: ignore[attr-defined]
            is_compound = isinstance(node, ast.stmt) and any(_own_blocks(node))
            if isinstance(node, syntax.LOOPS) or not is_compound:
                names |= syntax.bound([node])
        return names

    def _compile_call(self, call: ast.Call, callee: Any) -> None:
        """A function of the same file, or a base class's method, is compiled too."""
        if not isinstance(callee, FunctionType):
            return
        is_near = callee.__globals__ is self._source.function.__globals__
        is_method = callee.__name__ == self._source.function.__name__ and "." in callee.__qualname__
        if (is_near or is_method) and (twin := self._compile_callee(callee)) is not callee:
            self.loops += loops_of(twin)
            # The name may stand for another function by the time of the call.
            text = f"{self._name_for(twin)} if CALLEE is {self._name_for(callee)} else CALLEE"
            call.func = syntax.expression(call, text, CALLEE=call.func)

    def _offer(
        self, loop: ast.For | ast.While, outline: Outline, owner: str, unbound: set[str]
    ) -> Iterator[ast.stmt]:
        """The statements that go before a loop."""
        self.loops.append(Loop(outline, self._strict))
        header, number = outline.header, len(self.loops)
        fields = {"owner": owner, "loop": self._name_for(self.loops[-1]), "sources": SOURCES}
        fields |= {name: f"{syntax.PREFIX}{name}{number}" for name in ("values", "items")}
        sources = syntax.tuple_of(loop, header.sources if header else ())
        yield from syntax.statements(loop, f"{SOURCES} = SOURCES", SOURCES=sources)
        text = f"{fields['values']} = {{}}"
        for name in sorted(outline.given - unbound):
            text += _GIVE.format(name=name, **fields)
        text += _OFFER.format(**fields)
        for name in sorted(outline.carried | outline.wanted) if not outline.obstacle else ():
            text += _TAKE.format(name=name, **fields)
        if isinstance(loop, ast.For) and header:
            text += "if {items} is None:\n    {items} = ITEMS\n".format(**fields)
            # The `for` statement must be the only owner of the items, and so closes a generator.
            text += "{items} = [{items}]\n".format(**fields)
            loop.iter = syntax.expression(loop, "{items}.pop()".format(**fields))
        text += "del {values}, {sources}".format(**fields)
        yield from syntax.statements(loop, text, **({"ITEMS": header.iterable} if header else {}))


def _own_blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    is_own = isinstance(node, ast.stmt) and not isinstance(node, syntax.SCOPES)
    return syntax.blocks_of(node) if is_own else iter(())
