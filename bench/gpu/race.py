"""The race of one row: its contestants are set up side by side, checked, and timed in turns."""

import contextlib
import functools
import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch

from bench.gpu import agreement
from bench.gpu.entering import Report, set_up
from bench.gpu.rows import ROWS, Row
from bench.processes import Absent, Crashed, Process, TooSlow
from bench.timing import DEVICE, interleave

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
NULL_GPU = os.environ.get("NULL_GPU")
_NEVER_IN_A_GRAPH = ("JAX", "copy")  # XLA makes its own graphs, and a copy is one launch.
_SHARE_FOR_SETTING_UP = 0.8
_OUT_OF_TIME = "not timed: the run's time was spent"


class Settings(NamedTuple):
    rounds: int
    limit: float  # The seconds in which a contestant must be set up, or answer.
    deadline: float  # The end of the whole run, on the monotonic clock.
    is_small: bool = False
    against: Sequence[str] | None = None  # The peers that take part. None is all.


class Contestant(NamedTuple):
    name: str
    in_a_graph: bool

    def __str__(self) -> str:
        return self.name + " in a graph" * self.in_a_graph


def _contestants(row: Row, against: Sequence[str] | None) -> list[Contestant]:
    names = ["flexsn", "loop", *(peer for peer in row.peers if against is None or peer in against)]
    everyone = [Contestant(name, in_a_graph) for name in names for in_a_graph in (False, True)]
    can_be_captured = [name for name in names if DEVICE == "cuda" and name not in _NEVER_IN_A_GRAPH]
    return [each for each in everyone if not each.in_a_graph or each.name in can_be_captured]


def _at_once(row: Row) -> int:
    """How many contestants may be set up at the same time."""
    if row.room and DEVICE == "cuda":
        return max(1, min(CORES, int(torch.cuda.mem_get_info()[0] // row.room)))
    return CORES


class _Race:
    def __init__(self, title: str, settings: Settings) -> None:
        self.title, self.row, self.settings = title, ROWS[title], settings
        self.cells: dict[Contestant, dict[str, Any]] = {
            each: each._asdict() for each in _contestants(self.row, settings.against)
        }
        self.processes: dict[Contestant, Process] = {}
        self.reports: dict[Contestant, Report] = {}

    def set_up(self, deadline: float) -> None:
        pool = ThreadPoolExecutor(_at_once(self.row))
        try:
            list(pool.map(functools.partial(self._set_up, deadline), self.cells))
        finally:  # After an interrupt, the threads end when their processes are killed.
            pool.shutdown(wait=False, cancel_futures=True)

    def check(self) -> None:
        if NULL_GPU == "null":  # Its tensors have no values.
            return
        loop = self.reports.get(Contestant("loop", False))
        tolerance = agreement.TOLERANCE_WITH_NOISE if self.row.is_random else agreement.TOLERANCE
        for each, report in self.reports.items():
            expected = report.expected or (loop and loop.results)
            if expected and each.name != "copy":
                distance = agreement.distance(report.results, expected, self.row.is_random)
                self.cells[each] |= {"distance": distance, "agrees": distance <= tolerance}

    def time(self, deadline: float) -> None:
        def sample(each: Contestant, calls: int) -> float:
            return self._ask(each, lambda process: process.sampler("train")(calls)) or math.inf

        def rest(each: Contestant) -> None:
            if self.row.room:
                self._ask(each, lambda process: process.run("rest"))

        samplers = {each: functools.partial(sample, each) for each in self.reports}
        for each, timing in interleave(samplers, self.settings.rounds, deadline, rest).items():
            if self.cells[each].get("absent") == _OUT_OF_TIME and math.isfinite(timing.ms):
                del self.cells[each]["absent"]  # The rounds before the run's end still count.
            if "absent" not in self.cells[each]:
                self.cells[each] |= timing._asdict()

    def close(self) -> None:
        with ThreadPoolExecutor(len(self.cells)) as pool:  # Each takes a while to leave the card.
            list(pool.map(Process.close, [*self.processes.values()]))

    def _set_up(self, deadline: float, each: Contestant) -> None:
        if time.monotonic() > deadline - 1:
            self.cells[each]["absent"] = "not run: the row's time was spent"
            return
        self.processes[each] = Process(self.settings.limit, deadline)
        arguments = self.title, self.settings.is_small, *each
        if report := self._ask(each, lambda process: process.enter(set_up, *arguments)):
            self.processes[each].deadline = self.settings.deadline
            self.reports[each] = report
            self.cells[each] |= {"first_call_s": report.first_call, "peak_bytes": report.peak}

    def _ask(self, each: Contestant, request: Callable[[Process], Any]) -> Any:
        """A contestant that fails drops out, and from then on gives None."""
        if "absent" in self.cells[each]:
            return None
        try:
            return request(self.processes[each])
        except Absent as reason:
            if isinstance(reason, TooSlow) and time.monotonic() >= self.settings.deadline:
                self.cells[each]["absent"] = _OUT_OF_TIME
                return None
            failed = isinstance(reason, Crashed) or (
                each.name == "flexsn" and not isinstance(reason, TooSlow)
            )
            self.cells[each] |= {
                "absent": str(reason),
                "failed": failed,
                "details": reason.details,
            }
            if failed:
                print(f"{self.title}: {each} {reason}\n{reason.details}", file=sys.stderr)
            return None


def race(title: str, allowance: float, settings: Settings) -> dict[str, dict[str, Any]]:
    """A cell for each contestant. The row should take `allowance` seconds at the most."""
    start = time.monotonic()
    with contextlib.closing(_Race(title, settings)) as row:
        row.set_up(start + _SHARE_FOR_SETTING_UP * allowance)
        row.check()
        row.time(start + 0.95 * allowance)
    return {str(each): cell for each, cell in row.cells.items()}
