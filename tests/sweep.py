"""Puts PyTorch's own samples of operators and modules into a step, and compares with the loop.

It is a program, because importing the samples changes torch's global settings, and because a kernel
that gets a layout which it does not expect can end the process. It prints a line for each case:

    python tests/sweep.py --samples 1000 --everywhere linalg.det nn.GroupNorm

With `--cuda` it only traces, for `cuda:0`, and tells what falls back there and not on a CPU.
That needs a GPU, and `tests/nullgpu/run.py` gives it one.
"""

import argparse
import contextlib
import enum
import gc
import logging
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from nullgpu.twins import for_cuda
from torch.testing._internal import common_methods_invocations as operators
from torch.testing._internal import common_modules as modules
from torch.utils import _pytree as pytree

from flexsn import FlexSNKernel, FusionError
from flexsn.backends import interpreter
from flexsn.backends.registry import BACKENDS
from flexsn.specialize.attempt import Task
from flexsn.specialize.specializer import Specializer
from flexsn.trace.setting import setting_of, shapes_of

# Each step gets a multiple of the sample, so that a symmetric or positive one stays so.
SCALES = (1.0, 0.875, 0.75)
LARGEST = 50_000  # Larger samples are there to test torch's own kernels.
# What these give is whatever the memory held.
UNINITIALISED = {"empty", "empty_like", "empty_strided", "empty_permuted", "new_empty"}
UNINITIALISED |= {"new_empty_strided", "resize_", "resize_as_"}


class Place(enum.Enum):
    OFF_CYCLE = "off a cycle"
    ON_CYCLE = "on a cycle"
    PRELUDE = "on parameters alone"


class Sample(NamedTuple):
    function: Callable
    arguments: tuple  # Those by position, and the keywords.
    module: torch.nn.Module | None = None


def operator_samples(info):
    for sample in info.sample_inputs("cpu", torch.float32, requires_grad=False):
        yield lambda s=sample: Sample(info.op, ((s.input, *s.args), s.kwargs))


def module_samples(info):
    def build(inputs, training):
        given, called = inputs.constructor_input, inputs.forward_input
        module = info.module_cls(*given.args, **given.kwargs).train(training)
        if info.is_lazy:  # Its first call makes its parameters.
            module(*called.args, **called.kwargs)
        return Sample(module, (called.args, called.kwargs), module)

    for training in (True, False) if info.train_and_eval_differ else (True,):
        options = {"dtype": torch.float32, "requires_grad": False, "training": training}
        for inputs in info.module_inputs_func(info, device="cpu", **options):
            if inputs.forward_input is not None:
                yield lambda inputs=inputs, training=training: build(inputs, training)


def entries():
    """By name: a function that lists the samples, each as a function that builds it."""
    found = {
        info.full_name: lambda info=info: operator_samples(info)
        for info in operators.op_db
        if info.supports_dtype(torch.float32, "cpu") and info.name not in UNINITIALISED
    }
    return found | {i.name: lambda info=i: module_samples(info) for i in modules.module_db}


def reversed_dims(x):
    return x.permute(*reversed(range(x.dim()))) if x.dim() > 1 else x


def permuted(x):
    """The same values, with the order of the dimensions in memory reversed."""
    return reversed_dims(reversed_dims(x).contiguous()) if x.layout is torch.strided else x


def in_rows(x):
    return x.contiguous() if x.layout is torch.strided else x


def is_float(value):
    dense = isinstance(value, torch.Tensor) and value.layout is torch.strided
    return dense and value.is_floating_point()


def fed_back(outputs, state, all_finite):
    """A NaN in the state would reach every later result, and leave nothing to compare."""
    floats = [y for y in outputs if is_float(y) and y.numel()]
    means = [(y if all_finite else y.nan_to_num(0, 0, 0)).mean() for y in floats]
    return sum(means, state / 2).clamp(-1, 1).float()


