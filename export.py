"""Write a run's model as a Hugging Face folder.

python export.py --ckpt runs/tiny-1 --out my-llama                      # float32 weights, for transformers and lm-eval
python export.py --ckpt runs/tiny-1 --out my-fp4 --format fp-quant      # 4-bit weights, for vLLM on Blackwell
"""

from pathlib import Path
from typing import Any

from torch import Tensor

import quartet
from model import Config
from nanoquartet import cli
from nanoquartet.hf import advice, fp_quant, llama, writing
from nanoquartet.hf.writing import Export
from nanoquartet.training import checkpoint, folder

__all__ = ["main"]


def as_hf(run: dict[str, Any], shape: Config, weights: dict[str, Tensor]) -> Export:
    config = llama.write_sizes(shape) | {"dtype": "float32", "nanoquartet": llama.notes(run)}
    return Export(config, weights, advice.whole_weights(run, llama.unquantized(shape)))


def as_fp_quant(run: dict[str, Any], shape: Config, weights: dict[str, Tensor]) -> Export:
    fp_quant.check(run, shape)
    quantizer = quartet.QUANTIZERS[run["fwd"]]
    assert quantizer  # only bf16 has none
    tensors: dict[str, Tensor] = {}
    for name, weight in weights.items():
        layer = name.removesuffix(".weight")
        if layer.endswith("_proj") and layer not in llama.unquantized(shape):
            codes, scales, _ = quantizer(quartet.rotate(weight))
            packed = fp_quant.layer(codes, scales, quartet.H, run["fwd"])
            tensors |= {f"{layer}.{part}": tensor for part, tensor in packed.items()}
        else:
            tensors[name] = weight.bfloat16()
    quantization = fp_quant.config(run["fwd"], llama.unquantized(shape))
    config = llama.write_sizes(shape) | {"dtype": "bfloat16", "quantization_config": quantization}
    return Export(config, tensors, advice.FP_QUANT)


FORMATS = {"hf": as_hf, "fp-quant": as_fp_quant}


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    parser.add_argument("--ckpt", type=Path, required=True, help="a run's folder")
    parser.add_argument("--out", type=Path, required=True, help="a new folder")
    parser.add_argument("--format", choices=FORMATS, default="hf", help="default: hf")
    args = parser.parse_args(argv)

    writing.check_new(args.out)
    path = checkpoint.find(args.ckpt)
    saved = checkpoint.read(path)
    run = saved["config"]
    shape = Config.of(run)
    export = FORMATS[args.format](run, shape, llama.split_weights(saved["model"], shape))
    writing.write(args.out, export, folder.tokenizer_spec(path.parent, run))
    cli.show(f"wrote {args.out}, from step {saved['step']:,} of {run['steps']:,}\n\n{export.advice}")


if __name__ == "__main__":
    main()
