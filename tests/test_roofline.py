"""The roofline, against our kernels in the simulator, against a cache, and against timings that others published."""

import re
import shutil
import statistics
import subprocess
from collections import OrderedDict

import pytest
import torch

import ptxsim
import quartet
from experiments import roofline
from experiments.roofline import B200, GPUS, MXFP4
from quartet.model import PRESETS
from support import missing, need


def machine_instructions(code, executed):
    """How many the warps execute. An estimate, since the simulator runs PTX and not machine code.

    A stretch of machine code with no branch or label in it runs as often as most of the PTX lines that it came from.
    """
    stretches, line = [[]], 0
    for number, label, opcode in re.findall(r"line (\d+)|^(\S+):$|\*/\s+(?:@!?\w+ )?([A-Z][\w]+)", code, re.M):
        line = int(number or line)
        if opcode and opcode != "NOP" and line in executed:
            stretches[-1].append(executed[line])
        if label or opcode in ("BRA", "EXIT"):
            stretches.append([])
    return sum(len(stretch) * statistics.median_low(stretch) for stretch in stretches if stretch)


def test_the_quantizers_move_and_execute_what_the_model_says():
    program = need("cuda.pathfinder").find_nvidia_binary_utility("nvdisasm") or shutil.which("nvdisasm")
    listing = subprocess.check_output(
        [program or missing("nvdisasm"), "-c", "-gp", quartet.cubin("sm_100a")], text=True
    )
    code = dict(section.split(":", 1) for section in listing.split("\n.text.")[1:])["quantize"]
    w, signs, rtn = torch.randn(128, 128), torch.ones(32), quartet.Recipe.dx
    with ptxsim.gpu("sm_100a", sms=1) as gpu:
        x_q = quartet.quantize(w.bfloat16(), backend="cuda")
        quartet.quantize(w, backend="cuda")
        quartet._quantize_both(w.bfloat16(), rtn, rtn, "sm_100a", signs)
        quartet._requantize(x_q, "rtn", rtn, signs)
    counted = {}
    for (kind, (moved, _)), launch in zip(roofline.QUANTIZERS.items(), gpu.launches, strict=True):
        values = w.numel() * (2 if kind == "dy" else 1)
        assert launch.bytes_read + launch.bytes_written == pytest.approx(values * moved, rel=0.01)
        assert launch.sectors == launch.least_sectors and launch.bank_conflicts == 0
        counted[kind] = 32 * machine_instructions(code, launch.executed) / values
    modelled = {kind: instructions for kind, (_, instructions) in roofline.QUANTIZERS.items()}
    assert counted == pytest.approx(modelled, rel=0.15)  # each version of NVRTC has its own


