"""Gives a function other code, in which each loop is first offered to a `Loop`.

The function stays the same object, so bound methods, decorators, `super()` and copies all come to
the new code. Outside a compiled call, that code runs the function's statements as they are written:

    if starts_a_call(self):      # Only a module's method has these two lines.
        return run_call(...)
    if not is_in_a_call():
        ...                      # The body as it is written.
        return
    ...                          # The body with the offers.

The code holds no object of flexsn's. It imports the functions in `entering`, and names its `Loop`s
by key. So it can be pickled by value, as cloudpickle does with a notebook's classes.
"""

import ast
import builtins
import copy
import functools
import inspect
import uuid
import weakref
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from flexsn.capture.origin import is_installed
from flexsn.errors import Unfusable
from flexsn.loops import syntax
from flexsn.loops.header import SOURCES
from flexsn.loops.log import Listed
from flexsn.loops.loop import Loop
from flexsn.loops.outline import Live, Liveness, Outline, Surroundings
from flexsn.loops.plain_forms import SumLoop, as_a_loop, loop_behind, simplify
from flexsn.loops.source import Source, has_a_loop
from flexsn.loops.stacking import joins_after

_ENTERING = "flexsn.loops.entering"
_REWRITING = f"{syntax.PREFIX}rewriting"  # A function has its `Rewriting` in this attribute.
# In new code, the constant that follows this one is the code as it was.
_ORIGINAL = f"{syntax.PREFIX}original"
_INNER_SCOPES = (*syntax.SCOPES, *syntax.COMPREHENSIONS)
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR

# It has a weak reference under each key. Dynamo would copy a dictionary at its first look.
by_key = SimpleNamespace()

# Each call of a method runs these, and `from ... import` takes ten times as long.
_ENTRY = """
import flexsn as {_}package
if {_}package.loops.entering.starts_a_call({key!r}, {owner}):
    return {_}package.loops.entering.run_call({key!r}, {arguments})
"""
_FORK = """
import flexsn as {_}package
if not {_}package.loops.entering.is_in_a_call():
    return
"""
_OFFER = """
from {entering} import offered_to as {_}offered_to
{items}, {values}, {loop} = None, {{}}, {_}offered_to({key!r})
{give}
if {loop} is not None and {loop}.is_offered({owner}, {sources}, {values}):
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
# At each turn of a `while` loop, whose items only count its turns.
_COUNT = """
if {items} is not None:
    {items}.__next__()
"""
_NOTE = "{_}noted({key!r}, {owner}, SOURCES, {_}locals()) if {_}is_noting({key!r}) else ITEMS"


def _key_for(value: Any) -> str:
    """Code that another process has rewritten must find nothing under its keys."""
    key = f"key{uuid.uuid4().hex}"
    setattr(by_key, key, weakref.ref(value, lambda _: vars(by_key).pop(key)))
    return key


def _text(template: str, **fields: Any) -> str:
    return template.format(entering=_ENTERING, _=syntax.PREFIX, **fields)


def original_of(code: CodeType) -> CodeType:
    constants = code.co_consts
    return constants[-1] if len(constants) > 1 and constants[-2] == _ORIGINAL else code


def has_offers(code: CodeType) -> bool:
    """It is also true of the inner functions of rewritten code."""
    return _ENTERING in code.co_names or f"{syntax.PREFIX}package" in code.co_varnames


class Rewriting:
    """What has been made of one function. That function alone keeps it alive."""

    def __init__(self, function: FunctionType, is_entry: bool) -> None:
        """A call of an entry is a compiled one, if its first argument is a compiled module."""
        self.function, self.code = function, original_of(function.__code__)
        self.is_entry, self.loops = is_entry, list[Loop]()
        self.refusal: Unfusable | None = None  # Why the function keeps its code, if it does.
        source = Source(function, self.code)
        name = f"Each loop in {function.__qualname__}"
        self.listed = Listed(name, source.line(self.code.co_firstlineno), is_installed(self.code))
        try:
            self.code = self._new_code(source)
        except Unfusable as refusal:
            self.refusal = refusal.anew()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def _new_code(self, source: Source) -> CodeType:
        definition = source.definition()
        _check_names_are_spelt(definition, source)
        if has_a_loop(source.code):
            fork: Any = syntax.statements(definition, _text(_FORK))
            fork[-1].body[:0] = copy.deepcopy(definition.body)
            self.loops = _Rewriter(source).rewrite(definition)
            definition.body = [*fork, *map(_WithoutDeclarations().visit, definition.body)]
        positional = [*definition.args.posonlyargs, *definition.args.args]
        if self.is_entry and positional and not source.code.co_flags & _SUSPENDS:
            arguments = _passed_on(definition.args)
            text = _text(_ENTRY, key=_key_for(self), owner=positional[0].arg, arguments=arguments)
            definition.body[:0] = syntax.statements(definition, text)
        code = source.rebuilt(definition)
        return code.replace(co_consts=(*code.co_consts, _ORIGINAL, source.code))


def rewriting_of(function: Any) -> Rewriting | None:
    """None also if its code has been replaced since, as `%autoreload` does."""
    found = vars(function).get(_REWRITING) if isinstance(function, FunctionType) else None
    # `functools.wraps` copies a function's attributes to a decorator around it.
    is_own = found is not None and found.function is function
    return found if is_own and found.code is function.__code__ else None  # type: ignore[union-attr]


def rewrite(function: FunctionType, is_entry: bool = False) -> Rewriting | None:
    """None for an inner function of one that is rewritten, which needs nothing more."""
    code, known = function.__code__, rewriting_of(function)
    is_entry = is_entry or code.co_varnames[:1] == ("self",)
    if known is not None and (known.is_entry or not is_entry):
        return known
    if has_offers(code) and original_of(code) is code:
        return None
    rewriting = Rewriting(function, is_entry)
    # After `%autoreload`, an old function and a new one may have one dictionary between them.
    function.__dict__ = {**vars(function), _REWRITING: rewriting}
    function.__code__ = rewriting.code
    return rewriting


def _passed_on(arguments: ast.arguments) -> str:
    """The text of a call's arguments that hands on all parameters."""
    parts = [each.arg for each in (*arguments.posonlyargs, *arguments.args)]
    parts += [f"*{arguments.vararg.arg}"] if arguments.vararg else []
    parts += [f"{each.arg}={each.arg}" for each in arguments.kwonlyargs]
    parts += [f"**{arguments.kwarg.arg}"] if arguments.kwarg else []
    return ", ".join(parts)


