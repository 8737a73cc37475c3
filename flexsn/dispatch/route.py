"""Chooses the path that a call takes, and gives a layer's call to the driver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.dispatch import bound, staged
from flexsn.dispatch.call import CompiledStep, Path, Prepared, Reason, note_spec
from flexsn.dispatch.disabling import is_disabled, is_switched_off
from flexsn.dispatch.driver import PATIENCE, Obstacle, drive
from flexsn.dispatch.layouts import as_stacked
from flexsn.dispatch.refusal import (
    MIXED_DEVICES,
    NOISE_IN_GRAPH,
    NOT_DENSE,
    UNSETTLED,
    fall_back,
    loop,
    report_under_dynamo,
)
from flexsn.host.private_torch import (
    MISSING,
    is_exporting,
    is_under_a_mode,
    may_break_graph,
    num_dispatch_modes,
    under_forward_ad,
    under_functorch,
    under_jit_trace,
    unseen_by_dynamo,
)
from flexsn.stepping.attributes import State
from flexsn.stepping.places import UndoLog
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step
from flexsn.trace.tracer import is_tracing

_CAN_COMPILE = not MISSING["compiling"]


def replay(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results | None:
    """What `run` would give, if a bound scan can give that without the driver."""
    return bound.replay(compiled, inputs, states) if is_plain_call() else None


def run(
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    first: Step | None = None,
) -> Results:
    """Run whole sequences. `first` is for a first step that is known to differ from the rest."""
    step = compiled.step
    passed = [*map(step.widened, states)]
    if first is not None and _peels_noise(compiled, inputs, passed):
        return _after_unseen(first, compiled, inputs, passed)
    if first is not None:
        return _after(first, compiled, inputs, passed)
    if takes_the_loop(compiled.backend):
        return loop(step, inputs, passed)
    if (obstacle := obstacle_among(inputs, passed)) is not None:
        return fall_back(compiled, inputs, passed, obstacle)
    undo_logs: list[UndoLog] = []
    try:
        if _is_observed(inputs[0]):
            results = drive(
                _LayerRun(staged.prepare, compiled, inputs, passed, undo_logs)
            ).results()
            if results is not None:
                return results
        return _run_eagerly(compiled, inputs, passed, undo_logs)
    except Exception:
        for log in undo_logs:
            log.undo()
        raise


@unseen_by_dynamo  # After a graph break, it would take the eager path for the user's code.
def _run_eagerly(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: list[Tensor], undo_logs: list[UndoLog]
) -> Results | None:
    if compiled.cache is None:
        compiled = compiled._replace(cache=compiled.find_cache())
    return drive(_LayerRun(bound.prepare, compiled, inputs, states, undo_logs)).results()


class _LayerRun(NamedTuple):
    """A call of a layer, for the driver."""

    path: Path
    compiled: CompiledStep
    inputs: Sequence[Tensor] | None  # The steps that are left, or None at the end.
    states: list[Tensor]  # Those that the core is passed.
    undo_logs: list[UndoLog]  # For any attributes with states, which a call that fails puts back.
    parts: tuple[list[Tensor], ...] = ()  # Each has the outputs of some steps.

    def is_done(self) -> bool:
        return self.inputs is None

    def results(self) -> Results | None:
        """None if nothing has been done, since the call must run outside Dynamo's graph."""
        if not self.parts:
            return None
        return [as_stacked(parts) for parts in zip(*self.parts, strict=True)], self.states

    def _after(self, outputs: list[Tensor], states: list[Tensor], left: Any = None) -> "_LayerRun":
        return _LayerRun(
            self.path, self.compiled, left, states, self.undo_logs, (*self.parts, outputs)
        )

    def _prepared(self, has_peeled: bool) -> tuple[Prepared, State]:
        assert self.inputs is not None
        prepared, state = _prepare(self.path, self.compiled, self.inputs, self.states, has_peeled)
        if not (state.attributes is None or self.undo_logs or torch.compiler.is_dynamo_compiling()):
            self.undo_logs.append(state.attributes.undo_log())
        return prepared, state

    def scan(self, has_peeled: bool) -> "_LayerRun | Obstacle":
        assert self.inputs is not None
        prepared, state = self._prepared(has_peeled)
        if prepared.run is None:
            assert prepared.reason is not None
            return Obstacle(prepared.reason, patience_for(prepared, state))
        outputs, carry = prepared.run()
        moves = () if prepared.specialization is None else prepared.specialization.moves
        if prepared.specialization is not None:
            note_spec(self.compiled.step, prepared.specialization)
        return self._after(outputs, state.take_back(carry, moves, self.inputs[0].shape[0]))

    def peel(self) -> "_LayerRun":
        assert self.inputs is not None
        first, results = [x[:1] for x in self.inputs], None
        if torch.compiler.is_dynamo_compiling() or is_exporting():
            prepared = self.path(self.compiled, self.inputs, self.states)
            is_noisy = prepared.draws and torch.compiler.is_dynamo_compiling()
            if is_noisy and not self.parts and _leaves_the_graph():
                return _LayerRun(self.path, self.compiled, None, self.states, self.undo_logs)
            if is_noisy or is_exporting():
                state = State(self.states, prepared.attributes)
                results = _staged_first_step(self.compiled, first, state)
            if results is None and is_noisy:
                _warn_of_noise(self.compiled)
        outputs, states = (
            loop(self.compiled.step, first, self.states) if results is None else results
        )
        is_last = self.inputs[0].shape[0] <= 1
        return self._after(outputs, states, None if is_last else [x[1:] for x in self.inputs])

    def fall_back(self, reason: Reason) -> "_LayerRun":
        assert self.inputs is not None
        return self._after(*fall_back(self.compiled, self.inputs, self.states, reason))


