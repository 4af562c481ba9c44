"""Time Quartet beside torch's own matmuls, on a GPU if there is one (the paper's Figures 4 to 6).

    python -m experiments.bench                      # every part, at a few widths
    python -m experiments.bench --parts layers --widths 640
    python -m experiments.bench --widths all         # 30M to 7B: the default on a GPU
    python -m experiments.bench --parts step --against ../before    # did your change help?

The contenders take turns, round after round, and each figure is a ratio within one round: the median, then the
lowest and highest. Above 1×, Quartet is the faster. Products and layers are also checked against plain torch.
On a GPU, the parts host, step, prefill and sample include Python's time, and the others leave it out.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import torch

import quartet
from experiments.bench import figure, gemm, layers, models, recipes
from experiments.bench.rows import PRESET_OF_WIDTH, Rows, Setup
from experiments.common.flags import COUNT, positive, script_parser
from model import PRESETS
from nanoquartet import cli, devices
from nanoquartet.bench import timing
from nanoquartet.errors import UsageError

PARTS = {
    "gemm": gemm.alone,
    "layers": layers.by_width,
    "host": layers.with_host,
    "split": layers.split,
    "step": models.steps,
    "recipes": recipes.costs,
    "prefill": models.prefill,
    "sample": models.sampling,
    "tokens": layers.by_tokens,
}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = script_parser(__doc__, figure="bench")
    add = parser.add_argument
    parts = [*PARTS, "memory"]
    add("--parts", nargs="+", choices=parts, default=parts, help="what to measure (default: all)")
    add("--widths", nargs="+", type=lambda s: s if s == "all" else COUNT(s), help="for gemm and layers, or all")
    add("--preset", choices=PRESETS, default="30M", help="for the other parts and the reference peers (default: 30M)")
    add("--tokens", type=COUNT, help="default: 4096 on a CPU, and the paper's 32768 on a GPU")
    add("--rounds", type=COUNT, default=5, help="default: 5")
    add("--patience", type=positive, default=15, help="a peer that takes more seconds drops out (default: 15)")
    add("--against", type=Path, help="another checkout of this project, whose step takes turns with ours")
    add("--device", help="default: a GPU if there is one")
    add("--json", type=Path, default=Path("runs/bench.json"), help="every timing (default: runs/bench.json)")
    return parser.parse_args(argv)


def set_up(args: argparse.Namespace) -> Setup:
    device = devices.choose(args.device)
    gpu = device.type == "cuda"
    widths = set(args.widths or (["all"] if gpu else [64, 128, 256, 640, 1024]))
    if "all" in widths:
        widths = widths - {"all"} | set(PRESET_OF_WIDTH)
    if any(width % 2 for width in widths):
        raise UsageError("--widths must be even")
    if args.against and not (args.against / "model.py").is_file():
        raise UsageError(f"--against {args.against} has no model.py. Make a checkout with `git worktree add`.")
    if gpu:
        torch.cuda.set_device(device)
    tokens = args.tokens or (32768 if gpu else 4096)
    return Setup(device, args.rounds, args.patience, args.preset, sorted(widths), tokens, args.against)


def by_preset(widths: list[int], rows: Rows) -> list[dict[str, Any]]:
    """The layers' times as experiments.precision_map reads them."""
    entries = []
    for width, times in zip(widths, rows.values()):
        if preset := PRESET_OF_WIDTH.get(width):
            weights = PRESETS[preset].block_weights
            entries.append({"preset": preset, "width": width, "seconds": timing.medians(times), "weights": weights})
    return entries


@cli.command()
def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    setup = set_up(args)
    torch.manual_seed(0)
    device = f"{devices.name(setup.device)}, {torch.get_num_threads()} threads"
    backend = quartet.describe(backend=setup.backend, device=setup.device)
    print(f"{device}; torch {torch.__version__}; {setup.dtype} activations\n{backend}")
    if setup.backend == "reference":
        print("This device has no kernels, so the parts gemm and split are left out.")
        args.parts = [part for part in args.parts if part not in ("gemm", "split")]

    record: dict[str, Any] = {"version": 1, "device": device, "backend": backend, "tokens": setup.tokens}
    if "memory" in args.parts:  # first, since Linux starts a new process's peak at its parent's
        record["saved_bytes"] = layers.saved_bytes(setup)
        record["peak_bytes"] = models.peak_bytes(setup)
    results = {part: run(setup) for part, run in PARTS.items() if part in args.parts}
    record["rounds"] = results
    record["layers"] = by_preset(setup.widths, results.get("layers", {}))
    args.json.parent.mkdir(parents=True, exist_ok=True)
    args.json.write_text(json.dumps(record, indent=1) + "\n")
    print(f"\nwrote {args.json}")
    figure.draw(results, f"Measured on {device}", args.figure)


if __name__ == "__main__":
    main()
