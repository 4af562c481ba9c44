"""Faults seeded into mxfp4.cu, and what catches them: the simulator, another race checker, and the first-use check."""

import functools
import json
import random
import re
import shutil
import uuid

import pytest
import torch

import ptxsim
import quartet
from cuda_support import GEMM_ONLY, SOURCE, assert_product_matches, assert_same_sums, device_of, edited, normal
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
    threads, shared, team = map(quartet.gemm_launch(quartet.cubin(arch)).get, ["threads", "shared", "team"])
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
    ptx = quartet.cubin(arch, for_sentryward(source, jobs=splits)).with_suffix(".ptx")
    return need("sentryward").verify(ptx, input=tmp_path / "launch.json")


@pytest.mark.parametrize("arch, steps, splits", [("sm_100a", 11, 3), ("sm_120a", 4, 1)])
def test_sentryward_finds_no_race_but_flags_a_mutant(tmp_path, arch, steps, splits):
    assert race_check(tmp_path, arch, GEMM_ONLY, steps, splits)["result"] == "race_free"  # the stages wrap
    mutant = GEMM_ONLY.replace("wait(&s.full[stage.index], stage.parity);", "")
    assert race_check(tmp_path, arch, mutant, 1, 1)["result"] in ("potential_race", "not_wellsynced")


# ---- The first-use check


CPU = torch.device("cpu")


def test_the_first_use_check_passes_and_runs_every_line_of_the_gemm():
    with ptxsim.gpu("sm_100a", sms=1) as gpu:
        assert quartet._compare("sm_100a", CPU) == ""
    kernel = ptxsim.parser.parse(quartet.cubin("sm_100a").with_suffix(".ptx").read_text())["gemm"]()
    lines, reached = set(), set()
    for launch in [launch for launch in gpu.launches if launch.name == "gemm"]:
        for instruction in kernel.instructions:
            lines.update(instruction.source_lines)
            reached.update(instruction.source_lines if launch.executed[instruction.line] else ())
    missed = [SOURCE.splitlines()[int(line) - 1] for line in sorted(lines - reached, key=int) if line != "0"]
    assert len(reached) > 150 and [line for line in missed if "__trap" not in line] == []


def test_the_first_use_check_finds_a_wrong_quantizer():
    with ptxsim.gpu("sm_100a", source=edited("e2m1x2.f32 a, %2, %1", "e2m1x2.f32 a, %1, %2")):
        assert quartet._compare("sm_100a", CPU) == "a wrong dx under the recipe paper"


def forward(backend):
    return quartet.linear(normal(8, 32), normal(32, 32), backend=backend)


def test_after_a_trap_in_a_child_the_gpu_multiplies_bf16_copies_and_no_later_process_checks_again(capsys):
    traps = edited("  extern __shared__ __align__(128) u8 memory[];", "  __trap(); extern __shared__ u8 memory[];")
    traps += f"// {uuid.uuid4()}"  # a binary that no cache knows
    for children in 2, 0:
        with ptxsim.gpu("sm_120a", sms=0, source=traps, self_check=True) as gpu:
            assert_same_sums(forward("cuda"), forward("reference"))
            line = quartet.describe(backend="cuda")
        assert [launch.name for launch in gpu.launches] == ["quantize", "quantize", "finish"]
        assert gpu.children == children
        assert re.match(r"cuda backend \(sm_120\): .* as BF16 copies .* sm_120a kernels failed .*trap", line)
    assert capsys.readouterr().err.count("using BF16 products") == 1


def test_if_only_the_native_gemm_is_refused_the_gpu_multiplies_bf16_copies(monkeypatch, tmp_path):
    shutil.copytree(quartet.cubin("sm_120a").parents[1], tmp_path / "kernels", ignore=shutil.ignore_patterns("fault*"))
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path))
    check = quartet._check  # the test above has the child's slow check of the BF16 copies
    monkeypatch.setattr(quartet, "_check", lambda on, device: None if on == "sm_120" else check(on, device))
    with ptxsim.gpu("sm_120a", self_check=True) as gpu:
        gpu.refuses = "gemm"
        assert_same_sums(forward("cuda"), forward("reference"))
        assert re.search("as BF16 copies .*cuLaunchKernel failed", quartet.describe(backend="cuda"))
    assert [launch.name for launch in gpu.launches] == ["quantize", "quantize", "finish"]


def test_if_every_launch_is_refused_auto_runs_plain_torch_and_cuda_raises(monkeypatch, tmp_path):
    shutil.copytree(quartet.cubin("sm_100a").parents[1], tmp_path / "kernels", ignore=shutil.ignore_patterns("fault*"))
    monkeypatch.setenv("QUARTET_CACHE", str(tmp_path))
    with ptxsim.gpu("sm_100a", self_check=True) as gpu:
        gpu.refuses = "quantize"
        with pytest.raises(quartet.BackendError, match="cuLaunchKernel failed with CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
            forward("cuda")
        monkeypatch.setattr(
            quartet, "_working_kernels", lambda _, device, real=quartet._working_kernels: real("cuda", device)
        )
        assert torch.equal(forward("auto"), forward("reference"))
        monkeypatch.undo()
    assert gpu.children == 2 and not gpu.launches
