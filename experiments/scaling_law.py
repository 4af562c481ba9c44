"""Fit Equation 1, L = (A / (N · eff_N)^α + B / (D · eff_D)^β)^γ + E, and with it each method's two efficiencies.

    python -m experiments.scaling_law                      # our runs, in experiments/results.csv
    python -m experiments.scaling_law runs/sweep more.csv  # yours: folders of runs, or CSV files
    python -m experiments.scaling_law --paper              # the published law, and the losses of Table 3

Stage 1 fits A, α, B, β, E and γ to the BF16 runs. Stage 2 holds them, and fits eff_N and eff_D to each other method.
Both minimize a Huber loss on log L. A CSV needs the columns method, params, tokens and val_loss.
"""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from experiments import common, results
from nanoquartet import command
from nanoquartet.command import UserError, note, show

_DELTA = 1e-4  # of the Huber loss: so small that the fit all but minimizes absolute errors
_EFFICIENCY_RANGE = 1e-3, 10
_WIDE = 2  # a value is undetermined if the ends of its interval differ by more than this factor


class Law(NamedTuple):
    A: float
    alpha: float
    B: float
    beta: float
    E: float
    gamma: float

    def __call__(self, n: Any, d: Any) -> Any:
        return (self.A / n**self.alpha + self.B / d**self.beta) ** self.gamma + self.E


class Points(NamedTuple):
    n: np.ndarray
    d: np.ndarray
    loss: np.ndarray

    def distinct(self) -> int:
        return len(set(zip(self.n, self.d)))


PUBLISHED = Law(A=1.52e5, alpha=0.589, B=5.25e5, beta=0.544, E=1.35, gamma=0.274)
TABLE_3 = {  # the losses of the 30M model at 25, 50, 100, 200 and 400 tokens per weight, and (eff_N, eff_D)
    "luq-int4": ([3.73, 3.68, 3.66, 3.43, 3.40], (0.49, 0.15)),
    "luq-fp4": ([4.81, 4.91, 4.88, 4.84, 4.80], (0.01, 0.07)),
    "quartet": ([3.49, 3.38, 3.29, 3.24, 3.20], (0.65, 0.95)),
}
_TABLE_3_N, _TABLE_3_RATIOS = 30e6, np.array([25, 50, 100, 200, 400])
FORMS: dict[str, dict[str, float]] = {"full": {}, "gamma=1": {"gamma": 1}, "beta=1": {"beta": 1}}


def _huber_fit(errors: Callable[[np.ndarray], np.ndarray], starts: list[Any], bounds: Any) -> np.ndarray:
    """So sharp a loss stalls the solver far from its minimum. Least squares comes near first, then δ shrinks."""
    rough = [least_squares(errors, np.clip(start, *bounds), bounds=bounds, max_nfev=100) for start in starts]
    x = min(rough, key=lambda fit: fit.cost).x
    for delta in (10 * _DELTA, _DELTA):
        x = least_squares(errors, x, bounds=bounds, loss="huber", f_scale=delta, max_nfev=100).x
    return x


def fit_law(runs: Points, form: str = "full", near: Law | None = None) -> Law:
    """Stage 1, from a grid of starting points, or from `near` alone."""
    fixed = FORMS[form]
    free = [name for name in Law._fields if name not in fixed]
    sizes, budgets = len(set(runs.n)), len(set(runs.d))
    if runs.distinct() <= len(free) or min(sizes, budgets) < 3 or np.ptp(np.log(runs.d / runs.n)) < 0.1:
        have = f"{runs.distinct()} pairs of (N, D) at {sizes} sizes"
        need = f"{len(free) + 1} pairs, over 3 sizes, 3 budgets and more than one D/N"
        raise UserError(f"the BF16 runs cannot determine the law: they have {have}, and it needs {need}. Sweep more.")
    # A and B span orders of magnitude as the exponents move. The solver sees their terms' logs at the grid's centre.
    log_n, log_d, best = np.log(runs.n).mean(), np.log(runs.d).mean(), runs.loss.min()

    def unpack(x: np.ndarray) -> Law:
        p = Law(**dict(zip(free, x)), **fixed)
        return p._replace(A=np.exp(p.A / p.gamma + p.alpha * log_n), B=np.exp(p.B / p.gamma + p.beta * log_d))

    def pack(*values: float) -> list[float]:
        return [value for name, value in zip(Law._fields, values) if name in free]

    if near:
        a = near.gamma * (math.log(near.A) - near.alpha * log_n)
        b = near.gamma * (math.log(near.B) - near.beta * log_d)
        starts = [pack(*near._replace(A=a, B=b))]
    else:
        grid = itertools.product((0.3, 1), (0.2 * best, 0.8 * best), (0.3, 1))
        starts = [pack(np.log((best - e) / 2), p, np.log((best - e) / 2), p, e, gamma) for p, e, gamma in grid]
    bounds = pack(-10, 0.01, -10, 0.01, 0, 0.03), pack(5, 5, 5, 5, runs.loss.max(), 5)
    return unpack(_huber_fit(lambda x: np.log(unpack(x)(runs.n, runs.d) / runs.loss), starts, bounds))


