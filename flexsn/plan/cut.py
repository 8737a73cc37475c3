"""Chooses which values of the forward pass to keep, so that backward moves the fewest bytes."""

import math
from collections.abc import Callable, Container, Iterable, Sequence

import networkx as nx

from flexsn.ir.program import Node, ancestors


def minimum_cut(
    nodes: Sequence[Node],
    needed: Iterable[int],
    inputs: Container[int],
    fixed: Container[int],
    bits_of: Callable[[int], int],
) -> list[int]:
    """The values to store, besides the inputs, from which all that is `needed` can be computed.

    An input only has to be read, and anything else written and then read. The values in `fixed`
    cannot be recomputed. Of equally cheap cuts, this is the one with least left to recompute.
    """
    needed = set(needed)
    network = nx.DiGraph()
    network.add_nodes_from(["forward", "backward"])
    varying = set()
    for index in ancestors(nodes, needed, fixed):
        node = nodes[index]
        tails = [(arg, "out") for arg in node.args if arg in varying]
        if index in inputs or index in fixed:
            network.add_edge("forward", (index, "in"))
        elif not tails:
            continue
        varying.add(index)
        network.add_edges_from((tail, (index, "in")) for tail in tails)
        cost = bits_of(index) * abs(math.prod(node.shape)) * (1 if index in inputs else 2)
        network.add_edge((index, "in"), (index, "out"), capacity=cost)
        if index in needed:
            network.add_edge((index, "out"), "backward")
    flow = nx.algorithms.flow.boykov_kolmogorov
    _, (before, after) = nx.minimum_cut(network, "forward", "backward", flow_func=flow)
    cut = (i for i in sorted(varying) if (i, "in") in before and (i, "out") in after)
    return [index for index in cut if index not in inputs]
