"""Traces every core that a CPU runs once more for `cuda:0`, and notes the kinds of its pieces.

No tensor is moved: the second trace gets a fake tensor on `cuda:0` for each one that the core
captures.
"""

import contextlib
from typing import NamedTuple
from unittest import mock

import torch

from flexsn.ir.evaluate import order_of
from flexsn.plan.division import Job
from flexsn.runtime.description import describe
from flexsn.runtime.executable import Executable
from flexsn.specialize.attempt import Task
from flexsn.specialize.specializer import Specializer
from flexsn.trace.hoisting import HoistingMode

CUDA = torch.device("cuda:0")
SPECIALIZE = Specializer.specialize
FALLS_BACK = "falls back"


class Twins(NamedTuple):
    name: str
    trains: bool
    on_cpu: frozenset
    on_cuda: frozenset
    refusal: str  # Why it falls back on CUDA, if it does.
    has_batch_norm: bool


def kinds_of(specialization, batch, backend, device):
    """How the pieces run."""
    if specialization.discovery or specialization.peeled:
        return frozenset(["is traced again, with its states"])
    if specialization.obstacle:
        return frozenset([FALLS_BACK])
    program = specialization.trace.program
    if not program.shape_specialised:
        return frozenset(["is element-wise"])
    executable = Executable(program, backend, program.linked)
    pieces = describe(executable, Job(1, batch, device)).pieces
    # Work on parameters alone is done once, whether in a piece or before the first.
    return frozenset(f"{each.direction}: {each.kind}" for each in pieces if each.kind != "once")


def captured_on_cuda():
    leaf_like = HoistingMode._leaf_like

    def on_cuda(self, name, tensor, grad, *batch):
        like = leaf_like(self, name, tensor, grad, *batch)
        if getattr(tensor, "fake_mode", None) is self.fake_mode:  # The step has computed it.
            return like
        with self.unrecorded():
            shape, order = like.tensor.shape, order_of(like.tensor)
        moved = self.leaf(name, tensor.dtype, shape, CUDA, grad, order)
        moved.original = like.original
        return moved

    return mock.patch.object(HoistingMode, "_leaf_like", on_cuda)


def for_cuda(step, shapes, setting):
    with captured_on_cuda():
        return SPECIALIZE(
            Specializer(), Task(step, shapes, setting._replace(device=CUDA), "triton")
        )


def twins_of(step, shapes, setting):
    with mock.patch.object(torch, "batch_norm", wraps=torch.batch_norm) as batch_norm:
        on_cpu = SPECIALIZE(Specializer(), Task(step, shapes, setting, "cpu")).specialization
    on_cuda = for_cuda(step, shapes, setting).specialization
    batch = (*shapes[0], 1)[0]
    kinds = kinds_of(on_cpu, batch, "cpu", setting.device), kinds_of(on_cuda, batch, "triton", CUDA)
    refusal = str(on_cuda.obstacle or "")
    return Twins(step.signature.name, setting.grad, *kinds, refusal, batch_norm.called)


@contextlib.contextmanager
def traced_for_both():
    """Gives a list, which gets the twins of each trace, for training and for inference."""
    found, specialize = [], Specializer.specialize

    def watched(self, task):
        step, shapes, setting, *_ = task
        for trains in (True, False):
            found.append(twins_of(step, shapes, setting._replace(grad=trains, any_batch=False)))
        return specialize(self, task)

    with mock.patch.object(Specializer, "specialize", watched):
        yield found


@contextlib.contextmanager
def traced_as_for_cuda():
    """Layers run CPU tensors through the programs that they would have on `cuda:0`."""

    def specialize(_, task):
        step, shapes, setting, *_ = task
        guarded = for_cuda(step, shapes, setting)
        trace = guarded.specialization.trace
        for call in trace.prelude.calls if trace else ():
            if "device" in call.kwargs:
                call.kwargs["device"] = setting.device
        return guarded

    with mock.patch.object(Specializer, "specialize", specialize):
        yield
