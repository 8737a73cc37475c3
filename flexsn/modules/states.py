"""`StateHolder`: a layer that keeps its states from one call to the next, and how it is called."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter, is_
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from flexsn.dispatch import rewinding, route, single
from flexsn.dispatch.bound import BoundScan
from flexsn.errors import ShapeError
from flexsn.host.lru import put_first
from flexsn.host.private_torch import may_be_in_checkpoint
from flexsn.modules.base import BACKENDS_BY_MODE, IN_ANY_MODE, ScanModule, StepShapes
from flexsn.runtime import priority
from flexsn.runtime.constants import uniform
from flexsn.stepping.plain_loop import Results, own_copies
from flexsn.stepping.step import Step
from flexsn.trace.setting import modes_of

F = TypeVar("F", bound=Callable[..., Any])
_MAX_PER_KEY = 8


def uniform_state(value: float, shape: Sequence[int], dtype: torch.dtype, like: Tensor) -> Tensor:
    """A state that is one number everywhere. It takes no memory, and nothing writes to it."""
    if route.is_ordinary(like):
        return uniform(value, shape, dtype, like.device)
    return torch.full((), value, dtype=dtype, device=like.device).expand(shape)


def check_width(x: Tensor, weight: Tensor) -> None:
    """Not in a neuron's own code, where asking for a size ties a trace to the batch size."""
    if isinstance(x, Tensor) and x.shape[-1:] != weight.shape[1:]:
        raise ShapeError(
            f"Expected an input whose last dimension fits the weight of shape "
            f"{tuple(weight.shape)}, but got one of shape {tuple(x.shape)}."
        )


