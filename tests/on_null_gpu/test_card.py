"""The demo runs on a card, whose size sets the grid, and whose memory no CPU kernel gets."""

import re

import pytest
import torch
from cores import ROOT, Recurrent, currents, python
from nullgpu.counting import count

from flexsn import FlexSN
from flexsn.backends.gpu.card import card_of


def test_the_demo_trains_on_the_gpu():
    printed = python(ROOT / "examples/train_digits.py", "--epochs=1")
    assert "backend triton on cuda:0" in printed and "test accuracy" in printed


def test_the_grid_follows_the_cards_multiprocessors(not_unrolled):
    assert card_of(torch.device("cuda:0")) == (132, 80 << 30)
    for batch, height in ((132, 1), (133, 2)):
        layer, x = FlexSN(Recurrent(8).cuda(), strict=True), currents(3, batch, 8).cuda()
        assert count(lambda layer=layer, x=x: layer(x)).launches["cycle"] == 1
        assert set(re.findall(r"HEIGHT: tl.constexpr = (\d)", layer.explain())) == {str(height)}


def test_a_kernel_in_c_is_never_handed_the_devices_memory():
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.cuda, lambda tensor: tensor):
        y = FlexSN(Recurrent(5), strict=True)(currents(4, 3, 5))
    with pytest.raises(ValueError, match="both cuda:0 and cpu"):
        y.sum().backward()
