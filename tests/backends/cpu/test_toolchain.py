"""The compiler and the kernel cache, when things go wrong."""

import errno
import math
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cores import (
    ROOT,
    Learnable,
    assert_trains_alike,
    currents,
    lif,
    plain_loop,
    python,
    python_path,
    slow,
)

import flexsn
from flexsn import FlexSN, FusionError
from flexsn.__main__ import main
from flexsn.backends import store
from flexsn.backends.cpu import launch, toolchain
from flexsn.testing import machine, trials


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, with spaces and accents in its path and in the temporary folder's."""
    (odd := tmp_path / "café à part").mkdir()
    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(odd / "mes noyaux"))
    monkeypatch.setattr(tempfile, "tempdir", str(odd))
    return odd / "mes noyaux"


@pytest.fixture
def compiler_script(tmp_path, monkeypatch):
    """Sets CC to gcc with some lines of shell before it."""

    def install(lines):
        (script := tmp_path / "my cc").write_text(f'#!/bin/sh\n{lines}\nexec gcc "$@"\n')
        script.chmod(0o700)
        monkeypatch.setenv("CC", str(script))

    return install


def train(core=lif, strict=True):
    x = currents(5, 37)
    assert_trains_alike(FlexSN(core, strict=strict)(x), plain_loop(core, x)[0], x)


def entries(folder):
    return {path: path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


def test_the_cache_is_private_and_is_reused(folder, monkeypatch):
    train()
    for directory in (folder, *(path for path in folder.rglob("*") if path.is_dir())):
        assert stat.S_IMODE(directory.stat().st_mode) == 0o700
    monkeypatch.setattr(toolchain.Compiler, "build", lambda *args: pytest.fail("built again"))
    train()


@pytest.mark.parametrize("is_the_root", [False, True])
def test_a_folder_that_others_can_write_to_is_not_used(is_the_root, folder, monkeypatch):
    train()
    (folder if is_the_root else next(folder.iterdir())).chmod(0o777)
    loaded, real = [], toolchain.ctypes.CDLL
    monkeypatch.setattr(toolchain.ctypes, "CDLL", lambda path: loaded.append(path) or real(path))
    train()
    assert loaded and not [path for path in loaded if path.startswith(str(folder))]


def test_the_key_covers_the_source_the_compiler_the_flags_and_the_processor():
    compiler = toolchain.find_compiler()
    variants = [
        (compiler, "int a;", ["-O2"]),
        (compiler, "int b;", ["-O2"]),
        (compiler, "int a;", ["-O1"]),
        (compiler._replace(version="another"), "int a;", ["-O2"]),
        (compiler._replace(target=compiler.target + "#define __AVX9__ 1\n"), "int a;", ["-O2"]),
    ]
    assert len({toolchain.key_of(*variant) for variant in variants}) == len(variants)
    assert "__SSE2__" in compiler.target or "__ARM_NEON" in compiler.target


def test_a_truncated_entry_is_rebuilt(folder, monkeypatch):
    train()
    copy = shutil.copytree(folder, folder.with_name("copy"))  # The first is mapped into memory.
    sizes = {path: path.stat().st_size for path in entries(copy)}
    for path, size in sizes.items():
        os.truncate(path, size // 2)
    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(copy))
    train()
    kernels = [
        path
        for path in sizes
        if b"forward" in path.read_bytes() or b"backward" in path.read_bytes()
    ]
    assert sum(path.stat().st_size == sizes[path] for path in kernels) == 2


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC], ids=["read-only", "full"])
def test_a_cache_that_cannot_be_written(folder, monkeypatch, code):
    def refuse(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(
        *((store.tempfile, "mkstemp") if code == errno.EROFS else (store.os, "fdopen")), refuse
    )
    train()
    assert not entries(folder)


def test_a_cache_path_that_is_a_file(folder):
    folder.write_text("")
    train()


def test_many_threads_build_one_kernel(folder):
    core = Learnable(37)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(train, [core] * 6))
    assert {path.suffix for path in entries(folder)} == {".so"}


TRAIN = """
from cores import assert_trains_alike, currents, lif, plain_loop
from flexsn import FlexSN
x = currents(5, 37)
assert_trains_alike(FlexSN(lif, strict=True)(x), plain_loop(lif, x)[0], x)
"""


@slow
def test_many_processes_build_one_kernel_after_one_was_killed_in_mid_build(
    folder, compiler_script, monkeypatch
):
    marker = folder.with_name("killed")
    compiler_script(f'case "$*" in *-shared*) mkdir "{marker}" && kill -9 $PPID;; esac')
    environment = {
        **os.environ,
        "PYTHONPATH": python_path(),
        "TMPDIR": str(folder.parent),
    }
    assert (
        subprocess.run([sys.executable, "-c", TRAIN], env=environment).returncode == -signal.SIGKILL
    )
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: python("-c", TRAIN), range(3)))
    assert {path.suffix for path in entries(folder)} == {".so"}


class Encoded(torch.utils.data.Dataset):
    x = torch.randn(8, 1 << 15)

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return FlexSN(lambda x, v: lif(x + index, v), strict=True)(self.x).sum(1).tolist()


