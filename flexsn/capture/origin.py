"""Tells the user's code from that of Python, torch, numpy and the compiler itself."""

import functools
import linecache
import os
import sys
from collections.abc import Iterable
from types import CodeType, FrameType
from typing import Any

from torch import nn

_LIBRARIES = {"torch", "numpy", "triton", "flexsn", *sys.stdlib_module_names}
TRIAL_MODELS = "flexsn.testing.models"  # They stand for a user's when a machine is checked.
# These hold equations, which are watched as a user's are.
_ORDINARY = ("flexsn.neuron", "flexsn.surrogate", TRIAL_MODELS)
_BETWEEN_CORE_AND_MODE = ("flexsn.trace", "flexsn.capture", "flexsn.stepping")
_STANDARD_FOLDER = os.path.dirname(os.__file__)


def is_library(module: object) -> bool:
    if not isinstance(module, str) or module in _ORDINARY:
        return False
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's file may be called `code.py` or `signal.py`.
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is None or file.startswith(_STANDARD_FOLDER)
    return package in _LIBRARIES


def ancestry(cls: type) -> list[type]:
    """Its method resolution order, but for the bases that it has only to be recognised by."""
    inert = [base for each in cls.__mro__ for base in vars(each).get("_inert_bases", ())]
    return [base for base in cls.__mro__ if base not in inert]


def is_installed(code: CodeType) -> bool:
    """Whether it belongs to a package, and not to the user's own files."""
    return "site-packages" in code.co_filename or "dist-packages" in code.co_filename


def line_at(file: str, number: int) -> str:
    """A line as messages show it."""
    return f"{os.path.basename(file)}:{number}   {linecache.getline(file, number).strip()}".strip()


def place_of(core: Any) -> str:
    """The file and the line of the first function of the user's that a core holds, if any."""
    if isinstance(core, (functools.partial, tuple)):
        parts = core if isinstance(core, tuple) else (core.func, *core.args)
        return next(filter(None, map(place_of, parts)), "")
    function = getattr(core, "forward", core) if isinstance(core, nn.Module) else core
    code = getattr(function, "__code__", None)
    if not isinstance(code, CodeType) or is_library(function.__module__):
        return ""
    return f"{os.path.basename(code.co_filename)}:{code.co_firstlineno}"


def user_line() -> str:
    """The innermost line of the user's code that is now running, as `file:number   text`."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if not is_library(module) and module != "flexsn.surrogate":
            return line_at(frame.f_code.co_filename, frame.f_lineno)
        frame = frame.f_back
    return ""


def hook_among(frames: Iterable[FrameType]) -> str:
    """The end of a message, if one of these frames is that of a module's hook. Else it is empty."""
    for frame in frames:
        caller, name = frame.f_back, frame.f_code.co_name
        if caller is not None and caller.f_globals.get("__name__") == nn.Module.__module__:
            hook = caller.f_locals.get("hook") if name != "forward" else None
            if getattr(hook, "__code__", None) is frame.f_code:
                return f", in the hook `{name}`"
    return ""


def is_called_by_user() -> bool:
    """Whether the call that a function mode is handling comes straight from the user's code."""
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__", "").startswith(_BETWEEN_CORE_AND_MODE):
        frame = frame.f_back
    return not is_library(frame.f_globals.get("__name__"))