def fetched_by_a_cache(gpu, m, n, k, band):
    """Each wave of jobs goes along K in step, through a cache of blocks that drops the least recently used."""
    bands = [range(first, min(first + band, n // 128)) for first in range(0, n // 128, band)]
    jobs = [(row, col) for columns in bands for row in range(m // 128) for col in columns]
    cache, fetched = OrderedDict(), 0

    def miss(block):
        missed = cache.pop(block, True)
        cache[block] = False
        if len(cache) * 8704 > gpu.l2_bytes:
            cache.popitem(last=False)
        return missed

    for first in range(0, len(jobs), gpu.sms):
        wave = jobs[first : first + gpu.sms]
        for step in range(k // 128):
            fetched += sum(miss(("a", row, step)) + miss(("b", col, step)) for row, col in wave)
        for job in wave:
            for part in range(4):  # a tile of BF16 takes the room of four blocks
                miss((job, part))
    return fetched * 8704


@pytest.mark.parametrize("m, n, k", [(8192, 22_016, 4096), (3072, 3072, 65_536), (8192, 1920, 640)])
def test_the_model_fetches_about_what_a_cache_does(m, n, k):
    gpu = GPUS["DGX Spark"]
    for band in quartet.schedule(m, n, k, gpu.sms, gpu.l2_bytes, 1)[2], n // 128:
        fetched = roofline.gemm(gpu, m, n, k, 2, band, 1)["memory"] * gpu.memory - 2 * m * n
        assert fetched == pytest.approx(fetched_by_a_cache(gpu, m, n, k, band), rel=0.2)


def test_the_model_is_near_the_published_timings_of_other_kernels():
    """Quoted TFLOPS, by (m, n, k) or by the side of a cube. All are from github.com:

    Gluon and cuBLAS   triton-lang/triton/pull/9697, and its python/tutorials/gluon/11-tcgen05-mma-scaled.py
    DeepGEMM           deepseek-ai/DeepGEMM/pull/348
    QuTLASS            IST-DASLab/qutlass
    the RTX 5090       gau-nernst/gn-kernels, at 400 W
    torchao's casts    pytorch/ao/blob/534bea57e/torchao/prototype/mx_formats/README.md
    """
    nvfp4, mxfp8, fp8 = 9 / 16, 33 / 32, B200._replace(peak=4500e12, sustained=3172e12)
    deepgemm = {(128, 2048, 7168): 328, (128, 24576, 1536): 980, (512, 2048, 7168): 1178, (512, 7168, 2048): 1439}
    deepgemm |= {(1024, 7168, 2048): 2056, (4096, 4096, 7168): 5332, 8192: 5702}
    products = [  # the GPU, the teams that the kernel may choose, and the bytes of an operand's and a result's value
        (B200, [2], nvfp4, 2, {8192: 5730, 16384: 5562, 32768: 5362}),  # Gluon
        (fp8, [2], mxfp8, 2, {8192: 2895, 16384: 2755, 32768: 2633}),  # Gluon
        (B200, [1, 2], nvfp4, 2, {8192: 5590, 16384: 4314, 32768: 4933}),  # cuBLAS
        (B200, [1, 2], MXFP4, 4, deepgemm),
        (B200, [1, 2], MXFP4, 2, {(8192, 57344, 8192): 5040}),  # QuTLASS
        (GPUS["RTX 5090"]._replace(sustained=1165e12), [1], nvfp4, 2, {1024: 215, 2048: 763, 4096: 1140}),  # cuBLAS
    ]
    moved = 16384**2 * (2 + mxfp8)
    errors = [moved / rate / roofline.duration(roofline.stream(B200, moved)) - 1 for rate in (6.3e12, 3.9e12)]
    for gpu, teams, size, result_bytes, rates in products:
        for shape, tflops in rates.items():
            m, n, k = shape if isinstance(shape, tuple) else (shape,) * 3
            limits = [roofline.gemm(gpu._replace(team=team), m, n, k, result_bytes, 8, 1, size) for team in teams]
            errors.append(2 * m * n * k / (tflops * 1e12) / min(map(roofline.duration, limits)) - 1)
    summary = [len(errors), *(f"{each(errors):+.0%}" for each in (statistics.median, min, max))]
    assert summary == [22, "+12%", "-10%", "+48%"]  # as docs/speed.md has them


def test_a_step_counts_every_operation_and_gains_less_than_its_layers(capsys):
    for config in PRESETS["30M"], PRESETS["7B"]:
        assert config.n_layer * sum(a * b for a, b in roofline.block_layers(config).values()) == config.block_weights
        plain, ours = (roofline.step(config, kind, "bf16") for kind in ("bf16", "fp4"))
        for part, weights in {"blocks' layers": config.block_weights, "head": 50257 * config.n_embd}.items():
            assert 1 <= plain[part] / (6 * 262_144 * weights / roofline.B200_RATES["bf16"]) < 1.5  # the casts add some
        assert 1 < sum(plain.values()) / sum(ours.values()) < plain["blocks' layers"] / ours["blocks' layers"]
    roofline.main(["--preset", "30M", "--tokens", "1000", "--gpu", "rtx 5090"])
    assert len(re.findall(r"\d (?:tensor cores|memory|L2|instructions)", capsys.readouterr().out)) >= 32
