"""`compile`: marks a module or wraps a function, so that its calls are compiled calls.

A module keeps its class. It gets one attribute, which copies and pickles take along, and by which
its rewritten methods tell it from the class's other instances.
"""

import functools
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any, TypeVar, overload
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

from flexsn.capture.bytecode import names_in
from flexsn.capture.origin import is_installed
from flexsn.errors import ArgumentError
from flexsn.host.private_script import has_a_scripted_loop
from flexsn.host.private_torch import ScriptModule, remove_forward_hook, without_dynamo_wrapper
from flexsn.loops import entering
from flexsn.loops.calls import MARK, STORED, Call, Model
from flexsn.loops.entering import Entrance
from flexsn.loops.finding import (
    ENTRIES,
    Search,
    functions_in,
    is_users,
    modules_in,
    report_script,
    report_unreadable,
)
from flexsn.loops.rewriting import has_offers, rewrite, rewriting_of
from flexsn.loops.source import has_a_loop
from flexsn.scanning.surroundings import is_a_layer, is_disabled, is_tracing

Target = TypeVar("Target", bound=Callable[..., Any])
_NO_TARGET = object()
# By class: the code that its methods had when they were last rewritten.
_prepared: WeakKeyDictionary[type, list[Any]] = WeakKeyDictionary()
_roots: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


# Modules.


def _methods_of(cls: type) -> Iterator[tuple[str, FunctionType]]:
    """Those that the user's classes define, inside their decorators, and those decorators."""
    for base in (base for base in cls.__mro__ if is_users(base.__module__)):
        for name, member in [*vars(base).items()]:
            is_special = name.startswith("__") and name.endswith("__") and name not in ENTRIES
            if not (is_special or isinstance(member, (staticmethod, classmethod))):
                functions = functions_in(member)
                yield from ((name, f) for f in functions if is_users(f.__globals__.get("__name__")))


def _prepare(cls: type, is_root: bool) -> None:
    """Make entries of the methods by which a call from outside may come to a loop."""
    methods = list(_methods_of(cls))
    if not is_root and _prepared.get(cls) == [each.__code__ for _, each in methods]:
        return
    for name, function in methods:
        search = Search()
        search.from_call(function, [cls])
        is_own = not (is_installed(function.__code__) or is_a_layer(cls) or name.startswith("_"))
        is_method = function.__code__.co_name == name or name in ENTRIES
        if search.found or (is_method and (is_own or (is_root and name in ENTRIES))):
            rewrite(function, is_entry=True)
    _prepared[cls] = [each.__code__ for _, each in methods]


class Mark(Entrance):
    """Making one rewrites the class's methods, and so does loading one in another process."""

    def __init__(self, model: Model, is_root: bool, cls: type) -> None:
        super().__init__(model, is_root)
        self._cls = cls
        _prepare(cls, is_root)

    def __reduce__(self) -> tuple[Any, ...]:
        return loaded_mark, (self.model, self.is_root, self._cls)


def loaded_mark(model: Model, is_root: bool, cls: type) -> Mark:
    """A class that was pickled by value, as a notebook's is, may have come without its source."""
    loaded = Mark(model, is_root, cls)
    if is_root:
        for name, function in _methods_of(cls):
            rewriting = rewriting_of(function)
            if name == "forward" and rewriting and rewriting.refusal:
                model.warn(f"{cls.__name__} has been loaded uncompiled: {rewriting.refusal}")
    return loaded


def mark(module: nn.Module, model: Model, is_root: bool = False) -> None:
    """This module alone, and none of its children. It may not have its attributes yet."""
    is_whole = "_modules" in vars(module)
    cls: Any = type_before_parametrizations(module) if is_whole else type(module)
    if is_root or is_users(cls.__module__):
        vars(module)[MARK] = Mark(model, is_root, cls)
    if isinstance(forward := vars(module).get("forward"), MethodType):
        for function in functions_in(forward):
            if is_users(function.__globals__.get("__name__")):
                rewrite(function, is_entry=True)


def _warn_of_static_methods(root: nn.Module, model: Model) -> None:
    """A call of one from outside has no module among its arguments, and so is no compiled call."""
    classes = {type(module) for _, module in modules_in(root)}
    bases = {base for cls in classes for base in cls.__mro__ if is_users(base.__module__)}
    members = [(name, member) for base in bases for name, member in vars(base).items()]
    named = {n for _, each in members for f in functions_in(each) for n in names_in(f.__code__)}
    for name, member in members:
        if name in named or not isinstance(member, (staticmethod, classmethod)):
            continue
        function = member.__func__
        if isinstance(function, FunctionType) and _has_an_evident_time_loop(function):
            model.warn(
                f"{function.__qualname__} has a time loop that stays in Python, since a static or "
                "class method belongs to no compiled module. Decorate it with @flexsn.compile."
            )


def _has_an_evident_time_loop(function: FunctionType) -> bool:
    if is_installed(function.__code__) or not has_a_loop(function.__code__):
        return False
    rewriting = rewrite(function)
    return rewriting is not None and any(loop.is_spelt_as_time for loop in rewriting.loops)


def _compile_module(root: nn.Module, model: Model) -> None:
    for _, module in modules_in(root):
        if not isinstance(module, ScriptModule):
            mark(module, model, is_root=module is root)
    remove_forward_hook(root, after_first_call)
    if isinstance(root, ScriptModule):  # It takes no hooks.
        _report_on(root, model)
    elif not any(has_offers(each.__code__) for each in functions_in(root.forward)):
        root.register_forward_hook(after_first_call)
    _warn_of_static_methods(root, model)
    _roots[id(root)] = root
    _follow_reloads()


