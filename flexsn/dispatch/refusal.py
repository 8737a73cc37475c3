"""The one way into the fallback: it warns, or raises under `strict`, and then runs the loop."""

import contextlib
import functools
from collections.abc import Collection, Iterator, Sequence

import torch
from torch import Tensor

from flexsn.capture.snapshot import entries
from flexsn.capture.walk import scope_of, within_reach
from flexsn.dispatch.call import CompiledStep, Reason, as_refusal
from flexsn.dispatch.driver import reporting
from flexsn.errors import CoreFailure, FusionError, Unfusable
from flexsn.fallback import eager
from flexsn.host.private_torch import is_exporting, times_written
from flexsn.specialize.cache import report_fallback
from flexsn.stepping.places import Place, UndoLog
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step

# Makes an exported graph refuse the sizes that it does not hold for. Export records such a size as
# an assertion, which ONNX drops. An unrolled loop would then ignore the end of a longer sequence. A
# reshape to the size survives, and fails on any other.


def pinned(x: Tensor, sizes: Sequence[int | None]) -> Tensor:
    """`sizes` is for the leading dimensions, and None is any size."""
    shape = [x.shape[dim] if size is None else size for dim, size in enumerate(sizes)]
    symbolic = [type(x.shape[dim]) is not int for dim, n in enumerate(sizes) if n is not None]
    return x.reshape(*shape, *x.shape[len(sizes) :]) if any(symbolic) else x


def loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """The plain loop, which a graph holds for one length."""
    if is_exporting():
        inputs = [pinned(x, [int(x.shape[0])]) for x in inputs]
    return eager.loop(step, inputs, states)


# These reasons are found outside a trace. They are plain text, so that Dynamo can pass them on.
UNSETTLED = (
    "its attributes do not come to hold what a traced step leaves there",
    "Keep only tensors in the attributes that change from step to step.",
)
CHANGED_BY_GRAPH = (
    "the compiled code itself changes a value that the core reads",
    "Change it outside the compiled code, or keep it in a tensor.",
)
NOISE_IN_GRAPH = (
    "it differs from the rest, and Inductor would draw other noise for it than the loop does",
    "Leave out fullgraph=True, or start its states as tensors.",
)
NOT_DENSE = (
    "it gets a sparse tensor, or another that is not dense",
    "Convert it with to_dense() before the call.",
)
MIXED_DEVICES = (
    "its inputs and states are on different devices",
    "Move them all to one device beforehand, and make new ones with `device=`.",
)


def fall_back(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor], reason: Reason
) -> Results:
    step, cache = compiled.step, compiled.cache
    if torch.compiler.is_dynamo_compiling():
        assert isinstance(reason, tuple)
        report_under_dynamo(step.signature.name, compiled.strict, reason)
        return loop(step, inputs, states)
    refusal = as_refusal(reason)
    if not isinstance(refusal, CoreFailure) or torch.compiler.is_compiling():
        cache.last_fallback_reason = str(refusal)
        compiled.report(refusal)
        return loop(step, inputs, states)
    forget = functools.partial(cache.forget, step)
    with _undone_on_error(step, refusal.assigned), reporting(refusal, compiled.report, forget):
        return loop(step, inputs, states)


def _may_hold(holder: object, name: object) -> bool:
    return isinstance(holder, dict) or (type(name) is str and bool(entries(holder)))


@contextlib.contextmanager
def _undone_on_error(step: Step, names: Collection[object]) -> Iterator[None]:
    """A call that fails leaves the attributes of these names, which hold states, as they were."""
    holders = within_reach(step.root(), step.holder, scope_of(step, set())) if names else []
    places = [
        Place(holder, name) for holder in holders for name in names if _may_hold(holder, name)
    ]
    log, held = UndoLog(places), [place.get() for place in places]
    tensors = [value for value in held if isinstance(value, Tensor) and not value.is_inference()]
    copies = [(tensor, times_written(tensor), tensor.detach().clone()) for tensor in tensors]
    try:
        yield
    except Exception:
        log.undo()
        for tensor, version, values in copies:
            if times_written(tensor) != version:
                tensor.data.copy_(values)
        raise


def report_under_dynamo(name: str, strict: bool, reason: tuple[str, str]) -> None:
    if error := _report_while_compiling(name, strict, *reason):
        raise FusionError(error)


@torch.compiler.assume_constant_result
def _report_while_compiling(name: str, strict: bool, cause: str, advice: str) -> str:
    """This runs for real, once for each compilation. It gives the text of any error to raise."""
    try:
        report_fallback(name, strict, Unfusable(cause, advice=advice))
    except FusionError as error:
        return str(error)
    return ""
