"""Train a grid of methods, sizes, token budgets and seeds, and compare each method with BF16, or a --baseline.

    python -m experiments.sweep                                     # BF16 and Quartet, three seeds each
    python -m experiments.sweep --methods bf16 sr:bf16 nvfp4 luq-int4 my_layers:MyLinear --seeds 0
    python -m experiments.sweep --methods quartet rotation=0 --baseline quartet --fork 0.8   # far less noise
    python -m experiments.sweep --baseline runs/sweep               # after an edit: against the runs from before it
    python -m experiments.sweep --vary lr 1e-3 3e-3 --vary batch-size 8 16
    python -m experiments.sweep --sizes 30M 50M --ratios 25 100 400 --data c4 --out runs/c4
    python -m experiments.sweep --report experiments/results.csv    # no training: the table and plot of our runs

Flags that are not listed here, such as --data, --lr and --device, go to train.py. A run is reused or resumed only if
its settings, tokens and code are the same. Several sweeps may share one --out: each takes the runs that no other has.
Under `torchrun -m experiments.sweep`, all ranks train each run together.
"""

import argparse
import gc
import io
import itertools
import json
import os
import re
import shlex
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, redirect_stdout, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import torch

import quartet
from experiments import common, results
from experiments.baselines import LAYERS
from nanoquartet import checkpoint, command, inherit, plus, run
from nanoquartet.command import UsageError, UserError, note, show
from nanoquartet.ranks import Ranks
from quartet import train
from quartet.model import PRESETS, Config

_OWN = {"recipe", "fwd", "bwd", "linear", "tokens_per_param", "seed", "trunk"} | inherit.ONE_COMMAND
_VARIABLE = {"preset", "n_layer", "n_embd", "steps"}  # the grid sets these too, but --vary may take them over
# Two runs that differ only in these are the same. The tokens' fingerprint stands for the text and the tokenizer.
_IGNORED = {"fwd", "bwd", "data", "tokenizer", "trunk", "device", "save_seconds", "sample_tokens", "wandb"}


class Job(NamedTuple):
    name: str  # of its folder, unless another run has that
    method: list[str]  # train.py's flags for it
    others: list[str]


def _method_flags(method: str) -> list[str]:
    name, has_plus = plus.split(method)
    module, colon, _ = (layer := LAYERS.get(name, name)).partition(":")
    if colon and "=" not in layer and module.lower() not in quartet.QUANTIZERS:
        return [f"--linear={layer}", *["--recipe=plus"] * has_plus]
    return [f"--recipe={method}"]


def _size_flags(size: str) -> list[str]:
    if size in PRESETS:
        return [f"--preset={size}"]
    if not (match := re.fullmatch(r"(\d+)x(\d+)", size)) or int(match[2]) % 32:
        raise UsageError(
            f"unknown size {size!r}: use {', '.join(PRESETS)}, or LAYERSxWIDTH with a width of 32, 64, ..."
        )
    return [f"--n-layer={match[1]}", f"--n-embd={match[2]}", f"--n-head={int(match[2]) // 32}"]


def _job(method: str, extra: list[str], seed: int, size: str, ratio: float, varied: tuple[list[str], ...]) -> Job:
    flags = list(extra)
    for name, value in varied:
        several = value.split() if " " in value and not os.path.exists(value) else []  # as --keep-bf16 takes
        flags += [f"--{name}", *several] if several else [f"--{name}={value}"]
    given = train.parse_flags(flags)
    if taken := given.keys() & _OWN | train.parse_flags(extra).keys() & _VARIABLE:
        vary = f", or --vary {min(taken).replace('_', '-')} and its values" * (min(taken) in _VARIABLE)
        remedy = f"use --methods, --sizes, --ratios and --seeds{vary}"
        raise UsageError(f"the sweep sets {inherit.flag_of(min(taken))} itself: {remedy}")
    if "init_from" not in given:  # such a model has its size, and a fine-tune its length
        size, ratio = size or "2x64", ratio or 25
    length = [f"--tokens-per-param={ratio}"] if ratio and not given.keys() & {"steps", "epochs"} else []
    name = "-".join(word for word in (method, size, length and f"{ratio:g}x", f"seed{seed}") if word)
    name = re.sub(r"[^\w.=+-]", "_", "+".join([name, *map("=".join, varied)]), flags=re.ASCII)[:120]
    grid = [*(_size_flags(size) if size else []), *length, f"--seed={seed}"]
    return Job(name, _method_flags(method), ["--sample-tokens=0", f"--val-every={10**9}", *grid, *flags])


# ---- Finding a job's run


