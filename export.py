"""Write a run's model as a Hugging Face folder, and check that the folder computes what the run does.

python export.py --ckpt runs/tiny-1 --out my-llama                      # the model as it was trained, with its code
python export.py --ckpt runs/tiny-1 --out my-plain --format hf          # a plain Llama, with float32 weights
python export.py --ckpt runs/tiny-1 --out my-fp4 --format fp-quant      # 4-bit weights, for transformers on Blackwell
"""

import json
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import quartet
from nanoquartet import command, hf, upgrade
from nanoquartet.command import UsageError, UserError, explain
from quartet import sample
from quartet.model import Llama

__all__ = ["main"]


class Export(NamedTuple):
    """A model, under transformers' names."""

    config: dict[str, Any]
    weights: dict[str, Tensor]
    code: dict[str, bytes]  # by the file's name
    advice: str  # on loading it, in Markdown. It is printed, and kept as the model card


def _loading(of_model: str = "", of_tokenizer: str = "") -> str:
    """Two lines for the model card, with these further arguments."""
    model = f"    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER{of_model})"
    return f"{model}\n    tokenizer = transformers.AutoTokenizer.from_pretrained(FOLDER{of_tokenizer})"


def _recipes(model: Llama) -> dict[str, str]:
    layers = hf.linear_layers(model.config.n_layer)
    return {layer: str(getattr(model.get_submodule(layer), "recipe", "bf16")) for layer in layers}


def _rounds_forward(model: Llama) -> bool:
    forwards = [quartet.Recipe.of(text).y for text in _recipes(model).values()]
    return any(quartet.QUANTIZERS[method] for y in forwards for method in (y.a, y.b))


# ---- hf: the master weights, in a plain Llama


def as_hf(model: Llama, run: dict[str, Any]) -> Export:
    recipes, layers = _recipes(model), hf.linear_layers(model.config.n_layer)
    counts = Counter(text for text in recipes.values() if text != "bf16")
    common = max(counts, key=counts.__getitem__, default="bf16")
    others = {part: text for layer, text in recipes.items() if text != common for part in layers[layer]}
    notes = {"version": upgrade.FORMAT, "recipe": common, "layers": others}
    notes["special_tokens"] = run.get("special_tokens", False)
    if not os.path.isabs(run["tokenizer"]):  # a file is in the folder, and needs no name
        notes["tokenizer"] = run["tokenizer"]
    config = hf.their_config(model.config, run.get("source")) | {"nanoquartet": notes}
    config["dtype"] = config["torch_dtype"] = "float32"  # since and before transformers 4.56
    advice = f"Its forward pass was not quantized, so it needs nothing but transformers.\n\n{_loading()}"
    if _rounds_forward(model):
        advice = "These are the master weights, in a plain Llama. They were trained to be quantized, and score worse"
        advice += f" without the last line.\n\n{_loading()}\n    quartet.convert(model)"
    return Export(config, hf.their_weights(model.state_dict(), model.config), {}, advice)


def load_hf(folder: Path, model: Llama, **options: Any) -> nn.Module:
    options = {"trust_remote_code": False, "output_loading_info": True} | options
    theirs, report = hf.library().AutoModelForCausalLM.from_pretrained(folder, **options)
    if odd := {*report["missing_keys"], *report["unexpected_keys"]}:
        raise ValueError(f"{min(odd)} is missing or has no place")
    return theirs


# ---- quartet: the same, and the code that quantizes it


def _needs_catalogue(text: str) -> bool:
    """Whether a recipe's name, or one of its quantizers, comes from recipes.py."""
    r = quartet.Recipe.of(text)
    quantizers = [quartet.QUANTIZERS[method] for p in (r.y, r.dx, r.dw) for method in (p.a, p.b)]
    is_named = text.split(",")[0] in quartet.RECIPES.keys() - {"paper", "bf16"}
    return is_named or any(each and getattr(each, "__module__", None) != "quartet" for each in quantizers)


