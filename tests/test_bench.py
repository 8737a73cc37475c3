"""The benchmarks outlast a contestant that is missing, crashes or hangs. No time is asserted."""

import functools
import json
import os
import select
import subprocess
import time

import numpy as np
import pytest
import torch
from cores import slow

from bench import render, timing
from bench.gpu import __main__ as command
from bench.gpu import agreement, race, report
from bench.gpu.entering import Report
from bench.gpu.rows import SMALL_ROWS
from bench.processes import Crashed, Missing, Process, TooSlow
from bench.timing import in_new_process, unless_missing

ROW, NEXT_ROW = "LIF, T = 8", "recurrent"


def running(code):
    """A set-up for another process, which cannot import this file."""
    return functools.partial(eval, code, {})


def test_a_contestant_over_its_limit_is_killed_with_its_children(tmp_path):
    os.mkfifo(fifo := tmp_path / "held by the child")
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    start = f"__import__('subprocess').Popen(['sleep', '600'], stdout=open({str(fifo)!r}, 'w'))"
    with Process() as process:
        process.enter(running(f"{{'wait': {start}.wait}}, None"))
        assert not select.select([reader], [], [], 0)[0]
        process.limit = 1
        with pytest.raises(TooSlow, match="over 1 s"):
            process.run("wait")
        assert select.select([reader], [], [], 60)[0] and os.read(reader, 1) == b""
    os.close(reader)


@pytest.mark.parametrize(
    ("code", "kind", "reason"),
    [
        ("__import__('no_such_peer')", Missing, "^missing$"),
        ("1 / 0", Crashed, "crashed with ZeroDivisionError: division by zero"),
        ("__import__('os')._exit(7)", Crashed, "crashed with exit code 7"),
    ],
    ids=["missing", "raises", "dies"],
)
def test_a_contestant_that_fails_gives_the_reason(code, kind, reason):
    with Process() as process, pytest.raises(kind, match=reason):
        process.enter(running(code))


def test_a_study_whose_package_is_missing_is_listed_so_and_another_error_is_not_hidden():
    assert in_new_process("math", "sqrt(4)") == 2
    with pytest.raises(subprocess.CalledProcessError):
        unless_missing(in_new_process, "math", "sqrt(-1)")
    figure = unless_missing(in_new_process, "math", "__import__('no_such_peer')")
    studies = {"One figure": {"theirs": figure, "ours": 2.0}, "A whole study": None}
    page = render.tables({"machine": {}, "models": {"image": None}, "studies": studies})
    for line in ("| image | missing |", "| theirs | missing |", "| ours | 2 |", "study\n\nmissing"):
        assert line in page


