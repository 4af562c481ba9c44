"""Which reaches the lower loss in the same time: Quartet with --head fp4, or no quantization?

    apt install dict-gcide && python -m experiments.race    # an hour. The same command goes on with a stopped race
    python -m experiments.race --report experiments/race.json

Each side searches the sizes at --lr, then half and twice that rate at its best size. The best of each then runs on
fresh seeds, and the loser runs them again with more time, if the text is long enough. On a CPU two runs go at once,
each on half of the cores, so that both sides meet the same load.
"""

import argparse
import json
import multiprocessing
import re
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch

from experiments.common import flags
from experiments.race import lap, verdict
from experiments.race.lap import SIDES, Entry, Lap, Track
from nanoquartet import cli, corpus, devices, hf
from nanoquartet.errors import UsageError, explain
from nanoquartet.training import folder

GCIDE = "/usr/share/dictd/gcide.dict.dz"  # Debian's dict-gcide: 40 MB of English, in Latin-1
MORE_TIME = 1.5  # for the loser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = flags.script_parser(__doc__, figure="race")
    add = parser.add_argument
    add("--data", default=GCIDE, help=f"enough text that nothing repeats (default: {GCIDE})")
    add("--vocab", type=cli.number(int, 257), default=4096, help="of a BPE that is trained on it (default: 4096)")
    add("--seconds", type=flags.positive, default=300, help="for each run (default: 300)")
    add("--sizes", nargs="+", default=["2x64", "2x128", "3x192"], help="LAYERSxWIDTH (default: 2x64 2x128 3x192)")
    add("--lr", type=flags.positive, default=3e-3, help="the middle of the search (default: 3e-3)")
    add("--seeds", type=cli.number(int, 2), default=4, help="how many, after the search (default: 4)")
    add("--device", help=cli.DEVICE_HELP)
    add("--out", type=Path, default=Path("runs/race"), help="for the tokens and race.json (default: runs/race)")
    add("--report", type=Path, help="train nothing, and report this race.json")
    args = parser.parse_args(argv)
    if wrong := [
        size for size in args.sizes if not re.fullmatch(r"[1-9]\d*x[1-9]\d*", size) or int(size.split("x")[1]) % 64
    ]:
        parser.error(f"--sizes {wrong[0]} is not LAYERSxWIDTH, with a width that is a multiple of 64")
    if args.data == GCIDE and not (args.report or Path(GCIDE).exists()):
        parser.error(f"there is no {GCIDE}: apt install dict-gcide, or give other --data")
    return args


def tokenize(args: argparse.Namespace) -> Path:
    encoding = "latin-1" if args.data == GCIDE else None
    file = args.out / f"bpe-{args.vocab}.json"
    if not file.exists():
        sample = corpus.load(args.data, "bytes", 2**22, encoding=encoding).train[:]
        bpe = hf.extra("tokenizers").ByteLevelBPETokenizer()
        text = bytes(sample.tolist()).decode(errors="ignore")
        bpe.train_from_iterator([text], vocab_size=args.vocab, show_progress=False)
        bpe.save(str(file))
    corpus.load(args.data, str(file), None, out=args.out / "tokens", encoding=encoding)
    return args.out / "tokens"


def race(args: argparse.Namespace) -> verdict.Record:
    device, path = devices.choose(args.device), args.out / "race.json"
    at_once = 2 if device.type == "cpu" and torch.get_num_threads() > 1 else 1
    args.out.mkdir(parents=True, exist_ok=True)
    track = Track(str(tokenize(args)), str(device), torch.get_num_threads() // at_once)
    machine = f"{devices.name(device)}, {track.threads} thread{'s' * (track.threads > 1)} a run"
    record = read(path) if path.exists() else verdict.Record(machine=machine, seconds=args.seconds, laps=[])
    if (record["machine"], record["seconds"]) != (machine, args.seconds):
        raise UsageError(f"{path} is a race of {record['seconds']} s on {record['machine']}. Choose another --out.")

    def losses(entries: list[Entry], validations: int = 1) -> dict[Entry, float]:
        done = {each["entry"] for each in record["laps"]}
        with ProcessPoolExecutor(at_once, multiprocessing.get_context("spawn")) as pool:
            work = partial(lap.run, track=track, validations=validations)
            for result in pool.map(work, [entry for entry in entries if entry not in done]):
                cli.show(f"{result['entry']}: {result['curve'][-1][1]:.4f} after {result['tokens']:,} tokens")
                record["laps"].append(result)
                with folder.replacing(path) as file:
                    file.write(json.dumps(record).replace('{"entry', '\n{"entry').encode() + b"\n")
        return {each["entry"]: each["curve"][-1][1] for each in record["laps"] if each["entry"] in entries}

    def best(tried: dict[Entry, float]) -> list[Entry]:
        return [min((entry for entry in tried if entry.side == side), key=tried.__getitem__) for side in SIDES]

    tried = losses([Entry(side, size, args.lr, 0, args.seconds) for size in args.sizes for side in SIDES])
    tried |= losses([entry._replace(lr=args.lr * factor) for factor in (0.5, 2) for entry in best(tried)])
    final = losses([entry._replace(seed=seed) for seed in range(1, args.seeds + 1) for entry in best(tried)], 8)
    loser = max(SIDES, key=lambda side: statistics.fmean(final[entry] for entry in final if entry.side == side))
    again = [each for each in record["laps"] if each["entry"] in final and each["entry"].side == loser]
    if MORE_TIME * max(each["tokens"] for each in again) < len(corpus.load(track.data, None, None).train):
        losses([each["entry"]._replace(seconds=MORE_TIME * args.seconds) for each in again], 8)
    return record


def read(path: Path) -> verdict.Record:
    with explain(f"cannot read {path}", "Name the race.json that a race wrote."):
        record = json.loads(path.read_bytes())
        laps = [Lap(entry=Entry(*row["entry"]), tokens=row["tokens"], curve=row["curve"]) for row in record["laps"]]
        return verdict.Record(machine=record["machine"], seconds=record["seconds"], laps=laps)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    verdict.report(read(args.report) if args.report else race(args), args.figure, ended=not args.report)


if __name__ == "__main__":
    main()
