"""Makes the second run of a function under `torch.utils.checkpoint` repeat the first.

By then the states have moved on, or have been reset. So the first run writes in a `StateLog`
whatever states it comes to, however it reaches them. The second run is given those, and when it
ends the later ones are put back.
"""

import contextlib
import copy
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.capture.stateful import Role, Roles, Stateful
from flexsn.capture.walk import ATOMS
from flexsn.dispatch.call import CompiledStep
from flexsn.host.private_checkpoint import around_second_runs, before_compiled_runs
from flexsn.host.private_torch import (
    checkpoints,
    is_reentrant,
    may_be_in_checkpoint,
    tree_leaves,
    tree_map_only,
    unseen_by_dynamo,
    without_modes,
)
from flexsn.specialize.cache import SEQUENCES, TraceLimit
from flexsn.specialize.entry import Hit, variant_of
from flexsn.stepping.attributes import Attributes
from flexsn.stepping.places import ABSENT, Place, UndoLog
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.tracer import is_tracing


@dataclass
class _Copy:
    """It has no graph. That graph could lead back to whatever keeps the copy."""

    values: Tensor
    requires_grad: bool


def _is_learnt(tensor: Tensor) -> bool:
    return isinstance(tensor, torch.nn.Parameter) or (tensor.is_leaf and tensor.requires_grad)


