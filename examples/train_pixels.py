"""Trains on MNIST digits pixel by pixel, and prints its peak memory beside the plain loop's."""

import argparse
import copy
import itertools
import math
import os

import digits
import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
from tqdm import tqdm

import flexsn

BATCH, WIDTH = 100, 256
fire = flexsn.surrogate.ATan()


class Net(nn.Module):
    """It sees one pixel at each of 784 steps, and scores the digits by its rates of firing.

    The first layer's neurons resonate, each at a frequency of its own. Some start near the rhythm
    of the image's rows.
    """

    def __init__(self) -> None:
        super().__init__()
        harmonics, detuning = torch.randint(4, (WIDTH,)), 0.03 * torch.randn(WIDTH)
        self.frequency = nn.Parameter(2 * math.pi / 28 * harmonics + detuning)
        self.memory = nn.Parameter(torch.rand(WIDTH) * 3 + 3)
        self.gain = nn.Parameter(0.15 * torch.randn(WIDTH))
        self.hidden, self.readout = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 10)

    def forward(self, pixels: Tensor) -> Tensor:
        """The pixels are bytes, as `[batch, 784]`."""
        decay = self.memory.sigmoid()
        cosine, sine = decay * self.frequency.cos(), decay * self.frequency.sin()
        a = b = v = counts = torch.zeros(len(pixels), WIDTH)
        for t in range(pixels.shape[1]):
            current = pixels[:, t, None].float() / 255 * self.gain
            a, b = cosine * a - sine * b + current, sine * a + cosine * b
            v = 0.8 * v + self.hidden(fire(a - 1))
            spikes = fire(v - 1)
            v, counts = v - spikes.detach(), counts + spikes
        return self.readout(counts / 80)


def loss_of(net: Net, pixels: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.cross_entropy(net(pixels), labels)


def peak_megabytes(net: Net, pixels: Tensor, labels: Tensor) -> float:
    """The most that the tensors of one forward and backward pass take at one time."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # The profiler would log its start and its end.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        loss_of(net, pixels, labels).backward()
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    changes = (event.nbytes() for event in events if event.name() == "[memory]")
    return max(itertools.accumulate(changes)) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    digits.add_arguments(parser, epochs=4)
    args = parser.parse_args()
    (pixels, labels), (test_pixels, test_labels) = (
        ((images * 255).round().byte().flatten(1), classes)
        for images, classes in digits.load(args.data, args.limit, "cpu")
    )

    torch.manual_seed(args.seed)
    plain = Net()
    net = flexsn.compile(copy.deepcopy(plain), strict=True)
    # flexsn reuses the memory of its results, so only its first call shows all that it needs.
    ours, loops = (peak_megabytes(each, pixels[:BATCH], labels[:BATCH]) for each in (net, plain))
    print(flexsn.explain(net))
    print(f"A training step peaks at {ours:.0f} MB, and the plain loop's at {loops:.0f} MB.")

    slow = [net.frequency]  # A small change of it adds up to a large turn over 784 steps.
    others = [each for each in net.parameters() if each is not net.frequency]
    optimizer = torch.optim.Adam([{"params": others}, {"params": slow, "lr": 1e-4}], 0.005)
    batches = [
        each for _ in range(args.epochs) for each in torch.randperm(len(pixels)).split(BATCH)
    ]
    for batch in tqdm(batches, desc="training", unit="batch"):
        optimizer.zero_grad()
        loss_of(net, pixels[batch], labels[batch]).backward()
        optimizer.step()

    with torch.no_grad():
        scores = torch.cat([net(batch) for batch in test_pixels.split(BATCH)])
    print(f"test accuracy {(scores.argmax(1) == test_labels).float().mean():.1%}")


if __name__ == "__main__":
    main()
