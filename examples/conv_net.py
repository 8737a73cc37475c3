"""A convolutional network under `torch.compile`. Each channel learns its decay and threshold."""

import argparse

import digits
import torch
from torch import Tensor, nn
from tqdm import tqdm
from train_digits import BATCH, accuracy, train_step

from flexsn import functional, neuron

STEPS = 4


class Block(nn.Module):
    def __init__(self, inputs: int, channels: int) -> None:
        super().__init__()
        self.synapses = nn.Sequential(
            nn.Conv2d(inputs, channels, 3, 2, 1), nn.BatchNorm2d(channels)
        )
        self.neurons = neuron.ParametricLIFNode(
            init_tau=torch.full((channels, 1, 1), 2.0),
            v_threshold=nn.Parameter(torch.full((channels, 1, 1), 0.5)),
            step_mode="m",
            strict=True,
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.neurons(self.synapses(x.flatten(0, 1)).unflatten(0, x.shape[:2]))


class ConvNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.blocks = nn.Sequential(Block(1, 16), Block(16, 32))
        self.readout = nn.Linear(32 * 7 * 7, 10)

    def forward(self, images: Tensor) -> Tensor:
        functional.reset_net(self)
        spikes = self.blocks(images[:, None].expand(STEPS, -1, -1, -1, -1))
        return self.readout(spikes.mean(0).flatten(1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    digits.add_arguments(parser, epochs=4)
    args = parser.parse_args()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    (images, labels), test = digits.load(args.data, args.limit, device)
    torch.manual_seed(args.seed)
    network = ConvNet().to(device)
    compiled = torch.compile(network, fullgraph=True)
    optimizer = torch.optim.Adam(network.parameters(), 0.005)
    batches = [b for _ in range(args.epochs) for b in torch.randperm(len(images)).split(BATCH)]
    for batch in tqdm(batches, desc="training", unit="batch"):
        train_step(compiled, optimizer, images[batch], labels[batch])
    thresholds = network.blocks[0].neurons.v_threshold
    print(f"thresholds of the first block: {thresholds.min():.2f} to {thresholds.max():.2f}")
    print(f"test accuracy {accuracy(network.eval(), *test):.1%}")


if __name__ == "__main__":
    main()
