"""`Outline`: what the syntax of one loop tells, before anything is known of its values."""

import ast
import copy
import functools
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

from flexsn.errors import Unfusable
from flexsn.loops import syntax
from flexsn.loops.header import INDEX, SOURCES, Header, column_name
from flexsn.loops.plain_forms import SumLoop, without_continue
from flexsn.loops.references import Reference, reference_in
from flexsn.loops.source import Source


class Live(NamedTuple):
    at_each_step: frozenset[str]  # At the start of the body, but for the loop's own targets.
    afterwards: frozenset[str]


class Liveness:
    """It errs on the side of calling a name live. `ignored` mentions of names do not count."""

    def __init__(self, function: ast.FunctionDef, ignored: Container[ast.AST] = ()) -> None:
        self.around: dict[ast.AST, Live] = {}
        self._ignored = ignored
        # An exception or a closure can lead to a read of these from anywhere.
        self._always = syntax.closed_over(function.body)
        self._after_a_jump = set[str]()
        self._before_block(function.body, set())

    def _read(self, *nodes: ast.AST) -> set[str]:
        return set[str]().union(*(syntax.read(node, self._ignored) for node in nodes))

    def _before_block(self, block: Sequence[ast.stmt], live: set[str]) -> set[str]:
        for statement in reversed(block):
            live = self._before(statement, live)
        return live

    def _before(self, statement: ast.stmt, live: set[str]) -> set[str]:
        match statement:
            case ast.For() | ast.While():
                return self._before_loop(statement, live)
            case ast.If(test, body, orelse):
                branches = self._before_block(body, live) | self._before_block(orelse, live)
                return self._read(test) | branches
            case ast.With(items, body):
                return self._read(*items) | self._before_block(body, live)
            case ast.Return() | ast.Raise():
                return self._read(statement)
            case ast.Break() | ast.Continue():
                return set(self._after_a_jump)
            case ast.Assign(targets):
                return (live - syntax.bound(targets)) | self._read(statement)
            case ast.AnnAssign(target, _, value) if value is not None:
                return (live - syntax.bound([target])) | self._read(statement)
        live = live | self._read(statement)
        if not isinstance(statement, syntax.SCOPES):  # It may be a `try` or a `match`.
            always, self._always = self._always, self._always | live
            for block in syntax.blocks_of(statement):
                live = live | self._before_block(block, live)
            self._always = always
        return live

    def _before_loop(self, loop: ast.For | ast.While, live: set[str]) -> set[str]:
        if isinstance(loop, ast.For):
            once, at_each_step, targets = [loop.iter], loop.target, syntax.bound([loop.target])
        else:
            once, at_each_step, targets = [], loop.test, set()
        afterwards = live | self._before_block(loop.orelse, live) | self._always
        outer, between = self._after_a_jump, afterwards | self._read(at_each_step)
        for _ in range(2):  # The second pass sees what the next step reads.
            self._after_a_jump = between
            inside = self._before_block(loop.body, between)
            between = between | (inside - targets)
        self._after_a_jump = outer
        self.around[loop] = Live(frozenset(inside - targets), frozenset(afterwards))
        return between | self._read(*once)


LOCALS = f"{syntax.PREFIX}locals"
_MOVE_IT = "Move that out of the loop."
_JUMPS = {
    ast.Break: ("it has a `break`", "Run all steps, and mask or cut off the later ones."),
    ast.Continue: ("it has a `continue` inside another statement", "Use `if` and `else`."),
}
_STATEMENTS = {
    ast.Return: ("it has a `return`", "Run all steps, and return afterwards."),
    ast.Yield: ("it has a `yield`", "Collect the results in a list."),
    ast.YieldFrom: ("it has a `yield`", "Collect the results in a list."),
    ast.Try: ("it has a `try`", "Put the `try` around the loop."),
}
_WHILE = "it is a `while` loop", "Write it as `for t in range(steps)`."
# What people call the number of a step, and the number of steps.
_TIME = re.compile(
    r"_*(flexsn_)?(t|ts|dt|T|((n|num|nb|sim|total|max)_?)?(time_?)?(steps?|frames?)|time(_?\w+)?"
    r"|seq(uence)?_len(gth)?)\d*"
)
_TRAINING = re.compile(r"_*((n|num|nb|max)_?)?(epoch|episode|trial|seed)s?")
_UNTRACEABLE = {"print", "breakpoint", "input"}


class Surroundings(NamedTuple):
    """What a loop must know of the function that it is in."""

    source: Source
    function: ast.FunctionDef
    own: frozenset[str]  # The names that are not globals.
    resolve: Callable[[ast.expr], Any]  # The value of a global name, or of an attribute of one.


class Indexed(NamedTuple):
    """Something that the body reads with a subscript that depends on the step."""

    reference: Reference
    takes_a_carry: bool  # The item is called on what the last step left, as a layer is.


class _Shifter(ast.NodeTransformer):
    def __init__(self, offset: int) -> None:
        self._offset = offset

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return syntax.expression(node, f"{INDEX} + {self._offset}") if node.id == INDEX else node


