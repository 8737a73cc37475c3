"""What the code around a scan allows, for callers that have a Python loop of their own."""

import torch
from torch import Tensor

from flexsn.dispatch import route
from flexsn.dispatch.call import StepOwner
from flexsn.dispatch.disabling import is_disabled
from flexsn.dispatch.layouts import as_stacked, has_permuted
from flexsn.dispatch.refusal import report_under_dynamo
from flexsn.host.private_torch import may_break_graph, num_dispatch_modes
from flexsn.specialize.cache import WarnOnce, report_fallback
from flexsn.trace.tracer import is_tracing

__all__ = [
    "WarnOnce",
    "as_stacked",
    "is_a_layer",
    "is_disabled",
    "is_permuted",
    "is_recorded",
    "is_tracing",
    "must_unroll",
    "report_fallback",
    "wants_python",
]

_ONE_GRAPH = (
    "torch.compile must make one graph, and so unrolls it",
    "Leave out fullgraph=True, export with strict=False, or use FlexSN, which fuses in one graph.",
)


def wants_python(backend: str = "auto") -> bool:
    """Whether kernels are out of the question: inside another trace, or under `torch.func`."""
    return route.takes_the_loop(backend)


def is_a_layer(cls: type) -> bool:
    """Whether it is one of flexsn's, which needs no loop of the user's."""
    return issubclass(cls, StepOwner)


def is_permuted(sequence: Tensor) -> bool:
    """Whether its steps have their dimensions in another order, which a stack of them may keep."""
    return not torch.compiler.is_compiling() and has_permuted([sequence], [])


def is_recorded() -> bool:
    """Whether a tensor that is made now may be a fake one, as under export."""
    return num_dispatch_modes() > 0


def must_unroll(name: str, strict: bool) -> bool:
    """Call it under Dynamo. A scan runs between two graphs, and is reported if that cannot be."""
    if may_break_graph():
        return False
    report_under_dynamo(name, strict, _ONE_GRAPH)
    return True
