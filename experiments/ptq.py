"""Quantize a BF16 model to MXFP4 after training, and compare it with one that Quartet trained (the appendix).

    python -m experiments.ptq --ckpt runs/sweep/bf16-2x64-25x-seed0 --quartet runs/sweep/quartet-2x64-25x-seed0

Weights and activations of the blocks' linear layers both go to MXFP4. QuaRot (Ashkboos et al., 2024) first rotates the
model without changing what it computes. GPTQ (Frantar et al., 2022) rounds a weight matrix a column at a time, and
moves the columns still to come so as to cancel the error on calibration text.
"""

import argparse
import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import quartet
from experiments import common, results
from experiments.baselines import hadamard
from nanoquartet import command
from nanoquartet.command import UserError
from quartet import Quantizer, sample
from quartet.model import Llama

RECIPES = {"rounding": (False, False), "GPTQ": (False, True), "QuaRot + rounding": (True, False)}
RECIPES["QuaRot + GPTQ"] = True, True  # whether to (rotate, use GPTQ)
_DAMPING = 0.01  # added to the Hessian's diagonal, as a share of its mean
_BATCH_TOKENS = 4096
_ROTATED = {"attn.qkv.weight", "attn.out.weight", "mlp.gate_up.weight", "mlp.down.weight"}


def _layers(block: nn.Module) -> Iterator[nn.Linear]:
    return (module for module in block.modules() if isinstance(module, nn.Linear))


def round_groups(x: Tensor, quantizer: Quantizer) -> Tensor:
    """MXFP4 along the last axis, with no rotation of its own."""
    codes, scales, _ = quantizer(x.unflatten(-1, (-1, 32)))
    return (codes * scales).flatten(-2)


@torch.no_grad()
def rotate(model: Any) -> None:
    """QuaRot, in place. An RMSNorm without its gain commutes with a rotation Q, so the whole stream can be turned."""
    config, head_size = model.config, model.config.head_dim
    model.head.weight = nn.Parameter(model.head.weight.clone())  # a tied one too takes the last norm's gain
    signs = torch.randint(2, (config.n_embd,)).to(model.head.weight) * 2 - 1
    per_head = math.gcd(head_size, 2**30)

    def turn(w: Tensor) -> Tensor:
        return hadamard(w * signs)  # w Q

    def read_turned(norm: nn.RMSNorm, layer: nn.Linear) -> None:
        layer.weight.copy_(turn(layer.weight * norm.weight))
        norm.weight.fill_(1)

    model.embed.weight.copy_(turn(model.embed.weight))
    read_turned(model.norm, model.head)
    for block in model.blocks:
        read_turned(block.attn_norm, block.attn.qkv)
        read_turned(block.mlp_norm, block.mlp.gate_up)
        values = block.attn.qkv.weight[-config.kv_heads * head_size :]
        out, down = block.attn.out.weight, block.mlp.down.weight
        values.copy_(hadamard(values.T, per_head).T)  # attention mixes tokens, so a rotation within a head passes it
        out.copy_(turn(hadamard(out, per_head).T).T)
        down.copy_(turn(hadamard(down).T).T)
        block.mlp.down.register_forward_pre_hook(lambda _, inputs: hadamard(inputs[0]))  # none passes the SwiGLU


def gptq(w: Tensor, hessian: Tensor, quantizer: Quantizer) -> Tensor:
    """w [outputs, inputs] in MXFP4, so as to keep x @ wᵀ, where hessian = xᵀ @ x."""
    hessian = hessian.double()
    damping = _DAMPING * hessian.diag().mean().clamp(min=1e-30)
    inverse = torch.linalg.inv(hessian + damping * torch.eye(len(hessian), device=w.device))
    upper = torch.linalg.cholesky(inverse, upper=True)
    moves = (upper / upper.diag()[:, None]).to(w)  # row i: how the later columns make up for an error in column i
    w = w.clone()
    for start in range(0, w.shape[1], 32):
        end = start + 32
        scale = quantizer(w[:, start:end])[1][:, 0]  # from the group as the earlier ones have left it
        errors = torch.empty_like(w[:, start:end])
        for i in range(start, end):
            rounded = quartet.e2m1(w[:, i] / scale) * scale
            errors[:, i - start] = w[:, i] - rounded
            w[:, i] = rounded
            w[:, i + 1 : end] -= errors[:, i - start, None] * moves[i, i + 1 : end]
        w[:, end:] -= errors @ moves[start:end, end:]
    return w


def _inputs(layer: nn.Module, runner: nn.Module, calls: list[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    """The arguments that `layer` gets in each call of `runner`."""
    seen: list[tuple[Any, ...]] = []
    with layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs)):
        for call in calls:
            runner(*call)
            yield from seen  # nothing, for an expert that gets no token
            seen.clear()


