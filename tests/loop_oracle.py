"""Compares a compiled function or module with running it as it is written."""

import copy
from collections import deque

import torch
from torch import nn

import flexsn
from flexsn.backends import interpreter, registry


def without_c(monkeypatch):
    """Kernels are planned as ever, and then interpreted. The front end cannot tell."""
    cpu = registry.BACKENDS["cpu"]._replace(build=interpreter.Launcher, rows=None)
    monkeypatch.setitem(registry.BACKENDS, "cpu", cpu)


def leaves(tree):
    if isinstance(tree, nn.Module):
        tables = [vars(module) for module in tree.modules()]
        return leaves([{k: v for k, v in table.items() if k[0] != "_"} for table in tables])
    if isinstance(tree, dict):
        return [type(tree), *tree, *leaves(list(tree.values()))]
    if isinstance(tree, (list, tuple, deque)):
        return [type(tree), len(tree), *(leaf for part in tree for leaf in leaves(part))]
    return [tree] if isinstance(tree, (torch.Tensor, int, float, str, type(None))) else []


def outcome(run, inputs, parameters, trains, probes_memory):
    """The results, the arguments afterwards, the gradients and the next random number."""
    inputs = [x.detach().clone() if isinstance(x, torch.Tensor) else x for x in inputs]
    learnt = [x for x in inputs if isinstance(x, torch.Tensor) and x.is_floating_point() and trains]
    sources = [x.requires_grad_() for x in learnt]
    torch.manual_seed(1)
    with torch.set_grad_enabled(trains):
        found = leaves([run(*inputs), inputs])
    tensors = [each for each in found if isinstance(each, torch.Tensor)]
    gradients = []
    if ends := [y for y in tensors if y.grad_fn is not None]:
        loss = sum(
            (y * torch.arange(y.numel()).view(y.shape).add(i).cos()).sum()
            for i, y in enumerate(ends)
        )
        wrt = [*sources, *parameters]
        gradients = torch.autograd.grad(loss, wrt, materialize_grads=True, retain_graph=True)
    facts = [(y.requires_grad, y.dtype) for y in tensors]
    values = [y.detach().clone() if isinstance(y, torch.Tensor) else repr(y) for y in found]
    if probes_memory:  # A write to each tensor shows in all that share its memory.
        for number, y in enumerate(y.data for y in tensors if y.is_floating_point()):
            if 0 not in y.stride():
                y.add_(2.0 ** -(number % 7))
        values += [y.detach() for y in tensors]
    return values, gradients, facts, torch.rand(())


def assert_same(got, want):
    for a, b in zip(got[0], want[0], strict=True):
        if isinstance(b, str):
            assert a == b
        else:
            torch.testing.assert_close(a, b, rtol=1e-5, atol=1e-5, equal_nan=True)
    torch.testing.assert_close(got[1], want[1], rtol=1e-4, atol=1e-4, equal_nan=True)
    assert got[2:] == want[2:]


def compare(plain, *inputs, strict=True, trains=True, compiled=None, probes_memory=False):
    """Gives the compiled one. A module is copied first, and its attributes are compared too."""
    compiled = compiled or flexsn.compile(copy.deepcopy(plain), strict=strict)
    outcomes = []
    for each in (compiled, plain):
        is_module = isinstance(each, nn.Module)
        parameters = [p for p in each.parameters() if p.requires_grad] if is_module else []

        def run(*arguments, each=each, is_module=is_module):
            return each(*arguments), each if is_module else None

        outcomes.append(outcome(run, inputs, parameters, trains, probes_memory))
    assert_same(*outcomes)
    return compiled


def fused_steps(compiled):
    return sum(loop.fused_steps for loop in flexsn.explain(compiled).loops)
