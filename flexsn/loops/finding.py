"""Finds the functions that a compiled call enters, and rewrites those that have a loop.

A frame that has begun keeps its code, so a function must be rewritten before it is called. `Search`
therefore looks ahead, from a function and its arguments to all that their names lead to. `Watch`
starts a search from each function that a call really enters. Only a function that no name led to
runs once as it is written.
"""

import functools
import gc
import itertools
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

from flexsn.capture.bytecode import imported_by, names_in
from flexsn.capture.origin import TRIAL_MODELS, is_installed, is_library, line_at
from flexsn.capture.pausing import Watcher
from flexsn.errors import Unfusable
from flexsn.host.private_script import has_a_scripted_loop, scripted_from
from flexsn.host.private_torch import MODULE_CALL, children_of, is_operator
from flexsn.loops.calls import Call
from flexsn.loops.judging import MOST_LAYERS
from flexsn.loops.log import Listed, Outcome
from flexsn.loops.rewriting import Rewriting, has_offers, rewrite
from flexsn.loops.source import has_a_loop

ENTRIES = ("forward", "__call__")
_DEPTH = 4  # So many attributes and items may lie between a name and the function that it leads to.
_MAX_ITEMS = 64  # A longer list holds data, and no functions.
_SIGNS_OF_TIME = {"range", "unbind", "stack"}
# A call that enters one of these runs a layer or a scan of flexsn's.
_OWN_LOOPS = ("flexsn.modules.", "flexsn.scanning.function", "flexsn.neuron", "flexsn.layer")
_COMPREHENSIONS = ("<listcomp>", "<setcomp>", "<dictcomp>", "<genexpr>")


def is_users(module_name: Any) -> bool:
    """Whether a module's code is neither Python's, torch's, NumPy's nor flexsn's."""
    is_ours = str(module_name).partition(".")[0] == "flexsn" and module_name != TRIAL_MODELS
    return not (is_library(module_name) or is_ours)


def _may_compute(code: CodeType, namespace: dict[str, Any]) -> bool:
    """Most installed code, such as a progress bar's, has nothing to do with tensors."""
    knows_torch = not is_installed(code) or not namespace.keys().isdisjoint(("torch", "nn"))
    return knows_torch and is_users(namespace.get("__name__"))


