"""flexsn.testing finds the GPU by itself, and draws there the values that it draws on a CPU."""

from unittest import mock

import pytest
import torch
from cores import Learnable, Recurrent, currents, fire, lif
from hypothesis import given, settings

from flexsn import FX_TO_TRITON, FlexSNKernel, testing
from flexsn.testing import assert_matches_reference

pytestmark = pytest.mark.usefixtures("not_unrolled")

GPU = torch.device("cuda:0")
CORES = {"element-wise": lambda: Learnable(37), "recurrent": lambda: Recurrent(37)}


def drawn(core, *inputs, **options):
    """The input that the check gives to the kernel, and the gradient that it sends back."""
    seen, forward = [], FlexSNKernel.forward

    def spy(kernel, *args):
        results = forward(kernel, *args)
        if not seen:
            seen.append(args[0].detach())
            results[0].register_hook(seen.append)
        return results

    with mock.patch.object(FlexSNKernel, "forward", spy):
        assert assert_matches_reference(core, *inputs, **options) == 0
    return seen[:2]


def assert_drawn_as_on_a_cpu(got, want):
    assert [each.device for each in got] == [GPU, GPU]
    torch.testing.assert_close([each.cpu() for each in got], want, rtol=0, atol=0)


@pytest.mark.parametrize("name", CORES)
def test_under_the_default_device(name, use_device_of):
    want = drawn(CORES[name]())
    use_device_of("triton")
    assert_drawn_as_on_a_cpu(drawn(CORES[name]()), want)


@pytest.mark.parametrize("name", CORES)
def test_with_the_parameters_on_the_gpu(name):
    want = drawn(core := CORES[name]())
    assert_drawn_as_on_a_cpu(drawn(core.to(GPU)), want)


def test_with_the_inputs_or_the_states_on_the_gpu():
    x = currents(8, 3, 37)
    assert_drawn_as_on_a_cpu(drawn(lif, x.to(GPU)), drawn(lif, x))
    assert_drawn_as_on_a_cpu(drawn(lif, states=[x[0].to(GPU)]), drawn(lif, states=[x[0]]))


def test_a_core_without_tensors_takes_the_default_device_and_one_on_the_cpu_stays(use_device_of):
    want, number, on_the_cpu = drawn(lif), torch.tensor(1.0), Learnable(37)
    use_device_of("triton")
    assert_drawn_as_on_a_cpu(drawn(lif), want)
    assert_drawn_as_on_a_cpu(drawn(lambda x, v: lif(x * number, v)), want)
    assert all(each.is_cpu for each in drawn(on_the_cpu))


def test_a_step_is_nudged_on_the_gpu_before_it_is_called_wrong(use_device_of, monkeypatch):
    use_device_of("triton")
    monkeypatch.setitem(FX_TO_TRITON, torch.ops.aten.tanh, FX_TO_TRITON[torch.ops.aten.erf])
    with pytest.raises(AssertionError, match="no rounding explains"):
        assert_matches_reference(lambda x, v: (fire(v), torch.tanh(x + v.roll(1, 1))))


def test_the_strategies_follow_the_default_device(use_device_of):
    found = []

    @settings(max_examples=30)
    @given(testing.sequences())
    def collect(x):
        found.append(x)

    collect()
    want = [found.pop(0) for _ in range(len(found))]
    use_device_of("triton")
    collect()
    assert {x.device for x in found} == {GPU}
    assert [x.stride() for x in found] == [x.stride() for x in want]
    torch.testing.assert_close([x.cpu() for x in found], want, rtol=0, atol=0)