class Case:
    """A step with one sample in it, which `turns` its tensors before and after the call.

    The inputs and parameters lie in memory as `layout` leaves them, and gradients are permuted.
    """

    def __init__(self, sample, place, turns, layout):
        leaves, structure = pytree.tree_flatten(sample.arguments)
        floats = [position for position, leaf in enumerate(leaves) if is_float(leaf)]
        varying = {Place.OFF_CYCLE: floats, Place.ON_CYCLE: floats[:1], Place.PRELUDE: []}[place]
        turn = reversed_dims if turns else lambda x: x
        sequences = [torch.stack([turn(leaves[i]) * scale for scale in SCALES]) for i in varying]
        self.inputs = [layout(x).requires_grad_() for x in sequences or [torch.tensor(SCALES)]]
        leaves = pytree.tree_map_only(torch.Tensor, lambda x: layout(x.detach().clone()), leaves)
        self.size = sum(leaf.numel() for leaf in leaves if isinstance(leaf, torch.Tensor))
        self.module, function = sample.module or torch.nn.Module(), sample.function
        self.statics = [leaves[i] for i in floats if i not in varying]
        self.learns(True)
        self.all_finite = False  # `verdict` sets it from the loop's results, to trace less.

        def core(*args):
            *inputs, state = args
            if place is Place.ON_CYCLE:
                inputs[0] = inputs[0] * (1 + state / 16)
            given = dict(zip(varying, map(turn, inputs), strict=False))
            args, kwargs = structure.unflatten([given.get(i, x) for i, x in enumerate(leaves)])
            results = pytree.tree_leaves(function(*args, **kwargs))
            outputs = [turn(y) for y in results if isinstance(y, torch.Tensor)]
            if not varying:
                outputs = [y * inputs[0] for y in outputs]
            if place is Place.ON_CYCLE:
                state = fed_back(outputs, state, self.all_finite)
            return *outputs, state

        self.core = core
        self._edited = [*self.statics, *self.module.state_dict(keep_vars=True).values()]
        self._originals = [x.detach().clone() for x in self._edited]

    def learns(self, flag):
        for static in self.statics:
            static.requires_grad_(flag)

    def loop(self, *args):
        *inputs, state = args
        rows = []
        for step in zip(*(x.unbind() for x in inputs), strict=True):
            *outputs, state = self.core(*step, state)
            rows.append(outputs)
        return *map(torch.stack, zip(*rows, strict=True)), state

    def outcome(self, scan, trains):
        """The results, the gradients, what was changed in place, and the generator's state."""
        for tensor, original in zip(self._edited, self._originals, strict=True):
            tensor.data.copy_(original)
        torch.default_generator.manual_seed(0)
        inputs = [x.detach().clone().requires_grad_(trains) for x in self.inputs]
        with torch.set_grad_enabled(trains):
            results = scan(*inputs, torch.tensor(0.5))
        leaves = [x for x in (*inputs, *self._edited) if x.requires_grad]
        ends = [y for y in results if y.requires_grad]
        weights = [permuted(torch.arange(y.numel()).view(y.shape).cos().to(y.dtype)) for y in ends]
        gradients = torch.autograd.grad(ends, leaves, weights, allow_unused=True) if ends else ()
        pairs = zip(leaves, gradients or [None] * len(leaves), strict=True)
        return {
            "results": results,
            "gradients": [torch.zeros_like(x) if grad is None else grad for x, grad in pairs],
            "captured": [x.detach().clone() for x in self._edited],
            "generator": torch.get_rng_state(),
        }

    def expected(self):
        """The loop's outcome with as many gradients as torch has here, or None if it has none."""
        for trains, learns in ((True, True), (True, False), (False, False)):
            self.learns(learns)
            with contextlib.suppress(Exception):
                return trains, self.outcome(self.loop, trains)
        return None

    def verdict(self, tolerance):
        if self.size > LARGEST or (expected := self.expected()) is None:
            return "not run"
        trains, want = expected
        self.all_finite = all(y.isfinite().all() for y in want["results"] if is_float(y))
        kernel = FlexSNKernel(self.core, len(self.inputs), 1, store_state_seqs=False, strict=True)
        try:
            got, verdict = self.outcome(kernel, trains), "fused"
        except FusionError as refusal:
            kernel.strict = False
            got, verdict = self.outcome(kernel, trains), f"fell back: {refusal}"
        for part, tensors in want.items():
            # Sums cancel, as in a norm over one element. So errors are relative to the largest.
            finite = [x.to_dense().nan_to_num(0, 0, 0) for x in tensors if x.is_floating_point()]
            scale = max([1.0, *(x.abs().max().item() for x in finite if x.numel())])
            bounds = {"rtol": 1e-4, "atol": tolerance * scale, "equal_nan": True}
            torch.testing.assert_close({part: got[part]}, {part: tensors}, **bounds)
        return verdict

    def verdict_for_cuda(self):
        if self.size > LARGEST or (expected := self.expected()) is None:
            return "not run"
        step = FlexSNKernel(self.core, len(self.inputs), 1, store_state_seqs=False)._step()
        ends = self.inputs, [torch.tensor(0.5)]
        key = shapes_of(*ends), setting_of(*ends, grad=expected[0])
        if (obstacle := for_cuda(step, *key).specialization.obstacle) is None:
            return "fused"
        if Specializer().specialize(Task(step, *key, "cpu")).specialization.obstacle:
            return f"fell back: {obstacle}"
        return f"fell back on CUDA alone: {obstacle}"


