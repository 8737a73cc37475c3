"""Makes one trace serve many batch sizes, by comparing it with traces for other sizes.

A core that asks for a size might do anything with it. So it is traced for the size `PROBE`, whose
multiples it then gets as symbols, and that shows whether its Python goes the same way for all.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexsn.capture.guard import (
    alike_beside_the_batch,
    alike_but_for_sizes,
    kind_beside,
    rough_kind,
    same_atom,
    same_tensor_kind,
)
from flexsn.errors import CoreFailure
from flexsn.ir.batch import generalised, merged_arguments
from flexsn.specialize.attempt import Attempt, Changing
from flexsn.specialize.entry import OTHER_BATCH, SMALLEST_BATCH, Guarded, batch_in, with_batch
from flexsn.trace.assembly import Trace
from flexsn.trace.setting import Shapes
from flexsn.trace.symbols import BATCH, Assumption

PROBE = 65521  # It is a prime, and above it some of torch's operators choose other kernels.


def _at_all_sizes(
    assumption: Assumption, batched: set[int], sizes: np.ndarray
) -> np.ndarray | None:
    """The formula's values, unless it has other symbols or takes only one number at a time."""
    try:
        with np.errstate(all="raise"):
            return np.asarray(assumption.formula(dict.fromkeys(batched, sizes)))
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return None


def is_blind_to_the_batch(probe: Attempt, changing: Changing) -> bool:
    """Whether the core's Python does the same for any size, and gives torch only its multiples."""
    batched = {BATCH, *(i for i, each in enumerate(changing.numbers) if each in changing.batched)}
    sizes = np.arange(SMALLEST_BATCH, PROBE + 1)
    for table, scale in ((probe.uses.assumptions, 1), (probe.uses.passed_to_torch, sizes)):
        for each in (each for each in table.values() if each.formula.positions() & batched):
            values = _at_all_sizes(each, batched, sizes)
            if values is None or np.ptp(values.astype(float) / scale if values.ndim else 0):
                return False
    return True


def merged(attempt: Attempt, batch: int, twins: Mapping[int, Attempt]) -> Trace | None:
    """One trace for the first and for those with other sizes, if they differ only by multiples."""
    first = attempt.guarded.specialization
    found, trace = list[Trace](), first.trace
    for size, twin in twins.items():
        second = twin.guarded.specialization
        if trace is None or second.trace is None or first.sharing != second.sharing:
            return None
        if size != batch:
            program = generalised(trace.program, second.trace.program, (batch, size))
            prelude = trace.prelude.merged(second.trace.prelude, (batch, size))
            sizes = merged_arguments(attempt.sizes_seen, twin.sizes_seen, (batch, size))
            if program is None or prelude is None or sizes is None or first.spec != second.spec:
                return None
            found.append(trace._replace(program=program, prelude=prelude))
    agree = all(
        (t.program, repr(t.prelude)) == (found[0].program, repr(found[0].prelude)) for t in found
    )
    return found[0] if found and agree else None


def with_a_free_batch(
    guarded: Guarded, trace: Trace, shapes: Shapes, batched: Sequence[int]
) -> Guarded:
    """The guard's values at `batched` must be the call's batch size, or have it."""
    guard = guarded.guard
    symbols = {position for position, index in enumerate(guard.symbols) if index in batched}
    assumptions = tuple(
        each for each in guard.assumptions if not each.formula.positions() <= symbols
    )
    lookups = tuple(
        each._replace(same=same_atom, expected=batch_in(shapes))
        if index in batched and index in guard.symbols
        else each
        for index, each in enumerate(guard.lookups, 1)
    )
    specialization = guarded.specialization._replace(
        sizes=with_batch(shapes, None),
        trace=trace,
        largest_batch=PROBE,
        batched=tuple(batched),
        is_for_eager_calls=True,
    )
    guard = guard._replace(lookups=lookups, assumptions=assumptions)
    return guarded._replace(specialization=specialization, guard=guard)


def _with_other_batches(shapes: Shapes, afterwards: Shapes) -> Any:
    """A state may be left over from another batch, as snnTorch's are, until a step replaces it."""
    batch, pairs = batch_in(shapes), zip(with_batch(shapes, None), afterwards, strict=True)
    return tuple(
        (OTHER_BATCH, *old[1:]) if old and (old[0] or 0) > 1 and new[:1] == (batch,) else old
        for old, new in pairs
    )


def for_any_batch(guarded: Guarded, shapes: Shapes) -> Guarded:
    """For a refusal, or a first step that differs. Python runs those, which is never wrong."""
    specialization, guard, batch = guarded.specialization, guarded.guard, batch_in(shapes)
    if isinstance(specialization.refusal, CoreFailure):
        return guarded
    # Only the outcomes of its tests are kept, and not the sizes that it has used.
    guard = guard._replace(assumptions=(*(a for a in guard.assumptions if not a.text.isdigit()),))
    if specialization.discovery:  # The step is traced again with the states that it has found.
        sizes = specialization.sizes
        if sizes[0][:1] == (None,):
            sizes = _with_other_batches(shapes, ((batch,),) * len(shapes))
        return guarded._replace(guard=guard, specialization=specialization._replace(sizes=sizes))
    lookups, batched = [*guard.lookups], []
    for index, (each, value) in enumerate(zip(guard.lookups, guarded.values[1:], strict=True), 1):
        if each.same is same_tensor_kind and specialization.peeled:
            expected = batch, kind_beside(value, batch)
            lookups[index - 1] = each._replace(same=alike_beside_the_batch, expected=expected)
            batched.append(index)
        elif each.same is same_tensor_kind:
            lookups[index - 1] = each._replace(same=alike_but_for_sizes, expected=rough_kind(value))
    specialization = specialization._replace(batched=tuple(batched), is_for_eager_calls=True)
    if batch >= SMALLEST_BATCH:
        sizes = _with_other_batches(shapes, (specialization.peeled or (shapes,))[0])
        specialization = specialization._replace(sizes=sizes, largest_batch=PROBE)
    guard = guard._replace(lookups=tuple(lookups))
    return guarded._replace(specialization=specialization, guard=guard)
