"""Runs a case that is compared with the loop in training under the two modes of inference too.

Without gradients a core is traced anew, and the trace takes other paths. All backends share
the trace, so the helpers for cores leave out Triton, whose kernels take the longest to build.
"""

import torch
from torch.testing import assert_close

from flexsn import FlexSNKernel
from flexsn.specialize.shared import SHARED
from flexsn.testing import assert_matches_reference

MODES = (torch.no_grad, torch.inference_mode)


def _seeded(run, args):
    """The results, and the state in which they leave the generators."""
    gpus = list({arg.device for arg in args if arg.is_cuda})
    with torch.random.fork_rng(devices=gpus):
        torch.manual_seed(1)
        return run(*args), torch.get_rng_state(), *map(torch.cuda.get_rng_state, gpus)


def _assert_gives(want, run, args, **tolerances):
    for mode in MODES:
        SHARED.clear()  # Otherwise the second mode would use the trace of the first.
        with mode():
            # An input that is made under inference_mode has no version counter.
            given = [arg.clone() for arg in args] if mode is torch.inference_mode else args
            got = _seeded(run, given)
        assert_close(got, want, **tolerances, msg=f"Under {mode.__name__}: {{}}".format)


def assert_infers_alike(fused, looped, *args, **tolerances):
    """Both are functions of the tensors. `fused` must make a new, strict layer at each call."""
    with torch.no_grad():
        want = _seeded(looped, args)
    _assert_gives(want, fused, args, **tolerances)


def assert_core_infers(core, *inputs, states, backend="cpu", **tolerances):
    """Compares all the outputs and states of a core with the loop's."""

    def on(name):
        counts = len(inputs), len(states)
        return lambda *args: FlexSNKernel(core, *counts, backend=name, strict=True)(*args)

    if backend != "triton":
        assert_infers_alike(on(backend), on("torch"), *inputs, *states, **tolerances)


def assert_matches_in_every_mode(core, *inputs, states, backend="cpu", **tolerances):
    """`assert_matches_reference`, and then inference, which must give the values of training.

    Those have just been compared with the loop by a check that can tell a spike that flips at the
    threshold from a fault. A direct comparison with the loop could not.
    """

    def make():
        return FlexSNKernel(core, len(inputs), len(states), backend=backend, strict=True)

    def check_training():
        assert_matches_reference(core, *inputs, states=states, backend=backend, **tolerances)

    if backend == "triton":
        return check_training()
    args = [t.detach().requires_grad_(t.is_floating_point()) for t in (*inputs, *states)]
    trained = _seeded(kernel := make(), args)  # While it lives, the check can use its trace.
    check_training()
    del kernel
    _assert_gives(trained, lambda *args: make()(*args), args, equal_nan=True)
