"""The model that --ckpt names, and text for it: of a run, an export, or a Llama on the Hub."""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import quartet
import sample
from model import Config, Llama, linear_layer
from nanoquartet import corpus, devices
from nanoquartet.errors import UserError
from nanoquartet.records import RunConfig
from nanoquartet.training import stored
from nanoquartet.training.settings import reading

_SEQ_LEN = 128  # for a Hugging Face model, whose own context may be many thousands
_BUDGET = 2**21  # training tokens to read for it


class Loaded(NamedTuple):
    model: Llama
    text: corpus.Corpus
    config: RunConfig
    seq_len: int

    def batches(self, tokens: corpus.Tokens, count: int, size: int) -> list[Tensor]:
        """`count` windows in train.py's order, `size` in a batch. Fewer if the text is short: none comes twice."""
        count = min(count, corpus.order.windows_in(tokens, self.seq_len))
        windows = corpus.windows(tokens, self.seq_len, 0, count, seed=0)
        return list(windows.to(self.model.head.weight.device).split(size))


def _text(origin: stored.Stored, source: list[str] | None) -> corpus.Corpus:
    if origin.saved:
        return corpus.load(source or origin.config["data"], origin.tokenizer, **reading(origin.config))
    if not source:
        stored.note(f"{origin.name} names no text of its own, so it reads Python's library. --data gives another")
    special = origin.config.get("special_tokens", False)
    return corpus.load(source or "stdlib", origin.tokenizer, _BUDGET, special_tokens=special)


def load(name: str | Path, args: argparse.Namespace, own_layers: bool = False) -> Loaded:
    """`args` has the flags of add_checkpoint_flags. A --linear run gets unquantized QuartetLinears, or `own_layers`."""
    device = devices.choose(args.device)
    origin = stored.read(name)
    config = origin.config
    text = _text(origin, args.data)
    seq_len = args.seq_len or (config["seq_len"] if origin.saved else min(config["seq_len"], _SEQ_LEN))
    corpus.order.windows_in(text.val, seq_len)  # it refuses too short a text
    if config["linear"] and not own_layers:
        stored.note(f"{name} was trained with --linear {config['linear']}. Its weights are measured without that layer")
        model = Llama(Config.of(config), linear_layer("bf16", "bf16", "auto"))
        stored.copy_weights(origin, model)
    else:
        model, _ = sample.load(origin.path)
    torch.manual_seed(args.seed)
    return Loaded(model.to(device).eval(), text, config, seq_len)


def quartet_layers(model: Llama) -> dict[str, quartet.QuartetLinear]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, quartet.QuartetLinear)}


def mention_fixed_layers(model: Llama) -> None:
    """Those that no recipe reaches: a router, a layer of --keep-bf16, or experts in one stacked weight."""
    reached = {layer.weight for layer in quartet_layers(model).values()}
    if not reached:
        raise UserError("no layer of this model takes a recipe. Name a run whose --keep-bf16 leaves some.")
    weights = model.blocks.named_parameters(prefix="blocks")
    if fixed := [name for name, weight in weights if weight.ndim > 1 and weight not in reached]:
        stored.note(
            f"no recipe reaches {len(fixed)} of the blocks' matrices, such as {fixed[0]}: they stay as they are"
        )