def _wanted(flags: list[str]) -> dict[str, Any]:
    """What config.json would hold, if train.py began this run now."""
    given = train.parse_flags(flags)
    settings = train.settings_of(given)
    if settings.fingerprint is None:  # a fork has its trunk's length and tokens
        settings, _ = train.with_tokens(settings, given)
    ranks, config = Ranks(settings.device, settings.dtype), Config.of(asdict(settings))
    micro_batch = settings.micro_batch or train.default_micro_batch(config, ranks.device)
    values = asdict(replace(settings, dtype=ranks.dtype, micro_batch=micro_batch))
    wanted = {name: value for name, value in values.items() if name not in _IGNORED | inherit.ONE_COMMAND}
    return json.loads(json.dumps(wanted)) | {"files": run.file_hashes(train.SOURCE | run.linear_file(settings.linear))}


def _obstacle(folder: Path, wanted: dict[str, Any], stop: int | None) -> str:
    """Why the run in `folder` will not do, or "" if it will. `stop` is the last step of a trunk."""
    try:
        config = run.read_config(folder)
        files = [name for name, digest in wanted["files"].items() if config["files"].get(name) != digest]
        settings = [name for name in wanted if name != "files" and config.get(name) != wanted[name]]
        if files or settings:
            words = {"fingerprint": "its tokens", "parent": "the weights that it began from"}
            differences = [words.get(name, name) for name in settings] + (files if config["files"] else ["its code"])
            just_code = config["files"] and set(settings) <= {"parent"} and not stop
            advice = f". To compare the two, add --baseline {shlex.quote(str(folder.parent))}" if just_code else ""
            return f"it differs in {', '.join(differences)}{advice}"
        if (stop or not results.read_run(folder).ended) and config["saved"]:
            step = checkpoint.read(folder / "ckpt.pt")["step"]
            if len(run.read_log(folder)) < step or step > (stop or step):
                return "its log is cut short, or it has trained on"
    except (UserError, KeyError, TypeError):
        return "it is damaged"
    return ""


def _find(place: Path, wanted: dict[str, Any], stop: int | None) -> Path:
    """The run beside `place` that is the wanted one, or else a new folder: `place`, or place~2 and so on."""
    for config in sorted(place.parent.glob("*/config.json")):
        if not _obstacle(config.parent, wanted, stop):
            return config.parent
    names = (place.with_name(f"{place.name}~{number}") for number in itertools.count(2))
    folder, last = place, None
    while folder.exists():
        folder, last = next(names), folder
    if last:
        note(f"training into {folder}. {last} stays, but is not reused: {_obstacle(last, wanted, stop)}")
    return folder


# ---- Training


def _train(place: Path, flags: list[str], ranks: Ranks, share: float | None = None, trunk: Path | None = None) -> Path:
    """The folder of the run, once it has ended. With a `share`, it is a trunk, and stops after so much of its steps."""
    start = [f"--trunk={trunk}"] if trunk else []
    wanted = _wanted([*flags, *start])
    stop = min(max(1, round(share * wanted["steps"])), wanted["steps"] - 1) if share else None
    with ExitStack() as locks:
        plan = None  # rank 0 decides, since the others may look while it writes
        if ranks.rank == 0:
            place.parent.mkdir(parents=True, exist_ok=True)
            with suppress(filelock.Timeout):  # a fork has to wait for its trunk
                locks.enter_context(filelock.FileLock(place.with_name(f".{place.name}.lock"), -1 if stop else 0))
                folder = _find(place, wanted, stop)
                saved = checkpoint.read(folder / "ckpt.pt")["step"] if stop and (folder / "ckpt.pt").exists() else 0
                done = folder.exists() and (results.read_run(folder).ended or saved == stop)
                words = [*(["--resume"] if folder.exists() else start), f"--out={folder}"]
                plan = folder, [] if done else [*flags, *words, *([f"--stop-after={stop - saved}"] if stop else [])]
        if not (plan := ranks.everyones(plan)[0]):
            raise filelock.Timeout(str(place))
        folder, words = plan
        try:
            with redirect_stdout(io.StringIO()) if stop else nullcontext():  # train.py would advise to resume a trunk
                if words:
                    train.main(words)
        except SystemExit as end:
            if end.code != run.Diverged.status:
                raise
            (folder / results.DIVERGED).touch()
    if stop and (folder / results.DIVERGED).exists():
        raise UserError(f"its trunk, {folder}, diverged. Try a lower --lr.")
    return folder


