"""One of two ranks fails or is killed. They are forked here, with no torchrun to clean up after them."""

import atexit
import multiprocessing
import os
import random
import socket
import sys
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from short_runs import assert_same_run, before_step, checkpoint, rows, run

pytestmark = [pytest.mark.usefixtures("workspace"), pytest.mark.skipif(sys.platform != "linux", reason="needs fork")]
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["quartet.train", "torch._dynamo", "pytest"])


def one_rank(rank, port, variables, folder, out, more, failing):
    os.chdir(folder)
    os.environ.update(variables, RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.dup2(os.open(f"errors-{rank}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    torch.set_num_threads(1)
    torch.ops._c10d_functional.all_gather_into_tensor = None  # under gloo it corrupts the heap, too rarely to wait for
    if failing is not None:  # as under NCCL: nothing tells a waiting rank, and cleaning up would wait for it
        dist.destroy_process_group = lambda: time.sleep(600)
        before_step(pytest.MonkeyPatch(), 3, lambda: 1 / 0 if rank == failing else time.sleep(600))
    try:
        run(out, more.replace("RANK", str(rank)))
    except ZeroDivisionError as error:
        print(repr(error), file=sys.stderr)
    atexit._run_exitfuncs()  # as the interpreter would, and multiprocessing does not


def launch(out, more, failing=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    variables = {"QUARTET_CACHE": os.environ["QUARTET_CACHE"], "GLOO_SOCKET_IFNAME": "lo"}
    shared = port, variables, os.getcwd(), out, f"--save-seconds 0 {more}", failing
    ranks = [CONTEXT.Process(target=one_rank, args=(rank, *shared), daemon=True) for rank in range(2)]
    for process in ranks:
        process.start()
    return ranks


def statuses(ranks):
    for process in ranks:
        process.join(120)
    return [process.exitcode for process in ranks]


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_is_printed_and_ends_a_rank_that_waits(failing):
    assert statuses(launch("a", "", failing)) == [1, 1]
    assert "ZeroDivisionError" in Path(f"errors-{failing}").read_text()
    causes = [f"rank {failing} failed with ZeroDivisionError", *["the first node has gone"] * (failing == 0)]
    assert any(cause in Path(f"errors-{1 - failing}").read_text() for cause in causes)
    assert checkpoint("a")["step"] == 2


@pytest.mark.parametrize("mode", ["--no-fsdp", "--fsdp"])
def test_a_run_whose_ranks_are_killed_at_random_ends_like_an_unbroken_one(mode):
    more, rng, log = f"{mode} --steps 40 --val-every 7", random.Random(0), Path("a/log.jsonl")
    assert statuses(launch("whole", more)) == [0, 0]
    for kill in range(4):
        ranks = launch("a", more + " --resume" * (kill > 0))
        while not (log.exists() and log.read_text().count("\n") > 7 * kill + 3):
            assert all(process.is_alive() for process in ranks)
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.05))
        ranks[kill % 2].kill()
        assert None not in statuses(ranks) and len(rows("a")) < 40
    assert statuses(launch("a", f"{more} --resume")) == [0, 0]
    assert_same_run("a", "whole")


def test_a_rank_that_fails_before_they_meet_ends_the_other():
    Path("data-0.txt").write_bytes(Path("text.txt").read_bytes())
    assert statuses(launch("a", "--data data-RANK.txt")) == [1, 1]
    assert "data-1.txt: no such file" in Path("errors-0").read_text()
