"""Write a run's model as a Hugging Face folder.

python export.py --ckpt runs/tiny-1 --out my-llama                      # float32 weights, for transformers and lm-eval
python export.py --ckpt runs/tiny-1 --out my-fp4 --format fp-quant      # 4-bit weights, for transformers on Blackwell
"""

from dataclasses import replace
from pathlib import Path
from typing import cast

from torch import Tensor

import quartet
from model import Config
from nanoquartet import cli
from nanoquartet.errors import UserError, explain
from nanoquartet.hf import fp_quant, llama, plain, writing
from nanoquartet.hf.writing import Export
from nanoquartet.layers import signatures, stored_recipe
from nanoquartet.records import Checkpoint, RunConfig
from nanoquartet.training import stored

__all__ = ["main"]


def check_code(run: RunConfig, saved: Checkpoint, shape: Config) -> None:
    """The folder holds weights, one recipe and no code. So the run must have computed what its readers will."""
    if run["linear"]:
        remedy = "Use sample.py, or first train on with --init-from RUN --recipe bf16."
        raise UserError(f"this run was trained with --linear {run['linear']}, which transformers lacks. {remedy}")
    if len(recipes := set(saved.get("recipes", {}).values())) > 1:
        cause = f"this run's layers have the recipes {' and '.join(sorted(recipes))}, and an export holds one"
        raise UserError(f"{cause}. Use sample.py.")
    if "computes" not in saved:
        return
    then, as_written = saved["computes"], shape if run.get("source") else replace(shape, rope_stretch=None)
    if signatures.logits_differ(then, plain.signature(saved["model"].__getitem__, as_written, then["window"])):
        cause = "this run was trained with an edited model.py, and transformers would run a plain Llama"
        raise UserError(f"{cause}. Use sample.py.")
    if edited := signatures.forward_edits(run):
        cause = f"this run's {edited[0]} has been edited or added, and whoever loads an export has the released code"
        raise UserError(f"{cause}. Use sample.py.")


def as_hf(run: RunConfig, shape: Config, weights: dict[str, Tensor]) -> Export:
    config = llama.write_config(run, shape, "float32") | {"nanoquartet": llama.notes(run)}
    return Export(config, weights, writing.advice(run, llama.unquantized(shape)))


def as_fp_quant(run: RunConfig, shape: Config, weights: dict[str, Tensor]) -> Export:
    method = str(run["fwd"])
    quantizer = quartet.QUANTIZERS[method]
    assert quantizer  # only bf16 has none
    tensors: dict[str, Tensor] = {}
    for name, weight in weights.items():
        layer = name.removesuffix(".weight")
        if layer.endswith("_proj") and layer not in llama.unquantized(shape):
            codes, scales, _ = quantizer(quartet.rotate(weight))
            packed = fp_quant.layer(codes, scales, quartet.H, method)
            tensors |= {f"{layer}.{part}": tensor for part, tensor in packed.items()}
        else:
            tensors[name] = weight.bfloat16()
    quantization = fp_quant.config(method, llama.unquantized(shape))
    config = llama.write_config(run, shape, "bfloat16") | {"quantization_config": quantization}
    return Export(config, tensors, fp_quant.ADVICE)


FORMATS = {"hf": as_hf, "fp-quant": as_fp_quant}
AS_RECIPES = stored_recipe.WERE_LAYERS | {"torch.nn:Linear": "bf16"}  # the layers that a folder can stand for


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    parser.add_argument("--ckpt", type=Path, required=True, help="a run's folder, or its best.pt")
    parser.add_argument("--out", type=Path, required=True, help="a new folder")
    parser.add_argument("--format", choices=FORMATS, default="hf", help="default: hf")
    args = parser.parse_args(argv)

    writing.check_new(args.out)
    origin = stored.read(args.ckpt)
    run, saved, shape = origin.config, origin.saved, Config.of(origin.config)
    if not saved:
        raise UserError(f"{args.ckpt} is a Hugging Face model already. Name a run's folder.")
    if args.format == "hf" and (recipe := AS_RECIPES.get(run["linear"] or "")):
        run.update(cast(RunConfig, stored_recipe.fields(recipe) | {"linear": None}))
    weights = llama.split_weights(saved["model"], shape)
    with explain(f"{args.ckpt} was trained with a recipe that is no longer here", "Restore it.", ValueError):
        check_code(run, saved, shape)
    if args.format == "fp-quant":
        fp_quant.check(run, shape, saved["model"])
    export = FORMATS[args.format](run, replace(shape, seq_len=origin.context), weights)
    writing.write(args.out, export, origin.tokenizer, run.get("special_tokens", False))
    stored.mention_best(origin)
    cli.show(f"wrote {args.out}, from step {saved['step']:,} of {run['steps']:,}\n\n{export.advice}")


if __name__ == "__main__":
    main()
