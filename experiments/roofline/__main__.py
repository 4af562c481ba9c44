"""The GPU kernels on paper: what they move and execute, what limits each launch, and how long it should take.

    python -m experiments.roofline                                # the tables of docs/roofline.md
    python -m experiments.roofline --tokens 32768 --preset 100M

It needs no GPU. Counts come from running the compiled kernels in tests/ptxsim. GPU times are modelled, never measured.
"""

from experiments.common import flags, tables
from experiments.roofline import host, layers, step
from experiments.roofline.counts import SIDE, Count, count_layer, resident_warps
from experiments.roofline.gpus import B200, GPUS
from experiments.roofline.limits import Limits, duration
from model import PRESETS
from nanoquartet import cli
from nanoquartet.kernels import nvrtc

Counts = dict[str, dict[str, Count]]  # for each GPU's name, then each launch's
SIZES = "30M", "100M", "200M", "800M", "7B"
BF16 = 1450e12  # operations a second of torch's large products on a B200, as QuTLASS measured them


def slowest(limits: Limits) -> str:
    return max(limits, key=lambda resource: limits[resource])


def print_counts(name: str, counts: dict[str, Count]) -> None:
    gpu, rows = GPUS[name], []
    resources = nvrtc.resources(nvrtc.cubin(gpu.arch))
    for kind, (launch, each_value, each_multiply_add) in counts.items():
        used = resources[launch.name]
        warps = resident_warps(gpu, launch.block[0], used["registers"], used["shared"] + launch.dynamic_shared)
        rows.append([
            kind,
            *(f"{cost:.1f}" for cost in each_value),
            f"{128 * each_multiply_add.instructions:.2f}" if launch.name == "gemm" else "",
            f"{launch.sectors / launch.least_sectors:.2f}",
            launch.bank_conflicts,
            used["registers"],
            f"{warps} of {gpu.warps}",
        ])  # fmt: skip
    cli.show(f"\n{name} ({gpu.arch}): for each value, on matrices of {SIDE} × {SIDE}. Simulated.\n")
    costs = "instructions", "float operations", "shared bytes", "instructions a step"
    tables.print_table(["launch", *costs, "sectors / least", "bank conflicts", "registers", "warps an SM"], rows)


def print_limits(name: str, counts: Counts, preset: str, tokens: int, host_seconds: float) -> None:
    shapes = layers.layer_shapes(PRESETS[preset])
    rows: dict[str, dict[str, str]] = {}
    for launch in layers.block(GPUS[name], counts[name], PRESETS[preset], tokens):
        waits = ", host" if host_seconds > launch.seconds else ""
        cell = f"{1e6 * launch.seconds:,.0f} {slowest(launch.limits)}{waits}"
        rows.setdefault(launch.name, dict.fromkeys(shapes, ""))[launch.layer] = cell
    cli.show(f"\n{name}, {preset}, {tokens:,} tokens: each launch in µs, and its limit. Modelled.\n")
    tables.print_table(["launch", *shapes], [[launch, *cells.values()] for launch, cells in rows.items()])


def print_blocks(counts: Counts, tokens: int, host_seconds: float) -> None:
    rows = []
    for name, gpu in GPUS.items():
        for preset in SIZES:
            launches = layers.block(gpu, counts[name], PRESETS[preset], tokens)
            gemms, total = layers.gemm_seconds(launches), sum(launch.seconds for launch in launches)
            times = (f"{1e3 * each:.2f}" for each in (total - gemms, gemms, total, len(launches) * host_seconds))
            rate = sum(launch.operations for launch in launches) / total
            speedup = f"{rate / BF16:.2f}×" if gpu is B200 else ""
            share = layers.share_of_peak(gpu, launches)
            rows.append([name, preset, *times, f"{share:.0%}", f"{rate / 1e12:,.0f}", speedup])
    cli.show(f"\nA block's linear layers, forward and backward, at {tokens:,} tokens, in ms. Modelled.\n")
    header = "GPU", "preset", "quantizers", "GEMMs", "together", "host", "GEMMs / peak", "TFLOPS"
    tables.print_table([*header, f"over BF16's {BF16 / 1e12:,.0f}"], rows)


def print_steps(counts: Counts, host_seconds: float) -> None:
    rows = []
    for preset in "30M", "800M", "7B":
        totals = {}
        for recipe in step.RECIPES:
            seconds, launches = step.step(counts["B200"], PRESETS[preset], recipe)
            totals[recipe] = sum(seconds.values())
            times = (f"{1e3 * each:,.0f}" for each in (*seconds.values(), totals[recipe], launches * host_seconds))
            over = (f"{totals[peer] / totals[recipe]:.2f}×" if peer in totals else "" for peer in ("BF16", "FP8"))
            rows.append([preset, recipe, *times, *over])
    cli.show("\nA whole step of 262,144 tokens on one B200, in ms. The host works beside the GPU. Modelled.\n")
    tables.print_table(["preset", "", *step.PARTS, "step", "host, with no graphs", "over BF16", "over FP8"], rows)


def print_designs(counts: Counts, tokens: int) -> None:
    tilers: dict[str, layers.Tiler] = {
        "as built": layers.our_tiling,
        "without pairs": layers.without_pairs,
        "without bands": layers.without_bands,
    }
    rows = []
    for name, gpu in GPUS.items():
        blocks = [layers.block(gpu, counts[name], PRESETS["7B"], tokens, tiler) for tiler in tilers.values()]
        rows.append([name, *(f"{layers.share_of_peak(gpu, launches):.0%}" for launches in blocks)])
    cli.show(f"\nThe GEMMs' share of the peak, at 7B and {tokens:,} tokens. Modelled.\n")
    tables.print_table(["GPU", *tilers], rows)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = flags.script_parser(__doc__)
    parser.add_argument("--tokens", type=flags.COUNT, default=262_144, help="in one pass (default: 262144)")
    parser.add_argument("--gpu", choices=GPUS, default="B200", help="whose launches are listed (default: B200)")
    parser.add_argument("--preset", choices=PRESETS, default="7B", help="whose launches are listed (default: 7B)")
    args = parser.parse_args(argv)

    counts = {name: count_layer(gpu.arch) for name, gpu in GPUS.items()}
    host_seconds = host.seconds_a_launch()
    for name in ("B200", "RTX 5090"):
        print_counts(name, counts[name])
    cli.show(f"\nThe host takes {1e6 * host_seconds:.0f} µs a launch, without the driver. Measured on this CPU.")
    print_limits(args.gpu, counts, args.preset, args.tokens, host_seconds)
    print_blocks(counts, args.tokens, host_seconds)
    print_designs(counts, args.tokens)
    print_steps(counts, host_seconds)


if __name__ == "__main__":
    main()
