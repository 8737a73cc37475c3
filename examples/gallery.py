"""Draws each stock neuron's response to a step of current."""

import argparse

import torch
from matplotlib import pyplot

from flexsn import neuron, visualizing

# Each neuron, with the height of its step.
NEURONS = [
    (neuron.IFNode(), 0.08),
    (neuron.LIFNode(tau=12.0), 1.3),
    (neuron.ParametricLIFNode(init_tau=6.0), 1.1),
    (neuron.QIFNode(tau=6.0), 0.35),
    (neuron.EIFNode(tau=8.0, delta_T=0.1), 0.95),
    (neuron.IzhikevichNode(tau=4.0, tau_w=60.0, a=0.05, b=0.12), 0.8),
    (neuron.CubaLIFNode(tau=12.0, tau_syn=15.0), 0.11),
    (neuron.ALIFNode(tau=8.0, tau_a=80.0, beta=0.15), 1.8),
    (neuron.AdExNode(tau=8.0, delta_T=0.1, tau_w=60.0, a=0.05, b=0.2), 1.6),
    (neuron.ResonateAndFireNode(tau=40.0, omega=0.3), 0.3),
    (neuron.LINode(tau=12.0), 0.8),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="gallery.png", help="where to save the picture")
    path = parser.parse_args().plot
    step = torch.zeros(160)
    step[15:125] = 1.0
    figure, axes = pyplot.subplots(4, 3, figsize=(12, 8.5), layout="constrained")
    axes.flat[0].plot(step, color="C2")
    axes.flat[0].set(title="input, scaled for each neuron", xlabel="step", ylabel="current")
    for ax, (node, height) in zip(axes.flat[1:], NEURONS, strict=True):
        node.step_mode, node.store_v_seq = "m", True
        output, fires = node(step * height), not isinstance(node, neuron.LINode)
        levels = (node.v_threshold, node.v_reset) if fires else (None, None)
        visualizing.plot_one_neuron_v_s(
            node.v_seq, output * fires, *levels, type(node).__name__, ax=ax
        )
        ax.get_legend().remove()
    figure.legend(*axes.flat[1].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=80)
    print(f"The gallery is in {path}.")


if __name__ == "__main__":
    main()