def test_rounds_stop_at_the_deadline_but_for_the_first():
    turns = []
    timings = timing.interleave({"a": lambda calls: 0.5}, 9, time.monotonic(), turns.append)
    assert timings == {"a": (500, 0)} and turns == ["a", "a"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command, and gives its exit status, its rows and its page."""
    monkeypatch.setenv("TORCHINDUCTOR_COMPILE_THREADS", "1")

    def run(*arguments):
        status = command.main(["--small", "--rounds=1", f"--out={tmp_path}", *arguments])
        rows = json.loads((tmp_path / "gpu.json").read_text())["rows"]
        return status, rows, (tmp_path / "gpu.md").read_text(encoding="utf-8")

    return run


@pytest.fixture
def faults(monkeypatch):
    """Contestants are then played in this process, and have the faults that the test enters."""
    faults = {}

    class Played:
        def __init__(self, *limits):
            pass

        def enter(self, set_up, title, is_small, name, in_a_graph):
            self.fault = faults.get(name)
            if isinstance(self.fault, Exception):
                raise self.fault
            return Report(1.0, None, [np.full(3, 2.0 if self.fault == "disagrees" else 1.0)])

        def sampler(self, job):
            if self.fault == "hangs when timed":
                raise TooSlow("over 9 s")
            return lambda calls: 0.001

        def close(self):
            pass

    monkeypatch.setattr(race, "Process", Played)
    return faults


FAULTS = {
    "missing": Missing("missing"),
    "over 5 s": TooSlow("over 5 s"),
    "over 9 s": "hangs when timed",
    "crashed": Crashed("crashed with exit code 1"),
    "disagrees": "disagrees",
}


@pytest.mark.parametrize("name", ["flexsn", "JAX"])
@pytest.mark.parametrize("word", FAULTS)
def test_a_fault_is_written_in_its_cell_and_the_run_goes_on(run, faults, name, word):
    faults[name] = FAULTS[word]
    status, rows, page = run("--only", ROW, NEXT_ROW, "--against", "JAX")
    assert status == (name == "flexsn" and word in ("missing", "crashed", "disagrees"))
    assert all("ms" in cells["loop"] for cells in rows.values())
    lines = [line for line in page.splitlines() if line.startswith(f"| {name} |")]
    assert len(lines) == 2 and all(word in line for line in lines)
    assert f"| {word} |" in report.summary(rows)


def test_a_row_is_on_disk_before_the_next_starts(run, faults, tmp_path, monkeypatch):
    seen = []

    def spy(*args):
        rows = json.loads((tmp_path / "gpu.json").read_text())["rows"]
        page = (tmp_path / "gpu.md").read_text(encoding="utf-8")
        seen.append(([title for title in rows if rows[title]], page.count("Not run.")))
        return race.race(*args)

    monkeypatch.setattr(command, "race", spy)
    run("--only", ROW, NEXT_ROW, "--against")
    assert seen == [([], 2), ([ROW], 1)]


@pytest.mark.parametrize("answers", [2, 4], ids=["while warming up", "after a round"])
def test_at_the_end_of_the_budget_the_rounds_so_far_count(faults, monkeypatch, answers):
    left = iter([0.001] * 2 * answers)

    def sample(calls):
        if seconds := next(left, None):
            return seconds
        raise TooSlow("over 0 s")

    monkeypatch.setattr(race.Process, "sampler", lambda self, job: sample)
    monkeypatch.setattr(race, "DEVICE", "cpu")
    cells = race.race(ROW, 600, race.Settings(3, 60, time.monotonic(), True, against=[]))
    expected = 1.0 if answers == 4 else "not timed: the run's time was spent"
    assert [cell.get("absent") or cell["ms"] for cell in cells.values()] == [expected] * 2


def test_rows_beyond_the_budget_are_listed_as_not_run(run):
    status, rows, page = run("--seconds=0")
    assert status == 0 and rows == dict.fromkeys(SMALL_ROWS)
    assert page.count("Not run.") == len(rows)


def test_a_peer_counts_with_the_faster_of_its_forms_that_agree():
    cells = {
        "flexsn": {"name": "flexsn", "ms": 2.0},
        "loop": {"name": "loop", "ms": 20.0},
        "loop in a graph": {"name": "loop", "ms": 8.0},
        "torch.compile": {"name": "torch.compile", "ms": 6.0},
        "torch.compile in a graph": {"name": "torch.compile", "ms": 1.0, "agrees": False},
    }
    assert "| 2.000 ms | 4.00 | 3.00 |" in report.summary({ROW: cells})


@pytest.mark.parametrize("wrong", [[0, 0], [4, 3], [3, np.nan], [3, np.inf], [3, 4, 0]], ids=str)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_one_wrong_result_is_a_disagreement(wrong):
    right = np.array([3.0, 4.0])
    distance = agreement.distance([right, np.array(wrong)], [right, right], is_random=False)
    assert distance > agreement.TOLERANCE


def test_a_network_has_its_own_weights_back_after_the_check():
    before = (layer := torch.nn.Linear(100, 3)).weight.clone()
    with agreement.sparse_weights(layer):
        assert 0 < layer.weight.count_nonzero() <= 12
    assert torch.equal(layer.weight, before)


@slow
@pytest.mark.parametrize("row", ["LIF, T = 8", "recurrent", "small images", "branches"])
def test_the_forms_of_the_peers_agree_with_the_loop(run, row):
    status, rows, _ = run("--only", row, "--against", "JAX", "compiled step", "--limit=400")
    assert status == 0
    for name, cell in rows[row].items():
        assert cell.get("distance", 1) < 0.01 or (name, cell["absent"]) == ("JAX", "missing")