def modules_in(root: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """As `named_modules`, which a class may override."""
    seen, pending = set[int](), [("", root)]
    while pending:
        name, module = pending.pop()
        if id(module) not in seen:
            seen.add(id(module))
            yield name, module
            children = [(f"{name}.{key}".lstrip("."), each) for key, each in children_of(module)]
            pending += reversed(children)


def functions_in(member: Any, depth: int = _DEPTH) -> Iterator[FunctionType]:
    """A method's function, and those that its decorators hold."""
    if isinstance(member, (MethodType, staticmethod, classmethod)):
        member = member.__func__
    if not callable(member) or isinstance(member, (type, nn.Module)) or not depth:
        return
    inner = [getattr(member, "__dict__", {}).get("__wrapped__")]
    if isinstance(member, FunctionType):
        yield member
        inner += _closure_of(member)
    for each in {id(each): each for each in inner if each is not member}.values():
        yield from functions_in(each, depth - 1)


def _closure_of(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            values.append(cell.cell_contents)
    return values


def _attributes_of(holder: Any, names: frozenset[str]) -> Iterator[Any]:
    """No property runs. A method is found in every base, since `super()` may lead to any."""
    is_class, kind = issubclass(type(holder), type), type(holder)
    own = {}
    with suppress(AttributeError):
        own = object.__getattribute__(holder, "__dict__")
    if kind is ModuleType and not is_users(own.get("__name__")):
        return
    if is_module(holder):
        own = {**own, **dict(children_of(holder))}
    yield from (own[name] for name in names & own.keys())
    for base in (holder if is_class else kind).__mro__:
        if is_users(base.__module__):
            for name in names & vars(base).keys():
                member = vars(base)[name]
                member = member.fget if type(member) is property else member
                yield MethodType(member, holder) if type(member) is FunctionType else member


def _kernels_in(namespace: dict[str, Any]) -> Iterator[FunctionType]:
    """Torch does not tell an operator's Python. It is sought in the package that offers one."""
    name = namespace.get("__name__")
    if is_users(name) and any(map(is_operator, [*namespace.values()])):
        for key, module in [*sys.modules.items()]:
            if f"{key}.".startswith(f"{name}."):
                values = [*getattr(module, "__dict__", {}).values()]
                yield from (f for f in values if type(f) is FunctionType and has_a_loop(f.__code__))


class Search:
    """Rewrites the functions with loops that it comes to. A wrong lead costs only time."""

    def __init__(self) -> None:
        self.found: list[Rewriting] = []
        self._seen: dict[tuple[int, int], Any] = {}  # By the ids of a function and of its owner.
        self._pending: list[tuple[FunctionType, Any]] = []

    def from_values(self, values: Iterable[Any], names: frozenset[str], owner: Any = None) -> None:
        """Code that has these names can reach these values, and may call any of them."""
        self._follow(values, names, owner)
        while self._pending:
            self._enter(*self._pending.pop())

    def from_call(self, function: FunctionType, arguments: Iterable[Any]) -> None:
        arguments = list(arguments)
        names = frozenset[str]().union(*(names_in(f.__code__) for f in functions_in(function)))
        self.from_values([function, *arguments], names, next(iter(arguments), None))

    def _enter(self, function: FunctionType, owner: Any) -> None:
        code, namespace, names = function.__code__, function.__globals__, frozenset[str]()
        # A decorator hands its first argument on, whoever has written it.
        values = [*_closure_of(function), vars(function).get("__wrapped__")]
        if _may_compute(code, namespace):
            names = names_in(code)
            values += [namespace[name] for name in names & namespace.keys()]
            values += [sys.modules[name] for name in imported_by(code, namespace)]
            values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
            if has_a_loop(code) and (rewriting := rewrite(function)):
                self.found.append(rewriting)
            if owner is not None:
                values += _attributes_of(owner, names)
        self._follow(values, names, owner)

    def _follow(self, values: Iterable[Any], names: frozenset[str], owner: Any) -> None:
        seen: dict[int, Any] = {}
        for _ in range(_DEPTH):
            new = {id(value): value for value in values if id(value) not in seen}
            seen |= new
            values = [part for value in new.values() for part in self._parts(value, names, owner)]

    def _parts(self, value: Any, names: frozenset[str], owner: Any) -> Iterator[Any]:
        """What a value leads to. The functions that a call of it would enter become pending."""
        kind = type(value)  # `isinstance` could run a proxy's `__class__`.
        if kind is FunctionType:
            self._add(value, owner)
        elif kind is MethodType and type(value.__func__) is FunctionType:
            self._add(value.__func__, value.__self__)
        elif kind in (MethodType, staticmethod, classmethod):
            yield value.__func__
        elif issubclass(kind, functools.partial):
            yield from (value.func, *value.args, *value.keywords.values())
        elif kind in (list, tuple, dict) and len(value) <= _MAX_ITEMS:
            yield from [*value.values()] if kind is dict else value
        elif source := scripted_from(value):
            yield source
        elif not issubclass(kind, (Tensor, int, float, str, type(None))):
            yield from _attributes_of(value, names | {"__wrapped__"})
            if is_module(value):
                self._add_module(value)
            elif kind is ModuleType:
                yield from _kernels_in(vars(value))
            elif not issubclass(kind, type):
                yield from _attributes_of(value, frozenset(["__call__"]))

    def _add_module(self, root: nn.Module) -> None:
        if (id(root), 0) not in self._seen:
            for _, module in modules_in(root):
                self._seen[id(module), 0] = module
                self._follow(_attributes_of(module, frozenset(ENTRIES)), frozenset(), module)

    def _add(self, function: FunctionType, owner: Any) -> None:
        is_method = "." in function.__qualname__ or function.__closure__ or is_module(owner)
        key = id(function), id(owner if is_method else None)
        if key not in self._seen:
            self._seen[key] = function, owner
            self._pending.append((function, owner if is_method else None))


def is_module(value: Any) -> bool:
    return issubclass(type(value), nn.Module)


_listed = functools.cache(Listed)  # For code that has no `Loop`. A log would not keep it alive.


def report_script(call: Call, name: str, owner: Any) -> None:
    listed = _listed(f"Each loop in {name}", name)
    advice = "Use the Python that it was scripted from."
    call.report(listed, owner, Unfusable("it is TorchScript", advice=advice), Outcome())


def report_unreadable(call: Call, rewriting: Rewriting | None, owner: Any) -> None:
    """No value tells whether such a function's loop is over time, so its names must."""
    if rewriting is None or rewriting.refusal is None:
        return
    is_typed_in = rewriting.function.__module__ == "__main__"  # As at a prompt or under `%%time`.
    if has_a_loop(rewriting.code) and (is_typed_in or _SIGNS_OF_TIME & names_in(rewriting.code)):
        call.report(rewriting.listed, owner, rewriting.refusal, Outcome())


class Watch(Watcher):
    """`on_event` is the thread's profile function during one compiled call."""

    def __init__(self, call: Call, search: Search) -> None:
        self._call, self._search = call, search
        self._seen: set[CodeType] = set()
        self._may_recur: set[CodeType] = set()  # The user's functions among those.
        self._reports: list[Callable[[], None]] = []  # An error here would end the watch.
        self.was_late = False  # A function with a loop ran before it was rewritten.

    def report(self) -> None:
        for report in self._reports:
            report()

    def on_event(self, frame: FrameType, event: str, _: Any) -> None:
        if event == "return" and frame.f_code.co_name == "<module>":  # The call has imported it.
            self._search.from_values(_kernels_in(frame.f_globals), frozenset())
        if event != "call":
            return
        if (code := frame.f_code) in self._seen:
            if code in self._may_recur and _depth_of(frame) > MOST_LAYERS:
                self._on_recursion(frame)
            return
        if code is MODULE_CALL:
            if has_a_scripted_loop(module := frame.f_locals["self"]):
                name = module.original_name
                self._reports.append(functools.partial(report_script, self._call, name, module))
            return
        self._seen.add(code)
        if str(frame.f_globals.get("__name__")).startswith(_OWN_LOOPS):
            self._call.note_time()
        elif _may_compute(code, frame.f_globals) and code.co_name not in _COMPREHENSIONS:
            self._may_recur.add(code)
            self._on_function(frame)

    def _on_recursion(self, frame: FrameType) -> None:
        self._may_recur.remove(code := frame.f_code)
        if any(issubclass(type(value), Tensor) for value in frame.f_locals.values()):
            heading = line_at(code.co_filename, code.co_firstlineno)
            listed = _listed(f"The recursion in {code.co_name}", heading)
            refusal = Unfusable("it calls itself", advice="Write it as a `for` statement.")
            report = functools.partial(self._call.report, listed, None, refusal, Outcome())
            self._reports.append(report)

    def _on_function(self, frame: FrameType) -> None:
        code, namespace, values = frame.f_code, frame.f_globals, [*frame.f_locals.values()]
        if _is_importing(frame):
            return
        names, owner = names_in(code), values[0] if code.co_argcount and values else None
        if has_a_loop(code) and not has_offers(code):
            for function in _functions_with(code, self._search.found):
                rewriting = rewrite(function)
                self.was_late |= rewriting is not None and rewriting.refusal is None
                if any(issubclass(type(value), (Tensor, nn.Module)) for value in values):
                    report = functools.partial(report_unreadable, self._call, rewriting, owner)
                    self._reports.append(report)
        values += [namespace[name] for name in names & namespace.keys()]
        self._search.from_values(values, names, owner)


def _depth_of(frame: FrameType) -> int:
    """How many times in a row its function has called itself."""
    callers = (each.f_code for each, _ in traceback.walk_stack(frame.f_back))
    return sum(1 for _ in itertools.takewhile(lambda code: code is frame.f_code, callers))


def _is_importing(frame: FrameType | None) -> bool:
    """Whether the frame runs for an import that the watched call has begun."""
    while frame is not None and frame.f_globals.get("__name__") != "flexsn.loops.entering":
        if frame.f_code.co_name == "<module>":
            return True
        frame = frame.f_back
    return False


def _functions_with(code: CodeType, known: list[Rewriting]) -> list[FunctionType]:
    """A frame does not tell its function, and asking the garbage collector is slow."""
    functions = [each.function for each in known if each.code is code]
    referrers = functions or gc.get_referrers(code)
    return [each for each in referrers if type(each) is FunctionType and each.__code__ is code]


def can_watch() -> bool:
    """Another profiler could not be put back. A watch for an outer call gives way."""
    profile = sys.getprofile()
    return profile is None or isinstance(getattr(profile, "__self__", None), Watch)
