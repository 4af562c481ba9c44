"""Which reaches the lower loss in the same time: Quartet with --head fp4 --bf16-end 0.15, or no quantization?

    apt install dict-gcide && python -m experiments.race    # over an hour. The same command goes on after a stop
    python -m experiments.race --report experiments/race_600.json

Both lanes try the sizes at --lr, and half the width while either does best at the smallest. Each then tries half and
twice that rate at its best size. The best of each runs on fresh seeds, and the loser runs them again with more time, if
the text is long enough. On a CPU two runs go at once, each on half of the cores, so that both meet the same load.
"""

import argparse
import json
import math
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from experiments import common
from nanoquartet import command, run
from nanoquartet.command import UsageError, UserError, explain, show
from nanoquartet.ranks import Ranks
from quartet import data, train
from quartet.model import Config

LANES = "--fwd bf16 --bwd bf16", "--head fp4 --bf16-end 0.15"
GCIDE = "/usr/share/dictd/gcide.dict.dz"  # Debian's dict-gcide: 40 MB of English
MORE_TIME = 1.5  # for the loser
TICKS = 10**6  # of the schedule, which follows the clock

Record = dict[str, Any]  # race.json: the "machine", the "seconds", the code's "files", and the "laps" that `lap` gave


class Entry(NamedTuple):
    lane: str  # its flags for train.py
    size: str  # LAYERSxWIDTH
    lr: float
    seed: int  # 0 in the search
    seconds: float


def shape(size: str) -> list[int]:
    return [int(number) for number in size.split("x")]


def lap(entry: Entry, tokens: str, device: str, threads: int) -> dict[str, Any]:
    """train.py's own steps, against the clock. It starts after the kernels are built, and stops for validation."""
    torch.set_num_threads(threads)
    corpus, ranks, (layers, width) = data.load(tokens), Ranks(device), shape(entry.size)
    flags = f"{entry.lane} --n-layer {layers} --n-embd {width} --n-head {max(1, width // 64)} --lr {entry.lr}"
    settings = train.settings_of(train.parse_flags(f"{flags} --seed {entry.seed} --steps {TICKS}".split()))
    model = train.build_model(settings, replace(Config.of(asdict(settings)), vocab_size=corpus.vocab_size), ranks)
    optimizers = train.build_optimizers(model, settings)
    batches = train.Batches(corpus, settings, settings.batch_size, ranks)
    train.validate(model, batches.training(1), ranks)

    steps, spent, curve = 0, 0.0, []
    for until in np.linspace(0, entry.seconds, 9)[1:] if entry.seed else [entry.seconds]:
        while spent < until:
            began, steps = time.perf_counter(), steps + 1
            tick = 1 + int(TICKS * spent / entry.seconds)
            train.train_step(model, optimizers, batches.training(steps), tick, settings, ranks)
            spent += time.perf_counter() - began
        loss = train.validate(model, batches.validation(), ranks)
        curve.append((round(spent, 2), round(loss, 5) if math.isfinite(loss) else math.inf))
    if steps * settings.batch_size > batches.train_windows:
        raise UserError(f"{len(corpus.train):,} tokens are too few: some repeated. Give more --data, and a new --out.")
    return {"entry": entry, "tokens": steps * settings.batch_size * settings.seq_len, "curve": curve}


def tokenize(args: argparse.Namespace) -> data.Corpus:
    encoding = "latin-1" if args.data[0].endswith(".dict.dz") else None  # Debian's dictionaries are not all UTF-8
    file = args.out / f"bpe-{args.vocab}.json"
    if not file.exists():
        with explain("the race trains a tokenizer", "pip install tokenizers", ImportError):
            from tokenizers import ByteLevelBPETokenizer
        text = bytes(data.load(args.data, "bytes", 2**22, encoding=encoding).train[:].tolist())
        bpe = ByteLevelBPETokenizer()
        bpe.train_from_iterator([text.decode(errors="ignore")], vocab_size=args.vocab, show_progress=False)
        args.out.mkdir(parents=True, exist_ok=True)
        bpe.save(str(file))
    return data.load(args.data, str(file), out=args.out / "tokens", encoding=encoding)


