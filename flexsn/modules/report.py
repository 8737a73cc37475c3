"""What `explain()` says."""

from collections.abc import Sequence

from flexsn.dispatch.call import CompiledStep
from flexsn.errors import Unfusable
from flexsn.runtime.description import PieceReport, times_traced
from flexsn.specialize.discovery import attributes_of
from flexsn.specialize.entry import Entry
from flexsn.trace.setting import Setting, Shapes


class Report(str):
    """What a layer's `explain()` gives. It is text that prints as it is, in a notebook too.

    Attributes:
        backend: The one that ran, which is "torch" after a fallback.
        reason: Why the core fell back, if it did.
        pieces: Those of the forward pass, and then those of the backward pass.
        wrappers: The generated Python that has allocated and launched for the latest eager call.
        chunk: The most steps that the backward pass takes at a time.
        kept_total: The bytes kept for backward, for all steps and beside the inputs.
        kept_bytes: Those for each neuron and step, with the inputs.
        traces: How often the layer's step had been traced.
    """

    backend: str
    reason: str | None = None
    pieces: Sequence[PieceReport] = ()
    wrappers: Sequence[str] = ()
    chunk: int | None = None
    kept_total: int | None = None
    kept_bytes: float | None = None
    traces: int = 0

    def __repr__(self) -> str:
        return str(self)


def _report(backend: str, *sections: str, **facts: object) -> Report:
    report = Report("\n\n".join(sections))
    vars(report).update(facts, backend=backend)
    return report


def unfused(text: str, reason: str | None = None) -> Report:
    return _report("torch", text, reason=reason)


def _fallen_back(name: str, reason: str) -> Report:
    text = f"{name} runs as a Python loop, the fallback to the backend 'torch': {reason}"
    return unfused(text, reason)


def steady_entry(compiled: CompiledStep, shapes: Shapes, setting: Setting) -> tuple[Entry, Shapes]:
    """The entry for the steps after any that are peeled off."""
    for _ in range(len(shapes) + 8):
        entry, values = compiled.find(shapes, setting)
        if discovery := entry.specialization.discovery:
            compiled = compiled.on(attributes_of(discovery, values))
            old, new = discovery.batch, shapes[0][:1]
            shapes += tuple((*new, *s[1:]) if s[:1] == old != () else s for s, _ in discovery.kinds)
            setting = setting._replace(dtypes=(*setting.dtypes, *(t for _, t in discovery.kinds)))
        elif entry.specialization.peeled:
            shapes, setting = entry.specialization.peeled
        else:
            break
    return entry, shapes


def explain(compiled: CompiledStep, shapes: Shapes, setting: Setting) -> Report:
    """The kernels shown are those that train everything that can be trained."""
    traces = compiled.cache.traces
    report = _explained(compiled, shapes, setting)
    compiled.cache.traces = traces  # One that only the report has needed does not count.
    facts = {name: fact for name, fact in vars(report).items() if name != "backend"}
    facts["traces"] = traces
    return _report(report.backend, *filter(None, [report, times_traced(traces)]), **facts)


def _explained(compiled: CompiledStep, shapes: Shapes, setting: Setting) -> Report:
    name = compiled.step.signature.name
    if compiled.backend in ("torch", "hop"):
        how = "the plain loop" if compiled.backend == "torch" else "the scan operator or the loop"
        return _report(compiled.backend, f"{name} runs on the backend {compiled.backend!r}: {how}.")
    if compiled.cache.last_fallback_reason is not None:  # It may lie in that call's tensors alone.
        return _fallen_back(name, compiled.cache.last_fallback_reason)
    latest, bound = compiled.cache.last_call, compiled.cache.last_bound
    setting = setting._replace(grad=True, any_batch=False)
    try:
        entry, shapes = steady_entry(compiled, shapes, setting)
        steps, invariant = compiled.cache.last_steps, bound.invariant if bound else ()
        description = entry.description(steps, invariant, shapes, setting.device, bound is not None)
    except Unfusable as refusal:
        return _fallen_back(name, str(refusal))
    finally:
        compiled.cache.last_call, compiled.cache.last_bound = latest, bound
    title = f"{name} runs {description.how} on the backend {entry.backend!r}."
    names = "pieces", "kept_bytes", "kept_total", "chunk"
    facts = {name: getattr(description, name) for name in names}
    wrappers = bound.wrappers() if bound else []
    sections = [*description.sections, *(f"Wrapper:\n{text}" for text in wrappers)]
    return _report(entry.backend, title, *sections, wrappers=wrappers, **facts)
