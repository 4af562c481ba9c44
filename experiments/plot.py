"""Overlay the loss curves of any runs, finished or not.

    python -m experiments.plot runs/tiny-1 runs/tiny-2
    python -m experiments.plot runs/sweep               # every run in a folder

Lines are training loss, smoothed, and dots are validation loss. Runs that differ only in their seed are drawn as their
mean, in a band from the lowest to the highest.
"""

import itertools
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import figures, tables
from experiments.common.flags import script_parser
from experiments.common.runs import DIVERGED, Run, labelled, read_runs
from nanoquartet import cli
from nanoquartet.errors import UserError


def smooth(values: list[float], share: float) -> np.ndarray:
    """A centred mean over `share` of the run. It narrows at the start, where a wide one would hide the fall."""
    index = np.arange(len(values))
    reach = np.minimum(int(share * len(values) / 2), index // 4)
    first, end = index - reach, np.minimum(index + reach + 1, len(values))
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[end] - sums[first]) / (end - first)


def _by_seed(curves: list[Any]) -> np.ndarray:
    """[seeds, steps], masked where a run has no value."""
    return np.ma.masked_invalid(list(itertools.zip_longest(*curves, fillvalue=np.nan))).T


def _draw(panels: list[Any], number: int, label: str, runs: list[Run], share: float) -> None:
    losses = _by_seed([smooth([row["loss"] for row in run.log], share) for run in runs])
    validation = _by_seed([[row.get("val_loss", np.nan) for row in run.log] for run in runs])
    steps, colour = losses.shape[1], f"C{number}"
    tokens = np.arange(1, steps + 1) * runs[0].config["batch_size"] * runs[0].config["seq_len"]
    label = textwrap.fill(f" {label}", 50, break_on_hyphens=False)  # a legend drops "_label"
    for panel, first in zip(panels, (0, steps // 2)):
        x, y = tokens[first:], losses[:, first:]
        panel.plot(x, y.mean(0), ["-", "--", ":", "-."][number // 10 % 4], color=colour, label=label)
        panel.fill_between(x, y.min(0), y.max(0), color=colour, alpha=0.12, linewidth=0)
        panel.plot(x, validation[:, first:].mean(0), "o", color=colour, markersize=8)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "loss")
    parser.add_argument("paths", nargs="+", type=Path, help="folders of one run or of many")
    parser.add_argument("--smooth", type=cli.number(float, 0), default=0.05, help="a share of the run (default: 0.05)")
    args = parser.parse_args(argv)
    runs = [run for path in args.paths for run in read_runs(path) if run.log]
    if not runs:
        raise UserError("none of these runs has logged a step yet. Try again in a moment.")

    seeds: dict[str, list[Run]] = {}  # by label
    rows = []
    for run, (label, *_) in zip(runs, labelled([run.result for run in runs], with_size=True)):
        seeds.setdefault(label, []).append(run)
        loss = smooth([row["loss"] for row in run.log], args.smooth)
        last = next((f"{row['val_loss']:.3f}" for row in reversed(run.log) if "val_loss" in row), "")
        steps = f"{len(run.log)} of {run.config['steps']}" + " (diverged)" * (run.folder / DIVERGED).exists()
        rows.append([run.folder, label, steps, f"{loss[-1]:.3f}", last])
    tables.print_table(["Run", "Method", "Steps", "Training loss", "Last validation loss"], rows)

    columns = 2 if max(map(len, seeds)) > 20 else 4  # of the legend, which may not crowd out the panels
    picture, panels = figures.slide(2, lines=14 + sum(1 + len(label) // 45 for label in seeds) // columns)
    for number, (label, group) in enumerate(seeds.items()):
        _draw(panels, number, label, group, args.smooth)
    for panel, title in zip(panels, ("Training loss (dots: validation)", "The second half")):
        panel.set(title=title, xlabel="tokens", ylabel="nats per token")
        panel.xaxis.set_major_formatter(tables.short)
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns)
    figures.save(picture, args.figure)


if __name__ == "__main__":
    main()
