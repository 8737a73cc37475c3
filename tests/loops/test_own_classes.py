"""A compiled model keeps the user's class, and follows that class when it changes."""

import abc
import copy
import gc
import importlib
import pickle
import sys
import weakref

import cloudpickle
import loop_models
import pytest
import torch
from cores import currents, python, slow
from loop_models import Net
from loop_oracle import compare, fused_steps, without_c
from torch import nn

import flexsn

T = 6


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    without_c(monkeypatch)


class Abstract(abc.ABC, Net):
    count = 0

    @classmethod
    def note(cls):
        cls.count += 1


class Hiding(Net):
    def modules(self):
        raise AssertionError("It means something else here.")


@pytest.mark.parametrize("kind", [Abstract, Hiding])
def test_any_class_compiles(kind):
    net = flexsn.compile(kind(), strict=True)
    net(currents(2, T, 3))
    assert type(net) is kind and fused_steps(net) == T


def test_a_class_method_gets_the_users_class():
    flexsn.compile(Abstract()).note()
    assert vars(Abstract)["count"] == 1


def test_a_table_of_types_finds_the_module():
    class Replacement(nn.Identity):
        from_float = classmethod(lambda cls, *_, **__: cls())

    model = flexsn.compile(nn.Sequential(Net()))
    swapped = torch.ao.quantization.quantize_dynamic(model, {Net}, mapping={Net: Replacement})
    assert type(swapped[0]) is Replacement


@flexsn.compile(strict=True)
def decorated(x):
    return loop_models.integrated(x)


CALLABLES = {
    "function": lambda: flexsn.compile(loop_models.integrated, strict=True),
    "decorated": lambda: decorated,
    "method": lambda: flexsn.compile(Net().forward, strict=True),
}


@pytest.mark.parametrize("make", CALLABLES.values(), ids=CALLABLES)
def test_a_compiled_function_can_be_pickled(make):
    compiled, x = make(), torch.randn(T, T, 3)
    loaded = pickle.loads(pickle.dumps(compiled))
    torch.testing.assert_close(loaded(x), compiled(x))
    assert fused_steps(loaded) == T


@slow
def test_a_class_that_is_pickled_by_value_runs_in_another_process(tmp_path):
    class Local(nn.Module):
        def forward(self, x):
            return torch.stack([now.sin() for now in x])

    net, x = flexsn.compile(Local(), strict=True), torch.randn(T, 3)
    (path := tmp_path / "net").write_bytes(cloudpickle.dumps((net, Local(), x, net(x))))
    script = """if True:
        import pickle, sys, torch, flexsn
        net, plain, x, y = pickle.load(open(sys.argv[1], "rb"))
        torch.testing.assert_close([net(x), plain(x)], [y, y])
        print([sum(loop.fused_steps for loop in flexsn.explain(m).loops) for m in (net, plain)])
    """
    assert python("-c", script, path).strip() == f"[{T}, 0]"


def test_a_rewritten_closure_keeps_nothing_alive():
    def make():
        weight = torch.ones(3)

        def run(x):
            return [now * weight for now in x]

        flexsn.compile(run, strict=True)(torch.ones(T, 3))
        return weakref.ref(weight)

    weight = make()
    gc.collect()
    assert weight() is None


SOURCE = """
import torch
import flexsn

class Leaky(torch.nn.Module):
    def forward(self, x):
        v = torch.zeros(())
        for t in range(len(x)):
            v = v + x[t] * {gain}
        return v

@flexsn.compile(strict=True)
def total(x):
    return Leaky()(x) + {gain}
"""


def test_a_module_that_is_imported_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for gain in (2, 30):
        (tmp_path / "reloaded.py").write_text(SOURCE.format(gain=gain))
        module = importlib.reload(importlib.import_module("reloaded"))
        assert fused_steps(compare(module.Leaky(), torch.ones(T))) == T
    del sys.modules["reloaded"]


NOTEBOOK = """
import os, pathlib, sys
from IPython import InteractiveShell
shell, file = InteractiveShell.instance(), pathlib.Path("edited.py")
def cell(text):
    result = shell.run_cell(text)
    result.raise_error()
    return result.result
file.write_text(sys.argv[1])
sys.path.insert(0, os.getcwd())
cell("%load_ext autoreload")
cell("%autoreload 2")
cell("import torch, flexsn; from edited import Leaky, total; x = torch.ones(6)")
cell("old = flexsn.compile(Leaky(), strict=True); old(x), total(x)")
file.write_text(sys.argv[2])
os.utime(file, (0, file.stat().st_mtime + 10))
cell("results = [float(old(x)), float(total(x))]")
cell("new = flexsn.compile(Leaky(), strict=True); results.append(float(new(x)))")
cell("fused = [sum(l.fused_steps for l in flexsn.explain(m).loops) for m in (old, new)]")
assert cell("results, fused") == ([180, 210, 180], [6, 6]), cell("results, fused")
"""


@slow
def test_under_autoreload_the_new_code_runs_compiled(tmp_path):
    sources = [SOURCE.format(gain=gain) for gain in (2, 30)]
    python("-c", NOTEBOOK, *sources, cwd=tmp_path, IPYTHONDIR=tmp_path, HOME=tmp_path)


def test_a_copy_of_a_part_is_compiled():
    part = copy.deepcopy(flexsn.compile(nn.Sequential(Net()), strict=True)[0])
    part(currents(2, T, 3))
    assert fused_steps(part) == T
