"""The products that lie on no cycle. Those of spikes go by events, and read them in place.

The others are left to torch, unless its BLAS is slow on this processor.
"""

import functools
import struct
from typing import Any

import torch
from torch import Tensor

from flexsn.backends import dense_products
from flexsn.backends.cpu import products
from flexsn.backends.cpu.panels import packed
from flexsn.backends.cpu.toolchain import find_compiler
from flexsn.errors import Unfusable

_SPARSE_SHARE = 0.2
_SPARSE_WORK = 1 << 22  # Multiplications, below which looking for zeros gains nothing.
_NARROW = 32  # BLAS takes about as long for fewer columns as for these.
_SAMPLED = 8  # Steps, and rows of each.
_FEWEST_DENSE_ROWS = 128  # They must pay for laying out the other operand.
_FEWEST_SPARSE_ROWS = 48  # So must these.
_LARGEST_DENSE_WEIGHT = 1 << 21  # Elements. Laying out a larger one can cost more than it gains.
_WIDEST_DENSE_ROW = 1024  # Its terms are added one by one, which is less exact for more of them.


@functools.cache
def blas_is_slow() -> bool:
    """On an AMD processor with AVX-512, MKL multiplies at half the speed of `products.h`."""
    try:
        compiler = find_compiler()
    except Unfusable:
        return False
    is_amd = compiler.defines("__SSE4A__")  # No other maker's processors have these instructions.
    return is_amd and compiler.defines("__AVX512F__") and torch.backends.mkl.is_available()


def _driver(dtype: torch.dtype) -> Any:
    try:
        return products.driver_of(find_compiler(), dtype)
    except Unfusable:
        return None


def driver_if_sparse(sample: Tensor, share: float) -> Any:
    """None unless less than this share of the values are events, and the driver can be built."""
    return _driver(sample.dtype) if sample.count_nonzero() < share * sample.numel() else None


def _suits_the_driver(rows: Tensor, other: Tensor) -> bool:
    columns = other.shape[-1]
    is_large = columns > 0 and rows.numel() * max(columns, _NARROW) >= _SPARSE_WORK
    is_real = rows.dtype in products.TYPES and rows.dtype is other.dtype
    return is_large and is_real and rows.stride(-1) == 1


def _sparse_driver(spikes: Tensor, other: Tensor) -> Any:
    """None unless a product of these should go by the events in the first."""
    if not _suits_the_driver(spikes, other):
        return None
    steps, rows, _ = spikes.shape
    sample = spikes[:: steps // _SAMPLED + 1, :: rows // _SAMPLED + 1]
    return driver_if_sparse(sample, _SPARSE_SHARE)


def _dense_driver(rows: Tensor, other: Tensor) -> Any:
    """None unless the driver is faster than torch on a product of these, whatever their values."""
    (steps, batch, width), columns = rows.shape, other.shape[-1]
    is_large = steps * batch >= _FEWEST_DENSE_ROWS and columns >= _NARROW
    fits = width <= _WIDEST_DENSE_ROW and width * columns <= _LARGEST_DENSE_WEIGHT
    is_faster = is_large and fits and _suits_the_driver(rows, other) and blas_is_slow()
    return _driver(rows.dtype) if is_faster else None


def _described(spikes: Tensor) -> bytes:
    """As the C code's `Sequence`. Steps that follow each other in memory count as one."""
    (steps, rows, width), (time_stride, row_stride, _) = spikes.shape, spikes.stride()
    if rows == 1:
        row_stride = time_stride
    if time_stride == rows * row_stride:
        steps, rows = 1, steps * rows
    # The fields for images stay zero.
    return struct.pack("P5q88x", spikes.data_ptr(), steps, rows, width, time_stride, row_stride)


def multiply(rows: Tensor, weight: Tensor, out: Tensor) -> None:
    pays = rows.shape[0] * rows.shape[1] >= _FEWEST_SPARSE_ROWS
    if driver := pays and (_dense_driver(rows, weight) or _sparse_driver(rows, weight)):
        panels, threads = packed(driver, weight[None]), products.num_threads()
        if not driver.spread(out.data_ptr(), _described(rows), panels.struct, None, threads):
            return
    dense_products.multiply(rows, weight, out)


def _collected(collect: Any, rows: Tensor, values: Tensor) -> Tensor | None:
    """The sum of `rows[t].T @ values[t]` by one of the driver's functions, unless that fails."""
    dense, out = values.contiguous(), values.new_empty(rows.shape[2], values.shape[2])
    arguments = out.data_ptr(), _described(rows), dense.data_ptr(), out.shape[1]
    return None if collect(*arguments, products.num_threads()) else out


def sum_products(left: Tensor, right: Tensor) -> Tensor:
    """The result is contiguous whichever way it is computed, since that depends on the values."""
    for driver_for, function in ((_sparse_driver, "collect"), (_dense_driver, "collect_dense")):
        for rows, values in ((left, right), (right, left)):
            driver = values.shape[2] >= _NARROW and driver_for(rows, values)
            if driver and (out := _collected(getattr(driver, function), rows, values)) is not None:
                return out if rows is left else out.T.contiguous()
    if right.shape[2] < _NARROW <= left.shape[2]:  # Few rows are faster than few columns.
        return dense_products.sum_products(right, left).T.contiguous()
    return dense_products.sum_products(left, right)
