"""Which names are live around each loop of a function. A name is live if it may yet be read."""

import ast
from collections.abc import Container, Sequence
from typing import NamedTuple

from flexsn.loops import syntax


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
