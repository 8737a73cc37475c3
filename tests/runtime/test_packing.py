"""What is packed comes back as it was, on every backend."""

import math

import pytest
import torch
import torch.nn.functional as F
from cores import slow

from flexsn.plan.encoding import Encoding, Window
from flexsn.runtime.packing import Packer, packed_size
from flexsn.runtime.runner import Target

pytestmark = pytest.mark.usefixtures("not_unrolled")


def there_and_back(values, encoding, backend, order=None):
    steps, *shape = values.shape
    order, packer = order or range(len(shape)), Packer(target := Target(backend, []))
    # The rows lie between others, which must stay as they are.
    shelf = torch.full((steps + 2, packed_size(math.prod(shape), encoding.bits)), 77).byte()
    packer.pack(values, encoding, order, shelf[1:-1])
    assert (shelf[[0, -1]] == 77).all()
    unpacked = packer.unpack(shelf[1:-1], encoding, shape, order, values.dtype)
    assert not target.failures
    return unpacked


@slow(unless=["cpu"])
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32, torch.bfloat16, torch.int64], ids=str)
def test_spikes(dtype, backend):
    for shape in ((3, 2, 16), (1, 5), (4, 3, 7)):
        spikes = (torch.rand(shape) < 0.5).to(dtype)
        assert torch.equal(there_and_back(spikes, Encoding(1), backend), spikes)


def test_a_first_state_that_is_no_spike_spoils_no_other_step(backend):
    states = (torch.rand(4, 24) < 0.5).float()
    states[0] = torch.randn(24) * 100
    assert torch.equal(there_and_back(states, Encoding(1), backend)[1:], states[1:])


WINDOWS = {
    "2 by 2": (Window((6, 8), (2, 2), (2, 2), (0, 0)), 2),
    "overlapping and padded": (Window((7, 10), (3, 3), (2, 1), (1, 1)), 4),
    "with gaps": (Window((9, 11), (1, 2), (2, 3), (0, 1)), 1),
    "large": (Window((19, 23), (7, 5), (3, 4), (3, 2)), 8),
    "three dimensions": (Window((4, 5, 7), (2, 2, 3), (1, 2, 2), (1, 0, 1)), 4),
    "beyond float32": (Window((4200, 4201), (3, 3), (700, 700), (0, 0)), 4),
}


@slow(unless=["cpu-overlapping and padded"])
@pytest.mark.parametrize("name", WINDOWS)
def test_the_indices_of_max_pooling(name, backend):
    window, bits = WINDOWS[name]
    pool = F.max_pool2d if len(window.plane) == 2 else F.max_pool3d
    images = torch.randn(*[1 if name == "beyond float32" else 3] * 2, *window.plane)
    indices = torch.stack([pool(x, *window[1:], return_indices=True)[1] for x in (images, -images)])
    for order in (None, (0, *range(2, images.dim()), 1)):
        got = there_and_back(indices, Encoding(bits, window=window), backend, order)
        assert torch.equal(got, indices)
