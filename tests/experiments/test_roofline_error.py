"""Other people's measurements, beside what the roofline says of their kernels. docs/roofline.md gives the sources."""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

from experiments.roofline.gpus import B200, B200_FP8, GPU, RTX_5090
from experiments.roofline.limits import MXFP4, Cost, Limits, Product, Tiling, duration, product_limits, stream_limits

RTX_5090_400W = RTX_5090._replace(sustained=1165e12)
NVFP4, MXFP8 = 9 / 16, 33 / 32  # bytes a value
SMALL, WIDE, PAIRED = Tiling(128, 128, 1, band=8), Tiling(128, 256, 1, band=8), Tiling(256, 256, 2, band=8)
TUNED = [SMALL, WIDE, PAIRED]  # a library picks its own tile, and so does the model


class Series(NamedTuple):
    kernel: str
    gpu: GPU
    tilings: list[Tiling]
    value_bytes: float
    result_bytes: int
    tflops: dict[tuple[int, int, int], float]  # measured, for each m, n and k


def _cubes(tflops: dict[int, float]) -> dict[tuple[int, int, int], float]:
    return {(side, side, side): rate for side, rate in tflops.items()}


DEEPGEMM: dict[tuple[int, int, int], float] = {
    (128, 2048, 7168): 328,
    (128, 24576, 1536): 980,
    (512, 2048, 7168): 1178,
    (512, 7168, 2048): 1439,
    (1024, 7168, 2048): 2056,
    (4096, 4096, 7168): 5332,
    (8192, 8192, 8192): 5702,
}
PRODUCTS = [
    Series("Gluon, MXFP4, 128 × 256", B200, [WIDE], MXFP4, 2, _cubes({8192: 4871})),
    Series("Gluon, NVFP4, 128 × 256", B200, [WIDE], NVFP4, 2, _cubes({8192: 4782, 16384: 4837, 32768: 4723})),
    Series("Gluon, NVFP4, pairs", B200, [PAIRED], NVFP4, 2, _cubes({8192: 5730, 16384: 5562, 32768: 5362})),
    Series("Gluon, MXFP8, 128 × 256", B200_FP8, [WIDE], MXFP8, 2, _cubes({8192: 2526, 16384: 2409, 32768: 2469})),
    Series("Gluon, MXFP8, pairs", B200_FP8, [PAIRED], MXFP8, 2, _cubes({8192: 2895, 16384: 2755, 32768: 2633})),
    Series("cuBLAS, NVFP4", B200, TUNED, NVFP4, 2, _cubes({8192: 5590, 16384: 4314, 32768: 4933})),
    Series("DeepGEMM, MXFP4", B200, TUNED, MXFP4, 4, DEEPGEMM),
    Series("QuTLASS, MXFP4", B200, TUNED, MXFP4, 2, {(8192, 57344, 8192): 5040}),
    Series("cuBLAS, NVFP4, RTX 5090", RTX_5090_400W, [SMALL], NVFP4, 2, _cubes({1024: 215, 2048: 763, 4096: 1140})),
]
CASTS = {"torchao, BF16 to MXFP8": 6.3e12, "torchao, the same transposed": 3.9e12}  # bytes a second, on a B200
CAST_BYTES = 16384**2 * (2 + MXFP8)


class Comparison(NamedTuple):
    kernel: str
    shape: tuple[int, ...]
    measured: float  # seconds
    limits: Limits

    @property
    def error(self) -> float:
        """How much longer it took than the model says, as a share of what the model says."""
        return self.measured / duration(self.limits) - 1


def comparisons() -> Iterator[Comparison]:
    """Their threads' instructions are not known, and count as free."""
    for series in PRODUCTS:
        for (m, n, k), tflops in series.tflops.items():
            product = Product(m, n, k, series.result_bytes, series.value_bytes)
            limits = min((product_limits(series.gpu, product, each, Cost()) for each in series.tilings), key=duration)
            yield Comparison(series.kernel, (m, n, k), 2 * m * n * k / (tflops * 1e12), limits)
    for kernel, rate in CASTS.items():
        yield Comparison(kernel, (16384, 16384), CAST_BYTES / rate, stream_limits(B200, CAST_BYTES, Cost()))


def test_the_model_is_near_the_published_timings_and_blames_l2_for_single_blocks():
    errors = [each.error for each in comparisons()]
    for each in comparisons():
        print(f"{each.kernel} {each.shape}: {1e6 * each.measured:,.1f} µs, {each.error:+.0%}")
    assert statistics.median(map(abs, errors)) < 0.12
    assert [f"{summary(errors):+.0%}" for summary in (statistics.median, min, max)] == ["+9%", "-10%", "+48%"]
    gluon = [each for each in comparisons() if each.kernel.startswith("Gluon")]
    assert len(gluon) == 13 and all(-0.05 < each.error < 0.25 for each in gluon)
    assert all((max(each.limits, key=each.limits.get) == "L2") == ("pairs" not in each.kernel) for each in gluon)
