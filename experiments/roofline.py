"""The GPU kernels on paper: what limits each launch, and how long it should take. All is modelled, and nothing timed.

    python -m experiments.roofline
    python -m experiments.roofline --tokens 32768 --preset 100M --gpu "RTX 5090"

The tensor cores, memory, L2 and the instructions each need some time for a launch. They work at once, so it takes the
longest of these, and 5 µs to start. There are no latencies and no host, L2 keeps nothing between launches, and
unswizzled operands are as fast as swizzled ones. Neither shared memory nor its threads' instructions limit our GEMM,
so they are left out. tests/test_roofline.py holds the model against published timings, of which none were held out.

No GEMM can pass `sustained`, which is 69% of a B200's peak and 78% of the others'. At 7B ours reach that.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import quartet
from experiments import common
from nanoquartet import command
from quartet import train
from quartet.model import PRESETS, Config

Limits = dict[str, float]  # a resource -> its seconds


class GPU(NamedTuple):
    sms: int
    clock: float  # Hz. In each, an SM issues instructions for 128 threads
    peak: float  # dense FP4 operations a second, as advertised
    sustained: float  # the most that a large product was measured at: the power limit lowers the clock
    memory: float  # bytes a second, of a copy
    l2: float  # bytes a second
    l2_bytes: int
    team: int = 1  # SMs on one tile
    dies: int = 1  # each keeps its own copy of what its SMs read, in its part of L2


# Quoted measurements: `sustained` and `memory` of the first two from github.com/gau-nernst/gn-kernels, and the B200's
# `l2` from chipsandcheese.com/p/nvidias-b200-keeping-the-cuda-juggernaut. Assumed: the RTX 5090's `l2`, and by scaling
# that card, the Spark's `clock`, `sustained` and `l2`. The rest is advertised, and quoted second-hand.
GPUS = {
    "B200": GPU(148, 1.965e9, 9000e12, 6242e12, 5982e9, 16.8e12, 126 * 2**20, team=2, dies=2),
    "RTX 5090": GPU(170, 2.407e9, 1676e12, 1306e12, 1509e9, 7.9e12, 96 * 2**20),
    "DGX Spark": GPU(48, 2.407e9, 500e12, 390e12, 273e9, 2.2e12, 24 * 2**20),
}
B200, B200_RATES = GPUS["B200"], {"bf16": 1723e12, "fp8": 3172e12}  # likewise the best that others have measured
MXFP4, MASK = 17 / 32, 1 / 8  # bytes a value
# For each value that a quantizer makes: the bytes that it moves, and its instructions on sm_100a. The tests count both.
QUANTIZERS = {
    "x": (2 + MXFP4 + MASK, 14),
    "w": (4 + MXFP4 + MASK, 13.5),
    "dy": (1 + MXFP4, 9),
    "again": (2 * MXFP4, 11.5),
}


def duration(limits: Limits) -> float:
    return 5e-6 + max(limits.values())


def stream(gpu: GPU, moved: float, instructions: float = 0) -> Limits:
    """For a kernel that touches each byte once."""
    return {"memory": moved / gpu.memory, "instructions": instructions / (gpu.sms * gpu.clock * 128)}


def gemm(gpu: GPU, m: int, n: int, k: int, result_bytes: float, band: int, splits: int, size: float = MXFP4) -> Limits:
    """[m, k] @ [n, k]ᵀ, at `size` bytes a value. quartet.schedule explains the band and the splits."""
    side, teams = 128 * gpu.team, gpu.sms // gpu.team
    down, across = math.ceil(m / side), math.ceil(n / side)
    a, b, result, band = m * k * size, n * k * size, m * n * result_bytes * splits, min(band, across)
    waves = down * across * splits / teams
    uneven = min(m, side) * min(n, side) * down * across / (m * n)  # the largest tile, over the mean
    busy = waves / max(math.ceil(waves), uneven)  # the share of the SMs that work: the last wave is not full

    # Into the SMs, each column of tiles loads all of A, and each row all of B. Both SMs of a pair load B's scales.
    loaded = across * a + down * (b + n * k * (gpu.team - 1) / 32)
    # Into L2, A comes once for each band. B comes once, if a band of it can stay while A and the result pass through.
    room, rows_at_once = gpu.l2_bytes / gpu.dies, min(max(1, teams / band), down)
    passing = rows_at_once * side * (k * size / splits + band * side * result_bytes)
    b_fetches = 1 if b * band / across / splits + passing <= room else down / rows_at_once
    fetched = a + b if (a + b) / splits <= room else a * math.ceil(across / band) + b * b_fetches
    return {
        "tensor cores": 2 * m * n * k / min(gpu.sustained, gpu.peak * busy),
        "memory": (fetched + result) / gpu.memory,
        "L2": (loaded + result) / (gpu.l2 * busy),
    }


def layer(gpu: GPU, tokens: int, inputs: int, outputs: int) -> Iterator[tuple[str, Limits]]:
    """Our launches, forward and backward. They take whole blocks of 128 × 128. x is BF16, and w float32."""
    T, K, N = (128 * quartet.tiles(size) for size in (tokens, inputs, outputs))
    quantized = [("x", "x", T * K), ("w", "w", N * K), ("dy, dyᵀ", "dy", 2 * T * N)]
    for name, kind, values in *quantized, ("wᵀ", "again", N * K), ("xᵀ", "again", T * K):
        yield f"quantize {name}", stream(gpu, *(values * each for each in QUANTIZERS[kind]))
    for name, m, n, k, size, mask in ("y", T, N, K, 2, 0), ("dx", T, K, N, 2, MASK), ("dw", N, K, T, 4, MASK):
        _, splits, band = quartet.schedule(m, n, k, gpu.sms, gpu.l2_bytes, gpu.team)
        yield f"gemm {name}", gemm(gpu, m, n, k, mask + (size if splits == 1 else 4), band, splits)
        if splits > 1:  # the parts are float32
            yield f"gemm {name}'s sum", stream(gpu, 4 * m * n * (splits + 1))


def block_layers(config: Config) -> dict[str, tuple[int, int]]:
    """Their inputs and outputs."""
    C, hidden = config.n_embd, config.n_hidden
    return {"qkv": (C, 3 * C), "out": (C, C), "gate_up": (C, 2 * hidden), "down": (hidden, C)}


def _launch(moved: float, seconds: float = 0) -> float:
    return duration(stream(B200, moved) | {"tensor cores": seconds})


def _linear(kind: str, tokens: int, inputs: int, outputs: int) -> float:
    if kind == "fp4":
        return sum(duration(limits) for _, limits in layer(B200, tokens, inputs, outputs))
    x, w, y = tokens * inputs, outputs * inputs, tokens * outputs
    size, seconds = 2 if kind == "bf16" else 1, 2 * tokens * w / B200_RATES[kind]
    gemms = [_launch(size * read + 2 * written, seconds) for read, written in ((x + w, y), (y + w, x), (y + x, w))]
    casts = [6 * w, 6 * w] if kind == "bf16" else [4 * x, 6 * w, 4 * y, 6 * w]  # FP8 is written both ways, in one pass
    return sum(gemms) + sum(map(_launch, casts))


def step(config: Config, blocks: str, head: str) -> dict[str, float]:
    """The seconds of each part, for 512 sequences on a B200 at the default micro-batch. Fusion is perfect."""
    sequences = min(512, 2 ** int(math.log2(0.3 * 180e9 / train.activation_bytes(config, on_gpu=True))))
    T, C, V, passes = sequences * config.seq_len, config.n_embd, config.vocab_size, 512 // sequences
    scores = 2 * T * config.seq_len * C / (B200_RATES["bf16"] / 2)  # causal attention, assumed at half of BF16's rate
    unrounded = 4 * C if blocks == "fp4" else 0  # Quartet reads a norm's float32, and writes its gradient so
    norm = [12 * C + unrounded, 16 * C + unrounded]
    rope = [8 * C, 12 * C]
    swiglu = [6 * config.n_hidden, 10 * config.n_hidden]
    # An FP4 head also has exact rows; their scatter, gather and zeroing, a sector each; and a copy of the gradient.
    exact_rows = _linear("bf16", T, C, V // 32) + sum(_launch(T * V * size) for size in (1, 1, 1, 4))
    parameters, times = config.block_weights + 2 * V * C, passes * config.n_layer
    return {
        "blocks' layers": times * sum(_linear(blocks, T, *shape) for shape in block_layers(config).values()),
        "attention": times * (_launch(8 * T * C, scores) + _launch(16 * T * C, 2.5 * scores)),
        "element-wise": times * sum(_launch(T * size) for size in 2 * norm + rope + swiglu),  # bytes a token
        "head": passes * (_linear(head, T, C, V) + exact_rows * (head == "fp4")),
        "loss": passes * sum(_launch(T * V * size) for size in (2, 4, 6)),  # value, gradient, and padding that
        "optimizer": (passes + 1) * _launch(12 * parameters) + _launch(28 * parameters),  # adding up, clipping, AdamW
    }


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tokens", type=common.COUNT, default=262_144, help="in one pass (default: 262144)")
    parser.add_argument("--gpu", choices=GPUS, default="B200", help="whose launches are listed (default: B200)")
    parser.add_argument("--preset", choices=PRESETS, default="7B", help="whose launches are listed (default: 7B)")
    args = parser.parse_args(argv)

    command.show(f"{args.gpu}, {args.preset}, {args.tokens:,} tokens: each launch in µs, and its limit. Modelled.")
    shapes, cells = block_layers(PRESETS[args.preset]), dict[str, dict[str, str]]()
    for name, shape in shapes.items():
        for launch, limits in layer(GPUS[args.gpu], args.tokens, *shape):
            cell = f"{1e6 * duration(limits):,.0f} {max(limits, key=limits.__getitem__)}"
            cells.setdefault(launch, dict.fromkeys(shapes, ""))[name] = cell
    common.print_table(["Launch", *shapes], [[launch, *row.values()] for launch, row in cells.items()])

    command.show("\nA block's linear layers, forward and backward, in ms. Modelled.")
    rows = []
    for name, gpu in GPUS.items():
        for preset in "30M", "800M", "7B":
            config, seconds = PRESETS[preset], {"quantize": 0.0, "gemm": 0.0}
            for shape in block_layers(config).values():
                for launch, limits in layer(gpu, args.tokens, *shape):
                    seconds[launch.split()[0]] += duration(limits)
            share = 6 * args.tokens * config.block_weights / config.n_layer / seconds["gemm"] / gpu.peak
            rows.append([name, preset, *(f"{1e3 * each:.2f}" for each in seconds.values()), f"{share:.0%}"])
    common.print_table(["GPU", "Preset", "Quantizers", "GEMMs", "GEMMs / peak"], rows)

    command.show("\nA whole step of 262,144 tokens on one B200, with --compile, in ms. Modelled.")
    rows = []
    for preset in "30M", "800M", "7B":
        steps = {name: step(PRESETS[preset], name.lower(), "bf16") for name in ("BF16", "FP8", "FP4")}
        steps["--head fp4"] = step(PRESETS[preset], "fp4", "fp4")
        for name, parts in steps.items():
            total = sum(parts.values())
            over = (f"{sum(steps[peer].values()) / total:.2f}×" for peer in ("BF16", "FP8"))
            rows.append([preset, name, *(f"{1e3 * each:,.0f}" for each in (*parts.values(), total)), *over])
    common.print_table(["Preset", "", *parts, "Step", "Over BF16", "Over FP8"], rows)


if __name__ == "__main__":
    main()
