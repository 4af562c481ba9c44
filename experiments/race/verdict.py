"""A race's table, intervals and picture. A seed fixes the order of the data, so runs pair by seed."""

import statistics
from pathlib import Path
from typing import TypedDict

import numpy as np

from experiments.common import comparison, figures, tables
from experiments.race.lap import Lap
from nanoquartet import cli
from nanoquartet.errors import UserError


class Record(TypedDict):
    machine: str
    seconds: float
    laps: list[Lap]


def lanes(record: Record) -> list[str]:
    return list(dict.fromkeys(lap["entry"].lane for lap in record["laps"]))


def _groups(record: Record) -> dict[tuple[str, float], list[Lap]]:
    """The runs after the search, by lane and seconds."""
    groups: dict[tuple[str, float], list[Lap]] = {}
    for lap in sorted(record["laps"], key=lambda lap: (lap["entry"].seconds, lap["entry"].seed)):
        if lap["entry"].seed:
            groups.setdefault((lap["entry"].lane, lap["entry"].seconds), []).append(lap)
    counts = {len(laps) for laps in groups.values()}
    if len(groups) not in (2, 3) or len(counts) != 1 or counts == {1}:
        raise UserError("this race has not ended, or mixes two searches. Run its command again, or use another --out.")
    return groups


def _losses(laps: list[Lap]) -> np.ndarray:
    return np.array([lap["curve"][-1][1] for lap in laps])


def time_needed(winner: np.ndarray, loser: np.ndarray, longer: np.ndarray, more_time: float) -> str:
    """How many times as long the loser needs, if its loss falls evenly with the logarithm of the time."""
    shares = comparison.ratio_of_means(list(loser - winner), list(loser - longer))
    if not shares:
        return "an undetermined time, since more time did not clearly lower its loss"
    return "{:.2f}× the time ({:.2f} to {:.2f})".format(*(more_time**share for share in shares))


def _draw(record: Record, path: Path) -> None:
    picture, panels = figures.figure(2, width=4.2)
    for (lane, seconds), laps in _groups(record).items():
        curves = np.array([lap["curve"] for lap in laps])  # [seed, point, seconds and loss]
        equal = seconds == record["seconds"]
        style = {"color": f"C{lanes(record).index(lane)}", "linestyle": "-" if equal else "--"}
        panels[0].plot(*curves.mean(0).T, label=f"{lane}, {seconds:g} s", **style)
        panels[0].fill_between(curves[0, :, 0], curves[..., 1].min(0), curves[..., 1].max(0), alpha=0.2, lw=0, **style)
        panels[1].plot(*curves[:, -1].T, "o", color=style["color"], alpha=0.6)
    panels[0].set(title="The mean of the seeds, and their range", xlabel="seconds", ylabel="validation loss")
    panels[1].set(title="Where each seed ends", xlabel="seconds", xlim=panels[0].get_xlim())
    panels[0].legend()
    picture.suptitle(f"Measured on {record['machine']}", fontsize=10)
    figures.save(picture, path)


def report(record: Record, figure: Path, ended: bool = True) -> None:
    """A record does not say how many seeds were asked for. Only the loser's longer runs show that it has `ended`."""
    groups = _groups(record)
    if not ended and len(groups) == 2:
        cli.show("This race is unfinished, unless its text is too short for the loser's longer runs.")
        cli.show("Run its command again to go on. These are its results so far.\n")
    rows = []
    for (lane, seconds), laps in groups.items():
        entry, tokens = laps[0]["entry"], tables.short(statistics.fmean(lap["tokens"] for lap in laps))
        rows.append([lane, f"{seconds:g}", entry.size, entry.lr, tokens, tables.spread(list(_losses(laps)))])
    tables.print_table(["Flags", "Seconds", "Size", "Learning rate", "Tokens", "Validation loss ± s.d."], rows)

    at_equal_time = {lane: _losses(groups[lane, record["seconds"]]) for lane in lanes(record)}
    winner, loser = sorted(lanes(record), key=lambda lane: at_equal_time[lane].mean())
    won, lost = at_equal_time[winner], at_equal_time[loser]
    lead, margin = (lost - won).mean(), comparison.margin(list(lost - won))
    cli.show(f"\n{winner} leads by {lead:.3f} ({lead - margin:.3f} to {lead + margin:.3f}). Intervals are 95%.")
    longer = max(seconds for _, seconds in groups)
    if longer > record["seconds"]:
        needed = time_needed(won, lost, _losses(groups[loser, longer]), longer / record["seconds"])
        cli.show(f"To reach its loss, the other side needs {needed}.")
    else:
        cli.show("The other side has not run with more time, which needs enough --data that nothing repeats.")
    _draw(record, figure)
