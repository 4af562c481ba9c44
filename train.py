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

import math
import sys
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer

import quartet
import sample
from model import PRESETS, Config, Llama, linear_layer
from nanoquartet import cli, corpus
from nanoquartet.errors import bad_flags
from nanoquartet.layers.choosing import block_weights, unquantize, unquantized
from nanoquartet.layers.loss import cross_entropy
from nanoquartet.records import quantized_steps
from nanoquartet.training import code, compiling, flags, folder, memory, optimizers, plus, report, resolve, stopping
from nanoquartet.training.batches import Batch, Batches
from nanoquartet.training.flags import flag
from nanoquartet.training.ranks import Ranks, exchange_gradients, seed_torch
from nanoquartet.training.run import Run
from nanoquartet.training.settings import Options, reading, tokenizer_for
from nanoquartet.training.source import Source

__all__ = ["main"]

SOURCE = Source(__file__)  # this file and the others, as they are now. Each run keeps a copy

# ---- Flags. Each flag(...) is one, kept in the run's config.json. Options adds --data, --device, --out and the like


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """The model and the recipe. The preset gives the defaults that are not named, and --resume changes none."""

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


def preset_defaults(preset: str) -> flags.Flags:
    defaults = asdict(PRESETS[preset])
    del defaults["vocab_size"]  # the tokenizer decides
    if preset in PEAK_LR:
        defaults["lr"] = PEAK_LR[preset]
    if preset == "tiny":
        return dict(defaults, batch_size=8, steps=2200, val_windows=64 * 8, save_seconds=30)
    return dict(defaults, batch_size=512, val_windows=64 * 512, save_seconds=600)


def read_settings(argv: list[str] | None) -> Settings:
    given = flags.parse(Settings, argv, __doc__)
    if given.get("resume") or given.get("repeat") or given.get("trunk"):
        defaults = resolve.of_the_run(Settings, given)
    elif given.get("init_from"):
        defaults = resolve.of_the_model(Settings, given)
    else:
        defaults = preset_defaults(given.get("preset", Settings.preset)) | flags.defaults(Settings)
    values = resolve.with_flags(Settings, defaults, given, Config)
    values["command"] = tuple(sys.argv[1:] if argv is None else argv)

    with bad_flags():
        config = Config.of(values)
        linear_layer(values["fwd"], values["bwd"], values["backend"], values["linear"], values["recipe"])
    return Settings(**resolve.with_length(values, block_weights(Llama, config)))


# ---- The model


def build_kernels(settings: Settings, ranks: Ranks) -> str:
    """Returns a line that says what the linear layers will run."""
    if settings.linear:
        return settings.linear
    backend = quartet.describe(recipe=settings.recipe, backend=settings.backend, device=ranks.device)
    return f"{settings.recipe}: {backend}"


def build_model(settings: Settings, config: Config, ranks: Ranks) -> nn.Module:
    seed_torch(settings.seed)  # every rank draws the same weights, on the CPU, so they depend on the seed alone
    linear = linear_layer(settings.fwd, settings.bwd, settings.backend, settings.linear, settings.recipe)
    model = ranks.distribute(Llama(config, linear, ranks.shard, settings.backend))
    if settings.compile:
        compiling.compile_blocks(model, ranks)
    return model


# ---- The data


def load_corpus(settings: Settings) -> corpus.Corpus:
    """Text is tokenized once, as far as this run needs, and cached."""
    default = settings.tokenizer or tokenizer_for(PRESETS[settings.preset].vocab_size)
    return corpus.load(settings.data, settings.tokenizer, default=default, **reading(asdict(settings)))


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
    model: nn.Module, optimizer: Optimizer, batch: Batch, step: int, settings: Settings, ranks: Ranks
) -> dict[str, Any]:
    seed_torch(settings.seed, step, ranks.rank)  # for the backward pass's random signs
    lr = learning_rate(step, settings)
    optimizers.set_rates(optimizer, lr, peak=settings.lr)
    if step > quantized_steps(settings.steps, settings.bf16_end):  # by default, never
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
    optimizer.step()
    optimizer.zero_grad()
    if plus.is_in(settings.recipe):
        plus.settle(model, optimizer, lr, step, settings.steps)
    return {"loss": ranks.sum(total), "lr": lr, "grad_norm": grad_norm}  # whatever you add here is logged


@torch.no_grad()
def validate(model: nn.Module, batch: Batch, ranks: Ranks) -> float:
    model.eval()
    tokens = ranks.sum(batch.scored_tokens())
    total = torch.zeros((), device=ranks.device)
    for inputs, targets, _ in batch.micro_batches():
        with ranks.autocast():
            total += cross_entropy(model(inputs), targets) / tokens
    model.train()
    return ranks.sum(total)


def validation_loss(model: nn.Module, batches: Batches, settings: Settings) -> float:
    """In the precision that the run ends in, so that all of its validations compare."""
    with unquantized(model) if settings.bf16_end else nullcontext():
        return validate(model, batches.validation(settings.val_windows), batches.ranks)


def train(settings: Settings, data: corpus.Corpus, ranks: Ranks, what_runs: str) -> Run:
    vocab_size = max(data.vocab_size, settings.vocab_size or 0)  # an imported model may have spare rows
    config = replace(Config.of(asdict(settings)), vocab_size=vocab_size)
    micro_batch = memory.plan(config, settings, ranks)  # sequences at once. A run that cannot fit is refused
    batches = Batches(data, settings.seq_len, settings.batch_size, micro_batch, ranks)
    model = build_model(settings, config, ranks)
    optimizer = optimizers.as_one(build_optimizer(model, settings))
    run = Run(settings, model, optimizer, batches, what_runs, SOURCE)
    run.load_earlier_weights()

    with run:
        if settings.init_from and run.step == 0:
            val_loss = validation_loss(model, batches, settings)
            run.log_start(val_loss)
            run.save_if_best(val_loss)
        for step in run.steps():
            row = train_step(model, optimizer, batches.training(step, settings.seed), step, settings, ranks)
            row["tokens_per_s"] = run.tokens_per_second()
            if step % settings.val_every == 0 or step == settings.steps:
                row["val_loss"] = validation_loss(model, batches, settings)
            run.stop_if_diverged(row)
            run.log(row)
            if "val_loss" in row:
                run.save_if_best(row["val_loss"])
            run.save_if_due()
    return run


@cli.command(out_of_memory=memory.REMEDY)
@stopping.ranks_fail_together()
def main(argv: list[str] | None = None) -> None:
    settings = read_settings(argv)
    own_code = code.of(SOURCE, asdict(settings))
    ranks = Ranks(settings)
    if settings.out and not settings.resume and ranks.rank == 0:
        folder.check_empty(settings.out)
    memory.check_early(Config.of(asdict(settings)), settings, ranks)
    what_runs = build_kernels(settings, ranks)
    data = load_corpus(settings)  # before the ranks meet, so that none times out while another tokenizes
    settings = resolve.with_data(settings, data)  # as --epochs needs
    with ranks.connected():
        ranks.require_the_same(own_code)
        run = train(settings, data, ranks, what_runs)

    if run.stopped_by:
        sys.exit(128 + run.stopped_by)  # a shell's status for that signal
    if run.finished and ranks.rank == 0:
        best = report.print_result(run.out)
        if settings.sample_tokens:
            model, tokenizer = sample.load(best, ranks.device, settings.backend)
            cli.show(sample.write(model, tokenizer, tokens=settings.sample_tokens))


if __name__ == "__main__":
    main()
