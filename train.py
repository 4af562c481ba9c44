"""Pre-train a Llama with all three GEMMs of its linear layers in MXFP4.

python train.py                         # a tiny model on Python's standard library: minutes on a CPU, no network
python train.py --recipe bf16           # the same with no quantization
python train.py --recipe rotation=0     # an ablation. Also y.x=bf16, group=16, mask=off, nvfp4, ...
python train.py --data book.txt         # your own text
python train.py --resume                # go on with the latest run
python runs/tiny-1/source/train.py --repeat runs/tiny-1   # a run again, with the code that it had
python train.py --init-from runs/tiny-1 --data book.txt   # fine-tune it, or a Hugging Face Llama
torchrun --nproc_per_node 8 train.py --preset 30M --data c4-gpt2 --compile   # the paper's run, on tokens from data.py
"""

import argparse
import importlib.metadata
import math
import os
import subprocess
import sys
import typing
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer

import quartet
from nanoquartet import checkpoint, command, hf, inherit, plus, tokenizers
from nanoquartet import run as runs
from nanoquartet.command import UsageError, UserError, show
from nanoquartet.head import IGNORED, FP4Head, cross_entropy
from nanoquartet.inherit import Flags
from nanoquartet.ranks import Ranks, bare, exchange_gradients, seed_torch
from quartet import data, sample
from quartet.model import PRESETS, Config, Llama, linear_layer, weights_in

__all__ = ["main"]

SOURCE = runs.own_files(__file__)  # as they were imported, whatever an editor does to them later. Each run keeps a copy

# ---- Flags


