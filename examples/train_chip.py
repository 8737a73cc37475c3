"""Trains the digit network for BrainScaleS-2, and runs it in the parts that the chip can hold.

The chip is simulated: its partitioning and 6-bit weights are, and its analogue noise is not. The
task follows Arnold et al., "Scalable network emulation on analog neuromorphic hardware" (2025).
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import chip_planner
import digits
import torch
from matplotlib import pyplot
from torch import Tensor, nn
from tqdm import tqdm

from flexsn import FlexSN

SIZES = (784, 256, 10)
LEVELS = 63  # A weight of 1 is the chip's largest, 63.
KNEE = 0.9  # Beyond this, weights roll off towards 1.
BATCH = 100


def chip_weights(weight: Tensor) -> Tensor:
    """Whole numbers from -63 to 63. The gradient passes straight through the rounding."""
    excess = (weight.abs() - KNEE).clamp(min=0)
    smooth = weight.clamp(-KNEE, KNEE) + weight.sign() * (1 - KNEE) * torch.tanh(
        excess / (1 - KNEE)
    )
    return (smooth * LEVELS).round().detach() + (smooth - smooth.detach()) * LEVELS


class ChipNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.ParameterList(
            torch.normal(mean, 0.2, (size, fan_in))
            for mean, fan_in, size in zip((-0.05, 0.01), SIZES, SIZES[1:], strict=False)
        )
        cores = (digits.current_based_lif, digits.leaky_integrator)
        self.neurons = nn.ModuleList(FlexSN(core) for core in cores)

    def _layer(self, layer: int, spikes: Tensor, neurons: range) -> Tensor:
        # Sums of whole numbers are exact, so they do not depend on how the layer is cut.
        whole = spikes @ chip_weights(self.weights[layer][neurons.start : neurons.stop]).T
        self.neurons[layer].reset()
        return self.neurons[layer](whole / LEVELS)

    def forward(self, images: Tensor) -> list[Tensor]:
        """The hidden spikes and the readout's membrane."""
        hidden = self._layer(0, digits.encode(images), range(SIZES[1]))
        return [hidden, self._layer(1, hidden, range(SIZES[2]))]

    def in_parts(self, images: Tensor, runs: Sequence[chip_planner.Run]) -> list[Tensor]:
        """The same, one run after another. A run replays what the earlier ones recorded."""
        recorded = [[digits.encode(images)], [], []]
        for part in (part for run in runs for part in run):
            spikes = torch.cat(recorded[part.layer], -1)
            recorded[part.layer + 1].append(self._layer(part.layer, spikes, part.neurons))
        return [torch.cat(parts, -1) for parts in recorded[1:]]


def rotate_half(images: Tensor) -> Tensor:
    count = len(images)
    angles = (torch.rand(count) * 2 - 1) * math.radians(25) * (torch.rand(count) < 0.5)
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros(count)
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(count, 2, 3).to(images)
    grid = nn.functional.affine_grid(turns, [count, 1, 28, 28], align_corners=False)
    return nn.functional.grid_sample(images[:, None], grid, align_corners=False)[:, 0]


def loss_of(network: ChipNetwork, images: Tensor, labels: Tensor, epoch: int) -> Tensor:
    hidden, membrane = network(images)
    log_probabilities = digits.scores(membrane).log_softmax(1)
    penalties = [
        (0.0025 * 0.985**epoch, hidden.sum(0)),
        *((0.0033, weight) for weight in network.weights),
        (0.00016, log_probabilities),
    ]
    penalty = sum(factor * values.square().square().mean() for factor, values in penalties)
    return nn.functional.nll_loss(log_probabilities, labels) + penalty


@torch.no_grad()
def evaluate(
    network: ChipNetwork, test: digits.Digits, runs: Sequence[chip_planner.Run] | None = None
) -> tuple[float, float]:
    """The accuracy, and the spikes per hidden neuron and image. With `runs`, run in parts."""
    right = spikes = 0.0
    for images, labels in zip(test[0].split(BATCH), test[1].split(BATCH), strict=True):
        hidden, membrane = whole = network(images)
        if runs is not None:
            hidden, membrane = parts = network.in_parts(images, runs)
            if not all(map(torch.equal, parts, whole)):
                raise SystemExit("Run in parts, the network differs from the whole.")
        right += (digits.scores(membrane).argmax(1) == labels).sum().item()
        spikes += hidden.sum().item() / SIZES[1]
    return right / len(test[1]), spikes / len(test[1])


def plot(history: Sequence[tuple[float, float, float]], path: Path) -> None:
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
    titles = ("training loss", "test accuracy", "spikes per hidden neuron")
    for ax, title, values in zip(axes, titles, zip(*history, strict=True), strict=True):
        ax.plot(range(1, len(values) + 1), values, marker="o")
        ax.set(title=title, xlabel="epoch")
        ax.xaxis.get_major_locator().set_params(integer=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    digits.add_arguments(parser, epochs=24)
    parser.add_argument(
        "--plot", type=Path, default=Path("chip.png"), help="where to save the plot"
    )
    args = parser.parse_args()
    if not args.plot.parent.is_dir():
        parser.error(f"--plot needs an existing folder, and {args.plot.parent} is none")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    (images, labels), test = digits.load(args.data, args.limit, device)
    runs = chip_planner.plan(SIZES)
    print(f"BrainScaleS-2, simulated, in {len(runs)} runs:\n{chip_planner.describe(runs)}")

    torch.manual_seed(args.seed)
    network = ChipNetwork().to(device)
    optimizer = torch.optim.Adam(network.parameters(), 0.002)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.97)
    history = []
    for epoch in (epochs := tqdm(range(args.epochs), desc="training", unit="epoch")):
        losses = []
        for batch in tqdm(torch.randperm(len(images)).split(BATCH), unit="batch", leave=False):
            loss = loss_of(network, rotate_half(images[batch]), labels[batch], epoch)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        schedule.step()
        history.append((sum(losses) / len(losses), *evaluate(network, test)))
        epochs.set_postfix(loss=f"{history[-1][0]:.3f}", accuracy=f"{history[-1][1]:.1%}")
    plot(history, args.plot)
    accuracy, _ = evaluate(network, test, runs)
    print(f"Run in parts, it gives the same spikes and predictions. The plot is in {args.plot}.")
    print(f"test accuracy {accuracy:.1%}")


if __name__ == "__main__":
    main()
