"""A core may read an attribute without spelling it out, or ask about a tensor as an object."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from flexsn import FlexSN, FlexSNKernel, FusionError


@dataclass
class Options:
    gain: float


def by_keyword(options):
    match options:
        case SimpleNamespace(gain=gain):
            return gain


def by_position(options):
    match options:
        case Options(gain):
            return gain


def named(name):
    def function():
        pass

    function.__name__ = name
    return function


SQUARE = torch.ones(2, 2)
# A function that gives a gain, and the values for which it gives 1 and 2.
READS = {
    "keyword": (by_keyword, SimpleNamespace(gain=1.0), SimpleNamespace(gain=2.0)),
    "position": (by_position, Options(1.0), Options(2.0)),
    "format": (lambda o: float("{0.gain}".format(o)), Options(1.0), Options(2.0)),  # noqa: UP030, UP032
    "name": (lambda function: len(function.__name__), named("a"), named("ab")),
    "class": (lambda w: 1 + isinstance(w, nn.Parameter), SQUARE, nn.Parameter(SQUARE, False)),
    "layout": (lambda w: 2 - w.is_contiguous(), SQUARE, SQUARE.T),
}


@pytest.mark.parametrize(("read", "first", "second"), READS.values(), ids=READS)
def test_the_guard_sees_it(read, first, second):
    value = first
    kernel, x = FlexSNKernel(lambda x: x * read(value), strict=True), torch.ones(1, 1)
    assert kernel(x)[0].item() == 1
    value = second
    assert kernel(x)[0].item() == 2


def test_layers_whose_tensors_are_one_or_two_share_no_trace():
    def make(a, b):
        return FlexSN(lambda x: x if a is b else -x, strict=True)

    x, other = torch.ones(1, 1), SQUARE.clone()
    assert [make(SQUARE, each)(x).item() for each in (SQUARE, other)] == [1, -1]


# Under torch.compile, Dynamo itself tells only of tensors whether two have become one.
ALIKE = {
    "tensors": (SQUARE.clone, False),
    "tensors, compiled": (SQUARE.clone, True),
    "modules": (nn.Identity, False),
    "lists": (list, False),
}


@pytest.mark.parametrize("starts_as_one", [False, True], ids=["joined", "parted"])
@pytest.mark.parametrize(("make", "compiled"), ALIKE.values(), ids=ALIKE)
def test_two_objects_that_become_one_or_the_reverse(make, compiled, starts_as_one):
    pair, x = SimpleNamespace(a=make(), b=None), torch.ones(1, 1)
    kernel = FlexSNKernel(lambda x: x if pair.a is pair.b else -x, strict=True)
    call = torch.compile(kernel, backend="eager") if compiled else kernel
    for is_one in (starts_as_one, not starts_as_one):
        pair.b = pair.a if is_one else make()
        assert call(x)[0].item() == (1 if is_one else -1)


def test_a_core_that_asks_autograd_about_a_tensor_takes_the_loop():
    w, x = nn.Parameter(torch.ones(1)), torch.ones(1, 1)

    def core(x):
        return x * w if w.is_leaf else -x * w

    assert FlexSN(core)(x).item() == 1
    with pytest.raises(FusionError, match="is_leaf"):
        FlexSN(core, strict=True)(x)


def test_a_core_that_asks_for_the_layout_of_a_batch_first_input_takes_the_loop():
    layer, x = FlexSN(lambda x: x if x.is_contiguous() else -x), torch.ones(2, 2, 2)
    assert layer(x).unique().tolist() == [1] and layer.explain().backend == "cpu"
    assert layer(x.transpose(0, 1)).unique().tolist() == [-1]
