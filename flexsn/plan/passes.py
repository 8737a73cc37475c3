"""The passes that a scan goes through before it is split into pieces, in their order."""

from flexsn.ir.batch import for_batch
from flexsn.plan.half_products import RunsAsKernel, with_wide_products
from flexsn.plan.padding import with_gradients_joined
from flexsn.plan.scan import Scan
from flexsn.plan.slicing import with_early_slices, with_outer_products_elementwise
from flexsn.plan.totals import with_totals


def ready_to_split(scan: Scan, batch: int, runs_as_kernel: RunsAsKernel) -> Scan:
    """A pass takes a scan and gives one whose ends have the same names and values."""
    scan = scan._replace(nodes=tuple(for_batch(node, batch) for node in scan.nodes))
    scan = with_totals(with_gradients_joined(scan))
    scan = with_early_slices(with_outer_products_elementwise(scan))
    return with_wide_products(scan, runs_as_kernel)
