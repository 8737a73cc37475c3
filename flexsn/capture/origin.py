"""Tells the user's code from that of Python, torch, numpy and the compiler itself."""

import linecache
import os
import sys
from types import FrameType
from typing import Any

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


def user_line() -> str:
    """The innermost line of the user's code that is now running, as `file:number   text`."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if not is_library(module) and module != "flexsn.surrogate":
            file, number = frame.f_code.co_filename, frame.f_lineno
            text = linecache.getline(file, number).strip()
            return f"{os.path.basename(file)}:{number}   {text}".strip()
        frame = frame.f_back
    return ""


def is_called_by_user() -> bool:
    """Whether the call that a function mode is handling comes straight from the user's code."""
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__", "").startswith(_BETWEEN_CORE_AND_MODE):
        frame = frame.f_back
    return not is_library(frame.f_globals.get("__name__"))
