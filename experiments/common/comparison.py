"""Methods side by side, as a table and a picture. A seed fixes the weights and the data order, so runs pair by seed."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from experiments.common import figures, tables
from experiments.common.runs import Result
from nanoquartet.errors import UserError

HEADER = ["Method", "N", "D/N", "Runs", "Loss (mean ± s.d.)", "Above BF16", "95% interval", "Of Quartet's gap, closed"]

_Losses = dict[int, float]  # by seed


def _cells(results: list[Result]) -> dict[tuple[int, int], dict[str, _Losses]]:
    """The losses of each method, by size and budget."""
    cells: dict[tuple[int, int], dict[str, _Losses]] = defaultdict(lambda: defaultdict(dict))
    for method, params, tokens, seed, loss, _ in results:
        if seed in cells[params, tokens][method]:
            cause = f"two runs of {method} have {params:,} weights, {tokens:,} tokens and seed {seed}"
            raise UserError(f"{cause}. Report them apart, or give each its own seed.")
        cells[params, tokens][method][seed] = loss
    return cells


def _twin(name: str, method: str) -> str:
    """The method `name` under the flags of `method`: "bf16 lr=0.01" for "quartet lr=0.01"."""
    return " ".join([name, *method.split()[1:]])


def _above_bf16(cell: dict[str, _Losses], method: str, bf16: str = "bf16") -> _Losses:
    base = cell.get(_twin(bf16, method), {}) if method != _twin(bf16, method) else {}
    gaps = {seed: loss - base[seed] for seed, loss in cell.get(method, {}).items() if seed in base}
    return {seed: gap for seed, gap in gaps.items() if not math.isnan(gap)}


def margin(values: list[float]) -> float:
    """Half of the 95% interval of their mean, by Student's t."""
    return stats.t.ppf(0.975, len(values) - 1) * statistics.stdev(values) / math.sqrt(len(values))


def ratio_of_means(parts: list[float], wholes: list[float]) -> tuple[float, float, float] | None:
    """With Fieller's 95% interval: the ratios that a paired t-test accepts. None if the whole may be 0."""
    if len(wholes) < 2 or not statistics.fmean(wholes) > margin(wholes):
        return None
    means = np.mean([parts, wholes], axis=1)
    t = stats.t.ppf(0.975, len(wholes) - 1)
    (a, b), (_, c) = np.outer(means, means) - t**2 * np.cov([parts, wholes]) / len(wholes)
    low, high = sorted(np.roots([c, -2 * b, a]).real)
    return means[0] / means[1], low, high


def share_closed(gaps: _Losses, quartets: _Losses) -> str:
    """1 - mean gap / Quartet's mean gap."""
    seeds = [seed for seed in gaps if seed in quartets]
    shares = ratio_of_means([quartets[seed] - gaps[seed] for seed in seeds], [quartets[seed] for seed in seeds])
    return "{:.0%} ({:.0%} to {:.0%})".format(*shares) if shares else ""


class _Pairing(NamedTuple):
    label: str
    method: str
    gaps: _Losses


def _pairings(cell: dict[str, _Losses]) -> Iterator[_Pairing]:
    """Each method against BF16. The recipe plus helps BF16 too, so "plus" is also set against a BF16 that has it."""
    for method in cell:
        yield _Pairing(method, method, _above_bf16(cell, method))
        if method == _twin("plus", method) and _twin("bf16-plus", method) in cell:
            yield _Pairing(f"{method}, against bf16-plus", method, _above_bf16(cell, method, "bf16-plus"))


def _interval(gaps: list[float]) -> str:
    if len(gaps) < 2:
        return ""
    mean, half = statistics.fmean(gaps), margin(gaps)
    return f"{mean - half:+.3f} to {mean + half:+.3f}"


def summarize(results: list[Result]) -> list[list[str]]:
    """A row under HEADER for each method, size and budget."""
    rows = []
    for (params, tokens), cell in sorted(_cells(results).items()):
        size = tables.short(params), f"{tokens / params:.3g}"
        for label, method, above in _pairings(cell):
            losses = [loss for loss in cell[method].values() if not math.isnan(loss)]
            diverged = len(cell[method]) - len(losses)
            runs = f"{len(cell[method])} ({diverged} diverged)" if diverged else f"{len(losses)}"
            gaps = list(above.values())
            closed = ""
            if method not in (_twin("quartet", method), _twin("bf16-plus", method)):
                closed = share_closed(above, _above_bf16(cell, _twin("quartet", method)))
            rows.append([label, *size, runs, tables.spread(losses), tables.spread(gaps, "+"), _interval(gaps), closed])
    return rows


def _draw_seeds(panel: Any, cell: dict[str, _Losses]) -> None:
    """Each seed's gap to BF16, or where some method has no BF16 run to pair with, each seed's loss."""
    finite = {method: [loss for loss in cell[method].values() if not math.isnan(loss)] for method in cell}
    gaps = {method: list(_above_bf16(cell, method).values()) for method in cell if method != "bf16"}
    paired = bool(gaps) and all(len(gaps[method]) == len(finite[method]) for method in gaps)
    values = gaps if paired else finite
    methods = sorted(values, key=lambda method: statistics.fmean(values[method] or [math.inf]))
    for row, method in enumerate(methods):
        panel.plot(values[method], [row] * len(values[method]), "o", color="C0", alpha=0.45)
        if paired and len(values[method]) > 1:
            mean, half = statistics.fmean(values[method]), margin(values[method])
            panel.errorbar(mean, row, xerr=half, fmt="|", color="black", markersize=12, linewidth=1, capsize=2)
    if paired or finite.get("bf16"):
        panel.axvline(0 if paired else statistics.fmean(finite["bf16"]), color="gray", linewidth=1)
    names = [method if len(finite[method]) == len(cell[method]) else f"{method} (diverged)" for method in methods]
    panel.set_yticks(range(len(methods)), names)
    label = "validation loss above BF16's\n(each seed, and the mean's 95% interval)"
    panel.set(xlabel=label if paired else "validation loss (a dot for each seed)", ylim=(len(methods) - 0.5, -0.5))


def draw(results: list[Result], path: Path) -> None:
    """The size and budget with the most runs, and if there are other budgets, the gap against them (Figure 2c)."""
    cells = _cells(results)
    params, tokens = statistics.mode((result.params, result.tokens) for result in results)
    curves: dict[str, dict[float, float]] = defaultdict(dict)  # each method's mean gap, by tokens per weight
    for (size, budget), cell in sorted(cells.items()):
        for method in cell:
            if size == params and (gaps := _above_bf16(cell, method)):
                curves[method][budget / size] = statistics.fmean(gaps.values())
    curves = {method: curve for method, curve in curves.items() if len(curve) > 1}

    picture, panels = figures.figure(2 if curves else 1, height=max(3, 1 + 0.22 * len(cells[params, tokens])))
    _draw_seeds(panels[0], cells[params, tokens])
    panels[0].set(title=f"{tables.short(params)} weights, {tables.short(tokens)} tokens")
    if curves:
        for method, curve in curves.items():
            panels[1].plot(list(curve), list(curve.values()), "o-", label=method)
        panels[1].axhline(0, color="gray", linewidth=1)
        figures.log_axis(panels[1].xaxis)
        panels[1].set(title=f"{tables.short(params)} weights", xlabel="tokens per weight", ylabel="loss above BF16")
        panels[1].legend()
    figures.save(picture, path)