class _WithoutDeclarations(ast.NodeTransformer):
    """Python forbids a second `global` after the name's use, and the first holds throughout."""

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, (ast.Global, ast.Nonlocal)):
            return syntax.at(node, ast.Pass())
        return node if isinstance(node, syntax.SCOPES) else self.generic_visit(node)


def _check_names_are_spelt(definition: ast.FunctionDef, source: Source) -> None:
    """Code that looks at all local names would see the new ones, and miss some of its own."""
    for node in syntax.walk(definition.body):
        match node:
            case ast.Call(ast.Name("locals" | "eval" | "exec" as name)) | ast.Call(
                ast.Name("vars" | "dir" as name), []
            ):
                advice = "Move that to another function."
                raise Unfusable(f"the function calls `{name}`", source.line(node.lineno), advice)


class _Unmoved(NamedTuple):
    """A loop in an expression that no statement can stand for. It is only judged, to warn."""

    outline: Outline
    items: ast.expr
    put_items: Callable[[ast.expr], None]  # It puts another expression in their place.


def _unmoved(node: ast.AST, around: Surroundings) -> _Unmoved | None:
    if isinstance(node, syntax.COMPREHENSIONS) and not (first := node.generators[0]).is_async:
        outline = Outline(as_a_loop(node), around, Live(frozenset(), frozenset()))
        cause = "it is a comprehension or a generator in a place where it cannot be compiled"
        advice = "Write it as a `for` statement, or give its list a name in a statement of its own."
        outline.obstacle = outline.refusal(cause, advice)
        return _Unmoved(outline, first.iter, functools.partial(setattr, first, "iter"))
    if isinstance(node, ast.Call) and (found := loop_behind(node, around.resolve)):
        loop, position = found
        outline = Outline(loop, around, Live(frozenset(syntax.bound(loop.body)), frozenset()))
        outline.is_literal = True  # A few items, such as queries, keys and values, are not time.
        cause = f"it is a call of `{ast.unparse(node.func)}`"
        outline.obstacle = outline.refusal(cause, "Write it as a `for` statement.")
        put_items = functools.partial(node.args.__setitem__, position)
        return _Unmoved(outline, node.args[position], put_items)
    return None


