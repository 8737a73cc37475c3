"""Where torch's BLAS is slow, large dense products run in C, and give what torch gives."""

import pytest
import torch
from cores import slow
from spared import on_grid
from torch.testing import assert_close

from flexsn import FlexSN
from flexsn.backends.cpu import event_products, products
from flexsn.backends.cpu.toolchain import Compiler

EXACTLY = {"rtol": 0, "atol": 0, "equal_nan": True}


@pytest.fixture
def slow_blas(monkeypatch):
    monkeypatch.setattr(event_products, "blas_is_slow", lambda: True)


def trained(x, w, arriving, backend="cpu"):
    y = FlexSN(lambda x: x @ w, backend=backend, strict=True)(x)
    return y, torch.autograd.grad(y, (x, w), arriving)


def check(x, w, last_gradient=1.0):
    arriving = on_grid(*x.shape[:2], w.shape[1]).detach().to(x.dtype)
    arriving[-1, -1, -1] = last_gradient
    assert_close(trained(x, w, arriving), trained(x, w, arriving, "torch"), **EXACTLY)


@slow(unless=["131-70-float32"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("inner", "outer"), [(131, 70), (32, 300), (256, 64), (259, 33)])
def test_any_width_of_batch_first_data(inner, outer, dtype, slow_blas, driven):
    x, w = on_grid(41, 16, inner)[:, 3:].transpose(0, 1), on_grid(inner, outer)
    check(*(each.to(getattr(torch, dtype)) for each in (x, w)))
    assert (driven["spread"], driven["collect_dense"], driven["collect"]) == (2, 1, 0)


@slow(unless=["gradient-nan"])
@pytest.mark.parametrize("value", [float("inf"), float("nan")])
@pytest.mark.parametrize("where", ["input", "weight", "gradient"])
def test_a_value_that_is_not_finite_spreads_as_in_torch(where, value, slow_blas, driven):
    x, w = on_grid(13, 41, 131), on_grid(131, 70)
    if where != "gradient":
        (x.data[-1] if where == "input" else w.data)[-1, -1] = value
    check(x, w, value if where == "gradient" else 1.0)
    assert driven["collect_dense"] == 1


def test_the_number_of_threads_changes_no_bit(slow_blas, driven, monkeypatch):
    x, w = torch.randn(13, 41, 131, requires_grad=True), torch.randn(131, 70, requires_grad=True)
    arriving, results = torch.randn(13, 41, 70), []
    for threads in (1, 3, 140):  # The last leaves some threads without a row of the gradient.
        monkeypatch.setattr(products, "num_threads", lambda threads=threads: threads)
        results.append(trained(x, w, arriving))
    assert_close(results[1:], results[:1] * 2, **EXACTLY)
    assert driven["collect_dense"] == 3


@pytest.mark.parametrize(("inner", "outer"), [(1025, 64), (1024, 2049)])
def test_a_long_sum_or_a_large_weight_is_left_to_torch(inner, outer, slow_blas, driven):
    x, w = on_grid(2, 64, inner).detach(), on_grid(inner, outer).detach()
    assert_close(FlexSN(lambda x: x @ w, strict=True)(x), x @ w, **EXACTLY)
    assert not driven


def test_a_fast_blas_keeps_them(driven, monkeypatch):
    monkeypatch.setattr(event_products, "blas_is_slow", lambda: False)
    check(on_grid(13, 41, 131), on_grid(131, 70))
    assert not driven


@pytest.mark.parametrize(
    ("macros", "has_mkl", "is_slow"),
    [
        ("__SSE4A__ __AVX512F__", True, True),
        ("__SSE4A__ __AVX512F__", False, False),
        ("__SSE4A__ __AVX2__", True, False),
        ("__AVX512F__", True, False),
    ],
)
def test_only_mkl_on_amd_with_avx512_counts_as_slow(macros, has_mkl, is_slow, monkeypatch):
    target = "".join(f"#define {macro} 1\n" for macro in macros.split())
    monkeypatch.setattr(event_products, "find_compiler", lambda: Compiler(("cc",), "", target))
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: has_mkl)
    assert event_products.blas_is_slow.__wrapped__() == is_slow
