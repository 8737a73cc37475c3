"""The products that lie on no cycle. Those of spikes go by events, and read them in place."""

import struct
from typing import Any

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


def driver_if_sparse(sample: Tensor, share: float) -> Any:
    """None unless less than this share of the values are events, and the driver can be built."""
    if sample.count_nonzero() >= share * sample.numel():
        return None
    try:
        return products.driver_of(find_compiler(), sample.dtype)
    except Unfusable:
        return None


def _driver_for(spikes: Tensor, other: Tensor) -> Any:
    """None unless a product of these should go by the events in the first."""
    (steps, rows, _), columns = spikes.shape, other.shape[-1]
    is_large = columns > 0 and spikes.numel() * max(columns, _NARROW) >= _SPARSE_WORK
    is_real = spikes.dtype in products.TYPES and spikes.dtype is other.dtype
    if not (is_large and is_real and spikes.stride(-1) == 1):
        return None
    sample = spikes[:: steps // _SAMPLED + 1, :: rows // _SAMPLED + 1]
    return driver_if_sparse(sample, _SPARSE_SHARE)


def _described(spikes: Tensor) -> bytes:
    """As the C code's `Sequence`. Steps that follow each other in memory count as one."""
    (steps, rows, width), (time_stride, row_stride, _) = spikes.shape, spikes.stride()
    if rows == 1:
        row_stride = time_stride
    if time_stride == rows * row_stride:
        steps, rows = 1, steps * rows
    # The fields for images stay zero.
    return struct.pack("P5q88x", spikes.data_ptr(), steps, rows, width, time_stride, row_stride)


def multiply(rows: Tensor, weight: Tensor) -> Tensor:
    if driver := _driver_for(rows, weight):
        out, panels = rows.new_empty(*rows.shape[:2], weight.shape[1]), packed(driver, weight[None])
        threads = products.num_threads()
        if not driver.spread(out.data_ptr(), _described(rows), panels.struct, None, threads):
            return out
    return dense_products.multiply(rows, weight)


def sum_products(left: Tensor, right: Tensor) -> Tensor:
    for spikes, values in ((left, right), (right, left)):
        if values.shape[2] >= _NARROW and (driver := _driver_for(spikes, values)):
            dense, out = values.contiguous(), values.new_empty(spikes.shape[2], values.shape[2])
            arguments = out.data_ptr(), _described(spikes), dense.data_ptr(), out.shape[1]
            if not driver.collect(*arguments, products.num_threads()):
                return out if spikes is left else out.T
    if right.shape[2] < _NARROW <= left.shape[2]:  # Few rows are faster than few columns.
        return dense_products.sum_products(right, left).T
    return dense_products.sum_products(left, right)