class Outline:
    def __init__(self, loop: ast.For | ast.While, around: Surroundings, live: Live) -> None:
        self.source, self.own = around.source, around.own
        self.loop = loop = copy.deepcopy(loop)  # The function's own syntax is about to change.
        self.header = Header(loop, around.resolve) if isinstance(loop, ast.For) else None
        start = self.header.assignments() if self.header else []
        self.body = [*start, *without_continue(loop.body)]
        self.columns = [
            column_name(i) for i in range(len(self.header.columns if self.header else ()))
        ]

        self.assigned = frozenset(syntax.bound(self.body))
        self.carried = self.assigned & live.at_each_step
        self.wanted = self.assigned & live.afterwards  # What is read after the loop.
        read = set[str]().union(*map(syntax.read, self.body))
        self.given = ((read & self.own) - self.assigned) | self.carried
        # A comprehension's targets may hide other names, so none of these starts a reference.
        stored = (n for n in syntax.walk(self.body) if isinstance(getattr(n, "ctx", 0), ast.Store))
        hidden = {node.id for node in stored if isinstance(node, ast.Name)}
        self.changing = frozenset({*self.assigned, *hidden, INDEX})
        self.stacked: frozenset[str] = frozenset()  # These lists are only ever stacked afterwards.

        self.whole: frozenset[Reference] = frozenset()  # These tensors are not taken row by row.

        # The backward pass keeps what a scan reads. So it gets copies of what is edited afterwards.
        later = [
            e for e in syntax.edited(around.function.body) if e.lineno > (loop.end_lineno or 0)
        ]
        self.edited_later = syntax.mentioned(later) & self.own
        for name, source in zip(
            self.columns, self.header.sources if self.header else (), strict=True
        ):
            if syntax.mentioned([source]) & self.edited_later:
                self.edited_later.add(name)

        self.obstacle = next(self._obstacles(around), None)
        varying = self._varying()
        self.indexed = list(self._indexed(varying))
        self.spells_names = any(syntax.read(each) & varying for each in _computed_names(self.body))
        calls = (node.func for node in syntax.walk(self.body) if isinstance(node, ast.Call))
        self.callees = [each for call in calls if (each := self.reference(call))]
        self.is_literal = self.header is not None and all(map(_is_literal, self.header.sources))
        methods = {getattr(node, "attr", "") for node in syntax.walk(self.body)}
        optimises = "backward" in methods and not methods.isdisjoint(("step", "zero_grad"))
        self.is_a_sum = isinstance(loop, SumLoop)
        header = [loop.test] if isinstance(loop, ast.While) else [loop.target, loop.iter]
        self.trains = optimises or any(map(_TRAINING.fullmatch, _names_in(header)))
        self.has_memory = bool(self.carried) or _reads_what_it_changes(self.body)
        counts = self.header is None or any(name.endswith("range") for name in _names_in(header))
        # It counts, and has a name such as `t` or `num_steps` in its header, or even as its target.
        self.is_spelt_as_time = counts and any(map(_TIME.fullmatch, _names_in(header)))
        self.has_time_as_target = any(map(_TIME.fullmatch, _names_in(header[:1])))
        self.counts_time = counts and self.has_time_as_target
        self._functions: dict[Any, FunctionType] = {}

    def repeated(self, steps: int, whole: frozenset[Reference]) -> "Outline":
        """That of a loop whose body is so many steps of this one, from the step INDEX on."""
        twin = copy.copy(self)
        twin.body, twin.whole, twin._functions = [], whole, {}
        for offset in range(steps):
            twin.body += map(_Shifter(offset).visit, copy.deepcopy(self.body))
        return twin

    def reference(self, node: ast.AST) -> Reference | None:
        return reference_in(node, self.changing)

    def refusal(self, cause: str, advice: str, node: Any = None) -> Unfusable:
        return Unfusable(cause, self.source.line((node or self.loop).lineno), advice)

    def _obstacles(self, around: Surroundings) -> Iterator[Unfusable]:
        if self.header is None:
            yield self.refusal(*_WHILE)
        for kinds, stop in ((_JUMPS, syntax.LOOPS), (_STATEMENTS, ())):
            for node in syntax.walk(self.body, (*syntax.SCOPES, *stop)):
                if type(node) in kinds:
                    yield self.refusal(*kinds[type(node)], node)  # type: ignore[index]
        everything = around.function.body
        for node in syntax.walk(everything):
            if self._watches_gradients(node):
                cause = "the code after it looks at gradients, which kernels keep inside"
                yield self.refusal(cause, "Leave that out, to have the loop compiled.", node)
        for node in syntax.walk(self.body):
            if isinstance(node, ast.Name) and node.id in _UNTRACEABLE - self.own:
                yield self.refusal(f"it calls `{node.id}`", _MOVE_IT, node)
        outer = syntax.declared(everything, ast.Global) | syntax.declared(everything, ast.Nonlocal)
        for name in sorted(self.assigned & outer):
            yield self.refusal(f"it assigns `{name}`, which is not a local name", _MOVE_IT)
        for name in sorted(self.assigned & syntax.closed_over(everything)):
            cause = f"it assigns `{name}`, which an inner function closes over"
            yield self.refusal(cause, "Pass it to that function as an argument.")

    def _watches_gradients(self, node: ast.AST) -> bool:
        """Whether it is a later call that may ask for the gradient of what the loop has made."""
        if not isinstance(node, ast.Call) or node.lineno <= (self.loop.end_lineno or 0):
            return False
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        if name != "grad":
            return name in ("register_hook", "retain_grad")
        methods = (each for each in syntax.walk(self.body) if isinstance(each, ast.Attribute))
        lists = [each.value for each in methods if each.attr == "append"]
        made = self.assigned | syntax.mentioned([*lists, *syntax.edited(self.body)])
        return bool(syntax.mentioned([*node.args[1:], *node.keywords]) & made)

    def _varying(self) -> set[str]:
        varying = {INDEX} if self.header else syntax.read(self.loop.test) & self.assigned  # type: ignore[union-attr]
        for statement in syntax.walk(self.body):  # Only numbers are followed, and not tensors.
            if isinstance(statement, ast.Assign) and syntax.read(statement.value) & varying:
                is_call = any(isinstance(n, ast.Call) for n in syntax.walk([statement.value]))
                varying |= set() if is_call else syntax.bound(statement.targets)
        return varying

    def _indexed(self, varying: set[str]) -> Iterator[Indexed]:
        calls = [node for node in syntax.walk(self.body) if isinstance(node, ast.Call)]
        threads = [call for call in calls if syntax.mentioned(call.args) & self.carried]
        for node in syntax.walk(self.body):
            match node:
                case ast.Call(ast.Attribute(tensor, "select"), [_, index]):
                    node = ast.Subscript(tensor, index, ast.Load())
            if not isinstance(node, ast.Subscript) or not isinstance(node.ctx, ast.Load):
                continue
            if syntax.read(node.slice) & varying and (reference := self.reference(node.value)):
                spellings = {ast.dump(node), *self._names_for(node)}
                yield Indexed(reference, any(ast.dump(call.func) in spellings for call in threads))

    def _names_for(self, value: ast.AST) -> Iterator[str]:
        for statement in self.body:
            if isinstance(statement, ast.Assign) and statement.value is value:
                yield from (ast.dump(ast.Name(n, ast.Load())) for n in syntax.bound([statement]))

    def function(self, body: list[ast.stmt], names: Iterable[str]) -> FunctionType:
        """A body as a function of the names that are bound now. It returns its `locals()`."""
        key = tuple(body), tuple(sorted(names))
        if key not in self._functions:
            unbound = (syntax.mentioned(body) & self.own) - {*key[1]}
            # An assignment that never runs keeps such a name from being taken for a global.
            start = "".join(f"if 0: {name} = None\n" for name in sorted(unbound))
            end = syntax.statements(body[-1], f"return {LOCALS}()")
            whole = [*syntax.statements(self.loop, start), *body, *end]
            self._functions[key] = self.source.helper(self.loop, (LOCALS, *key[1]), whole)
        return self._functions[key]

    @functools.cached_property
    def iterable(self) -> Callable[[tuple[Any, ...]], Iterable[Any]]:
        """It makes what the loop iterates over, from the sources of its columns."""
        assert self.header is not None
        body = syntax.statements(self.loop, "return ITEMS", ITEMS=self.header.iterable)
        return self.source.helper(self.loop, [SOURCES], body)