def _unknowns(method: str) -> np.ndarray:
    """Which of (eff_N, eff_D) to fit: a pass in BF16 has efficiency 1."""
    return np.array([not method.startswith("bf16:"), not method.split()[0].endswith(":bf16")])


def fit_efficiencies(law: Law, runs: Points, method: str) -> np.ndarray:
    """Stage 2: (eff_N, eff_D). Noise may put one above 1, and hiding that would narrow its interval."""
    unknown = _unknowns(method)

    def unpack(x: np.ndarray) -> np.ndarray:
        efficiencies = np.ones(2)
        efficiencies[unknown] = np.exp(x)
        return efficiencies

    def errors(x: np.ndarray) -> np.ndarray:
        eff_n, eff_d = unpack(x)
        return np.log(law(runs.n * eff_n, runs.d * eff_d) / runs.loss)

    return unpack(_huber_fit(errors, [np.full(unknown.sum(), -0.3)], np.log(_EFFICIENCY_RANGE)))


class Fit(NamedTuple):
    law: Law
    efficiencies: dict[str, np.ndarray]  # only of the methods with enough runs


def fit(runs: dict[str, Points], form: str = "full", law: Law | None = None, near: Law | None = None) -> Fit:
    """Both stages, or with `law` only the second."""
    law = law or fit_law(runs["bf16"], form, near)
    methods = [name for name in runs if name != "bf16" and runs[name].distinct() >= _unknowns(name).sum()]
    return Fit(law, {name: fit_efficiencies(law, runs[name], name) for name in methods})


def bootstrap(runs: dict[str, Points], best: Fit, form: str, rounds: int, hold_law: bool = False) -> list[Fit]:
    """Fits to the fitted losses plus resampled errors. Resampling the runs would give a lone run no spread at all."""
    efficiencies = best.efficiencies | ({} if hold_law else {"bf16": np.ones(2)})
    fitted = {name: best.law(runs[name].n * n, runs[name].d * d) for name, (n, d) in efficiencies.items()}
    errors = {}
    for name, loss in fitted.items():  # a fit like this one passes through a run for each unknown: drop those zeros
        unknowns = len(Law._fields) - len(FORMS[form]) if name == "bf16" else _unknowns(name).sum()
        errors[name] = np.sort(np.abs(np.log(runs[name].loss / loss)))[unknowns:]
    pools = {name: np.concatenate([errors[name], errors.get("bf16", [])]) for name in fitted}
    rng = np.random.default_rng(0)

    def resample(name: str) -> Points:
        noise = rng.choice(np.concatenate([pools[name], -pools[name]]), len(fitted[name]))
        return runs[name]._replace(loss=fitted[name] * np.exp(noise))

    law = best.law if hold_law else None
    names = [name for name in fitted if len(pools[name])]
    return [fit({name: resample(name) for name in names}, form, law, best.law) for _ in range(rounds)]


def _with_interval(value: float, samples: list[float], limits: tuple[float, float] = (0, math.inf)) -> str:
    if not samples:
        return f"undetermined: {value:.3g}, with no run to spare"
    low, high = np.percentile(samples, [2.5, 97.5])
    text = f"{value:.3g} ({low:.3g} to {high:.3g})"
    determined = high < _WIDE * low and limits[0] * 1.01 < low and high < limits[1] / 1.01
    return text if determined else f"undetermined: {text}"


def _by_method(found: list[results.Result]) -> dict[str, Points]:
    whole = [each for each in found if math.isfinite(each.val_loss) and "fork=" not in each.label]
    if len(whole) < len(found):
        note(f"left out {len(found) - len(whole)} forks or diverged runs: the law is of whole runs")
    if len({tuple(each.text) for each in whole}) > 1:
        raise UserError("these runs differ in their text or tokenizer, so their losses do not compare. Name fewer.")
    rows: dict[str, list[tuple[float, ...]]] = {}
    for each in whole:
        rows.setdefault(each.label, []).append((each.params, each.tokens, each.val_loss))
    runs = {label: Points(*np.array(points, float).T) for label, points in rows.items()}
    if "bf16" not in runs and (labels := [label for label in runs if label.startswith("bf16 ")]):
        base = max(labels, key=lambda label: runs[label].distinct())
        note(f"bf16 stands for {base}. The efficiency of a run with other settings includes their effect")
        runs["bf16"] = runs.pop(base)
    return runs


