"""Torch's private interfaces by which flexsn takes part in the two runs of a checkpoint."""

import contextlib
from collections.abc import Callable
from typing import Any

from flexsn.host.private_torch import (
    MISSING,
    _find,
    _install_guard,
    backward_pass,
    checkpoints,
    dynamo_graph,
    is_reentrant,
    may_be_in_checkpoint,
)

_guard_names = _find("_dynamo.guards:_get_closure_vars", dict)  # What a guard's code may name.


def around_second_runs(
    checkpoint: Any, context: Callable[[], contextlib.AbstractContextManager[None]]
) -> None:
    """Have the checkpoint enter this context whenever it runs its function again."""
    name = "run_function" if is_reentrant(checkpoint) else "recompute_fn"
    function = getattr(checkpoint, name, None)
    if function is None:
        raise RuntimeError(
            "flexsn cannot rewind states under the checkpoint of this release of torch. "
            "Upgrade flexsn."
        )

    def run_again(*args: Any, **kwargs: Any) -> Any:
        with context():
            return function(*args, **kwargs)

    setattr(checkpoint, name, run_again)


def repeat_in_second_runs(
    key: Any, context: Callable[[], contextlib.AbstractContextManager[None]]
) -> None:
    """Have each checkpoint that this thread is in enter a context again, once for each key."""
    if may_be_in_checkpoint():
        for checkpoint in checkpoints()[0]:
            if key not in (keys := vars(checkpoint).setdefault("flexsn_repeats", set())):
                keys.add(key)
                around_second_runs(checkpoint, context)


def is_repeated(key: Any) -> bool:
    """False only in a checkpoint's second run whose first has not given this key."""
    second = checkpoints()[1] if backward_pass() >= 0 else None
    return second is None or key in vars(second).get("flexsn_repeats", ())


def before_compiled_runs(local: str, purpose: Any, notify: Callable[[Any], None]) -> None:
    """Have a function called on a variable of the frame that Dynamo traces, before each run.

    A guard is the only Python that runs then. Dynamo checks a new graph's guards once, so that
    covers the call that compiles too. An object that the graph itself makes has no guard, and each
    other gets one for each `purpose`.
    """
    if MISSING["compiling"]:  # The graph is then a plain loop, which nothing rewinds.
        return
    graph = dynamo_graph()
    source = graph.current_tx.symbolic_locals[local].realize().source
    guarded = vars(graph).setdefault("flexsn_guarded", set())
    if source is None or graph.export or (source, purpose) in guarded:
        return
    guarded.add((source, purpose))

    def build(builder: Any, guard: Any) -> None:
        # This kind of guard takes dictionaries too, and runs only when the ordinary ones hold.
        names = {**_guard_names(), "flexsn_notify": notify}
        code = f"flexsn_notify({builder.arg_ref(guard)}) is None"
        builder.add_python_lambda_leaf_guard_to_root([code], [code], closure_vars=names)

    _install_guard(source.make_guard(build))
