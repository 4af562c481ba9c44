"""Training runs, read from their folders."""

import argparse
import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import torch

import sample
from model import Llama
from nanoquartet import corpus, devices
from nanoquartet.errors import UserError
from nanoquartet.records import RunConfig
from nanoquartet.training import folder as run_folder
from nanoquartet.training.settings import reading

# A method is FWD:BWD as in the paper, or a layer's module:Class. These have short names too.
METHODS = {
    "bf16": "bf16:bf16",
    "quartet": "quest:rtn",
    "luq-int4": "experiments.baselines:LuqInt4",
    "luq-fp4": "experiments.baselines:LuqFp4",
    "jetfire-fp4": "experiments.baselines:JetfireFp4",
    "halo-fp4": "experiments.baselines:HaloFp4",
    "lss-int4": "experiments.baselines:LssInt4",
    "lsq:bf16": "experiments.baselines:Lsq",
    "nvfp4": "experiments.recipes:NVFP4",
    "quartet-ii": "experiments.recipes:QuartetII",
    "no-hadamard": "experiments.recipes:NoHadamard",
}


def method_name(method: str) -> str:
    layers, recipe = split_recipe(method)
    short = next((name for name, long in METHODS.items() if long == layers), layers)
    return with_recipe(short, recipe)


def with_recipe(method: str, recipe: str) -> str:
    """Under --recipe plus, "quartet" is called "plus", and any other method gets "-plus"."""
    if recipe == "paper":
        return method
    return "plus" if method == "quartet" else f"{method}-plus"


def split_recipe(method: str) -> tuple[str, str]:
    """The inverse of with_recipe."""
    if method == "plus":
        return "quartet", "plus"
    return method.removesuffix("-plus"), "plus" if method.endswith("-plus") else "paper"


DIVERGED = "diverged"  # the sweep leaves an empty file of this name in such a run's folder


class Result(NamedTuple):
    """A run that has ended, and a row of a results CSV."""

    method: str
    params: int  # N: the weights in the blocks' linear layers
    tokens: int  # D
    seed: int
    val_loss: float  # NaN if the run diverged


class Run(NamedTuple):
    folder: Path
    config: RunConfig
    log: list[dict[str, float]]
    method: str
    step_tokens: int
    result: Result | None  # None until the run ends


def read_run(folder: Path) -> Run:
    try:
        config = json.loads((folder / "config.json").read_bytes())
        run_folder.check_version(folder, config["version"])
        log = run_folder.read_log(folder)
        method = method_name(config["linear"] or f"{config['fwd']}:{config['bwd']}")
        method = with_recipe(method, config.get("recipe", "paper"))
        if variant := re.search(r"-seed\d+\+(.+=.+)", folder.name):  # the flags that a sweep varied
            method += " " + variant[1].replace("+", " ")
        step_tokens = config["batch_size"] * config["seq_len"]
        result = Result(method, config["block_weights"], config["steps"] * step_tokens, config["seed"], math.nan)
        finished = bool(log) and log[-1]["step"] == config["steps"]
        if finished:
            result = result._replace(val_loss=log[-1]["val_loss"])
        ended = finished or (folder / DIVERGED).exists()
        return Run(folder, config, log, method, step_tokens, result if ended else None)
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(
            f"{folder}: config.json or log.jsonl is damaged ({error!r}). Restore it, or move the run."
        ) from error


def read_runs(path: Path) -> list[Run]:
    """The run in a folder, or else the runs in its subfolders."""
    configs = list(path.glob("config.json")) or sorted(path.glob("*/config.json"))
    if not configs:
        raise UserError(f"{path} holds no run. Name a folder that train.py or experiments.sweep wrote.")
    return [read_run(config.parent) for config in configs]


def load_checkpoint(path: Path, args: argparse.Namespace) -> tuple[Llama, corpus.Corpus, RunConfig]:
    """A run's model, its text and its settings."""
    model, tokenizer = sample.load(path, devices.choose(args.device))
    config = read_run(path.parent if path.is_file() else path).config
    if config["linear"]:
        raise UserError(f"{path} was trained with --linear {config['linear']}. Name a run with --fwd and --bwd.")
    torch.manual_seed(args.seed)
    return model, corpus.load(args.data or config["data"], tokenizer.name, **reading(config)), config
