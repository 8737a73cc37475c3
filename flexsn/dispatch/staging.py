"""Decides what a graph should hold for a call. This runs for real, while the call is recorded."""

import itertools
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch

from flexsn.capture.dynamo import NUMPY, traceable
from flexsn.capture.guard import Guard, same_bytes, same_tensor_values
from flexsn.dispatch import rewinding
from flexsn.dispatch.call import CompiledStep, StepOwner, captured_tensors
from flexsn.dispatch.layouts import check_layout
from flexsn.errors import ArgumentError, DeviceError, FusionError, Unfusable
from flexsn.fallback import scan_operator
from flexsn.host.private_torch import dynamo_graph
from flexsn.ir import serialize
from flexsn.specialize.cache import RECORDED
from flexsn.specialize.discovery import attributes_of
from flexsn.specialize.entry import Hit, Specialization
from flexsn.stepping.trees import TreeSpec
from flexsn.trace.numbers import with_every_symbol, with_idle_operands
from flexsn.trace.prelude import Call, PreludeFunction
from flexsn.trace.setting import Setting, Shapes


class Request(NamedTuple):
    """What the recorded side knows of a call. It is plain data, so that Dynamo can pass it on."""

    trains: bool  # An input or a state needs a gradient, or may need one later.
    under_dynamo: bool
    layout: str
    steps: int  # Of this call. The graph may serve other lengths too.
    # If the step has states in attributes: the ticket of the staging that found them, and for a
    # first step, the treespecs that they start from.
    found_by: str = ""
    starts: tuple[TreeSpec, ...] = ()


class StagedProgram(NamedTuple):
    """A program as the custom operator takes it, with what its caller must know of it."""

    text: str
    prelude: PreludeFunction
    num_outputs: int
    linked: tuple[bool, ...]
    draws: bool
    checks: tuple[str, ...]


class Staging(NamedTuple):
    specialization: Specialization  # It has no trace and no refusal.
    guard: Guard = Guard((), ())  # This is the one that the recorded side checks.
    real_guard: Guard | None = None  # As it was before it was rewritten for Dynamo.
    program: StagedProgram | None = None
    falls_back: bool = False  # The fallback was asked for, or its cause has been reported.
    scannable: bool = False  # Torch's `scan` operator can be that fallback.
    unsettled: tuple[str, str] | None = None  # Why a first step must be peeled off.
    refusal: Unfusable | None = None  # It has yet to be reported. Dynamo never gets one.
    error: tuple[type[Exception], str] | None = None  # The recorded side raises this.


@torch.compiler.disable
def stage(compiled: CompiledStep, shapes: Shapes, setting: Setting, request: Request) -> Staging:
    fallback = Staging(Specialization(shapes), falls_back=True)
    compiled.cache.last_steps = request.steps
    try:
        if request.under_dynamo or torch.compiler.is_compiling():
            hit = compiled.find(shapes, setting, RECORDED)
        else:
            hit = rewinding.find(compiled, shapes, setting, RECORDED)
        staging = _guarded(hit, request)
        fallback = _as_fallback(staging, hit, setting, request)
        if compiled.backend == "hop":
            return fallback
        if request.under_dynamo:
            _refuse_unguardable(hit)
        if staging.specialization.discovery or staging.unsettled:
            return staging
        return staging._replace(program=_staged_program(compiled, hit, setting.device, request))
    except (ArgumentError, DeviceError) as error:
        return fallback._replace(error=(type(error), str(error)))
    except Unfusable as refusal:
        if not request.under_dynamo:
            return fallback._replace(refusal=refusal.anew())
        try:
            compiled.report(refusal)
        except FusionError as error:
            return fallback._replace(error=(FusionError, str(error)))
        return fallback


def _guarded(hit: Hit, request: Request) -> Staging:
    specialization = hit.entry.specialization._replace(trace=None, refusal=None)
    guard, discovery = hit.entry.guard, specialization.discovery
    if request.under_dynamo and hit.values:

        def root_of(layer: StepOwner) -> tuple[Any, ...]:
            return _with_found_attributes(layer._compiled(), request).step.root()

        holders = [place.holder for place in discovery.places] if discovery else []
        guard = traceable(hit.entry.guard, hit.values, root_of, holders)
    refusal = hit.entry.specialization.refusal
    unsettled = (refusal.cause, refusal.advice) if refusal and specialization.peeled else None
    return Staging(specialization, guard, hit.entry.guard, unsettled=unsettled)


