"""Finds a C compiler, and builds and loads a library with it unless the cache has that."""

import contextlib
import ctypes
import functools
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from flexsn.backends import store
from flexsn.backends.cpu import zig
from flexsn.errors import Unfusable

HEADERS = Path(__file__).parent
# The results must be torch's, bit for bit: no contraction into FMA, and integers that wrap.
_FLAGS = (
    "-std=gnu11",
    "-shared",
    "-pipe",
    "-ffp-contract=off",
    "-fwrapv",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-Wno-psabi",
    "-Werror=implicit-function-declaration",
)
# This fails without the C library's headers, and for another kind of process than Python's.
_PROBE = f"""#include <stdlib.h>
#if defined(__CYGWIN__) || __SIZEOF_POINTER__ != {struct.calcsize("P")}
#error this Python cannot load what it builds
#endif
"""
_INSTALL = (
    'Install gcc or clang: `pip install "flexsn[compiler]"` brings clang for any system, as the '
    "package ziglang. Or use `apt install gcc`, `dnf install gcc` or `xcode-select --install`. "
    "If CC is set, only the compiler that it names is used."
)
_REJECTED = (
    "The compiler works, but rejects the code that flexsn generated. Please report this, with what "
    "`python -m flexsn` prints. Meanwhile CC can name another compiler."
)


class Compiler(NamedTuple):
    command: tuple[str, ...]  # With the flags for this processor.
    version: str
    target: str  # The macros that it defines, which name every feature that it may use.

    def defines(self, macro: str) -> bool:
        return f"#define {macro} " in self.target

    @property
    def suffix(self) -> str:
        return (
            ".dll" if self.defines("_WIN32") else ".dylib" if self.defines("__APPLE__") else ".so"
        )

    @property
    def flags(self) -> list[str]:
        """Those of every build. They follow the source, as a library must."""
        windows = self.defines("_WIN32")
        flags = [*_FLAGS] if windows else [*_FLAGS, "-fPIC", "-lm"]
        if windows and not self.defines("__clang__"):
            # gcc spills vectors as if the stack were aligned for them, which it is not there.
            flags += ["-Wa,-muse-unaligned-vector-move", "-static-libgcc"]
        if zig.is_run_by(self.command):
            flags += zig.flags(self.command[0], self.defines)
        return flags

    def build(self, source: str, flags: Sequence[str], library: Path) -> None:
        """It may leave other files beside the library."""
        command = [*self.command, f"-I{HEADERS}", "-x", "c", "-", *self.flags, *flags]
        command += ["-o", str(library.absolute())]
        if zig.is_run_by(command) and (cache := zig.lasting_cache()):
            with contextlib.suppress(Unfusable):  # The cache may be read-only, full or damaged.
                _run(command, source, cache)
                return
        _run(command, source)


def _run(command: Sequence[str], text: str = "", zig_cache: str | None = None) -> str:
    with contextlib.ExitStack() as stack:
        try:
            environment = folder = None
            if zig.is_run_by(command):
                scratch = tempfile.TemporaryDirectory(prefix="flexsn-", ignore_cleanup_errors=True)
                folder = stack.enter_context(scratch)  # It may leave an empty a.o where it runs.
                environment = zig.environment(folder, zig_cache)
            done = subprocess.run(
                command,
                input=text,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                cwd=folder,
                env=environment,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise Unfusable(f"the C compiler cannot be run: {error}", advice=_INSTALL) from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        fault = next((line for line in lines if "error" in line), lines[-1])
        in_kernel = text != _PROBE and fault.startswith("<stdin>") and "fatal" not in fault
        advice = _REJECTED if in_kernel else _INSTALL
        raise Unfusable(f"the C compiler {command[0]} failed: {fault}", advice=advice)
    return done.stdout


def _words(command: str) -> list[str]:
    if shutil.which(command):
        return [command]
    if sys.platform == "win32":  # A backslash is part of a path there.
        command = command.replace("\\", "\\\\")
    try:
        return shlex.split(command)
    except ValueError as error:
        raise Unfusable(
            f"CC is not a command: {error}", advice="Correct it, or unset it."
        ) from None


def _is_stub(program: str) -> bool:
    """Without its command-line tools, macOS has compilers that only open a dialog."""
    if sys.platform == "darwin" and program.startswith("/usr/bin/"):
        try:
            _run(["/usr/bin/xcode-select", "--print-path"])
        except Unfusable:
            return True
    return False


def _candidates(chosen: str, path: str | None) -> Iterator[list[str]]:
    for command in [_words(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if (program := shutil.which(command[0], path=path)) and not _is_stub(program):
            yield [os.path.abspath(program), *command[1:]] if zig.is_run_by(command) else command
    if not chosen and (bundled := zig.installed()):
        yield bundled


def _examine(command: Sequence[str]) -> Compiler:
    version = _run([*command, "--version"]).partition("\n")[0]
    native = "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native"
    probe = ["-dM", "-E", "-x", "c", "-"]
    if not any(word.startswith(("-march=", "-mcpu=", "-target", "--target")) for word in command):
        with contextlib.suppress(Unfusable):  # If it does not know this processor, the baseline.
            return Compiler((*command, native), version, _run([*command, native, *probe], _PROBE))
    return Compiler(tuple(command), version, _run([*command, *probe], _PROBE))


def find_compiler() -> Compiler:
    return _find(os.environ.get("CC", "").strip(), os.environ.get("PATH"))


@functools.cache
def _find(chosen: str, path: str | None) -> Compiler:
    """The first that works, or else the first one's fault."""
    faults = []
    for command in _candidates(chosen, path):
        try:
            return _examine(command)
        except Unfusable as fault:
            faults.append(fault)
    wanted = f"the C compiler {chosen!r}, which CC names," if chosen else "a C compiler"
    raise faults[0] if faults else Unfusable(f"{wanted} was not found", advice=_INSTALL)


@functools.cache
def _headers() -> list[str]:
    return [header.read_text(encoding="utf-8") for header in sorted(HEADERS.glob("*.h"))]


def key_of(compiler: Compiler, source: str, flags: Sequence[str]) -> str:
    target = sorted(compiler.target.splitlines())
    return store.key_of(source, _headers(), compiler[:2], target, compiler.flags, flags)


def load(compiler: Compiler, source: str, flags: Sequence[str]) -> ctypes.CDLL:
    """A cache that cannot be used only costs time."""
    key, suffix = key_of(compiler, source, flags), compiler.suffix
    with contextlib.suppress(OSError):
        if (library := store.fetch(key, suffix)) is not None:
            return ctypes.CDLL(str(library))
    try:
        # Windows cannot delete a library that is loaded.
        with tempfile.TemporaryDirectory(prefix="flexsn-", ignore_cleanup_errors=True) as folder:
            built = Path(folder, f"{key}{suffix}")
            compiler.build(source, flags, built)
            with contextlib.suppress(OSError):
                return ctypes.CDLL(str(store.keep(key, suffix, built.read_bytes())))
            return ctypes.CDLL(str(built))
    except OSError as error:
        advice = "Set TMPDIR and FLEXSN_CACHE_DIR to folders that can be written."
        raise Unfusable(f"its kernel could not be built: {error}", advice=advice) from None
