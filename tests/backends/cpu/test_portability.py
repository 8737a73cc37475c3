"""Compilers without OpenMP, machines without a compiler, and systems that are only built for."""

import ctypes
import os
import shlex
import struct
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from compilers import forget_compiler, hide_compilers, require, uses_zig
from cores import Learnable, Recurrent, currents, gradients, lif, plain_loop, python, slow
from rows import ROWS, operands, together

from flexsn import FlexSN, FlexSNKernel, FusionError
from flexsn.backends import store
from flexsn.backends.cpu import event_products, launch, openmp, products, toolchain, zig
from flexsn.backends.cpu.emit import emit
from flexsn.runtime import pool


@pytest.fixture(autouse=True)
def _nothing_remembered():
    forget_compiler()
    yield
    forget_compiler()


@pytest.fixture
def bare(monkeypatch, tmp_path):
    """A machine with no compiler. Gives the one folder on PATH."""
    return hide_compilers(monkeypatch, tmp_path / "bin")


@pytest.fixture
def compiler(request, monkeypatch, tmp_path_factory):
    """By name. Whatever this machine has, it refuses OpenMP."""
    if request.param == "zig":
        request.getfixturevalue("bare")
    else:
        require(request.param)
        wrapper = tmp_path_factory.getbasetemp() / request.param
        script(wrapper, f'case "$*" in *openmp*) exit 1;; esac; exec {request.param} "$@"')
        monkeypatch.setenv("CC", str(wrapper))


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o700)


def assert_lif_is_exact():
    x = currents(5, 37)
    assert torch.equal(FlexSN(lif, strict=True)(x), plain_loop(lif, x)[0])


# Finding a compiler.

TRAIN = """
import torch
from cores import Learnable, Recurrent, currents
from flexsn.testing import assert_matches_reference
torch.set_num_threads(2)
assert_matches_reference(Learnable(4096), currents(40, 3, 4096))
assert_matches_reference(Recurrent(70), currents(20, 64, 70))
"""


@slow
def test_a_new_process_trains_with_no_compiler_and_no_home(tmp_path):
    (home := tmp_path / "home").touch()  # Not even root can make a folder in a file.
    unset = dict.fromkeys(["CC", "FLEXSN_CACHE_DIR", "XDG_CACHE_HOME", "ZIG_GLOBAL_CACHE_DIR"])
    python("-c", TRAIN, cwd=tmp_path, PATH="", HOME=home, **unset)
    assert list(tmp_path.iterdir()) == [home]


def test_zig_builds_when_nothing_else_is_found_and_leaves_nothing_about(bare, monkeypatch):
    monkeypatch.chdir(bare)
    monkeypatch.setenv("HOME", str(bare))
    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(bare.with_name("mes noyaux à part")))
    assert_lif_is_exact()
    assert uses_zig() and not list(bare.iterdir()) and list(store.entry("zig").iterdir())


@slow
def test_zig_does_without_its_cache(bare, monkeypatch):
    (file := bare / "file").touch()
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(file))
    assert toolchain.load(toolchain.find_compiler(), "int f(void) { return 7; }", ["-O2"]).f() == 7


