"""Runs a traced step once more, on ordinary tensors, to see that it makes the same calls.

A step that can tell a traced tensor from the loop's, or whose numbers come from somewhere that no
guard sees, makes other calls the second time. None of them is computed: each is answered from the
trace. So this draws no noise and touches no device, and it works under `torch.compile` too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flexsn.capture.origin import is_called_by_user, user_line
from flexsn.capture.pausing import unwatched
from flexsn.capture.walk import ATOMS
from flexsn.errors import Unfusable
from flexsn.host.private_torch import (
    FakeTensor,
    is_alias_of,
    tree_leaves,
    tree_map_only,
    under_fx,
    without_function_modes,
)
from flexsn.stepping.step import Step
from flexsn.stepping.substitution import Substitution
from flexsn.trace.setting import Setting
from flexsn.trace.symbols import is_symbol
from flexsn.trace.tracer import Recording, as_in
from flexsn.trace.transcript import Exchange, plain_attribute


class _Ended(BaseException):
    """The second run cannot go on. It is no Exception, which the step might catch."""


def _spelling(value: Any) -> Any:
    """What counts of an argument that is not a tensor."""
    if is_symbol(value):
        return repr(value.formula)
    if isinstance(value, slice):
        return [*map(_spelling, (value.start, value.stop, value.step))]
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return repr(value) if isinstance(value, ATOMS) else isinstance(value, Tensor) or type(value)


class _Witness(Substitution):
    inlines_scripts = True

    def __init__(self, transcript: Sequence[Exchange]) -> None:
        super().__init__(())
        self._expected = iter(transcript)
        self._blanks: dict[int, Tensor] = {}  # By the id of the traced tensor that each stands for.
        self._traced: dict[int, Tensor] = {}  # By the id of a blank.
        self.difference: str | None = None  # The user's line at which the two runs part.

    def blank_for(self, traced: Tensor) -> Tensor:
        """It has the class and the shape of the loop's tensor, and the memory of one number."""
        if type(traced) is not FakeTensor:
            return traced
        if id(traced) not in self._blanks:
            blank = torch.zeros((), dtype=traced.dtype, device="cpu").expand(traced.shape).detach()
            self._blanks[id(traced)] = blank.requires_grad_(traced.requires_grad)
            self._traced[id(blank)] = traced
        return self._blanks[id(traced)]

    def _is_same(self, given: Any, expected: Any) -> bool:
        if not (isinstance(given, Tensor) and isinstance(expected, Tensor)):
            return bool(_spelling(given) == _spelling(expected))
        if type(expected) is not FakeTensor:
            return given is expected
        # An `autograd.Function` may return another object for a tensor, which no mode sees.
        traced = self._traced.get(id(given), expected)
        return traced is expected or is_alias_of(traced, expected)

    def are_same(self, given: Any, expected: Any) -> bool:
        ours, theirs = tree_leaves(given), tree_leaves(expected)
        return len(ours) == len(theirs) and all(map(self._is_same, ours, theirs))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with unwatched(), without_function_modes():
            if name := plain_attribute(func):
                return getattr(self._traced.get(id(args[0]), args[0]), name)
            return self._answer(func, args, kwargs or {})

    def _answer(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        expected = next(self._expected, None)
        if expected and expected.func == func and self.are_same((args, kwargs), expected.arguments):
            if expected.changes_the_thread:
                return func(*args, **kwargs)
            return tree_map_only(Tensor, self.blank_for, expected.result)
        # Torch's own Python takes other ways for a traced tensor, to the same results.
        is_users = is_called_by_user() or bool(expected and expected.is_users)
        if is_users and getattr(func, "__name__", "") not in vars(FakeTensor):
            self.difference = user_line()
        raise _Ended

    def check_end(self, results: list[Tensor], expected: list[Tensor]) -> None:
        with without_function_modes():
            rest = any(each.is_users for each in self._expected)
            self.difference = "" if rest or not self.are_same(results, expected) else None


def check_it_repeats(step: Step, recording: Recording, setting: Setting) -> None:
    """Raises Unfusable. It must run in the tracing thread, and under a tracker."""
    if under_fx():  # Its records of the running modules would not survive a run that ends early.
        return
    witness, split = _Witness(recording.transcript), setting.num_inputs
    tensors = [witness.blank_for(leaf.tensor) for leaf in recording.arguments]
    try:
        with as_in(setting), witness:
            outputs, states = step.apply(tensors[:split], tensors[split:])
        witness.check_end([*outputs, *states], recording.returned)
    except (_Ended, Exception):  # Autograd or export may refuse a blank, which shows nothing.
        pass
    if witness.difference is not None:
        cause = (
            "it does something else when it runs again on ordinary tensors than when it is traced"
        )
        advice = "Do not ask for a tensor's class or its private attributes there."
        raise Unfusable(cause, witness.difference, advice)
