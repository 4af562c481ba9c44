"""Seed faults into mxfp4.cu, one at a time, and run the test of test_cuda.py that should catch each.

    python tests/seed_faults.py               # all of them: about seven minutes
    python tests/seed_faults.py mask relay    # those whose names hold one of these words

It fails if one is missed. Run it after a change to the kernels or to their tests.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import quartet
from cuda_support import GEMM_ONLY, QUANTIZE_ONLY, edited

# The tests, as pytest's -k picks them: {a fault's name: (the text of mxfp4.cu, what replaces it)}
IN_QUANTIZE = {
    "smallest_scale and sm_100a": {
        "scale 0 read as zero": ("e == 0 ? 0x00400000", "e == 0 ? 0"),
        "halves swapped": ("cvt.f32.f16 %0, low; cvt.f32.f16 %1, high", "cvt.f32.f16 %1, low; cvt.f32.f16 %0, high"),
        "gain of packed input": ("in.gain * s.factors[lane()]", "s.factors[lane()]"),
        "sign of packed input": ("in.gain * s.factors[lane()]", "in.gain * s.factors[warp]"),
    },
    "smallest_scale and sm_90": {
        "scale 255 read as infinity": ("e == 255 ? 0x7FC00000 : e << 23", "e << 23"),
    },
    "largest_scale and sm_100a": {
        "scale 254 not clamped": ("if (e == 254) e = 253;", ""),
    },
    "matches_the_reference and sm_100a": {
        "NaN not marked": ("e8m0(witness) == 255 ? 255 : e8m0(scale)", "e8m0(scale)"),
        "nibbles swapped": ("e2m1x2.f32 c, %6, %5", "e2m1x2.f32 c, %5, %6"),
        "butterfly's sign": ("PLUS_MINUS = {1, -1}", "PLUS_MINUS = {-1, 1}"),
        "mask's threshold": ("{-36, -36}", "{-36, -35}"),
        "squares overflow": (" && sum < 0x1p127f", ""),
        "squares vanish": ("sum > 0x1p-80f && ", ""),
        "mean left in σ": ("rms ? v[0] : 0", "v[0]"),
        "one row too many": ("i * ROWS < rows_left", "i * ROWS <= rows_left"),
        "columns not cut": ("col < cols ? rows - row - r : 0", "rows - row - r"),
        "scales stored early": ("  __syncthreads();\n  UNROLL for (int i = 0; i < 2", "  for (int i = 0; i < 2"),
    },
    "no_rotation_matches_the_reference": {
        "unrotated NaN not marked": ("witness = fmaf(0, v[i], witness)", "{}"),
        "unrotated mean left out": ("mean * unit}", "0}"),
    },
    "ties_go and sm_90": {
        "software ties": ("a * 0.5f + (M + 4)", "a * 0.5001f + (M + 4)"),
    },
    "sr_draws and sm_100a": {
        "noise ignores the group": ("+ row) + group)", "+ row))"),
    },
    "lacks_only_its_last_load and sm_100a": {
        "whole patch too soon": ("rows_left > 32 - ROWS", "rows_left >= 32 - ROWS"),
    },
    "quantizers_reach_the_end and sm_100a": {
        "32-bit offset of input": ("((u64)(row + r) * cols + col + c)", "((row + r) * cols + col + c)"),
    },
}
IN_GEMM = {
    "nan_stays and sm_100a": {
        "NaN lost under the mask": ("v[i] *= 0;", "v[i] = 0;"),
        "rows not cut": ("int(i * ROWS) < int(rows", "int(i * ROWS) <= int(rows"),
        "mask past the edge": ("mask && holds(row, col)", "mask"),
        "strip past the edge": ("min(rank(), a.count - 1)", "rank()"),
        "init fence of a pair": ("    fence_barrier_init();", ""),
        "cluster barrier relaxed": ("barrier.cluster.arrive.release", "barrier.cluster.arrive.relaxed"),
        "wait in the block's scope": ("parity.relaxed.cluster", "parity.relaxed.cta"),
        "arrival in the block's scope": ("arrive.relaxed.cluster", "arrive.relaxed.cta"),
        "wait's acquire": ("  acquire_shared();\n}", "}"),
        "relay not awaited": ("rank() == 0 ? TEAM : 1", "1"),
        "relay does not wait": (
            "      wait(&s.full[stage.index], stage.parity);\n      release_shared",
            "      release_shared",
        ),
        "relay's release": ("      release_shared();", ""),
        "answer to the leader alone": ('".multicast::cluster::all"', ""),
        "commit to the leader alone": ("(short)0b11", "(short)0b01"),
        "MMA of one block's rows": ("M = 2 * TILE", "M = TILE"),
        "odd step multiplied": ("if (step + i == job.last) break;", ""),
        "loads not awaited": ("      tmem_wait_loads();", ""),
        "fence after summed": ("    fence_after_sync();\n    _Pragma", "    _Pragma"),
        "no cluster": ("__cluster_dims__(TEAM)", ""),
        "allocation before both start": ("  sync_pair();  // both blocks have", "  // both blocks have"),
        "allocation not awaited": ("  sync_pair();\n  u32 tmem", "  u32 tmem"),
        "freed while in use": ("  sync_pair();  // neither", "  // neither"),
        "freed by the leader alone": ("if (warp == 0) tmem_free", "if (warp == 0 && rank() == 0) tmem_free"),
        "fence before the pair's barrier": ("  __syncwarp();\n  fence_before_sync();\n  asm", "  __syncwarp();\n  asm"),
        "exit before the last signal": ("i < STAGES; i++, stage.advance()", "i < 0; i++"),
    },
    "nan_stays and sm_120a": {
        "init fence": ("    fence_barrier_init();", ""),
        "answer read early": ("wait(&s.answered[answer.index], answer.parity);", ""),
    },
    "turned_and_corner and sm_100a": {
        "mask of the other half": ("masks[2 + j]", "masks[j]"),
        "transpose's first barrier": ("  __syncwarp();\n  read_column", "  read_column"),
        "transpose's last barrier": ("read_column(v, patch);\n  __syncwarp();\n}", "read_column(v, patch);\n}"),
        "the same strip of A": ("min(rank(), a.count - 1)", "0"),
        "the same strip of B": ("b.block(rank(), step)", "b.block(0, step)"),
        "the same half of B": (" + rank() * HALF,", ","),
        "B's scales twice": ("b.block(1, step)", "b.block(0, step)"),
        "B's second scales not copied": ("if (n > TILE) copy_scales", "if (n > 2 * TILE) copy_scales"),
        "turned but not transposed": ("if (turned(job)) transpose(v[j], patch);", ""),
    },
    "each_accumulator": {
        "scales inside an accumulator": ("SCALE_COLUMNS = 3 * TILE", "SCALE_COLUMNS = 3 * TILE - 4"),
    },
    "half_a_tile": {
        "never turned": ("return job.a.count < job.b.count;", "return false;"),
    },
    "split_k and sm_100a": {
        "parts overlap": ("c.out + (u64)split * c.m * c.n * 4", "c.out"),
        "a step lost between parts": ("steps * (split + 1) / splits", "steps / splits * (split + 1)"),
        "a part adds to old sums": ("step + i != job.first", "step + i != 0"),
        "no request after a full stage": ("step + DEPTH >= job.last", "step + DEPTH > job.last"),
    },
    "split_k and sm_120a": {
        "mask of the other patch": ("epilogue(v, masks[half]", "epilogue(v, masks[0]"),
    },
    "wraps_the_ring and sm_100a": {
        "parity never flips": ("index = 0, parity ^= 1", "index = 0"),
        "stage refilled early": ("wait(&s.empty[stage.index], stage.parity ^ 1);\n      if", "if"),
        "scales share columns": ("(stage.index * DEPTH + i) * STEP_COLUMNS", "i * STEP_COLUMNS"),
        "fence after full": ("      fence_after_sync();\n      UNROLL", "      UNROLL"),
    },
    "wraps_the_ring and sm_120a": {
        "stage's release": ("      release_to_async();", ""),
        "stage's acquire": ("if (!TCGEN05) acquire_for_async();", ""),
        "stage freed by one lane": (
            "      __syncwarp();\n      if (lane() == 0) arrive(",
            "      if (lane() == 0) arrive(",
        ),
    },
    "running_teams and sm_100a": {
        "answer overwritten": ("wait(&s.read[answer.index], answer.parity ^ 1);", ""),
        "answer's release": ("    release_to_async();\n    arrive_at", "    arrive_at"),
        "answer's acquire": ("    acquire_for_async();\n    try_cancel", "    try_cancel"),
        "one reader uncounted": ("WORKERS * 32 + HELPERS))", "WORKERS * 32 + HELPERS) - 1)"),
        "accumulator not awaited": ("wait(&s.drained, turn ^ 1);", ""),
        "one accumulator": ("u32 sums = tmem + turn * TILE", "u32 sums = tmem"),
        "drained by the leader alone": ("TEAM * WORKERS)", "WORKERS)"),
        "shared half last": ("(i / 2 == turn)", "(i / 2 != turn)"),
        "fence before drained": ("        fence_before_sync();", ""),
    },
    "running_teams and sm_120a": {
        "last band too wide": ("min(band, cols - band_start)", "band"),
        "cancelled job dropped": ("block = cancelled_block(s.answers[answer.index]);", "block = -1;"),
    },
    "down_one_band and sm_120a": {
        "no bands": ("(u32)splits, (u32)band}", "(u32)splits, tiles(n)}"),
    },
    "gemm_reaches_the_end and sm_100a": {
        "32-bit offset of output": ("((u64)(row + r) * cols + col) *", "((row + r) * cols + col) *"),
        "32-bit offset of operand": ("u64((first + strip) * steps + step)", "((first + strip) * steps + step)"),
    },
}


class Failures(list[str]):
    """A pytest plugin that notes why tests fail."""

    def pytest_runtest_makereport(self, call: Any) -> None:
        if call.excinfo:
            self.append(f"{call.excinfo.typename}: {call.excinfo.value}".splitlines()[0])


def _run_tests(tests: str, source: str) -> str | None:
    compile_cubin = quartet.cubin
    quartet.cubin = lambda arch, text=None: compile_cubin(arch, text or source)
    failures = Failures()
    options = ["-x", "--noconftest", "-o", "addopts=", "-p", "no:terminal", "-p", "no:cacheprovider", "-k", tests]
    status = pytest.main([*options, str(Path(__file__).with_name("test_cuda.py"))], [failures])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED) or "not compile" in str(failures):
        raise RuntimeError(f"`{tests}` did not run: {status!r} {failures}")
    return failures[0] if failures else None


def failure(tests: str, source: str) -> str | None:
    """Why these tests fail on this source, if they do. They run in a process of their own."""
    with multiprocessing.get_context("fork").Pool(1) as process:
        return process.apply(_run_tests, (tests, source))


def main(words: list[str]) -> bool:
    """Whether every fault was caught."""
    caught = []
    for source, table in (QUANTIZE_ONLY, IN_QUANTIZE), (GEMM_ONLY, IN_GEMM):
        for tests, faults in table.items():
            names = [name for name in faults if not words or any(word in name for word in words)]
            if names and (reason := failure(tests, source)):
                raise RuntimeError(f"`{tests}` fails with no fault: {reason}")
            for name in names:
                reason = failure(tests, edited(*faults[name], source))
                print(f"{name:32} {reason or 'MISSED':.150}", flush=True)
                caught.append(reason is not None)
    print(f"{sum(caught)} of {len(caught)} caught")
    return bool(caught) and all(caught)


if __name__ == "__main__":
    import torch._dynamo  # noqa: F401 (once, for all the processes)

    with tempfile.TemporaryDirectory() as cache:
        os.environ["QUARTET_CACHE"] = cache
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        sys.exit(not main(sys.argv[1:]))