class _Rewriter:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._loops: list[Loop] = []

    def rewrite(self, function: ast.FunctionDef) -> list[Loop]:
        cells = frozenset(self._source.cells)
        hidden = syntax.bound(syntax.walk(function.body)) | syntax.parameters(function.args)
        simplify(function, "__class__" in cells, functools.partial(self._resolve, hidden))
        self._scope(function, cells, is_outermost=True)
        return self._loops

    def _resolve(self, hidden: frozenset[str] | set[str], node: ast.expr) -> Any:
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

    def _scope(self, function: ast.FunctionDef, outer: frozenset[str], is_outermost: bool) -> None:
        body = function.body
        local = syntax.parameters(function.args) | syntax.bound(body)
        own = (outer | local) - syntax.declared(body, ast.Global)
        hidden = own - (self._source.cells.keys() - local)
        resolve = functools.partial(self._resolve, hidden)
        around, liveness = Surroundings(self._source, function, own, resolve), Liveness(function)
        nodes = list(syntax.walk(body, _INNER_SCOPES))

        # All loops are outlined before any is changed, since one may hold another.
        outlines = {
            node: Outline(node, around, liveness.around[node])
            for node in nodes
            if isinstance(node, (ast.For, ast.While)) and node in liveness.around
        }
        # The new code evaluates a header from the outline's copy of it.
        sources = [each for o in outlines.values() if o.header for each in o.header.sources]
        headers = set(syntax.walk(loop.iter for loop in outlines if isinstance(loop, ast.For)))
        others = (n for n in (*nodes, *syntax.walk(sources, _INNER_SCOPES)) if n not in headers)
        unmoved = {node: found for node in others if (found := _unmoved(node, around))}
        joins = {loop: dict(joins_after(function, loop, resolve)) for loop in outlines}
        unbound = {loop: local - self._bound_before(function, loop) for loop in outlines}
        positional = [*function.args.posonlyargs, *function.args.args]
        owner = positional[0].arg if positional and is_outermost else "None"
        owner = "None" if owner in syntax.bound(body) else owner
        for node in nodes:
            if isinstance(node, ast.FunctionDef):
                self._scope(node, own, is_outermost=False)
        for each in unmoved.values():
            each.put_items(self._noted(each, owner))
        replacements = {}
        for loop, outline in outlines.items():
            outline.stacked = frozenset(joins[loop])
            for call in joins[loop].values():
                call.args.insert(0, call.func)
                call.func = syntax.expression(call, f"{syntax.PREFIX}joined")
            replacements[loop] = list(self._offer(loop, outline, owner, unbound[loop]))
        for block in (body, *(block for node in nodes for block in _own_blocks(node))):
            block[:] = [new for old in block for new in replacements.get(old, [old])]  # type: ignore[call-overload]
        needed = ["joined"] * any(joins.values()) + ["noted", "is_noting", "locals"] * bool(unmoved)
        for name in needed:
            text = f"from {_ENTERING} import {name} as {syntax.PREFIX}{name}"
            body[:0] = syntax.statements(function, text)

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

    def _key_of(self, outline: Outline) -> str:
        self._loops.append(Loop(outline))
        return _key_for(self._loops[-1])

    def _offer(
        self, loop: ast.For | ast.While, outline: Outline, owner: str, unbound: set[str]
    ) -> Iterator[ast.stmt]:
        """The statements that take the place of a loop."""
        header, fields = outline.header, {"key": self._key_of(outline)}
        fields |= {"owner": owner, "sources": SOURCES}
        fields |= {n: f"{syntax.PREFIX}{n}{len(self._loops)}" for n in ("values", "items", "loop")}
        sources = syntax.tuple_of(loop, header.sources if header else ())
        yield from syntax.statements(loop, f"{SOURCES} = SOURCES", SOURCES=sources)
        given = sorted(outline.given - unbound)
        text = _text(_OFFER, give="".join(_GIVE.format(name=n, **fields) for n in given), **fields)
        if not outline.obstacle:
            for name in sorted(outline.carried | outline.wanted):
                text += _TAKE.format(name=name, **fields)
        if isinstance(loop, ast.For) and header:
            text += "if {items} is None:\n    {items} = ITEMS\n".format(**fields)
            # The `for` statement must be the only owner of the items, and so closes a generator.
            text += "{items} = [{items}]\n".format(**fields)
            loop.iter = syntax.expression(loop, "{items}.pop()".format(**fields))
        else:
            loop.body[:0] = syntax.statements(loop, _text(_COUNT, **fields))
        text += "del {values}, {sources}, {loop}".format(**fields)
        yield from syntax.statements(loop, text, **({"ITEMS": header.iterable} if header else {}))
        yield loop.by_sum() if isinstance(loop, SumLoop) else loop

    def _noted(self, unmoved: _Unmoved, owner: str) -> ast.expr:
        """An expression for the items, which first has the loop judged."""
        outline, items, _ = unmoved
        assert outline.header is not None
        sources = syntax.tuple_of(items, outline.header.sources)
        text = _text(_NOTE, key=self._key_of(outline), owner=owner)
        return syntax.expression(items, text, SOURCES=sources, ITEMS=items)


def _own_blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    is_own = isinstance(node, ast.stmt) and not isinstance(node, syntax.SCOPES)
    return syntax.blocks_of(node) if is_own else iter(())
