"""sweep --fork, and train.py's --trunk under it."""

import shutil
from pathlib import Path

import pytest

from experiments import scaling_law, sweep
from experiments.common.runs import read_run
from short_runs import checkpoint, rows
from sweeps import table

pytestmark = pytest.mark.usefixtures("in_a_fresh_folder", "drawn")
FORK = "fork=bf16@0.778"  # 7 steps of 9


def losses(folder):
    return [row["loss"] for row in rows(folder)]


@pytest.fixture
def fork(sweep_flags):
    return lambda *more: sweep.main([*sweep_flags, "--seeds", "0", "1", "--fork=0.8", "--out=f", *more])


def test_forks_share_a_trunk_and_its_batches_and_never_pool_with_whole_runs(fork, swept, capsys):
    fork()
    assert list(table(capsys))[2:] == [f"bf16 {FORK}", f"quartet {FORK}"] and len(list(Path("f/trunks").iterdir())) == 2
    whole = losses(swept / "bf16-1x32-0.02x-seed1")
    assert losses(f"f/bf16-1x32-0.02x-seed1+{FORK}") == whole
    forked = losses(f"f/quartet-1x32-0.02x-seed1+{FORK}")
    assert forked[:7] == whole[:7] and forked[7] != whole[7] and len(forked) == 9
    assert checkpoint(f"f/quartet-1x32-0.02x-seed1+{FORK}")["config"]["recipe"] == "paper"

    shutil.rmtree(f"f/bf16-1x32-0.02x-seed0+{FORK}"), shutil.rmtree(f"f/bf16-1x32-0.02x-seed1+{FORK}")
    sweep.main(["--report", "f", str(swept)])
    printed = table(capsys)
    assert printed["quartet"][4] and not printed[f"quartet {FORK}"][4]  # it has no baseline of its own kind left
    with pytest.raises(SystemExit, match="all forks"):
        scaling_law.main(["f/results.csv"])


def test_a_fork_that_had_saved_nothing_starts_from_its_trunk_again(fork, capsys):
    fork("--seeds", "0")
    folder = Path(f"f/quartet-1x32-0.02x-seed0+{FORK}")
    before, trunk = read_run(folder).result.val_loss, next(Path("f/trunks").glob("*/ckpt.pt"))
    written = trunk.stat().st_mtime_ns
    (folder / "ckpt.pt").unlink(), (folder / "log.jsonl").write_text("")
    fork("--seeds", "0", "--methods", "bf16", "quartet", "mask=off")
    assert read_run(folder).result.val_loss == before and trunk.stat().st_mtime_ns == written
    assert f"mask=off {FORK}" in table(capsys)


@pytest.mark.parametrize("more", ["--fork=1", "--methods bf16 luq-int4"])
def test_what_cannot_fork_is_refused_before_any_run(fork, more, capsys):
    with pytest.raises(SystemExit):
        fork(*more.split())
    assert "--fork takes" in capsys.readouterr().err and not Path("f").exists()
