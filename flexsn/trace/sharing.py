"""`Sharing`: which of a step's tensors are one object, or lie in the same memory.

A program holds values alone. A caller that stands in for a Python loop needs this too.
"""

from typing import NamedTuple

from torch import Tensor

from flexsn.host.private_torch import is_alias_of, times_written
from flexsn.trace.leaves import nodes_behind
from flexsn.trace.tracer import Recording

BORROWED = -1  # The memory of an input or of a captured tensor, which outlives the step.


class Sharing(NamedTuple):
    """A position counts through the states that the step gets, its outputs and its next states."""

    written: tuple[bool, ...]  # For each state that it gets: whether the step writes to it.
    objects: tuple[int, ...]  # For each position: the first that has the same object.
    memories: tuple[int, ...]  # Likewise for the same memory, or BORROWED.
    # The results that the step computes other results from, and so gradients pass through.
    interior: frozenset[int]
    graph_edit: tuple[str, str] | None  # See `HoistingMode`.


def sharing_of(recording: Recording, num_inputs: int) -> Sharing:
    states = [leaf.tensor for leaf in recording.arguments[num_inputs:]]
    end = len(recording.results) - len(states)
    results = [*recording.results[: end - len(recording.checks)], *recording.results[end:]]
    tensors = [*states, *results]
    outside = [leaf.tensor for leaf in (*recording.arguments, *recording.statics) if leaf.shared]
    objects, memories = [], []
    for tensor in tensors:
        objects.append(next(i for i, other in enumerate(tensors) if other is tensor))
        first = next(i for i, other in enumerate(tensors) if is_alias_of(other, tensor))
        memories.append(BORROWED if any(is_alias_of(each, tensor) for each in outside) else first)
    written = tuple(times_written(state) > 0 for state in states)
    interior = frozenset(len(states) + result for result in _interior(recording, results))
    return Sharing(
        written, tuple(objects), tuple(memories), interior, recording.hoisting.graph_edit
    )


def _interior(recording: Recording, results: list[Tensor]) -> list[int]:
    nodes = [result.grad_fn for result in results]
    leaves = [*recording.arguments, *recording.statics]
    behind = set[object]().union(*(nodes_behind(node, leaves) - {node} for node in nodes if node))
    return [result for result, node in enumerate(nodes) if node in behind]
