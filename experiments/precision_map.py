"""Which precision gives the lowest loss for a budget of compute (Table 1, and Figure 1b and c). It is all modelled.

    python -m experiments.precision_map                          # the BOPS model: half the bits, twice the speed
    python -m experiments.precision_map --speedup 2 1.5          # the paper's best speed-ups on an RTX 5090
    python -m experiments.precision_map --bench runs/bench.json  # those that experiments.bench measured

A budget is what N weights and D tokens cost in the wider format. For the same cost of inference, a forward pass that
is spfw times as fast affords N · spfw weights. For the same cost of training, those see D · sptr / spfw tokens.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from experiments import common
from experiments.scaling_law import PUBLISHED, TABLE_3, Law
from nanoquartet import command
from quartet.model import PRESETS

MIXES = [(False, False), (True, False), (False, True), (True, True)]  # whether (forward, backward) is in FP4
_COLOURS = ["#d9d9d9", "#9ecae1", "#fdd0a2", "#74c476"]
_PEERS = "fp8", "bf16", "fp32", "fp32-onednn"


def training_speedup(spfw: Any, spbw: Any) -> Any:
    """The forward pass is one product of three."""
    return 1 / (1 / 3 / spfw + 2 / 3 / spbw)


def losses(law: Law, n: Any, d: Any, speedups: tuple[Any, Any], efficiencies: tuple[float, float]) -> np.ndarray:
    """[4, ...]: the loss that each of MIXES reaches on the budget (n, d)."""
    result = []
    for forward, backward in MIXES:
        spfw, eff_n = (speedups[0], efficiencies[0]) if forward else (1, 1)
        spbw, eff_d = (speedups[1], efficiencies[1]) if backward else (1, 1)
        loss = law(n * spfw * eff_n, d * training_speedup(spfw, spbw) / spfw * eff_d)
        # A slower pass can seem to win by forcing a smaller model, which the wider format would train better still.
        result.append(np.where(spfw < 1, np.inf, loss))
    return np.stack(result)


def read_bench(path: Path, peer: str | None) -> tuple[str, str, np.ndarray]:
    """The device, the format to compare with (by default the fastest), and rows of (weights, spfw, spbw)."""
    with command.explain(f"cannot read {path}", "Write it again with experiments.bench, or choose another --against."):
        bench = json.loads(path.read_bytes())
        if bench["version"] > 1:
            raise ValueError("its format is newer than this release")
        first = bench["layers"][0]["seconds"]  # every peer starts at the first width, and slow ones drop out
        peer = peer or min(first.keys() & _PEERS, key=lambda name: first[name]["forward"] + first[name]["backward"])
        rows = []
        for layer in bench["layers"]:
            if (theirs := layer["seconds"].get(peer)) and (ours := layer["seconds"].get("quartet")):
                speedups = [theirs[side] / ours[side] for side in ("forward", "backward")]
                rows.append([PRESETS[layer["preset"]].block_weights, *speedups])
        if not (rows and np.min(rows) > 0):
            raise ValueError(f"no layer is timed in both quartet and {peer}")
        return str(bench["device"]), peer, np.array(sorted(rows))


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "precision_map")
    source, number = parser.add_mutually_exclusive_group().add_argument, common.POSITIVE
    source("--speedup", nargs=2, type=number, default=[2, 2], metavar=("FWD", "BWD"), help="over FP8 (default: 2 2)")
    source("--bench", type=Path, help="a JSON file from experiments.bench")
    add = parser.add_argument
    add("--against", choices=_PEERS, help="the wider format (default: fp8, or the fastest that --bench timed)")
    add("--eff", nargs=2, type=number, default=TABLE_3["quartet"][1], metavar=("N", "D"), help="(default: 0.65 0.95)")
    constant = command.number(float, 0)
    add("--law", nargs=6, type=constant, default=PUBLISHED, metavar=Law._fields, help="(default: the paper's)")
    args = parser.parse_args(argv)

    device, peer, measured = "", args.against or "fp8", np.array([[1, *args.speedup]])
    if args.bench:
        device, peer, measured = read_bench(args.bench, args.against)
    names = [":".join("FP4" if fp4 else peer.partition("-")[0].upper() for fp4 in mix) for mix in MIXES]

    def best(n: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        spfw, spbw = (np.interp(np.log(n), np.log(measured[:, 0]), measured[:, i]) for i in (1, 2))  # flat outside
        return losses(Law(*args.law), n, n * ratio, (spfw, spbw), args.eff).argmin(0)

    rows = []
    for weights, spfw, spbw in measured:
        for name, (forward, backward) in zip(names[1:], MIXES[1:]):
            pair = spfw if forward else 1, spbw if backward else 1
            size = common.short(weights) if args.bench else "any"
            rows.append([size, name, *(f"{value:.2f}" for value in (*pair, training_speedup(*pair)))])
    common.print_table(["N", "Forward:backward", "spfw", "spbw", "sptr"], rows)
    command.show("\nThe best forward:backward, by weights and tokens per weight:")
    sizes, ratios = np.geomspace(1e7, 1e11, 5), np.geomspace(1, 1e4, 5)
    rows = [[common.short(n), *(names[i] for i in best(n, ratios))] for n in sizes]
    common.print_table(["N", *(f"{ratio:.0f}x" for ratio in ratios)], rows)

    picture, (panel,) = common.figure(1)
    ratio, n = np.meshgrid(np.geomspace(1, 1e4, 400), np.geomspace(1e7, 1e11, 400))
    winners = best(n, ratio)
    panel.pcolormesh(ratio, n, winners, cmap=ListedColormap(_COLOURS), vmin=0, vmax=3, rasterized=True)
    common.log_axis(panel.xaxis, [1])
    common.log_axis(panel.yaxis, [1])
    assumed = "{:g}x forward and {:g}x backward".format(*args.speedup)
    title = f"over {peer}, measured on {device}" if args.bench else assumed
    panel.set(title=f"Lowest modelled loss, with speed-ups {title}", xlabel="tokens per weight", ylabel="weights")
    legend = [Patch(color=_COLOURS[i], label=names[i]) for i in np.unique(winners)]
    picture.legend(handles=legend, loc="outside right center", title="forward:backward")
    common.save(picture, args.figure)


if __name__ == "__main__":
    main()
