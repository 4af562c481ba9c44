"""The race's rules and its arithmetic. No test asserts a speed."""

import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import train
from experiments.race import __main__ as race
from experiments.race import lap, verdict
from nanoquartet.errors import UserError
from short_runs import write_text
from support import ROOT

pytestmark = pytest.mark.usefixtures("workspace")
FLAGS = ["--data", "text.txt", "--vocab", "260", "--seconds", "8", "--sizes", "1x64", "--seeds", "2"]


@pytest.fixture
def rates(monkeypatch):
    """Of each step, on a clock of our own."""
    ticks, rates, take_step = itertools.count(), [], train.train_step
    monkeypatch.setattr(lap, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))  # a second a step
    monkeypatch.setattr(lap, "_VAL_TOKENS", 128)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    monkeypatch.setattr(race, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(train, "train_step", lambda *args: rates.append(take_step(*args)["lr"]))  # as a reader's edit
    return rates


def test_both_sides_get_the_same_search_fresh_seeds_and_a_schedule_that_ends_on_time(rates, capsys):
    write_text(Path("text.txt"), words=30_000)
    race.main(FLAGS)
    printed = capsys.readouterr().out
    assert "leads by" in printed and "the other side needs" in printed and Path("runs/figures/race.png").exists()
    assert max(rates[:8]) == pytest.approx(3e-3, rel=0.01) and rates[7] < 0.15 * 3e-3
    laps = race.read(Path("runs/race/race.json"))["laps"]
    assert all(each["curve"][-1][0] == each["entry"].seconds == each["tokens"] / 1024 for each in laps)
    for lane in race.LANES:
        own = [each for each in laps if each["entry"].lane == lane and each["entry"].seconds == 8]
        assert [each["entry"][1:4] for each in own[:2]] == [("1x64", 3e-3, 0), ("1x32", 3e-3, 0)]
        size = min(own[:2], key=lambda each: each["curve"][-1][1])["entry"].size
        assert [each["entry"][1:4] for each in own[2:4]] == [(size, 1.5e-3, 0), (size, 6e-3, 0)]
        best = min(own[:4], key=lambda each: each["curve"][-1][1])["entry"]
        assert [each["entry"] for each in own[4:]] == [best._replace(seed=1), best._replace(seed=2)]
        assert f"| {lane} " in printed
    rates.clear()
    race.main(FLAGS)
    assert not rates


def test_a_text_too_short_for_more_time_still_gives_the_lead(rates, capsys):
    write_text(Path("text.txt"), words=2600)
    race.main(FLAGS)
    printed = capsys.readouterr().out
    assert "leads by" in printed and "has not run with more time" in printed
    assert len(rates) == 8 * 2 * (4 + 2)


@pytest.mark.parametrize(
    "best_widths, tried", [((128, 256), {64, 128, 256}), ((256, 256), {128, 256}), ((256, 64), {32, 64, 128, 256})]
)
def test_the_search_reaches_one_size_below_each_choice(best_widths, tried, rates, monkeypatch):
    def run(entry, track, validations):
        loss = 3 + abs(lap.shape(entry.size)[1] - best_widths[race.LANES.index(entry.lane)])
        return lap.Lap(entry=entry, tokens=10**9, curve=[(entry.seconds, loss)])

    monkeypatch.setattr(lap, "run", run)
    write_text(Path("text.txt"), words=2600)
    laps = race.race(race.parse([*FLAGS, "--sizes", "2x256", "2x128"]))["laps"]
    assert {lap.shape(each["entry"].size)[1] for each in laps} == tried
    assert tuple(lap.shape(each["entry"].size)[1] for each in laps if each["entry"].seed == 1) == best_widths


def test_a_race_of_an_earlier_release_goes_on_in_its_own_lanes(rates):
    write_text(Path("text.txt"), words=2600)
    record = race.race(race.parse(FLAGS))
    begun = [
        each | {"entry": [name, *each["entry"][1:]]} for name, each in zip(["unquantized", "quartet"], record["laps"])
    ]
    machine = record["machine"].rpartition(",")[0]
    Path("runs/race/race.json").write_text(json.dumps(record | {"machine": machine, "laps": begun}))
    assert verdict.lanes(race.race(race.parse(FLAGS))) == ["--fwd bf16 --bwd bf16", "--head fp4"]


def test_a_record_in_which_both_sides_had_more_time_is_refused():
    record = race.read(ROOT / "tests/released/race.json")
    longer = [each for each in record["laps"] if each["entry"].seconds > record["seconds"]]
    record["laps"] += [each | {"entry": each["entry"]._replace(lane=race.LANES[0])} for each in longer]
    with pytest.raises(UserError, match="mixes two searches"):
        verdict.report(record, Path("race.png"))


def test_a_race_that_was_stopped_after_any_run_is_reported_as_unfinished(capsys, monkeypatch):
    monkeypatch.setattr(verdict, "_draw", lambda *_: None)
    record = json.loads((ROOT / "tests/released/race.json").read_text())
    for count in range(len(record["laps"]) + 1):
        Path("race.json").write_text(json.dumps(record | {"laps": record["laps"][:count]}))
        try:
            race.main(["--report", "race.json"])
            said = capsys.readouterr().out
        except SystemExit as refusal:
            said = refusal.code
        assert bool(re.search("is unfinished|has not ended", said)) == (count < len(record["laps"]))


def test_the_time_needed_follows_the_losers_own_slope():
    loser, noise = np.array([3.0, 3.1, 3.2, 3.3]), np.array([1, -1, 1, -1]) * 1e-3
    middle, low, high = map(
        float, re.findall(r"[\d.]+", verdict.time_needed(loser - 0.1 + 9 * noise, loser, loser - 0.2 + noise, 4))
    )
    assert low < middle == 2 < high
    assert "undetermined" in verdict.time_needed(loser - 0.1, loser, loser + noise, 4)


def test_the_docs_have_the_result_of_the_recorded_race(capsys):
    race.main(["--report", str(ROOT / "experiments/race_600.json")])
    figures = re.findall(r"\d\.\d\d+", capsys.readouterr().out)
    page = (ROOT / "docs/results.md").read_text("utf-8")
    assert len(figures) >= 9 and all(figure in page for figure in figures)