def flag(help: str, default: Any = MISSING, least: float = 0, choices: Collection[str] | None = None) -> Any:
    """A field that is also a flag. Its annotation gives its type; a number must be finite, and `least` or more."""
    return field(default=default, metadata={"help": help, "least": least, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A run's config.json keeps these. The preset gives the defaults that are not named."""

    preset: str = flag("tiny, or one of the paper's sizes", "tiny", choices=PRESETS)
    init_from: str | None = flag("start from the weights of a run, or of a Hugging Face Llama", None)
    recipe: str = flag("a name, or changes like dw.dy=sr, or both; add plus to average the last weights", "paper")
    fwd: str | None = flag("one of QUANTIZERS for the forward pass, such as quest-rms (default: the recipe's)", None)
    bwd: str | None = flag("likewise for the backward pass, such as sr", None)
    linear: str | None = flag("your own layer in place of QuartetLinear, as module:Class", None)
    keep_bf16: str | list[str] | None = flag("layers that stay unquantized, such as last, down or blocks.0.attn")
    head: str = flag("fp4 trains the output head in FP4 too (default: bf16, as in the paper)", choices=("bf16", "fp4"))

    n_layer: int = flag("blocks", least=1)
    n_embd: int = flag("the width", least=1)
    n_head: int = flag("attention heads", least=1)
    seq_len: int = flag("tokens in a sequence", least=1)
    n_kv_head: int | None = flag("heads of keys and values (default: --n-head)", least=1)
    mlp_width: int | None = flag("SwiGLU's hidden size (default: 8/3 of the width, rounded up)", least=1)
    tied: bool = flag("use the embedding as the head")
    rope_base: float = flag("of RoPE's wavelengths", least=1)
    norm_eps: float = flag("RMSNorm's epsilon")

    batch_size: int = flag("sequences in a step, over all ranks", least=1)
    steps: int = flag("the length of the run (tiny: 2200)", least=1)
    tokens_per_param: float | None = flag("or in tokens per block weight (the other presets: 100)", None, least=1e-9)
    epochs: float | None = flag("or in passes over all of the data", None, least=1e-9)
    lr: float = flag("the peak learning rate")
    min_lr: float | None = flag("the last learning rate (default: a tenth of the peak)", None)
    warmup: float = flag("in steps, or below 1 as a share of the run", 0.1)
    weight_decay: float = flag("of the linear layers", 0.1)
    grad_clip: float = flag("the largest norm of the gradient; 0 for no limit", 1.0)
    bf16_end: float = flag("the share of the steps, at the end, that run with no quantization", 0.0)
    seed: int = flag("of the weights, the data's order and the backward signs", 0)

    # --resume may change the rest, as long as the tokens stay the same
    data: str | list[str] = flag(f"{command.DATA_HELP}, or token files", "stdlib")
    tokenizer: str | None = flag(f"bytes, {command.TOKENIZER_HELP} (default: bytes for tiny, else gpt2)", None)
    column: str | None = flag(command.COLUMN_HELP, None)
    encoding: str | None = flag(command.ENCODING_HELP, None)
    special_tokens: bool = flag(command.SPECIAL_HELP, False)

    device: str | None = flag(command.DEVICE_HELP, None)
    backend: str = flag("what runs the quantized GEMMs", "auto", choices=quartet.BACKENDS)
    dtype: str | None = flag(
        "of activations (default: bfloat16 if the hardware has it)", None, choices=("float32", "bfloat16")
    )
    micro_batch: int | None = flag("the most sequences at once on a rank; lower it to save memory", None, least=1)
    compile: bool = flag("use torch.compile", False)
    fsdp: bool = flag("shard the weights and the optimizer over torchrun's ranks", False)

    out: Path | None = flag("the run's folder (default: a new one under runs/)", None)
    resume: bool = flag("go on with the run in --out, or else the latest under runs/", False)
    repeat: Path | None = flag("train this run again, into --out. Its source/train.py has the run's own code", None)
    trunk: str | None = flag(
        "go on from this stopped run, into --out, and with this command's --recipe or --linear", None
    )
    stop_after: int | None = flag("save and stop after this many more steps", None, least=1)
    save_seconds: float = flag("time between checkpoints (default: 30 for tiny, else 600)")
    keep_every: int | None = flag("also keep the weights of every Nth step, as step-N.pt", None, least=1)
    val_every: int = flag("steps between validations", 500, least=1)
    val_batches: int | None = flag("the most batches in a validation (default: 64 of the preset's size)", None, least=1)
    sample_tokens: int = flag("in the closing sample", 400)
    wandb: bool = flag("also log to Weights & Biases", False)

    # No flags: these come from the data, or from the run or model that this one starts from
    plus: bool = False  # the word in --recipe
    budget: int | None = None  # the tokens that were asked of the data, or None for all
    skip: int = 0  # the tokens that were passed over, since the run's parents have read them
    fingerprint: str | None = None  # of those that it got
    order: dict[str, int] | None = None  # the shuffle's seed and first window, if not the default's
    val_windows: int = 0  # the most sequences in a validation
    vocab_size: int | None = None  # of a model that exists already. It may be above the tokenizer's
    rope_stretch: list[float] | None = None  # likewise
    context: int = 0  # the longest sequences that it has been trained on
    source: dict[str, Any] | None = None  # its config.json, if it came from Hugging Face
    parent: dict[str, Any] | None = None  # which weights the run starts from, and what they have read
    unfitted: dict[str, Any] | None = None  # the length and rate, before a short text lowered them
    fork: str | None = None  # the --trunk's method and share of the steps, as in "paper@0.8"

    @property
    def warmup_steps(self) -> int:
        steps = self.warmup if self.warmup >= 1 else self.warmup * self.steps
        return math.ceil(round(steps, 6))  # 0.1 * 30 is a hair above 3


PEAK_LR = {
    "tiny": 3e-3,
    "30M": 1.2e-3,
    "50M": 1.2e-3,
    "100M": 6e-4,
    "200M": 3e-4,
    "430M": 1.5e-4,
    "800M": 7.5e-5,
    "1.6B": 3.75e-5,
    "7B": 9.375e-6,
}


NANOGPT_FLAGS = {  # its --batch_size is our --micro-batch, but the name is taken
    "--block-size": "--seq-len",
    "--max-iters": "--steps",
    "--learning-rate": "--lr",
    "--warmup-iters": "--warmup",
    "--out-dir": "--out",
    "--eval-interval": "--val-every",
    "--eval-iters": "--val-batches",
    "--wandb-log": "--wandb",
}


def parse_flags(argv: list[str] | None) -> Flags:
    """Only those that were given."""
    parser = command.Parser(__doc__, NANOGPT_FLAGS, argument_default=argparse.SUPPRESS)
    annotations = typing.get_type_hints(Settings)
    for each in fields(Settings):
        if not each.metadata:
            continue
        name, about = inherit.flag_of(each.name), each.metadata["help"].replace("%", "%%")
        kinds = typing.get_args(annotations[each.name]) or [annotations[each.name]]  # (int, None) for `int | None`
        if kinds[0] is bool:
            parser.add_argument(name, action=argparse.BooleanOptionalAction, help=about)
            continue
        parser.add_argument(
            name,
            type=command.number(kinds[0], each.metadata["least"]) if kinds[0] in (int, float) else kinds[0],
            nargs="+" if list[str] in kinds else None,
            choices=each.metadata["choices"],
            help=about if each.default in (MISSING, None) else f"{about} (default: {each.default})",
        )
    given = vars(parser.parse_args(argv))
    for rivals in ("resume", "repeat", "trunk"), ("steps", "tokens_per_param", "epochs"):
        if sum(bool(given.get(name)) for name in rivals) > 1:
            raise UsageError(f"give only one of {', '.join(map(inherit.flag_of, rivals))}")
    if "data" in given:
        given["data"] = data.absolute(given["data"])
    return given | {name: inherit.whole_path(given[name]) for name in ("init_from", "trunk") if name in given}


def preset_defaults(preset: str) -> Flags:
    defaults = asdict(PRESETS[preset]) | {"vocab_size": None}  # the tokenizer decides that
    if unknown := defaults.keys() - {each.name for each in fields(Settings)}:
        raise UsageError(f"Config has {min(unknown)}, which a run cannot store: add it to Settings in train.py")
    if preset in PEAK_LR:
        defaults["lr"] = PEAK_LR[preset]
    if preset == "tiny":
        return dict(defaults, batch_size=8, steps=2200, val_windows=64 * 8, save_seconds=30)
    return dict(defaults, batch_size=512, steps=None, val_windows=64 * 512, save_seconds=600)


@command.bad_flags()
def settings_of(given: Flags) -> Settings:
    """The flags, over the defaults of a preset, or over the settings of an earlier run."""
    defaults = {each.name: each.default for each in fields(Settings) if each.metadata and each.default is not MISSING}
    if given.get("resume"):
        values = inherit.resumed(given)
    elif "repeat" in given:
        values = inherit.repeated(given)
    elif "trunk" in given:
        values = inherit.forked(given)
    elif "init_from" in given:
        parent = sample.read(given["init_from"], given.get("tokenizer"))
        values = inherit.fine_tuned(given, parent, preset_defaults("tiny") | defaults)
    else:
        values = preset_defaults(given.get("preset", Settings.preset)) | defaults | given
        values |= inherit.recipe(given, values["recipe"])
    if "lr" not in values:
        raise UsageError("this preset has no learning rate: give --lr, or add one to PEAK_LR in train.py")
    values |= {"fwd": None, "bwd": None}  # the recipe has them now
    settings = Settings(**{each.name: values[each.name] for each in fields(Settings) if each.name in values})
    if settings.val_batches:
        settings = replace(settings, val_windows=settings.val_batches * settings.batch_size)
    check_settings(settings)
    return settings


def check_settings(settings: Settings) -> None:
    Config.of(asdict(settings))
    linear_layer(None, None, settings.backend, settings.linear, settings.recipe)
    if settings.bf16_end > 1:
        raise UsageError(f"--bf16-end {settings.bf16_end:g} is a share of the run: put it between 0 and 1")
    if settings.bf16_end and settings.linear:
        raise UsageError("--bf16-end cannot switch off the quantization of a --linear layer: give --bf16-end 0")
    if settings.min_lr is not None and (settings.min_lr > settings.lr or not settings.lr):
        raise UsageError(f"--min-lr {settings.min_lr} is the last learning rate: put it below --lr, {settings.lr}")
    if settings.source and settings.seq_len > (window := hf.window(settings.source)):
        raise UsageError(f"{settings.init_from} attends to {window:,} tokens only, unlike model.py: lower --seq-len")


@command.bad_flags()
def with_length(settings: Settings) -> Settings:
    """With a new run's steps, and the tokens that it asks of the data. --epochs has to wait for those."""
    steps, step_tokens = settings.steps, settings.batch_size * settings.seq_len
    if settings.tokens_per_param or not steps:
        with torch.device("meta"):  # a reader may have changed the model, so count its weights, but draw none
            weights = weights_in(Llama(Config.of(asdict(settings)), nn.Linear).blocks)
        steps = math.ceil((settings.tokens_per_param or 100) * weights / step_tokens)
    if settings.epochs:
        return replace(settings, steps=steps, budget=None, skip=0)
    return replace(settings, steps=steps, budget=steps * step_tokens + 1)


# ---- The model


def build_model(settings: Settings, config: Config, ranks: Ranks) -> nn.Module:
    seed_torch(settings.seed)  # every rank draws the same weights, on the CPU, so they depend on the seed alone
    linear = linear_layer(None, None, settings.backend, settings.linear, settings.recipe)
    model = ranks.distribute(Llama(config, linear, ranks.shard, settings.backend))
    if settings.compile:
        ranks.compile(bare(model))
    return model


def unquantize(model: nn.Module) -> None:
    """From now on, its QuartetLinears and an FP4Head multiply as nn.Linear does."""
    for module in model.modules():
        if isinstance(module, quartet.QuartetLinear):
            module.recipe = "bf16"
        elif isinstance(module, FP4Head):
            module.in_fp4 = False


@contextmanager
def unquantized(model: nn.Module) -> Iterator[None]:
    """Its QuartetLinears, for a while."""
    before = {layer: layer.recipe for layer in checkpoint.layers(model).values()}
    for layer in before:
        layer.recipe = "bf16"
    yield
    for layer, recipe in before.items():
        layer.recipe = recipe


# ---- Memory


def activation_bytes(config: Config, on_gpu: bool) -> int:
    """Of one sequence, roughly. The logits come with their gradient, and a CPU may have both in float32."""
    logits = 2 * config.vocab_size * (2 if on_gpu else 4)
    return config.seq_len * (80 * config.n_layer * config.n_embd + logits)


def default_micro_batch(config: Config, device: torch.device) -> int:
    """The largest power of two of sequences that fits in 30% of a GPU, or in 2 GiB."""
    on_gpu = device.type == "cuda"
    room = 0.3 * torch.cuda.get_device_properties(device).total_memory if on_gpu else 2**31
    return 2 ** int(math.log2(max(1, room / activation_bytes(config, on_gpu))))


def check_memory(config: Config, settings: Settings, ranks: Ranks) -> None:
    """Refuse an absurd size at once. The need is far below the real one, so a run that fits is never refused."""
    if ranks.device.type == "cuda":
        room = torch.cuda.get_device_properties(ranks.device).total_memory
    elif hasattr(os, "sysconf"):
        room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        return
    share = math.ceil(settings.batch_size / ranks.count)  # sequences on this rank
    weights = (config.block_weights + config.vocab_size * config.n_embd) / (ranks.count if ranks.sharded else 1)
    needs = {
        "Choose a smaller model, or shard it with torchrun and --fsdp.": 16 * weights,  # with gradients and moments
        "Lower --micro-batch or --seq-len.": min(settings.micro_batch or 1, share) * activation_bytes(config, True) / 8,
        "Lower --batch-size or --seq-len.": 16 * share * config.seq_len,  # inputs and targets
    }
    for remedy, need in needs.items():
        if need > room:
            sizes = f"at least {need / 2**30:,.0f} GiB of memory, and {ranks.device} has {room / 2**30:,.0f}"
            raise UserError(f"this run needs {sizes}. {remedy}")


# ---- The data


def load_corpus(settings: Settings) -> data.Corpus:
    """Text is tokenized once, as far as this run needs, and cached."""
    default = settings.tokenizer or ("bytes" if PRESETS[settings.preset].vocab_size == 256 else "gpt2")
    corpus = data.load(settings.data, settings.tokenizer, default=default, **runs.reading(asdict(settings)))
    is_stored = settings.fingerprint is not None
    if is_stored and (corpus.fingerprint != settings.fingerprint or corpus.vocab_size > (settings.vocab_size or 0)):
        cause = "the run's own tokens cannot be made again: the data has changed, or this release reads it otherwise"
        raise UserError(f"{cause}. Give the original as --data, or go on from its weights with --init-from.")
    return corpus


def with_data(settings: Settings, given: Flags, corpus: data.Corpus) -> Settings:
    """A new run's settings, now that its tokens are known."""
    if settings.source and not settings.column and {"messages", "conversations"} & set(map(str.lower, corpus.columns)):
        remedy = "Use transformers' Trainer, as in docs/models.md. Or name their --column, to train on the bare words."
        raise UserError(f"these rows are chats, and train.py applies no chat template. {remedy}")
    if settings.parent:
        settings = replace(settings, **inherit.fitted(asdict(settings), given, len(corpus.train), len(corpus.val)))
    parent = settings.parent or {}
    if (parent.get("fingerprint"), parent.get("seq_len")) == (corpus.fingerprint, settings.seq_len):
        settings = replace(settings, order=parent["order"])
    if settings.epochs:
        windows = data.windows_in(corpus.train, settings.seq_len)
        settings = replace(settings, steps=math.ceil(settings.epochs * windows / settings.batch_size))
    if settings.warmup > settings.steps:
        raise UsageError(f"--warmup {settings.warmup:g} is longer than the run's {settings.steps:,} steps: lower it")
    return replace(
        settings,
        data=data.absolute(settings.data),
        fingerprint=corpus.fingerprint,
        special_tokens=settings.special_tokens or corpus.special_tokens,
        vocab_size=max(corpus.vocab_size, settings.vocab_size or 0),  # an imported model may have spare rows
        context=max(settings.context, (settings.unfitted or {}).get("seq_len", settings.seq_len)),
    )


def with_tokens(settings: Settings, given: Flags) -> tuple[Settings, data.Corpus]:
    """The run's tokens, and its settings with all that follows from them."""
    if settings.fingerprint is not None:  # a stored run has its length and its tokens
        return settings, load_corpus(settings)
    settings = with_length(settings)
    corpus = load_corpus(settings)
    if settings.skip and len(corpus.train) < (settings.budget or 0):
        command.note(f"too little of the text is new, so this run also gets what {settings.init_from} had")
        settings = replace(settings, skip=0, budget=settings.skip + (settings.budget or 0))
        corpus = load_corpus(settings)
    return with_data(settings, given, corpus), corpus


@dataclass
class Batch:
    """This rank's share."""

    inputs: Tensor  # [sequences, seq_len]
    targets: Tensor  # the same, one token on. Those that are IGNORED do not count
    micro_batch: int
    progress: Callable[[float], object] | None = None  # is told which share is done

    def scored_tokens(self) -> Tensor:
        return (self.targets != IGNORED).sum()

    def micro_batches(self) -> Iterator[tuple[Tensor, Tensor, bool]]:
        """Inputs, targets, and whether they are the last."""
        for first in range(0, len(self.inputs), self.micro_batch):
            end = min(first + self.micro_batch, len(self.inputs))
            yield self.inputs[first:end], self.targets[first:end], end == len(self.inputs)
            if self.progress:
                self.progress(end / len(self.inputs))


class Batches:
    """A step has the same tokens for any number of ranks. They follow from the seed, so nothing is stored."""

    def __init__(self, corpus: data.Corpus, settings: Settings, micro_batch: int, ranks: Ranks) -> None:
        self.settings, self.micro_batch, self.ranks = settings, micro_batch, ranks
        self.order = settings.order or {"seed": settings.seed, "first_window": 0}
        self.train, self.val = corpus.train, corpus.val
        self.marks = tokenizers.declared(corpus.tokenizer)
        # A split that is too short fails here, and not hours later.
        self.train_windows = data.windows_in(self.train, settings.seq_len)
        self.val_windows = min(settings.val_windows, data.windows_in(self.val, settings.seq_len))

    def training(self, step: int) -> Batch:
        start = self.order["first_window"] + (step - 1) * self.settings.batch_size
        return self._share(self.train, start, self.settings.batch_size, self.order["seed"])

    def validation(self) -> Batch:
        """The same text for every step, seed and batch size."""
        return self._share(self.val, 0, self.val_windows, seed=0)

    def _share(self, tokens: data.Tokens, start: int, count: int, seed: int) -> Batch:
        share = math.ceil(count / self.ranks.count)
        first = self.ranks.rank * share
        windows = data.windows(tokens, self.settings.seq_len, start + first, share, seed).to(self.ranks.device)
        if self.marks and self.marks["bos"] is not None:  # such a model has never seen a text start without it
            windows[:, 0] = self.marks["bos"]
        targets = windows[:, 1:].clone()
        targets[max(0, count - first) :] = IGNORED  # windows past the batch's end only keep the ranks in step
        return Batch(windows[:, :-1], targets, self.micro_batch)


# ---- The optimizer, the schedule and the loss


def build_optimizer(model: nn.Module, settings: Settings) -> Optimizer | list[Optimizer]:
    """Only the linear layers' weights decay: not the embedding, the norms, or a custom layer's other parameters."""
    decayed, others = [], []
    for name, parameter in model.named_parameters():
        if name.endswith(".weight") and parameter.ndim == 2 and not name.endswith("embed.weight"):
            decayed.append(parameter)
        else:
            others.append(parameter)
    groups = [{"params": decayed, "weight_decay": settings.weight_decay}, {"params": others, "weight_decay": 0.0}]
    return AdamW(groups, lr=settings.lr, betas=(0.9, 0.95), fused=True)  # a group may have a peak "lr" of its own


def build_optimizers(model: nn.Module, settings: Settings) -> list[Optimizer]:
    """As a list, whose groups remember the rates that they were built with."""
    built = build_optimizer(model, settings)
    optimizers = built if isinstance(built, list) else [built]
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["initial_lr"] = float(group["lr"])
    return optimizers


def set_rates(optimizers: list[Optimizer], lr: float, peak: float) -> None:
    """A group that was built with the rate `peak` gets `lr`, and any other in proportion."""
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            rate = lr * (group["initial_lr"] / peak) if peak else group["initial_lr"]
            group["lr"] = torch.full_like(group["lr"], rate) if isinstance(group["lr"], Tensor) else rate


def learning_rate(step: int, settings: Settings) -> float:
    """Steps count from 1. A linear warm-up, then a cosine from the peak down to --min-lr."""
    warmup = settings.warmup_steps
    if step <= warmup:
        return settings.lr * step / warmup
    cosine = math.cos(math.pi * (step - warmup) / (settings.steps - warmup))  # from 1 down to -1
    floor = 0.1 if settings.min_lr is None else settings.min_lr / settings.lr  # as a share of the peak
    return settings.lr * ((1 + floor) / 2 + (1 - floor) / 2 * cosine)


def summed_loss(logits: Tensor, targets: Tensor) -> Tensor:
    """What the model trains on, from logits [B, T, V] and targets [B, T]. Validation is the cross-entropy alone."""
    return cross_entropy(logits, targets)


# ---- The loop


def train_step(
    model: nn.Module, optimizers: list[Optimizer], batch: Batch, step: int, settings: Settings, ranks: Ranks
) -> dict[str, Any]:
    seed_torch(settings.seed, step, ranks.rank)  # for the backward pass's random signs
    lr = learning_rate(step, settings)
    set_rates(optimizers, lr, peak=settings.lr)
    if step > runs.quantized_steps(settings.steps, settings.bf16_end):  # by default, never
        unquantize(model)

    loss_of = torch.compile(summed_loss) if settings.compile else summed_loss
    tokens = max(1, ranks.sum(batch.scored_tokens()))
    total = torch.zeros((), device=ranks.device)
    for inputs, targets, is_last in batch.micro_batches():
        exchange_gradients(model, wanted=is_last)
        with ranks.autocast():
            loss = model(inputs, scored_by=(loss_of, targets)) / tokens
        (loss * ranks.count).backward()  # the ranks average their gradients, and we want the sum
        total += loss.detach()

    grad_norm = nn.utils.clip_grad_norm_(model.parameters(), settings.grad_clip or math.inf)
    for optimizer in optimizers:
        optimizer.step()
    model.zero_grad()
    ranks.share_buffers(model)
    if settings.plus:
        plus.settle(model, optimizers, lr, step, settings.steps)
    return {"loss": ranks.sum(total), "lr": lr, "grad_norm": grad_norm}  # whatever you add here is logged


@torch.no_grad()
def validate(model: nn.Module, batch: Batch, ranks: Ranks) -> float:
    model.eval()
    tokens = ranks.sum(batch.scored_tokens())
    total = torch.zeros((), device=ranks.device)
    with torch.random.fork_rng([ranks.device] if ranks.device.type == "cuda" else []), ranks.autocast():
        seed_torch(0, rank=ranks.rank)  # a layer that rounds by chance draws the same each time
        for inputs, targets, _ in batch.micro_batches():
            total += cross_entropy(model(inputs), targets) / tokens
    model.train()
    return ranks.sum(total)


def validation_loss(model: nn.Module, batches: Batches, settings: Settings) -> float:
    """In the precision that the run ends in, so that all of its validations compare."""
    with unquantized(model) if settings.bf16_end else nullcontext():
        return validate(model, batches.validation(), batches.ranks)


def start_from_parent(run: runs.Run, settings: Settings) -> None:
    """A fork's trunk, or the weights of --init-from. They must be those that the run first began from."""
    place = settings.trunk or settings.init_from
    if not place:
        return
    parent = checkpoint.read(Path(place, "ckpt.pt")) if settings.trunk else sample.read(place, settings.tokenizer)
    moved = settings.parent and settings.parent["id"] != checkpoint.identity(parent)
    if moved or (settings.trunk and settings.fork != inherit.fork_label(parent)):
        raise UserError(f"{place} now has other weights than this run began from. Restore them, or start a new run.")
    if not settings.parent:
        command.note(f"the run did not record which weights it took from {place}, so they may have changed since")
    if settings.trunk:
        run.fork(parent, Path(place))
    else:
        checkpoint.load_weights(run.model, parent, place, exactly=False)


def train(settings: Settings, corpus: data.Corpus, ranks: Ranks, what_runs: str, argv: list[str]) -> runs.Run:
    config = Config.of(asdict(settings))
    check_memory(config, settings, ranks)
    batches = Batches(corpus, settings, settings.micro_batch or default_micro_batch(config, ranks.device), ranks)
    with command.bad_flags():
        model = build_model(settings, config, ranks)
    optimizers = build_optimizers(model, settings)
    record, files = record_of(settings, model, batches, corpus, argv), SOURCE | runs.linear_file(settings.linear)

    with runs.Run(settings.out, record, files, model, optimizers, ranks) as run:
        if settings.resume:
            run.resume(
                fixed=[each.name for each in fields(Settings) if each.metadata and each.name not in inherit.MAY_CHANGE]
            )
        if run.step == 0:
            start_from_parent(run, settings)
        run.write_folder()
        if ranks.rank == 0:
            print_start(run, what_runs, batches, corpus)
        if settings.init_from and run.step == 0:
            run.log_start(validation_loss(model, batches, settings))

        for step in run.steps(settings.stop_after):
            batch = replace(batches.training(step), progress=run.show_progress)
            row = train_step(model, optimizers, batch, step, settings, ranks)
            row["tokens_per_s"] = run.tokens_per_second()
            if settings.bf16_end:
                row["quantized"] = int(step <= runs.quantized_steps(settings.steps, settings.bf16_end))
            if step % settings.val_every == 0 or step == settings.steps:
                row["val_loss"] = validation_loss(model, batches, settings)
            run.log(row)
            run.save_if_due(row.get("val_loss"))
    return run


# ---- What a run records and says


def record_of(settings: Settings, model: nn.Module, batches: Batches, corpus: data.Corpus, argv: list[str]) -> Flags:
    """For config.json: the settings, and some facts about the model, the data and the machine."""
    record = {
        name: value for name, value in asdict(settings).items() if name not in inherit.ONE_COMMAND | {"fwd", "bwd"}
    }
    version = commit = None
    with suppress(importlib.metadata.PackageNotFoundError):
        version = importlib.metadata.version("nanoquartet")
    if (folder := Path(quartet.__file__).parent).joinpath(".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            git = subprocess.run(["git", "rev-parse", "HEAD"], cwd=folder, text=True, capture_output=True, check=True)
            commit = git.stdout.strip()
    return record | {
        "block_weights": weights_in(bare(model).blocks),
        "tokenizer": corpus.tokenizer,
        "marks": batches.marks,
        "bytes_per_token": corpus.bytes_per_token,
        "dtype": batches.ranks.dtype,
        "micro_batch": batches.micro_batch,
        "defaulted": [name for name in ("dtype", "micro_batch") if record[name] is None],
        "command": argv,
        "versions": {"nanoquartet": version, "torch": str(torch.__version__)},
        "commit": commit,
    }


def print_start(run: runs.Run, what_runs: str, batches: Batches, corpus: data.Corpus) -> None:
    s = batches.settings
    show(f"model   {s.n_layer} blocks of width {s.n_embd}, with {run.config['block_weights']:,} linear weights")
    if s.init_from:
        show(f"from    {s.init_from}, at a peak rate of {s.lr:.3g}")
    if s.fork:
        show(f"fork    of {s.fork}, in {s.trunk}")
    kept = f", except in {' '.join(s.keep_bf16)}" if s.keep_bf16 else ""
    show(f"linear  {what_runs}{kept}" + ("; the head trains in FP4 too" if s.head == "fp4" else ""))
    if s.bf16_end:
        show(f"switch  no quantization after step {runs.quantized_steps(s.steps, s.bf16_end):,}")
    show(f"device  {batches.ranks}, micro-batch {min(batches.micro_batch, s.batch_size)}")
    names = s.data if isinstance(s.data, str) else " ".join(s.data[:3]) + " ..." * (len(s.data) > 3)
    show(f"data    {names}: {len(batches.train):,} training tokens ({corpus.tokenizer})")
    for line in corpus.notes:
        show(line)
    passes = (batches.order["first_window"] + s.steps * s.batch_size) / batches.train_windows
    length = f"{s.batch_size * s.seq_len:,} tokens a step, {passes:.2f} passes over the data"
    length += " with its parent's" if batches.order["first_window"] else ""
    length += ", so text will repeat" if passes > 1.005 else ""
    show(f"run     {run.out}: at step {run.step:,} of {s.steps:,}, with {length}")
    layers = checkpoint.layers(run.model)
    inputs = {name: layer.in_features for name, layer in layers.items()}
    if s.source and not s.bf16_end and (obstacle := hf.fp_quant_obstacle(dict.fromkeys(layers, s.recipe), inputs)):
        show(f"note    this run will not export as --format fp-quant: {obstacle}")


def print_result(run: runs.Run, settings: Settings) -> None:
    """The last validation, and a sample of the best weights."""
    loss, best = runs.read_log(run.out)[-1]["val_loss"], run.out / "best.pt"
    line = f"validation loss {loss:.4f} nats per token"
    if bytes_per_token := run.config["bytes_per_token"]:
        line += f", {loss / math.log(2) / bytes_per_token:.4f} bits per byte"
    if before := run.config["val_loss_before"]:
        line += f"; it was {before:.4f} nats before"
    show(line)
    if best.exists() and (saved := checkpoint.read(best))["val_loss"] < loss:
        cause = f"that is above the best, {saved['val_loss']:.4f} at step {saved['step']:,}"
        show(f"note    {cause}. Sample or export those weights with --ckpt {best}")
    else:
        best = run.out / "ckpt.pt"
    if settings.sample_tokens:
        model, tokenizer = sample.load(best, run.ranks.device, settings.backend, settings.linear)
        show(sample.write(model, tokenizer, tokens=settings.sample_tokens))


@command.command(out_of_memory="Any checkpoint is kept. Lower --micro-batch, and add --resume if the run had started.")
def main(argv: list[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    given = parse_flags(argv)
    settings = settings_of(given)
    ranks = Ranks(settings.device, settings.dtype, settings.fsdp)
    if settings.out and not settings.resume and ranks.rank == 0:
        runs.check_empty(settings.out)
    if settings.repeat:
        runs.mention_other_code(settings.repeat, runs.read_config(settings.repeat)["files"], runs.file_hashes(SOURCE))
    check_memory(replace(Config.of(asdict(settings)), vocab_size=1), settings, ranks)  # before any text is tokenized
    what_runs = settings.linear
    if not what_runs:  # this builds the kernels
        backend = quartet.describe(recipe=settings.recipe, backend=settings.backend, device=ranks.device)
        what_runs = f"{settings.recipe}{',plus' * settings.plus}: {backend}"
    settings, corpus = with_tokens(settings, given)  # before the ranks meet, or one might time out waiting
    with ranks.connected():
        run = train(settings, corpus, ranks, what_runs, argv)

    if ranks.rank == 0 and run.finished:
        print_result(run, settings)
    elif ranks.rank == 0:
        again = f"--resume --out {run.out}" + (f" --linear {settings.linear}" if settings.linear else "")
        show(f"saved at step {run.step:,} of {settings.steps:,}; go on with train.py {again}")
    if run.stopped_by:
        sys.exit(128 + run.stopped_by)  # a shell's status for that signal


if __name__ == "__main__":
    main()