def as_quartet(model: Llama, run: dict[str, Any]) -> Export:
    def relative(path: Path) -> bytes:  # transformers copies the files that are imported in this way
        return re.sub(rb"(?m)^from quartet import", b"from .quartet import", path.read_bytes())

    config, weights, _, _ = as_hf(model, run)
    method = Path(quartet.__file__)
    modeling = relative(Path(hf.__file__).with_name("modeling_quartet.py"))
    code = {"quartet.py": method.read_bytes()}
    if any(map(_needs_catalogue, _recipes(model).values())):
        code["recipes.py"] = relative(method.with_name("recipes.py"))
        catalogue = b"from .recipes import RECIPES  # noqa: F401. It adds its entries to quartet.py's tables\n"
        modeling = modeling.replace(b"from .quartet import", catalogue + b"from .quartet import")
    code["modeling_quartet.py"] = modeling
    family = f"Quartet{config['model_type'].title()}"
    config["auto_map"] = {
        "AutoConfig": f"modeling_quartet.{family}Config",
        "AutoModelForCausalLM": f"modeling_quartet.{family}ForCausalLM",
    }
    config |= {"model_type": f"quartet_{config['model_type']}", "architectures": [f"{family}ForCausalLM"]}
    for layer, text in _recipes(model).items():
        if text != "bf16":
            weights |= hf.their_state(layer, model.get_submodule(layer))
    advice = "It carries the code of its quantized layers, and needs nothing but transformers.\n\n"
    advice += _loading(", trust_remote_code=True", ", trust_remote_code=True")
    return Export(config, weights, code, advice)


# ---- fp-quant: the layout of the Quartet authors' FP-Quant, which transformers serves with QuTLASS's kernels
# A layer of [N, K] weights has `qweight`, uint8 [N, K/2], with two codes a byte and the first in the low half;
# `scales`, uint8 [N, K/32], where e stands for 2^(e - 127); the rotation; and a global scale that divides each operand.

_MAGNITUDES = 0, 0.5, 1, 1.5, 2, 3, 4, 6


def _packed(weight: Tensor, method: str) -> dict[str, Tensor]:
    q = quartet.quantize(weight, method, backend="reference")
    nibbles = torch.bucketize(q.codes.abs(), torch.tensor(_MAGNITUDES)) + 8 * q.codes.signbit()
    nibbles = nibbles.flatten(1).to(torch.uint8)
    global_scale = 3.0 if method == "rtn" else 1.0  # our rtn's 4/3 is their 4 over 3
    exponents = (q.scales * global_scale).log2().round().flatten(1)
    return {
        "qweight": nibbles[:, ::2] | nibbles[:, 1::2] << 4,
        "scales": (exponents + 127).to(torch.uint8),
        "forward_hadamard_matrix": quartet.hadamard(32).bfloat16(),
        "backward_hadamard_matrix": quartet.hadamard(32).bfloat16(),
        "weight_global_scale": torch.tensor([global_scale]),
        "act_global_scale": torch.tensor([global_scale]),
    }


def _forward_method(model: Llama) -> str:
    return next(quartet.Recipe.of(text).y.a for text in _recipes(model).values() if text != "bf16")


def as_fp_quant(model: Llama, run: dict[str, Any]) -> Export:
    recipes, layers = _recipes(model), hf.linear_layers(model.config.n_layer)
    inputs = {layer: model.get_parameter(f"{layer}.weight").size(1) for layer in layers}
    if cause := hf.fp_quant_obstacle(recipes, inputs):
        raise UserError(f"{cause}. Leave out --format, or first train on with --init-from RUN and such flags.")
    if quartet.method_hash(Path(quartet.__file__).read_text(encoding="utf-8")) != quartet.RECORDED:
        raise UserError("the method in quartet.py has been edited, and a server has the original. Leave out --format.")
    method = _forward_method(model)
    quantized = {part for layer, text in recipes.items() if text != "bf16" for part in layers[layer]}
    weights: dict[str, Tensor] = {}
    for name, weight in hf.their_weights(model.state_dict(), model.config).items():
        if (part := name.removesuffix(".weight")) in quantized:
            weights |= {f"{part}.{key}": tensor for key, tensor in _packed(weight, method).items()}
        else:
            weights[name] = weight.bfloat16()
    kept = [part for parts in layers.values() for part in parts if part not in quantized]
    for first, fused in (".q_proj", ".qkv_proj"), (".gate_proj", ".gate_up_proj"):  # vLLM's names for them
        kept += [part.removesuffix(first) + fused for part in kept if part.endswith(first)]
    config = hf.their_config(model.config, run.get("source")) | {"dtype": "bfloat16", "torch_dtype": "bfloat16"}
    config["quantization_config"] = {
        "quant_method": "fp_quant",
        "forward_dtype": "mxfp4",
        "forward_method": "abs_max" if method == "rtn" else "quest",  # the server quantizes the activations itself
        "backward_dtype": "bf16",
        "hadamard_group_size": 32,
        "store_master_weights": False,
        "pseudoquantization": False,
        "modules_to_not_convert": ["lm_head", *kept],
    }
    advice = "These are 4-bit weights in FP-Quant's layout, for transformers with fp_quant and qutlass on Blackwell."
    advice += "\nThey have been checked on a CPU only.\n\n" + _loading(', device_map="cuda"')
    return Export(config, weights, {}, advice)


