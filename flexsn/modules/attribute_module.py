"""`AttributeModule`: a module whose time step reads and assigns its own memories."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import ArgumentError
from flexsn.fallback.loop import rehearse
from flexsn.host.private_torch import size_hint
from flexsn.modules import report, subclassing
from flexsn.modules.checkpointing import replayable
from flexsn.modules.live_state import LiveState
from flexsn.modules.memory_holder import MemoryHolder
from flexsn.modules.pure_step import Method, as_core
from flexsn.modules.starting_values import starting_values
from flexsn.modules.states import STEP_MODE, advance
from flexsn.stepping.signature import Signature, signature_of
from flexsn.stepping.step import Step, check_inputs, state_type
from flexsn.trace.tracer import is_tracing

_FIRST_INPUT_NAMES = ("x", "x_seq")  # A caller may use either, whatever the step calls it.
InputKinds = tuple[tuple[tuple[int, ...], torch.dtype], ...]  # The shape and type of each input.


def _appended(sequence: Any, step: Tensor) -> Tensor:
    """The sequence with one more step, or a new one if the step does not fit it."""
    continues = isinstance(sequence, Tensor) and sequence.shape[1:] == step.shape
    return torch.cat([sequence, step[None]]) if continues else step[None].clone()


class AttributeModule(MemoryHolder):
    """A subclass writes `single_step_forward`, and this class runs it as a scan.

    The first memory is the one that `store_v_seq` records.
    """

    step_mode = STEP_MODE
    _inputs: tuple[str, ...] = ()  # The names of the step's arguments.
    _never_called: tuple[subclassing.Helper, ...] = ()

    def __init__(self, step_mode: str, store_v_seq: bool, backend: str, strict: bool) -> None:
        super().__init__(strict)
        subclassing.refuse_unsupported(type(self), self._never_called)
        self.step_mode = step_mode
        self.backend = backend
        self.store_v_seq = store_v_seq
        self._inputs = signature_of(self.single_step_forward).arguments

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._type_tested = subclassing.type_tested(cls)
        if "forward" in vars(cls):
            cls.forward = replayable(cls.forward)  # type: ignore[method-assign]
        if cls.forward is not AttributeModule.forward:
            cls.forward = subclassing.refusing_steps(cls.forward)  # type: ignore[method-assign]

    # What users call and override.

    @replayable
    def forward(self, *inputs: Tensor, **named: Tensor) -> Any:
        inputs = self._by_position(inputs, named) if named else inputs
        timed = self._step_mode == "m"
        if timed and self._overrides_the_scan():
            return self._run_override(inputs)
        return self._run(inputs, timed)

    def single_step_forward(self, x: Tensor) -> Any:
        raise NotImplementedError

    @replayable
    def multi_step_forward(self, *inputs: Tensor) -> Any:
        """All steps of `[T, ...]` sequences, fused. An override runs as it is written."""
        return self._run(inputs, timed=True)

    def explain(self) -> report.Report:
        if self._step_mode == "m" and self._overrides_the_scan() and not self._cache.last_call:
            reason = "it overrides multi_step_forward, which runs as it is written"
            return report.unfused(f"{type(self).__name__} is not fused: {reason}.", reason)
        return super().explain()

    # One call.

    def _by_position(self, inputs: tuple[Tensor, ...], named: dict[str, Tensor]) -> Any:
        """All inputs in the step's order, when some were given as keywords."""
        names = self._inputs or ("x",)
        aliases = [name for name in _FIRST_INPUT_NAMES if name in named and name not in names]
        accepted = (aliases[0], *names[1:]) if aliases else names
        expected = accepted[len(inputs) : len(inputs) + len(named)]
        if sorted(expected) != sorted(named):
            raise ArgumentError(f"Expected the inputs {names}, but got the keywords {(*named,)}.")
        return (*inputs, *[named[name] for name in expected])

    def _run(self, inputs: Sequence[Tensor], timed: bool) -> Tensor | tuple[Tensor, ...]:
        """Run sequences if `timed`, or else one step."""
        check_inputs(inputs, timed)
        live, states, numbers = self._begin(inputs, timed)
        first = self._step(numbers) if numbers else None
        outputs, finals = advance(self, inputs, states, timed, first)
        v_seq = None if timed else self.v_seq  # Single steps add to it, and a sequence replaces it.
        if self.store_v_seq:
            v_seq = outputs.pop() if timed else _appended(v_seq, outputs.pop())
        live.take_back(finals, inputs, timed, v_seq=v_seq)
        if numbers and timed and len(inputs[0]) == 0:  # The first step is still to come.
            self._live = {**self._live, **numbers}
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _run_override(self, inputs: Sequence[Tensor]) -> Any:
        """Run a subclass's `multi_step_forward` on copies of the states, which it may edit."""
        check_inputs(inputs, timed=False)
        before = self._live
        _, states, numbers = self._begin(inputs, timed=True)
        copies = [state.clone() for state in states]
        self._live = {**dict(zip(self._declared.names, copies, strict=True)), **numbers}
        try:
            return self.multi_step_forward(*inputs)
        except Exception:
            self._live = before
            raise

    def _begin(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[LiveState, list[Tensor], dict[str, float]]:
        """The live state, its carry, and the numbers that the first step must see in its place."""
        if self._declared.untried and not is_tracing():
            self._settle_integers(inputs, timed)
        live = LiveState(self, self._declared.names)
        starts, numbers = starting_values(self, inputs, timed)
        return live, live.carry(inputs, timed, starts), numbers

    # The step.

    def _step(self, numbers: dict[str, float] | None = None) -> Step:
        core = functools.partial(as_core, self, self.single_step_forward, numbers or {})
        names = (*self._inputs, *self._declared.names)
        count = len(names)
        signature = Signature(type(self).__name__, names, count, count)
        return Step(core, signature, emitted=1 if self.store_v_seq else 0, holder=self)

    def _step_by(self, function: Callable[..., Any], inputs: tuple[Tensor, ...]) -> Any:
        """Take one step by a function from `(inputs, states)` to `(outputs, states)`."""
        names = self._declared.names
        outputs, states = function(inputs, tuple([getattr(self, name) for name in names]))
        self._live = dict(zip(names, states, strict=True))
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _counts(self) -> tuple[int, int]:
        return len(self._inputs) or 1, len(self._declared.names)

    def _overrides_the_scan(self) -> bool:
        own = getattr(self.multi_step_forward, "__func__", None)
        return own is not AttributeModule.multi_step_forward

    # Integer memories. `register_memory("count", 0)` may mean a value for each neuron, or a Python
    # number such as an index. The first call tries a step on zeros to tell which.

    def _settle_integers(self, inputs: Sequence[Tensor], timed: bool) -> None:
        """Turn the untried memories into ordinary attributes, if the step needs them as numbers."""
        as_int = size_hint if torch.compiler.is_compiling() else int
        kinds = tuple([(tuple([as_int(n) for n in x.shape[timed:]]), x.dtype) for x in inputs])
        if self._needs_integers(kinds, inputs[0].device):
            for name in self._declared.untried:
                present = getattr(self, name)
                self._register_plain(name, self._initial(name))
                setattr(self, name, present)
        self._declared = self._declared.with_all_tried()

    @torch.compiler.assume_constant_result
    def _needs_integers(self, kinds: InputKinds, device: torch.device) -> bool:
        """Whether a step fails with tensors for the untried memories, and runs with numbers."""
        declared = self._declared
        zeros = [torch.zeros(shape, dtype=dtype, device=device) for shape, dtype in kinds]
        numbers = {name: self._initial(name) for name in declared.untried}
        self._declared = declared.with_all_tried()  # An override may call the scan, and so ask.
        try:
            return not self._step_runs(zeros, {}) and self._step_runs(zeros, numbers)
        finally:
            self._declared = declared

    def _step_runs(self, inputs: list[Tensor], numbers: dict[str, Any]) -> bool:
        """Whether one step on these inputs raises nothing. Whatever it changes is taken back."""
        states = [inputs[0].to(state_type(inputs))] * len(self._declared.names)
        method: Method = self.single_step_forward
        if self._step_mode == "m" and self._overrides_the_scan():
            method, inputs = self.multi_step_forward, [x[None] for x in inputs]
        step = self._step()._replace(core=functools.partial(as_core, self, method, numbers))
        try:
            with torch.no_grad():  # A checkpoint would count the tensors that it saves.
                rehearse(step, inputs, states)
        except Exception:
            return False
        return True
