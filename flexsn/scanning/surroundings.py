"""What the code around a scan allows, for callers that have a Python loop of their own."""

from flexsn.dispatch import route
from flexsn.dispatch.refusal import report_under_dynamo
from flexsn.host.private_torch import may_break_graph, num_dispatch_modes
from flexsn.specialize.cache import report_fallback
from flexsn.trace.tracer import is_tracing

__all__ = ["is_recorded", "is_tracing", "must_unroll", "report_fallback", "wants_python"]

_ONE_GRAPH = (
    "torch.compile must make one graph, and so unrolls it",
    "Leave out fullgraph=True, export with strict=False, or use FlexSN, which fuses in one graph.",
)


def wants_python(backend: str = "auto") -> bool:
    """Whether kernels are out of the question: inside another trace, or under `torch.func`."""
    return route.takes_the_loop(backend)


def is_recorded() -> bool:
    """Whether a tensor that is made now may be a fake one, as under export."""
    return num_dispatch_modes() > 0


def must_unroll(name: str, strict: bool) -> bool:
    """Call it under Dynamo. A scan runs between two graphs, and is reported if that cannot be."""
    if may_break_graph():
        return False
    report_under_dynamo(name, strict, _ONE_GRAPH)
    return True
