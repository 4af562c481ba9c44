"""Each exercise of docs/hacking.md runs as the page has it. An edit, made in a copy, takes effect and resumes."""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from experiments import ablate, sweep
from nanoquartet.hf import plain
from quartet import model
from short_runs import assert_same_run, checkpoint, flags, rows, write_text
from support import ROOT, error, missing
from sweeps import table

PAGE = (ROOT / "docs" / "hacking.md").read_text("utf-8")
ALL = dict(re.findall(r"(?ms)^### \d+\. (.*?)\n(.*?)(?=^#{2,3} |\Z)", PAGE))
EXERCISES = {title: text for title, text in ALL.items() if "```diff" in text}
OFF_THE_PAGE = {  # other edits that train.py invites
    "A z-loss": """```diff
--- train.py
-    return cross_entropy(logits, targets)
+    z = logits.float().logsumexp(-1)[targets != -100]
+    return cross_entropy(logits, targets) + 1e-2 * z.square().sum()
```""",
    "Score only some targets": """```diff
--- train.py
+    batch.targets[:, : settings.seq_len // 2] = -100
     tokens = max(1, ranks.sum(batch.scored_tokens()))
```""",
}

# Importing torch takes longer than the runs do, so it is imported once, and each copy gets a fork of that process.
IN_EACH_COPY = """
import multiprocessing, os, sys, torch._dynamo, torch.distributed.fsdp

def work(folder, flags):
    os.chdir(folder)
    sys.path.insert(0, folder)
    sys.stdout = sys.stderr = open("output.txt", "w", encoding="utf-8")
    import train

    train.main([*flags, "--out", "whole"])
    train.main([*flags, "--out", "resumed", "--stop-after", "3"])
    train.main(["--resume", "--out", "resumed"])
    open("done", "w").close()

for folder, flags in zip(sys.argv[1::2], sys.argv[2::2]):
    process = multiprocessing.get_context("fork").Process(target=work, args=(folder, flags.split()))
    process.start()
    process.join()
"""


def diff_of(exercise):
    (diff,) = re.findall(r"(?s)```diff\n(.*?)```", exercise)
    return diff.splitlines(keepends=True)


def apply(diff, folder):
    """The first line names the file, which may be new. The others must find their place without a line number."""
    path = folder / diff[0].removeprefix("--- ").strip()
    old, new = ("".join(line[1:] for line in diff[1:] if line[0] != other) for other in "+-")
    text = path.read_text("utf-8") if path.exists() else ""
    assert text.count(old) == 1, f"docs/hacking.md no longer fits {path.name}:\n{old}"
    path.write_text(text.replace(old, new), "utf-8")


@pytest.fixture(scope="module")
def copies(tmp_path_factory, cache):
    """By an exercise's title, the folder in which it has run."""
    if not hasattr(os, "fork"):
        missing("os.fork")
    folders, arguments = {}, []
    for title, exercise in {"unedited": "", **EXERCISES, **OFF_THE_PAGE}.items():
        folder = folders[title] = tmp_path_factory.mktemp("checkout")
        shutil.copytree(ROOT / "nanoquartet", folder / "nanoquartet")
        for file in [*ROOT.glob("*.py"), ROOT / "mxfp4.cu"]:
            shutil.copy(file, folder)
        write_text(folder / "text.txt")
        if exercise:
            apply(diff_of(exercise), folder)
        more = " ".join(re.findall(r"Run it with `(.*?)`", exercise))
        arguments += [folder, " ".join(flags("whole", more))]
    env = os.environ | {"QUARTET_CACHE": str(cache)}
    subprocess.run([sys.executable, "-c", IN_EACH_COPY, *arguments], cwd=folders["unedited"], env=env, check=True)
    return folders


def output(folder):
    return (folder / "output.txt").read_text("utf-8")


def losses(folder):
    return [row["loss"] for row in rows(folder / "whole")]


def new_quantizer(edited, unedited):
    assert checkpoint(edited / "whole")["config"]["fwd"] == "int3" and losses(edited) != losses(unedited)
    assert "has been edited" not in output(edited)