def patience_for(prepared: Prepared, state: State) -> int:
    """A delay line takes a step for each of its items to fill up."""
    held = 0 if state.attributes is None else state.attributes.count()
    return PATIENCE + len(state.passed) + held if prepared.may_settle else 0


def _prepare(
    path: Path,
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: list[Tensor],
    has_peeled: bool,
) -> tuple[Prepared, State]:
    """If the core keeps states in attributes, the call is prepared again with those in it."""
    prepared = path(compiled, inputs, states)
    state = State(states, attributes := prepared.attributes)
    if attributes is None:
        return prepared, state
    carry = state.carry() if has_peeled or not attributes.peels else None
    if carry is None or inputs[0].shape[0] == 0:
        return Prepared(reason=UNSETTLED, may_settle=True), state
    if (obstacle := obstacle_among(inputs, carry)) is not None:
        return Prepared(reason=obstacle), state
    return path(compiled.on(attributes), inputs, carry), state


def prepare(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: list[Tensor], has_peeled: bool
) -> tuple[Prepared, State]:
    """For a run that is not a layer's. Nothing runs yet, and Dynamo must not be tracing."""
    if (obstacle := obstacle_among(inputs, states)) is not None:
        return Prepared(reason=obstacle), State(states)
    path = staged.prepare if _is_observed(inputs[0]) else bound.prepare
    return _prepare(path, compiled, inputs, states, has_peeled)


def _leaves_the_graph() -> bool:
    """For a noisy step that is peeled off. In a graph, Inductor would draw its own numbers."""
    return torch.compiler.is_dynamo_compiling() and may_break_graph()


def _peels_noise(compiled: CompiledStep, inputs: Sequence[Tensor], states: list[Tensor]) -> bool:
    if not torch.compiler.is_dynamo_compiling() or takes_the_loop(compiled.backend):
        return False
    if obstacle_among(inputs, states) or not staged.prepare(compiled, inputs, states).draws:
        return False
    if not _leaves_the_graph():
        _warn_of_noise(compiled)
    return _leaves_the_graph()


def _warn_of_noise(compiled: CompiledStep) -> None:
    """It is no error even for a strict layer, since the other steps are fused."""
    if not is_exporting():
        report_under_dynamo(
            f"The first step of {compiled.step.signature.name}", False, NOISE_IN_GRAPH
        )


def _staged_first_step(
    compiled: CompiledStep, inputs: Sequence[Tensor], state: State
) -> Results | None:
    """As a scan of its own, since export drops a surrogate's backward, and Inductor draws anew.

    The step changes the form of its attributes, so it gives their tensors as further outputs.
    """
    attributes = state.attributes
    if attributes is None or attributes.peels or (first := attributes.at_first()) is None:
        return None
    held, before = [tensor.clone() for tensor in first.tensors() or ()], attributes.values()
    prepared = staged.prepare(compiled.on(first), inputs, [*state.passed, *held])
    if prepared.run is None:
        return None
    outputs, carry = prepared.run()
    passed = carry[: len(state.passed)]
    pairs = zip(before, attributes.values(), strict=True)
    if any([old is not new for old, new in pairs]):  # noqa: C419
        return outputs, passed  # It has fallen back, and the loop has run on the attributes.
    split = len(outputs) - attributes.count()
    attributes.fill([sequence[0] for sequence in outputs[split:]], (), 1)
    return outputs[:split], passed


def _after(
    first: Step, compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results:
    """Run a first step that differs in Python, and then the others as any sequence."""
    heads, states = loop(first, [_steps(x, 0, 1) for x in inputs], states)
    if inputs[0].shape[0] <= 1:
        return heads, states
    tails, states = run(compiled, [_steps(x, 1, None) for x in inputs], states)
    return [as_stacked(parts) for parts in zip(heads, tails, strict=True)], states


_after_unseen = unseen_by_dynamo(_after)


def _steps(x: Tensor, start: int, stop: int | None) -> Tensor:
    """A sparse tensor cannot be sliced."""
    if x.layout == torch.strided:
        return x[start:stop]
    return x.narrow_copy(0, start, len(range(len(x))[start:stop]))


def takes_the_loop(backend: str) -> bool:
    if backend == "torch" or under_functorch() or is_disabled():
        return True
    if torch.compiler.is_dynamo_compiling():
        return not _CAN_COMPILE
    nested = is_tracing() or under_jit_trace()
    return backend == "hop" or nested or under_forward_ad()


def obstacle_among(inputs: Sequence[Tensor], states: Sequence[Tensor]) -> tuple[str, str] | None:
    """Why no kernel can take these tensors, and the way out."""
    device, strided = inputs[0].device, torch.strided
    for tensor in (*inputs, *states):
        if tensor.layout != strided:
            return NOT_DENSE
        if tensor.device != device:
            return MIXED_DEVICES
    return None


def is_plain_call() -> bool:
    """Whether nothing records, transforms or watches the call, so that a bound scan can run it."""
    return not (
        torch.compiler.is_compiling() or is_under_a_mode() or is_tracing() or is_switched_off()
    )


def is_eager(backend: str, x: Tensor) -> bool:
    """Whether a call goes straight to the kernels."""
    return not (takes_the_loop(backend) or _is_observed(x))


def is_ordinary(x: Tensor) -> bool:
    """Whether a tensor that is made now, beside `x`, is one that a later call could use."""
    return not (_is_observed(x) or under_functorch() or under_jit_trace())


def _is_observed(x: Tensor) -> bool:
    """Whether something records the operators that run, or there is no memory behind `x`."""
    return torch.compiler.is_compiling() or num_dispatch_modes() > 0 or x.is_meta
