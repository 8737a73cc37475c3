"""Chooses the C compiler for a test, and says what to install if it is missing."""

import os
import shutil

import pytest

from flexsn.backends.cpu import launch, products, toolchain, zig


def skip_or_fail(reason):
    """Skips the test for something that is missing. CI must run every test, so there it fails."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(program):
    if not shutil.which(program):
        skip_or_fail(f"This test needs {program}. Install it, as with `apt install {program}`.")


def forget_compiler():
    """The next call looks for a compiler again, and loads the drivers that this one builds."""
    for function in (toolchain._find, launch.driver, products.driver_of):
        function.cache_clear()


def hide_compilers(monkeypatch, folder):
    """Makes the empty folder all of PATH, so that only zig, which is a Python package, is left."""
    folder.mkdir()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("ZIG_GLOBAL_CACHE_DIR", raising=False)
    monkeypatch.setenv("PATH", str(folder))
    return folder


def uses_zig():
    return list(toolchain.find_compiler().command[:2]) == zig.installed()