def clipped_share(edited, unedited):
    assert losses(edited) == losses(unedited)
    assert all(0.01 < row["clipped"] < 0.15 for row in rows(edited / "whole"))


def window(edited, unedited):
    """The first eight tokens see all that a plain Llama's do, and the later ones do not."""
    saved = checkpoint(edited / "whole")
    llama = plain.signature(saved["model"].get, model.Config.of(saved["config"]), saved["computes"]["window"])
    ours, theirs = saved["computes"]["logits"], llama["logits"]
    assert error(ours[:8], theirs[:8]) < 1e-4 < error(ours[8:], theirs[8:])


def z_loss(edited, unedited):
    """A new model's logits are all near 0."""
    assert losses(edited)[0] - losses(unedited)[0] == pytest.approx(0.01 * math.log(256) ** 2, rel=0.05)
    assert rows(edited / "whole")[-1]["val_loss"] == pytest.approx(rows(unedited / "whole")[-1]["val_loss"], abs=0.1)


def some_targets(edited, unedited):
    """Were the others to count in the mean, it would halve."""
    assert losses(edited) != losses(unedited) and losses(edited)[0] == pytest.approx(math.log(256), rel=0.1)


def muon(edited, unedited):
    assert losses(edited)[0] == losses(unedited)[0] and losses(edited) != losses(unedited)
    assert "momentum_buffer" in checkpoint(edited / "whole")["optimizer"]["blocks.0.attn.qkv.weight"]


def experts(edited, unedited):
    saved = checkpoint(edited / "whole")
    assert saved["recipes"]["blocks.0.mlp.other"] == "paper" and "calls quartet.linear" not in output(edited)
    assert saved["config"]["block_weights"] > checkpoint(unedited / "whole")["config"]["block_weights"]


def own_layer(edited, unedited):
    assert "linear  ternary:Ternary" in output(edited) and losses(edited) != losses(unedited)


EFFECTS = {
    "A new quantizer": new_quantizer,
    "Log the share of clipped values": clipped_share,
    "An attention window": window,
    "Muon beside AdamW": muon,
    "Experts": experts,
    "Your own layer": own_layer,
    "A z-loss": z_loss,
    "Score only some targets": some_targets,
}


def test_the_page_is_short_and_all_of_its_diffs_are_tried():
    assert [*EXERCISES, *OFF_THE_PAGE] == list(EFFECTS) and PAGE.count("```diff") == len(EXERCISES)
    assert max(len(diff_of(exercise)) for exercise in EXERCISES.values()) <= 12 and len(PAGE.split()) <= 900


@pytest.mark.parametrize("title", EFFECTS)
def test_an_exercise_takes_effect_and_resumes(title, copies):
    if "Muon" in title and not hasattr(torch.optim, "Muon"):
        missing("torch 2.9")
    edited, unedited = copies[title], copies["unedited"]
    for folder in unedited, edited:
        assert (folder / "done").exists(), output(folder)
    EFFECTS[title](edited, unedited)
    assert "at step 3 of 6" in output(edited)
    assert_same_run(edited / "resumed", edited / "whole")


@pytest.mark.usefixtures("in_a_fresh_folder", "drawn")
def test_the_commands_on_the_method_run_and_each_recipe_changes_what_is_measured(sweep_flags, swept, capsys):
    (command,) = re.findall(r"(?s)experiments.sweep (.*?) +#", PAGE)
    sweep.main([*command.replace("\\", "").split(), *sweep_flags, "--seeds", "0"])
    last_losses = [rows(path.parent)[-1]["val_loss"] for path in Path("runs/class").glob("*/config.json")]
    assert len(set(last_losses)) == len(last_losses) == 6
    probes = re.findall(r"Probe with `--methods (.*?)`", PAGE)
    assert len(probes) == 2
    for methods in map(str.split, probes):
        capsys.readouterr()
        ablate.main([f"--ckpt={swept / 'bf16-1x32-0.02x-seed0'}", "--batches=2", "--methods", *methods])
        printed = table(capsys)
        assert len({printed[method][2].split()[0] for method in methods}) == len(methods)  # the error of one draw
