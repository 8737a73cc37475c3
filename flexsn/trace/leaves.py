"""The tensors that enter a traced step from outside, and autograd's graph back to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

from flexsn.errors import Unfusable
from flexsn.host.private_torch import times_written, tree_leaves


@dataclass(eq=False)
class Leaf:
    """A fake tensor that enters the traced graph from outside."""

    tensor: Tensor
    edge: GradientEdge | None
    name: str
    position: int = -1  # Among the prelude's values.
    shared: bool = False  # A write to it would be seen from outside the step.
    sources: frozenset[int] = frozenset()  # The captured tensors that its gradient goes on to.
    base: "Leaf | None" = None  # What it is a view of.
    used: bool = False  # The traced graph has read it, or a view of it.
    original: Tensor | None = None  # The static that it stands for, which may have gaps in memory.

    def intact(self) -> bool:
        return times_written(self.tensor) == 0 and self.tensor.grad_fn is (
            self.edge and self.edge.node
        )


def nodes_behind(start: Any, leaves: Iterable[Leaf]) -> set[Any]:
    """The nodes of autograd's graph from one of them back to the leaves, which are included."""
    ends = {leaf.edge.node for leaf in leaves if leaf.edge}
    seen, pending = {start}, [start]
    while pending:
        node = pending.pop()
        if node not in ends:
            if hasattr(node, "variable"):
                raise Unfusable("it uses a tensor with a gradient that flexsn cannot find")
            following = {after for after, _ in node.next_functions if after is not None} - seen
            seen |= following
            pending.extend(following)
    return seen


def reached(start: Any, leaves: Sequence[Leaf]) -> list[Leaf]:
    """The leaves that autograd would send a gradient to, from a node of its graph."""
    seen = nodes_behind(start, leaves)
    return [leaf for leaf in leaves if leaf.edge and leaf.edge.node in seen]


def has_own_backward(results: Any, leaves: Sequence[Leaf]) -> bool:
    """Whether an `autograd.Function` made any of the results, as it does for a custom operator."""
    starts = (y.grad_fn for y in tree_leaves(results) if isinstance(y, Tensor) and y.grad_fn)
    nodes = (node for start in starts for node in nodes_behind(start, leaves))
    return any(isinstance(node, BackwardCFunction) for node in nodes)
