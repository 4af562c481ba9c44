"""The model of experiments/roofline, against the simulator and a cache."""

from collections import OrderedDict

import pytest
import torch

from cuda_support import teams
from experiments.roofline import __main__ as roofline
from experiments.roofline import counts, layers, limits, step
from experiments.roofline.gpus import B200, RTX_5090, SPARK
from experiments.roofline.layers import our_tiling
from experiments.roofline.limits import Cost, Product, Tiling
from nanoquartet import kernels
from nanoquartet.kernels.packed import tiles
from quartet import model
from support import need, need_program

if not need("cuda.pathfinder").find_nvidia_binary_utility("nvdisasm"):
    need_program("nvdisasm")

RESOURCES = "tensor cores", "memory", "L2", "shared memory", "instructions"
BF16 = 1450e12  # operations a second of torch's large products on a B200, as QuTLASS measured them


def without_pairs(gpu, product):
    return our_tiling(gpu._replace(arch="sm_120a"), product)


def without_bands(gpu, product):
    return our_tiling(gpu, product)._replace(band=tiles(product.n))


@pytest.mark.parametrize("arch, gpu", [("sm_100a", B200), ("sm_120a", RTX_5090)])
def test_the_model_loads_what_the_simulator_does(arch, gpu):
    with counts.simulated_gpu(arch) as simulated:
        kernels.gemm(counts.zeros(256, 128, arch), counts.zeros(384, 128, arch), torch.bfloat16)
    product = Product(256, 384, 128)
    tiling = our_tiling(gpu, product)
    assert tiling.team == teams(arch, 1)
    assert limits.loaded_bytes(product, tiling) == simulated.launches[0].bytes_read


def test_the_quantizers_move_each_byte_once_within_their_instructions():
    counted = counts.count_layer(B200.arch)
    for name, most in {"quantize x": 13, "quantize w": 13, "quantize dy, dyᵀ": 8.5, "requantize": 11}.items():
        launch, cost, _ = counted[name]
        values = counts.SIDE**2 * (2 if "dy" in name else 1)
        assert launch.bytes_read + launch.bytes_written == pytest.approx(values * layers.BYTES[name], rel=0.01)
        assert launch.sectors == launch.least_sectors and launch.bank_conflicts == 0
        assert cost.float_operations >= 5 + 2  # the butterflies, the signs and the scale
        assert cost.float_operations / 2 < cost.instructions < most


def fetched_by_a_cache(gpu, product, tiling):
    """Each wave of jobs goes along K in step, through a cache of blocks that drops the least recently used."""
    down, across, steps = product.m // 128, product.n // 128, product.k // 128
    bands = [range(first, min(first + tiling.band, across)) for first in range(0, across, tiling.band)]
    jobs = [(row, col) for band in bands for row in range(down) for col in band]
    cache, fetched = OrderedDict(), 0

    def miss(block):
        missed = cache.pop(block, True)
        cache[block] = False
        if len(cache) * 8704 > gpu.l2_bytes:
            cache.popitem(last=False)
        return missed

    for first in range(0, len(jobs), gpu.sms):
        wave = jobs[first : first + gpu.sms]
        for k in range(steps):
            fetched += sum(miss(("a", row, k)) + miss(("b", col, k)) for row, col in wave)
        for job in wave:
            for part in range(4):  # a tile of BF16 takes the room of four blocks
                miss((job, part))
    return fetched * 8704


@pytest.mark.parametrize("tiler", [our_tiling, without_bands])
@pytest.mark.parametrize("shape", [(8192, 22_016, 4096), (8192, 4096, 22_016), (3072, 3072, 65_536), (8192, 1920, 640)])
def test_the_model_fetches_about_what_a_cache_does(shape, tiler):
    product = Product(*shape)
    tiling = tiler(SPARK, product)._replace(splits=1)
    assert limits.fetched_bytes(SPARK, product, tiling) == pytest.approx(
        fetched_by_a_cache(SPARK, product, tiling), rel=0.2
    )


def test_the_last_wave_and_a_half_tile_leave_sms_idle():
    paired = Tiling(256, 256, 2, band=8)
    assert limits.busy_share(B200, Product(74 * 256, 256, 128), paired) == 1
    assert limits.busy_share(B200, Product(75 * 256, 256, 128), paired) == 75 / 148
    assert limits.busy_share(B200, Product(37 * 256, 384, 128), paired) == 0.75


def test_a_pair_of_floats_is_one_instruction_but_two_operations():
    second = 148 * 1.965e9 * 128
    for cost in Cost(instructions=second, float_operations=1), Cost(instructions=second / 2, float_operations=second):
        assert limits.stream_limits(B200, 0, cost)["instructions"] == pytest.approx(1)


def test_pairs_and_bands_lift_the_modelled_7b_block(monkeypatch):
    counted, config = counts.count_layer(B200.arch), model.PRESETS["7B"]

    def share(gpu, tiler):
        monkeypatch.setattr(layers, "our_tiling", tiler)
        launches = layers.block(gpu, counted, config, 262_144)
        return sum(launch.operations for launch in launches) / layers.gemm_seconds(launches) / gpu.peak

    launches = layers.block(B200, counted, config, 262_144)
    operations = sum(launch.operations for launch in launches)
    assert operations == 6 * 262_144 * config.block_weights / config.n_layer
    assert operations / sum(launch.seconds for launch in launches) > 3.3 * BF16
    assert share(B200, without_pairs) < 0.45 < 0.65 < share(B200, our_tiling)
    assert 2 * share(SPARK, without_bands) < share(SPARK, our_tiling)
    assert [share(B200, without_pairs), share(SPARK, without_bands)] == pytest.approx([0.43, 0.31], abs=0.01)


def test_a_whole_step_counts_every_operation_and_gains_less_than_its_layers():
    counted = counts.count_layer(B200.arch)
    gains = []
    for config in model.PRESETS["30M"], model.PRESETS["7B"]:
        plain, ours = (step.step(counted, config, recipe)[0] for recipe in ("BF16", "Quartet"))
        for part, weights in {"blocks' layers": config.block_weights, "head": 50257 * config.n_embd}.items():
            assert 1 <= plain[part] / (6 * 262_144 * weights / step.RATES["bf16"]) < 1.5  # the casts add some
        assert all(plain[part] == ours[part] > 0 for part in ("attention", "head", "loss", "optimizer"))
        gains.append(sum(plain.values()) / sum(ours.values()))
        assert gains[-1] < plain["blocks' layers"] / ours["blocks' layers"]
    assert gains[0] < gains[1]


def test_the_command_names_the_limit_of_each_launch(monkeypatch, capsys):
    monkeypatch.setattr(roofline, "count_layer", lambda arch: counts.count_layer(B200.arch))
    roofline.main(["--preset", "30M", "--tokens", "1000"])
    table = capsys.readouterr().out.split("its limit. Modelled.")[1].split("\n\n")[1].splitlines()[2:]
    cells = [cell.strip() for line in table for cell in line.split("|")[2:-1] if cell.strip()]
    assert len(cells) >= 32 and all(cell.split(" ", 1)[1].removesuffix(", host") in RESOURCES for cell in cells)
    assert any(cell.endswith("host") for cell in cells)
