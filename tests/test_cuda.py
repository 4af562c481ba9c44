"""The values that mxfp4.cu computes, in the simulator. Where there is a GPU, most tests run on that too."""

import functools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import ptxsim
import quartet
from cuda_support import (
    EVERY_KIND,
    NATIVE,
    REAL,
    SIGNS,
    SOURCE,
    assert_gradient_matches,
    assert_layer_matches,
    assert_product_matches,
    assert_same_sums,
    both_ways,
    device_of,
    layer,
    normal,
    packed,
    product_of,
    requantized,
    reshaped,
    target,
    teams,
)
from quartet import CODE_BYTES, model


@pytest.fixture(autouse=True)
def exact_reference():
    """With its products in float64, the reference does not depend on this machine's BLAS."""
    before = torch.backends.mkldnn.matmul.fp32_precision
    torch.backends.mkldnn.matmul.fp32_precision = "tf32"  # which quartet.py goes around
    yield
    torch.backends.mkldnn.matmul.fp32_precision = before


# ---- The layer


@pytest.mark.parametrize("arch", ["sm_120a", "sm_90"])
def test_a_nearly_empty_last_group(arch):
    x = normal(5, 162)
    with device_of(arch) as device:
        got = quartet.quantize(x.to(device), "quest", SIGNS, "cuda")
        product = quartet.matmul(got, got).cpu()
    want = quartet.quantize(x, "quest", SIGNS, "reference")
    torch.testing.assert_close(got.dequantize().cpu(), want.dequantize())
    torch.testing.assert_close(product, quartet.matmul(want, want))


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_ragged_layer_with_more_tiles_than_blocks(arch):
    assert_layer_matches(arch, (131, 170, 39), {"sms": 1})


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_bf16_layer_with_the_other_methods(arch):
    assert_layer_matches(arch, (33, 64, 96), dtype=torch.bfloat16, fwd="rtn", bwd="quest-rms")


@pytest.mark.parametrize("arch", EVERY_KIND)
@pytest.mark.parametrize("recipe", ["rotation=0", "quest-rms:quest,dw.rotation=0,mask=off"])
def test_with_no_rotation_the_kernels_still_run(arch, recipe):
    assert_layer_matches(arch, (33, 64, 40), recipe=recipe)
    with ptxsim.gpu("sm_100a" if arch == "real" else arch) as gpu:
        gpu.blocks = lambda count: []
        quartet.linear(normal(8, 32), normal(8, 32), recipe=recipe, backend="cuda")
    assert [launch.name for launch in gpu.launches[:2]] == ["quantize"] * 2 and len(gpu.launches) == 3


@pytest.mark.parametrize("method", ["quest", "quest-rms", "rtn"])
def test_quantizer_with_no_rotation_matches_the_reference(method):
    x, p = awkward_rows(), quartet.Product(method, method, rotation=0)
    with ptxsim.gpu("sm_100a"):
        got = quartet._quantize(x, method, p, "sm_100a")
    want = quartet._quantize(x, method, p, "reference")
    torch.testing.assert_close(got.dequantize(), want.dequantize(), rtol=1e-6, atol=0, equal_nan=True)
    assert torch.equal(got.unclipped(), want.unclipped())


@pytest.mark.parametrize(
    "recipe, in_bf16",
    [("mxfp8", 3), ("group=16", 3), ("nvfp4,bwd=fp4-nv", 3), ("fwd=four-over-six", 1), ("fwd=int8-fp32", 0)],
)
def test_other_codes_are_multiplied_in_bf16_where_that_is_exact(recipe, in_bf16):
    with ptxsim.gpu("sm_120a") as gpu:
        got, line = layer("cuda", 33, 64, 40, recipe=recipe), quartet.describe(recipe=recipe, backend="cuda")
    for each, want in zip(got, layer("reference", 33, 64, 40, recipe=recipe)):
        assert_same_sums(each, want)
    assert gpu.products == [torch.bfloat16] * in_bf16
    native = sum(launch.name == "gemm" for launch in gpu.launches)
    assert native == (2 if recipe.startswith("fwd") else 0) and ("native FP4 in dx, dw;" in line) == (native == 2)
    assert ("native" in line) == (native > 0)


