"""What a run tells its user, besides its log: the lines at its start and end, and wandb."""

import math
from pathlib import Path
from typing import Any

from nanoquartet.cli import show
from nanoquartet.corpus import sources
from nanoquartet.errors import explain
from nanoquartet.hf import fp_quant
from nanoquartet.kernels import steps
from nanoquartet.layers import formats, naming
from nanoquartet.layers.arguments import WithRecipe
from nanoquartet.records import RunConfig, quantized_steps
from nanoquartet.training import folder
from nanoquartet.training.batches import Batches
from nanoquartet.training.shards import local
from nanoquartet.training.stored import as_last_trained


def _own_formats(model: Any) -> list[str]:
    """What quartet.describe cannot know: the formats of a reader's own code, as they show on the model's weights."""
    twin, lines = steps.original(), []
    layers = {layer.recipe: layer for layer in model.modules() if isinstance(layer, WithRecipe)}
    for recipe, layer in layers.items():
        if twin.edits("rotate", *naming.methods(recipe)):
            weights = local(layer.get_parameter("weight")).detach()
            found = formats.of_operands(twin.prepare(recipe, "reference", weights.device), twin, weights)
            lines.append(f"on one layer's weights: {formats.summary(found)}")
    return lines


def print_start(out: Path, config: RunConfig, step: int, what_runs: str, batches: Batches, model: Any) -> None:
    blocks = f"{config['n_layer']} blocks of width {config['n_embd']}"
    step_tokens = batches.batch_size * batches.seq_len
    show(f"model   {blocks}, with {config['block_weights']:,} linear weights")
    if config["init_from"]:
        show(f"from    {config['init_from']}")
    if config.get("fork"):
        show(f"fork    of {config['fork']}, in {config['trunk']}")
    kept = f", except in {' '.join(config['keep_bf16'])}" if config["keep_bf16"] else ""
    show(f"linear  {what_runs}{kept}" + "; the head trains in FP4 too" * (config.get("head") == "fp4"))
    for line in _own_formats(model):
        show(f"format  {line}")
    if bf16_end := config["bf16_end"]:
        show(f"switch  no quantization after step {quantized_steps(config['steps'], bf16_end):,}")
    show(f"device  {batches.ranks}, micro-batch {min(batches.micro_batch, batches.batch_size)}")
    tokens = f"{len(batches.corpus.train):,} training tokens ({config['tokenizer']})"
    show(f"data    {sources.label(config['data'])}: {tokens}")
    for note in batches.corpus.notes:
        show(note)
    passes = config["steps"] * batches.batch_size / batches.training_windows
    repeats = ", so text will repeat" if passes > 1.005 else ""
    length = f"{step_tokens:,} tokens a step, {passes:.2f} passes over the data{repeats}"
    show(f"run     {out}: at step {step:,} of {config['steps']:,}, with {length}")
    if config["init_from"]:
        show(f"rate    {config['lr']:.3g} at its peak")
    at_the_end = as_last_trained({"config": config, "step": config["steps"]})
    if config["source"] and (obstacle := fp_quant.obstacle(at_the_end, model.config, model.state_dict())):
        show(f"note    this run will export as --format hf only: {obstacle}")


def print_direct(config: RunConfig, recipes: list[str]) -> None:
    """Of the products that belong to no layer."""
    if others := [each for each in recipes if each != naming.split_plus(config["recipe"])[0] or config["bf16_end"]]:
        cause = f"model.py calls quartet.linear itself, with the recipe {' and '.join(others)}"
        show(f"note    {cause}. Those products stay quantized: --recipe and --bf16-end reach only a QuartetLinear")


def print_result(out: Path) -> Path:
    """Returns the checkpoint with the best weights."""
    loss, config = folder.read_log(out)[-1]["val_loss"], folder.read_config(out)
    line = f"validation loss {loss:.4f} nats per token"
    if bytes_per_token := config["bytes_per_token"]:
        line += f", {loss / math.log(2) / bytes_per_token:.4f} bits per byte"
    if before := config.get("val_loss_before"):
        line += f"; it was {before:.4f} nats before"
    show(line)
    if not (path := out / "best.pt").exists() or (best := folder.read_checkpoint(path))["val_loss"] >= loss:
        return out / "ckpt.pt"
    cause = f"that is above the best, {best['val_loss']:.4f} at step {best['step']:,}"
    show(f"note    {cause}. Sample or export those weights with --ckpt {path}")
    return path


def open_wandb(out: Path, config: RunConfig) -> Any:
    remedy = "It needs `pip install wandb` and a login. Then --resume, or use --resume --no-wandb."
    with explain("--wandb failed", remedy):
        import wandb

        return wandb.init(name=out.name, id=config["id"], resume="allow", dir=out, config=dict(config))