def _print_laws(base: Points, best: Fit, form: str, samples: list[Fit]) -> None:
    rows = []
    for name, fixed in FORMS.items():
        if base.distinct() > len(Law._fields) - len(fixed):
            law = best.law if name == form else fit_law(base, name)
            rows.append([name, *(f"{each:.3g}" for each in law), f"{abs(law(base.n, base.d) - base.loss).mean():.4f}"])
    common.print_table(["Form", *Law._fields, "Mean abs. error"], rows)
    show(f"The {form} form, with 95% bootstrap intervals:")
    for name in ("alpha", "beta", "E", "gamma"):  # A and B only follow these
        if name not in FORMS[form]:
            values, limits = [getattr(sample.law, name) for sample in samples], (0.03, math.inf if name == "E" else 5)
            show(f"  {name:5} {_with_interval(getattr(best.law, name), values, limits)}")


def _print_efficiencies(runs: dict[str, Points], best: Fit, samples: list[Fit]) -> None:
    rows = []
    for name in (name for name in runs if name != "bf16"):
        cells = ["undetermined: needs a second size or budget", ""]
        if name in best.efficiencies:
            drawn = [sample.efficiencies[name] for sample in samples if name in sample.efficiencies]
            cells = [
                _with_interval(best.efficiencies[name][i], [pair[i] for pair in drawn], _EFFICIENCY_RANGE)
                if free
                else "1"
                for i, free in enumerate(_unknowns(name))
            ]
        rows.append([name, len(runs[name].n), *cells])
    common.print_table(["Method", "Runs", "eff_N (95% interval)", "eff_D (95% interval)"], rows)


def _print_table_3() -> None:
    rows = []
    for name, (losses, (eff_n, eff_d)) in TABLE_3.items():
        predicted = PUBLISHED(_TABLE_3_N * eff_n, _TABLE_3_N * _TABLE_3_RATIOS * eff_d)
        pairs = (f"{ours:.3f} ({theirs:.2f})" for ours, theirs in zip(predicted, losses))
        rows.append([name, eff_n, eff_d, *pairs, f"{np.abs(predicted - losses).max():.3f}"])
    show("What the published efficiencies predict (and Table 3's losses):")
    common.print_table(["Method", "eff_N", "eff_D", *(f"{r}x" for r in _TABLE_3_RATIOS), "Worst error"], rows)
    show("\nRefitted to Table 3's rounded losses:")


def _draw(runs: dict[str, Points], best: Fit, path: Path) -> None:
    """Figure 1a, for the methods that span several budgets."""
    picture, (panel,) = common.figure(1)
    curves = {"bf16": np.ones(2), **best.efficiencies}
    for index, name in enumerate(name for name in curves if name in runs and runs[name].distinct() > 1):
        (n, d, loss), (eff_n, eff_d) = runs[name], curves[name]
        panel.plot(d, loss, "o", color=f"C{index}", label=name)
        for size in np.unique(n):
            tokens = np.geomspace(d[n == size].min() / 1.2, d[n == size].max() * 1.2)
            line = best.law(size * eff_n, tokens * eff_d)
            panel.plot(tokens, line, color=f"C{index}", linewidth=1.5)
            panel.annotate(f" {common.short(size)}" * (index == 0), (tokens[-1], line[-1]), va="center")
        panel.legend()
    common.log_axis(panel.xaxis)
    panel.set(title="The losses, and the fit at each size", xlabel="tokens", ylabel="validation loss", xmargin=0.1)
    common.save(picture, path)


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "scaling_law")
    add = parser.add_argument
    add("paths", nargs="*", type=Path, help="folders of runs, or CSV files (default: experiments/results.csv)")
    add("--paper", action="store_true", help="take the published law for stage 1, and with no paths fit Table 3")
    add("--form", choices=FORMS, default="full", help="the form that stage 2 uses (default: full)")
    add("--rounds", type=command.number(int, 20), default=200, help="of the bootstrap (default: 200)")
    args = parser.parse_args(argv)
    if args.paper and args.form != "full":
        parser.error("the published law has the full form: leave out --form")

    if args.paper and not args.paths:
        _print_table_3()
        n = np.full(5, _TABLE_3_N)
        runs = {name: Points(n, n * _TABLE_3_RATIOS, np.array(losses)) for name, (losses, _) in TABLE_3.items()}
    else:
        runs = _by_method(results.labelled(results.read(args.paths or [Path(__file__).with_name("results.csv")])))
    if not args.paper and "bf16" not in runs:
        raise UserError(
            "stage 1 needs whole runs of the method bf16. Add some, or take the published law with --paper."
        )
    best = fit(runs, args.form, PUBLISHED if args.paper else None)
    samples = bootstrap(runs, best, args.form, args.rounds, hold_law=args.paper)
    if not args.paper:
        _print_laws(runs["bf16"], best, args.form, samples)
    _print_efficiencies(runs, best, samples)
    _draw(runs, best, args.figure)


if __name__ == "__main__":
    main()
