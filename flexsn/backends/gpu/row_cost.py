"""How a kernel over rows deals its work to a GPU, and whether it then beats stepping.

A block takes a few rows through all steps. It waits for memory at every turn, so its time is
counted in trips to memory. That of a trip is an estimate for an A100, which nothing has confirmed.
A stepped cycle is bound by the host, which launches it. `python -m flexsn --check` prints both
times. They are not measured at run time, since the choice sets the order of sums.
"""

from typing import NamedTuple

import torch

from flexsn.backends.gpu.card import card_of
from flexsn.plan.row_plan import Copy, Map, Phase, Product, RowPlan

THREADS = 256  # In a block.
TRIP = 4 * THREADS  # The elements that a block loads at once, with 128 bits for each thread.

_TRIP_MICROSECONDS = 0.35  # 500 cycles at 1.41 GHz.
# For each product, copy or kernel of a stepped cycle. Two hosts were measured at 18 to 47.
_LAUNCH_MICROSECONDS = 25.0
_FIRING = 0.2  # The share of neurons that are taken to fire in a step.

_MOST_ROWS = 4  # Up to so many rows share a load of weights before arithmetic sets the time.
_MOST_COLUMNS = 256
_LOADS_IN_FLIGHT = 4
_MOST_PHASES = 64  # Beyond this, a build takes too long.


class Grid(NamedTuple):
    height: int  # The rows of one block.
    blocks: int
    waves: int  # So many blocks take turns on a multiprocessor.


class ProductTile(NamedTuple):
    """In one trip, a block loads `columns` weights for each of `lanes` times `loads` events."""

    columns: int
    lanes: int  # The events whose weights lie side by side in the block's threads.
    loads: int


class ReductionTile(NamedTuple):
    """In one trip, a block loads `terms` elements for each of `runs` sums or maxima."""

    runs: int
    terms: int


def _chunks(total: float, size: int) -> int:
    return int(-(-total // size))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def span(elements: int) -> int:
    """How many of some elements a block takes in one trip."""
    return min(_power_of_two(elements), TRIP)


def _height(rows: int, multiprocessors: int) -> int:
    """Rows share a block only once every multiprocessor has one."""
    return min(_power_of_two(_chunks(rows, multiprocessors)), _MOST_ROWS)


def grid_of(rows: int, device: torch.device) -> Grid:
    multiprocessors = card_of(device).multiprocessors
    height = _height(rows, multiprocessors)
    blocks = _chunks(rows, height)
    return Grid(height, blocks, _chunks(blocks, multiprocessors))


def tile_of(product: Product) -> ProductTile:
    """The last trip is padded with zeros, so a trip has at most an eighth of the dense work."""
    columns = min(_power_of_two(product.outer), _MOST_COLUMNS)
    padded = _chunks(product.outer, columns) * columns
    eighth = max(product.inner * product.outer // padded // 8, 1)
    events = min(1 << eighth.bit_length() - 1, _LOADS_IN_FLIGHT * TRIP // columns)
    lanes = min(events, TRIP // columns)
    return ProductTile(columns, lanes, events // lanes)


def reduction_tile(results: int, length: int) -> ReductionTile:
    """For a block that makes so many results, each from `length` elements."""
    terms = span(length)
    return ReductionTile(min(span(results), TRIP // terms), terms)


def _product_trips(plan: RowPlan, product: Product, height: int) -> int:
    tile, spiking = tile_of(product), plan.weights[product.weight].takes_spikes
    events = product.inner * (min(_FIRING * height, 1) if spiking else 1)
    listing = _chunks(product.inner, TRIP) + 1
    adding = _chunks(product.outer, tile.columns) * _chunks(events, tile.lanes * tile.loads)
    return product.blocks * (listing + adding)


def _trips(plan: RowPlan, phase: Phase, height: int) -> int:
    if isinstance(phase, Product):
        return _product_trips(plan, phase, height)
    if isinstance(phase, Map):
        return _chunks(height * phase.width, TRIP)
    if isinstance(phase, Copy):
        return _chunks(height * phase.repeats * phase.length, TRIP)
    results = height * plan.slots[phase.target].width
    tile = reduction_tile(results, phase.length)
    return _chunks(results, tile.runs) * _chunks(phase.length, tile.terms)


def kernel_microseconds(plan: RowPlan, device: torch.device) -> float:
    """The estimate for one step of the kernel."""
    grid = grid_of(plan.rows, device)
    trips = sum(_trips(plan, phase, grid.height) for phase in plan.phases)
    return grid.waves * trips * _TRIP_MICROSECONDS


def stepped_microseconds(plan: RowPlan) -> float:
    """The estimate for one step of the same cycle, with cuBLAS between element-wise kernels."""
    return plan.stepped_launches * _LAUNCH_MICROSECONDS


def is_worthwhile(plan: RowPlan, device: torch.device) -> bool:
    fits = plan.real is torch.float32 and len(plan.phases) <= _MOST_PHASES
    return fits and kernel_microseconds(plan, device) <= stepped_microseconds(plan)
