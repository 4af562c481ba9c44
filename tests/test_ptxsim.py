"""The PTX interpreter: it gives the right answers on code that we did not write, and each of its checks can fire."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch
from packaging.version import Version

import ptxsim
import quartet
from support import missing, need

GRID = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6])

# ---- Calibration on Triton's PTX


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """Calls calibration.py in another process. In this one, Triton would list its leaks after pytest's last line."""
    if Version(need("triton").__version__) < Version("3.9"):  # a CUDA build of torch pins its own
        missing("Triton 3.9 or later")
    calibration = need("ptxsim.calibration")
    with pytest.MonkeyPatch.context() as patch, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        patch.setenv("TRITON_CACHE_DIR", str(tmp_path_factory.mktemp("triton")))
        patch.setenv("TRITON_DEFAULT_FP_FUSION", "1")
        yield lambda kernel, *options: process.submit(getattr(calibration, f"compile_{kernel}"), *options).result()


def check_product(ptx, shared, n, k, *scalars, blocks=1):
    rng = np.random.default_rng(0)
    codes = [rng.integers(0, 16, (rows, k), np.uint8) for rows in (128 * blocks, n)]
    scales = [rng.integers(125, 130, (rows, k // 32), np.uint8) for rows in (128 * blocks, n)]
    a, b = (np.append(GRID, -GRID)[c] * np.repeat(2.0 ** (s - 127.0), 32, axis=1) for c, s in zip(codes, scales))
    packed = [c[:, 0::2] | c[:, 1::2] << 4 for c in codes]
    c, scratch = np.empty((128 * blocks, n), np.float32), [np.uint64(0)] * 2
    options = {"grid": blocks, "block": 128, "shared": shared, "outputs": [c], "tcgen05_fences": False}
    ptxsim.run(ptx, *packed, *scales, c, *scalars, *scratch, **options)
    np.testing.assert_array_equal(c, a @ b.T)  # these sums are exact in float32


@pytest.mark.parametrize(
    "capability, n, step, instruction",
    [(100, 64, 256, "tcgen05.mma"), (100, 256, 128, "tcgen05.mma"), (120, 64, 128, "mma.sync.aligned.m16n8k64")],
)
def test_triton_dot_scaled_gives_the_product(compiled, capability, n, step, instruction):
    ptx, shared = compiled("dot_scaled", capability, n, step)
    assert re.search(instruction + r"\S*kind::mxf4\S*block_scale", ptx)
    check_product(ptx, shared, n, 4 * step, np.int32(4))


@pytest.mark.parametrize("swizzle", [0, 32, 64, 128])
def test_triton_copies_scales_and_reads_every_swizzle(compiled, swizzle):
    ptx, shared = compiled("copied_scales", swizzle)
    assert "tcgen05.cp.cta_group::1.warpx4.32x128b" in ptx
    check_product(ptx, shared, 128, 256)


@pytest.mark.parametrize("n", [128, 256])
def test_triton_multiplies_on_a_pair_of_blocks(compiled, n):
    ptx, shared = compiled("paired", n)
    for instruction in ("alloc", "cp", "mma", "commit", "dealloc"):
        assert f"tcgen05.{instruction}.cta_group::2" in ptx
    check_product(ptx, shared, n, 256, blocks=2)


@pytest.mark.parametrize("blocks", [1, 2])
def test_triton_takes_over_clusters_that_have_not_started(compiled, blocks):
    ptx, shared = compiled("take_over", blocks)
    assert ("multicast::cluster::all" in ptx) == (blocks == 2)
    owners, scratch = np.full(20, -1, np.int32), [np.uint64(0)] * 2
    launch = ptxsim.run(ptx, owners, *scratch, grid=20 * blocks, block=128, shared=shared, sms=3 * blocks)
    assert launch.started == 3 * blocks
    assert owners[:3].tolist() == [0, 1, 2] and set(owners[3:]) == {0, 1, 2}


# ---- Ordinary CUDA C, through NVRTC

# Each expression is compiled for the GPU, and held against numpy. u and v are unsigned, i and j signed, x and y floats.
INTEGER_EXPRESSIONS = {
    "u / (v | 1) + u % (v | 1)": lambda u, v, i, j: u // (v | 1) + u % (v | 1),
    "i / (j >> 20 | 1)": lambda u, v, i, j: np.trunc(i / (j >> 20 | 1)),
    "i % (j >> 20 | 1)": lambda u, v, i, j: np.fmod(i, j >> 20 | 1),
    "i / 7 + u / 10": lambda u, v, i, j: np.trunc(i / 7) + u // 10,
    "(long long)i * j >> 24": lambda u, v, i, j: i * j >> 24,
    "(((unsigned long long)u << 32 | v) / 1000) >> 16": lambda u, v, i, j: (u.astype(object) * 2**32 + v) // 1000 >> 16,
    "(i >> (v & 31)) ^ (u << (v & 31))": lambda u, v, i, j: i >> (v & 31) ^ u << (v & 31),
    "(u >> 5 & 127) + (i << 9 >> 20)": lambda u, v, i, j: (u >> 5 & 127) + ((u >> 11 & 4095 ^ 2048) - 2048),
    "(signed char)u + (short)v": lambda u, v, i, j: u.astype(np.int8).astype(int) + v.astype(np.int16),
    "min(i, j) + max(u, v) + abs(i)": lambda u, v, i, j: np.minimum(i, j) + np.maximum(u, v) + abs(i),
    "__byte_perm(u, v, 0x5140)": lambda u, v, i, j: u & 255 | (v & 255) << 8 | (u & 0xFF00) << 8 | (v & 0xFF00) << 16,
    "__funnelshift_l(u, v, 7)": lambda u, v, i, j: v << 7 | u >> 25,
    "__popc(u) + 64 * __clz(v)": lambda u, v, i, j: np.bitwise_count(u) + 64 * (32 - np.frexp(v)[1]),
    "TABLE[u & 3]": lambda u, v, i, j: np.array([3, -1, 4, 159])[u & 3],
    "indexed(u, v)": lambda u, v, i, j: (v >> 3 & 15) * u,
    "__shfl_xor_sync(~0u, u, 5)": lambda u, v, i, j: u[np.arange(len(u)) ^ 5],
    "__shfl_down_sync(~0u, u, 3, 8)": lambda u, v, i, j: u.reshape(-1, 8)[:, [3, 4, 5, 6, 7, 5, 6, 7]].ravel(),
    "__shfl_up_sync(~0u, u, 1, 4)": lambda u, v, i, j: u.reshape(-1, 4)[:, [0, 0, 1, 2]].ravel(),
    "__ballot_sync(~0u, i < 0)": lambda u, v, i, j: ((i < 0).reshape(-1, 32) @ 2 ** np.arange(32)).repeat(32),
    "__reduce_max_sync(~0u, i)": lambda u, v, i, j: i.reshape(-1, 32).max(axis=1).repeat(32),
    "collatz(u % 50 + 1)": lambda u, v, i, j: np.array([collatz(n) for n in u % 50 + 1]),
    "lop3(u, v)": lambda u, v, i, j: u & v ^ 0xFF00,
    "bfi(u, v)": lambda u, v, i, j: v & ~0xFF0 | (u & 255) << 4,
}
FLOAT_EXPRESSIONS = {
    "fmaf(x, y, -(x * y))": lambda x, y: x.astype(float) * y - x * y,
    "x / y + sqrtf(fabsf(x))": lambda x, y: x / y + np.sqrt(abs(x)),
    "fmaxf(x, y) - fminf(x, 1.f)": lambda x, y: np.fmax(x, y) - np.fmin(x, 1),
    "max_nan(x, y)": np.maximum,
    "copysignf(rintf(x), y) + floorf(y)": lambda x, y: np.copysign(np.rint(x), y) + np.floor(y),
    "x < y ? 1.f : x != y ? 2.f : 3.f": lambda x, y: np.where(x < y, 1, np.where(x != y, 2, 3)),
    "(float)(int)x": lambda x, y: np.trunc(np.nan_to_num(x.astype(float)).clip(-(2**31), 2**31)),
    "__fadd_rd(fabsf(x), -1e-30f) < fabsf(x)": lambda x, y: np.isfinite(x),
    "(float)((double)x * y + 1e-3)": lambda x, y: x.astype(float) * y + 1e-3,
    "through_bf16(x, y)": lambda x, y: torch.from_numpy(x).bfloat16().float().numpy(),
    "through_f16(x, y)": lambda x, y: x.astype(np.float16),
    "through_e2m1(x, y)": lambda x, y: np.array([nearest_e2m1(value) for value in x]),
}
ORDINARY = r"""
__constant__ int TABLE[4] = {3, -1, 4, 159};
__device__ unsigned collatz(unsigned n) { int steps = 0; for (; n != 1; steps++) n = n & 1 ? 3 * n + 1 : n / 2; return steps; }
__device__ unsigned indexed(unsigned u, unsigned v) { unsigned a[16]; for (int k = 0; k < 16; k++) a[k] = k * u; return a[v >> 3 & 15]; }
__device__ unsigned lop3(unsigned u, unsigned v) { asm("lop3.b32 %0, %0, %1, 0xFF00, 0x6A;" : "+r"(u) : "r"(v)); return u; }
__device__ unsigned bfi(unsigned u, unsigned v) { asm("bfi.b32 %0, %0, %1, 4, 8;" : "+r"(u) : "r"(v)); return u; }
#define THROUGH(name, code) __device__ float name(float x, float y) { asm(code : "+f"(x) : "f"(y)); return x; }
THROUGH(max_nan, "max.NaN.f32 %0, %0, %1;")
THROUGH(through_bf16, "{.reg .b32 p; .reg .b16 l, h; cvt.rn.bf16x2.f32 p, %0, %1; mov.b32 {l, h}, p; cvt.f32.bf16 %0, h;}")
THROUGH(through_f16, "{.reg .b32 p; .reg .b16 l, h; cvt.rn.f16x2.f32 p, %1, %0; mov.b32 {l, h}, p; cvt.f32.f16 %0, l;}")
THROUGH(through_e2m1, "{.reg .b8 q; .reg .b32 p; .reg .b16 l, h; cvt.rn.satfinite.e2m1x2.f32 q, %0, %1;"
                      "cvt.rn.f16x2.e2m1x2 p, q; mov.b32 {l, h}, p; cvt.f32.f16 %0, h;}")
extern "C" __global__ void integers(const uint2* __restrict__ in, unsigned* out) {
  unsigned t = blockIdx.x * blockDim.x + threadIdx.x, u = in[t].x, v = in[t].y;
  int i = u, j = v;
  INTEGERS
}
extern "C" __global__ void floats(const float2* in, float* out) {
  unsigned t = blockIdx.x * blockDim.x + threadIdx.x;
  float x = in[t].x, y = in[t].y;
  FLOATS
}
extern "C" __global__ void reconverge(const unsigned* in, unsigned* out) {
  unsigned n = in[threadIdx.x], steps = n % 3 ? collatz(n) : 0;
  out[threadIdx.x] = steps;
}
extern "C" __global__ void histogram(const unsigned* in, unsigned* out) {
  __shared__ unsigned counts[4];
  if (threadIdx.x < 4) counts[threadIdx.x] = 0;
  __syncthreads();
  atomicAdd(counts + in[blockIdx.x * blockDim.x + threadIdx.x] % 4, 1);
  __syncthreads();
  if (threadIdx.x < 4) atomicAdd(out + threadIdx.x, counts[threadIdx.x]);
}
"""  # noqa: E501


def collatz(n):
    return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)


def nearest_e2m1(value):
    if np.isnan(value):
        return 6
    code = min(range(8), key=lambda code: (abs(GRID[code] - min(abs(value), 6)), code % 2))
    return np.copysign(GRID[code], value)


@pytest.fixture(scope="module")
def ordinary():
    need("cuda.bindings.nvrtc")
    source = ORDINARY
    for slot, expressions in (("INTEGERS", INTEGER_EXPRESSIONS), ("FLOATS", FLOAT_EXPRESSIONS)):
        source = source.replace(slot, "".join(f"out[{k} * 128 + t] = {text};" for k, text in enumerate(expressions)))
    return quartet.cubin("sm_120a", source).with_suffix(".ptx").read_text()


def test_integer_instructions(ordinary):
    pairs = np.random.default_rng(0).integers(0, 2**32, (128, 2), np.uint32)
    pairs[:3] = [(0, 1), (2**32 - 1, 2**31), (2**31 + 1, 2**32 - 2**21)]
    out = np.empty((len(INTEGER_EXPRESSIONS), 128), np.uint32)
    ptxsim.run(ordinary, pairs, out, name="integers", grid=2, block=64, outputs=[out])
    for got, (text, expected) in zip(out, INTEGER_EXPRESSIONS.items()):
        want = expected(*pairs.T.astype(np.int64), *pairs.view(np.int32).T.astype(np.int64))
        assert got.tolist() == [int(value) % 2**32 for value in want], text


def test_float_instructions(ordinary):
    pairs = 3 * np.random.default_rng(0).standard_normal((128, 2), np.float32)
    special = [0.25, 0.75, 1.25, 1.75, -2.5, 3.5, 5, 7, 0, np.inf, -np.inf, np.nan, 1e-40, 1e30, 1.00390625, 1.01171875]
    pairs[:16, 0] = pairs[16:32, 1] = special
    out = np.empty((len(FLOAT_EXPRESSIONS), 128), np.float32)
    ptxsim.run(ordinary, pairs, out, name="floats", block=128, outputs=[out])
    with np.errstate(all="ignore"):
        for got, (text, expected) in zip(out, FLOAT_EXPRESSIONS.items()):
            np.testing.assert_array_equal(got, expected(*pairs.T.copy()).astype(np.float32), text)


def test_a_diverged_warp_meets_again(ordinary):
    numbers, out = np.arange(1, 33, dtype=np.uint32), np.zeros(32, np.uint32)
    launch = ptxsim.run(ordinary, numbers, out, name="reconverge")
    assert out.tolist() == [collatz(n) if n % 3 else 0 for n in range(1, 33)]
    assert launch.sectors == 8  # one load and one store, each of the whole warp


def test_atomics(ordinary):
    numbers, counts = np.arange(128, dtype=np.uint32) ** 2, np.zeros(4, np.uint32)
    ptxsim.run(ordinary, numbers, counts, name="histogram", grid=2, block=64)
    assert counts.tolist() == [64, 64, 0, 0]


# ---- The checks. Each case is a correct kernel, and one edit that breaks it.

PROLOGUE = """
.extern .shared .align 1024 .b8 smem[];
.visible .entry case(.param .u64 in_param, .param .u64 out_param) .maxntid 128, 1, 1 {
  .reg .pred p, first, warp0; .reg .b32 t, s, mine, bar, a, r<4>; .reg .b64 in, out, q, desc;
  ld.param.u64 in, [in_param]; ld.param.u64 out, [out_param];
  mov.u32 t, %tid.x; setp.eq.u32 first, t, 0; setp.lt.u32 warp0, t, 32;
  mov.u32 s, smem; mad.lo.u32 mine, t, 4, s; add.u32 bar, s, 8192;
"""


def wait(parity=0):
    return f"{{ again: mbarrier.try_wait.parity.shared.b64 p, [bar], {parity}; @!p bra again; }}"


def run(body, grid=1, block=64, shared=8208, seed=0, cluster=1, sms=None):
    source, out = np.arange(1024, dtype=np.uint32), np.zeros(1024, np.uint32)
    options = {"grid": grid, "block": block, "shared": shared, "outputs": [out], "seed": seed, "sms": sms}
    return ptxsim.run(
        PROLOGUE.replace("{", f".reqnctapercluster {cluster} {{") + body + "}", source, out, **options
    ), out


COPY = "mad.wide.u32 q, t, 4, in; ld.global.u32 a, [q+3840]; mad.wide.u32 q, t, 4, out; st.global.u32 [q], a;"
EXCHANGE = """
  st.shared.u32 [mine], t; bar.sync 0;
  xor.b32 a, mine, 128; ld.shared.u32 r0, [a]; bar.sync 1;
  st.shared.u32 [mine], r0; bar.warp.sync -1;
  xor.b32 a, mine, 4; ld.shared.u32 r0, [a+0];
"""
# All threads read, and only then does one write. A relaxed arrival gives them that order in time, but not in memory.
REUSE = f"""
  st.shared.u32 [mine], t; @first mbarrier.init.shared.b64 [bar], 64; bar.sync 0;
  ld.shared.u32 a, [s]; mbarrier.arrive.release.cta.shared.b64 _, [bar]; {wait()} @first st.shared.u32 [s], a;
"""
START = "@first mbarrier.init.shared.b64 [bar], 1; fence.mbarrier_init.release.cluster; bar.sync 0;"
LOAD = """
  @first mbarrier.arrive.expect_tx.shared.b64 _, [bar], 512;
  @first cp.async.bulk.shared::cta.global.mbarrier::complete_tx::bytes [s], [in], 256, [bar];
  @first cp.async.bulk.shared::cta.global.mbarrier::complete_tx::bytes [s+256], [in+256], 256, [bar];
"""
BULK = f"""
  {START} {LOAD} {wait(0)} ld.shared.u32 a, [mine]; fence.proxy.async; bar.sync 1;
  {LOAD} {wait(1)} ld.shared.u32 a, [mine+256];
"""
STORE = """
  st.shared.u32 [mine], t; fence.proxy.async; bar.sync 0;
  @first cp.async.bulk.global.shared::cta.bulk_group [out], [s], 256;
  cp.async.bulk.commit_group; cp.async.bulk.wait_group.read 0;
"""
# Every code and every scale is 0x77...: the codes are 6 and the scales 2^-8. Warp 0 takes the product's first column.
SCALE_COPY = "@first tcgen05.cp.cta_group::1.32x128b.warpx4 [a+16], desc;"
PRODUCT = """
  @first tcgen05.mma.cta_group::1.kind::mxf4.block_scale.block32 [a], desc, desc, 0x08840480, [a+16], [a+16], 0;
"""
TENSOR = f"""
  @warp0 tcgen05.alloc.cta_group::1.sync.aligned.shared::cta.b32 [bar+8], 32;
  mov.b32 r0, 0x77777777; mad.lo.u32 a, t, 32, s;
  st.shared.v4.b32 [a], {{r0, r0, r0, r0}}; st.shared.v4.b32 [a+16], {{r0, r0, r0, r0}};
  st.shared.v4.b32 [a+2048], {{r0, r0, r0, r0}}; st.shared.v4.b32 [a+2064], {{r0, r0, r0, r0}};
  fence.proxy.async; {START}
  ld.shared.u32 a, [bar+8]; mov.b64 desc, 0x0000400800800040; {SCALE_COPY} {PRODUCT}
  @first tcgen05.commit.cta_group::1.mbarrier::arrive::one.shared::cluster.b64 [bar];
  {wait()} tcgen05.fence::after_thread_sync;
  shr.u32 r1, t, 5; mad.lo.u32 r1, r1, 0x200000, a;
  tcgen05.ld.sync.aligned.32x32b.x1.b32 {{r2}}, [r1]; tcgen05.wait::ld.sync.aligned;
  @first st.global.u32 [out], r2;
  tcgen05.fence::before_thread_sync; bar.sync 1;
  @warp0 tcgen05.dealloc.cta_group::1.sync.aligned.b32 a, 32;
"""
MMA = """mov.b32 a, 0x7F7F7F7F; mov.b32 r0, 0;
  mma.sync.aligned.m16n8k64.row.col.kind::mxf4.block_scale.f32.e2m1.e2m1.f32.ue8m0
    {r0, r1, r2, r3}, {a, a, a, a}, {a, a}, {r0, r0, r0, r0}, a, {2, 1}, a, {0, 3};
"""
FAULTS = {
    "unknown name": (COPY, "ld.global", "fetch.global", "unknown instruction: fetch.global"),
    "unknown modifier": (COPY, "ld.global", "ld.global.sideways", "unknown instruction"),
    "global bounds": (COPY, "q+3840", "q+3844", "out of bounds: global"),
    "global alignment": (COPY, "q+3840", "q+2", "misaligned: global"),
    "global unwritten": (COPY, "4, in", "4, out", "read of unwritten global"),
    "stale cache": (COPY, "[q], a;", "[q], a; ld.global.nc.u32 a, [q];", "ld.global.nc reads what this launch wrote"),
    "trap": (COPY, "[q], a;", "[q], a; @first trap;", "the kernel trapped"),
    "shared bounds": (EXCHANGE, "a+0", "a+8192", "out of bounds: shared"),
    "shared alignment": (EXCHANGE, "a+0", "a+1", "misaligned: shared"),
    "shared unwritten": (EXCHANGE, "a+0", "a+256", "read of unwritten shared"),
    "read after write": (EXCHANGE, "bar.sync 0;", "", "read is not ordered after a write|unwritten shared"),
    "write after read": (REUSE, "release", "relaxed", "write is not ordered after a read by thread"),
    "lanes race": (EXCHANGE, "bar.warp.sync -1;", "", "read is not ordered after a write by thread"),
    "lanes collide": (EXCHANGE, "st.shared.u32 [mine], t", "@warp0 st.shared.u32 [s], t", "two lanes write"),
    "barriers differ": (EXCHANGE, "bar.sync 1;", "@warp0 bar.sync 1; @!warp0 bar.sync 2;", "deadlock: .*barrier 2"),
    "no mbarrier": (BULK, START, "", "no mbarrier has been initialized"),
    "early mbarrier": (BULK, "bar.sync 0;", "", "not ordered after its mbarrier.init|no mbarrier"),
    "init fence": (BULK, "fence.mbarrier_init.release.cluster;", "", "missing fence: no fence.mbarrier_init"),
    "no wait": (BULK, wait(0), "bar.sync 2;", "not ordered after a write by a bulk copy"),
    "wrong parity": (BULK, wait(1), "bar.sync 2;" + wait(0), "not ordered after a write by a bulk copy"),
    "early refill": (BULK, "bar.sync 1;", "", "race in shared memory|deadlock"),
    "refill fence": (BULK, "fence.proxy.async;", "", "missing fence: no fence.proxy.async"),
    "too many bytes": (BULK, "512", "528", "deadlock: .* lacks 0 arrivals, 16 bytes. The GPU would hang"),
    "bulk alignment": (BULK, "in+256", "in+264", "misaligned: a bulk copy"),
    "bulk bounds": (BULK, "in+256", "in+3968", "out of bounds: global"),
    "phase unseen": (BULK, START, START + "@first mbarrier.arrive.shared.b64 _, [bar];", "before any wait has seen"),
    "proxy fence": (STORE, "fence.proxy.async;", "", "missing fence: no fence.proxy.async"),
    "store in flight": (STORE, "wait_group.read 0", "wait_group.read 1", "exits while asynchronous operations"),
    "operand fence": (TENSOR, "fence.proxy.async;", "", "missing fence: no fence.proxy.async"),
    "fence after": (TENSOR, "tcgen05.fence::after_thread_sync;", "", "no tcgen05.fence::after_thread_sync"),
    "fence before": (TENSOR, "tcgen05.fence::before_thread_sync;", "", "no tcgen05.fence::before_thread_sync"),
    "early ld": (TENSOR, wait(), "bar.sync 2;", "race in tensor memory: this read .* tcgen05.mma"),
    "ld in flight": (TENSOR, "tcgen05.wait::ld.sync.aligned;", "", "race in tensor memory: .* tcgen05.ld"),
    "scales reused": (TENSOR, "[a+16], 0;", "[a+16], 0;" + SCALE_COPY, "race in tensor memory"),
    "another shape": (TENSOR, PRODUCT, PRODUCT + PRODUCT.replace("0x0884", "0x0882"), "race in tensor memory"),
    "two groups": (TENSOR, "dealloc.cta_group::1", "dealloc.cta_group::2", "the same cta_group"),
    "no pair": (TENSOR, "cta_group::1", "cta_group::2", "needs a cluster of pairs"),
    "no scales": (TENSOR, SCALE_COPY, "", "read of unwritten tensor memory"),
    "stale accumulator": (TENSOR, "[a+16], 0;", "[a+16], 1;", "unwritten tensor memory: the accumulator"),
    "another warp's lanes": (TENSOR, "0x200000", "0", "out of bounds: tensor memory from lane 0"),
    "column bounds": (TENSOR, "[r1]", "[r1+32]", "are not allocated"),
    "column count": (TENSOR, "[bar+8], 32", "[bar+8], 48", "cannot allocate 48"),
    "leak": (TENSOR, "@warp0 tcgen05.dealloc.cta_group::1.sync.aligned.b32 a, 32;", "", "without freeing"),
    "half a warp": (TENSOR, "@warp0 tcgen05.dealloc", "@first tcgen05.dealloc", "needs all 32 lanes"),
    "matrix descriptor": (TENSOR, "0x00004008", "0x00000008", "shared-memory descriptor"),
    "instruction descriptor": (TENSOR, "0x08840480", "0x08841680", "instruction descriptor"),
    "scale selector": (MMA, "{2, 1}", "{1, 1}", "scale selector"),
}


@pytest.mark.parametrize("body, old, new, message", FAULTS.values(), ids=FAULTS)
def test_check_fires(body, old, new, message):
    assert old in body
    for seed in range(3):
        run(body, seed=seed)
        with pytest.raises(ptxsim.Fault, match=message):
            run(body.replace(old, new), seed=seed)


# The same for a pair of blocks. `far` is the leader's mbarrier, and `lead` is the leader's first thread.
RANKS = """.reg .pred lead, follow; .reg .b32 rank, far; mov.u32 rank, %cluster_ctarank;
  setp.eq.and.u32 lead, rank, 0, first; setp.eq.and.u32 follow, rank, 1, first; mapa.shared::cluster.u32 far, bar, 0;
"""
MEET = "barrier.cluster.arrive.relaxed; barrier.cluster.wait;"
FAR_WAIT = wait().replace("parity", "parity.relaxed.cluster") + "fence.acquire.sync_restrict::shared::cluster.cluster;"
ARRIVAL = "@follow mbarrier.arrive.relaxed.cluster.shared::cluster.b64 _, [far];"
# The follower fills its shared memory, and tells the leader, which multiplies for both. A pair's B is twice as tall.
PAIRED = f"""{RANKS} .reg .b16 both; mov.b16 both, 3;
  @first mbarrier.init.shared.b64 [bar], 1; @first mbarrier.init.shared.b64 [bar+16], 1;
  fence.mbarrier_init.release.cluster; {MEET} /* started */
  @warp0 tcgen05.alloc.cta_group::2.sync.aligned.shared::cta.b32 [bar+8], 64;
  tcgen05.fence::before_thread_sync; {MEET} /* allocated */
  mov.b32 r0, 0x77777777; mad.lo.u32 a, t, 32, s;
  st.shared.v4.b32 [a], {{r0, r0, r0, r0}}; st.shared.v4.b32 [a+16], {{r0, r0, r0, r0}};
  st.shared.v4.b32 [a+2048], {{r0, r0, r0, r0}}; st.shared.v4.b32 [a+2064], {{r0, r0, r0, r0}};
  fence.proxy.async; bar.sync 0; fence.release.sync_restrict::shared::cta.cluster; {ARRIVAL}
  ld.shared.u32 a, [bar+8]; mov.b64 desc, 0x0000400800800040;
  @!lead bra multiplied; {FAR_WAIT}
  tcgen05.cp.cta_group::2.32x128b.warpx4 [a+32], desc;
  tcgen05.mma.cta_group::2.kind::mxf4.block_scale.block32 [a], desc, desc, 0x10880480, [a+32], [a+32], 0;
  tcgen05.commit.cta_group::2.mbarrier::arrive::one.shared::cluster.multicast::cluster.b64 [bar+16], both;
  multiplied: {wait().replace("[bar]", "[bar+16]")} tcgen05.fence::after_thread_sync;
  @warp0 tcgen05.ld.sync.aligned.32x32b.x1.b32 {{r2}}, [a+31]; tcgen05.wait::ld.sync.aligned;
  @follow st.global.u32 [out], r2;
  tcgen05.fence::before_thread_sync; {MEET} /* read */
  @warp0 tcgen05.dealloc.cta_group::2.sync.aligned.b32 a, 64;
"""
PART = "barrier.cluster.arrive.release; barrier.cluster.wait;"
SIGNAL = f"{RANKS} {START} {MEET} {ARRIVAL} {PART} /* last */"
REMOTE_COPY = f"{RANKS} {START} {MEET} {LOAD} {wait()} {MEET}"
ASK = f"""
  @first mbarrier.arrive.expect_tx.shared.b64 _, [bar], 16;
  @lead clusterlaunchcontrol.try_cancel.async.shared::cta.mbarrier::complete_tx::bytes.multicast::cluster::all.b128
    [s], [bar];
  {wait("r3")} xor.b32 r3, r3, 1; ld.shared.b128 answer, [s];
  clusterlaunchcontrol.query_cancel.is_canceled.pred.b128 p, answer;
  @p clusterlaunchcontrol.query_cancel.get_first_ctaid::x.b32.b128 r0, answer;
  fence.proxy.async::generic.release.sync_restrict::shared::cta.cluster; {MEET} /* read */
  fence.proxy.async::generic.acquire.sync_restrict::shared::cluster.cluster;
"""
TAKE_OVER = f"{RANKS} .reg .b128 answer; mov.b32 r3, 0; {START} {MEET} next: {ASK} @p bra next;"
PAIR_FAULTS = {
    "init fence": (PAIRED, "fence.mbarrier_init.release.cluster;", "", "not ordered after its mbarrier.init"),
    "early alloc": (PAIRED, f"{MEET} /* started */", "", "the other block of the pair has started"),
    "lone alloc": (PAIRED, "@warp0 tcgen05.alloc", "setp.eq.and.u32 p, rank, 0, warp0; @p tcgen05.alloc", "deadlock"),
    "no release": (PAIRED, "fence.release.sync_restrict::shared::cta.cluster;", "", "race in shared memory"),
    "no acquire": (PAIRED, "fence.acquire.sync_restrict::shared::cluster.cluster;", "", "race in shared memory"),
    "arrival's scope": (PAIRED, "arrive.relaxed.cluster", "arrive.release.cta", "race in shared memory"),
    "wait's scope": (PAIRED, "parity.relaxed.cluster", "parity.acquire.cta", "race in shared memory"),
    "proxy fence": (PAIRED, "fence.proxy.async;", "", "missing fence: no fence.proxy.async"),
    "single shape": (PAIRED, "0x10880480", "0x08880480", "is not a dense 256xNx64"),
    "odd N": (PAIRED, "0x10880480", "0x10860480", "is not a dense 256xNx64"),
    "one told": (PAIRED, "both, 3", "both, 1", "deadlock: .*of rank 1 waits for mbarrier"),
    "early free": (PAIRED, f"{MEET} /* read */", "bar.sync 1;", "tensor memory"),
    "early exit": (SIGNAL, PART, "", "rank 0 exits while the other"),
    "relaxed exit": (SIGNAL, PART, MEET, "rank 0 exits while the other"),
    "no such rank": (SIGNAL, "far, bar, 0", "far, bar, 2", "rank 2 in a cluster of 2"),
    "wrong space": (SIGNAL, "cluster.shared::cluster.b64", "cluster.shared::cta.b64", "is not in this block"),
    "no arrive": (SIGNAL, "/* last */", "barrier.cluster.wait;", "no arrive before it"),
    "two arrives": (SIGNAL, "/* last */", 2 * "barrier.cluster.arrive;", "a second barrier.cluster.arrive"),
    "remote wait": (
        REMOTE_COPY,
        wait(),
        wait().replace(".shared.b64 p, [bar]", ".shared::cluster.b64 p, [far]"),
        "own",
    ),
    "remote signal": (REMOTE_COPY, "256, [bar]", "256, [far]", "must signal an mbarrier of the block that it writes"),
    "answer in use": (TAKE_OVER, f"{MEET} /* read */", "", "race in shared memory|before any wait has seen"),
    "answer's fence": (TAKE_OVER, "fence.proxy.async::generic.release", "fence.release", "no fence.proxy.async"),
    "its other half": (TAKE_OVER, "fence.proxy.async::generic.acquire", "fence.acquire", "no fence.proxy.async"),
    "asks again": (TAKE_OVER, "@p bra next;", "bra next;", "try_cancel after one that has failed"),
    "no answer": (TAKE_OVER, "@p clusterlaunchcontrol", "clusterlaunchcontrol", "a request that has failed"),
}


@pytest.mark.parametrize("body, old, new, message", PAIR_FAULTS.values(), ids=PAIR_FAULTS)
def test_check_fires_in_a_pair(body, old, new, message):
    assert old in body
    shape = {"grid": 6 if body is TAKE_OVER else 2, "cluster": 2, "sms": 2, "shared": 8216}
    for seed in range(3):
        run(body, seed=seed, **shape)
        with pytest.raises(ptxsim.Fault, match=message):
            run(body.replace(old, new), seed=seed, **shape)


def test_the_correct_cases_compute():
    assert run(COPY)[1][:64].tolist() == list(range(960, 1024))
    assert run(STORE)[1][:64].tolist() == list(range(64))
    assert run(TENSOR)[1][:1].view(np.float32) == 64 * (6 * 2.0**-8) ** 2
    assert run(PAIRED, grid=2, cluster=2, shared=8216)[1][:1].view(np.float32) == 64 * (6 * 2.0**-8) ** 2


def test_blocks_race():
    with pytest.raises(ptxsim.Fault, match="race in global memory: this write meets a write by another block"):
        run(COPY, grid=2)


def test_an_endless_loop_is_reported(monkeypatch):
    monkeypatch.setattr(ptxsim.machine, "_MAX_INSTRUCTIONS", 1000)
    with pytest.raises(ptxsim.Fault, match="endless loop"):
        run("again: bra again;")


@pytest.mark.parametrize(
    "shape", [{"grid": (1, 65_536)}, {"grid": 0}, {"block": 256}, {"shared": 232_449}, {"grid": 3, "cluster": 2}]
)
def test_launch_limits(shape):
    with pytest.raises(ptxsim.Fault, match="launch limit"):
        run(COPY, **shape)


def test_parameter_sizes():
    with pytest.raises(ptxsim.Fault, match=r"parameters of \[8, 8\] bytes, and was given \[8, 4\]"):
        ptxsim.run(PROLOGUE + "}", np.uint64(0), np.uint32(0))


def test_copies_complete_late_and_in_a_seeded_order():
    """Two copies, each with a barrier of its own. The kernel notes whether the second is done once the first is."""
    second = LOAD.replace("[bar]", "[bar+8]").replace("[s", "[a")
    body = f"""
      @first mbarrier.init.shared.b64 [bar+8], 1; {START} add.u32 a, s, 512; {LOAD} {second} {wait()}
      mov.u32 r0, %clock; {wait().replace("[bar]", "[bar+8]")} mov.u32 r1, %clock;
      sub.u32 r0, r1, r0; @first st.global.u32 [out], r0;
    """
    delays = [run(body, block=32, seed=seed)[1][0] for seed in (*range(40), 0)]
    assert len(set(delays)) > 1
    assert delays[0] == delays[-1]


@pytest.mark.parametrize("stride, sectors, conflicts", [(4, 4, 0), (8, 8, 1), (128, 32, 31), (0, 1, 0)])
def test_counts(stride, sectors, conflicts):
    body = (
        f"mad.wide.u32 q, t, {stride}, in; ld.global.u32 r0, [q]; mad.lo.u32 a, t, {stride}, s; st.shared.u32 [a], r0;"
    )
    launch, _ = run(body, block=32)
    assert (launch.bytes_read, launch.least_sectors) == ((128, 4) if stride else (4, 1))
    assert (launch.sectors, launch.bank_conflicts, launch.bytes_written) == (sectors, conflicts, 0)
    assert launch.instructions == 8 + 4 + 1  # the prologue, the body, ret


def test_a_kernel_prints_briefly_in_a_traceback():
    kernel = ptxsim.parser.parse(quartet.cubin("sm_100a").with_suffix(".ptx").read_text())["gemm"]()
    assert len(repr(kernel.instructions[0])) < 1000 and len(repr(kernel)) < 1000
