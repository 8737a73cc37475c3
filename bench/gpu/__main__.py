"""Races flexsn against its peers on a GPU, within a budget of time: `python -m bench.gpu`.

Each row is printed and written as it ends. The exit status is 1 if flexsn crashed or disagreed.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from typing import Any

from bench import render
from bench.gpu import report
from bench.gpu.race import CORES, NULL_GPU, Settings, race
from bench.gpu.rows import ROWS
from bench.machine import machine
from bench.timing import DEVICE, options

_SECONDS_TO_START_AND_END = 12  # Python imports torch before the clock starts.
_LEAST_SECONDS_FOR_A_ROW = 10
_OVERDRAFT = 1.4  # Most rows need less than their share, so each may take more.


def _arguments(command_line: Sequence[str] | None) -> argparse.Namespace:
    parser = options(__doc__, rounds=7)
    peers = sorted({peer for row in ROWS.values() for peer in row.peers})
    parser.add_argument(
        "--only", nargs="+", choices=ROWS, default=[*ROWS], metavar="ROW", help="; ".join(ROWS)
    )
    parser.add_argument("--against", nargs="*", choices=peers, help="the peers, besides the loop")
    parser.add_argument("--seconds", type=float, default=480, help="the budget of the whole run")
    parser.add_argument("--limit", type=float, default=120, help="the seconds of each contestant")
    parser.add_argument("--small", action="store_true", help="shrinks the sizes, for a check")
    args = parser.parse_args(command_line)
    if DEVICE != "cuda" and not args.small:
        parser.error("torch has no GPU. With --small, the contestants are checked on the CPU.")
    return args


def _has_failed(cell: dict[str, Any]) -> bool:
    return cell["name"] == "flexsn" and (cell.get("failed", False) or not cell.get("agrees", True))


def main(command_line: Sequence[str] | None = None) -> int:
    args, start = _arguments(command_line), time.monotonic()
    deadline = start + args.seconds - _SECONDS_TO_START_AND_END
    settings = Settings(args.rounds, args.limit, deadline, args.small, args.against)
    # Up to four contestants use Inductor at once, and each would start a worker for every core.
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", str(max(CORES // 2, 1)))
    rows: dict[str, Any] = dict.fromkeys(args.only)
    results = {"machine": machine(), "null_gpu": NULL_GPU, "small": args.small, "rows": rows}

    def write() -> None:
        results["seconds"] = time.monotonic() - start
        render.write(results, report.page(results), args.out / "gpu")

    write()
    print(report.heading(results), end="\n\n", flush=True)
    for position, title in enumerate(rows):
        left, shares = deadline - time.monotonic(), [ROWS[t].share for t in [*rows][position:]]
        if left >= _LEAST_SECONDS_FOR_A_ROW:
            rows[title] = race(title, left * min(_OVERDRAFT * shares[0] / sum(shares), 1), settings)
            write()
        print(report.row_table(title, rows[title]), end="\n\n", flush=True)
    print(report.summary(rows))
    print(f"\nIt took {results['seconds']:.0f} s. The tables and the JSON are in {args.out}.")
    return int(any(_has_failed(cell) for cells in rows.values() for cell in (cells or {}).values()))


if __name__ == "__main__":
    sys.exit(main())