@torch.no_grad()
def quantize(model: Llama, quantizer: Quantizer, calibration: list[Tensor] | None) -> None:
    """In place, by GPTQ if there is calibration text. Each layer is calibrated behind the quantized ones before it."""
    calls = list(_inputs(model.blocks[0], model, [(windows[:, :-1],) for windows in calibration or []]))
    for block in model.blocks:
        for layer in _layers(block):
            if calibration:
                hessian = layer.weight.new_zeros(layer.in_features, layer.in_features)
                for (x,) in _inputs(layer, block, calls):
                    hessian += x.flatten(0, -2).T @ x.flatten(0, -2)
                layer.weight.copy_(gptq(layer.weight, hessian, quantizer))
            else:
                layer.weight.copy_(round_groups(layer.weight, quantizer))
        calls = [(block(x, *rest), *rest) for x, *rest in calls]
    for layer in _layers(model.blocks):
        layer.register_forward_pre_hook(lambda _, inputs: round_groups(inputs[0], quantizer))


@torch.no_grad()
def evaluate(model: Llama, batches: list[Tensor]) -> float:
    losses = [F.cross_entropy(model(w[:, :-1]).flatten(0, 1), w[:, 1:].flatten(), reduction="none") for w in batches]
    return torch.cat(losses).double().mean().item()


def measure(loaded: common.Loaded, validation: list[Tensor], args: argparse.Namespace) -> dict[str, float]:
    """The losses of an unquantized model, and of each way to quantize it."""
    losses = {"unquantized": evaluate(loaded.model, validation)}
    calibration = loaded.batches(loaded.text.train, args.calibration, len(validation[0]))
    matrices = {name for name, weight in loaded.model.blocks[0].named_parameters() if weight.ndim > 1}
    for name, (rotated, calibrated) in RECIPES.items():
        if rotated and matrices != _ROTATED:
            command.note(f"left out {name}, as `rotate` in ptq.py does not know this model's edited blocks")
            continue
        model = copy.deepcopy(loaded.model)
        if rotated:
            torch.manual_seed(args.seed % 2**64)
            rotate(model)
        quantize(model, quartet.QUANTIZERS[args.scale], calibration if calibrated else None)
        losses[name] = evaluate(model, validation)
    return losses


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "ptq")
    add = parser.add_argument
    add("--ckpt", nargs="+", required=True, help=f"an unquantized model, or one for each seed: {command.MODEL_HELP}")
    add("--quartet", nargs="+", default=[], help="the same runs with Quartet")
    add("--linear", help=command.LINEAR_HELP)
    add("--scale", choices=["rtn", "quest-rms"], default="rtn", help="the rule for a group's scale (default: rtn)")
    add("--calibration", type=common.COUNT, default=128, help="training sequences for GPTQ (default: 128)")
    add("--sequences", type=common.COUNT, default=512, help="the most validation sequences (default: 512)")
    common.add_model_flags(parser)
    args = parser.parse_args(argv)

    losses: dict[str, dict[object, float]] = {}  # by row, and by seed
    text = None
    for name in args.ckpt + args.quartet:
        loaded = common.load(name, args)
        config = loaded.saved["config"]
        validation = loaded.batches(loaded.text.val, args.sequences, max(1, _BATCH_TOKENS // loaded.seq_len))
        text = torch.cat(validation) if text is None else text
        if not torch.equal(text, torch.cat(validation)):
            raise UserError(f"{name} and {args.ckpt[0]} differ in data, tokenizer or --seq-len. Name runs that match.")
        if name not in args.ckpt:
            model = sample.build(loaded.saved, text.device, linear=args.linear if config["linear"] else None)
            method = results.method_name(config["linear"] or config["recipe"] or "bf16")
            found = {f"trained with {method}": evaluate(model, validation)}
        elif any(quartet.Recipe.of(recipe).y != quartet.Product() for recipe in loaded.saved["recipes"].values()):
            raise UserError(f"{name} is quantized already. Give it to --quartet, and --ckpt a model with --fwd bf16.")
        elif any(layer.in_features % 32 for layer in _layers(loaded.model.blocks)):
            raise UserError(f"{name} has a layer whose width is no multiple of 32. Name a model with whole groups.")
        else:
            found = measure(loaded, validation, args)
        for row, loss in found.items():
            if losses.setdefault(row, {}).setdefault(config.get("seed", name), loss) != loss:
                raise UserError(f"{name} has the seed of another run. Name one for each seed.")

    picture, (panel,) = common.figure(1)
    base, rows = losses["unquantized"], []
    for row, by_seed in losses.items():
        values, gaps = list(by_seed.values()), [loss - base[seed] for seed, loss in by_seed.items() if seed in base]
        above = common.plus_minus(gaps, "+.3f") if by_seed is not base else ""
        rows.append([row, common.plus_minus(values), above, f"{np.exp(np.mean(values)):.3f}"])
        panel.plot(values, [row] * len(values), "o", color="C0", alpha=0.6)
    common.print_table(["Model", "Loss", "Above BF16, by seed", "Perplexity"], rows)
    panel.set(title="Weights and activations in MXFP4", xlabel="validation loss", ylim=(len(losses) - 0.5, -0.5))
    common.save(picture, args.figure)


if __name__ == "__main__":
    main()
