"""A whole training step of a preset on one B200, as `train.py --compile` runs it."""

from functools import partial

from experiments.roofline import layers
from experiments.roofline.counts import Count
from experiments.roofline.gpus import B200, B200_FP8
from experiments.roofline.limits import START, Product
from model import Config
from nanoquartet.kernels.packed import TILE, tiles
from nanoquartet.training.memory import default_micro_batch

SEQUENCES = 512  # in a step of every preset
GPU_BYTES = 180e9
RATES = {"bf16": 1723e12, "fp8": B200_FP8.sustained}  # as for FP4, the best that others have measured
ATTENTION_RATE = RATES["bf16"] / 2  # assumed
RECIPES = {"BF16": ("bf16", "bf16"), "FP8": ("fp8", "bf16"), "Quartet": ("fp4", "bf16"), "--head fp4": ("fp4", "fp4")}
PARTS = "blocks' layers", "attention", "element-wise", "head", "loss", "optimizer"


def _launch(moved: float, seconds: float = 0) -> float:
    return START + max(seconds, moved / B200.memory)


def _linear(counts: dict[str, Count], kind: str, tokens: int, inputs: int, outputs: int) -> list[float]:
    """The launches of one layer, forward and backward."""
    if kind == "fp4":
        product = Product(tiles(tokens) * TILE, tiles(outputs) * TILE, inputs)
        return [launch.seconds for launch in layers.one_layer(B200, counts, "", product)]
    x, w, y = tokens * inputs, outputs * inputs, tokens * outputs
    size, seconds = 2 if kind == "bf16" else 1, 2 * tokens * w / RATES[kind]
    gemms = [_launch(size * read + 2 * written, seconds) for read, written in ((x + w, y), (y + w, x), (y + x, w))]
    casts = [6 * w, 6 * w] if kind == "bf16" else [4 * x, 6 * w, 4 * y, 6 * w]  # FP8 is written both ways, in one pass
    return gemms + [_launch(moved) for moved in casts]


def step(counts: dict[str, Count], config: Config, recipe: str) -> tuple[dict[str, float], int]:
    """The seconds of each part, and the launches that the host makes if the blocks run as no graphs."""
    blocks, head = RECIPES[recipe]
    sequences = min(SEQUENCES, default_micro_batch(config, GPU_BYTES))
    tokens, passes = sequences * config.seq_len, SEQUENCES // sequences
    C, hidden, V = config.n_embd, config.n_hidden, config.vocab_size
    seconds = dict.fromkeys(PARTS, 0.0)
    launches = 0

    def add(times: float, part: str, durations: list[float]) -> None:
        nonlocal launches
        seconds[part] += times * sum(durations)
        launches += round(times * len(durations))

    each_block = partial(add, passes * config.n_layer)
    for inputs, outputs in layers.block_layers(config).values():
        each_block("blocks' layers", _linear(counts, blocks, tokens, inputs, outputs))
    scores = 2 * tokens * config.seq_len * C / ATTENTION_RATE  # two products, of which causality saves half
    each_block("attention", [_launch(8 * tokens * C, scores), _launch(16 * tokens * C, 2.5 * scores)])
    unrounded = 4 * C if blocks == "fp4" else 0  # Quartet reads a norm's float32, and writes its gradient so
    norm, rope, swiglu = [12 * C + unrounded, 16 * C + unrounded], [8 * C, 12 * C], [6 * hidden, 10 * hidden]
    each_block("element-wise", [_launch(tokens * moved) for moved in 2 * norm + rope + swiglu])  # bytes a token

    each_pass = partial(add, passes)
    each_pass("head", _linear(counts, head, tokens, C, V))
    if head == "fp4":  # the exact rows; their scatter, gather and zeroing, a sector each; a copy of the gradient
        each_pass("head", _linear(counts, "bf16", tokens, C, V // 32) + [_launch(tokens * V * b) for b in (1, 1, 1, 4)])
    each_pass("loss", [_launch(tokens * V * b) for b in (2, 4, 6)])  # value, gradient, and padding that

    parameters = config.block_weights + 2 * V * C
    add(passes, "optimizer", [_launch(12 * parameters)])  # accumulating
    add(1, "optimizer", [_launch(12 * parameters), _launch(28 * parameters)])  # clipping, and AdamW
    return seconds, launches