def load_fp_quant(folder: Path, model: Llama) -> nn.Module:
    """FP-Quant's own layers need a GPU. So this unpacks the folder into a Llama that rounds each layer's input."""
    from safetensors.torch import load_file

    def rounded(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        return quartet.quantize(inputs[0], _forward_method(model), backend="reference").dequantize()

    config = hf.library().AutoConfig.from_pretrained(folder, trust_remote_code=False)
    del config.quantization_config
    tensors = load_file(folder / "model.safetensors")
    weights = {name: tensor.float() for name, tensor in tensors.items() if name.endswith(".weight")}
    quantized = [name.removesuffix(".qweight") for name in tensors if name.endswith(".qweight")]
    for part in quantized:
        packed = tensors[f"{part}.qweight"].long()
        nibbles = torch.stack([packed & 15, packed >> 4], dim=-1).view(len(packed), -1, 32)
        codes = torch.tensor(_MAGNITUDES)[nibbles & 7] * (1 - 2 * (nibbles >> 3))
        scales = torch.exp2(tensors[f"{part}.scales"] - 127.0) / tensors[f"{part}.weight_global_scale"]
        weights[f"{part}.weight"] = (codes * scales[..., None]).flatten(1)
    kind = getattr(hf.library(), config.architectures[0])
    theirs = kind.from_pretrained(None, config=config, state_dict=weights, dtype=torch.float32)
    for part in quantized:
        theirs.get_submodule(part).register_forward_pre_hook(rounded)
    return theirs


class Format(NamedTuple):
    make: Callable[[Llama, dict[str, Any]], Export]
    load: Callable[[Path, Llama], nn.Module]
    tolerance: float  # of the check, as a relative error


FORMATS = {
    "quartet": Format(as_quartet, partial(load_hf, trust_remote_code=True), 1e-3),  # the code is our own
    "hf": Format(as_hf, load_hf, 1e-3),
    "fp-quant": Format(as_fp_quant, load_fp_quant, 2e-2),  # it keeps the other weights in bfloat16
}

# ---- Writing and checking


@torch.no_grad()
def errors(ours: Llama, theirs: nn.Module, tokens: Tensor) -> dict[str, float]:
    """The relative error of each linear layer's input, and of the logits.

    A last bit can flip a 4-bit code, and the flips multiply from layer to layer. So once a layer's input has been
    compared, it is replaced by ours.
    """
    inputs: dict[str, Tensor] = {}
    found: dict[str, float] = {}

    def error(got: Tensor, want: Tensor) -> float:
        return float((got - want).norm() / want.norm().clamp(min=1e-30))

    def record(layer: str, _: nn.Module, args: tuple[Tensor]) -> None:
        inputs[layer] = args[0]

    def replace(layer: str, _: nn.Module, args: tuple[Tensor]) -> Tensor:
        found[f"the input of {layer}"] = error(args[0], inputs[layer])
        return inputs[layer]

    for layer, parts in hf.linear_layers(ours.config.n_layer).items():
        ours.get_submodule(layer).register_forward_pre_hook(partial(record, layer))
        for part in parts:
            theirs.get_submodule(part).register_forward_pre_hook(partial(replace, layer), prepend=True)
    logits = ours(tokens)
    found["the logits"] = error(theirs(tokens).logits, logits)
    return found


def check(folder: Path, model: Llama, format: str) -> None:
    """This comes last, since it changes `model`."""
    remedy = "Nothing was written. A quantizer of your own belongs in recipes.py, and an edited model needs sample.py."
    with explain("transformers cannot load this export", remedy):
        theirs = FORMATS[format].load(folder, model)
    if format == "hf":
        for layer in model.modules():
            if isinstance(layer, quartet.QuartetLinear):
                layer.recipe = quartet.Recipe.of("bf16")
    shape = 1, min(model.config.seq_len, 128)
    tokens = torch.randint(model.config.vocab_size, shape, generator=torch.Generator().manual_seed(0))
    for place, error in errors(model, theirs, tokens).items():
        if not error <= FORMATS[format].tolerance:
            raise UserError(f"the export differs from the run, first by {error:.1%} in {place}. {remedy}")


@contextmanager
def new_folder(out: Path) -> Iterator[Path]:
    """A folder to fill, which becomes `out` if all goes well. Renaming fails if `out` has got any file meanwhile."""
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as cleanup:
        if threading.current_thread() is threading.main_thread():  # only that thread may have handlers
            for number in signal.Signals:  # by default, these two end the process with no clean-up
                if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) == signal.SIG_DFL:
                    cleanup.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, lambda number, _: sys.exit(128 + number))
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent))
        staged = Path(scratch, "export")
        staged.mkdir()
        yield staged
        if os.name == "nt" and out.exists():
            out.rmdir()
        staged.rename(out)


