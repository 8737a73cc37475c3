"""How a kernel over rows deals its work to a GPU, and whether it then beats stepping.

A block takes a few rows through all steps. It waits for memory at every turn, so its time is
counted in trips to memory. A stepped cycle is bound by the host, which launches it. The figures
were measured on an H100, and `python -m flexsn --check` prints both times for any other card. They
are not measured at run time, since the choice sets the order of sums.
"""

from typing import NamedTuple

import torch

from flexsn.backends.gpu.card import card_of
from flexsn.plan.row_plan import Copy, Map, Phase, Product, Reduce, RowPlan

_TRIP_MICROSECONDS = 0.3
# For each product, copy or kernel of a stepped cycle. Three hosts were measured at 18 to 54. This
# is near the low end, because in a CUDA graph a launch costs far less.
_LAUNCH_MICROSECONDS = 25.0
_FIRING = 0.1  # The share of neurons that are taken to fire in a step.

# A multiprocessor has registers for so many threads. A narrow cycle is faster with half as many.
_THREADS = 256
_NARROW_ROW = 512
_NARROW_WEIGHT = 256 * 256

_MOST_ROWS = 4  # Up to so many rows share a load of weights before arithmetic sets the time.
_MOST_COLUMNS = 256
_LOADS_IN_FLIGHT = 4
_DENSE_LOADS_IN_FLIGHT = 8  # Twice as many gain a tenth on wide layers, and double the build.
_MOST_PHASES = 64  # Beyond this, a build takes too long.


class ProductTile(NamedTuple):
    """In one trip, a block loads `columns` weights for each of `lanes` times `loads` events."""

    columns: int
    lanes: int  # The events whose weights lie side by side in the block's threads.
    loads: int
    dense_loads: int  # In the place of `loads`, when most inputs are events and it takes them all.


class ReductionTile(NamedTuple):
    """In one trip, a block loads `terms` elements for each of `runs` sums or maxima."""

    runs: int
    terms: int


def _chunks(total: float, size: int) -> int:
    return int(-(-total // size))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


class Grid(NamedTuple):
    height: int  # The rows of one block.
    threads: int  # Those of one block.
    blocks: int
    waves: int  # So many turns the blocks take on a multiprocessor.

    @property
    def trip(self) -> int:
        """The elements that a block loads at once, with 128 bits for each thread."""
        return 4 * self.threads

    def span(self, elements: int) -> int:
        """How many of some elements a block takes in one trip."""
        return min(_power_of_two(elements), self.trip)

    def product_tile(self, product: Product) -> ProductTile:
        """The last trip is padded with zeros, so a trip has at most an eighth of the dense work."""
        columns = min(_power_of_two(product.outer), _MOST_COLUMNS)
        padded = _chunks(product.outer, columns) * columns
        eighth = max(product.inner * product.outer // padded // 8, 1)
        events = min(1 << eighth.bit_length() - 1, _LOADS_IN_FLIGHT * self.trip // columns)
        lanes = min(events, self.trip // columns)
        dense_loads = min(_chunks(product.inner, lanes), _DENSE_LOADS_IN_FLIGHT)
        return ProductTile(columns, lanes, events // lanes, dense_loads)

    def reduction_tile(self, results: int, length: int) -> ReductionTile:
        """For a block that makes so many results, each from `length` elements."""
        terms = self.span(length)
        return ReductionTile(min(self.span(results), self.trip // terms), terms)


def _height(rows: int, multiprocessors: int) -> int:
    """Rows share a block only once every multiprocessor has one."""
    return min(_power_of_two(_chunks(rows, multiprocessors)), _MOST_ROWS)


def _is_narrow(plan: RowPlan) -> bool:
    weights = (each.inner * each.outer for each in plan.phases if isinstance(each, Product))
    widest = max(slot.width for slot in plan.slots)
    return widest <= _NARROW_ROW and max(weights, default=0) <= _NARROW_WEIGHT


def grid_of(plan: RowPlan, device: torch.device) -> Grid:
    multiprocessors = card_of(device).multiprocessors
    height, side_by_side = _height(plan.rows, multiprocessors), 2 if _is_narrow(plan) else 1
    blocks = _chunks(plan.rows, height)
    waves = _chunks(blocks, multiprocessors * side_by_side)
    return Grid(height, _THREADS // side_by_side, blocks, waves)


def _product_trips(plan: RowPlan, product: Product, grid: Grid) -> int:
    tile = grid.product_tile(product)
    if plan.weights[product.weight].takes_spikes:
        turns = _chunks(product.inner * _FIRING * grid.height, tile.lanes * tile.loads)
    else:
        turns = _chunks(product.inner, tile.lanes * tile.dense_loads)
    listing = _chunks(product.inner, grid.trip) + 1
    return product.blocks * (listing + _chunks(product.outer, tile.columns) * turns)


def _trips(plan: RowPlan, phase: Phase, grid: Grid) -> int:
    if isinstance(phase, Product):
        return _product_trips(plan, phase, grid)
    if isinstance(phase, Map):
        return _chunks(grid.height * phase.width, grid.trip)
    if isinstance(phase, Copy):
        return _chunks(grid.height * phase.repeats * phase.length, grid.trip)
    assert isinstance(phase, Reduce)
    results = grid.height * plan.slots[phase.target].width
    tile = grid.reduction_tile(results, phase.length)
    return _chunks(results, tile.runs) * _chunks(phase.length, tile.terms)


def kernel_microseconds(plan: RowPlan, device: torch.device) -> float:
    """The estimate for one step of the kernel."""
    grid = grid_of(plan, device)
    trips = sum(_trips(plan, phase, grid) for phase in plan.phases)
    return grid.waves * trips * _TRIP_MICROSECONDS


def stepped_microseconds(plan: RowPlan) -> float:
    """The estimate for one step of the same cycle, with cuBLAS between element-wise kernels."""
    return plan.stepped_launches * _LAUNCH_MICROSECONDS


def is_worthwhile(plan: RowPlan, device: torch.device) -> bool:
    fits = plan.real is torch.float32 and len(plan.phases) <= _MOST_PHASES
    return fits and kernel_microseconds(plan, device) <= stepped_microseconds(plan)
