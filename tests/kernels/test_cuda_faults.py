"""Faults seeded into mxfp4.cu, and what catches them: the simulator, another race checker, and the first-use check."""

import functools
import json
import random
import re
from unittest import mock

import pytest
import torch

import ptxsim
import quartet
from cuda_support import GEMM_ONLY, SOURCE, assert_product_matches, device_of, edited
from nanoquartet.kernels import check, cuda, nvrtc, ops
from support import need

# ---- The simulator

# A pair does a whole tile and a turned one; sm_120 wraps its ring.
SHORT = {"sm_100a": (330, 160, 128), "sm_120a": (40, 32, 512)}
WRONG = AssertionError, "not close"
FAULTS = {
    "descriptor field": ("sm_100a", "ROWS_STRIDE = 8 * 16", "ROWS_STRIDE = 4 * 16", *WRONG),
    "scale id": ("sm_100a", "group << 29 | group << 4", "group << 29", *WRONG),
    "the same half of B": ("sm_100a", " + rank() * HALF,", ",", *WRONG),
    "scale lane": ("sm_120a", "2 * k, i, j % 4)", "2 * k, 0, j % 4)", *WRONG),
    "dropped wait": ("sm_100a", "wait(&s.summed, turn);", "", ptxsim.Fault, "tensor memory"),
    "shared half last": ("sm_100a", "(i / 2 == turn)", "(i / 2 != turn)", ptxsim.Fault, "race in tensor memory"),
    "relay's fence": ("sm_100a", "      release_shared();", "", ptxsim.Fault, "race in shared memory"),
    "proxy fence": ("sm_120a", "      release_to_async();", "", ptxsim.Fault, r"fence.proxy.async.*source line \d+"),
    "pair's init fence": ("sm_100a", "    fence_barrier_init();", "", ptxsim.Fault, "no fence.mbarrier_init"),
    "init fence": ("sm_120a", "    fence_barrier_init();", "", ptxsim.Fault, "no fence.mbarrier_init"),
    "endless wait": ("sm_100a", "index], bytes);", "index], bytes + 16);", ptxsim.Fault, "deadlock: .* kernel trapped"),
}


@functools.cache
def multiply(arch, source):
    with device_of(arch, source=source) as device:
        assert_product_matches(device, *SHORT[arch])


@pytest.mark.parametrize("arch, old, new, error, message", FAULTS.values(), ids=FAULTS)
def test_a_fault_in_the_gemm_is_caught(arch, old, new, error, message):
    multiply(arch, SOURCE)
    with pytest.raises(error, match=message):
        multiply(arch, edited(old, new, GEMM_ONLY))


def test_a_clock_that_steps_back_traps_no_healthy_run(monkeypatch):
    special, readings = ptxsim.machine.Warp.special, []

    def backwards(warp, name):
        value = special(warp, name)
        if name == "%globaltimer":
            readings.append(value)
            return value * 0 + (10**15 - len(readings))
        return value

    monkeypatch.setattr(ptxsim.machine.Warp, "special", backwards)
    monkeypatch.setattr(random.Random, "random", lambda self: self.getrandbits(8) / 2000)  # most waits time out early
    multiply.__wrapped__("sm_120a", SOURCE)
    assert len(readings) > 10
    with pytest.raises(ptxsim.Fault, match="trap"):
        multiply("sm_120a", edited("i64(nanoseconds() - start)", "nanoseconds() - start", GEMM_ONLY))


# ---- SentryWard


def for_sentryward(source, jobs):
    """It knows neither try_cancel nor the restricted fences, and a wait only as a plain loop. One team does `jobs`."""

    def body(name, new):
        text, count = re.subn(
            rf"(?s)(DEVICE \w+ {name}\([^\n]*?\) \{{)(?:[^\n]*\}}\n|\n.*?\n\}}\n)", rf"\1 {new} }}\n", source
        )
        assert count == 1, name
        return text

    loop = (
        "{ .reg .pred p; again: mbarrier.try_wait.parity.acquire.cluster.shared::cta.b64 p, [%0], %1; @!p bra again; }"
    )
    source = body("wait", f'asm volatile("{loop}" ::"r"(address(barrier)), "r"(parity) : "memory");')
    source = body("release_to_async", 'asm volatile("fence.proxy.async.shared::cta;" ::: "memory");')
    for name in "release_shared", "acquire_for_async", "ask_for_job":
        source = body(name, "")
    source = body("each_job", f'_Pragma("unroll 1") for (int i = 0; i < {jobs}; i++) work(jobs[i]);')
    source = edited("tmem = s.tensor_memory", "tmem = 0", source)  # where all 512 columns must start
    return edited("arrive.relaxed.cluster", "arrive.release.cluster", source)