def test_a_forked_data_loader_worker():
    torch.set_num_threads(2)
    Encoded()[0]
    loader = torch.utils.data.DataLoader(
        Encoded(), None, num_workers=1, multiprocessing_context="fork", timeout=120
    )
    assert list(loader) == [plain_loop(lif, Encoded.x + i)[0].sum(1).tolist() for i in range(2)]


def test_it_follows_torchs_number_of_threads(monkeypatch):
    run, whose = launch.driver(toolchain.find_compiler())
    asked = []
    monkeypatch.setattr(
        launch, "driver", lambda _: (lambda *a: asked.append(a[-1]) or run(*a), whose)
    )
    layer = FlexSN(lif, strict=True)
    for threads in (1, 3):
        torch.set_num_threads(threads)
        layer(torch.ones(8, 1 << 15))
    assert whose == "torch's OpenMP" and asked == [1, 3]


@pytest.mark.parametrize(("name", "value"), [("CC", "no-such-compiler"), ("PATH", "")])
def test_without_a_compiler_it_falls_back_and_says_what_to_install(
    name, value, monkeypatch, warnings_logged
):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(name, value)
    if name == "PATH":  # What CC names is not replaced by zig.
        monkeypatch.setitem(sys.modules, "ziglang", None)
    toolchain._find.cache_clear()
    train(strict=False)
    (message,) = warnings_logged()
    assert "Install gcc or clang" in message and "flexsn[compiler]" in message
    with pytest.raises(FusionError, match="not found"):
        train()


@pytest.mark.parametrize("kernel", ["forward", "backward"])
def test_a_failed_build_falls_back(kernel, monkeypatch, warnings_logged):
    emit = launch.emit
    monkeypatch.setattr(
        launch, "emit", lambda k: emit(k).replace(f"void {kernel}", "#error no\nvoid f")
    )
    core, x = Learnable(5), currents(40, 3, 5)
    assert_trains_alike(FlexSN(core)(x), plain_loop(core, x)[0], x, core.w)
    (message,) = warnings_logged()
    assert "#error no" in message


def test_the_self_check_claims_no_openmp_that_it_did_not_find(monkeypatch, capsys):
    monkeypatch.setattr("flexsn.__main__.driver", lambda compiler: (None, "its own threads"))
    monkeypatch.setattr("flexsn.__main__._backends", lambda device: ())
    monkeypatch.setattr(sys, "argv", ["flexsn"])
    assert main() == 0
    assert "OpenMP" not in (printed := capsys.readouterr().out) and "its own threads" in printed


@slow
def test_the_self_check(folder):
    report = dict(line.split("  ", 1) for line in python("-m", "flexsn").splitlines())
    assert report["cache"].strip() == str(folder) and "on torch's OpenMP" in report["compiler"]
    assert report["torch"].strip().startswith(torch.__version__.partition("+")[0])
    assert all("works" in report[f"backend {name}"] for name in ("cpu", "triton", "hop", "torch"))


INSTALLED = """
import sys, torch, flexsn
assert flexsn.__file__.startswith(sys.argv[1])
node = flexsn.neuron.ParametricLIFNode(step_mode="m", strict=True)
node(torch.rand(4, 9) * 3).sum().backward()
torch.optim.SGD(node.parameters(), 0.1).step()
assert node.w != 0
"""


@slow
def test_a_wheel_from_a_git_url_trains_outside_the_checkout(tmp_path, folder):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "flexsn", source / "flexsn", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    for command in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@example.com commit -qm test",
    ):
        subprocess.run(["git", *command.split()], cwd=source, check=True)
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    python(
        "-m", "pip", "wheel", *offline, "-w", tmp_path, f"git+{source.as_uri()}", PYTHONPATH=None
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert {"flexsn/py.typed", "flexsn/backends/cpu/vector.h"} <= {
        *zipfile.ZipFile(wheel).namelist()
    }
    python("-m", "pip", "install", *offline, "--target", site, wheel, PYTHONPATH=None)
    python("-c", INSTALLED, site, cwd=tmp_path, PYTHONPATH=python_path([site]))


@pytest.fixture
def without_a_gpu(monkeypatch):
    """Where there is one, the check leaves out the CPU."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@slow
def test_the_check_runs_every_stock_neuron_and_a_recurrent_layer(
    without_a_gpu, monkeypatch, capsys
):
    monkeypatch.setattr(trials, "_REPEATS", 1)
    monkeypatch.setattr(machine, "_SECONDS", math.inf)
    monkeypatch.setattr("sys.argv", ["flexsn", "--check"])
    assert main() == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line[:4] == "cpu "]
    assert len(lines) == 23
    assert all(re.search(" ok: .*(the loop|stepped|chunks|bits)", line) for line in lines)


def test_the_check_fails_on_a_wrong_kernel(without_a_gpu, monkeypatch, capsys):
    monkeypatch.setitem(flexsn.FX_TO_C, torch.ops.aten.ge, "mask_of_{s}({0} < {1})")
    few = [trial for trial in machine._trials() if trial.title in ("LIFNode", "Recurrent")]
    monkeypatch.setattr(machine, "_trials", lambda: few)
    monkeypatch.setattr("sys.argv", ["flexsn", "--check"])
    assert main() == 1 and capsys.readouterr().out.count("FAILED: AssertionError") == 2


@slow
def test_the_checks_trial_of_reduce_overhead_runs_without_its_graphs():
    assert "trained" in trials.reduce_overhead("cpu", torch.device("cpu"))
