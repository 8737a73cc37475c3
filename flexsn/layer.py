"""`FlexSN`: a core as a layer that holds its states."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch import rewinding
from flexsn.errors import ArgumentError
from flexsn.host.private_torch import size_hint
from flexsn.interop.spikingjelly.memory_module import MEMORIES
from flexsn.modules.base import detached
from flexsn.modules.binding import Counts
from flexsn.modules.core_module import Core, CoreModule
from flexsn.modules.states import StateHolder, rewindable, uniform_state
from flexsn.specialize.state_shapes import guard_on_weights, infer, of_a_larger_batch
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import check_inputs, check_tensors, state_type
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.tracer import is_tracing


class FlexSN(StateHolder, CoreModule):
    """A layer of neurons whose time step is `core(*inputs, *states, *static_inputs)`.

    It holds its states from call to call. A call that fails leaves them as they were.

    Args:
        core: Any callable that returns `(*outputs, *states)`.
        num_inputs: Each of the three counts is inferred when left out, and checked when given.
        num_states: A core that takes `*args` needs this one.
        num_outputs: One output is returned bare, and several as a tuple.
        example_inputs: One tensor per input and state. The core is then traced at construction, so
            that a wrong count shows at once. They restrict no later call.
        requires_grad: One flag per input and state. False detaches that argument at every step.
        step_mode: "m" takes `[T, ...]` sequences, and "s" one step a call. It can be assigned.
        backend: One of `supported_backends`. It can be assigned.
        store_state_seqs: Keep the states of every step of the latest call in `state_seqs`.
            Gradients flow through them.
        example_outputs: Templates of one step's outputs, for a call with T = 0. One of shape `()`
            or `(1,)` stands for the step's shape.
        static_inputs: Tensors that the core gets after the states, at every step. They are
            registered as parameters or buffers.
        strict: Raise `FusionError` where the core would fall back to a loop.
    """

    _transient = ("_live", "state_seqs")
    _live: list[Tensor] | None
    _memories = MEMORIES

    def __init__(
        self,
        core: Core,
        num_inputs: int | None = None,
        num_states: int | None = None,
        num_outputs: int | None = None,
        example_inputs: Sequence[Tensor] | None = None,
        requires_grad: Sequence[bool] | None = None,
        step_mode: str = "m",
        backend: str = "auto",
        store_state_seqs: bool = False,
        example_outputs: Sequence[Tensor] | None = None,
        *,
        static_inputs: Sequence[Tensor] = (),
        strict: bool = False,
    ) -> None:
        super().__init__(strict)
        self._templates = None
        if example_outputs is not None:
            check_tensors(example_outputs, "example output")
            if num_outputs not in (None, len(example_outputs)):
                raise ArgumentError(
                    f"Expected {num_outputs} example_outputs, but got {len(example_outputs)}."
                )
            num_outputs = len(example_outputs)
            self._templates = [(tuple(y.shape), y.dtype) for y in example_outputs]
        counts = Counts(num_inputs, num_states, num_outputs)
        self._bind(core, counts, example_inputs, requires_grad, static_inputs)
        self.step_mode = step_mode
        self.backend = backend
        self.store_state_seqs = store_state_seqs
        self._live = None
        self.state_seqs: list[Tensor] | None = None
        if example_inputs is not None and step_mode == "m":
            self._trace_examples(example_inputs)

    @staticmethod
    def init_states(num_states: int, step_mode: str, *args: Tensor) -> list[Tensor]:
        """The states that a sequence starts from, given the call's arguments. Override it."""
        zero = uniform_state(0.0, args[0].shape[step_mode == "m" :], state_type(args), args[0])
        return [zero.clone() for _ in range(num_states)]

    @property
    def states(self) -> list[Tensor] | None:
        """The live states, which are None before the first call and after `reset()`.

        They can be assigned, with any shapes that the core takes.
        """
        return self._live

    @states.setter
    def states(self, states: Sequence[Tensor] | None) -> None:
        check_tensors(states or (), "state")
        rewinding.before_change(self)
        if [state.shape for state in states or ()] != [state.shape for state in self._live or ()]:
            self._stepped = False  # Any input may follow.
        self._live = None if states is None else list(states)

    def _memory_names(self) -> tuple[str, ...]:
        return ("states",)

    def reset(self) -> None:
        """Forget the states, so that the next call starts a new sequence."""
        rewinding.before_change(self)
        self._set_states(_live=None, _stepped=False, _fed=None, state_seqs=None)

    def detach(self) -> None:
        """Keep the values of the states, and cut the graph behind them."""
        self._map_states(detached)

    def _emits_states(self) -> bool:
        return self.store_state_seqs and self._step_mode == "m"

    def _initial_states(self, num_states: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        if self.init_states is FlexSN.init_states:
            return self._inferred_states(num_states, inputs)
        initial = list(self.init_states(num_states, self._step_mode, *inputs))
        check_tensors(initial, "initial state")
        return initial

    @torch.compiler.assume_constant_result
    def _state_shapes(self, shapes: Shapes, dtypes: tuple[Any, ...], device: Any) -> Shapes:
        """None at all if they are the first input's. A size of -1 is that input's first."""
        known, key = self._cache.state_shapes, (shapes, dtypes)
        if not is_tracing() and self._cache.check_weights(self._step().root()) is None:
            known.clear()
            self._cache.check_weights = guard_on_weights(self._step())
        if key not in known and not is_tracing():
            setting = Setting(len(shapes), dtypes, device, False)
            found = of_a_larger_batch(self._cache, shapes, dtypes)
            found = found or infer(self._step(), shapes, setting) or ()
            known[key] = tuple((-1, *s[1:]) if s and s[:1] == shapes[0][:1] else s for s in found)
        return known.get(key) or ()

    def _inferred_states(self, num_states: int, inputs: Sequence[Tensor]) -> list[Tensor]:
        timed, dtype, x = self._step_mode == "m", state_type(inputs), inputs[0]
        shapes = tuple([each.shape[timed:] for each in inputs])
        if torch.compiler.is_compiling() or type(x) is not Tensor:
            shapes = tuple([tuple([size_hint(n) for n in shape]) for shape in shapes])  # type: ignore[misc]
        dtypes = (*[each.dtype for each in inputs], *[dtype for _ in range(num_states)])
        if not num_states or not (found := self._state_shapes(shapes, dtypes, x.device)):
            return [uniform_state(0.0, x.shape[timed:], dtype, x)] * num_states
        sizes = [[x.shape[int(timed)] if n < 0 else n for n in shape] for shape in found]
        return [uniform_state(0.0, size, dtype, x) for size in sizes]

    def _no_steps(self, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
        """From the templates. One with a single element stands for a value per neuron."""
        x, templates = inputs[0], self._templates or []
        outputs = [
            x.new_zeros((0, *(x.shape[1:] if shape in ((), (1,)) else shape)), dtype=dtype)
            for shape, dtype in templates
        ]
        sequences = [state[None][:0] for state in states] if self._emits_states() else []
        return outputs + sequences, [state.clone() for state in states]

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        outputs = self._warm_call(inputs)
        return self._forward(inputs) if outputs is None else outputs

    @rewindable
    def _forward(self, inputs: tuple[Tensor, ...]) -> Tensor | tuple[Tensor, ...]:
        timed = self._step_mode == "m"
        states, _ = self._begin(inputs, timed)
        if self._templates is not None and timed and inputs[0].shape[0] == 0:
            result = self._ended(self._no_steps(inputs, states), inputs, timed)
        else:
            result = self._advance(inputs, states, timed)
        self._binding.note(len(inputs), len(states), len(result) if type(result) is tuple else 1)
        return result

    def _begin(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[list[Tensor], dict[str, float]]:
        binding, states = self._binding, self._live
        seen = None if torch.compiler.is_compiling() else binding.seen
        check_inputs(inputs, timed, (binding.counts if seen is None else seen).inputs)
        num_states = None if seen is None else seen.states
        if num_states is None:
            num_states = binding.count_states(len(inputs))
        if states is None:
            states = self._initial_states(num_states, inputs)
        else:
            self._check_fit(states, inputs, timed)
        if len(states) != num_states:
            raise ArgumentError(f"Expected {num_states} state(s), but got {len(states)}.")
        return states, {}

    def _end(self, outputs: list[Tensor], finals: list[Tensor], timed: bool) -> Any:
        emits = self._emits_states()
        split = len(outputs) - (len(finals) if emits else 0)
        sequences = outputs[split:] if emits else None
        self._set_states(_live=list(finals), _stepped=True, state_seqs=sequences)
        return outputs[0] if split == 1 else tuple(outputs[:split])

    def _deciding_attributes(self, is_fresh: bool) -> Sequence[str] | None:
        if not is_fresh:
            return ["store_state_seqs"]
        is_default = self._live is None and self.init_states is FlexSN.init_states
        return ["store_state_seqs", "_live", "init_states"] if is_default else None

    def __getstate__(self) -> dict[str, Any]:
        """Pickles of every format have the live states under the name `_states`."""
        state = super().__getstate__()
        state["_states"] = state.pop("_live")
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["_live"] = self.__dict__.pop("_states")

    def extra_repr(self) -> str:
        name = self._binding.signature.name
        return f"{name}, backend={self._backend!r}, step_mode={self._step_mode!r}"
