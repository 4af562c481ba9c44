"""train.py under torchrun, with two gloo ranks on loopback. torchrun also runs this file, as `ranks()`."""

import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from optimizers import OPTIMIZERS
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

import nanoquartet.training.ranks
from quartet import model, sample, train
from short_runs import (
    PLAIN,
    Experts,
    assert_same_run,
    before_step,
    checkpoint,
    flags,
    poison,
    resume,
    rows,
    run,
    with_a_vocabulary,
    write_text,
)
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

UNEVEN = f"{PLAIN} --n-layer 2 --batch-size 5 --micro-batch 2 --val-every 2 --val-batches 1"  # 5 does not divide by 2
# It pulls from step 17, and averages the last two. No clipping: FSDP's norm differs in its last bit, and flips codes.
PLUS = "--recipe plus --steps 20 --lr 0.01 --grad-clip 0"
RECIPES = {"nvfp4": "nvfp4", "mixed": "y.x=bf16,group=16,plus"}
MODES = {"ddp": "--no-fsdp", "fsdp": "--fsdp"}


def status(function, *arguments):
    try:
        function(*arguments)
    except SystemExit as exit:
        return exit.code
    return 0


def watching_gradients(patch, held):
    """Notes whether, after a micro-batch, a rank has its share of every gradient."""
    models, build = [], train.build_model
    patch.setattr(train, "build_model", lambda *args: models.append(build(*args)) or models[-1])

    def note(*_):
        held.append(not all(isinstance(p.grad, DTensor) for p in models[-1].parameters()))

    patch.setattr(train.Run, "_show_progress", note)


def scoring_few_targets(patch, training=train.Batches.training):
    """A reader's edit, which leaves each micro-batch and rank another number of them."""

    def masked(self, *args):
        batch = training(self, *args)
        batch.targets[batch.inputs != ord("r")] = -100
        return batch

    patch.setattr(train.Batches, "training", masked)


def counting_graphs(graphs, compile=torch.compile):
    """torch.compile as far as autograd. Inductor's part is the same as in one process."""

    def backend(graph, inputs):
        graphs.append(len(inputs))
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    return lambda function, **options: compile(function, backend=backend)


