"""Runs a kernel with torch operators, step by step, where it cannot be built.

A compiled or exported graph holds a program and no core, so it cannot take the plain loop.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flexsn.backends.geometry import Geometry
from flexsn.ir.evaluate import function_of
from flexsn.plan.kernel import Kernel, Loop
from flexsn.plan.scan import CHUNK, Buffer, Kind


def _run(kernel: Kernel, loop: Loop, geometry: Geometry, memory: dict[Buffer, Tensor]) -> None:
    device = memory[kernel.given[0]].device
    carried = {
        carry.node: memory[carry.first]
        if carry.first
        else torch.zeros((), dtype=kernel.nodes[carry.node].dtype, device=device)
        for carry in loop.carries
    }
    for _, buffer in loop.writes:
        if buffer.kind is Kind.SCRATCH:
            size = (geometry.steps, *geometry.shape)
            memory[buffer] = torch.empty(size, dtype=buffer.dtype, device=device)
        elif buffer.kind is Kind.SUM:
            memory[buffer].zero_()
    for t in range(geometry.steps)[:: -1 if loop.reverse else 1]:
        if t and t % CHUNK == 0:
            for carry in loop.carries:
                if carry.checkpoints in kernel.made:
                    row = memory[carry.checkpoints][(t // CHUNK - 1) * geometry.neurons :]
                    row[: geometry.neurons].view(geometry.shape).copy_(carried[carry.node])
        values = dict(carried)
        for index, buffer in loop.reads:
            values[index] = memory[buffer] if buffer.kind is Kind.STEP else memory[buffer][t]
        for index in loop.body:
            node = kernel.nodes[index]
            values[index] = function_of(node, device)(*[values[arg] for arg in node.args])
        for index, buffer in loop.writes:
            if buffer.kind is Kind.SUM:
                terms = values[index].expand(geometry.shape)
                memory[buffer] += terms.sum_to_size(memory[buffer].shape)
            else:
                memory[buffer][... if buffer.kind is Kind.STEP else t] = values[index]
        carried = {carry.node: values[carry.next] for carry in loop.carries}
    for carry in loop.carries:
        if carry.last is not None:
            memory[carry.last].copy_(carried[carry.node])


class Launcher:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def bind(self, geometry: Geometry, examples: Sequence[Tensor]) -> Callable[..., None]:
        layouts = [(tensor.shape, tensor.stride()) for tensor in examples]

        def launch(*tensors: Tensor) -> None:
            with torch.no_grad():
                views = (t.as_strided(*layout) for t, layout in zip(tensors, layouts, strict=True))
                memory = dict(zip(self.kernel.given + self.kernel.made, views, strict=True))
                for loop in self.kernel.loops:
                    _run(self.kernel, loop, geometry, memory)

        return launch
