"""Overlay the loss curves of any runs, finished or not.

    python -m experiments.plot runs/tiny-1 runs/tiny-2
    python -m experiments.plot runs/sweep               # every run in a folder

Lines are training loss, smoothed, and dots are validation loss. Runs that differ only in their seed share a colour.
"""

import textwrap
from pathlib import Path

import numpy as np

from experiments import common, results
from nanoquartet import command, run


def smooth(values: list[float], share: float) -> np.ndarray:
    """A centred mean over `share` of the run. It narrows at the start, where a wide one would hide the fall."""
    index = np.arange(len(values))
    reach = np.minimum(int(share * len(values) / 2), index // 4)
    first, end = index - reach, np.minimum(index + reach + 1, len(values))
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[end] - sums[first]) / (end - first)


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "loss")
    parser.add_argument("paths", nargs="+", type=Path, help="folders of one run or of many")
    parser.add_argument("--smooth", type=command.number(float, 0), default=0.05, help="a share of the run (0.05)")
    args = parser.parse_args(argv)
    runs = results.labelled([each for path in args.paths for each in results.read_runs(path)])
    one_size = len({each.size for each in runs}) == 1
    names = [each.label if one_size else f"{each.label} ({each.size})" for each in runs]
    labels = {name: textwrap.fill(f" {name}", 50, break_on_hyphens=False) for name in names}  # a legend drops "_name"

    picture, panels = common.figure(2, lines=14 + len("\n".join(labels.values()).splitlines()) // 2)
    rows, legend = [], {}
    for each, name in zip(runs, names):
        if not (each.folder and (log := run.read_log(each.folder))):
            continue
        tokens, losses = [row["tokens"] for row in log], smooth([row["loss"] for row in log], args.smooth)
        validation = [row.get("val_loss", np.nan) for row in log]
        number = list(labels).index(name)
        style = ["-", "--", ":", "-."][number // 10 % 4]
        for panel, first in zip(panels, (0, len(log) // 2)):
            (legend[labels[name]],) = panel.plot(tokens[first:], losses[first:], style, color=f"C{number}", lw=1.5)
            panel.plot(tokens[first:], validation[first:], "o", color=f"C{number}")
        last = next((f"{row['val_loss']:.3f}" for row in reversed(log) if "val_loss" in row), "")
        rows.append([each.folder, name, f"{tokens[-1] / each.tokens:.0%}", f"{losses[-1]:.3f}", last])
    if not rows:
        raise command.UserError("none of these runs has logged a step yet. Try again in a moment.")
    common.print_table(["Run", "Method", "Done", "Training loss", "Last validation loss"], rows)
    for panel, title in zip(panels, ("Training loss (dots: validation)", "The second half")):
        panel.set(title=title, xlabel="tokens", ylabel="nats per token")
        panel.xaxis.set_major_formatter(common.short)
    picture.legend(legend.values(), legend, loc="outside lower center", ncols=2)
    common.save(picture, args.figure)


if __name__ == "__main__":
    main()
