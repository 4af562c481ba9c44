"""Which reaches the lower loss in the same time: Quartet with --head fp4 --bf16-end 0.15, or no quantization?

    apt install dict-gcide && python -m experiments.race    # over an hour. The same command goes on after a stop
    python -m experiments.race --report experiments/race_600.json

Both lanes try the sizes at --lr, and half the width while either does best at the smallest. Each then tries half and
twice that rate at its best size. The best of each runs on fresh seeds, and the loser runs them again with more time, if
the text is long enough. On a CPU two runs go at once, each on half of the cores, so that both meet the same load.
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
from experiments.race.lap import Entry, Lap, Track
from model import Config
from nanoquartet import cli, corpus, devices, hf
from nanoquartet.errors import UsageError, explain
from nanoquartet.training import folder

LANES = "--fwd bf16 --bwd bf16", "--head fp4 --bf16-end 0.15"
_EARLIER_NAMES = {"unquantized": LANES[0], "quartet": "--head fp4"}  # in the records of earlier releases
GCIDE = "/usr/share/dictd/gcide.dict.dz"  # Debian's dict-gcide: 40 MB of English
MORE_TIME = 1.5  # for the loser


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = flags.script_parser(__doc__, figure="race")
    add = parser.add_argument
    add("--data", nargs="+", default=[GCIDE], help=f"enough text that nothing repeats (default: {GCIDE})")
    add("--vocab", type=cli.number(int, 257), default=4096, help="of a BPE that is trained on it (default: 4096)")
    add("--seconds", type=flags.positive, default=300, help="for each run (default: 300)")
    add("--sizes", nargs="+", default=["2x64", "2x128", "3x192"], help="LAYERSxWIDTH (default: 2x64 2x128 3x192)")
    add("--lr", type=flags.positive, default=3e-3, help="the middle of the search (default: 3e-3)")
    add("--seeds", type=cli.number(int, 2), default=4, help="how many, after the search (default: 4)")
    add("--device", help=cli.DEVICE_HELP)
    add("--out", type=Path, default=Path("runs/race"), help="for the tokens and race.json (default: runs/race)")
    add("--report", type=Path, help="train nothing, and report this race.json")
    args = parser.parse_args(argv)
    for size in args.sizes:
        if not re.fullmatch(r"[1-9]\d*x[1-9]\d*", size) or lap.shape(size)[1] % 64:
            parser.error(f"--sizes {size} is not LAYERSxWIDTH, with a width that is a multiple of 64")
    if args.data == [GCIDE] and not (args.report or Path(GCIDE).exists()):
        parser.error(f"there is no {GCIDE}: apt install dict-gcide, or give other --data")
    return args


def tokenize(args: argparse.Namespace) -> Path:
    encoding = "latin-1" if args.data[0].endswith(".dict.dz") else None  # Debian's dictionaries are not all UTF-8
    file = args.out / f"bpe-{args.vocab}.json"
    if not file.exists():
        sample = corpus.load(args.data, "bytes", 2**22, encoding=encoding).train[:]
        bpe = hf.extra("tokenizers").ByteLevelBPETokenizer()
        text = bytes(sample.tolist()).decode(errors="ignore")
        bpe.train_from_iterator([text], vocab_size=args.vocab, show_progress=False)
        bpe.save(str(file))
    corpus.load(args.data, str(file), None, out=args.out / "tokens", encoding=encoding)
    return args.out / "tokens"


def _weights(size: str) -> int:
    return Config(*lap.shape(size), n_head=1).block_weights


def _one_below(size: str) -> str:
    """Half the width, down to one group."""
    layers, width = lap.shape(size)
    return f"{layers}x{max(32, width // 64 * 32)}"


def race(args: argparse.Namespace) -> verdict.Record:
    device, path = devices.choose(args.device), args.out / "race.json"
    at_once = 2 if device.type == "cpu" and torch.get_num_threads() > 1 else 1
    args.out.mkdir(parents=True, exist_ok=True)
    track = Track(str(tokenize(args)), str(device), torch.get_num_threads() // at_once)
    machine = f"{devices.name(device)}, {track.threads} thread{'s' * (track.threads > 1)} a run"
    machine += f", {torch.backends.cpu.get_cpu_capability()}" * (device.type == "cpu")  # many CPUs share a name
    record = read(path) if path.exists() else verdict.Record(machine=machine, seconds=args.seconds, laps=[])
    if record["seconds"] != args.seconds or not machine.startswith(record["machine"]):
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
        return [min((entry for entry in tried if entry.lane == lane), key=tried.__getitem__) for lane in lanes]

    begun = verdict.lanes(record)
    lanes = begun if len(begun) == len(LANES) else LANES
    tried = losses([Entry(lane, size, args.lr, 0, args.seconds) for size in args.sizes for lane in lanes])
    smallest = min(args.sizes, key=_weights)
    while smallest in [entry.size for entry in best(tried)] and _one_below(smallest) != smallest:
        smallest = _one_below(smallest)
        tried |= losses([Entry(lane, smallest, args.lr, 0, args.seconds) for lane in lanes])
    tried |= losses([entry._replace(lr=args.lr * factor) for factor in (0.5, 2) for entry in best(tried)])
    final = losses([entry._replace(seed=seed) for seed in range(1, args.seeds + 1) for entry in best(tried)], 8)
    loser = max(lanes, key=lambda lane: statistics.fmean(final[entry] for entry in final if entry.lane == lane))
    again = [each for each in record["laps"] if each["entry"] in final and each["entry"].lane == loser]
    if MORE_TIME * max(each["tokens"] for each in again) < len(corpus.load(track.data, None, None).train):
        losses([each["entry"]._replace(seconds=MORE_TIME * args.seconds) for each in again], 8)
    return record


def read(path: Path) -> verdict.Record:
    with explain(f"cannot read {path}", "Name the race.json that a race wrote."):
        record = json.loads(path.read_bytes())
        laps = []
        for row in record["laps"]:
            lane, *rest = row["entry"]
            entry = Entry(_EARLIER_NAMES.get(lane, lane), *rest)
            laps.append(Lap(entry=entry, tokens=row["tokens"], curve=row["curve"]))
        return verdict.Record(machine=record["machine"], seconds=record["seconds"], laps=laps)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    verdict.report(read(args.report) if args.report else race(args), args.figure, ended=not args.report)


if __name__ == "__main__":
    main()
