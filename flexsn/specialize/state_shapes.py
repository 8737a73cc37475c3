"""Finds the shapes of a core's states, where they cannot be that of its input.

A state starts with no dimensions, so that element-wise work tells its shape. Where an operator
refuses such a state, it is tried with each width that the core's weights have. One that the
step may split is also tried with sums of those widths.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.capture.blind_spots import sees_everything
from flexsn.capture.guard import Guard, Lookup
from flexsn.capture.side_effects import SideEffectTracker
from flexsn.capture.unrolled import Check, unrolled
from flexsn.capture.walk import Scope, scope_of, walk_of
from flexsn.errors import Assignment
from flexsn.host.private_torch import tree_leaves
from flexsn.specialize.attempt import describe
from flexsn.specialize.cache import Cache
from flexsn.specialize.entry import with_batch
from flexsn.specialize.shared import may_hold_a_model, traces_of
from flexsn.stepping.step import Step
from flexsn.trace.hoisting import HoistingMode
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.tracer import Recording, isolated

_MAX_TRIES = 200
_SPLITS = {"split", "chunk", "tensor_split", "hsplit", "split_with_sizes"}
_MAX_PARTS = 4


class _Probe(HoistingMode):
    """Notes which states without dimensions take part in the call that fails."""

    origins: dict[int, tuple[Tensor, set[int]]]
    blamed: frozenset[int] | None = None
    looked: frozenset[int] = frozenset()  # For an error raised in Python, after a look at a size.
    is_split = False  # The call that fails splits its tensor.

    def call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        known = [
            self.origins[id(a)][1] for a in tree_leaves((args, kwargs)) if id(a) in self.origins
        ]
        origins = set[int]().union(*known)
        try:
            result = super().call(func, args, kwargs)
        except Exception:
            self.blamed = frozenset(origins)
            self.is_split = getattr(func, "__name__", "") in _SPLITS
            raise
        if origins and not isinstance(result, Tensor):
            self.looked = frozenset(origins)
        if origins and isinstance(result, Tensor) and result.numel() == 1:
            self.origins[id(result)] = result, origins
        return result


class _Blame(NamedTuple):
    states: frozenset[int]
    is_split: bool


def _attempt(
    step: Step, inputs: Shapes, guess: Shapes, setting: Setting, scope: Scope
) -> Shapes | _Blame:
    """The shapes of the next states, or else the states to blame."""
    tracker = SideEffectTracker(step.root(), step.holder, scope)
    shapes, found = inputs + guess, list[Shapes]()
    probe = _Probe(lambda tensor: describe(step, tracker.walk, len(shapes), tensor))

    def core(*args: Tensor) -> tuple[Tensor, ...]:
        states = args[len(inputs) :]
        probe.origins = {id(s): (s, {i}) for i, s in enumerate(states) if not guess[i]}
        nexts = step._replace(swaps=()).apply(args[: len(inputs)], states)[1]
        found.append(tuple(tuple(state.shape) for state in nexts))
        return args[0].clone(), *states

    probe.origins = {}
    with contextlib.suppress(Assignment, RuntimeError, IndexError, ValueError), tracker:
        names = step.signature.names(len(shapes))
        Recording(Step(core, step.signature, widens=False), probe, names, shapes, setting)
    blamed = probe.looked if probe.blamed is None else probe.blamed
    return found[0] if found else _Blame(blamed, probe.is_split)


def _search(
    step: Step, inputs: Shapes, setting: Setting, widths: set[int], scope: Scope
) -> Shapes | None:
    count, first = len(setting.dtypes) - len(inputs), inputs[0]
    if not isinstance(_attempt(step, inputs, (first,) * count, setting, scope), _Blame):
        return None
    parts = widths | {*first[-1:]}
    sums = {a + n * b for a in parts for b in parts for n in range(1, _MAX_PARTS if a == b else 2)}
    widths = widths | {a - b for a in widths for b in (*widths, *first[-1:]) if a > b + 1}
    frames = (
        {(first[:-1], ()), (first[:1], first[2:]), (first[:1], ())} if first[1:] else {((), ())}
    )
    pending: list[Shapes] = [((),) * count]
    seen, solutions = set[Shapes](), set[Shapes]()
    while pending and len(seen) < _MAX_TRIES:
        if (guess := pending.pop()) in seen:
            continue
        seen.add(guess)
        result = _attempt(step, inputs, guess, setting, scope)
        if not isinstance(result, _Blame):
            solutions.add(guess) if result == guess else pending.append(result)
        elif result.states:
            tried = sums if result.is_split else widths
            candidates = sorted({(*a, width, *b) for a, b in frames for width in tried})
            pending += [
                tuple(c if i in result.states else s for i, s in enumerate(guess))
                for c in candidates
            ]
    return solutions.pop() if len(solutions) == 1 and not pending else None


def infer(step: Step, inputs: Shapes, setting: Setting) -> Shapes | None:
    """None if the first input's shape will do, or the step leaves a doubt."""
    with contextlib.suppress(Exception):  # The call itself then says what is wrong.
        walk = walk_of(step)
        sizes = ([n for n in walk.values[index].shape if n > 1] for index in walk.tensors.values())
        widths = {n for own in sizes if len(own) > 1 for n in own}
        if widths or walk.names & _SPLITS:
            return _shared_search(step, inputs, setting, widths)
    return None