def test_a_compiler_on_the_path_comes_first(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    assert zig.installed() and not uses_zig()


FAULTS = {
    "fails": "echo 'error: broken' >&2; exit 1",
    "has no headers": f'PATH="{os.environ["PATH"]}" exec gcc -nostdinc "$@"',
    "is Cygwin's": f'PATH="{os.environ["PATH"]}" exec gcc -D__CYGWIN__ "$@"',
}


@slow(unless=["has no headers"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_useless_compiler_is_passed_over_or_else_named(fault, bare, monkeypatch):
    script(bare / "cc", FAULTS[fault])
    # zig itself asks `cc` where the C library is.
    source = f"#include <stdlib.h>\nint f(void) {{ return abs(-{len(fault)}); }}"
    assert uses_zig() and toolchain.load(toolchain.find_compiler(), source, ["-O2"]).f() == len(
        fault
    )
    toolchain._find.cache_clear()
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(FusionError, match=r"(?s)compiler cc failed.*error.*flexsn\[compiler\]"):
        assert_lif_is_exact()


def test_a_cc_with_an_open_quote(monkeypatch):
    monkeypatch.setenv("CC", "'gcc")
    with pytest.raises(FusionError, match="CC is not a command"):
        assert_lif_is_exact()


# Results.


@slow
def test_zig_gives_the_bits_of_gcc(bare, monkeypatch):
    """They would differ if either fused or reordered an operation."""

    def results():
        torch.manual_seed(0)
        core, x = Learnable(37), currents(40, 3, 37)
        layer = FlexSN(lambda x, v: core(x, v), strict=True, store_state_seqs=True)
        spikes = layer(x)
        return spikes, layer.state_seqs[0], *gradients(spikes, x, core.w, core.threshold)

    got = results()
    assert uses_zig()
    monkeypatch.undo()
    monkeypatch.setenv("CC", "gcc")
    torch.testing.assert_close(got, results(), rtol=0, atol=0)


# Threads.

# LLVM's interface alone, as on Windows, over GNU's runtime.
LLVM_RUNTIME = """
#include <stdarg.h>
static int wanted = 1;
int __kmpc_global_thread_num(void *place) { return 5; }
void __kmpc_push_num_threads(void *place, int caller, int threads) {
    wanted = caller != 5 ? 1 : threads < LIMIT ? threads : LIMIT;
}
void __kmpc_fork_call(void *place, int count, void (*member)(int *, int *, void *), ...) {
    va_list arguments;
    va_start(arguments, member);
    void *shared = count == 1 ? va_arg(arguments, void *) : 0;
#pragma omp parallel num_threads(wanted)
    member(0, 0, shared);
}
"""


def use_runtime(name, monkeypatch, folder, limit=99):
    if name == "none":
        monkeypatch.setattr(torch.backends.openmp, "is_available", lambda: False)
    elif name == "llvm":
        command = f"gcc -shared -fPIC -fopenmp -DLIMIT={limit} -x c - -o".split()
        subprocess.run([*command, folder / "omp.so"], input=LLVM_RUNTIME.encode(), check=True)
        library, exports = ctypes.CDLL(folder / "omp.so"), mock.MagicMock()
        exports.__getitem__ = lambda _, name: library[name.replace("GOMP", "missing")]
        monkeypatch.setattr(openmp, "_libraries", lambda: [exports])


@pytest.fixture
def workers(monkeypatch):
    """The system's numbers of the threads that run generated code."""
    seen, load = set(), toolchain.load
    note = ctypes.CFUNCTYPE(None)(lambda: seen.add(threading.get_native_id()))

    def load_noting(compiler, source, flags):
        if "EXPORT Scan" not in source:
            return load(compiler, source, flags)
        source = "void (*NOTE)(void);\n" + source.replace("count) {", "count) { NOTE();")
        library = load(compiler, source, flags)
        ctypes.c_void_p.in_dll(library, "NOTE").value = ctypes.cast(note, ctypes.c_void_p).value
        return library

    monkeypatch.setattr(toolchain, "load", load_noting)
    return seen


def halving(name):
    weight = torch.zeros(64, 64)
    if name == "products":
        return lambda x, v: (v, x * 0.5 + v @ weight)
    return lambda x, v: (v, x * 0.5)


@slow
@pytest.mark.parametrize("runtime", ["torch", "llvm", "none"])
@pytest.mark.parametrize(
    ("compiler", "name"),
    [
        ("zig", "element-wise"),
        ("zig", "products"),
        ("clang", "element-wise"),
        ("clang", "products"),
        ("gcc", "element-wise"),
        ("gcc", "products"),
    ],
    indirect=["compiler"],
)
def test_as_many_threads_run_as_torch_has(name, runtime, workers, tmp_path, monkeypatch, compiler):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", os.defpath)
        use_runtime(runtime, monkeypatch, tmp_path)
    core, x = halving(name), torch.randn(8, 1024, 64)
    layer = FlexSN(core, strict=True)
    for threads in (1, 3, 2):
        torch.set_num_threads(threads)
        want = plain_loop(core, x)[0]
        existing = {int(task) for task in os.listdir("/proc/self/task")}
        workers.clear()
        layer.reset()
        assert torch.equal(layer(x), want) and len(workers) == threads
    assert len(workers - existing) == (runtime == "none")

    tiny = torch.full_like(x, 2e-38)
    for flush in (True, False):
        layer.reset()
        torch.set_flush_denormal(flush)
        try:
            y = layer(tiny)
        finally:
            torch.set_flush_denormal(False)
        assert not y.any() if flush else y[1:].all()


@slow
def test_a_runtime_that_gives_fewer_threads(workers, tmp_path, monkeypatch):
    use_runtime("llvm", monkeypatch, tmp_path, limit=2)
    torch.set_num_threads(5)
    x = torch.randn(8, 1 << 16) + 1
    assert torch.equal(FlexSN(lif, strict=True)(x), plain_loop(lif, x)[0]) and len(workers) == 2


@slow
def test_a_system_that_refuses_threads(workers, tmp_path, monkeypatch):
    use_runtime("none", monkeypatch, tmp_path)
    header = tmp_path / "refuse.h"
    header.write_text("#include <pthread.h>\n#define pthread_create(...) 11\n")
    monkeypatch.setenv("CC", shlex.join(["gcc", "-include", str(header)]))
    torch.set_num_threads(3)
    x = torch.randn(8, 1 << 16) + 1
    assert torch.equal(FlexSN(lif, strict=True)(x), plain_loop(lif, x)[0]) and len(workers) == 1


@pytest.mark.parametrize("runtime", ["torch", "none"])
@pytest.mark.parametrize("compiler", ["zig"], indirect=True)
def test_products_of_spikes_on_several_threads(runtime, compiler, tmp_path, monkeypatch):
    use_runtime(runtime, monkeypatch, tmp_path)
    spikes = (torch.rand(700, 131) < 0.05).float()
    weight, values = torch.randint(-9, 9, (131, 67)).float(), torch.randint(9, (700, 67)).float()
    want = spikes @ weight, spikes.T @ values
    torch.set_num_threads(3)
    with mock.patch.object(event_products, "dense_products", None):
        steps = spikes.view(7, 100, 131)
        event_products.multiply(steps, weight, out := torch.empty(7, 100, 67))
        got = out.flatten(0, 1), event_products.sum_products(steps, values.view(7, 100, 67))
    torch.testing.assert_close(got, want, rtol=0, atol=0)


# Building for other systems.


def exports_of_dll(data):
    header = struct.unpack_from("<I", data, 0x3C)[0]
    magic, machine, count, optional, traits = struct.unpack_from("<4sHH12xHH", data, header)
    assert (data[:2], magic, machine) == (b"MZ", b"PE\0\0", 0x8664) and traits & 0x2000
    table = header + 24 + optional
    sections = [struct.unpack_from("<12xI4xI", data, table + 40 * i) for i in range(count)]

    def at(address):
        start, offset = max(section for section in sections if section[0] <= address)
        return data[address - start + offset :]

    directory = at(struct.unpack_from("<I", data, header + 24 + 112)[0])
    count, names = struct.unpack_from("<24xI4xI", directory)
    return {at(a).partition(b"\0")[0].decode() for a in struct.unpack_from(f"<{count}I", at(names))}


def exports_of_dylib(data):
    magic, processor, kind, count = struct.unpack_from("<II4xII", data)
    assert (magic, processor, kind) == (0xFEEDFACF, 0x0100000C, 6)  # 64 bits, arm64, a library.
    commands, offset = {}, 32
    for _ in range(count):
        command, size = struct.unpack_from("<II", data, offset)
        commands[command], offset = offset, offset + size
    assert 0x1D in commands  # A signature, without which arm64 Macs load nothing.
    table, count, strings = struct.unpack_from("<8xIII", data, commands[2])
    symbols = struct.iter_unpack("<IB11x", data[table : table + 16 * count])
    names = (data[strings + at :].partition(b"\0")[0] for at, kind in symbols if kind == 0x0F)
    return {name.decode()[1:] for name in names if not name.startswith(b"__")}


WINDOWS, MACOS = "x86_64-windows-gnu -mcpu=x86_64_v3", "aarch64-macos"
TARGETS = {
    "Windows": WINDOWS,
    "macOS": MACOS,
    "Windows without AVX": "x86_64-windows-gnu",
    "Windows with AVX512": "x86_64-windows-gnu -mcpu=x86_64_v4",
}
ROWS_EXPORTS = "run panel_columns pack_stack spread scatter collect collect_dense use_openmp"


@pytest.fixture
def kernels(monkeypatch):
    """Those that are built during the test, by the module that launches them."""
    made = {launch: [], products: []}
    for module, found in made.items():

        def spy(compiler, kernel, driver, found=found, build=module.built_beside):
            found.append(kernel)
            return build(compiler, kernel, driver)

        monkeypatch.setattr(module, "built_beside", spy)
    return made


def cross_build(target, kernels, drivers, folder, monkeypatch):
    monkeypatch.setenv("CC", f"{shlex.join(zig.installed())} -target {target}")
    other = toolchain.find_compiler()
    suffix, exports = (".dylib", exports_of_dylib) if target == MACOS else (".dll", exports_of_dll)
    builds = [(source, launch.DRIVER_FLAGS, {*names.split()}) for source, names in drivers]
    builds += [(emit(k), launch.optimisation(other, k), {s.name for s in k.loops}) for k in kernels]
    for source, flags, names in builds:
        other.build(source, flags, library := folder / f"built{other.suffix}")
        assert exports(library.read_bytes()) == names
    assert other.suffix == suffix


@slow
@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_drivers_and_kernels_build_for(target, kernels, tmp_path, monkeypatch):
    for core in (Learnable(5), Recurrent(5)):
        FlexSN(core, strict=True)(currents(3, 2, 5))
    assert kernels[launch] and kernels[products]
    drivers = [
        ((toolchain.HEADERS / "driver.c").read_text(), "run use_openmp"),
        (products.driver_source(torch.float32), ROWS_EXPORTS),
    ]
    cross_build(target, kernels[launch] + kernels[products], drivers, tmp_path, monkeypatch)


@slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@torch.no_grad()
def test_every_function_of_the_c_library_is_there(dtype, kernels, tmp_path, monkeypatch):
    inputs = [x for name in ROWS for x in operands(name, dtype=dtype)]
    FlexSNKernel(together(list(ROWS)), len(inputs), 0, strict=True)(*inputs)
    # A compiler may turn these into other functions, such as sincos and exp10.
    FlexSNKernel(lambda x: x.sin() + x.cos() + 10**x + 2 ** x.int().to(dtype), strict=True)(
        inputs[0]
    )
    for target in list(TARGETS.values())[:3]:
        (folder := tmp_path / target).mkdir()
        drivers = [(products.driver_source(dtype), ROWS_EXPORTS)]
        cross_build(target, kernels[launch], drivers, folder, monkeypatch)


# The Python side of other systems.


def pretend(monkeypatch, platform, *modules):
    for module in modules:
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform=platform))


@pytest.mark.parametrize("tools", [True, False])
def test_the_stubs_of_macos_are_never_run(tools, bare, monkeypatch):
    ran = []

    def run(command, **options):
        ran.append(Path(command[0]).name)
        return subprocess.CompletedProcess(command, 0 if tools or ran[-1] == "zig" else 2, "", "")

    pretend(monkeypatch, "darwin", toolchain)
    monkeypatch.setattr(toolchain.shutil, "which", lambda name, path: f"/usr/bin/{name}")
    monkeypatch.setattr(subprocess, "run", run)
    toolchain.find_compiler()
    assert {*ran} == {"xcode-select", "cc" if tools else "zig"}


def test_commands_on_windows(bare, monkeypatch):
    pretend(monkeypatch, "win32", toolchain, zig)
    assert toolchain._words(r'"C:\my tools\gcc.exe" -IC:\new') == [
        r"C:\my tools\gcc.exe",
        r"-IC:\new",
    ]
    monkeypatch.setattr(subprocess, "CREATE_NO_WINDOW", 0x08000000, raising=False)
    run = mock.Mock(return_value=subprocess.CompletedProcess([], 0, "", ""))
    monkeypatch.setattr(subprocess, "run", run)
    assert toolchain.find_compiler().command[0].endswith("zig.exe")
    assert {call.kwargs["creationflags"] for call in run.call_args_list} == {0x08000000}


def test_only_gcc_on_windows_is_kept_from_aligned_spills():
    def flags(*macros):
        return toolchain.Compiler(("cc",), "", "".join(f"#define {m} 1\n" for m in macros)).flags

    unaligned = "-Wa,-muse-unaligned-vector-move"
    assert unaligned in flags("_WIN32") and unaligned not in flags("__linux__")
    assert not {unaligned, "-fPIC", "-lm"} & {*flags("_WIN32", "__clang__")}


def test_a_loaded_dll_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(tmp_path))
    kept = store.keep("key", ".dll", b"code")
    monkeypatch.setattr(os, "replace", mock.Mock(side_effect=PermissionError))
    assert store.keep("key", ".dll", b"code") == kept and list(kept.parent.iterdir()) == [kept]
    kept.write_bytes(b"damaged")
    with pytest.raises(PermissionError):
        store.keep("key", ".dll", b"code")