def rewindable(method: F) -> F:
    """For the methods that step a layer, which a checkpoint may call again from the old states."""

    @functools.wraps(method)
    def stepping(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            rewinding.before_change(self)
        elif may_be_in_checkpoint() and not torch.compiler.is_compiling():
            return rewinding.step_layer(self, functools.partial(method, self, *args, **kwargs))
        return method(self, *args, **kwargs)

    return stepping  # type: ignore[return-value]


def _unlike_shapes(
    states: Sequence[Tensor], inputs: Sequence[Tensor], timed: bool
) -> StepShapes | None:
    """The shapes of one step of the inputs, or None if all states have the first input's shape."""
    shape = inputs[0].shape[timed:]
    for state in states:
        if state.shape != shape:
            return [tuple(x.shape[timed:]) for x in inputs]
    return None


class _WarmCall(NamedTuple):
    """What a layer has decided for a call that one bound scan has run."""

    read: Callable[[Any], tuple[Any, ...]]  # It gives the attributes that the decisions rest on.
    expected: tuple[Any, ...]  # They must be these very objects.
    is_fresh: bool  # The call starts a new sequence.
    starts: list[Tensor] | None  # The first states of a new sequence, if they are constants.
    scan: BoundScan
    num_states: int
    fed: StepShapes | None  # What the call leaves in `_fed`.


def _key_of(inputs: Sequence[Tensor]) -> Any:
    x = inputs[0]
    return x.shape, len(inputs), modes_of(x), priority.current, torch.is_grad_enabled()


class StateHolder(ScanModule):
    """Its states lie in the attribute `_live`, where export, copies and checkpoints look for them.

    A call is `_begin`, `_advance` and `_end`.
    """

    _lent: Any = ()  # The initial values that have been handed out, and may have been edited.

    @property
    def step_mode(self) -> str:
        return self._step_mode

    @step_mode.setter
    def step_mode(self, mode: str) -> None:
        if mode not in BACKENDS_BY_MODE:
            raise ValueError(f"Expected the step_mode 's' or 'm', but got {mode!r}.")
        if (listed := getattr(self, "supported_step_mode", None)) and mode not in listed():
            name = type(self).__name__
            raise ValueError(f"Expected a step_mode among {listed()} for {name}, but got {mode!r}.")
        if self._backend not in (*BACKENDS_BY_MODE[mode], *IN_ANY_MODE):
            raise ValueError(
                f"step_mode={mode!r} needs a backend among {BACKENDS_BY_MODE[mode]}, but it is "
                f"{self._backend!r}. Assign the backend first."
            )
        self._step_mode = mode

    def _begin(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[list[Tensor], dict[str, float]]:
        """Check the inputs. It gives the carry, and any numbers that the first step must see."""
        raise NotImplementedError

    def _end(self, outputs: list[Tensor], finals: list[Tensor], timed: bool) -> Any:
        """Keep what the call leaves behind, and give what it returns."""
        raise NotImplementedError

    def _deciding_attributes(self, is_fresh: bool) -> Sequence[str] | None:
        """Those that a call reads, beside what its step does. None if it must always be made anew.

        A fresh call's first states must follow from them too.
        """
        raise NotImplementedError

    def _check_fit(self, states: Sequence[Tensor], inputs: Sequence[Tensor], timed: bool) -> None:
        """For the states that go on from an earlier call."""
        shapes = _unlike_shapes(states, inputs, timed) if states and self._stepped else None
        if shapes and shapes != self._fed:
            raise ShapeError(
                f"Expected steps that match the live states, of shape "
                f"{', '.join(str(tuple(state.shape)) for state in states)}, but got steps of shape "
                f"{', '.join(map(str, shapes))}. Call reset() before a new sequence or batch size."
            )

    def _advance(
        self, inputs: Sequence[Tensor], states: list[Tensor], timed: bool, first: Step | None = None
    ) -> Any:
        """Run sequences if `timed`, or else one step. `first` is for a first step that differs."""
        compiled, replayed = self._compiled(), None
        if timed:
            replayed = route.replay(compiled, inputs, states) if first is None else None
            results: Results = replayed or route.run(compiled, inputs, states, first)
        else:
            fused = single.run(compiled, inputs, states) if first is None else None
            results = fused or (first or compiled.step).apply(inputs, own_copies(states))
        if replayed and not compiled.step.swaps:
            self._remember(inputs, states, _unlike_shapes(results[1], inputs, timed))
        return self._ended(results, inputs, timed)

    def _ended(self, results: Results, inputs: Sequence[Tensor], timed: bool) -> Any:
        if fed := _unlike_shapes(results[1], inputs, timed):
            self._fed = fed
        return self._end(results[0], results[1], timed)

    def _remember(
        self, inputs: Sequence[Tensor], states: list[Tensor], fed: StepShapes | None
    ) -> None:
        is_fresh = not (self._live or self._lent)
        if (names := self._deciding_attributes(is_fresh)) is None:
            return
        read = attrgetter("_step_mode", "_backend", "strict", *names)
        # A GPU's constants belong to a stream, or to a CUDA graph.
        starts = states if is_fresh and inputs[0].is_cpu else None
        warm = _WarmCall(
            read, read(self), is_fresh, starts, self._cache.last_bound, len(states), fed
        )
        put_first(self._cache.bound, _key_of(inputs), warm, _MAX_PER_KEY)

    def _warm_call(self, inputs: Sequence[Tensor]) -> Any:
        """What the call returns, if it is like one that has been remembered. Otherwise None."""
        is_sequence = self._step_mode == "m" and len(inputs) > 0
        if not (is_sequence and route.is_plain_call() and type(inputs[0]) is Tensor):
            return None
        cache, is_fresh = self._cache, not (self._live or self._lent)
        for warm in cache.bound.find(_key_of(inputs)) or ():
            try:
                if warm.is_fresh is not is_fresh or not all(
                    map(is_, warm.read(self), warm.expected)
                ):
                    continue
            except AttributeError:  # A method has been replaced by a plain function.
                continue
            goes_on = self._stepped and self._fed == warm.fed  # The guard then checks the shapes.
            states = warm.starts or (live_values(self) if goes_on else None)
            states, numbers = (states, None) if states else self._begin(inputs, True)
            step = self._step()
            if numbers or step.swaps or len(states) != warm.num_states:
                return None
            if results := warm.scan.replay(step, [*inputs, *states]):
                cache.note_call(warm.scan, is_as_written=True)
                if warm.fed:
                    self.__dict__["_fed"] = warm.fed
                return self._end(results[0], results[1], True)
        return None


def live_values(layer: ScanModule) -> list[Any]:
    """The states that a layer holds now. A neuron's may be numbers that the user has assigned."""
    live = layer._live
    return list(live.values() if isinstance(live, dict) else live or ())