def _sweep(jobs: list[Job], trunks: list[Job], args: argparse.Namespace, ranks: Ranks) -> Iterator[Path | None]:
    """Each job's folder, or None if it has failed."""
    for number, (job, trunk) in enumerate(zip(jobs, trunks), 1):
        if ranks.rank == 0:
            show(f"[{number}/{len(jobs)}] {job.name}")
        try:
            start, fork = None, f"+fork={args.fork:g}" if args.fork else ""
            if args.fork:
                start = _train(args.out / "trunks" / (trunk.name + fork), trunk.method + trunk.others, ranks, args.fork)
            yield _train(args.out / (job.name + fork), job.method + job.others, ranks, trunk=start)
        except filelock.Timeout:
            note("another sweep has this run. Once that has ended, give this command again for the whole table")
        except (SystemExit, Exception) as error:  # a reader's layer may fail at one size only
            if (status := getattr(error, "code", None)) in (130, 143):  # Ctrl-C or SIGTERM
                show("the sweep has stopped: to go on with all of its runs, give the same command again")
            if status in (130, 143) or ranks.count > 1:  # the other ranks may be waiting for this one
                raise
            if isinstance(error, UserError | OSError) or isinstance(status, str):
                print(status or f"error: {error}", file=sys.stderr)
            elif not status:
                traceback.print_exc()
            yield None
        if "torch._dynamo" in sys.modules:
            torch.compiler.reset()  # compiled code holds on to its model, and counts toward a limit
        gc.collect()  # a model is part of cycles


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "sweep")
    add = parser.add_argument
    methods = f"what --recipe takes, or a layer: module:Class, {', '.join(LAYERS)} (default: bf16 quartet)"
    add("--methods", nargs="+", type=results.method_name, default=["bf16", "quartet"], help=methods)
    add("--sizes", nargs="+", default=[""], help="presets, or LAYERSxWIDTH with tiny's recipe (default: 2x64)")
    add("--ratios", nargs="+", type=common.POSITIVE, default=[0], help="tokens per weight (default: 25)")
    add("--seeds", nargs="+", type=common.SEED, default=[0, 1, 2], help="(default: 0 1 2)")
    add("--vary", nargs="+", action="append", default=[], help="a flag of train.py without its dashes, and its values")
    add("--baseline", nargs="+", help="a method (default: bf16), a label like 'quartet lr=0.003', or earlier runs")
    add("--fork", type=common.POSITIVE, help="a share of each run, such as 0.8, that the baseline trains once for all")
    add("--out", type=Path, default=Path("runs/sweep"), help="for the runs and results.csv (default: runs/sweep)")
    add("--report", nargs="+", type=Path, metavar="PATH", help="train nothing: report on these folders or CSV files")
    add("--resume", action="store_true", help="changes nothing: a sweep always goes on where it stopped")
    args, extra = parser.parse_known_args(argv)

    label = " ".join(args.baseline or ["bf16"])
    paths = [Path(word) for word in args.baseline or [] if os.path.exists(word) and word not in quartet.RECIPES]
    earlier = results.read(paths)
    found = results.read(args.report or [])
    if (paths and not earlier) or (args.report and not found):
        parser.error("none of these runs has ended")
    known = dict.fromkeys([each.method for each in found] or args.methods)
    if args.baseline and len(paths) < len(args.baseline) and (paths or results.split_label(label)[0] not in known):
        parser.error(f"--baseline {label} is neither earlier runs nor one of the methods, {' '.join(known)}")
    if args.report and extra:
        parser.error(f"--report trains nothing: leave out {' '.join(extra)}")
    if args.report:
        return results.report(found, earlier or label, args.figure)
    if any(len(each) < 2 for each in args.vary) or len({each[0] for each in args.vary}) < len(args.vary):
        parser.error("--vary takes each flag once, and then its values, as in --vary lr 1e-3 3e-3")
    if args.fork and args.fork >= 1:
        parser.error("--fork takes a share between 0 and 1")

    # The trunks are the baseline's. Against earlier forks, they have the method that those had.
    theirs = {results.method_name((each.settings.get("fork") or "?@").rpartition("@")[0]) for each in earlier}
    base = min(args.methods, key=lambda method: method not in theirs) if earlier else results.split_label(label)[0]
    variants = itertools.product(*([[name, value] for value in values] for name, *values in args.vary))
    cells = list(itertools.product(args.seeds, args.sizes, args.ratios, variants))  # a sweep cut short has every method
    jobs = [_job(method, extra, *cell) for cell in cells for method in known]
    trunks = [_job(base, extra, *cell) for cell in cells for _ in known]
    settings = [train.settings_of(train.parse_flags(job.method + job.others)) for job in jobs]  # all are checked now

    ranks = Ranks(settings[0].device)
    with ranks.connected():
        folders = list(_sweep(jobs, trunks, args, ranks))
    if ranks.rank == 0 and any(folders):
        with filelock.FileLock(args.out / ".results.lock"):  # it has other grids in this folder too
            results.write([each for each in results.read_runs(args.out) if each.ended], args.out / "results.csv")
        results.report(results.read(dict.fromkeys(filter(None, folders))), earlier or label, args.figure)
    if None in folders:
        raise UserError(f"{folders.count(None)} of {len(jobs)} runs failed, as said above. Mend that, and sweep again.")


if __name__ == "__main__":
    main()
