"""`ChangeLog`: what the objects that a core can reach held before, and how to put that back.

It knows two kinds of change. An assignment binds a name or a key to another value. A mutation
changes the contents of a container, an array, a generator or a cache.

Only this thread's changes may be taken back. If no other thread exists, every change is this
thread's. Otherwise it takes evidence, which the `FrameWatcher` supplies: the names that the
running code assigns, and the mutations that happened while that code was running.
"""

from collections.abc import Iterable
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from flexsn.capture.bytecode import facts_of
from flexsn.capture.origin import is_library
from flexsn.capture.refusals import FAMILIAR_TYPES, RANDOM_STATE, reaches_numpys_generator
from flexsn.capture.snapshot import CACHE, GENERATORS, Baseline, Contents, entries
from flexsn.capture.stand_ins import is_a_stand_in
from flexsn.capture.walk import ATOMS, Scope, Walk
from flexsn.host import threads
from flexsn.host.private_torch import MODULE_TABLES, FakeTensor, tree_leaves
from flexsn.stepping.places import ABSENT, ITEMS, LISTS, Change, Place, UndoLog
from flexsn.stepping.substitution import interceptable

# The tracker neither follows the code of these packages nor saves the parts of their objects.
TRUSTED_PACKAGES = {
    *("torch", "numpy", "triton", "flexsn"),
    *("logging", "warnings", "importlib", "threading"),
}
# With one of these, code can assign attributes that it does not name.
_REFLECTIVE_SETTERS = {
    *("setattr", "delattr", "__setattr__", "register_buffer"),
    *("__dict__", "vars", "globals"),
}
# The walk does not enter a library's object, so its parts are saved down to this depth.
_LIBRARY_DEPTH = 2


class SavedObject(NamedTuple):
    holder: Any
    name: str  # Messages call the object by this name.
    entries: dict[Any, Any]  # These are the values that it held by name or by key.
    contents: Contents | None  # This is None if the object has no contents to mutate.


