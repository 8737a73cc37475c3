"""A core has the same kinds of pieces on `cuda:0` as on the CPU, but as `docs/gpu.md` lists."""

import copy
import re
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cores import ROOT, currents, gradients, lif, python, slow
from manual import PAGES, run_blocks
from nullgpu.twins import FALLS_BACK, traced_as_for_cuda, traced_for_both
from published import MODELS, NoisyLIF
from torch import nn
from torch.testing import assert_close

from flexsn import FlexSN, FusionError, neuron


def agree(twins):
    """Only a CPU steps the running statistics of batch norm."""
    stepped = {kind for kind in twins.on_cpu if "stepped" in kind and twins.has_batch_norm}
    return twins.on_cpu - stepped <= twins.on_cuda <= twins.on_cpu


def differing(found):
    assert found and not all(FALLS_BACK in twins.on_cuda for twins in found)
    return [twins for twins in found if not agree(twins)]


def network():
    block = nn.Conv2d(2, 4, 3, bias=False), nn.BatchNorm2d(4), neuron.LIFNode(v_threshold=0.5)
    head = nn.Flatten(), nn.Dropout(0.3), nn.Linear(16, 6), neuron.Recurrent(neuron.LINode(), 6)
    return nn.Sequential(*block, *head)


class GRU(nn.GRUCell):
    def forward(self, x, h):
        return (super().forward(x, h),) * 2


class LSTM(nn.LSTMCell):
    def forward(self, x, h, c):
        h, c = super().forward(x, (h, c))
        return h, h, c


def assert_its_program_for_cuda_gives_what_the_loop_gives(core, row):
    x, results = currents(4, 3, *row), []
    for backend in ("cpu", "torch"):
        layer = FlexSN(copy.deepcopy(core), backend=backend, strict=True)
        torch.manual_seed(1)
        with traced_as_for_cuda():
            y = layer(x)
        results.append([y, *gradients(y, x, *layer.parameters()), *layer.buffers(), torch.rand(3)])
    assert_close(*results, rtol=1e-5, atol=1e-5)


def test_cudnn_dropout_and_the_fused_cells_give_the_loops_results():
    image, ones = torch.empty(2, 2, 3, 3, device="cuda:0"), torch.ones(2, device="cuda:0")
    chosen = torch._C._select_batch_norm_backend(image, ones, ones, ones, ones, True, 1e-5)
    assert chosen.name == "Cudnn"
    layers = nn.Sequential(nn.BatchNorm2d(2), nn.Dropout(0.3))
    for core, row in [(layers, (2, 4, 4)), (GRU(6, 6), (6,)), (LSTM(6, 6), (6,))]:
        assert_its_program_for_cuda_gives_what_the_loop_gives(core, row)


def test_their_other_forms_give_the_loops_results():
    for core, row in [
        (network(), (2, 4, 4)),
        (network().eval(), (2, 4, 4)),
        (GRU(6, 6, bias=False), (6,)),
        (LSTM(6, 6, bias=False), (6,)),
        (nn.InstanceNorm1d(3, affine=True), (3, 5)),
    ]:
        assert_its_program_for_cuda_gives_what_the_loop_gives(core, row)


def test_cudnn_dropout_and_the_fused_cells_get_the_same_pieces():
    for core, row in [(network(), (2, 4, 4)), (GRU(6, 6), (6,)), (LSTM(6, 6), (6,))]:
        for mixed in (False, True):
            with traced_for_both() as found, torch.autocast("cpu", enabled=mixed):
                FlexSN(copy.deepcopy(core), strict=True)(currents(4, 3, *row))
            assert any("products" in kind for kind in found[-1].on_cuda)
            assert differing(found) == []


def test_dropout_sees_the_layout_that_it_sees_in_the_loop():
    x, seen, dropout = currents(3, 4, 8).transpose(0, 1), [], torch.native_dropout
    gains = torch.rand(16)
    spy = mock.patch.object(torch, "native_dropout", lambda *a: seen.append(a[0]) or dropout(*a))
    with traced_as_for_cuda(), spy:
        FlexSN(lambda x: F.dropout((x * 2).half()[:, 1:6]), strict=True)(x)
        FlexSN(lambda x, v: (F.dropout(v), x * 3)[1:] * 2, strict=True)(x)  # Its result is unused.
        for reason, core in {
            "dropout on an input": lambda x, v: lif(F.dropout(x), v),
            "`.*gains`, which is not contiguous": lambda x, v: lif(x * F.dropout(gains[::2]), v),
            "leaves a state with other strides": lambda x, v: (F.dropout(v), x),
        }.items():
            with pytest.raises(FusionError, match=reason):
                FlexSN(core, strict=True)(x)
    layouts = [(blank.dtype, blank.stride(), blank.storage_offset()) for blank in seen]
    assert layouts == [(torch.half, (8, 1), 1)] * 4 + [(torch.float32, (8, 1), 0)] * 4


def test_the_published_models():
    for model, (row, rows, _) in MODELS.items():
        layer = FlexSN(model(), strict=True)
        layer.states = [torch.zeros(3, *shape) for shape in rows]
        with traced_for_both() as found:
            layer(currents(2, 3, *row))
        if model is NoisyLIF:  # It has `bernoulli` of a tensor.
            assert all(any("stepped" in kind for kind in twins.on_cuda) for twins in found)
        else:
            assert differing(found) == []


def test_the_cores_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uncompiled = mock.patch.object(torch, "compile", lambda model, **_: model)
    with traced_for_both() as found, uncompiled:
        for page in PAGES:
            run_blocks(page)
    assert len(found) > 50 and differing(found) == []


# The sample names the CPU, or torch has no such operator for CUDA.
NO_FAULT_OF_OURS = "two devices|Could not run 'aten::_?histogram"
# The manual lists all but `geqrf`, whose trace asks cuSOLVER what the null GPU cannot tell it.
EXCEPTIONS = {"nn.RNN", "nn.GRU", "nn.LSTM", "nn.functional.scaled_dot_product_attention", "geqrf"}


@slow(first=True)  # It takes a minute.
def test_torchs_own_samples_fuse_as_they_do_on_the_cpu():
    options = "--cuda", "--samples", 1
    lines = python(ROOT / "tests" / "sweep.py", *options).splitlines()
    assert sum(line.endswith(": fused") for line in lines) > 0.6 * len(lines)
    faults = [line for line in lines if re.search(": FAILED|on CUDA alone", line)]
    faults = [line for line in faults if not re.search(NO_FAULT_OF_OURS, line)]
    assert [line for line in faults if line.split()[0] not in EXCEPTIONS] == []