def ranks():
    """Many short runs in one launch, since starting the ranks takes longer than all of them."""
    dist.init_process_group("gloo")
    rank, seen = dist.get_rank(), {}
    for mode, flag in MODES.items():
        run(f"{mode}-plain", f"{UNEVEN} {flag}")
        run(f"{mode}-handed-on", f"{UNEVEN} {flag} --stop-after 3")
        resume(f"{mode}-taken-over", flag)
        run(f"{mode}-further", f"{UNEVEN} {flag} --init-from tied")
        for kind, more in [("quartet", ""), ("custom", "--linear short_runs:Learned"), ("end", "--bf16-end 0.5")]:
            run(f"{mode}-{kind}-whole", f"{more} {flag} --sample-tokens 5")
            run(f"{mode}-{kind}-parts", f"{more} {flag} --stop-after 2")
            resume(f"{mode}-{kind}-parts", "--stop-after 2")
            resume(f"{mode}-{kind}-parts")
        run(f"{mode}-plus-whole", f"{PLUS} {flag} --val-every 19")
        run(f"{mode}-plus-parts", f"{PLUS} {flag} --val-every 19 --stop-after 19")
        resume(f"{mode}-plus-parts")

        for kind, recipe in RECIPES.items():
            more = f"--recipe {recipe} {flag} --keep-bf16 down --bf16-end 0.1 --grad-clip 0"
            run(f"{mode}-{kind}-whole", more)
            run(f"{mode}-{kind}-parts", f"{more} --stop-after 2")
            resume(f"{mode}-{kind}-parts")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(model, "SwiGLU", Experts)
            patch.setattr(train, "build_optimizer", OPTIMIZERS["a plain list"])
            patch.setattr(Experts, "direct", "bf16")  # the two add up micro-batches in another order, which flips codes
            run(f"{mode}-experts", f"{PLAIN} {flag} --micro-batch 1 --grad-clip 0")

        run(f"{mode}-words", f"{UNEVEN} {flag} {with_a_vocabulary()}")
        run(f"{mode}-head", f"{flag} {with_a_vocabulary()} --head fp4 --tied --grad-clip 0")
        with pytest.MonkeyPatch.context() as patch:
            scoring_few_targets(patch)
            run(f"{mode}-masked", f"{UNEVEN} {flag}")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(train, "build_optimizer", OPTIMIZERS["two in a list"])
            seen[f"{mode} two optimizers"] = status(run, f"{mode}-two-whole", flag)
            if mode == "ddp":
                run("ddp-two-parts", f"{flag} --stop-after 2")
                resume("ddp-two-parts")

        with pytest.MonkeyPatch.context() as patch:
            watching_gradients(patch, seen.setdefault(f"{mode} whole gradients", []))
            run(f"{mode}-accumulated", f"{flag} --batch-size 8 --micro-batch 1 --stop-after 1")

        for micro_batch in (1, 4):
            with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
                run(f"{mode}-{micro_batch}", f"{flag} --batch-size 8 --micro-batch {micro_batch} --stop-after 1")
            names = [event.name for event in profile.events() if event.name.startswith("c10d::")]
            seen[f"{mode} reductions {micro_batch}"] = sum("reduce" in name for name in names)

        with pytest.MonkeyPatch.context() as patch:
            if rank == 1:
                poison(patch, 3, "grad_norm")
            seen[f"{mode} diverged"] = status(run, f"{mode}-diverged", f"{flag} --save-seconds 0")
        with pytest.MonkeyPatch.context() as patch:
            if rank == 1:
                before_step(patch, 3, lambda: signal.raise_signal(signal.SIGTERM))
            seen[f"{mode} signalled"] = status(run, f"{mode}-signalled", flag)

    with pytest.MonkeyPatch.context() as patch:  # buckets so small that torch would cut the blocks at them
        small = partial(DistributedDataParallel.__init__, bucket_cap_mb=0.001)
        patch.setattr(DistributedDataParallel, "__init__", lambda self, model: small(self, model))
        patch.setattr(torch, "compile", counting_graphs(seen.setdefault("graphs", [])))
        run("ddp-compiled", "--compile")

    with pytest.MonkeyPatch.context() as patch:
        if rank == 1:
            patch.setattr("quartet._CLIP", 0.4)
        seen["edited"] = status(run, "edited", "--backend reference")

    def fully_shard(module, mesh, original=nanoquartet.training.ranks.fully_shard):
        seen["whole weights"].append(sum(p.numel() for p in module.parameters() if not isinstance(p, DTensor)))
        return original(module, mesh=mesh)

    seen["whole weights"] = []
    nanoquartet.training.ranks.fully_shard = fully_shard
    run("fsdp-deep", "--fsdp --n-layer 3 --stop-after 1")
    Path(f"seen-{rank}.json").write_text(json.dumps(seen))
    dist.destroy_process_group()


def torchrun(*arguments, port):
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    env = os.environ | loopback | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", "OMP_NUM_THREADS": "1"}
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--master-port={port}"]
    return subprocess.Popen([*launcher, *arguments], env=env)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def workspace(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("ranks"))
        patch.setenv("QUARTET_CACHE", os.path.abspath("cache"))
        write_text(Path("text.txt"))
        yield