def _saved(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf if _is_learnt(leaf) else _Copy(leaf.detach().clone(), leaf.requires_grad)
    return leaf if leaf is ABSENT or isinstance(leaf, ATOMS) else _copied_object(leaf)


def _copied_object(value: Any) -> Any:
    """A memory may be any object, and torch refuses to copy the tensors in it that have a graph."""

    class Detaching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            if func is Tensor.__deepcopy__ and not args[0].is_leaf:
                return args[0].detach().requires_grad_().clone()
            return func(*args, **kwargs or {})

    with torch.enable_grad(), Detaching():
        return copy.deepcopy(value)


def _is_alike(saved: Any, present: Any) -> bool:
    """Tensors may differ by rounding, since a GPU need not compute the same bits twice."""
    if not isinstance(saved, (_Copy, Tensor)):
        if type(saved) is not type(present):
            return False
        return saved is present or not isinstance(saved, ATOMS) or bool(saved == present)
    values = saved.values if isinstance(saved, _Copy) else saved.detach()
    if not isinstance(present, Tensor):
        return False
    if (values.shape, values.dtype) != (present.shape, present.dtype):
        return False
    return values.is_meta or torch.allclose(values, present.detach(), equal_nan=True)


class SavedState:
    """The caller's dispatch modes see none of this, as a selective checkpoint counts operators."""

    def __init__(self, place: Place, role: Role) -> None:
        self._place, self._role, self._value = place, role, place.get()
        if role is not Role.KEPT:
            with without_modes():
                self._value = tree_map_only(object, _saved, self._value)

    def is_present(self) -> bool:
        """Whether the attribute holds these tensors and numbers now."""
        saved, present = tree_leaves(self._value), tree_leaves(self._place.get())
        with without_modes():
            return len(saved) == len(present) and all(map(_is_alike, saved, present))

    def load(self, on_gradient: Callable[[Tensor | None], None] | None = None) -> None:
        """Give the attribute a copy. `on_gradient` is a hook for the tensors that are carried."""
        hook = on_gradient if self._role is Role.CARRIED else None

        def loaded(leaf: Any) -> Any:
            if not isinstance(leaf, _Copy):
                return _saved(leaf)
            tensor = leaf.values.clone() if leaf.values.is_inference() else leaf.values.detach()
            if hook and (tensor.is_floating_point() or tensor.is_complex()):
                tensor.requires_grad_().register_hook(hook)
            else:
                tensor.requires_grad_(leaf.requires_grad)
            return tensor.clone()

        if self._role is Role.KEPT:
            self._place.set(self._value)
            return
        with without_modes(), torch.inference_mode(False), torch.enable_grad():
            self._place.set(tree_map_only(object, loaded, self._value))


_REENTRANT = (
    "A layer carried states into a checkpoint with use_reentrant=True, which passes no gradient "
    "back through them. Use use_reentrant=False, or reset the layer at the start of the function."
)
_EDITED = (
    "A checkpointed function changed a state before it called compiled code, in a way that "
    "its second run cannot repeat. Assign a new tensor that is not changed in place, as in "
    "`node.v = node.v * 0.5`, or do it outside the checkpoint."
)


def _refuse_gradient(gradient: Tensor | None) -> None:
    if gradient is not None:
        raise RuntimeError(_REENTRANT)


class Found(NamedTuple):
    """A cache entry that a first run took, and the attributes in which its core keeps states."""

    hit: Hit
    attributes: Roles


class StateLog:
    """What the first run of one checkpoint has found."""

    def __init__(self, reentrant: bool) -> None:
        self.reentrant = reentrant
        # The states from before the function touched them. Only flexsn's layers tell of that, and
        # compiled code, whose guards must see them.
        self.at_start: dict[Place, SavedState] = {}
        # The states that the first step started from, after whatever the function did to them.
        self.at_step: dict[Place, SavedState] = {}
        self.compiled: set[Place] = set()  # Those that compiled code was the first to touch.
        self.found: dict[Any, list[Found]] = defaultdict(list)  # By what was asked of which cache.
        self._start_over()

    def _start_over(self) -> None:
        self._stepped: set[Place] = set()
        self._checked: set[Place] = set()
        self._asked: Counter[Any] = Counter()
        self._error: str | None = None

    def _load(self, state: SavedState) -> None:
        """A reentrant checkpoint differentiates its second run, and must not lose a gradient."""
        state.load(_refuse_gradient if self.reentrant else None)

    @contextlib.contextmanager
    def second_run(self) -> Iterator[None]:
        later = UndoLog(self.at_start | self.at_step)
        self._start_over()
        try:
            for state in self.at_start.values():
                self._load(state)
            yield
        finally:  # Checkpoint ends a second run by an exception, once it has what it needs.
            later.undo()
            if self._error is not None:
                raise RuntimeError(self._error)

    def rewind(self, attributes: Roles) -> None:
        """Before the first step of a second run."""
        for place in attributes:
            if place in self.at_step and place not in self._stepped:
                self._stepped.add(place)
                # What the function has assigned keeps its graph, if that is differentiated.
                if not (self.reentrant and self.at_step[place].is_present()):
                    self._load(self.at_step[place])

    def check(self, attributes: Roles) -> None:
        """Before compiled code in a second run. A guard can neither rewind nor raise."""
        for place in attributes:
            if place in self.compiled and place not in self._checked:
                self._checked.add(place)
                if not self.at_start[place].is_present():
                    self._error = _EDITED

    def next_found(self, question: Any) -> Found | None:
        self._asked[question] += 1
        answers = self.found.get(question, [])
        return answers[self._asked[question] - 1] if self._asked[question] <= len(answers) else None


class Runs(NamedTuple):
    """The checkpoints that this thread is in."""

    firsts: list[Any]  # Those that run their function for the first time.
    second: StateLog | None  # That of the one around them, which runs it again.

    def logs(self) -> Iterator[StateLog]:
        for checkpoint in self.firsts:
            if "flexsn_log" not in vars(checkpoint):
                checkpoint.flexsn_log = StateLog(is_reentrant(checkpoint))
                around_second_runs(checkpoint, checkpoint.flexsn_log.second_run)
            yield checkpoint.flexsn_log

    def before_step(self, attributes: Roles) -> None:
        if self.second is not None:
            self.second.rewind(attributes)
        for log in self.logs():
            for place, role in attributes.items():
                if place not in log.at_step:
                    log.at_step[place] = state = SavedState(place, role)
                    if isinstance(place.holder, Stateful):
                        log.at_start.setdefault(place, state)

    def before_change(self, attributes: Roles, compiled: bool = False) -> None:
        if compiled and self.second is not None:
            self.second.check(attributes)
        for log in self.logs():
            for place, role in attributes.items():
                if place not in log.at_start and place not in log.at_step:
                    log.at_start[place] = SavedState(place, role)
                    if compiled and role is not Role.KEPT:
                        log.compiled.add(place)


def _runs() -> Runs | None:
    if not may_be_in_checkpoint() or is_tracing():
        return None
    firsts, second = checkpoints()
    log = getattr(second, "flexsn_log", None)
    return Runs(firsts, log) if firsts or log else None


def _attributes_at(holder: Any, key: Any, role: Role) -> Roles:
    """The states of one of flexsn's layers belong together, so one stands for all."""
    own = holder._state_attributes() if isinstance(holder, Stateful) else {}
    return own if key is None or Place(holder, key) in own else {Place(holder, key): role}


# Layers.

_stepping = threading.local()


@unseen_by_dynamo
def _enter(layer: Stateful) -> Any:
    if runs := _runs():
        runs.before_step(layer._state_attributes())
    outer, _stepping.layer = getattr(_stepping, "layer", None), layer
    return outer


def step_layer(layer: Stateful, run: Callable[[], Any]) -> Any:
    """Make a call that steps a layer, outside compiled code."""
    outer = _enter(layer)
    try:
        return run()
    finally:
        _stepping.layer = outer


@unseen_by_dynamo
def _note_change(layer: Stateful) -> None:
    if getattr(_stepping, "layer", None) is not layer and (runs := _runs()):
        runs.before_change(layer._state_attributes())


def before_change(layer: Stateful) -> None:
    """A layer calls this before its states are assigned or reset."""
    if torch.compiler.is_dynamo_compiling():
        watch(layer, None, True)
    elif may_be_in_checkpoint() and not (
        torch.is_inference_mode_enabled() or torch.compiler.is_compiling()
    ):
        _note_change(layer)


# Compiled code.


@torch.compiler.assume_constant_result
def _guard_holder(key: Any, tracked: bool) -> bool:
    def notify(holder: Any) -> None:
        if runs := _runs():
            role = Role.CARRIED if tracked else Role.EDITED
            runs.before_change(_attributes_at(holder, key, role), compiled=True)

    before_compiled_runs("holder", key, notify)
    return True


def watch(holder: Any, key: Any, tracked: bool) -> None:
    """Under Dynamo: the graph changes this attribute, or with no key, the states of this layer."""
    _guard_holder(key, tracked)


def watch_attributes(attributes: Attributes) -> None:
    for holder, place in zip(attributes.holders, attributes.places, strict=True):
        watch(holder, place.key, place.tracked)


# Cores that keep states in attributes.


def _discovered(hit: Hit) -> Roles:
    if (discovery := hit.entry.specialization.discovery) is None:
        return {}
    found: Roles = {}
    for place in (*discovery.places, *discovery.lasting):
        role = Role.CARRIED if place.tracked else Role.EDITED
        found |= _attributes_at(hit.values[place.holder], place.key, role)
    return found


def find(
    compiled: CompiledStep, shapes: Shapes, setting: Setting, limit: TraceLimit = SEQUENCES
) -> Hit:
    """As `CompiledStep.find`, but a second run gets the first one's entry, with its states.

    A newer entry may hold too, and would save other tensors for the backward pass.
    """
    runs = _runs() if setting.grad else None
    if runs is None:
        hit = compiled.find(shapes, setting, limit)
        if hit.entry.specialization.discovery and not setting.grad and (runs := _runs()):
            runs.before_step(_discovered(hit))
        return hit
    question = compiled.cache, shapes, setting, variant_of(compiled.step)
    earlier, values = runs.second and runs.second.next_found(question), None
    if earlier:
        runs.before_step(earlier.attributes)
        values = earlier.hit.entry.guard.check(compiled.step.root())
    if earlier and values is not None:
        hit = earlier.hit._replace(values=values)
    else:
        hit = compiled.find(shapes, setting, limit)
    runs.before_step(attributes := _discovered(hit))
    for log in runs.logs():
        log.found[question].append(Found(hit._replace(values=[]), attributes))
    return hit