def after_first_call(root: nn.Module, *_: Any) -> None:
    """The hook of a model whose own `forward` is not rewritten, as that of `Sequential` is not."""
    if torch.compiler.is_compiling() or is_disabled() or is_tracing():
        return
    if not (model := getattr(root, MARK).model).was_late:
        _report_on(root, model)
        remove_forward_hook(root, after_first_call)


def _report_on(root: nn.Module, model: Model) -> None:
    """Say what the watch of a call would have said."""
    call = Call(model, root, None)
    for _, module in modules_in(root):
        if is_a_layer(type(module)):
            call.note_time()
        elif has_a_scripted_loop(module):
            report_script(call, module.original_name, module)  # type: ignore[arg-type]
        elif not isinstance(module, ScriptModule):
            report_unreadable(call, rewriting_of(inspect.unwrap(type(module).forward)), module)
    entering.check_time_was_met(model, type(root).__name__)


def _after_reloads(*event: Any) -> None:
    """`%autoreload` gives functions new code and modules new classes, before it runs a cell."""
    for _, module in (each for root in [*_roots.values()] for each in modules_in(root)):
        if (old := vars(module).get(MARK)) is not None:
            mark(module, old.model, old.is_root)


def _follow_reloads() -> None:
    if shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
        with suppress(ValueError):  # It must come after the callback that reloads.
            shell.events.unregister("pre_run_cell", _after_reloads)
        shell.events.register("pre_run_cell", _after_reloads)


# Functions.


def _call(*args: Any, _flexsn_itself: Any, **kwargs: Any) -> Any:
    entrance, function = getattr(_flexsn_itself, MARK), _flexsn_itself.__wrapped__
    if entering.must_enter(entrance):
        return entering.run(entrance, function, args, kwargs)
    return function(*args, **kwargs)


def _compile_function(function: FunctionType, model: Model) -> Any:
    # It has code of its own, since Dynamo keeps only a few graphs for each. And it has attributes
    # in place of a closure, which `%autoreload` could not replace.
    compiled, entrance = FunctionType(_call.__code__.replace(), globals()), Entrance(model, True)
    compiled.__kwdefaults__ = {"_flexsn_itself": compiled}
    functools.update_wrapper(compiled, function)
    setattr(compiled, MARK, entrance)
    Search().from_call(function, [])
    return compiled


def _named_as(function: Any) -> Any:
    """What pickle would find under a function's name."""
    with suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(f"{function.__module__}:{function.__qualname__}")
    return None


class _Compiled(functools.partial):  # type: ignore[type-arg]
    """A compiled function or method that pickle cannot find by name, as the plain one has that."""

    def __get__(self, instance: Any, _: Any = None) -> Any:
        return self if instance is None or self.args else MethodType(self, instance)

    def __reduce__(self) -> Any:
        if _named_as(self) is self:
            return self.__qualname__  # type: ignore[attr-defined]
        return compiled_again, (vars(self)["__wrapped__"], vars(self)[MARK].model.strict)

    def __repr__(self) -> str:
        return f"flexsn.compile({vars(self)['__wrapped__']!r})"


def _compile_callable(target: Any, model: Model) -> Any:
    if isinstance(target, (staticmethod, classmethod)):
        return type(target)(_compile_callable(target.__func__, model))
    if isinstance(target, _Compiled):
        target = vars(target)["__wrapped__"]
    function = getattr(target, "__func__", target)
    while function.__code__ == _call.__code__:  # It has been compiled before.
        function = function.__wrapped__
    compiled = _compile_function(function, model)
    if isinstance(target, MethodType):
        picklable = _Compiled(compiled, target.__self__)
    elif _named_as(target) is target:
        picklable = _Compiled(compiled)
    else:  # As a decorator's result, it is about to get that name itself.
        return compiled
    functools.update_wrapper(picklable, target)
    setattr(picklable, MARK, getattr(compiled, MARK))
    return picklable


def compiled_again(target: Any, strict: bool) -> Any:
    return compile(target, strict=strict)


loaded_mark.__module__ = after_first_call.__module__ = compiled_again.__module__ = STORED


@overload
def compile(target: Target, *, strict: bool = False) -> Target: ...


@overload
def compile(*, strict: bool = False) -> Callable[[Target], Target]: ...


def compile(target: Any = _NO_TARGET, *, strict: bool = False) -> Any:
    """Compile the time loops that a module, a function or a method runs.

    The results stay the same, up to the order of sums. A loop that cannot be compiled runs as it is
    written, with one warning. Compiling again only sets `strict`, and takes in submodules that were
    added since.

    Args:
        target: A module is marked in place and returned, and its calls and those of its submodules
            are then compiled. For a function or a method the result is a compiled one, so this
            works as a decorator, also as `@compile(strict=True)`.
        strict: Raise `FusionError` when a time loop that cannot be compiled is reached, and after
            a call that has run no time loop and no layer of flexsn's.
    """
    if target is _NO_TARGET:  # It was written as `@compile(strict=True)`.
        return functools.partial(compile, strict=strict)
    if isinstance(target, nn.Module):
        _compile_module(without_dynamo_wrapper(target), Model(strict))
        return target
    if isinstance(target, _Compiled) or inspect.isfunction(getattr(target, "__func__", target)):
        return _compile_callable(target, Model(strict))
    got = (
        f"the class {target.__name__}" if isinstance(target, type) else f"a {type(target).__name__}"
    )
    raise ArgumentError(
        f"Expected a module, a function or a method, but got {got}. Compile an instance of "
        "nn.Module, or decorate the function that has the loop."
    )