def losses(backend, device, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(quartet, "_coin_flips", lambda dy, count: torch.rand(count).round().to(dy.device))
    config = model.Config(n_layer=1, n_embd=32, n_head=2, seq_len=16, vocab_size=16, mlp_width=64)
    llama = model.Llama(config, functools.partial(quartet.QuartetLinear, backend=backend)).to(device)
    optimizer, tokens = torch.optim.SGD(llama.parameters(), lr=1.0), torch.arange(34, device=device).view(2, 17) % 16
    results = []
    for step in range(3):
        loss = F.cross_entropy(llama(tokens[:, :-1]).flatten(0, 1), tokens[:, 1:].flatten())
        results.append(loss.item())
        if step < 2:
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return results


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_training_follows_the_cpu_backend(arch, monkeypatch):
    want = losses("cpu", "cpu", monkeypatch)
    with device_of(arch) as device:
        got = losses("cuda", device, monkeypatch)
    # On a GPU, torch's own attention and norms round differently, and that moves a few codes.
    assert got == pytest.approx(want, rel=1e-2 if arch == "real" else 1e-4)
    assert want[-1] < 0.9 * want[0]


# ---- The quantizers


def awkward_rows():
    """Rows of 64 values: ordinary ones over 70 decades, then the special cases."""
    x = normal(100, 64) * torch.logspace(-35, 35, 100)[:, None]
    x[0], x[1], x[2] = 0, 1e-42, SIGNS.repeat(2) * 3
    x[3, 0], x[4, 31], x[5, 40], x[6, 63] = math.nan, math.inf, -math.inf, 1e37
    x[7, 9], x[8] = math.nan, normal(64) + 40
    return x


@pytest.mark.parametrize("method", ["quest", "quest-rms", "rtn"])
@pytest.mark.parametrize("arch", EVERY_KIND)
def test_quantizer_matches_the_reference(arch, method):
    x = awkward_rows()
    with device_of(arch) as device:
        q = quartet.quantize(x.to(device), method, SIGNS, backend="cuda")
    got, want = q.dequantize().cpu(), quartet.quantize(x, method, SIGNS, backend="reference")
    torch.testing.assert_close(got, want.dequantize(), rtol=1e-6, atol=0, equal_nan=True)
    assert torch.equal(q.unclipped().cpu(), want.unclipped())
    assert got[0].eq(0).all() and got[1:3].isfinite().all()
    assert got[3:6].isnan().sum(1).tolist() == [32] * 3


@pytest.mark.parametrize(
    "rows, dtype", [(24, torch.bfloat16), (31, torch.bfloat16), (28, torch.float32), (31, torch.float32)]
)
@pytest.mark.parametrize("arch", ["sm_100a", *REAL])
def test_a_patch_that_lacks_only_its_last_load(arch, rows, dtype):
    x = normal(32, 32).to(dtype)
    with device_of(arch) as device:
        q = quartet.quantize(x.to(device)[:rows].T, "rtn", backend="cuda")
    want = quartet.quantize(x[:rows].T, "rtn", backend="reference")
    torch.testing.assert_close(q.dequantize().cpu(), want.dequantize(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_ties_go_to_the_even_code(arch):
    ties = torch.tensor([0.25, 1.25, 1.75, 2.5, 3.5, 5, 7])
    x = torch.tensor([3.0, -3.0]).repeat(14, 16)  # σ ≈ 3, so that s = 1
    x[:, 7] = torch.cat([ties, -ties])
    with device_of(arch) as device:
        q = quartet._quantize(x.to(device), "quest", quartet.Product("quest", rotation=0), target(device))
    assert q.dequantize()[:, 7].tolist() == [0, 1, 2, 2, 4, 4, 6, 0, -1, -2, -2, -4, -4, -6]


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_sr_draws_the_cpu_backends_noise_in_both_orientations(arch, monkeypatch):
    x = normal(130, 40)
    with device_of(arch) as device:
        monkeypatch.setattr(torch, "randint", lambda *_, **options: torch.tensor([1234], **options))
        both = both_ways(x.to(device), "sr", target(device), SIGNS.to(device))
    for q, source in zip(both, (x, x.T)):
        got, (_, scale, _) = q.dequantize().cpu(), quartet.QUANTIZERS["rtn"](h := quartet.rotate(source, SIGNS))
        assert torch.equal(got, quartet.quantize(source, "sr", SIGNS, backend="cpu").dequantize())
        error = (got.view_as(h) - h) / scale
        assert error.abs().max() < 2 and error.mean().abs() < 0.02
        assert not torch.equal(got, quartet.quantize(source, "rtn", SIGNS, backend="cpu").dequantize())


@pytest.mark.parametrize("arch", ["sm_100a", "sm_120a", "sm_90"])
def test_padding_that_starts_as_0xff_is_all_written(arch):
    with ptxsim.gpu(arch):
        assert torch.empty(4, dtype=torch.uint8).tolist() == [255] * 4
        q = quartet.quantize(normal(3, 5), backend="cuda")
    whole = reshaped(q, (128, 128))
    assert whole.dequantize()[3:].eq(0).all() and whole.dequantize()[:, 32:].eq(0).all()
    assert not any(t.untyped_storage().unwritten.any() for t in (q.blocks, q.bits, q.values) if t is not None)


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_the_smallest_scale_and_nan_are_read_back(arch):
    x = normal(64, 64) * 2.0**-126
    x[40, 50] = math.nan
    with device_of(arch) as device:
        q = quartet.quantize(x.to(device), "rtn", backend="cuda")
        got = requantized(q, SIGNS.to(device)).dequantize().cpu()
    values = q.dequantize().cpu()
    assert q.blocks[..., CODE_BYTES:].unique().tolist() == [0, 255] and values.count_nonzero() > 3000
    want = quartet.quantize(values.T, "rtn", SIGNS, backend="reference").dequantize()
    torch.testing.assert_close(got, want, rtol=1e-5, atol=0, equal_nan=True)
    if q.values is not None:
        torch.testing.assert_close(q.values[:64, :64].cpu().float() * 4 / 3, values, rtol=1e-5, atol=0, equal_nan=True)


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_the_largest_scale_gives_way_to_the_one_below(arch):
    """A group that H leaves as it is, and flat enough to stay finite although its RMS asks for a scale of 2^127."""
    flat = torch.tensor([1.0, 1, 1, -1])
    x = 3.25e38 * functools.reduce(torch.kron, [flat, flat, torch.tensor([1, 2**0.5 - 1])])
    with device_of(arch) as device:
        q = quartet.quantize(x[None].to(device), "quest-rms", backend="cuda")
    assert q.blocks[0, 0, CODE_BYTES] == 253
    assert torch.equal(q.dequantize()[0, 1::2].cpu(), x[1::2].sign() * 1.5 * 2.0**126)


# ---- The GEMM alone


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_nan_reaches_its_row_and_column_only(arch):
    x, w = normal(20, 64), normal(32, 64)
    x[3, 40], w[5, 0] = math.nan, math.inf
    with device_of(arch) as device:
        nan = quartet.matmul(packed(x, "quest", device), packed(w, "quest", device)).isnan().cpu()
    assert torch.equal(nan, (torch.arange(20) == 3)[:, None] | (torch.arange(32) == 5))


@pytest.mark.parametrize("arch", EVERY_KIND)
def test_nan_stays_where_the_mask_is_zero(arch):
    x = normal(20, 32)
    x[3, 0] = math.nan
    with device_of(arch) as device:
        a, b = packed(x, "rtn", device), packed(normal(32, 32), "rtn", device)
        all_clipped = packed(normal(20, 32), "quest", device)
        all_clipped.bits.zero_()
        got = quartet._gradient(a, b, all_clipped).cpu()
    assert got[3].isnan().all() and got[:3].eq(0).all() and got[4:].eq(0).all()


@pytest.mark.parametrize("arch, k", [("sm_100a", 21), ("sm_120a", 7), *[(arch, 21) for arch in REAL]])
def test_a_k_that_wraps_the_ring_twice(arch, k):
    assert "STAGES = TCGEN05 ? 5 : 3, DEPTH = TCGEN05 ? 2 : 1" in SOURCE
    with device_of(arch, seed=1) as device:
        assert_product_matches(device, 5, 7, k * 128)


def test_each_accumulator_takes_a_whole_tile_beside_the_scales_of_every_stage():
    with device_of("sm_100a") as device:
        assert_product_matches(device, 129, 416, 10 * 128)


@pytest.mark.parametrize("arch", [*NATIVE, *REAL])
def test_split_k_with_mask_and_inverse_hadamard(arch):
    with device_of(arch, sms=teams(arch, 2)) as device:
        assert quartet.schedule(40, 64, 33 * 128, teams(arch, 2), 2**20, teams(arch, 1))[1] == 2
        assert_gradient_matches(device, 40, 64, 33 * 128)


@pytest.mark.parametrize("arch", ["sm_100a", "sm_103a", *REAL])
def test_whole_narrow_turned_and_corner_tiles(arch):
    with device_of(arch) as device:
        assert_gradient_matches(device, 300, 352, 384)


@pytest.mark.parametrize("arch, m, n", [("sm_100a", 260, 1056), ("sm_120a", 130, 544)])
def test_running_teams_take_all_the_jobs_through_ragged_bands(arch, m, n):
    with ptxsim.gpu(arch, sms=teams(arch, 2), l2_bytes=8 * teams(arch, 8704)) as gpu:
        assert quartet.schedule(m, n, 32, gpu.sms, gpu.l2_bytes, teams(arch, 1)) == (10, 1, 2)
        assert_product_matches("cpu", m, n, 32)
    (launch,) = gpu.launches
    assert (launch.grid[0], launch.started) == (teams(arch, 10), teams(arch, 2))


@pytest.mark.parametrize("arch, side", [("sm_100a", 256), ("sm_120a", 128)])
def test_jobs_go_down_one_band_before_the_next(arch, side):
    """Five columns of tiles, in bands of two. One job runs at a time, and the unwritten tiles stay NaN."""
    order = []
    with ptxsim.gpu(arch, l2_bytes=8 * teams(arch, 8704)) as gpu:
        a, b = (packed(normal(rows, 32), "rtn", "cpu") for rows in (side + 1, 4 * side + 32))
        for job in (1, 3, 4, 9):
            gpu.blocks = lambda count, job=job: [teams(arch, job)]
            order += quartet.matmul(a, b)[::side, ::side].isfinite().nonzero().tolist()
    assert order == [[0, 1], [1, 1], [0, 2], [1, 4]]


def cost(m, n, k):
    """On sm_100: the bytes that a product reads, and its multiply-adds."""
    with ptxsim.gpu("sm_100a") as gpu:
        assert_product_matches("cpu", m, n, k)
    return gpu.launches[0].bytes_read, gpu.launches[0].multiply_adds


def test_pairs_read_about_half_of_what_tiles_of_128_would():
    assert cost(512, 512, 512)[0] <= 0.55 * (4 * 4 * 4 * 2 * 8704)


@pytest.mark.parametrize("m, n", [(256, 128), (128, 256), (8, 256)])
def test_half_a_tile_costs_half_the_work_and_three_quarters_of_the_bytes(m, n):
    read, multiply_adds = cost(m, n, 128)
    assert multiply_adds == 256 * 128 * 128 and read <= 0.75 * 2 * (2 * 8704 + 512)


# ---- The largest shapes: the last block alone, on sparse files

TOKENS, WIDTH, GATE_UP = 2 * 262_144, 4096, 22_016  # 7B, with tokens enough for packed offsets to pass 2^32 too


@pytest.fixture
def sparse(tmp_path, monkeypatch):
    """A function that makes a huge tensor of zeros, which takes no memory. Tensor.new_empty becomes the same."""

    def zeros(shape, dtype):
        if not (size := int(np.prod(shape))):
            return torch.zeros(shape, dtype=dtype)
        tensor = torch.from_file(str(tmp_path / "sparse"), shared=True, size=size, dtype=dtype)
        (tmp_path / "sparse").unlink()
        return tensor.view(shape)

    monkeypatch.setattr(torch.Tensor, "new_empty", lambda _, *size, dtype: zeros(np.ravel(size).tolist(), dtype))
    return zeros


@pytest.mark.parametrize("arch", ["sm_100a", "sm_90"])
def test_quantizers_reach_the_end_of_7b_shapes(arch, sparse):
    dy, corner = sparse((TOKENS, GATE_UP), torch.bfloat16), normal(128, 128).bfloat16()
    dy[-128:, -128:] = corner
    with ptxsim.gpu(arch) as gpu:
        gpu.blocks = lambda count: [count - 1]
        both = both_ways(dy, "quest", arch, SIGNS)
        again = requantized(both[0], SIGNS)
        small = list(both_ways(corner, "quest", arch, SIGNS))
        small.append(requantized(small[0], SIGNS))
    assert both[0].blocks.nbytes > 2**32
    for got, want in zip([*both, again], small):
        assert torch.equal(got.blocks[-1, -1], want.blocks[0, 0]) and want.dequantize().count_nonzero() > 10_000
        assert got.bits is None or torch.equal(got.bits[-4:, -128:], want.bits)
        assert arch != "sm_90" or torch.equal(got.values[-128:, -128:], want.values)


@pytest.mark.parametrize("arch, k", [("sm_100a", GATE_UP), ("sm_120a", 128)])
def test_gemm_reaches_the_end_of_7b_shapes(arch, k, sparse):
    with ptxsim.gpu(arch, l2_bytes=2**27) as gpu:
        gpu.blocks = lambda count: [count - 1]
        corners = [packed(normal(128, k, seed=seed), "rtn", "cpu") for seed in range(2)]
        whole = []
        for q, rows in zip(corners, (TOKENS, WIDTH if k > 128 else GATE_UP)):
            whole.append(reshaped(q, (rows, k), blocks=sparse((rows // 128, k // 128, 8704), torch.uint8)))
            whole[-1].blocks[-1] = q.blocks[0]
        c = quartet.matmul(*whole)
    assert c.nbytes > 2**32
    assert_same_sums(c[-128:, -128:], product_of(*corners))