def test_a_loaded_dll_is_left_in_the_temporary_folder(tmp_path, monkeypatch):
    def unlink(path, real=os.unlink, **options):
        if str(path).endswith(".so"):
            raise OSError("in use")
        real(path, **options)

    (tmp_path / "file").touch()
    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(os, "unlink", unlink)
    assert toolchain.load(toolchain.find_compiler(), "int f(void) { return 7; }", []).f() == 7


@pytest.mark.parametrize("loaded", ["libiomp5md.dll", "vcomp140.dll"])
def test_windows_uses_only_a_runtime_that_is_loaded(loaded, monkeypatch):
    handle, want = ctypes.CDLL(None)._handle or None, openmp.entry_points()
    kernel32 = SimpleNamespace(GetModuleHandleW=lambda name: handle if name == loaded else None)
    pretend(monkeypatch, "win32", openmp)
    monkeypatch.setattr(ctypes, "WinDLL", lambda name: kernel32, raising=False)
    assert any(want)
    assert openmp.entry_points() == (want if "iomp" in loaded else [None] * len(want))


def test_macos_finds_the_runtime_through_torchs_library(tmp_path, monkeypatch):
    real, want = Path(torch.__file__).parent / "lib" / "libtorch_cpu.so", openmp.entry_points()
    pretend(monkeypatch, "darwin", openmp)
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "__init__.py"))
    assert not any(openmp.entry_points())
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "libtorch_cpu.dylib").symlink_to(real)
    assert any(want) and openmp.entry_points() == want


def test_the_pool_knows_the_memory_of_windows(monkeypatch):
    def status(pointer):
        size = ctypes.c_uint32.from_buffer(pointer).value
        ctypes.c_uint64.from_buffer(pointer, 8).value = 24 << 30
        return size == ctypes.sizeof(pointer) == 64

    pretend(monkeypatch, "win32", pool)
    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=status)
    monkeypatch.setattr(ctypes, "WinDLL", lambda name: kernel32, raising=False)
    assert pool._physical_memory() == 24 << 30