@pytest.fixture(scope="module")
def seen(workspace):
    """What each rank noted in `ranks()`, whose runs are left in the current folder."""
    run("single", UNEVEN)
    run("single-words", f"{UNEVEN} {with_a_vocabulary()}")
    with pytest.MonkeyPatch.context() as patch:
        scoring_few_targets(patch)
        run("single-masked", f"{UNEVEN} --micro-batch 5")
    run("tied", f"{UNEVEN} --tied --n-kv-head 1 --keep-bf16 last.mlp")
    run("single-further", f"{UNEVEN} --init-from tied")
    for mode in MODES:
        run(f"{mode}-taken-over", f"{UNEVEN} --stop-after 3")
    launch = torchrun("--nproc-per-node=2", __file__, port=free_port())
    try:
        assert launch.wait(600) == 0
    finally:
        launch.terminate()
    return [json.loads(Path(f"seen-{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("mode", MODES)
class TestTwoRanks:
    def test_train_on_the_same_tokens_and_reach_the_same_weights_as_one(self, seen, mode):
        assert_same_run(f"{mode}-plain", "single", tolerance=1e-4)

    def test_take_over_a_checkpoint_of_one_process_and_hand_one_on(self, seen, mode):
        assert_same_run(f"{mode}-taken-over", "single", tolerance=1e-4)
        resume(f"{mode}-handed-on")
        assert_same_run(f"{mode}-handed-on", "single", tolerance=1e-4)

    def test_start_from_a_model_with_tied_weights_as_one_does(self, seen, mode):
        assert_same_run(f"{mode}-further", "single-further", tolerance=1e-4)

    @pytest.mark.parametrize("kind", ["quartet", "custom", "plus", "end", *RECIPES])
    def test_resume_bit_for_bit(self, seen, mode, kind):
        assert_same_run(f"{mode}-{kind}-parts", f"{mode}-{kind}-whole")
        assert sample.load(f"{mode}-{kind}-parts")[0].blocks[0].attn.qkv.weight.shape == (96, 32)

    def test_take_the_loss_of_a_larger_vocabulary(self, seen, mode):
        assert_same_run(f"{mode}-words", "single-words", tolerance=1e-4)

    def test_take_the_mean_over_the_targets_that_count(self, seen, mode):
        assert_same_run(f"{mode}-masked", "single-masked", tolerance=1e-4)
        assert rows(f"{mode}-masked")[0]["loss"] == pytest.approx(math.log(256), rel=0.1)

    def test_both_stop_when_one_diverges(self, seen, mode):
        assert [notes[f"{mode} diverged"] for notes in seen] == [3, 3]
        assert checkpoint(f"{mode}-diverged")["step"] == len(rows(f"{mode}-diverged")) == 2

    def test_both_save_and_stop_when_one_gets_a_signal(self, seen, mode):
        assert [notes[f"{mode} signalled"] for notes in seen] == [143, 143]
        assert checkpoint(f"{mode}-signalled")["step"] == len(rows(f"{mode}-signalled")) == 3


def test_the_recipe_plus_does_to_shards_what_it_does_to_whole_weights(seen):
    assert_same_run("fsdp-plus-whole", "ddp-plus-whole", tolerance=1e-4)


@pytest.mark.parametrize("name", ["nvfp4-whole", "mixed-whole", "experts"])
def test_any_recipe_and_idle_experts_train_alike_in_shards(seen, name):
    assert_same_run(f"fsdp-{name}", f"ddp-{name}", tolerance=1e-4)


def test_ranks_with_other_code_are_refused(seen):
    assert all("other code in quartet.py" in notes["edited"] for notes in seen) and not Path("edited").exists()


def test_a_readers_optimizer_resumes_under_ddp_and_is_refused_before_fsdps_first_step(seen):
    assert_same_run("ddp-two-parts", "ddp-two-whole")
    assert "cannot be joined" in seen[0]["fsdp two optimizers"] and not Path("fsdp-two-whole").exists()


def test_ddp_reduces_gradients_once_however_many_micro_batches(seen):
    assert seen[0]["ddp reductions 1"] == seen[0]["ddp reductions 4"] > 3  # the tokens, the loss, the votes


def test_fsdp_keeps_gradients_sharded_between_micro_batches(seen):
    assert seen[0]["fsdp whole gradients"] == [False] * 4 and seen[0]["ddp whole gradients"] == [True] * 4


def test_a_tied_fp4_head_trains_alike_in_shards(seen):
    assert_same_run("fsdp-head", "ddp-head", tolerance=1e-4)


def test_ddp_leaves_a_compiled_block_in_one_graph(seen):
    assert len(seen[0]["graphs"]) == 3  # a block with gradients and without, and the loss
    torch.testing.assert_close(rows("ddp-compiled"), rows("ddp-quartet-whole"), rtol=1e-3, atol=0)


def test_fsdp_holds_one_whole_block_at_a_time(seen):
    block, outside = 32 * (4 * 32 + 3 * 256 + 2), 32 * (2 * 256 + 1)
    assert [notes["whole weights"] for notes in seen] == [[block, block, block, outside]] * 2


def test_two_nodes_train_and_save_when_one_launcher_is_terminated():
    port, script = free_port(), [str(ROOT / "train.py"), *flags("nodes", "--steps 100000")]
    nodes = [torchrun("--nnodes=2", f"--node-rank={rank}", *script, port=port) for rank in range(2)]
    try:
        deadline, log = time.monotonic() + 600, Path("nodes/log.jsonl")
        while not (log.exists() and log.stat().st_size):
            assert time.monotonic() < deadline and all(node.poll() is None for node in nodes)
            time.sleep(0.1)
        nodes[1].terminate()
        for node in nodes:
            node.wait(120)
    finally:
        for node in nodes:
            node.terminate()
    assert checkpoint("nodes")["step"] == len(rows("nodes"))


if __name__ == "__main__":
    ranks()
