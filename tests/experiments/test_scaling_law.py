"""The scaling law, on data whose answers are known."""

import re

import numpy as np
import pytest

from experiments import scaling_law
from experiments.common.results import write_results
from experiments.common.runs import Result
from experiments.scaling_law import PUBLISHED, Points
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder")


def synthetic(sizes, ratios, eff_n=1, eff_d=1, noise=0.0):
    n, ratio = (grid.flatten() for grid in np.meshgrid(sizes, ratios))
    errors = np.random.default_rng(len(n)).normal(0, noise, len(n))
    return Points(n, n * ratio, PUBLISHED(n * eff_n, n * ratio * eff_d) * np.exp(errors))


def write_csv(path, runs):
    results = [Result(method, n, d, 0, loss) for method, points in runs.items() for n, d, loss in zip(*points)]
    write_results(results, path)
    return str(path)


SIZES, RATIOS = [30e6, 50e6, 100e6, 200e6], [25, 50, 100, 200, 400, 800]


def test_the_fit_recovers_known_coefficients_despite_an_outlier():
    runs = {"bf16": synthetic(SIZES, RATIOS), "quartet": synthetic(SIZES[:1], RATIOS, 0.6, 0.8)}
    runs |= {"sr:bf16": synthetic(SIZES[:1], [25], eff_n=0.4), "bf16:sr": synthetic(SIZES[:1], [25], eff_d=0.9)}
    law, efficiencies = scaling_law.fit(runs)
    assert law == pytest.approx(PUBLISHED, rel=1e-3)
    assert np.stack(list(efficiencies.values())) == pytest.approx(np.array([[0.6, 0.8], [0.4, 1], [1, 0.9]]), rel=1e-3)
    runs["bf16"].loss[9] += 0.3
    assert scaling_law.fit(runs).efficiencies["quartet"] == pytest.approx([0.6, 0.8], rel=0.01)


@pytest.mark.parametrize(
    "form, law", [("gamma=1", (400, 0.34, 410, 0.28, 1.7, 1)), ("beta=1", (6e10, 0.8, 5e13, 1, 0.5, 0.1))]
)
def test_the_other_forms_recover_their_own_laws(form, law):
    n, d, _ = synthetic(SIZES, RATIOS)
    assert scaling_law.fit_law(Points(n, d, scaling_law.Law(*law)(n, d)), form) == pytest.approx(law, rel=0.01)


def test_intervals_hold_the_truth_and_say_what_is_undetermined(tmp_path, capsys):
    runs = {"bf16": synthetic(SIZES, RATIOS, noise=5e-4), "quartet": synthetic(SIZES[:2], RATIOS, 0.6, 0.8, 5e-4)}
    runs["luq-int4"] = synthetic(SIZES[:1], [25], 0.5, 0.2)  # one run, two unknowns
    runs["luq-fp4"] = synthetic(SIZES[:1], [400, 401, 402], 0.1, 0.5, 5e-4)  # too near each other to tell them apart
    scaling_law.main([write_csv(tmp_path / "r.csv", runs), "--rounds=30"])
    rows = table(capsys)
    for cell, truth in zip(rows["quartet"][1:], (0.6, 0.8)):
        _, low, high = map(float, re.fullmatch(r"(\S+) \((\S+) to (\S+)\)", cell).groups())
        assert truth - 0.05 < low < truth < high < truth + 0.05
    assert rows["luq-int4"][1].startswith("undetermined") and rows["luq-fp4"][2].startswith("undetermined")


@pytest.mark.parametrize("sizes, ratios", [(SIZES[:2], RATIOS), (SIZES, [25]), (1e7 * np.arange(1, 10), [25])])
def test_too_few_runs_are_refused(tmp_path, sizes, ratios):
    with pytest.raises(SystemExit, match="cannot determine the law"):
        scaling_law.main([write_csv(tmp_path / "r.csv", {"bf16": synthetic(sizes, ratios)})])


def test_the_published_law_predicts_table_3(capsys):
    predicted = PUBLISHED(30e6 * 0.65, 30e6 * np.array(RATIOS[:5]) * 0.95)
    assert predicted == pytest.approx([3.49, 3.38, 3.29, 3.24, 3.20], abs=0.02)
    scaling_law.main(["--paper", "--rounds=20"])
    assert [float(cell.split()[0]) for cell in table(capsys)["quartet"][1:]] == pytest.approx([0.68, 0.88], abs=0.01)
