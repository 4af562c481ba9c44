"""Train a grid of methods, sizes, token budgets and seeds, and compare each method with BF16, or a --baseline.

    python -m experiments.sweep                                     # BF16 and Quartet, three seeds each
    python -m experiments.sweep --methods bf16 sr:bf16 bf16:sr luq-int4 my_layers:MyLinear --seeds 0
    python -m experiments.sweep --methods bf16 bf16-plus quartet plus nvfp4 quartet-ii --sizes 1x64
    python -m experiments.sweep --methods quartet rotation=0 dw.dy=sr,dw.rotation=16 --baseline quartet
    python -m experiments.sweep --methods quartet rotation=0 mask=off --baseline quartet --fork 0.8   # far less noise
    python -m experiments.sweep --vary lr 1e-3 3e-3 --vary batch-size 8 16
    python -m experiments.sweep --sizes 30M 50M --ratios 25 100 400 --data c4 --out runs/c4
    python -m experiments.sweep --report experiments/results.csv    # no training: the table and plot of our runs

Flags that are not listed here, such as --data, --lr and --device, go to train.py. Run the same command again to go on
after a stop. Several sweeps may share one --out, say one for each GPU: each takes the runs that no other has.
Under `torchrun -m experiments.sweep`, all ranks train each run together.
"""

import argparse
import sys
from pathlib import Path

import filelock

from experiments.common import comparison, grid
from experiments.common.crew import Crew
from experiments.common.flags import positive, script_parser
from experiments.common.grid import GRID_FLAGS, Job
from experiments.common.results import read_results, write_results
from experiments.common.runs import DIVERGED, LAYERS, Label, method_name, read_run, read_runs
from nanoquartet import cli
from nanoquartet.errors import Diverged, UserError
from nanoquartet.training import folder as run_folder

_OWN_FLAGS = [*GRID_FLAGS, "--preset", "--n-layer", "--n-embd", "--steps"]  # --vary may override these four
_GO_ON = "to go on with all of its runs, give the same command again, with no --resume"


def _baseline(text: str) -> Label:
    typed = Label.of(text)
    return Label(method_name(typed.method), *typed.settings)


def _train(job: Job, crew: Crew) -> bool:
    """Whether the run has ended, or a trunk has reached its last step."""
    started = (job.folder / "config.json").exists()
    if started and read_run(job.folder).ended:
        return not job.stop
    words = ["--resume", *job.flags] if started else job.flags
    if job.stop:
        saved = job.folder / "ckpt.pt"
        left = job.stop - (run_folder.read_checkpoint(saved)["step"] if saved.exists() else 0)
        if not left:
            return True
        words = [*words, f"--stop-after={left}"]
    if job.trunk and not started:
        with filelock.FileLock(job.folder.with_name(f".trunk-{job.trunk.folder.name}.lock")):
            if not _train(job.trunk, crew):
                return False
        words = [*words, f"--trunk={job.trunk.folder}"]
    status = crew.train(words)
    if status in (130, 143):  # Ctrl-C or SIGTERM. train.py has said how to go on with this run alone
        print(f"the sweep has stopped: {_GO_ON}")
        sys.exit(status)
    if status == Diverged.status:
        (job.folder / DIVERGED).touch()
    return status == 0 or (status == Diverged.status and not job.stop)


def _sweep(args: argparse.Namespace, extra: list[str], crew: Crew) -> None:
    plan, failed = grid.plan(args, extra), []
    args.out.mkdir(parents=True, exist_ok=True)
    for number, job in enumerate(plan, 1):
        cli.show(f"[{number}/{len(plan)}] {job.folder.name}")
        try:
            with filelock.FileLock(args.out / f".{job.folder.name}.lock", timeout=0):
                if not _train(job, crew):
                    failed.append(job.folder)
        except filelock.Timeout:
            print("another sweep has this run")
    begun = [job.folder for job in plan if (job.folder / "config.json").exists()]
    if not failed or any(read_run(folder).ended for folder in begun):
        with filelock.FileLock(args.out / ".results.lock"):
            ended = [run.result for run in read_runs(args.out) if run.ended]  # other grids in this folder too
            write_results(ended, args.out / "results.csv")
        comparison.report(read_results(begun), args.baseline, args.figure)
    if failed:
        names = ", ".join(folder.name for folder in failed)
        raise UserError(
            f"{len(failed)} of {len(plan)} runs failed, as said above: {names}. Mend that, and sweep again."
        )


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "sweep")
    add = parser.add_argument
    methods = f"what --recipe takes, or a layer: module:Class, {', '.join(LAYERS)} (default: bf16 quartet)"
    add("--methods", nargs="+", default=["bf16", "quartet"], help=methods)
    add("--sizes", nargs="+", help="presets, or LAYERSxWIDTH with tiny's recipe (default: 2x64)")
    add("--ratios", nargs="+", type=positive, help="tokens per weight (default: 25)")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="(default: 0 1 2)")
    vary = "any other flag of train.py without its dashes, and its values. It may be repeated"
    add("--vary", nargs="+", action="append", default=[], metavar=("FLAG", "VALUE"), help=vary)
    baseline = "the method to compare with, or a label such as 'quartet lr=0.003' (default: bf16)"
    add("--baseline", type=_baseline, metavar="METHOD", help=baseline)
    add("--fork", type=positive, help="a share of each run, such as 0.8, that the baseline trains once for all methods")
    add("--out", type=Path, default=Path("runs/sweep"), help="for the runs and results.csv (default: runs/sweep)")
    add("--report", nargs="+", type=Path, metavar="PATH", help="train nothing: report on these folders or CSV files")
    args, extra = parser.parse_known_args(argv)
    for flag in (word.partition("=")[0] for word in extra if word.startswith("--")):
        if own := next((own for own in _OWN_FLAGS if own.startswith(flag)), None):  # train.py takes abbreviations
            vary = "" if own in GRID_FLAGS else f", or --vary {own[2:]} and its values"
            remedy = _GO_ON if own == "--resume" else f"use --methods, --sizes, --ratios and --seeds{vary}"
            parser.error(f"the sweep sets {flag} itself: {remedy}")
    if args.report and extra:
        parser.error(f"--report trains nothing: leave out {' '.join(extra)}")

    if args.report:
        return comparison.report(read_results(args.report), args.baseline, args.figure)
    if args.baseline and Label.of(args.baseline).method not in map(method_name, args.methods):
        parser.error(f"--baseline {args.baseline} is not among the --methods: add it there")
    crew = Crew()
    if crew.rank > 0:
        return crew.follow()
    try:
        _sweep(args, extra, crew)
    finally:
        crew.dismiss()


if __name__ == "__main__":
    main()
