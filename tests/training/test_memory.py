"""A run that cannot fit is refused before it starts, one that fits never is, and running out is one line."""

import re
import resource
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from nanoquartet.training import memory
from quartet import train
from quartet.data import DataError
from quartet.model import PRESETS, Config, Llama, linear_layer
from short_runs import PLAIN, assert_same_run, before_step, contents, resume, run

pytestmark = pytest.mark.usefixtures("workspace")
GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A Linux with 16 GiB. It returns a function that writes more of its files."""

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(sys, "platform", "linux")
    write({"proc/meminfo": f"MemTotal: {16 << 20} kB\nMemAvailable: 9 kB\nSwapTotal: 0 kB"})
    return write


def plan(preset, device="cpu", count=1, sharded=False, dtype="float32"):
    ranks = SimpleNamespace(device=torch.device(device), count=count, sharded=sharded, dtype=dtype)
    return memory.plan(PRESETS[preset], train.read_settings(["--preset", preset]), ranks)


@pytest.mark.parametrize(
    "flags, remedy",
    [
        ("--preset 7B --data c4", "smaller --preset"),
        ("--n-embd 1e6", "--n-embd"),
        ("--n-layer 1e9", "--n-layer"),
        ("--batch-size 1e9", "Lower --batch-size"),
        ("--batch-size 1e5 --micro-batch 1e5", "Lower --micro-batch"),
        ("--seq-len 1e8 --batch-size 1", "Lower --seq-len"),
    ],
)
def test_an_absurd_run_is_refused_before_any_work(machine, monkeypatch, refusal, flags, remedy):
    monkeypatch.setattr(train, "load_corpus", lambda settings: pytest.fail("the text was read"))
    message = refusal(train.main, [*flags.split(), "--device=cpu"])
    assert re.search(rf"needs at least [\d,.]+ GiB of memory, and this machine has 16.0 GiB. .*{remedy}", message)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "files",
    [
        {"proc/self/cgroup": "0::/job/step", "cgroup/job/memory.max": GIB, "cgroup/job/step/memory.max": "max"},
        {"proc/self/cgroup": "4:memory:/docker/ab12", "cgroup/memory/memory.limit_in_bytes": GIB},
    ],
    ids=["version 2", "version 1"],
)
def test_a_cgroup_counts_and_so_does_swap(machine, files):
    plan("200M")
    machine(files)
    with pytest.raises(DataError, match="cgroup.* allows 1.00 GiB"):
        plan("200M")
    machine({"proc/meminfo": f"MemTotal: {16 << 20} kB\nSwapTotal: {8 << 20} kB"})
    plan("200M")


@pytest.mark.parametrize("kind, option", [(resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")])
def test_a_ulimit_counts_less_what_is_taken(machine, monkeypatch, kind, option):
    machine({"proc/self/status": f"VmSize: {1 << 20} kB\nVmData: {1 << 20} kB"})
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (4 * GIB if asked == kind else resource.RLIM_INFINITY, -1))
    with pytest.raises(DataError, match=f"ulimit {option} leaves 3.00 GiB"):
        plan("200M")


def test_ranks_share_a_machine_and_fsdp_shares_the_weights(machine, monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    with pytest.raises(DataError, match="for its 8 ranks"):
        plan("200M", count=8)
    plan("200M", count=8, sharded=True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=32 * GIB))
    with pytest.raises(DataError, match="cuda:0 has 32.0 GiB.*--fsdp"):
        plan("7B", "cuda:0", count=8, dtype="bfloat16")
    plan("7B", "cuda:0", count=8, sharded=True, dtype="bfloat16")


@pytest.mark.parametrize("methods", [("quest", "rtn"), ("bf16", "bf16")])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_estimate_is_below_what_autograd_really_keeps(methods, dtype):
    config = Config(n_layer=2, n_embd=128, n_head=2, seq_len=128, vocab_size=256)
    model, tokens = Llama(config, linear_layer(*methods, "auto")), torch.zeros(4, 128, dtype=torch.int64)
    kept = {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    autocast = torch.autocast("cpu", torch.bfloat16, enabled=dtype == "bfloat16")
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor), autocast:
        train.summed_loss(model(tokens), tokens)
    weights = {parameter.untyped_storage().data_ptr() for parameter in model.parameters()}
    real = sum(storage.nbytes() for address, storage in kept.items() if address not in weights)
    ranks = SimpleNamespace(dtype=dtype, device=tokens.device)
    assert real / 4 < memory._activation_bytes(config, tokens.numel(), ranks) < real
    assert memory._parameters(config) <= sum(parameter.numel() for parameter in model.parameters())


def fill_the_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nSee the documentation")


@pytest.mark.parametrize(
    "exhaust, what",
    [(lambda: torch.empty(2**60, dtype=torch.uint8), ""), (lambda: bytearray(2**60), ""), (fill_the_gpu, "GPU ")],
    ids=["torch", "python", "gpu"],
)
def test_running_out_later_is_one_line_and_keeps_the_checkpoint(monkeypatch, refusal, exhaust, what):
    run("whole", PLAIN)
    run("parts", f"{PLAIN} --stop-after 3")
    before = contents("parts")["ckpt.pt"]
    with monkeypatch.context() as patch:
        before_step(patch, 5, exhaust)
        assert re.match(f"error: out of {what}memory.*--micro-batch.*--resume", refusal(resume, "parts"))
    assert contents("parts")["ckpt.pt"] == before
    resume("parts")
    assert_same_run("whole", "parts")


def test_the_default_micro_batch_counts_the_logits():
    paper = PRESETS["30M"]
    on_bytes = replace(paper, vocab_size=256)
    assert [memory.default_micro_batch(shape, None) for shape in (paper, on_bytes)] == [4, 8]
    assert [memory.default_micro_batch(shape, 180e9) for shape in (paper, on_bytes)] == [128, 256]
