"""Captures training steps in CUDA graphs, in the two ways that torch offers."""

import contextlib
import gc

import torch
from torch import nn


@contextlib.contextmanager
def without_collecting():
    """A graph of autograd's that only the collector frees would spoil a capture now and then."""
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def captured(step):
    """The graph of a function that has been called before, and the results that a replay fills."""
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = step()
    return graph, results


class _Callable(nn.Module):
    def __init__(self, loss, parameters):
        super().__init__()
        self.loss, self.learnt = loss, nn.ParameterList(parameters)

    def forward(self, *inputs):
        return self.loss(*inputs)


def graphed(loss, inputs, parameters=()):
    """A function from the inputs to a tensor, as `make_graphed_callables` gives it."""
    module = _Callable(loss, parameters)
    return torch.cuda.make_graphed_callables(module, tuple(inputs), 1, allow_unused_input=True)