def write(folder: Path, export: Export, run: dict[str, Any], context: int) -> None:
    from safetensors.torch import save_file

    files, marks = hf.their_tokenizer(run["tokenizer"], context, run.get("special_tokens", False))
    files["config.json"] = json.dumps(marks | export.config, indent=2).encode() + b"\n"
    files["README.md"] = f"A Llama trained with nanoQuartet.\n\n{export.advice}\n".encode()
    for name, content in (files | export.code).items():
        (folder / name).write_bytes(content)
    weights = {name: tensor.clone() for name, tensor in export.weights.items()}  # safetensors takes no views
    save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    shutil.copymode(folder / "config.json", folder / "model.safetensors")  # it may be for its owner only


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = command.Parser(__doc__)
    parser.add_argument("--ckpt", type=Path, required=True, help="a run's folder, or its best.pt")
    parser.add_argument("--out", type=Path, required=True, help="a new folder")
    parser.add_argument("--format", choices=FORMATS, help="default: quartet, or hf for a run that ended unquantized")
    args = parser.parse_args(argv)

    if os.path.lexists(args.out) and not (args.out.is_dir() and not os.listdir(args.out)):
        raise UsageError(f"{args.out} already exists, and an export overwrites nothing. Choose another --out.")
    hf.library()
    saved = sample.read(str(args.ckpt))
    run = saved["config"]
    if "step" not in saved:
        raise UserError(f"{args.ckpt} is a Hugging Face model already. Name a run's folder.")
    if run["linear"] not in (None, "torch.nn:Linear"):
        remedy = "Use sample.py, or first train on with --init-from RUN --recipe bf16."
        raise UserError(f"this run was trained with --linear {run['linear']}, which transformers lacks. {remedy}")
    model = sample.build(saved, "cpu", "reference", run["linear"])
    if lacking := {f"{name}.weight" for name in hf.modules(model.config.n_layer)} - model.state_dict().keys():
        raise UserError(f"model.py has been edited, and has no {min(lacking)}, which a Llama needs. Use sample.py.")
    format = args.format or ("quartet" if _rounds_forward(model) else "hf")
    export = FORMATS[format].make(model, run)
    remedy = "Nothing was written. Free some disk space, or choose another --out."
    with explain(f"cannot write {args.out}", remedy, OSError), new_folder(args.out) as staged:
        with explain(f"cannot write {args.out}", remedy):  # safetensors has an error of its own for a full disk
            write(staged, export, run, model.config.seq_len)
        check(staged, model, format)
    command.show(f"wrote and checked {args.out}, from step {saved['step']:,} of {run['steps']:,}\n\n{export.advice}")


if __name__ == "__main__":
    main()
