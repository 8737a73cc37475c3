"""What only the backend "cuda" has: NVRTC, its cache, and its names."""

import sys
from unittest import mock

import pytest
import torch
from cores import (
    Learnable,
    Recurrent,
    assert_trains_alike,
    currents,
    kinds_in,
    lif,
    plain_loop,
    slow,
)
from shrinking import shrink_the_check
from standin.driver import watching

from flexsn import FlexSN, neuron
from flexsn.backends import registry
from flexsn.backends.cuda import driver, nvrtc
from flexsn.testing import machine

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _as_in_a_new_process():
    yield
    registry.resolve.cache_clear()
    driver.gpu_of.cache_clear()


@slow
@pytest.mark.parametrize("arch", [60, 75, 80, 86, 89, 90, 100, 120])
def test_it_builds_for(arch):
    driver.gpu_of.cache_clear()
    with mock.patch.object(nvrtc, "binary", wraps=nvrtc.binary) as build, watching(run=False):
        for dtype in (torch.float16, torch.bfloat16):
            FlexSN(Learnable(5), backend="cuda")(currents(9, 3, 5).to(dtype)).sum().backward()
    version = nvrtc.toolkit()[0]
    known = version < (13,) if arch < 75 else arch < 100 or version >= (12, 8)
    assert build.call_count == 4 and (arch in nvrtc.toolkit()[1]) == known
    for call in build.call_args_list * known:
        assert nvrtc.binary(call.args[0], f"sm_{arch}")[:4] == b"\x7fELF"


def test_a_second_process_builds_nothing():
    x = currents(3, 5)
    FlexSN(lif, backend="cuda", strict=True)(x).sum().backward()
    driver.gpu_of.cache_clear()
    with mock.patch.object(nvrtc, "_build", side_effect=AssertionError):
        assert_trains_alike(FlexSN(lif, backend="cuda", strict=True)(x), plain_loop(lif, x)[0], x)


def test_explain_prints_its_source():
    node = neuron.LIFNode(step_mode="m", backend="cupy", strict=True)
    node(currents(9, 5))
    assert node.explain().backend == "cuda" and "KERNEL backward(" in node.explain()


def test_without_its_packages_cupy_means_triton_and_cuda_says_what_to_install(warnings_logged):
    registry.resolve.cache_clear()
    driver.gpu_of.cache_clear()
    nvrtc.toolkit.cache_clear()
    x, layers = currents(3, 5), [FlexSN(lif, backend=name) for name in ("cupy", "cuda")]
    with mock.patch.dict(sys.modules, {"cuda.bindings.nvrtc": None}):
        assert all(torch.equal(layer(x), plain_loop(lif, x)[0]) for layer in layers)
        assert [layer.explain().backend for layer in layers] == ["triton", "torch"]
    (warning,) = warnings_logged()
    assert "cuda12" in warning


def test_a_recurrent_layer_is_stepped():
    core, x = Recurrent(6), currents(4, 3, 6)
    layer = FlexSN(core, backend="cuda", strict=True)
    assert_trains_alike(layer(x), plain_loop(core, x, states=2)[0], x, core.weight)
    assert "stepped" in kinds_in(layer.explain())


@slow
def test_the_check_passes_on_both_backends(monkeypatch, not_unrolled):
    shrink_the_check(monkeypatch)
    monkeypatch.setattr(registry, "serves", lambda backend, device: backend != "cpu")
    registry.resolve.cache_clear()
    outcomes = dict(machine.check(CPU))
    assert len(outcomes) == 2 * 19 + 4 and "the model says" in outcomes["triton cycle of 16"]
    assert all(text.startswith("ok") for text in outcomes.values()), outcomes
