"""The GPU benchmark runs to its end on the null GPU."""

import json
import subprocess
import sys

import pytest
from cores import ROOT, slow
from nullgpu.counting import count

from bench.gpu.entering import set_up

# A module that is None cannot be imported.
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "tqdm", "snntorch", "spikingjelly", "jax"]))
runpy.run_module("bench.gpu", run_name="__main__")
"""


@slow
def test_shrunken_rows_are_timed_plain_and_in_a_graph(tmp_path):
    options = ["--small", "--rounds=2", f"--out={tmp_path}", "--only", "LIF, T = 8", "small images"]
    options += ["--against", "copy", "JAX"]
    subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS, *options], cwd=ROOT, check=True)
    rows = json.loads((tmp_path / "gpu.json").read_text())["rows"]
    assert rows["LIF, T = 8"].pop("JAX")["absent"] in ("JAX has no GPU", "missing")
    for cells in rows.values():
        assert {"flexsn", "flexsn in a graph", "loop", "loop in a graph"} <= cells.keys()
        assert all(cell["ms"] > 0 and cell["peak_bytes"] is not None for cell in cells.values())
    page = (tmp_path / "gpu.md").read_text(encoding="utf-8")
    assert page.startswith("**This card is the null GPU") and "of a copy's bandwidth" in page


@slow
def test_spikingjelly_runs_its_kernels_and_not_its_loop_in_float16(monkeypatch):
    pytest.importorskip("spikingjelly")
    monkeypatch.setattr("gc.freeze", lambda: None)
    jobs, _ = set_up("LIF, T = 32", True, "SpikingJelly", False)
    assert count(jobs["train"]).launches.total() < 10  # Its loop makes 26 for each step.
