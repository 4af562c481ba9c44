"""Speed-ups against the width and the batch size."""

from pathlib import Path
from typing import Any

from experiments.bench.rows import Rows, peers
from experiments.common import figures
from nanoquartet.bench import timing

_HEADINGS = {"gemm": "The GEMM alone", "layers": "A block's layers, forward + backward", "prefill": "Prefill"}


def draw(results: dict[str, Rows], title: str, path: Path) -> None:
    parts = [part for part in _HEADINGS if part in results]
    if not parts:
        return
    figure, panels = figures.figure(len(parts), width=3.9 if len(parts) > 1 else 6)
    lines: dict[str, Any] = {}  # one for each peer, for the legend
    for panel in panels[1:]:
        panel.sharey(panels[0])  # before any is drawn, so that the range covers them all
    for panel, part in zip(panels, parts):
        by_size = {int(label.split()[0]): times for label, times in results[part].items()}
        for peer in peers(results[part]):
            sizes = [size for size in by_size if peer in by_size[size]]
            middle, low, high = zip(*(timing.ratio(by_size[size], peer) for size in sizes))
            colour = f"C{[*lines, peer].index(peer)}"
            lines[peer] = panel.plot(sizes, middle, "o-", color=colour, markersize=4)[0]
            panel.fill_between(sizes, low, high, color=colour, alpha=0.2, linewidth=0)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set(title=_HEADINGS[part], xlabel="batch size" if part == "prefill" else "width")
        figures.log_axis(panel.xaxis)
        figures.log_axis(panel.yaxis)
    panels[0].set_ylabel("Quartet's speed-up")
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=5)
    figure.suptitle(title)
    figures.save(figure, path)
