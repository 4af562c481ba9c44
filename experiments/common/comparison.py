"""Methods side by side, as a table and a picture. A seed fixes the weights and the data order, so runs pair by seed."""

import math
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from experiments.common import figures, tables
from experiments.common.runs import Label, Result
from nanoquartet import cli
from nanoquartet.errors import UsageError, UserError

_Losses = dict[int, float]  # by seed
_Cell = dict[Label, _Losses]  # the runs of one size and budget, by label


def _cells(results: list[Result]) -> dict[tuple[int, int], _Cell]:
    cells: dict[tuple[int, int], _Cell] = defaultdict(lambda: defaultdict(dict))
    for name, params, tokens, seed, loss, _ in results:
        method = Label.of(name)
        if seed in cells[params, tokens][method]:
            cause = f"two runs of {method} have {params:,} weights, {tokens:,} tokens and seed {seed}"
            raise UserError(f"{cause}. Report them apart, or give each its own seed.")
        cells[params, tokens][method][seed] = loss
    return cells


def _twin(method: str, label: Label) -> Label:
    """`method` under the settings of `label`: "bf16 lr=0.01" for "quartet lr=0.01"."""
    return Label(method, *label.settings)


def _is_of(baseline: Label, label: Label) -> bool:
    """A baseline is a method, and may name some of its settings too."""
    return baseline.method == label.method and set(baseline.settings) <= set(label.settings)


def _partner(cell: _Cell, label: Label, baseline: Label) -> Label | None:
    """Of the baseline's runs on the same text, those whose settings are nearest."""
    others = [other for other in cell if _is_of(baseline, other) and other.text == label.text]
    if label in others:
        return None
    return min(others, key=lambda other: len(set(label.settings) ^ set(other.settings)), default=None)


def _gaps(cell: _Cell, label: Label, partner: Label | None) -> _Losses:
    base = cell[partner] if partner else {}
    gaps = {seed: loss - base[seed] for seed, loss in cell.get(label, {}).items() if seed in base}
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


class _Row(NamedTuple):
    name: str  # the label, and its partner's if that differs in more than the method
    losses: list[float]
    diverged: int
    gaps: list[float]
    closed: str


def _rows(cell: _Cell, baseline: Label) -> Iterator[_Row]:
    """Each label against the baseline. The recipe plus helps BF16 too, so "plus" also meets a BF16 that has it."""
    for label, by_seed in cell.items():
        losses = [loss for loss in by_seed.values() if not math.isnan(loss)]
        method, twin = label.method, _twin(baseline.method, label)
        partners = [_partner(cell, label, baseline)]
        if method == "plus" and baseline == "bf16" and _twin("bf16-plus", label) in cell:
            partners.append(_twin("bf16-plus", label))
        for partner in partners:
            gaps = _gaps(cell, label, partner)
            name = f"{label}, against {partner}" if gaps and partner != twin else label
            quartets = _gaps(cell, _twin("quartet", label), partners[0]) if baseline == "bf16" else {}
            closed = "" if method in ("quartet", "bf16-plus") else share_closed(gaps, quartets)
            yield _Row(name, losses, len(by_seed) - len(losses), list(gaps.values()), closed)


def _interval(gaps: list[float]) -> str:
    if len(gaps) < 2:
        return ""
    mean, half = statistics.fmean(gaps), margin(gaps)
    return f"{mean - half:+.3f} to {mean + half:+.3f}" + (": these runs cannot tell" if abs(mean) < half else "")


def summarize(results: list[Result], baseline: str = "bf16") -> list[list[str]]:
    """A row for each label, size and budget."""
    rows = []
    for (params, tokens), cell in sorted(_cells(results).items()):
        size = tables.short(params), f"{tokens / params:.3g}"
        for name, losses, diverged, gaps, closed in _rows(cell, Label.of(baseline)):
            runs = f"{len(losses) + diverged} ({diverged} diverged)" if diverged else f"{len(losses)}"
            rows.append([name, *size, runs, tables.spread(losses), tables.spread(gaps, "+"), _interval(gaps), closed])
    return rows


