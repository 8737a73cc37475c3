"""How a user tests a neuron. Run it with `pytest examples/test_my_neuron.py`."""

import torch
from hypothesis import given, settings
from torch import nn

from flexsn import surrogate, testing


class MyNeuron(nn.Module):
    """A LIF neuron with a learnable leak per neuron, which pauses for two steps after a spike."""

    def __init__(self, size):
        super().__init__()
        self.leak = nn.Parameter(torch.linspace(-1, 1, size))
        self.fire = surrogate.ATan()

    def forward(self, x, v, pause):
        h = torch.where(pause > 0, v, v * torch.sigmoid(self.leak) + x)
        spike = self.fire(h - 1.0)
        return spike, h * (1.0 - spike), torch.where(spike > 0, 2.0, (pause - 1).clamp(min=0))


def test_it_fuses_and_matches_the_loop():
    testing.assert_matches_reference(MyNeuron(10), shape=(20, 4, 10))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(testing.sequences(testing.shapes(trailing=[10]), testing.dtypes(floating=True)))
def test_any_shape_layout_and_dtype(x):
    testing.assert_matches_reference(MyNeuron(10), x)
