"""The layout of FP-Quant, the Quartet authors' format, which transformers serves with QuTLASS's kernels.

A layer of [N, K] weights has `qweight`, uint8 [N, K/2], with two codes a byte and the first in the low half; `scales`,
uint8 [N, K/32], where e stands for 2^(e - 127); the rotation; and a global scale that divides each operand.
"""

from typing import Any

import torch
from torch import Tensor

from nanoquartet import kernels
from nanoquartet.errors import UserError
from nanoquartet.layers import stored_recipe
from nanoquartet.layers.choosing import is_kept, layer_shapes
from nanoquartet.records import RunConfig

# The server quantizes the activations itself, so it must have the run's rule. Our rtn's 4/3 is their 4 over 3.
_METHODS = {"quest": "quest", "rtn": "abs_max"}  # our name, and theirs
_GLOBAL_SCALES = {"quest": 1.0, "rtn": 3.0}
_MAGNITUDES = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6], device="cpu")
_FUSED_BY_VLLM = {"q_proj": "qkv_proj", "gate_proj": "gate_up_proj"}  # for its releases that read this format

ADVICE = """These are 4-bit weights in FP-Quant's layout, for transformers on a Blackwell GPU.
It also needs the packages fp_quant and qutlass. Current releases of vLLM no longer read this format.

    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER, device_map="cuda")

This exporter has been checked against FP-Quant's code on a CPU only."""


def obstacle(run: RunConfig, shape: Any, weights: dict[str, Tensor]) -> str:
    """Why this format cannot hold a run, or an empty text. QuTLASS's GEMM takes its inputs 128 at a time."""
    causes = []
    if run.get("bf16_end") and run["fwd"] == "bf16":
        causes.append("a run that ends quantized, without --bf16-end")
    elif run["linear"] or run["fwd"] not in _METHODS:
        trained = f"--fwd {run['fwd']}" if run["fwd"] else f"--recipe {run['recipe']}"
        trained = f"--linear {run['linear']}" if run["linear"] else trained
        causes.append(f"--fwd {' or '.join(_METHODS)}, not {trained}")
    elif (r := stored_recipe.read(run)).tiles or (r.y.group, r.y.rotation) != (32, 32):
        causes.append(f"a forward pass with groups and a rotation of 32, and no tiles, not --recipe {run['recipe']}")
    odd = [name for name, (inputs, _) in layer_shapes(weights).items() if inputs % 128]
    if not all(is_kept(name, shape) for name in odd):
        kinds = dict.fromkeys(name.rpartition(".")[2] for name in odd)
        widths = f"widths that are multiples of 128, not {shape.n_embd} and {shape.n_hidden}"
        causes.append(f"{widths}, or else --keep-bf16 {' '.join(kinds)}")
    return f"fp-quant needs {'; and '.join(causes)}" if causes else ""


def check(run: RunConfig, shape: Any, weights: dict[str, Tensor]) -> None:
    if cause := obstacle(run, shape, weights):
        raise UserError(f"{cause}. Use --format hf, or first train on with --init-from RUN and such flags.")
    if edited := " and ".join(kernels.edits(str(run["fwd"]), "forward pass")):
        raise UserError(f"quartet.py's {edited} has been edited, and a server has the original. Undo the edit.")


def layer(codes: Tensor, scales: Tensor, rotation: Tensor, fwd: str) -> dict[str, Tensor]:
    """A layer's tensors, from a quantizer's codes [N, K/32, 32] and scales [N, K/32, 1]."""
    nibbles = torch.bucketize(codes.abs(), _MAGNITUDES) + 8 * codes.signbit()
    nibbles = nibbles.flatten(1).to(torch.uint8)
    global_scale = _GLOBAL_SCALES[fwd]
    exponents = (scales * global_scale).log2().round().flatten(1)
    return {
        "qweight": nibbles[:, ::2] | nibbles[:, 1::2] << 4,
        "scales": (exponents + 127).to(torch.uint8),
        "forward_hadamard_matrix": rotation.bfloat16(),
        "backward_hadamard_matrix": rotation.bfloat16(),
        "weight_global_scale": torch.tensor([global_scale]),
        "act_global_scale": torch.tensor([global_scale]),
    }


def config(fwd: str, unquantized: list[str]) -> dict[str, Any]:
    """The quantization_config of config.json."""
    fused = []
    for name in unquantized:
        parent, _, child = name.rpartition(".")
        if child in _FUSED_BY_VLLM:
            fused.append(f"{parent}.{_FUSED_BY_VLLM[child]}")
    return {
        "quant_method": "fp_quant",
        "forward_dtype": "mxfp4",
        "forward_method": _METHODS[fwd],
        "backward_dtype": "bf16",
        "hadamard_group_size": 32,
        "store_master_weights": False,
        "pseudoquantization": False,
        "modules_to_not_convert": unquantized + fused,
    }
