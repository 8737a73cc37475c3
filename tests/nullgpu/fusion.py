"""Tells how a model's steps fuse, so that a GPU can be compared with a CPU."""

import contextlib
from types import SimpleNamespace
from unittest import mock

from flexsn.backends import interpreter, registry
from flexsn.plan.split import How
from flexsn.runtime.executable import Executable
from flexsn.runtime.schedule import SplitScan


@contextlib.contextmanager
def fusion():
    """Gives a set, which gets the kind of each program and each cycle that is bound meanwhile.

    The CPU's kernels are only planned, and its results mean nothing.
    """
    found, for_call, run = set(), Executable.for_call, SplitScan.write

    def on_program(executable, operands):
        found.add("in pieces" if executable.program.shape_specialised else "element-wise")
        return for_call(executable, operands)

    def on_scan(split, *args):
        direction = "backward" if split.scan.reverse else "forward"
        found.update(f"{direction}: {p.kind}" for p in split.pieces if p.piece.how is How.CYCLE)
        return run(split, *args)

    cpu = registry.BACKENDS["cpu"]
    rows = cpu.rows._replace(
        build=lambda *_: SimpleNamespace(takes_first_states=True, bind=lambda *_: lambda *_: None)
    )
    with (
        mock.patch.dict(registry.BACKENDS, cpu=cpu._replace(build=interpreter.Launcher, rows=rows)),
        mock.patch.object(Executable, "for_call", on_program),
        mock.patch.object(SplitScan, "write", on_scan),
    ):
        yield found
    assert found
