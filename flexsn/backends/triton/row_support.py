"""The fixed functions that a kernel over rows calls.

A block has `height` rows from `first` on, out of `rows`. A layout is a slot's three strides: for
time, for a row and for a column.
"""

import triton.language as tl

from flexsn.backends.triton.target import jit


@jit
def cells(
    start: tl.tensor,
    first: tl.tensor,
    rows: tl.tensor,
    width: tl.constexpr,
    height: tl.constexpr,
    span: tl.constexpr,
) -> tl.tuple:
    """`span` of the elements of the block's rows: their rows and columns, and which exist."""
    own = start + tl.arange(0, span)
    index = first.to(tl.int32) * width + own  # A slot has far fewer than 2**31 elements.
    row = (index // width).to(tl.int64)
    return row, index % width, (own < height * width) & (row < rows)


@jit
def copy_columns(
    target: tl.tensor,
    target_layout: tl.tuple,
    source: tl.tensor,
    source_layout: tl.tuple,
    first: tl.tensor,
    rows: tl.tensor,
    height: tl.constexpr,
    to: tl.constexpr,
    start: tl.constexpr,
    length: tl.constexpr,
    stride: tl.constexpr,
    repeats: tl.constexpr,
    distance: tl.constexpr,
    span: tl.constexpr,
) -> None:
    for done in range(0, height * repeats * length, span):
        row, column, inside = cells(done, first, rows, repeats * length, height, span)
        if repeats > 1:
            origin = start + column // length * distance + column % length * stride
        else:
            origin = start + column * stride
        offset = row * source_layout[1] + origin * source_layout[2]
        tl.store(
            target + row * target_layout[1] + to + column, tl.load(source + offset, inside), inside
        )


@jit
def reduce_runs(
    target: tl.tensor,
    target_layout: tl.tuple,
    source: tl.tensor,
    source_layout: tl.tuple,
    first: tl.tensor,
    rows: tl.tensor,
    height: tl.constexpr,
    how: tl.constexpr,
    width: tl.constexpr,
    length: tl.constexpr,
    spacing: tl.constexpr,
    runs: tl.constexpr,
    span: tl.constexpr,
) -> None:
    """A "sum", an "amax" or an "amin" of `length` columns that are `spacing` apart.

    It makes `runs` results at a time.
    """
    sign: tl.constexpr = -1.0 if how == "amin" else 1.0
    for done in range(0, height * width, runs):
        row, column, inside = cells(done, first, rows, width, height, runs)
        nearest = column // spacing * (length * spacing) + column % spacing
        starts = source + row * source_layout[1] + nearest * source_layout[2]
        sums = tl.zeros((runs, span), tl.float32)
        largest = tl.full((runs, span), float("-inf"), tl.float32)
        for start in range(0, length, span):
            term = start + tl.arange(0, span)[None, :]
            wanted = inside[:, None] & (term < length)
            places = starts[:, None] + term * spacing * source_layout[2]
            values = tl.load(places, wanted, 0.0) * sign
            largest = tl.where(wanted & (values > largest), values, largest)
            if how != "sum":  # Triton's maximum drops a NaN, so the sum carries that alone.
                values = tl.where(values != values, values, 0.0)
            sums += values
        result = tl.sum(sums, 1)
        if how != "sum":
            result = tl.where(result != result, result, tl.max(largest, 1) * sign)
        tl.store(target + row * target_layout[1] + column, result, inside)


@jit
def list_events(
    events: tl.tensor,
    source: tl.tensor,
    source_layout: tl.tuple,
    totals: tl.tensor,
    first: tl.tensor,
    rows: tl.tensor,
    height: tl.constexpr,
    inner: tl.constexpr,
    span: tl.constexpr,
) -> tl.tensor:
    """Store, in order, the columns that are not zero in some row. Gives how many there are.

    Zero times infinity is NaN, so a column is also listed if its weights have no finite total.
    """
    count = tl.full((), 0, tl.int32)
    for start in range(0, inner, span):
        column = start + tl.arange(0, span)
        total = tl.load(totals + column, column < inner, 0.0)
        active = total - total != 0
        for own in tl.static_range(height):
            place = source + (first + own) * source_layout[1] + column * source_layout[2]
            # The interpreter of Triton 3.9 cannot broadcast a scalar comparison into a mask.
            width = tl.where(first + own < rows, inner, 0)
            active = active | (tl.load(place, column < width, 0.0) != 0)
        flags = active.to(tl.int32)
        tl.store(events + count + tl.cumsum(flags, 0) - 1, column, active)
        count += tl.sum(flags, 0)
    return count


@jit
def add_events(
    sums: tl.tensor,
    event: tl.tensor,
    exists: tl.tensor,
    inputs: tl.tuple,
    weights: tl.tensor,
    is_a_column: tl.tensor,
    pitch: tl.constexpr,
) -> tl.tensor:
    """Add some inputs of each row, times their rows of the weight."""
    starts, stride, is_a_row = inputs
    values = tl.load(starts + event * stride, exists & is_a_row, 0.0)
    weight = tl.load(weights + event[:, :, None] * pitch, exists[:, :, None] & is_a_column, 0.0)
    factors = tl.broadcast(values[:, :, None], weight)
    return tl.fma(factors[0], factors[1], sums)


@jit
def multiply(
    target: tl.tensor,
    target_layout: tl.tuple,
    source: tl.tensor,
    source_layout: tl.tuple,
    first: tl.tensor,
    rows: tl.tensor,
    height: tl.constexpr,
    weight: tl.tensor,
    totals: tl.tensor,
    events: tl.tensor,
    blocks: tl.constexpr,
    inner: tl.constexpr,
    outer: tl.constexpr,
    pitch: tl.constexpr,
    span: tl.constexpr,
    columns: tl.constexpr,
    lanes: tl.constexpr,
    loads: tl.constexpr,
    dense_loads: tl.constexpr,
) -> None:
    """Rows times a block-diagonal weight, by events and in full float32 precision.

    Each row of the weight is padded to `pitch` columns, and `totals` has its sum. `events` is room
    for this block's list. The dimensions of `sums` are rows, the events of one load, and columns.
    """
    row, lane = first + tl.arange(0, height)[:, None], tl.arange(0, lanes)[None, :]
    for block in range(blocks):
        own, matrix = source + block * inner * source_layout[2], weight + block * inner * pitch
        count = list_events(
            events, own, source_layout, totals + block * inner, first, rows, height, inner, span
        )
        tl.debug_barrier()
        inputs = own + row * source_layout[1], source_layout[2], row < rows
        for start in range(0, outer, columns):
            column = start + tl.arange(0, columns)[None, :]
            weights, wanted = matrix + column[:, None, :], (column < pitch)[:, None, :]
            sums = tl.zeros((height, lanes, columns), tl.float32)
            # Taking all inputs is faster then, as no load waits for the list.
            if 2 * count > inner:
                for passed in range(0, inner, lanes * dense_loads):
                    for load in tl.static_range(dense_loads):
                        each = passed + load * lanes + lane
                        sums = add_events(sums, each, each < inner, inputs, weights, wanted, pitch)
            else:
                done = tl.full((), 0, tl.int32)
                while done < count:
                    for load in tl.static_range(loads):
                        turn = done + load * lanes + lane
                        event = tl.load(events + turn, turn < count, 0)
                        sums = add_events(sums, event, turn < count, inputs, weights, wanted, pitch)
                    done += lanes * loads
            place = target + row * target_layout[1] + block * outer + column
            tl.store(place, tl.sum(sums, 1), (row < rows) & (column < outer))
        if blocks > 1:  # The next block's list takes this one's place.
            tl.debug_barrier()
