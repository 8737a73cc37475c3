"""Compiles an snnTorch model as it is, trains it on MNIST digits, and shows the time saved."""

import argparse
import copy
import statistics
import time

import digits
import snntorch
import torch
from torch import Tensor, nn
from tqdm import tqdm

import flexsn
from flexsn import visualizing

BATCH = 128


class Net(nn.Module):
    """It knows nothing of flexsn. It sees the same image at each step, and counts its spikes."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps
        self.fc1, self.lif1 = nn.Linear(784, 500), snntorch.Leaky(beta=0.9)
        self.fc2, self.lif2 = nn.Linear(500, 10), snntorch.Leaky(beta=0.9)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        mem1, mem2 = self.lif1.reset_mem(), self.lif2.reset_mem()
        hidden, output = [], []
        for _ in range(self.steps):
            spk1, mem1 = self.lif1(self.fc1(images.flatten(1)), mem1)
            spk2, mem2 = self.lif2(self.fc2(spk1), mem2)
            hidden.append(spk1)
            output.append(spk2)
        return torch.stack(output).sum(0), torch.stack(hidden)


def gradient_seconds(net: Net, images: Tensor, labels: Tensor) -> float:
    """The time of one forward and backward pass."""
    net.zero_grad()
    start = time.perf_counter()
    nn.functional.cross_entropy(net(images)[0], labels).backward()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=digits.count, default=25)
    digits.add_arguments(parser, epochs=3)
    args = parser.parse_args()
    (images, labels), (test_images, test_labels) = digits.load(args.data, args.limit, "cpu")

    torch.manual_seed(args.seed)
    plain = Net(args.steps)
    net = flexsn.compile(copy.deepcopy(plain))

    optimizer = torch.optim.Adam(net.parameters(), 0.002)
    batches = [
        each for _ in range(args.epochs) for each in torch.randperm(len(images)).split(BATCH)
    ]
    for batch in tqdm(batches, desc="training", unit="batch"):
        loss = nn.functional.cross_entropy(net(images[batch])[0], labels[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(flexsn.explain(net))

    plain.load_state_dict(net.state_dict())
    sample = images[:BATCH], labels[:BATCH]
    turns = [[gradient_seconds(each, *sample) for each in (plain, net)] for _ in range(7)]
    before, after = map(statistics.median, zip(*turns, strict=True))
    print(
        f"A training step takes {1000 * before:.0f} ms as it was written, and "
        f"{1000 * after:.0f} ms compiled: {before / after:.1f} times as fast."
    )

    with torch.no_grad():
        counts = torch.cat([net(batch)[0] for batch in test_images.split(BATCH)])
        hidden = net(test_images[:BATCH])[1]
    title = f"The hidden layer, looking at a {test_labels[0]}"
    visualizing.plot_1d_spikes(hidden[:, 0, :100], title).savefig("raster.png")
    print("wrote raster.png")
    print(f"test accuracy {(counts.argmax(1) == test_labels).float().mean():.1%}")


if __name__ == "__main__":
    main()
