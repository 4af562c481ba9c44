"""The GPU kernels on paper: what limits each launch, and how long it should take.

    python -m experiments.roofline                                # the tables of docs/roofline.md
    python -m experiments.roofline --tokens 32768 --preset 100M

It needs no GPU. Counts come from running the compiled kernels in tests/ptxsim. GPU times are modelled, never measured.
"""

from experiments.common import flags, tables
from experiments.roofline import host, layers, step
from experiments.roofline.counts import count_layer
from experiments.roofline.gpus import B200, GPUS
from model import PRESETS
from nanoquartet import cli


def print_limits(name: str, preset: str, tokens: int, host_seconds: float) -> None:
    shapes = layers.block_layers(PRESETS[preset])
    rows: dict[str, dict[str, str]] = {}
    for launch in layers.block(GPUS[name], count_layer(GPUS[name].arch), PRESETS[preset], tokens):
        waits = ", host" if host_seconds > launch.seconds else ""
        slowest = max(launch.limits, key=launch.limits.__getitem__)
        cell = f"{1e6 * launch.seconds:,.0f} {slowest}{waits}"
        rows.setdefault(launch.name, dict.fromkeys(shapes, ""))[launch.layer] = cell
    cli.show(f"\n{name}, {preset}, {tokens:,} tokens: each launch in µs, and its limit. Modelled.\n")
    tables.print_table(["launch", *shapes], [[launch, *cells.values()] for launch, cells in rows.items()])


def print_blocks(tokens: int) -> None:
    rows = []
    for name, gpu in GPUS.items():
        for preset in "30M", "100M", "200M", "800M", "7B":
            launches = layers.block(gpu, count_layer(gpu.arch), PRESETS[preset], tokens)
            gemms, total = layers.gemm_seconds(launches), sum(launch.seconds for launch in launches)
            times = (f"{1e3 * each:.2f}" for each in (total - gemms, gemms))
            operations = sum(launch.operations for launch in launches)
            rates = f"{operations / gemms / gpu.peak:.0%}", f"{operations / total / 1e12:,.0f}"
            rows.append([name, preset, *times, *rates])
    cli.show(f"\nA block's linear layers, forward and backward, at {tokens:,} tokens, in ms. Modelled.\n")
    tables.print_table(["GPU", "preset", "quantizers", "GEMMs", "GEMMs / peak", "TFLOPS"], rows)


def print_steps(host_seconds: float) -> None:
    rows = []
    for preset in "30M", "800M", "7B":
        totals = {}
        for recipe in step.RECIPES:
            seconds, launches = step.step(count_layer(B200.arch), PRESETS[preset], recipe)
            totals[recipe] = sum(seconds.values())
            times = (f"{1e3 * each:,.0f}" for each in (*seconds.values(), totals[recipe], launches * host_seconds))
            over = (f"{totals[peer] / totals[recipe]:.2f}×" if peer in totals else "" for peer in ("BF16", "FP8"))
            rows.append([preset, recipe, *times, *over])
    cli.show("\nA whole step of 262,144 tokens on one B200, in ms. The host works beside the GPU. Modelled.\n")
    tables.print_table(["preset", "", *step.PARTS, "step", "host, with no graphs", "over BF16", "over FP8"], rows)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = flags.script_parser(__doc__)
    parser.add_argument("--tokens", type=flags.COUNT, default=262_144, help="in one pass (default: 262144)")
    parser.add_argument("--gpu", choices=GPUS, default="B200", help="whose launches are listed (default: B200)")
    parser.add_argument("--preset", choices=PRESETS, default="7B", help="whose launches are listed (default: 7B)")
    args = parser.parse_args(argv)

    host_seconds = host.seconds_a_launch()
    cli.show(f"The host takes {1e6 * host_seconds:.0f} µs a launch, without the driver. Measured on this CPU.")
    print_limits(args.gpu, args.preset, args.tokens, host_seconds)
    print_blocks(args.tokens)
    print_steps(host_seconds)


if __name__ == "__main__":
    main()
