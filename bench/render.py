"""The results as Markdown tables and as a plot."""

import json
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from bench.contestants import CONTESTANTS, PEERS, RECURRENT_PEERS
from bench.models import MODELS
from bench.workloads import HEADLINE

JOBS = {"train": "Forward + backward", "infer": "Inference"}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def write(results: dict[str, Any], markdown: str, stem: Path) -> None:
    """Each file is replaced whole, so a run that is killed leaves the last complete one."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix, text in ((".json", json.dumps(results, indent=1)), (".md", markdown)):
        draft = stem.with_suffix(".draft")
        draft.write_text(text, encoding="utf-8")
        draft.replace(stem.with_suffix(suffix))


def _figure(value: float | None, spec: str) -> str:
    return "missing" if value is None else format(value, spec)


def _ratios(race: dict[str, Any], job: str) -> dict[str, float]:
    return {name: timing[0] / race[job]["flexsn"][0] for name, timing in race[job].items()}


def _lead(race: dict[str, Any], job: str) -> float:
    return min(
        ratio for name, ratio in _ratios(race, job).items() if name in PEERS | RECURRENT_PEERS
    )


def _race_rows(races: dict[str, Any], job: str, names: Iterable[str]) -> Iterator[list[str]]:
    for name in names:
        row = [name]
        for race in races.values():
            if name in race["absent"]:
                cause = race["absent"][name].split()[0]
                row.append(cause if cause in ("missing", "crashed") else "n/a")
            else:
                ms, spread = race[job][name]
                figure = f"{ms:.3g} ms" if name == "flexsn" else f"{_ratios(race, job)[name]:.3g}"
                row.append(f"{figure} ±{spread:.0%}")
        yield row
    yield ["**fastest peer**", *(f"**{_lead(race, job):.2f}**" for race in races.values())]


def _figures(corner: str, rows: dict[str, dict[Any, float]], spec: str) -> str:
    columns = [*dict.fromkeys(column for row in rows.values() for column in row)]
    lines = (
        [name, *(_figure(row[column], spec) if column in row else "" for column in columns)]
        for name, row in rows.items()
    )
    return table([corner, *map(str, columns)], lines)


def model_table(models: dict[str, Any]) -> str:
    def gain(name: str, job: str) -> float:
        return models[name][job]["loop"][0] / models[name][job]["flexsn"][0]

    def cells(name: str, job: str) -> list[str]:
        ms, spread = models[name][job]["flexsn"]
        return [f"**{gain(name, job):.2f}**", f"{ms:,.0f} ms ±{spread:.0%}"]

    def row(name: str) -> list[str]:
        if (found := models[name]) is None:
            return [name, "missing", *[""] * 5]
        first_calls = f"{found['first_call']:.1f} s", f"{found['new_batch_size']:.1f}"
        return [name, *cells(name, "train"), *cells(name, "infer"), *first_calls]

    rows = [*map(row, models)]
    if counted := [name for name in MODELS if models.get(name)]:
        means = (statistics.geometric_mean(gain(name, job) for name in counted) for job in JOBS)
        train, infer = (f"**{mean:.2f}**" for mean in means)
        which = f"first {len(counted)}" if all(models.values()) else f"{len(counted)} that ran"
        rows.append([f"Geometric mean of the {which}", train, "", infer, "", "", ""])
    header = ["Model", "Gain in training", "Compiled", "Gain in inference", "Compiled"]
    return table([*header, "First call", "New batch size"], rows)


def peak_tables(peaks: dict[str, Any]) -> str:
    parts = ["### Long sequences: peak memory in MB", _figures("", peaks["megabytes"], ",.0f")]
    parts += ["### Long sequences: time over the loop's", _figures("", peaks["time"], ".2f")]
    parts += ["### The dense network in training: peak memory in MB"]
    return "\n\n".join([*parts, _figures("Steps", peaks["by length"], ",.0f")])


def plot_peaks(peaks: dict[str, Any], path: Path) -> None:
    from matplotlib import pyplot  # The tables are also made on machines that lack it.

    figure, ax = pyplot.subplots(figsize=(9, 3.6), layout="constrained")
    colours: dict[str, str] = {}
    for label, by_length in peaks["by length"].items():
        if None in by_length.values():
            continue
        way, _, tuned = label.partition(", ")
        style = colours.setdefault(way, f"C{len(colours)}") + ("o--" if tuned else "o-")
        ax.plot([*map(int, by_length)], [*by_length.values()], style, label=label)
    ax.set(xscale="log", yscale="log", xlabel="steps", ylabel="peak memory in MB")
    ax.set_title("Training a 16-512-512-512-10 network on a batch of 64", fontsize=10)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def machine_line(machine: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in machine.items())


def _race_tables(races: dict[str, Any]) -> Iterator[str]:
    for job, title in JOBS.items():
        mean = statistics.geometric_mean(_lead(races[name], job) for name in HEADLINE)
        yield f"### {title}: time over flexsn's"
        yield table(["", *races], _race_rows(races, job, CONTESTANTS))
        yield f"Geometric mean over the fastest peer, first five workloads: {mean:.2f}."


def _recurrent_tables(races: dict[str, Any]) -> Iterator[str]:
    for job, title in JOBS.items():
        mean = statistics.geometric_mean(_lead(race, job) for race in [*races.values()][:3])
        yield f"### {title}, recurrent: time over flexsn's"
        yield table(["", *races], _race_rows(races, job, ["flexsn", *RECURRENT_PEERS]))
        yield f"Geometric mean over the fastest peer, first three workloads: {mean:.2f}."


def tables(results: dict[str, Any]) -> str:
    """Those of the parts that have ended."""
    parts, studies = [machine_line(results["machine"])], {**results["studies"]}
    if "models" in results:
        parts += ["### Whole models under `flexsn.compile`", model_table(results["models"])]
    if "races" in results:
        parts += _race_tables(results["races"])
        studies["First call of torch.compile, seconds"] = {
            name: race["first_call_s"]["torch.compile"]
            for name, race in results["races"].items()
            if "torch.compile" in race["train"]
        }
    if "recurrent" in results:
        parts += _recurrent_tables(results["recurrent"])
    for title, found in studies.items():
        rows = ([case, _figure(figure, ".3g")] for case, figure in (found or {}).items())
        parts += [f"### {title}", "missing" if found is None else table(["Case", "Result"], rows)]
    parts += [peak_tables(results["peaks"])] if "peaks" in results else []
    return "\n\n".join(parts) + "\n"


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib import pyplot  # The tables are also made on machines that lack it.

    figure, ax = pyplot.subplots(figsize=(10, 3.2), layout="constrained")
    width = 0.85 / len(PEERS)
    for index, peer in enumerate(PEERS):
        ratios = [_ratios(results["races"][name], "train").get(peer) for name in HEADLINE]
        bars = {x + (index - len(PEERS) / 2 + 0.5) * width: r for x, r in enumerate(ratios) if r}
        drawn = ax.bar(list(bars), list(bars.values()), width, label=peer)
        ax.bar_label(drawn, fmt=lambda r: f"{r:.1f}" if r < 10 else f"{r:.0f}", fontsize=7)
    ax.margins(x=0.02, y=0.1)
    ax.axhline(1, color="black", linewidth=1, label="flexsn")
    machine = results["machine"]
    ax.set(yscale="log", ylim=(0.7, None), ylabel="time over flexsn's")
    ax.set_title(
        f"Forward + backward, {machine['device']}, {machine['threads']} threads", fontsize=10
    )
    ax.set_xticks(range(len(HEADLINE)), HEADLINE)
    ax.yaxis.set_major_formatter("{x:g}x")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)
