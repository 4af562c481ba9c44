"""train.py on two gloo ranks on loopback. torchrun runs this file too, as `on_each_rank()`."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

import quartet
from quartet import model, train
from short_runs import PLAIN, Experts, Running, assert_same_run, before_step, checkpoint, resume, rows, run, write_text
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs gloo on the interface lo, and POSIX signals")

MODES = {"ddp": "--no-fsdp", "fsdp": "--fsdp"}
UNEVEN = f"{PLAIN} --n-layer 2 --batch-size 5 --micro-batch 2 --val-every 2 --val-batches 1"  # 5 does not divide by 2
KINDS = {
    "plus": "--recipe nvfp4,plus --steps 11 --keep-bf16 down",
    "head": "--tied --head fp4 --bf16-end 0.4",
    "state": "--recipe y.x=running,dw.dy=running --micro-batch 1 --val-every 2",
    "layer": "--linear short_runs:Learned",
    "experts": "",
}


def status(function, *arguments):
    try:
        function(*arguments)
    except SystemExit as exit:
        return exit.code


def on_each_rank():
    """Many short runs in one launch, since starting the ranks takes longer than all of them."""
    dist.init_process_group("gloo")
    rank, seen = dist.get_rank(), {}
    quartet.QUANTIZERS["running"] = Running
    for mode, flag in MODES.items():
        run(f"{mode}-plain", f"{UNEVEN} {flag}")
        run(f"{mode}-handed-on", f"{UNEVEN} {flag} --stop-after 3")
        resume(f"{mode}-taken-over", flag)
        for kind, more in KINDS.items():
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(model, "SwiGLU", Experts if kind == "experts" else model.SwiGLU)
                run(f"{mode}-{kind}-whole", f"{more} {flag}")
                run(f"{mode}-{kind}-parts", f"{more} {flag} --stop-after {10 if kind == 'plus' else 3}")
                resume(f"{mode}-{kind}-parts", more if kind == "layer" else "")
        with pytest.MonkeyPatch.context() as patch:
            before_step(patch, 3, lambda: rank == 1 and signal.raise_signal(signal.SIGTERM))
            seen[f"{mode}-signal"] = status(run, f"{mode}-signal", flag)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(train, "SOURCE", train.SOURCE | {"model.py": f"rank = {rank}".encode()})
        seen["other code"] = status(run, "other-code")
    Path(f"seen-{rank}.json").write_text(json.dumps(seen))
    dist.barrier()
    with pytest.MonkeyPatch.context() as patch:
        before_step(patch, 3, lambda: rank == 1 and 1 / 0)
        run("failing", "--save-seconds 0")


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    write_text(folder / "text.txt")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run("alone", UNEVEN)
        for mode in MODES:
            run(f"{mode}-taken-over", f"{UNEVEN} --stop-after 3")
        variables = {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node", "2"]
        torchrun += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
        ended = subprocess.run([*torchrun, __file__], env=os.environ | variables, capture_output=True, text=True)
        assert Path("seen-0.json").exists(), ended.stderr[-6000:]
        yield ended


@pytest.mark.parametrize("mode", MODES)
def test_two_ranks_train_as_one_does_and_either_goes_on_from_the_other(launched, mode):
    resume(f"{mode}-handed-on")
    for kind in "plain", "handed-on", "taken-over":
        assert_same_run(f"{mode}-{kind}", "alone", tolerance=1e-3)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", KINDS)
def test_they_resume_bit_for_bit(launched, mode, kind):
    assert_same_run(f"{mode}-{kind}-parts", f"{mode}-{kind}-whole")


@pytest.mark.parametrize("kind", KINDS)
def test_shards_train_as_whole_weights_do(launched, kind):
    losses = [rows(f"{mode}-{kind}-whole")[-1]["val_loss"] for mode in MODES]
    assert losses[0] == pytest.approx(losses[1], rel=5e-3)


@pytest.mark.parametrize("mode", MODES)
def test_a_quantizers_state_is_rank_0s(launched, mode):
    assert checkpoint(f"{mode}-state-whole")["model"]["blocks.0.attn.qkv.y_x.calls"] == 6 * 2  # its own micro-batches


@pytest.mark.parametrize("rank", [0, 1])
def test_a_signal_to_one_rank_stops_all_and_other_code_is_refused(launched, rank):
    seen = json.loads(Path(f"seen-{rank}.json").read_text())
    assert [(seen[f"{mode}-signal"], checkpoint(f"{mode}-signal")["step"]) for mode in MODES] == [(143, 3)] * 2
    assert "ranks 0 and 1 differ in model.py" in seen["other code"]


def test_a_rank_that_fails_gives_its_traceback_and_ends_all(launched):
    assert launched.returncode == 1 and "ZeroDivisionError" in launched.stderr
    assert checkpoint("failing")["step"] == 2


if __name__ == "__main__":
    on_each_rank()
