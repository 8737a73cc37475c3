"""The results of the races as Markdown."""

from typing import Any

from bench.gpu.entering import LEAST_ELEMENTS_MOVED
from bench.render import machine_line, table

Cells = dict[str, dict[str, Any]]  # Those of one row, by contestant.
_PEERS = ("loop", "torch.compile", "compiled step", "JAX", "SpikingJelly")
_WARNINGS = {
    "null": "**This card is the null GPU, whose kernels do nothing. The times are the host's, "
    "and no results were compared.**",
    "computing": "**This card is the null GPU, whose values the CPU computes. "
    "The times say nothing about a real one.**",
}
_METHOD = """\
- A time is the median of a training step, with the interquartile range over it. A ratio above 1 is
  a gain for flexsn. Everyone counts with the faster of plain and in a CUDA graph.
- `torch.compile` unrolls the whole loop, up to 32 steps. The compiled step is `torch.compile` of
  one step. Like JAX, it runs recurrent networks layer by layer.
- In networks, SpikingJelly folds time into the batch and keeps its own surrogate. It is compared
  with a plain loop that does the same.
- The peak leaves out inputs and weights, and JAX's is its compiler's count. First calls ran side by
  side, with the caches as they were.
- The distance is that of the worst result from the loop's, over its norm. Networks have sparse
  weights for this check, so that a flipped spike dies out. With dropout, only the norms are
  compared."""


def _best(cells: Cells, name: str) -> float | None:
    """The milliseconds of the faster form that gives the right results."""
    forms = [cell for cell in cells.values() if cell["name"] == name and cell.get("agrees", True)]
    return min((cell["ms"] for cell in forms if "ms" in cell), default=None)


def _over_flexsn(ms: float, cells: Cells) -> str:
    ours = _best(cells, "flexsn")
    return f"{ms / ours:.2f}" if ours else ""


def _why_absent(cell: dict[str, Any]) -> str:
    return cell.get("absent", "disagrees").replace("|", "\\|")


def _line(label: str, cells: Cells) -> list[str]:
    cell = cells[label]
    if "ms" not in cell:
        return [label, _why_absent(cell), "", "", "", ""]
    distance = f"{cell['distance']:.1e}" if "distance" in cell else "not checked"
    return [
        label,
        f"{cell['ms']:,.3f} ms ±{cell['spread']:.0%}",
        _over_flexsn(cell["ms"], cells),
        "" if cell["peak_bytes"] is None else f"{cell['peak_bytes'] / 1e6:,.0f} MB",
        f"{cell['first_call_s']:.1f} s",
        distance if cell.get("agrees", True) else f"**disagrees**: {distance}",
    ]


def row_table(title: str, cells: Cells | None) -> str:
    if cells is None:
        return f"### {title}\n\nNot run."
    header = ["Contestant", "Time", "Over flexsn", "Peak", "First call", "Distance"]
    parts = [f"### {title}", table(header, (_line(label, cells) for label in cells))]
    if (copy := _best(cells, "copy")) and (ours := _best(cells, "flexsn")):
        parts.append(
            f"flexsn reaches {copy / ours:.0%} of a copy's bandwidth, "
            f"at {LEAST_ELEMENTS_MOVED} elements for each neuron and step."
        )
    return "\n\n".join(parts)


def _summary_cell(cells: Cells, name: str) -> str:
    if name not in cells:
        return ""
    if (ms := _best(cells, name)) is None:
        return _why_absent(cells[name]).partition(" with ")[0].partition(":")[0]
    in_ms = f"{ms:,.3f} ms"
    return in_ms if name == "flexsn" else _over_flexsn(ms, cells) or in_ms


def summary(rows: dict[str, Cells | None]) -> str:
    names = ["flexsn", *_PEERS]
    lines = (
        [title, *(_summary_cell(cells, name) if cells else "not run" for name in names)]
        for title, cells in rows.items()
    )
    return f"### Time over flexsn's\n\n{table(['Training step', *names], lines)}"


def heading(results: dict[str, Any]) -> str:
    parts = [machine_line(results["machine"])]
    if results["null_gpu"]:
        parts.insert(0, _WARNINGS[results["null_gpu"]])
    if results["small"]:
        parts.append("**The sizes are shrunken, so the rows are not what their names say.**")
    return "\n\n".join(parts)


def page(results: dict[str, Any]) -> str:
    rows = results["rows"]
    parts = [heading(results), summary(rows), *(row_table(*row) for row in rows.items())]
    return "\n\n".join([*parts, "### Method", _METHOD]) + "\n"
