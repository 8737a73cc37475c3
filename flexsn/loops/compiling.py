"""`compile`: gives a function a rewritten twin, and a module a class whose methods are such twins.

With a class, and not attributes of the module, copies, replicas and `super()` find the twins too.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar, overload

from torch import nn
from torch.nn.utils import parametrize

from flexsn.capture.bytecode import facts_of
from flexsn.capture.origin import TRIAL_MODELS, is_library
from flexsn.errors import ArgumentError
from flexsn.loops.log import log_of
from flexsn.loops.rewriting import ORIGINAL, loops_of, marked, rewritten
from flexsn.loops.source import copy_of
from flexsn.loops.syntax import PREFIX

Target = TypeVar("Target", bound=Callable[..., Any])
_TWIN_OF = f"{PREFIX}twin_of"  # A class that is a twin has its original and `strict` here.
_NO_TARGET = object()
_ENTRIES = ("forward", "__call__")


def _is_users(module_name: Any) -> bool:
    is_ours = str(module_name).partition(".")[0] == "flexsn" and module_name != TRIAL_MODELS
    return not (is_library(module_name) or is_ours)


class _Functions:
    """Compiles each function once, though it may call itself."""

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self._twins: dict[FunctionType, FunctionType] = {}
        self.classes: dict[type, type] = {}  # Two bases may have one in common.

    def compiled(self, function: FunctionType, name: str = "") -> FunctionType:
        """A method's `name` helps to find it inside a decorator that does not say what it wraps."""
        function = vars(function).get(ORIGINAL, function) if _is_twin(function) else function
        if function not in self._twins:
            self._twins[function] = function
            self._twins[function] = self._twin(function, name or function.__name__)
        return self._twins[function]

    def _twin(self, function: FunctionType, name: str) -> FunctionType:
        cells = list(function.__closure__ or ())
        for position, cell in enumerate(cells):
            inner = _function_in(cell)
            is_wrapped = inner is getattr(function, "__wrapped__", None)
            if inner and (is_wrapped or inner.__name__ == name != function.__code__.co_name):
                if (twin := self.compiled(inner, name)) is inner:
                    return function
                cells[position] = CellType(twin)
                return marked(copy_of(function, function.__code__, cells), function, loops_of(twin))
        if not _is_users(function.__globals__.get("__name__")):
            return function
        return rewritten(function, self._strict, self._callee)

    def _callee(self, function: FunctionType) -> FunctionType:
        """One that its author has compiled keeps that setting."""
        return function if loops_of(function) else self.compiled(function)

    def member(self, member: Any, name: str = "") -> Any:
        """A class's attribute, or a bound method, with its function compiled."""
        if isinstance(member, FunctionType):
            return self.compiled(member, name)
        if not isinstance(member, (staticmethod, classmethod, MethodType)):
            return member
        if (twin := self.member(member.__func__, name)) is member.__func__:
            return member
        if isinstance(member, MethodType):
            return MethodType(twin, member.__self__)
        return type(member)(twin)


def _is_twin(function: FunctionType) -> bool:
    """`functools.wraps` copies a twin's attributes to a decorator around it."""
    inner = getattr(function, "__wrapped__", None)
    return ORIGINAL in vars(function) and vars(function)[ORIGINAL] is not getattr(
        inner, ORIGINAL, 0
    )


def _function_in(cell: CellType) -> FunctionType | None:
    try:
        return cell.cell_contents if isinstance(cell.cell_contents, FunctionType) else None
    except ValueError:
        return None


def _functions_in(member: Any, depth: int = 4) -> Iterator[FunctionType]:
    """A method's function, and those that its decorators hold."""
    function = getattr(member, "__func__", member)
    if isinstance(function, FunctionType) and depth:
        yield function
        for cell in function.__closure__ or ():
            yield from _functions_in(_function_in(cell), depth - 1)


def _called_methods(cls: type) -> set[str]:
    """The names that `forward` may lead to, or without a `forward`, any public method."""
    tables = [vars(base) for base in cls.__mro__ if base not in nn.Module.__mro__]
    names = {name for table in tables for name in _ENTRIES if name in table}
    pending = list(names or (name for table in tables for name in table if name[0] != "_"))
    names = set(pending)
    while pending:
        name = pending.pop()
        for function in (each for table in tables for each in _functions_in(table.get(name))):
            new = facts_of(function.__code__).names - names - {"__init__"}
            names |= new
            pending += new
    return names


def restored(make: Callable[..., Any], arguments: tuple[Any, ...], strict: bool) -> Any:
    """The module as its own class would restore it, compiled again. Its state is set afterwards."""
    module = make(*arguments)
    compile_module(module, strict)
    return module