def _computed_names(body: list[ast.stmt]) -> Iterator[ast.expr]:
    """As in `getattr(self, f"block{i}")`, `self.stages()[i](x)` and `self.blocks[str(i)]`."""
    for node in syntax.walk(body):
        match node:
            case ast.Call(ast.Name("getattr"), [_, name, *_]):
                yield name
            case ast.Call(ast.Subscript(ast.Call(), name)):
                yield name
            case ast.Subscript(_, ast.JoinedStr() | ast.Call(ast.Name("str")) as name):
                yield name


def _reads_what_it_changes(body: list[ast.stmt]) -> bool:
    """Whether a turn may depend on the one before through an object, and not only fill one."""
    filled: list[ast.expr] = []
    for node in syntax.walk(body):
        match node:
            case ast.AugAssign() | ast.Attribute(ctx=ast.Store()):
                return True
            case ast.Call(ast.Attribute(attr=method)) if method.endswith("_"):
                return True
            case ast.Subscript(holder, ctx=ast.Store()) | ast.Attribute(holder, "append"):
                filled.append(holder)
    texts = {ast.dump(holder) for holder in filled}
    return any(node not in filled and ast.dump(node) in texts for node in syntax.walk(body))


def _names_in(nodes: list[ast.expr]) -> list[str]:
    return [getattr(node, "id", getattr(node, "attr", "")) for node in syntax.walk(nodes)]


def _is_literal(source: ast.expr) -> bool:
    return not any(isinstance(node, ast.Name) for node in syntax.walk([source]))