def _size(params: int, tokens: int) -> str:
    return f"{tables.short(params)} weights, {tables.short(tokens)} tokens"


def _draw_seeds(panels: list[Any], rows: dict[str, _Row], above: str) -> None:
    """Each seed's loss, and in the second panel if any run is paired, its gap."""
    names = sorted(rows, key=lambda name: statistics.fmean(rows[name].losses or [math.inf]))
    for y, name in enumerate(names):
        gaps = rows[name].gaps
        for panel, values in zip(panels, (rows[name].losses, gaps)):
            panel.plot(values, [y] * len(values), "o", color="C0", alpha=0.45, markersize=8)
            panel.locator_params("x", nbins=5)
        if len(gaps) > 1:
            panels[1].errorbar(statistics.fmean(gaps), y, xerr=margin(gaps), fmt="k|", markersize=14, lw=1.5)
    ticks = [textwrap.fill(name + " (diverged)" * bool(rows[name].diverged), 40) for name in names]
    panels[0].set_yticks(range(len(names)), ticks)
    panels[0].set(xlabel="validation loss\n(a dot for each seed)", ylim=(len(names) - 0.5, -0.5))
    for panel in panels[1:]:
        panel.axvline(0, color="gray", linewidth=1)
        panel.set(xlabel=f"loss {above}\n(with the mean's 95% interval)", yticks=[], ylim=panels[0].get_ylim())


def _draw(results: list[Result], baseline: str, path: Path) -> None:
    """The table's rows, or of a long table one for each label. Then the gap against the budget (Figure 2c)."""
    common = statistics.mode((result.params, result.tokens) for result in results)
    few = len({result[:3] for result in results}) <= 16
    rows: dict[str, _Row] = {}
    curves: dict[str, dict[float, float]] = defaultdict(dict)  # each label's mean gap, by tokens per weight
    for (params, tokens), cell in sorted(_cells(results).items(), key=lambda item: item[0] != common):
        for row in _rows(cell, Label.of(baseline)):
            if few or row.name not in [drawn.name for drawn in rows.values()]:
                rows[f"{row.name} ({_size(params, tokens)})".removesuffix(f" ({_size(*common)})")] = row
            if params == common[0] and row.gaps:
                curves[row.name][tokens / params] = statistics.fmean(row.gaps)
    curves = {name: curve for name, curve in curves.items() if len(curve) > 1}

    columns, above = 1 + any(row.gaps for row in rows.values()), f"above {baseline}"
    picture, panels = figures.slide(columns + bool(curves), lines=sum(1 + len(name) // 35 for name in rows))
    panels[0].set_title(_size(*common))
    _draw_seeds(panels[:columns], rows, above)
    if curves:
        for name, curve in curves.items():
            panels[-1].plot(*zip(*sorted(curve.items())), "o-", label=f" {name}")  # a legend drops "_name"
        panels[-1].axhline(0, color="gray", linewidth=1)
        figures.log_axis(panels[-1].xaxis)
        panels[-1].set(title=f"{tables.short(common[0])} weights", xlabel="tokens per weight", ylabel=f"loss {above}")
        panels[-1].legend()
    figures.save(picture, path)


def report(results: list[Result], baseline: str | None, figure: Path) -> None:
    labels = dict.fromkeys(Label.of(result.method) for result in results)
    if baseline and not any(_is_of(Label.of(baseline), label) for label in labels):
        raise UsageError(f"--baseline {baseline} matches no run: name one of {', '.join(labels)}")
    header = ["Method", "N", "D/N", "Runs", "Loss (mean ± s.d.)", f"Above {baseline or 'BF16'}", "95% interval"]
    columns = zip([*header, "Of Quartet's gap, closed"], *summarize(results, baseline or "bf16"))
    names, *rows = zip(*(column for column in columns if any(column[1:])))
    tables.print_table(names, rows)
    if any(label.is_a_fork for label in labels):
        cli.show(
            "A fork trained only the end with its method, from a trunk that favours its own. Whole runs differ more."
        )
    _draw(results, baseline or "bf16", figure)
