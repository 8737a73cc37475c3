"""Chooses the path that a call takes, and peels off the first steps where they differ."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch import eager, staged
from flexsn.dispatch.call import Path, Prepared
from flexsn.dispatch.compiled_step import CompiledStep
from flexsn.dispatch.disabling import is_disabled
from flexsn.dispatch.orders import as_stacked
from flexsn.dispatch.pinned import loop
from flexsn.dispatch.refusal import (
    MIXED_DEVICES,
    NOISE_IN_GRAPH,
    NOT_DENSE,
    UNSETTLED,
    as_refusal,
    fall_back,
    refused,
    report_under_dynamo,
)
from flexsn.host.private_torch import (
    MISSING,
    is_exporting,
    may_break_graph,
    num_dispatch_modes,
    under_forward_ad,
    under_functorch,
    under_jit_trace,
    unseen_by_dynamo,
)
from flexsn.stepping.loop import Results
from flexsn.stepping.places import Attributes
from flexsn.stepping.state import State
from flexsn.stepping.step import Step
from flexsn.stepping.trees import Form
from flexsn.trace.tracer import is_tracing

_CAN_COMPILE = not MISSING["compiling"]
_MAX_PEELED = 4  # Steps, besides one for each state.
_Found = tuple[Attributes, list[Any]]  # With what they held, which a call that fails puts back.


def run(
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    first: Step | None = None,
) -> Results:
    """Run whole sequences. `first` is for a first step that is known to differ from the rest."""
    step = compiled.step
    passed = [step.widened(state) for state in states]
    if first is not None and _peels_noise(compiled, inputs, passed):
        return _after_unseen(first, compiled, inputs, passed)
    if first is not None:
        return _after(first, compiled, inputs, passed)
    if takes_the_loop(compiled.backend):
        return loop(step, inputs, passed)
    if (obstacle := obstacle_among(inputs, passed)) is not None:
        return fall_back(compiled, inputs, passed, obstacle)
    found: list[_Found] = []
    try:
        if _is_observed(inputs[0]) and (
            results := _scan(staged.prepare, compiled, inputs, State(passed), found)
        ):
            return results
        return _scan_eagerly(compiled, inputs, State(passed), found)
    except Exception:
        if found and not torch.compiler.is_dynamo_compiling():
            attributes, values = found[0]
            attributes.assign(values)
        raise


def _scan(
    path: Path, compiled: CompiledStep, inputs: Sequence[Tensor], state: State, found: list[_Found]
) -> Results | None:
    """Peel off steps until the others are all alike. `found` gets any attributes with states.

    It gives None, and has then done nothing, if the call must run outside Dynamo's graph.
    """
    peeled: list[list[Tensor]] = []
    while True:
        held = 0 if state.attributes is None else state.attributes.count()
        may_peel = len(peeled) < len(state.passed) + held + _MAX_PEELED
        prepared = path(compiled, inputs, state.passed, may_peel)
        draws = prepared.draws
        if (attributes := prepared.attributes) is not None:
            if not found:
                found.append((attributes, attributes.values()))
            state = State(state.passed, attributes)
            if len(peeled) > 0 or not attributes.peels:
                prepared = _with_attributes(path, compiled, inputs, state, may_peel)
        if prepared.run is not None:
            outputs, carry = prepared.run()
            moves = () if prepared.specialization is None else prepared.specialization.moves
            passed = state.take_back(carry, moves, inputs[0].shape[0])
            if compiled.step.forms is not None:
                _note_form(compiled.step.forms, prepared)
            break
        if draws and not peeled and _leaves_the_graph():
            return None
        outputs, carry = _first_step(path, compiled, [x[:1] for x in inputs], state, draws)
        passed = state.take_back(carry, (), 1)
        if inputs[0].shape[0] <= 1:
            break
        state = State(passed, state.attributes)
        peeled.append(outputs)
        inputs = [x[1:] for x in inputs]
    return [as_stacked(parts) for parts in zip(*peeled, outputs, strict=True)], passed


def _leaves_the_graph() -> bool:
    """For a noisy step that is peeled off. In a graph, Inductor would draw its own numbers."""
    return torch.compiler.is_dynamo_compiling() and may_break_graph()


def _peels_noise(compiled: CompiledStep, inputs: Sequence[Tensor], states: list[Tensor]) -> bool:
    if not torch.compiler.is_dynamo_compiling() or takes_the_loop(compiled.backend):
        return False
    if obstacle_among(inputs, states) or not staged.prepare(compiled, inputs, states, True).draws:
        return False
    if not _leaves_the_graph():
        _warn_of_noise(compiled)
    return _leaves_the_graph()


def _note_form(forms: list[Form], prepared: Prepared) -> None:
    """Kernels do not call the core, which would otherwise do this."""
    if prepared.specialization is not None and prepared.specialization.form is not None:
        forms.append(prepared.specialization.form)


@unseen_by_dynamo  # After a graph break, it would take the eager path for the user's code.
def _scan_eagerly(
    compiled: CompiledStep, inputs: Sequence[Tensor], state: State, found: list[_Found]
) -> Results | None:
    if compiled.cache is None:
        compiled = compiled._replace(cache=compiled.find_cache())
    return _scan(eager.prepare, compiled, inputs, state, found)


def prepare_kernels(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: list[Tensor], has_peeled: bool
) -> tuple[Prepared, State]:
    """For a caller that has a loop of its own, with which it peels and falls back.

    Nothing runs yet. The result has no `run` if a step must be peeled off, and Unfusable is raised
    in place of a fallback. Dynamo must not be tracing the call.
    """
    if (obstacle := obstacle_among(inputs, states)) is not None:
        raise as_refusal(obstacle)
    path = staged.prepare if _is_observed(inputs[0]) else eager.prepare
    prepared, state = path(compiled, inputs, states, True), State(states)
    if (attributes := prepared.attributes) is not None:
        state = State(states, attributes)
        if has_peeled or not attributes.peels:
            prepared = _with_attributes(path, compiled, inputs, state, True)
    if prepared.reason is not None:
        raise as_refusal(prepared.reason).anew()
    return prepared, state


def _with_attributes(
    path: Path, compiled: CompiledStep, inputs: Sequence[Tensor], state: State, may_peel: bool
) -> Prepared:
    """Prepare the call again, now that the carry has the tensors in the attributes too."""
    assert state.attributes is not None
    carry = state.carry()
    if carry is None or inputs[0].shape[0] == 0:
        return Prepared() if may_peel else refused(compiled, inputs, state.passed, UNSETTLED)
    if (obstacle := obstacle_among(inputs, carry)) is not None:
        return refused(compiled, inputs, state.passed, obstacle)
    return path(compiled.on(state.attributes), inputs, carry, may_peel)


def _first_step(
    path: Path, compiled: CompiledStep, inputs: Sequence[Tensor], state: State, draws: bool
) -> Results:
    is_noisy = draws and torch.compiler.is_dynamo_compiling()
    results = (
        _staged_first_step(path, compiled, inputs, state) if is_exporting() or is_noisy else None
    )
    if results is None and is_noisy:
        _warn_of_noise(compiled)
    return loop(compiled.step, inputs, state.passed) if results is None else results


def _warn_of_noise(compiled: CompiledStep) -> None:
    """It is no error even for a strict layer, since the other steps are fused."""
    if not is_exporting():
        report_under_dynamo(
            f"The first step of {compiled.step.signature.name}", False, NOISE_IN_GRAPH
        )


def _staged_first_step(
    path: Path, compiled: CompiledStep, inputs: Sequence[Tensor], state: State
) -> Results | None:
    """As a scan of its own, since export drops a surrogate's backward, and Inductor draws anew.

    The step changes the form of its attributes, so it gives their tensors as further outputs.
    """
    attributes = state.attributes
    if attributes is None or attributes.peels or (first := attributes.at_first()) is None:
        return None
    held, before = [tensor.clone() for tensor in first.tensors() or ()], attributes.values()
    prepared = path(compiled.on(first), inputs, [*state.passed, *held], True)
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
    device = inputs[0].device
    for tensor in (*inputs, *states):
        if tensor.layout != torch.strided:
            return NOT_DENSE
        if tensor.device != device:
            return MIXED_DEVICES
    return None


def is_eager(backend: str, x: Tensor) -> bool:
    """Whether a call goes straight to the kernels."""
    return not (takes_the_loop(backend) or _is_observed(x))


def is_ordinary(x: Tensor) -> bool:
    """Whether a tensor that is made now, beside `x`, is one that a later call could use."""
    return not (_is_observed(x) or under_functorch() or under_jit_trace())


def _is_observed(x: Tensor) -> bool:
    """Whether something records the operators that run, or there is no memory behind `x`."""
    return torch.compiler.is_compiling() or num_dispatch_modes() > 0 or x.is_meta
