"""The pass that joins a multiplication with the sum that reads it, where those lie on no cycle.

In `(w * x[:, None]).sum(-1)` the terms take many times the memory of the factors and of the result.
The loop holds those of one step, which stay in the cache. Those of all steps would not.
"""

from collections import Counter

import torch

from flexsn.ir.ops import CAST, MUL, AtenCall, Contraction, calls
from flexsn.ir.program import Node
from flexsn.plan.graph import GraphBuilder, rewritten
from flexsn.plan.scan import Scan
from flexsn.plan.split import cycles_of

_REALS = (torch.float32, torch.float64)


def contracted_in(scan: Scan) -> dict[int, int]:
    """From each such sum to its multiplication, which nothing else reads."""
    nodes, inputs_of, live = scan.nodes, scan.inputs_of(), scan.live()
    sums = (i for i in live & scan.varying() if calls(nodes[i].op, torch.ops.aten.sum.dim_IntList))
    found = {i: inputs_of(i)[0] for i in sums if inputs_of(i) and nodes[i].dtype in _REALS}
    readers = Counter([*(a for i in live for a in inputs_of(i)), *(end.node for end in scan.made)])

    def is_a_lone_product(index: int, dtype: torch.dtype) -> bool:
        op, own, _, shape = nodes[index]
        return (
            op == MUL and own is dtype and readers[index] == 1 and bool(shape and inputs_of(index))
        )

    found = {i: terms for i, terms in found.items() if is_a_lone_product(terms, nodes[i].dtype)}
    cyclic = {index for cycle in cycles_of(scan) for index in cycle} if found else set()
    return {total: terms for total, terms in found.items() if total not in cyclic}


def with_contractions(scan: Scan) -> Scan:
    chosen, given = contracted_in(scan), {end.node for end in scan.given}

    def rule(graph: GraphBuilder, index: int, node: Node) -> int:
        if index not in chosen:
            return graph.add(node, scan.sources[index])
        assert isinstance(node.op, AtenCall)
        old, terms = scan.nodes[chosen[index]], graph.nodes[node.args[0]]
        if terms.op != MUL:  # It has turned out to be a multiplication by one.
            return graph.add(node, scan.sources[index])
        factors = []
        for before, factor in zip(old.args, terms.args, strict=True):
            op, dtype, args, _ = graph.nodes[factor]
            is_broadcast = (
                op == CAST and graph.nodes[args[0]].dtype is dtype and before not in given
            )
            factors.append(args[0] if is_broadcast else factor)
        rank = len(terms.shape)
        dims = tuple(sorted(dim % rank for dim in node.op.args[1] or range(rank)))
        op = Contraction(terms.shape, dims)
        return graph.add(node._replace(op=op, args=tuple(factors)), scan.sources[index])

    return rewritten(scan, rule) if chosen else scan
