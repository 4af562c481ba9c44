"""What a run tells its user, besides its log: the lines at its start and end, a progress bar, and wandb."""

import math
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from nanoquartet.cli import show
from nanoquartet.corpus import sources
from nanoquartet.errors import UserError
from nanoquartet.training import folder
from nanoquartet.training.batches import Batches


def start(out: Path, config: dict[str, Any], step: int, layers: str, batches: Batches) -> None:
    blocks = f"{config['n_layer']} blocks of width {config['n_embd']}"
    step_tokens = batches.batch_size * batches.seq_len
    show(f"model   {blocks}, with {config['block_weights']:,} linear weights")
    if config["init_from"]:
        show(f"from    {config['init_from']}")
    kept = f", except in {' '.join(config['keep_bf16'])}" if config["keep_bf16"] else ""
    show(f"linear  {layers}{kept}")
    show(f"device  {batches.ranks}, micro-batch {min(batches.micro_batch, batches.batch_size)}")
    tokens = f"{len(batches.corpus.train):,} training tokens ({config['tokenizer']})"
    show(f"data    {sources.label(config['data'])}: {tokens}")
    for note in batches.corpus.notes:
        show(note)
    show(f"run     {out}: at step {step:,} of {config['steps']:,}, with {step_tokens:,} tokens a step")
    passes = config["steps"] * batches.batch_size / batches.training_windows
    if passes > 1:
        show(f"note    this run needs {passes:.2f} passes over the data, so text will repeat")


def result(out: Path) -> None:
    loss = folder.read_log(out)[-1]["val_loss"]
    line = f"validation loss {loss:.4f} nats per token"
    if bytes_per_token := folder.read_config(out)["bytes_per_token"]:
        line += f", {loss / math.log(2) / bytes_per_token:.4f} bits per byte"
    show(line)


def progress_bar(done: int, total: int, visible: bool) -> tqdm:
    seconds = 0.2 if sys.stderr.isatty() else 10  # a file keeps every redrawn line
    return tqdm(initial=done, total=total, unit="tok", unit_scale=True, mininterval=seconds, disable=not visible)


def open_wandb(out: Path, config: dict[str, Any]) -> Any:
    try:
        import wandb

        return wandb.init(name=out.name, id=config["id"], resume="allow", dir=out, config=config)
    except Exception as error:  # not installed, not logged in, or no network
        remedy = "It needs `pip install wandb` and a login. Then --resume, or use --resume --no-wandb."
        raise UserError(f"--wandb failed ({error}). {remedy}") from error