class ChangeLog:
    """Saves each object when the walk first reaches it, and later compares it with that."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._baseline = Baseline(())
        self._walk: Walk  # This is the latest walk that `save_reached` was given.
        self._saved: dict[int, SavedObject] = {}  # The keys are the objects' ids.
        self._has_been_only_thread = True
        # The rest is the evidence of what this thread has done.
        self._names_assigned_by_code: set[str] = set()
        self._hooks: dict[str, str] = {}  # By such a name: how a message ends, if a hook has it.
        self._may_assign_any_name = False
        self._own_mutations: dict[int, Contents] = {}  # Each has the contents from just before it.
        self._shifted: set[int] = set()  # The ids of the lists whose items have changed places.

    # Saving.

    def start(self, within_reach: Iterable[Any]) -> None:
        """Note what these objects hold before the core begins.

        An object may join the walk while it is changed for a moment, as a module is by
        `functional_call`. What it holds at that time must not be what is put back.
        """
        self._baseline = Baseline(within_reach)

    def save_reached(self, walk: Walk) -> None:
        """Save the objects of this walk that no earlier one has reached."""
        self._walk = walk
        self._has_been_only_thread &= threads.is_alone()
        for index, value in enumerate(walk.values):
            if id(value) not in self._saved:
                self._save(value, walk.name_of(index), _LIBRARY_DEPTH)
        if reaches_numpys_generator(walk):
            self._save(np.random.rand.__self__, RANDOM_STATE)  # type: ignore[attr-defined]

    def _save(self, value: Any, name: str, depth: int = 0) -> None:
        if id(value) in self._saved or not _is_worth_saving(value):
            return
        held = self._baseline.entries(value)
        self._saved[id(value)] = SavedObject(value, name, held, self._baseline.contents(value))
        if isinstance(value, FunctionType):
            cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
            for variable, cell in cells:
                self._save(cell, variable)
        elif isinstance(value, nn.Module):
            for table in MODULE_TABLES:
                self._save(held.get(table), name)
        elif depth and _hides_its_contents(value):
            for part in held.values():
                self._save(part, name, depth - 1)

    def name_of(self, holder: Any) -> str | None:
        """The name under which an object was saved, or None if it was not saved."""
        saved = self._saved.get(id(holder))
        return None if saved is None else saved.name

    def describe(self, holder: Any) -> str:
        """How a message refers to a mutated object. Only `random`'s own generator has no name."""
        name = self.name_of(holder)
        return RANDOM_STATE if name is None or isinstance(holder, GENERATORS) else f"`{name}`"

    def describe_name(self, name: Any, how: str = "") -> str:
        """How a message refers to a name that has been assigned."""
        return f"`{name}`{how}{self._hooks.get(name, '')}"

    def present_contents(self) -> list[Contents]:
        """A fresh snapshot of every saved object that can be mutated."""
        return [saved.contents.now() for saved in self._saved.values() if saved.contents]

    # Evidence.

    def note_running(self, code: CodeType, in_hook: str) -> None:
        """This thread runs this code, and so may assign whatever the code assigns."""
        facts = facts_of(code)
        self._hooks |= dict.fromkeys(facts.stored, in_hook) if in_hook else {}
        self._names_assigned_by_code |= facts.stored
        if facts.names & _REFLECTIVE_SETTERS:
            self._may_assign_any_name = True

    def note_assignment(self, name: str) -> None:
        """This thread assigns an attribute of this name."""
        self._names_assigned_by_code.add(name)

    def note_mutation(self, before: Contents) -> None:
        """This thread mutates an object that had these contents. The earliest ones are kept."""
        self._own_mutations.setdefault(id(before.holder), before)

    def note_list_change(self, holder: Any, shifts: bool) -> None:
        """This thread changes a saved list that may hold states, and may move its items."""
        contents = self._saved[id(holder)].contents
        assert contents is not None
        self.note_mutation(contents)
        if shifts or len(holder) != len(contents.items):
            self._shifted.add(id(holder))

    def _is_only_thread(self) -> bool:
        return self._has_been_only_thread and threads.is_alone()

    def is_namespace(self, holder: Any) -> bool:
        """Whether it is a class, a Python module or the globals of a function."""
        return isinstance(holder, (type, ModuleType)) or id(holder) in self._walk.namespaces

    # Assignments.

    def own_assignments(self) -> list[Change]:
        """What this thread has assigned so far."""
        is_only_thread = self._is_only_thread()
        found = (each for saved in self._saved.values() for each in _assignments_to(saved))
        return [each for each in found if self._is_own(each, is_only_thread)]

    def own_list_changes(self) -> list[Change]:
        """The items that this thread has replaced, or all of a list's together if they move.

        A list that the core has made is left out, as it is a part of the place that holds it.
        """
        found = []
        for contents in self._own_mutations.values():
            holder = contents.holder
            if not (isinstance(holder, LISTS) and self._baseline.has(holder)):
                continue
            if id(holder) in self._shifted:
                found.append(Change(Place(holder, ITEMS), contents.items, tuple(holder)))
            else:
                pairs = enumerate(zip(contents.items, holder, strict=False))
                found += [
                    Change(Place(holder, i), old, new) for i, (old, new) in pairs if old is not new
                ]
        return found

    def _is_own(self, assigned: Change, is_only_thread: bool) -> bool:
        name = self._variable_name(assigned)
        if is_traced(assigned.new) or name in self._names_assigned_by_code:
            return True
        if not (is_only_thread or self._may_assign_any_name):
            return False
        # Globals also change for reasons that have nothing to do with the core.
        return name in self._walk.names or not self.is_namespace(assigned.place.holder)

    def _variable_name(self, assigned: Change) -> Any:
        """The name that the code uses. A closure cell's one key is not its variable's name."""
        is_cell = type(assigned.place.holder) is CellType
        return self.name_of(assigned.place.holder) if is_cell else assigned.place.key

    # Taking back.

    def undo_assignments(self, assignments: list[Change]) -> list[str]:
        """Put back the old values, and return a description of each for a message."""
        log = UndoLog()
        log.add(assignments)
        log.undo()
        return [self.describe_name(self._variable_name(assigned)) for assigned in assignments]

    def undo_mutations(self) -> list[Any]:
        """Restore what this thread has mutated, and return those objects."""
        is_only_thread = self._is_only_thread()
        originals = [saved.contents for saved in self._saved.values() if saved.contents]
        own = [each for each in originals if is_only_thread or self._is_filled_cache(each.holder)]
        undone = []
        for contents in (*self._own_mutations.values(), *own):
            if contents.changed():
                contents.restore()
                undone.append(contents.holder)
        return undone

    def _is_filled_cache(self, holder: Any) -> bool:
        """Whether it is a `functools.cache` whose function has run in this thread."""
        if not isinstance(holder, CACHE):
            return False
        return getattr(holder.__wrapped__, "__code__", None) in self._scope.ran


def is_traced(value: Any) -> bool:
    """Whether a value is or holds a tensor that a trace has made."""
    may_hold_tensors = isinstance(value, (Tensor, list, tuple, dict))
    return may_hold_tensors and any(type(leaf) is FakeTensor for leaf in tree_leaves(value))


def holds_tensors(value: Any) -> bool:
    may_hold_tensors = isinstance(value, (Tensor, list, tuple, dict))
    return may_hold_tensors and any(isinstance(leaf, Tensor) for leaf in tree_leaves(value))


def _is_worth_saving(value: Any) -> bool:
    if isinstance(value, (*ATOMS, tuple, Tensor)):
        return False
    module = type(value).__module__
    # Locks and loggers keep books of their own, and an operator notes facts about itself lazily.
    return module.partition(".")[0] not in ("threading", "logging") and module != "torch._ops"


def _hides_its_contents(value: Any) -> bool:
    """Whether it is a library's object whose parts hold the user's data, as a queue's do."""
    module = type(value).__module__
    is_trusted = module.partition(".")[0] in TRUSTED_PACKAGES
    return is_library(module) and not is_trusted and not isinstance(value, FAMILIAR_TYPES)


def _assignments_to(saved: SavedObject) -> list[Change]:
    """What any thread has assigned in this object since it was saved."""
    before, after = saved.entries, entries(saved.holder)
    found = []
    for key in {**before, **after}:
        old, new = before.get(key, ABSENT), after.get(key, ABSENT)
        if new is not old and not _is_interception(old, new):
            found.append(Change(Place(saved.holder, key), old, new))
    return found


def _is_interception(old: Any, new: Any) -> bool:
    """Whether the new value is only flexsn's own stand-in for a built-in or a `Function.apply`."""
    replacement = interceptable(old)
    return is_a_stand_in(new) or (replacement is not old and replacement == new)
