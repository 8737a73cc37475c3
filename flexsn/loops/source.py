"""`Source`: the syntax of a function, and new functions that have its file, lines and globals."""

import __future__

import ast
import contextlib
import dis
import functools
import inspect
import itertools
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

from flexsn.capture.origin import line_at
from flexsn.errors import Unfusable
from flexsn.loops import syntax
from flexsn.loops.plain_forms import LOOPING_CALLS

_FUTURE = __future__.annotations.compiler_flag
# What Python makes of a call depends on whether the function's name was imported.
_IDLE = {"PUSH_NULL", "NOP", "EXTENDED_ARG", "CACHE"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_STAND_IN_NAME = f"outer.<locals>.{syntax.PREFIX}function"
_ADVICE = (
    "Define it in a file or in a notebook cell without `%%`, or write the loop with flexsn.scan."
)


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


@functools.lru_cache(maxsize=4096)
def has_a_loop(code: CodeType) -> bool:
    """Every loop jumps back, as few other things do, unless a function such as `map` runs it."""
    if any(each.__name__ in code.co_names for each in LOOPING_CALLS):
        return True
    jumps = (step for step in dis.get_instructions(code) if step.opcode in _JUMPS)
    return any(step.argval <= step.offset for step in jumps) or (
        dis.opmap["FOR_ITER"] in code.co_code[::2] or any(map(has_a_loop, _codes_in(code)))
    )


def _renamed(code: CodeType, qualified_name: str) -> CodeType:
    """Inner functions and classes take their qualified names from the function around them."""

    def renamed(value: Any) -> Any:
        if isinstance(value, CodeType):
            return _renamed(value, qualified_name)
        if isinstance(value, str) and value.startswith(_STAND_IN_NAME):
            return qualified_name + value.removeprefix(_STAND_IN_NAME)
        return value

    code = code.replace(co_consts=tuple(map(renamed, code.co_consts)))
    if sys.version_info >= (3, 11):
        return code.replace(co_qualname=renamed(code.co_qualname))
    return code


def _mangle(definition: ast.AST, qualified_name: str) -> None:
    """Spell out private names as Python does inside a class, since the new code is outside it."""
    parts = qualified_name.split(".")
    pairs = itertools.pairwise(parts)
    classes = [name.lstrip("_") for name, after in pairs if "<locals>" not in (name, after)]
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.arg: "arg"}
    if classes:
        for node in syntax.walk([definition]):
            name = getattr(node, fields.get(type(node), ""), "")
            if name.startswith("__") and not name.endswith("__"):
                setattr(node, fields[type(node)], f"_{classes[-1]}{name}")


class Source:
    def __init__(self, function: FunctionType, code: CodeType) -> None:
        """`code` is the function's own, as it was written."""
        self.function, self.code, self.file = function, code, code.co_filename
        self.cells = dict(zip(self.code.co_freevars, function.__closure__ or (), strict=True))

    def line(self, number: int) -> str:
        return line_at(self.file, number)

    def place(self, number: int) -> str:
        return f"{os.path.basename(self.file)}:{number}"

    def definition(self) -> ast.FunctionDef:
        """Raises Unfusable if there is no source, or it is no longer the function's."""
        try:
            return self._definition()
        except Unfusable:
            if found := self._elsewhere_in_its_file():
                return found
            raise

    def _elsewhere_in_its_file(self) -> ast.FunctionDef | None:
        """After a reload, Python may hold the old lines, or the code may have the wrong numbers."""
        namespace = self.function.__globals__
        for file in dict.fromkeys([self.file, str(namespace.get("__file__"))]):
            linecache.checkcache(file)
            with contextlib.suppress(SyntaxError):
                for node in ast.walk(ast.parse("".join(linecache.getlines(file, namespace)))):
                    if isinstance(node, ast.FunctionDef) and node.name == self.code.co_name:
                        _mangle(node, self.function.__qualname__)
                        if self._is_current(node):
                            self.file = file
                            return node
        return None

    def _definition(self) -> ast.FunctionDef:
        first = self.code.co_firstlineno
        lines = linecache.getlines(self.file, self.function.__globals__)[first - 1 :]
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
        flags, file = self.code.co_flags & _FUTURE, self.file
        (code,) = _codes_in(compile(ast.Module([outer], []), file, "exec", flags, True))
        while not (found := [c for c in _codes_in(code) if c.co_name == fields["name"]]):
            code = _codes_in(code)[-1]  # Type parameters have a scope of their own.
        qualified = getattr(self.code, "co_qualname", self.function.__qualname__)
        return _renamed(found[0], qualified).replace(co_name=self.code.co_name)

    def rebuilt(self, definition: ast.FunctionDef) -> CodeType:
        """Code with another body, which fits the function's closure."""
        names = ", ".join(self.cells)
        closing = syntax.statements(definition, f"if 0: {names}") if names else []
        fields: dict[str, Any] = vars(definition) | {"body": [*definition.body, *closing]}
        return self._compiled(ast.FunctionDef(**fields), self.cells)

    def helper(self, place: ast.AST, names: Iterable[str], body: list[ast.stmt]) -> FunctionType:
        """A function of these parameters that has the user's globals, and closes over nothing."""
        definition: Any = syntax.statements(place, f"def helper({', '.join(names)}): pass")[0]
        definition.body = body
        return FunctionType(self._compiled(definition, ()), self.function.__globals__)
