"""`Source`: a Python function that is written line by line, since straight-line code is fastest."""

import builtins
import functools
import re
from collections.abc import Callable, Iterable
from types import CodeType, FunctionType
from typing import Any


@functools.lru_cache(maxsize=1024)
def _compiled(text: str) -> CodeType:
    """Sizes are constants, and so lie outside the text. One compilation serves every length."""
    return compile(text, "<flexsn>", "exec").co_consts[0]


class Source:
    def __init__(self, name: str) -> None:
        self._name, self.lines = name, list[str]()
        # With a module's `__name__` among them, Dynamo would look for the others in that module.
        self._constants: dict[str, Any] = {"__builtins__": vars(builtins)}
        self._counts: dict[str, int] = {}

    def fresh(self, wish: str) -> str:
        """A name that the function does not have yet. Each ends in a number."""
        stem = re.sub(r"\W+|^(?=\d)", "_", wish, flags=re.ASCII).rstrip("_") + "_"
        self._counts[stem] = number = self._counts.get(stem, -1) + 1
        return f"{stem}{number}"

    def constant(self, wish: str, value: Any) -> str:
        """The name under which the function finds a value."""
        self._constants[name := self.fresh(wish)] = value
        return name

    def text(self, parameters: Iterable[str]) -> str:
        return "\n    ".join([f"def {self._name}({', '.join(parameters)}):", *self.lines])

    def function(self, parameters: Iterable[str]) -> Callable[..., Any]:
        """It gets a copy of the code, which Python specialises for the globals that it meets."""
        return FunctionType(_compiled(self.text(parameters)).replace(), self._constants)