def read(path: Path) -> Record:
    with explain(f"cannot read {path}", "Name the race.json that a race wrote."):
        record = json.loads(path.read_bytes())
        return record | {"laps": [each | {"entry": Entry(*each["entry"])} for each in record["laps"]]}


def race(args: argparse.Namespace) -> Record:
    device, path = command.choose_device(args.device), args.out / "race.json"
    at_once = 2 if device.type == "cpu" and torch.get_num_threads() > 1 else 1
    threads = torch.get_num_threads() // at_once
    chip = torch.cuda.get_device_name(device) if device.type == "cuda" else torch.backends.cpu.get_cpu_capability()
    terms = {"machine": f"{chip}, {threads} of its threads a run", "seconds": args.seconds, "files": run.file_hashes()}
    record = read(path) if path.exists() else terms | {"laps": []}
    if other := [name for name in terms if record.get(name) != terms[name]]:
        raise UsageError(f"the race in {path} differs in its {' and '.join(other)}. Choose another --out.")
    text_length = len(tokenize(args).train)

    def losses(entries: list[Entry]) -> dict[Entry, float]:
        done = {each["entry"] for each in record["laps"]}
        work = partial(lap, tokens=str(args.out / "tokens"), device=str(device), threads=threads)
        with ProcessPoolExecutor(at_once, multiprocessing.get_context("spawn")) as pool:
            for result in pool.map(work, [entry for entry in entries if entry not in done]):
                show(f"{result['entry']}: {result['curve'][-1][1]:.4f} after {result['tokens']:,} tokens")
                record["laps"].append(result)
                common.write_text(json.dumps(record).replace('{"entry', '\n{"entry') + "\n", path)
        return {each["entry"]: each["curve"][-1][1] for each in record["laps"] if each["entry"] in entries}

    def best() -> list[Entry]:
        return [min((entry for entry in tried if entry.lane == lane), key=tried.__getitem__) for lane in LANES]

    tried = losses([Entry(lane, size, args.lr, 0, args.seconds) for size in args.sizes for lane in LANES])
    layers, width = min(map(shape, args.sizes), key=lambda size: size[0] * size[1] ** 2)
    while f"{layers}x{width}" in [entry.size for entry in best()] and width > 32:
        width = width // 128 * 64 or 32
        tried |= losses([Entry(lane, f"{layers}x{width}", args.lr, 0, args.seconds) for lane in LANES])
    tried |= losses([entry._replace(lr=args.lr * factor) for factor in (0.5, 2) for entry in best()])
    final = losses([entry._replace(seed=seed) for seed in range(1, args.seeds + 1) for entry in best()])
    loser = max(LANES, key=lambda lane: sum(loss for entry, loss in final.items() if entry.lane == lane))
    again = [each for each in record["laps"] if each["entry"] in final and each["entry"].lane == loser]
    if MORE_TIME * max(each["tokens"] for each in again) < text_length:
        losses([each["entry"]._replace(seconds=MORE_TIME * args.seconds) for each in again])
    return record


def time_needed(lead: np.ndarray, gain: np.ndarray, more_time: float) -> str:
    """The loser's loss falls by `gain` with `more_time`, and evenly with the time's logarithm. By Fieller's theorem."""
    if not gain.mean() > common.margin(gain):
        return "an undetermined time, since more time did not clearly lower its loss"
    means, t = np.mean([lead, gain], axis=1), stats.t.ppf(0.975, len(gain) - 1)
    (a, b), (_, c) = np.outer(means, means) - t**2 * np.cov([lead, gain]) / len(gain)
    shares = means[0] / means[1], *sorted(np.roots([c, -2 * b, a]).real)  # those that a paired t-test just accepts
    return "{:.2f}× the time ({:.2f} to {:.2f})".format(*(more_time**share for share in shares))


