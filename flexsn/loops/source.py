"""`Source`: the syntax of a function, and new functions that have its file, lines and globals."""

import __future__

import ast
import dis
import inspect
import itertools
import linecache
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from types import CellType, CodeType, FunctionType
from typing import Any

from flexsn.errors import Unfusable
from flexsn.loops import syntax

_FUTURE = __future__.annotations.compiler_flag
# What Python makes of a call depends on whether the function's name was imported.
_IDLE = {"PUSH_NULL", "NOP", "EXTENDED_ARG", "CACHE"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_ADVICE = "Define it in a file or a notebook cell, or write the loop with flexsn.scan."


def _codes_in(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _wording(code: CodeType) -> Iterator[Any]:
    """What a function does, in a form that does not depend on where it was compiled."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _wording(step.argval)
        elif step.opname not in _IDLE and "<locals>" not in str(step.argval):
            is_bare = step.arg is None or step.opcode in _JUMPS
            yield step.opname if is_bare else (type(step.argval), step.argval)


def has_a_loop(code: CodeType) -> bool:
    return dis.opmap["FOR_ITER"] in code.co_code[::2] or any(map(has_a_loop, _codes_in(code)))


def _mangle(definition: ast.AST, qualified_name: str) -> None:
    """Spell out private names as Python does inside a class, since the new code is outside it."""
    parts = qualified_name.split(".")
    pairs = itertools.pairwise(parts)
    classes = [name.lstrip("_") for name, after in pairs if "<locals>" not in (name, after)]
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.arg: "arg"}
    for node in syntax.walk([definition]) if classes else ():
        name = getattr(node, fields.get(type(node), ""), "")
        if name.startswith("__") and not name.endswith("__"):
            setattr(node, fields[type(node)], f"_{classes[-1]}{name}")


class Source:
    def __init__(self, function: FunctionType) -> None:
        self.function, self.code = function, function.__code__
        self.cells = dict(zip(self.code.co_freevars, function.__closure__ or (), strict=True))

    def line(self, number: int) -> str:
        """A line as messages show it."""
        text = linecache.getline(self.code.co_filename, number).strip()
        return f"{self.place(number)}   {text}".strip()

    def place(self, number: int) -> str:
        return f"{os.path.basename(self.code.co_filename)}:{number}"

    def definition(self) -> ast.FunctionDef:
        """Raises Unfusable if there is no source, or it is no longer the function's."""
        first = self.code.co_firstlineno
        lines = linecache.getlines(self.code.co_filename, self.function.__globals__)[first - 1 :]
        try:
            text = "".join(inspect.getblock(lines))
            is_indented = text[0].isspace()
            found: Any = ast.parse(f"if 1:\n{text}" if is_indented else text).body[0]
        except Exception:  # The tokenizer has errors of its own.
            raise Unfusable("its source cannot be read", self.line(first), _ADVICE) from None
        definition = found.body[0] if is_indented else found
        if not isinstance(definition, ast.FunctionDef) or definition.name != self.code.co_name:
            raise Unfusable("its source has no plain `def` for it", self.line(first), _ADVICE)
        ast.increment_lineno(definition, first - 1 - is_indented)
        _mangle(definition, getattr(self.code, "co_qualname", self.function.__qualname__))
        if not self._is_current(definition):
            cause = "its file has changed since it was imported"
            raise Unfusable(cause, self.line(first), "Import it again.")
        return definition

    def _is_current(self, definition: ast.FunctionDef) -> bool:
        if any(name.startswith("@py") for name in self.code.co_varnames):
            return True  # pytest has rewritten its assertions.
        try:
            again = self._compiled(definition, self.cells)
        except SyntaxError:
            return False
        return list(_wording(again)) == list(_wording(self.code))

    def _compiled(self, definition: ast.FunctionDef, free: Iterable[str]) -> CodeType:
        """The definition never runs, so its decorators and defaults are not evaluated again."""
        outer: Any = syntax.statements(definition, f"def outer({', '.join(free)}): pass")[0]
        fields: dict[str, Any] = vars(definition) | {"name": f"{syntax.PREFIX}function"}
        outer.body = [ast.FunctionDef(**fields)]
        flags, file = self.code.co_flags & _FUTURE, self.code.co_filename
        (code,) = _codes_in(compile(ast.Module([outer], []), file, "exec", flags, True))
        while not (found := [c for c in _codes_in(code) if c.co_name == fields["name"]]):
            code = _codes_in(code)[-1]  # Type parameters have a scope of their own.
        if sys.version_info >= (3, 11):
            return found[0].replace(co_name=self.code.co_name, co_qualname=self.code.co_qualname)
        return found[0].replace(co_name=self.code.co_name)

    def rebuilt(self, definition: ast.FunctionDef, values: dict[str, Any]) -> FunctionType:
        """The function with another body, which can also name these values."""
        cells = self.cells | {name: CellType(value) for name, value in values.items()}
        code = self._compiled(definition, cells)
        return copy_of(self.function, code, [cells[name] for name in code.co_freevars])

    def helper(self, place: ast.AST, names: Iterable[str], body: list[ast.stmt]) -> FunctionType:
        """A function of these parameters that has the user's globals, and closes over nothing."""
        definition: Any = syntax.statements(place, f"def helper({', '.join(names)}): pass")[0]
        definition.body = body
        return FunctionType(self._compiled(definition, ()), self.function.__globals__)


def copy_of(function: FunctionType, code: CodeType, cells: Sequence[CellType]) -> FunctionType:
    twin = FunctionType(code, function.__globals__, None, function.__defaults__, tuple(cells))
    annotations = "__annotate__" if sys.version_info >= (3, 14) else "__annotations__"
    for name in (
        "__kwdefaults__",
        "__module__",
        "__name__",
        "__qualname__",
        "__doc__",
        annotations,
    ):
        setattr(twin, name, getattr(function, name))
    vars(twin).update(vars(function))
    return twin
