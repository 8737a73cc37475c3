"""Small networks that keep their own states, and the comparison of one with its plain loop."""

from collections import deque

import pytest
import torch
from cores import currents
from torch import nn

from flexsn import FlexSN, FusionError, functional


class Net(nn.Module):
    """Its step is `step(net, x)`, and the keywords are its attributes."""

    def __init__(self, step, **attributes):
        super().__init__()
        self.step, self.gain = step, nn.Parameter(torch.tensor([0.5, 0.25, 0.75]))
        vars(self).update(attributes)

    def forward(self, x):
        return self.step(self, x)


def ones(value=1.0):
    return torch.full((2, 3), value)


def looped(net):
    return lambda x: torch.stack([net(step) for step in x])


def fused(net):
    return lambda x: functional.multi_step_forward(x, net, strict=True)


def lenient(net):
    return lambda x: functional.multi_step_forward(x, net)


def as_layer(net):
    return FlexSN(net, strict=True)


def compiled(net):
    return torch.compile(fused(net), fullgraph=True, backend="aot_eager")


def leaves_of(value):
    if isinstance(value, dict):
        value = [*value.values()]
    if isinstance(value, (list, tuple, deque)):
        return [leaf for item in value for leaf in leaves_of(item)]
    return [value] if isinstance(value, (torch.Tensor, int, float)) else []


def attributes_of(net):
    modules = net.modules()
    return [v for m in modules for k, v in vars(m).items() if k[0] != "_" or k == "_memories"]


def history(make, wrap, grad, shapes):
    """The outputs of some calls, the gradients, and what every name for a state then shows."""
    torch.manual_seed(0)
    net, inputs, seen = make(), [currents(*shape) for shape in shapes], []
    run, names = wrap(net), []
    with torch.set_grad_enabled(grad):
        for x in inputs:
            # Another name for a container must go on seeing the states, and one for a tensor
            # must see what is written to it.
            names += [attributes_of(net), leaves_of(attributes_of(net))]
            seen.append(run(x))
    seen += leaves_of([names, attributes_of(net)])
    if not grad:
        return seen
    loss = sum(y.sin().sum() for y in seen if isinstance(y, torch.Tensor))
    return seen, torch.autograd.grad(loss, [*inputs, *net.parameters()], allow_unused=True)


def assert_like_the_loop(make, wrap=fused, shapes=((7, 2, 3), (5, 2, 3)), grads=(True, False)):
    for grad in grads:
        got, want = (history(make, each, grad, shapes) for each in (wrap, looped))
        torch.testing.assert_close(got, want, **({} if grad else {"rtol": 1e-6, "atol": 1e-6}))


def assert_falls_back(make, reason, **options):
    with pytest.raises(FusionError, match=reason):
        history(make, fused, False, [(7, 2, 3)])
    assert_like_the_loop(make, lenient, **options)
