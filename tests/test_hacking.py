"""Each exercise of docs/hacking.md runs as the page has it, in a copy of the checkout, on a far smaller model."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from short_runs import BRIEF, SMALL, assert_same_run, checkpoint, flags, rows, write_text
from support import ROOT, missing, need_program

PAGE = (ROOT / "docs" / "hacking.md").read_text("utf-8")
EXERCISES = dict(re.findall(r"(?ms)^### \d+\. (.*?)\n(.*?)(?=^#{2,3} |\Z)", PAGE))
SWEEP, TRAIN, PROBE = re.findall(r"(?m)^python (?:-m )?([^#\n]+)", PAGE)
EDITS = {  # and the flags of a run that uses them
    "A quantizer": "--fwd int3",
    "A quantizer with state": "--recipe y.w=feedback",
    "A switch": "--recipe same_signs=off",
    "Your own layer": "--linear ternary:Ternary",
}

# Importing the libraries takes longer than the runs do, so they are imported once, and each copy gets a fork.
IN_EACH_COPY = """
import importlib, json, multiprocessing, os, sys
import matplotlib.pyplot, scipy.stats, torch._dynamo, torch.distributed.checkpoint.state_dict, torch.distributed.fsdp

def work(folder, commands):
    os.chdir(folder)
    sys.path.insert(0, folder)
    sys.stdout = sys.stderr = open("output.txt", "w", encoding="utf-8", buffering=1)
    for script, *words in commands:
        importlib.import_module(script.removesuffix(".py")).main(words)
    open("done", "w").close()

for job in json.loads(sys.argv[1]).items():
    process = multiprocessing.get_context("fork").Process(target=work, args=job)
    process.start()
    process.join()
"""


def methods(exercise):
    """The exercise's verb, Sweep or Probe, and its methods."""
    return re.search(r"(Sweep|Probe) `(.*?)`", exercise).groups()


def commands(title, out):
    verb, named = methods(EXERCISES[title])
    if verb == "Sweep":
        small = "--sizes 1x32 --ratios 0.01 --seeds 0 --seq-len 16 --batch-size 4"
        found = [f"{SWEEP.replace('METHODS', named)} {small} {BRIEF} --data text.txt --out {out}"]
    else:
        plain = TRAIN.replace("--tokens-per-param 25", "").replace("runs/plain", f"{out}/plain")
        probe = PROBE.replace("METHODS", named).replace("runs/plain", f"{out}/plain")
        found = [f"{plain} {SMALL} {BRIEF} --data text.txt", f"{probe} --batches 4 --out {out}/results.csv"]
    if more := EDITS.get(title):
        found += [
            " ".join(["train.py", *flags(*run)]) for run in [("whole", more), ("parts", f"{more} --stop-after 3")]
        ]
        found += [f"train.py --resume --out parts {more}"]
    return [command.split() for command in found]


def copy_of_the_checkout(folder):
    for package in "nanoquartet", "experiments":
        shutil.copytree(ROOT / package, folder / package)
    for file in [*ROOT.glob("*.py"), ROOT / "mxfp4.cu"]:
        shutil.copy(file, folder)
    write_text(folder / "text.txt")
    return folder


def apply(exercise, folder):
    (diff,) = re.findall(r"(?s)```diff\n(.*?)```", exercise)
    subprocess.run([need_program("git"), "init", "-q"], cwd=folder, check=True)
    subprocess.run(["git", "apply"], input=diff.encode(), cwd=folder, check=True)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """By an exercise's title, the folder of its results. The parent of that is its checkout."""
    if not hasattr(os, "fork"):
        missing("os.fork")
    unedited, outs, jobs = copy_of_the_checkout(tmp_path_factory.mktemp("checkout")), {}, {}
    for number, title in enumerate(list(EXERCISES)[1:]):
        folder = unedited
        if title in EDITS:
            folder = copy_of_the_checkout(tmp_path_factory.mktemp("checkout"))
            apply(EXERCISES[title], folder)
        outs[title] = folder / f"out-{number}"
        jobs.setdefault(str(folder), []).extend(commands(title, outs[title].name))
    subprocess.run([sys.executable, "-c", IN_EACH_COPY, json.dumps(jobs)], cwd=unedited, check=True)
    for out in outs.values():
        assert (out.parent / "done").exists(), (out.parent / "output.txt").read_text("utf-8")[-4000:]
    return outs


def results(out):
    with open(out / "results.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_one_group_prints_what_the_page_says(capsys):
    (code,) = re.findall(r"(?s)```python\n(.*?)```", EXERCISES["One group"])
    exec(code, names := {})
    assert f"**{capsys.readouterr().out.splitlines()[-1]}**" in EXERCISES["One group"]
    assert (names["q"].codes[~names["q"].mask].abs() == 6).all()


def test_every_diff_is_tried_and_all_apply_together(tmp_path):
    assert [title for title, exercise in EXERCISES.items() if "```diff" in exercise] == list(EDITS)
    copy_of_the_checkout(tmp_path)
    for title in EDITS:
        apply(EXERCISES[title], tmp_path)


@pytest.mark.parametrize("title", list(EXERCISES)[1:])
def test_each_method_gives_a_result_of_its_own(done, title):
    verb, named = methods(EXERCISES[title])
    values = {float(row["val_loss" if verb == "Sweep" else "one_draw"]) for row in results(done[title])}
    assert len(values) == len(named.split()) + (verb == "Probe")  # the probe adds bf16


@pytest.mark.parametrize("title", EDITS)
def test_an_edit_resumes_and_only_one_of_the_method_leaves_the_kernels(done, title):
    folder = done[title].parent
    assert_same_run(folder / "parts", folder / "whole")
    assert len(rows(folder / "whole")) == 6
    assert ("has been edited" in (folder / "output.txt").read_text("utf-8")) == (title == "A switch")


def test_the_state_is_saved(done):
    assert checkpoint(done["A quantizer with state"].parent / "whole")["model"]["blocks.0.attn.qkv.y_w.error"].any()


def test_other_signs_leave_little_of_the_gradient(done):
    same, other, _ = (float(row["length"]) for row in results(done["A switch"]))
    assert abs(other) < same / 2
