"""export.py --format fp-quant, through the loader of transformers and the layers of the `fp_quant` package.

Their activations' quantizer is a Triton kernel, which runs in its interpreter. QuTLASS needs a Blackwell GPU, so its
GEMM is stood in for by torchao's reading of the packed operands.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import quartet
from quartet import export, sample
from short_runs import checkpoint, run
from support import ROOT, error, need

pytestmark = pytest.mark.usefixtures("workspace")
RUNS = {
    "quest": "--n-layer 2 --n-embd 128 --keep-bf16 last.attn.qkv --n-kv-head 1",
    "rtn": "--fwd rtn --tied --n-embd 128",
}


def exported(ckpt, out="out"):
    export.main(["--ckpt", ckpt, "--out", out, "--format", "fp-quant"])


def serve(name):
    """Runs in a process of its own, since Triton chooses its interpreter on import."""
    import transformers
    from fp_quant import FPQuantLinear
    from fp_quant.module import linear, linear_fns
    from fp_quant.module.pseudoquant_linear_fns import forward_pseudoquantize
    from fp_quant.module.triton.mxfp4 import mxfp4_forward_kernel
    from torchao.prototype.mx_formats.mx_tensor import to_dtype
    from transformers.quantizers.quantizer_fp_quant import FPQuantHfQuantizer

    def quantize(x, rotation, global_scale, dtype, method):
        values, _ = forward_pseudoquantize(x.float(), rotation.float(), global_scale, dtype, method)
        return values * {"quest": 1, "abs_max": 3}[method], None, None  # QuTLASS's abs_max leaves this factor in

    def unpacked(codes, scales):
        return to_dtype(codes, scales.view(torch.float8_e8m0fnu), torch.float4_e2m1fn_x2, 32, torch.float32)

    def gemm(x, codes, _, scales, alpha, dtype):
        return (alpha.float() * x @ unpacked(codes, scales).T).bfloat16()

    mxfp4_forward_kernel.configs = mxfp4_forward_kernel.configs[:1]  # with several, it would time them on a GPU
    FPQuantHfQuantizer.validate_environment = lambda *_, **__: None  # it asks for a GPU
    linear.HAS_QUTLASS, linear_fns.forward_quantize, linear_fns.forward_gemm = True, quantize, gemm
    model, report = transformers.AutoModelForCausalLM.from_pretrained(f"{name}-out", output_loading_info=True)
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, FPQuantLinear)}
    assert not report["unexpected_keys"] and not report["mismatched_keys"]
    assert {key.rpartition(".")[2] for key in report["missing_keys"]} <= {"weight", "dqweight"}
    assert {key.rpartition(".")[0] for key in report["missing_keys"]} <= set(layers)  # placeholders, and never read
    assert len(layers) == {"quest": 11, "rtn": 7}[name]

    layer, weight = layers["model.layers.0.mlp.down_proj"], checkpoint(name)["model"]["blocks.0.mlp.down.weight"]
    rotation = linear.get_hadamard_matrix(32, torch.float32, "cpu")
    assert torch.equal(layer.forward_hadamard_matrix, rotation.bfloat16())
    theirs, *_ = quantize(weight, rotation, None, layer.config.forward_dtype, layer.config.forward_method)
    assert torch.isclose(unpacked(layer.qweight, layer.scales), theirs).float().mean() > 0.9995  # they break ties down

    x = torch.randn(64, 512, generator=torch.Generator().manual_seed(0)).bfloat16()
    assert error(layer(x), quartet.linear(x.float(), weight, fwd=name)) < 0.015  # unquantized, it is 0.15 or more

    tokens = torch.tensor([list(b"four bits are enough to train")])
    assert error(model(tokens).logits, sample.load(name)[0](tokens)) < 0.03  # BF16 activations move some codes


def test_their_loader_and_layers_give_our_logits():
    need("fp_quant")
    for name, flags in RUNS.items():
        run(name, f"{flags} --lr 0.005 --steps 20")
        exported(name, f"{name}-out")
    variables = {
        "TRITON_INTERPRET": "1",
        "HF_HUB_OFFLINE": "1",
        "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}{os.pathsep}{ROOT / 'tests/hf'}",
    }
    program = f"from {__name__} import serve; serve('quest'); serve('rtn')"
    subprocess.run([sys.executable, "-c", program], env=os.environ | variables, check=True)


def test_vllm_finds_a_kept_layer_under_its_fused_name():
    run("a", "--keep-bf16 gate_up --n-embd 128")
    exported("a")
    kept = json.loads(Path("out/config.json").read_text())["quantization_config"]["modules_to_not_convert"]
    assert kept == ["lm_head", *(f"model.layers.0.mlp.{name}_proj" for name in ("gate", "up", "gate_up"))]


@pytest.mark.parametrize(
    "flags, named",
    [
        *((f"--fwd {method}",) * 2 for method in ("quest-rms", "sr", "fp8", "bf16")),
        ("--linear torch.nn:Linear",) * 2,
        ("--n-embd 48", "48 and 256"),
        ("--n-embd 576", "576 and 1536, or else --keep-bf16 qkv out gate_up"),
    ],
)
def test_what_the_format_cannot_express_is_refused(refusal, flags, named):
    run("a", f"{flags} --steps 1")
    assert named in refusal(exported, "a") and not Path("out").exists()


def test_an_odd_width_is_taken_in_layers_that_were_kept_unquantized():
    run("a", "--n-embd 48 --keep-bf16 qkv out gate_up --steps 1")
    exported("a")
    assert b"down_proj.qweight" in Path("out/model.safetensors").read_bytes()
