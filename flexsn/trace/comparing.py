"""Tells whether two recordings of a step compute the same results."""

from typing import Any

import torch
from torch import Tensor, fx

from flexsn.host.private_torch import schema, tree_leaves
from flexsn.ir.draws import is_random
from flexsn.trace.prelude import Captured, Ref
from flexsn.trace.tracer import Recording

_SAME_VALUE = (torch.ops.aten.detach.default, torch.ops.aten.alias.default)


class _Expressions:
    """Numbers the values of recordings, so that those which are computed alike get one number."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}

    def _number(self, function: Any, arguments: Any, known: dict[Any, Any]) -> int:
        def spelt(leaf: Any) -> Any:
            if isinstance(leaf, (fx.Node, Ref, Captured)):
                return (known[leaf],)
            return repr(leaf.tolist() if type(leaf) is Tensor else leaf)

        key = function, *map(spelt, tree_leaves(arguments))
        return self._numbers.setdefault(key, len(self._numbers))

    def of_results(self, recording: Recording) -> list[int]:
        """The numbers of its results, and of its writes, which may reach those through a view."""
        hoisting, module = recording.hoisting, recording.module
        known: dict[Any, Any] = {Captured(i): f"{real}" for i, real in enumerate(hoisting.pairs)}
        for index, call in enumerate(hoisting.calls):
            known[Ref(index)] = self._number(call.function, call[1:], known)
        leaves = {id(leaf.tensor): f"argument {i}" for i, leaf in enumerate(recording.arguments)}
        leaves |= {id(leaf.tensor): known[Ref(leaf.position)] for leaf in recording.statics}
        *nodes, output = (node for node in module.graph.nodes if not node.meta.get("backward"))
        effects = []
        for node in nodes:
            if node.op == "get_attr":
                known[node] = leaves.get(id(getattr(module, node.target)), node.target)
            elif node.target in _SAME_VALUE:
                known[node] = known[node.args[0]]
            else:
                known[node] = self._number(node.target, (node.args, node.kwargs), known)
                writes = hasattr(node.target, "tags") and schema(node.target).is_mutable
                if writes or is_random(node.target):
                    effects.append(known[node])
        return [*effects, *(known[end] for end in output.args[0][: len(recording.results)])]


def compute_alike(first: Recording, second: Recording) -> bool:
    expressions = _Expressions()
    return expressions.of_results(first) == expressions.of_results(second)