def race_check(tmp_path, arch, source, steps, splits):
    threads, shared, team = nvrtc.gemm_launch(arch)
    integers = {2: 128 * steps, 3: splits, 4: 1, 6: 0, 7: 8, 8: 32, 10: 0}  # k, splits, band, format, m, n, unrotate
    shape = {"grid_dim": [team, 1, 1], "cluster_dim": [team, 1, 1], "block_dim": [threads, 1, 1]}
    launch = {
        "schema": "spverify.kernel-input/v1",
        "entry": "gemm",
        "launch": shape | {"dynamic_shared_bytes": shared},
        "declarations": [
            {"parameter": i, "type": "pointer", "space": "global", "object": f"p{i}"} for i in (0, 1, 5, 11)
        ],
        "arguments": [{"parameter": i, "type": "u64", "value": value} for i, value in integers.items()]
        + [{"parameter": 9, "type": "f32", "value": 1.0}],
    }
    (tmp_path / "launch.json").write_text(json.dumps(launch))
    ptx = nvrtc.cubin(arch, for_sentryward(source, jobs=splits)).with_suffix(".ptx")
    return need("sentryward").verify(ptx, input=tmp_path / "launch.json")


@pytest.mark.parametrize("arch, steps, splits", [("sm_100a", 11, 3), ("sm_120a", 4, 1)])
def test_sentryward_finds_no_race_but_flags_a_mutant(tmp_path, arch, steps, splits):
    assert race_check(tmp_path, arch, GEMM_ONLY, steps, splits)["result"] == "race_free"  # the stages wrap
    mutant = GEMM_ONLY.replace("wait(&s.full[stage.index], stage.parity);", "")
    assert race_check(tmp_path, arch, mutant, 1, 1)["result"] in ("potential_race", "not_wellsynced")


# ---- The first-use check


def test_first_use_passes_and_runs_every_instruction_that_training_can_reach():
    first_fault, device = check.first_fault, torch.device("cpu")
    with ptxsim.gpu("sm_100a") as gpu:
        quartet.describe(backend="cuda")
        assert first_fault(cuda.load(device), device, ["quest", "quest-rms", "rtn", "sr"]) is None

    kernels = ptxsim.parser.parse(nvrtc.cubin("sm_100a").with_suffix(".ptx").read_text())
    lines, reached = set(), set()
    for launch in gpu.launches:
        for instruction in kernels[launch.name]().instructions:
            lines.update(instruction.source_lines)
            reached.update(instruction.source_lines if launch.executed[instruction.line] else ())
    missed = [SOURCE.splitlines()[int(line) - 1] for line in sorted(lines - reached, key=int) if line != "0"]
    assert len(reached) > 250
    assert [line for line in missed if not re.search(r"__trap|rare|sum < 1", line)] == []


@pytest.mark.parametrize("arch", ["sm_120a", "sm_90"])
def test_first_use_passes_on_the_other_kinds_of_gpu(arch):
    generator = torch.get_rng_state()
    with ptxsim.gpu(arch, sms=1, self_check=True):
        assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("shift, passes", [(2**-17, True), (-(2**-17), True), (2**-11, False)])
def test_first_use_allows_other_rounding_of_float32_but_not_tf32s(monkeypatch, shift, passes):
    """A GPU rounds the rotation in its own way, which can move a code. That must not stop a correct kernel."""

    def quantize(x, method, target, signs, p):
        h = quartet.rotate(x, signs)
        codes, s, mask = quartet.QUANTIZERS[method](h + shift * h.sign() * h.square().mean(-1, keepdim=True).sqrt())
        return quartet._store.__wrapped__(x, method, p, codes, s, mask)

    quartet.describe()
    monkeypatch.setattr(ops, "quantize", quantize)
    trials = [
        check._same_codes(quartet.twin, method, "shifted", torch.device("cpu"))
        for method in ("quest", "quest-rms", "rtn")
    ]
    assert trials == [passes] * 3


def assert_first_use_stops(source, message):
    gpu = ptxsim.gpu("sm_100a", sms=1, source=source, self_check=True)
    with pytest.raises(quartet.BackendError, match=f"{message}.*QUARTET_TRUST_KERNELS=1"), gpu:
        pass


def test_first_use_stops_on_a_wrong_quantizer_and_does_not_blame_the_gpu():
    wrong = edited("e2m1x2.f32 a, %2, %1", "e2m1x2.f32 a, %1, %2")
    assert_first_use_stops(wrong, "^mxfp4.cu gives wrong results for quest")


def test_first_use_stops_on_a_wrong_second_accumulator(monkeypatch):
    for others in "_same_codes", "_same_step":  # this source has the GEMM alone
        monkeypatch.setattr(check, others, lambda *_: True)
    wrong = edited("turn * TILE + column(i + j))", "turn * TILE + column(i + j ^ turn))", GEMM_ONLY)
    assert_first_use_stops(wrong, r"wrong results for _gemm on Simulated GPU \(sm_100a\).*--backend reference")


def test_first_use_names_the_remedy_when_a_kernel_traps(monkeypatch):
    trap = torch.AcceleratorError("CUDA error: unspecified launch failure\nFor debugging consider ...")
    monkeypatch.setattr(check, "_same_codes", mock.Mock(side_effect=trap))
    message = r"crashed on Simulated GPU \(sm_100a\) with CUDA error: unspecified launch failure: use --backend ref"
    with pytest.raises(quartet.BackendError, match=message), ptxsim.gpu("sm_100a", self_check=True):
        pass
