"""The null GPU must notice what it is there to notice."""

import pytest
import torch
from cores import python
from nullgpu.counting import count
from nullgpu.graphs import captured


def test_it_counts_launches_waits_transfers_and_memory():
    x = torch.ones(256, 256, device="cuda")
    x @ x  # cuBLAS takes its workspace.
    work = count(lambda: (x @ x).relu())
    assert (work.launches.total(), work.peak) == (2, 2 * x.nbytes)
    assert not work.waits and not work.transfers
    there_and_back = count(lambda: torch.tensor([1.0], device="cuda").item())
    assert there_and_back.transfers == {"to the device": 1, "to the host": 1}
    assert there_and_back.waits.total() == 2


def test_a_replay_is_one_launch():
    x = torch.ones(3, device="cuda")
    graph, _ = captured(lambda: x.sin().cos())
    assert count(graph.replay).launches == {"graph": 1}


# A capture that fails leaves torch unfit for another, so each has a process of its own.
SPOILT = """
import os, sys, torch
x = torch.ones(3, device="cuda", requires_grad=True)
earlier = x * 2
def on_another_stream():
    with torch.cuda.stream(torch.cuda.Stream()):
        x.detach().sin()
try:
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        try:
            eval(sys.argv[1])
        except RuntimeError as error:
            print(error)
except RuntimeError as error:
    print(error)
# Autograd's thread may still be freeing the failed pass, and would abort while Python shuts down.
sys.stdout.flush()
os._exit(0)
"""
SPOILERS = {
    "torch.cuda.synchronize()": "the host waits during a capture",
    "on_another_stream()": "work has escaped it",
    "(x * 3).sum().backward()": "the default stream would join|default stream",
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_a_capture_fails_where_cuda_would_or_the_graph_would_lack_work(spoiler):
    printed = python("-c", SPOILT, spoiler)
    assert any(cause in printed for cause in SPOILERS[spoiler].split("|")), printed
