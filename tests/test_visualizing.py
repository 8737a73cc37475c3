import pytest
import torch
from matplotlib import pyplot

from flexsn import surrogate, visualizing

SPIKES = torch.tensor([[0.0, 1], [0, 0], [1, 1], [0, 1]], requires_grad=True)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_one_neuron(ax):
    v = torch.tensor([[0.5], [0.75], [0.0], [0.25]], dtype=torch.bfloat16)
    assert visualizing.plot_one_neuron_v_s(v, SPIKES[:, 0], 0.9, None, ax=ax) is ax.figure
    assert [list(line.get_ydata()) for line in ax.lines] == [[0.5, 0.75, 0, 0.25], [0.9, 0.9]]
    assert [segment[0, 0] for segment in ax.collections[0].get_segments()] == [2]


def test_a_heatmap_has_time_across(ax):
    assert visualizing.plot_2d_heatmap(SPIKES, ax=ax) is ax.figure
    assert ax.images[0].get_array().tolist() == SPIKES.T.tolist()


def test_a_raster_has_the_rates_beside_it(ax):
    (raster,) = visualizing.plot_1d_spikes(SPIKES).axes
    assert len(raster.collections[0].get_segments()) == 4
    assert [bar.get_width() for bar in raster.child_axes[0].patches] == [0.25, 0.75]


def test_a_surrogate(ax):
    with torch.no_grad():
        visualizing.plot_surrogate(surrogate.Sigmoid(8.0), ax=ax)
    assert [line.get_ydata().max() for line in ax.lines] == pytest.approx([1, 2])


def test_wrong_shapes_say_what_is_expected():
    with pytest.raises(ValueError, match=r"\[T, neurons\].*\(2, 3, 4\)"):
        visualizing.plot_1d_spikes(torch.zeros(2, 3, 4))
    with pytest.raises(ValueError, match="one length, but got 3 and 4"):
        visualizing.plot_one_neuron_v_s([1, 2, 3], SPIKES[:, 0])
