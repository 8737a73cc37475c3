"""`AttributeModule`: a module whose time step reads and assigns its own memories."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import ArgumentError
from flexsn.fallback.eager import rehearse
from flexsn.host.private_torch import size_hint
from flexsn.modules import report, subclassing
from flexsn.modules.memory_holder import MemoryHolder
from flexsn.modules.pure_step import Method, as_core
from flexsn.modules.states import rewindable
from flexsn.stepping.step import Signature, Step, check_inputs, signature_of, state_type
from flexsn.trace.tracer import is_tracing

_FIRST_INPUT_NAMES = ("x", "x_seq")  # A caller may use either, whatever the step calls it.
InputKinds = tuple[tuple[tuple[int, ...], torch.dtype], ...]  # The shape and type of each input.


def _appended(sequence: Any, step: Tensor) -> Tensor:
    """The sequence with one more step, or a new one if the step does not fit it."""
    continues = isinstance(sequence, Tensor) and sequence.shape[1:] == step.shape
    return torch.cat([sequence, step[None]]) if continues else step[None].clone()


def _signature(name: str, arguments: tuple[str, ...]) -> Signature:
    return Signature(name, arguments, len(arguments), len(arguments))


_known_signature = functools.lru_cache(maxsize=256)(_signature)


class AttributeModule(MemoryHolder):
    """A subclass writes `single_step_forward`, and this class runs it as a scan.

    The first memory is the one that `store_v_seq` records.
    """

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
            cls.forward = rewindable(cls.forward)  # type: ignore[method-assign]
        if cls.forward is not AttributeModule.forward:
            cls.forward = subclassing.refusing_steps(cls.forward)  # type: ignore[method-assign]

    # What users call and override.

    def forward(self, *inputs: Tensor, **named: Tensor) -> Any:
        outputs = None if named else self._warm_call(inputs)
        return self._forward(inputs, named) if outputs is None else outputs

    def single_step_forward(self, x: Tensor) -> Any:
        raise NotImplementedError

    @rewindable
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

    @rewindable
    def _forward(self, inputs: tuple[Tensor, ...], named: dict[str, Tensor]) -> Any:
        inputs = self._by_position(inputs, named) if named else inputs
        timed = self._step_mode == "m"
        if timed and self._overrides_the_scan():
            return self._run_override(inputs)
        return self._run(inputs, timed)

    def _run(self, inputs: Sequence[Tensor], timed: bool) -> Tensor | tuple[Tensor, ...]:
        """Run sequences if `timed`, or else one step."""
        states, numbers = self._begin(inputs, timed)
        outputs = self._advance(inputs, states, timed, self._step(numbers) if numbers else None)
        if numbers and timed and len(inputs[0]) == 0:  # The first step is still to come.
            self._live = {**self._live, **numbers}
        return outputs

    def _run_override(self, inputs: Sequence[Tensor]) -> Any:
        """Run a subclass's `multi_step_forward` on copies of the states, which it may edit."""
        check_inputs(inputs, timed=False)
        before = self._live
        states, numbers = self._carry(inputs, timed=True)
        copies = [state.clone() for state in states]
        self._live = {**dict(zip(self._declared.names, copies, strict=True)), **numbers}
        try:
            return self.multi_step_forward(*inputs)
        except Exception:
            self._live = before
            raise

    def _begin(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[list[Tensor], dict[str, float]]:
        check_inputs(inputs, timed)
        return self._carry(inputs, timed)

    def _carry(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[list[Tensor], dict[str, float]]:
        if self._declared.untried and not is_tracing():
            self._settle_integers(inputs, timed)
        (starts, numbers), names = self._starting_values(inputs, timed), self._declared.names
        self._check_fit([self._live[name] for name in names if name not in starts], inputs, timed)
        return [starts[name] if name in starts else self._live[name] for name in names], numbers

    def _end(self, outputs: list[Tensor], finals: list[Tensor], timed: bool) -> Any:
        v_seq = None if timed else self.v_seq  # Single steps add to it, and a sequence replaces it.
        if self.store_v_seq:
            v_seq = outputs.pop() if timed else _appended(v_seq, outputs.pop())
        live = dict(zip(self._declared.names, finals, strict=True))
        self._set_states(_live=live, _stepped=True, v_seq=v_seq)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _deciding_attributes(self, is_fresh: bool) -> Sequence[str] | None:
        if self._step_mode != "m" or self._overrides_the_scan():
            return None
        names = ["store_v_seq", "_declared", "__class__", "multi_step_forward.__func__"]
        if not is_fresh:
            return names
        if any(isinstance(self._initial(name), Tensor) for name in self._declared.names):
            return None
        return [*names, *map(self._declared.source_of, self._declared.names)]

    # The step.

    def _step(self, numbers: dict[str, float] | None = None) -> Step:
        core = functools.partial(as_core, self, self.single_step_forward, numbers or {})
        make = _signature if torch.compiler.is_dynamo_compiling() else _known_signature
        signature = make(type(self).__name__, (*self._inputs, *self._declared.names))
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