def _has_shape(value: Any, shape: torch.Size | None) -> bool:
    return shape is None or value.shape == shape


def guard_on_weights(step: Step) -> Check:
    """It passes while the weights from which `infer` takes the widths keep their shapes."""
    shapes, lookups, moved = {}, list[Lookup](), {0: 0}
    with contextlib.suppress(Exception):  # As in `infer`.
        walk = walk_of(step)
        shapes = {
            i: walk.values[i].shape for i in walk.tensors.values() if walk.values[i].dim() > 1
        }
    for index in sorted({each for weight in shapes for each in walk.lineage(weight)} - {0}):
        parent, get, key, *_ = walk.lookups[index - 1]
        lookups.append(Lookup(moved[parent], get, key, _has_shape, shapes.get(index)))
        moved[index] = len(lookups)
    return unrolled(Guard(tuple(lookups), ()))


def of_a_larger_batch(cache: Cache, inputs: Shapes, dtypes: tuple[Any, ...]) -> Shapes | None:
    """The shapes that were found for another batch, if its trace serves these inputs too."""
    for (others, their_dtypes), found in cache.state_shapes.copy().items():
        if their_dtypes == dtypes and inputs[0] and with_batch(others, inputs[0][0]) == inputs:
            states = found or inputs[:1] * (len(dtypes) - len(inputs))
            states = tuple(tuple(inputs[0][0] if n < 0 else n for n in shape) for shape in states)
            if cache.has_freed_the_batch_for((*inputs, *states)):
                return states
    return None


def _shared_search(step: Step, inputs: Shapes, setting: Setting, widths: set[int]) -> Shapes | None:
    """The search takes traces, so its answer is kept with the core's code, under a guard."""
    question, answers = (inputs, setting, widths), traces_of(step).state_shapes
    # Export may have left sizes free, and a guard would fix them.
    may_share = not (step.swaps or torch.compiler.is_compiling())
    if may_share:
        for asked, guard, answer in list(answers):
            if asked == question and guard.check(step.root()) is not None:
                return answer
    scope = scope_of(step, set())
    answer = isolated(lambda: _search(step, inputs, setting, widths, scope), setting)
    if may_share:
        tensors = {id(v): v for v in walk_of(step, scope).values if isinstance(v, Tensor)}
        walk = walk_of(step, scope._replace(read=tensors))
        guard = Guard(tuple(walk.lookups), ())
        if sees_everything(walk, scope.ran) and not may_hold_a_model(guard):
            answers.append((question, guard, answer))
    return answer