def spread(items, count):
    """At most so many, from all over the list. The last is among them, as the first are trivial."""
    stride = max(len(items) / count, 1)
    return [items[-1 - int(turn * stride)] for turn in range(min(count, len(items)))]


def places_for(turn, count, everywhere):
    """Every sample is put off a cycle. Unless `everywhere`, they share out the other two places."""
    if everywhere or count == 1:
        return [*Place]
    return [Place.OFF_CYCLE, Place.ON_CYCLE if turn % 2 else Place.PRELUDE]


def sweep(name, listed, options):
    # The loop rounds each step's term of a parameter's gradient, which shows in a half type.
    tolerance = 1e-2 if name in ("bfloat16", "half") else 1e-3
    torch.manual_seed(0)
    samples = spread([*enumerate(listed())], options.samples)
    for turn, (number, build) in enumerate(samples):
        for place in places_for(turn, len(samples), options.everywhere):
            print(f"{name} #{number} {place.value}: ", end="", flush=True)
            try:
                torch.manual_seed(0)
                verdict = Case(build(), place, turn % 2 == 1, permuted).verdict(tolerance)
                if "noise" in verdict or "another order" in verdict:  # That takes the loop.
                    in_order = Case(build(), place, False, in_rows)
                    verdict = in_order.verdict(tolerance)
            except Exception as error:
                verdict = f"FAILED: {type(error).__name__}: {error}"
            print(" ".join(verdict.split())[:300], flush=True)


def sweep_for_cuda(name, listed, options):
    torch.manual_seed(0)
    for number, build in spread([*enumerate(listed())], options.samples):
        try:
            verdict = Case(build(), Place.OFF_CYCLE, False, in_rows).verdict_for_cuda()
        except Exception as error:
            verdict = f"FAILED: {type(error).__name__}: {error}"
        print(f"{name} #{number}: {' '.join(verdict.split())[:300]}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the operators and modules, or else all")
    parser.add_argument("--samples", type=int, default=2, help="how many to take of each")
    parser.add_argument("--everywhere", action="store_true", help="each sample in every place")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), help="one of so many parts")
    parser.add_argument("--build", action="store_true", help="build kernels, which takes longer")
    parser.add_argument("--cuda", action="store_true", help="only trace, for cuda:0")
    options = parser.parse_args()
    if not (options.build or options.cuda):
        # The interpreter gives its results the same layouts as a kernel.
        BACKENDS["cpu"] = BACKENDS["cpu"]._replace(build=interpreter.Launcher, rows=None)
    warnings.simplefilter("ignore")
    logging.getLogger("flexsn").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    gc.freeze()  # The tables of samples are large, and no collection need look at them.
    gc.set_threshold(50_000, 20, 20)
    # The samples of random operators seed the generator at each call, which no step would do.
    operators.wrapper_set_seed = lambda function, *args, **kwargs: function(*args, **kwargs)
    table, (part, parts) = entries(), options.part
    for name in options.names or [*table][part::parts]:
        (sweep_for_cuda if options.cuda else sweep)(name, table[name], options)


if __name__ == "__main__":
    main()