def report(record: Record, figure: Path) -> None:
    groups: dict[Entry, list[Any]] = {}  # the runs after the search, whatever their seed
    for each in sorted(record["laps"], key=lambda each: (each["entry"].seconds, each["entry"].seed)):
        if each["entry"].seed:
            groups.setdefault(each["entry"]._replace(seed=0), []).append(each)
    counts, equal = {len(laps) for laps in groups.values()}, [e for e in groups if e.seconds == record["seconds"]]
    if len(equal) != 2 or len(groups) > 3 or len(counts) != 1 or counts == {1}:
        raise UserError("this race has not ended, or mixes two searches. Run its command again, or use another --out.")

    picture, (panel,) = common.figure(1)
    rows, losses = [], {}
    for entry, laps in groups.items():
        curves = np.array([each["curve"] for each in laps])  # [seeds, points, seconds and loss]
        losses[entry], tokens = curves[:, -1, 1], common.short(np.mean([each["tokens"] for each in laps]))
        rows.append([entry.lane, f"{entry.seconds:g}", entry.size, entry.lr, tokens, common.plus_minus(losses[entry])])
        panel.plot(*curves.mean(0).T, label=f"{entry.lane}, {entry.seconds:g} s")
        panel.fill_between(curves[0, :, 0], curves[..., 1].min(0), curves[..., 1].max(0), alpha=0.2)
    common.print_table(["Flags", "Seconds", "Size", "Learning rate", "Tokens", "Validation loss"], rows)
    winner, loser = sorted(equal, key=lambda entry: losses[entry].mean())
    lead = losses[loser] - losses[winner]
    show(f"{winner.lane} leads by {common.plus_minus(lead, '+.3f')}. Intervals are 95%, paired by seed.")
    if longer := [entry for entry in groups if entry not in equal]:
        needed = time_needed(lead, losses[loser] - losses[longer[0]], longer[0].seconds / loser.seconds)
        show(f"To reach its loss, the other side needs {needed}.")
    else:
        show("The other side has not run with more time: this race is unfinished, or its text too short for that.")
    panel.set(title=f"The seeds' mean and range, on {record['machine']}", xlabel="seconds", ylabel="validation loss")
    panel.legend()
    common.save(picture, figure)


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "race")
    add = parser.add_argument
    add("--data", nargs="+", default=[GCIDE], help=f"enough text that nothing repeats (default: {GCIDE})")
    add("--vocab", type=command.number(int, 257), default=4096, help="of a BPE that is trained on it (default: 4096)")
    add("--seconds", type=common.POSITIVE, default=300, help="for each run (default: 300)")
    add("--sizes", nargs="+", default=["2x64", "2x128", "3x192"], help="LAYERSxWIDTH (default: 2x64 2x128 3x192)")
    add("--lr", type=common.POSITIVE, default=3e-3, help="the middle of the search (default: 3e-3)")
    add("--seeds", type=command.number(int, 2), default=4, help="how many, after the search (default: 4)")
    add("--device", help=command.DEVICE_HELP)
    add("--out", type=Path, default=Path("runs/race"), help="for the tokens and race.json (default: runs/race)")
    add("--report", type=Path, help="train nothing, and report this race.json")
    args = parser.parse_args(argv)
    if not all(re.fullmatch(r"[1-9]\d*x[1-9]\d*", size) and shape(size)[1] % 64 == 0 for size in args.sizes):
        parser.error("--sizes takes LAYERSxWIDTH, with a width that is a multiple of 64")
    if args.data == [GCIDE] and not (args.report or Path(GCIDE).exists()):
        parser.error(f"there is no {GCIDE}: apt install dict-gcide, or give other --data")
    report(read(args.report) if args.report else race(args), args.figure)


if __name__ == "__main__":
    main()
