"""Our launches for the linear layers of one transformer block, forward and backward, through the model."""

from collections.abc import Iterator
from typing import NamedTuple

from experiments.bench.layers import block_layers
from experiments.roofline.counts import Count
from experiments.roofline.gpus import GPU
from experiments.roofline.limits import MXFP4, Cost, Limits, Product, Tiling, duration, product_limits, stream_limits
from model import Config
from nanoquartet.kernels.packed import TILE, tiles
from nanoquartet.kernels.schedule import Machine, schedule

MASK = 1 / 8  # bytes a value
# What a quantizer must read and write, for each value that it makes.
BYTES = {
    "quantize x": 2 + MXFP4 + MASK,
    "quantize w": 4 + MXFP4 + MASK,
    "quantize dy, dyᵀ": 1 + MXFP4,
    "requantize": 2 * MXFP4,
}


class Launch(NamedTuple):
    layer: str
    name: str
    limits: Limits
    operations: int = 0  # of a product

    @property
    def seconds(self) -> float:
        return duration(self.limits)


def our_tiling(gpu: GPU, product: Product) -> Tiling:
    team = 2 if gpu.tcgen05 else 1
    plan = schedule(product.m, product.n, product.k, Machine(gpu.sms, gpu.l2_bytes, team))
    return Tiling(team * TILE, team * TILE, team, plan.band, plan.splits)


def one_layer(gpu: GPU, counts: dict[str, Count], layer: str, y: Product) -> Iterator[Launch]:
    tokens, outputs, inputs = y.m, y.n, y.k

    def quantizer(kind: str, values: int, of: str = "") -> Launch:
        return Launch(layer, kind + of, stream_limits(gpu, values * BYTES[kind], counts[kind].each_value.times(values)))

    def gemm(name: str, product: Product) -> Iterator[Launch]:
        tiling, values = our_tiling(gpu, product), product.m * product.n
        if tiling.splits > 1:  # the parts are float32
            product = product._replace(result_bytes=4 + product.result_bytes % 1)
        last_step = counts[name].each_value.times(values * tiling.splits)
        threads = last_step.plus(counts[name].each_multiply_add.times(values * product.k))
        yield Launch(layer, name, product_limits(gpu, product, tiling, threads), 2 * values * product.k)
        if tiling.splits > 1:
            yield Launch(layer, f"{name}'s sum", stream_limits(gpu, 4 * values * (tiling.splits + 1), Cost()))

    yield quantizer("quantize x", tokens * inputs)
    yield quantizer("quantize w", outputs * inputs)
    yield from gemm("gemm y", y)
    yield quantizer("quantize dy, dyᵀ", 2 * tokens * outputs)
    yield quantizer("requantize", outputs * inputs, of=" wᵀ")
    yield from gemm("gemm dx", Product(tokens, inputs, outputs, result_bytes=2 + MASK))
    yield quantizer("requantize", tokens * inputs, of=" xᵀ")
    yield from gemm("gemm dw", Product(outputs, inputs, tokens, result_bytes=4 + MASK))


def block(gpu: GPU, counts: dict[str, Count], config: Config, tokens: int) -> list[Launch]:
    """The model takes whole blocks of 128 × 128, as the kernels do. A preset's widths are such already."""
    launches: list[Launch] = []
    for layer, (inputs, outputs) in block_layers(config).items():
        launches += one_layer(gpu, counts, layer, Product(tiles(tokens) * TILE, outputs, inputs))
    return launches


def gemm_seconds(launches: list[Launch]) -> float:
    return sum(launch.seconds for launch in launches if launch.name.startswith("gemm"))