def _as_fallback(staging: Staging, hit: Hit, setting: Setting, request: Request) -> Staging:
    scannable = (
        request.under_dynamo
        and staging.specialization.scannable
        and scan_operator.is_safe(setting.device, hit.values)
    )
    specialization = staging.specialization._replace(discovery=None)
    return staging._replace(specialization=specialization, falls_back=True, scannable=scannable)


def _refuse_unguardable(hit: Hit) -> None:
    if any(isinstance(value, NUMPY) for value in hit.values):
        cause = "it reads a NumPy value, whose changes torch.compile cannot see"
        raise Unfusable(cause, advice="Convert it with float() or torch.as_tensor().")
    if any(lookup.same is same_bytes for lookup in hit.entry.guard.lookups):
        raise Unfusable("it reads an array in C, whose changes torch.compile cannot see")
    if any(lookup.same is same_tensor_values for lookup in hit.entry.guard.lookups):
        raise Unfusable("it reads a tensor's values, whose changes torch.compile cannot see")


def _staged_program(
    compiled: CompiledStep, hit: Hit, device: torch.device, request: Request
) -> StagedProgram:
    """Raises Unfusable."""
    trace, captured = hit.entry.trace, captured_tensors(compiled.step, hit.entry.guard, hit.values)
    if trace.backward_refusal and (request.trains or any(t.requires_grad for t in captured)):
        raise trace.backward_refusal.anew()
    num_symbols = len(hit.entry.guard.symbols) if request.under_dynamo else 0
    program, prelude = with_every_symbol(trace.program, trace.prelude, num_symbols)
    check_layout(trace, request.layout)
    if program.draws and request.under_dynamo and not dynamo_graph().is_root_tracer():
        raise Unfusable(
            "it draws noise inside an operator that may run it again, as checkpoint does"
        )
    if program.draws:  # Torch merges equal calls, unless they have different empty tensors.
        blank = Call(torch.empty, ((),), {"dtype": torch.float64, "device": device})
        program, prelude = with_idle_operands(program, prelude, [blank])
    text = serialize.dumps(program)
    draws = bool(program.draws)
    return StagedProgram(
        text, prelude.function(), program.num_outputs, program.linked, draws, trace.checks
    )


# Dynamo can call a function for real, but takes only plain data from its result. A staging holds
# functions and classes, which Dynamo can take from a global. So the function leaves the staging
# here and returns its name, the ticket. A place on the layer would tie the compiled code to that
# one layer, and Dynamo would copy a dictionary at its first look and miss what later layers add.
_handed_over = SimpleNamespace()
# Dynamo must not see these. It would take a NumPy value that one expects for the core's own.
_real_guards: dict[str, Guard | None] = {}
_numbers = itertools.count()


def stage_for_dynamo(
    compiled: CompiledStep, shapes: Shapes, setting: tuple[Any, ...], request: tuple[Any, ...]
) -> str:
    """Stage a call, and give the ticket. The setting and the request come as plain tuples."""
    asked, ticket = Request(*request), f"staging{next(_numbers)}"
    staging = stage(_with_found_attributes(compiled, asked), shapes, Setting(*setting), asked)
    _real_guards[ticket] = staging.real_guard
    setattr(_handed_over, ticket, staging._replace(real_guard=None))
    return ticket


def collect(ticket: str) -> Staging:
    return getattr(_handed_over, ticket)


def _with_found_attributes(compiled: CompiledStep, request: Request) -> CompiledStep:
    """The real attributes, in place of those that the recorded side has in its trace."""
    if not request.found_by:
        return compiled
    guard, earlier = _real_guards[request.found_by], collect(request.found_by)
    values = None if guard is None else guard.check(compiled.step.root())
    discovery = earlier.specialization.discovery
    if values is None or discovery is None:
        return compiled
    attributes = attributes_of(discovery, values)
    return compiled.on(attributes.starting_from(request.starts) if request.starts else attributes)
