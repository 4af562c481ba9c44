"""Overlay the loss curves of any runs, finished or not.

    python -m experiments.plot runs/tiny-1 runs/tiny-2
    python -m experiments.plot runs/sweep               # every run in a folder

Lines are training loss, smoothed, and dots are validation loss. Runs that differ only in their seed share a colour.
"""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.common import figures, tables
from experiments.common.flags import script_parser
from experiments.common.runs import DIVERGED, labelled, read_runs
from nanoquartet import cli
from nanoquartet.errors import UserError


def smooth(values: list[float], share: float) -> np.ndarray:
    """A centred mean over `share` of the run. It narrows at the start, where a wide one would hide the fall."""
    index = np.arange(len(values))
    reach = np.minimum(int(share * len(values) / 2), index // 4)
    first, end = index - reach, np.minimum(index + reach + 1, len(values))
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[end] - sums[first]) / (end - first)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "loss")
    parser.add_argument("paths", nargs="+", type=Path, help="folders of one run or of many")
    parser.add_argument("--smooth", type=cli.number(float, 0), default=0.05, help="a share of the run (default: 0.05)")
    args = parser.parse_args(argv)
    runs = [run for path in args.paths for run in read_runs(path) if run.log]
    if not runs:
        raise UserError("none of these runs has logged a step yet. Try again in a moment.")

    picture, panels = figures.figure(2)
    lines: dict[str, Any] = {}  # the first line of each label
    rows = []
    for run, (label, *_) in zip(runs, labelled([run.result for run in runs], with_size=True)):
        number = [*lines, label].index(label)
        style = {"color": f"C{number}", "linestyle": ["-", "--", ":", "-."][number // 10 % 4], "linewidth": 1}
        tokens = np.array([row["step"] * run.config["batch_size"] * run.config["seq_len"] for row in run.log])
        loss = smooth([row["loss"] for row in run.log], args.smooth)
        validation = np.array([row.get("val_loss", np.nan) for row in run.log])
        for panel, part in zip(panels, (slice(None), slice(len(loss) // 2, None))):
            lines.setdefault(label, panel.plot(tokens[part], loss[part], **style)[0])
            panel.plot(tokens[part], validation[part], "o", color=style["color"], markersize=3.5)
        last = next((f"{row['val_loss']:.3f}" for row in reversed(run.log) if "val_loss" in row), "")
        steps = f"{len(run.log)} of {run.config['steps']}" + " (diverged)" * (run.folder / DIVERGED).exists()
        rows.append([run.folder, label, steps, f"{loss[-1]:.3f}", last])
    tables.print_table(["Run", "Method", "Steps", "Training loss", "Last validation loss"], rows)
    for panel, title in zip(panels, ("Training loss (dots: validation)", "The second half")):
        panel.set(title=title, xlabel="tokens", ylabel="nats per token")
        panel.xaxis.set_major_formatter(tables.short)
    if len(lines) <= 6:
        panels[0].legend(lines.values(), lines)
    else:  # below the panels, which keep their size
        picture.set_figheight(picture.get_figheight() + 0.1 * len(lines))
        picture.legend(lines.values(), lines, loc="outside lower center", ncols=2)
    figures.save(picture, args.figure)


if __name__ == "__main__":
    main()