restored.__module__ = "flexsn.formats.compiled"  # Pickles name it there.


def _reduce(module: nn.Module, protocol: int) -> Any:
    """Pickles and copies make an object of the original class, and compile that."""
    original, strict = getattr(type(module), _TWIN_OF)
    make, arguments, *rest = original.__reduce_ex__(module, max(protocol, 2))
    make, *arguments = [original if each is type(module) else each for each in (make, *arguments)]
    return restored, (make, tuple(arguments), strict), *rest


def _twin_class(cls: type, names: set[str], functions: _Functions, strict: bool) -> type:
    """It comes just before the class in the order of resolution, as its bases' twins do."""
    if not _is_users(cls.__module__):
        return cls
    bases = [_twin_class(base, names, functions, strict) for base in cls.__bases__]
    own = {name: vars(cls)[name] for name in names & vars(cls).keys()}
    members = {name: functions.member(member, name) for name, member in own.items()}
    members = {name: member for name, member in members.items() if member is not own[name]}
    twins = [twin for twin, base in zip(bases, cls.__bases__, strict=True) if twin is not base]
    if not members and not twins:
        return cls
    if (known := functions.classes.get(cls)) is None:
        # Its place among the bases keeps the user's `__init_subclass__` from running.
        unseen = type("Compiled", (), {"__init_subclass__": classmethod(lambda *_, **__: None)})
        members |= {name: getattr(cls, name) for name in ("__module__", "__qualname__", "__doc__")}
        members |= {_TWIN_OF: (cls, strict), "__reduce_ex__": _reduce}
        known = functions.classes[cls] = type(cls)(cls.__name__, (unseen, cls, *twins), members)
    return known


def _members_of(cls: type) -> list[Any]:
    return [each for base in cls.__mro__ for each in vars(base).values() if _is_code(each)]


def _is_code(member: Any) -> bool:
    return isinstance(getattr(member, "__func__", member), FunctionType)


def _compiled_class(cls: type, strict: bool) -> type:
    """Modules of one class share a twin, and so their traces, while that class stays as it is."""
    cls = vars(cls).get(_TWIN_OF, (cls,))[0]
    members = _members_of(cls)
    for known in type.__subclasses__(cls):
        is_twin = vars(known).get(_TWIN_OF) == (cls, strict)
        if is_twin and vars(known).get(f"{PREFIX}members") == members:
            return known
    twin = _twin_class(cls, _called_methods(cls), _Functions(strict), strict)
    if twin is not cls:
        setattr(twin, f"{PREFIX}members", members)
    return twin


def compile_module(module: nn.Module, strict: bool) -> None:
    """This module alone, and none of its children."""
    cls: type = type(module)
    if "_modules" in vars(module) and parametrize.is_parametrized(module):
        # Torch has made this class, and finds the one before it as its first base.
        (base,) = cls.__bases__
        if (twin := _compiled_class(base, strict)) is not base:
            cls = type(cls.__name__, (twin,), dict(vars(cls)))
    else:
        cls = _compiled_class(cls, strict)
    if cls is not type(module):
        object.__setattr__(module, "__class__", cls)
    if "forward" in vars(module):
        vars(module)["forward"] = _Functions(strict).member(vars(module)["forward"])


@overload
def compile(target: Target, *, strict: bool = False) -> Target: ...


@overload
def compile(*, strict: bool = False) -> Callable[[Target], Target]: ...


def compile(target: Any = _NO_TARGET, *, strict: bool = False) -> Any:
    """Compile the time loops of a module, a function or a method. The results stay the same.

    A module is changed in place and returned, with the loops in `forward`, in what that calls, and
    in all submodules. A loop that cannot be compiled runs as it is written, with one warning, or
    raises `FusionError` if `strict`. `explain` tells how each loop ran.
    """
    if target is _NO_TARGET:  # It was written as `@compile(strict=True)`.
        return functools.partial(compile, strict=strict)
    if isinstance(target, nn.Module):
        warned = set[str]()
        for module in target.modules():
            compile_module(module, strict)
            log_of(module, warned)
        return target
    if inspect.isfunction(getattr(target, "__func__", target)):
        return _Functions(strict).member(target)
    got = (
        f"the class {target.__name__}" if isinstance(target, type) else f"a {type(target).__name__}"
    )
    raise ArgumentError(
        f"Expected a module, a function or a method, but got {got}. Compile an instance of "
        "nn.Module, or decorate the function that has the loop."
    )
