"""Models that own their time loop, written as their authors would. Stored pickles name them."""

import torch
from cores import fire
from torch import nn

from flexsn import neuron


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.input, self.recurrent = nn.Linear(3, 4), nn.Linear(4, 4)

    def forward(self, x):
        v = s = x.new_zeros(x.shape[0], 4)
        spikes = []
        for t in range(x.shape[1]):
            v = 0.9 * v * (1 - s) + self.input(x[:, t]) + self.recurrent(s)
            s = fire(v - 1)
            spikes.append(s)
        return torch.stack(spikes, 1)


class Readout(nn.Module):
    def __init__(self):
        super().__init__()
        self.__weights, self.node = nn.Linear(4, 2), neuron.LINode()

    def forward(self, spikes):
        self.node.reset()
        return self.integrate(spikes)

    @torch.autocast("cpu", enabled=False)
    def integrate(self, spikes):
        return torch.stack([self.node(self.__weights(s)) for s in spikes.unbind(1)]).mean(0)


class Classifier(Net):
    """It has loops in a base class, in a submodule's decorated method, and over layers."""

    def __init__(self):
        super().__init__()
        self.after = nn.ModuleList([Readout(), nn.Linear(2, 2)])

    def forward(self, x):
        x = super().forward(x)
        for layer in self.after:
            x = layer(x)
        return x


def integrated(x):
    """A loop that other files call."""
    v, rows = torch.zeros_like(x[0]), []
    for t in range(len(x)):
        v = 0.5 * v + x[t]
        rows.append(v.tanh())
    return torch.stack(rows)
