"""export.py, judged by transformers, lm-eval and FP-Quant."""

# ruff: noqa: F811

import json
import os
import pickle
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tiktoken
import torch
import transformers
from safetensors.torch import load_file
from tiktoken_ext import openai_public

import quartet
from corpora import gpt2, gpt2_encoding, isolated, nanogpt, short_run, write  # noqa: F401
from nanoquartet import hf
from quartet import export, sample

pytestmark = pytest.mark.usefixtures("isolated")
TEXT = "def f(x):\n\n\treturn 1234567 + x  \n \r\n  It's ÄĀ 日本語 🙂 <|endoftext|> <0x41> \0 . DON'T   "
TOKENS = torch.tensor([list(b"four bits are enough to train")])


def exported(ckpt="a", out="out", *more):
    export.main(["--ckpt", ckpt, "--out", out, *more])


def logits_of(name):
    return sample.load(name, backend="reference")[0](TOKENS).detach()


def assert_same_logits(got, want):
    """A last bit may flip a code, and move some of them. With no quantization, or another, all move."""
    assert ((got - want).norm(dim=-1) < 1e-4 * want.norm(dim=-1)).float().mean() > 0.5


def refusal(capsys, *args):
    with pytest.raises(SystemExit) as stop:
        exported(*args)
    assert not [name for name in os.listdir() if name.startswith(".partial")]
    return capsys.readouterr().err if stop.value.code == 2 else stop.value.code


ELSEWHERE = """
import sys, torch, transformers
sys.modules["quartet"] = sys.modules["nanoquartet"] = None  # importing them fails
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM

tokens, found = torch.load("tokens.pt"), {}
for name in sys.argv[1:]:
    model = transformers.AutoModelForCausalLM.from_pretrained(name, trust_remote_code=True)
    found[name] = model(tokens).logits.detach()
    found[name, "greedy"] = model.generate(tokens[:, :4], max_new_tokens=3, do_sample=False)[0].tolist()
harness = HFLM(pretrained=sys.argv[1], device="cpu", trust_remote_code=True)
((found["lm-eval"], _),) = harness.loglikelihood([Instance("loglikelihood", {}, ("four", " bits"), 0)])
torch.save(found, "found.pt")
"""


def test_the_default_export_gives_the_trained_logits_where_the_project_is_not_installed():
    runs = {
        "paper": "--n-layer 2 --keep-bf16 last.attn down --tied --rope-base 50",
        "tiles": "--recipe nvfp4 --n-embd 48 --n-kv-head 1 --mlp-width 40",  # a tile spans k and v, and gate and up
        "state": "--fwd delayed",
    }
    for name, flags in runs.items():
        short_run(f"{name}-run", f"{flags} --lr 0.03")
        exported(f"{name}-run", name)
    assert Path("paper/quartet.py").read_bytes() == Path(quartet.__file__).read_bytes()
    assert [Path(name, "recipes.py").exists() for name in runs] == [False, True, True]
    torch.save(TOKENS, "tokens.pt")
    variables = {"HF_MODULES_CACHE": str(Path("modules").absolute()), "HF_HUB_OFFLINE": "1"}
    subprocess.run([sys.executable, "-c", ELSEWHERE, *runs], env=os.environ | variables, check=True)
    found = torch.load("found.pt")
    for name in runs:
        want = logits_of(f"{name}-run")
        assert_same_logits(found[name], want)
        assert torch.equal(logits_of(name), want)  # and we read it back
        model = sample.load(name, backend="reference")[0]
        assert found[name, "greedy"] == model.generate(list(b"four"), 3, temperature=0, stop=None)
    want = logits_of("paper-run")[0].log_softmax(-1)[range(3, 8), TOKENS[0, 4:9]].sum()
    assert found["lm-eval"] == pytest.approx(want.item(), abs=1e-3)

    trained = sample.read("state-run")["model"]
    state = {name: tensor for name, tensor in load_file("state/model.safetensors").items() if ".fused.qkv." in name}
    assert state and all(torch.equal(state[name], trained["blocks.0.attn" + name.split("fused")[1]]) for name in state)


def test_the_default_export_never_loads_unquantized(monkeypatch):
    short_run("a")
    exported()
    monkeypatch.setattr("builtins.input", lambda prompt: "n")
    for options in {}, {"trust_remote_code": False}:
        with pytest.raises(ValueError, match="trust_remote_code=True"):
            transformers.AutoModelForCausalLM.from_pretrained("out", **options)


def test_convert_leaves_the_default_export_as_it_is():
    short_run("a")
    exported()
    model = transformers.AutoModelForCausalLM.from_pretrained("out", trust_remote_code=True)
    assert_same_logits(quartet.convert(model)(TOKENS).logits, logits_of("a"))
    with pytest.raises(ValueError, match="--format hf"):
        quartet.convert(model, recipe="nvfp4")


def test_the_hf_export_is_a_plain_llama_that_convert_restores():
    short_run("a", "--fwd rtn --keep-bf16 down --lr 0.03")
    exported("a", "out", "--format", "hf")
    assert not list(Path("out").glob("*.py"))
    model = transformers.AutoModelForCausalLM.from_pretrained("out")
    assert_same_logits(quartet.convert(model, backend="reference")(TOKENS).logits, logits_of("a"))


@pytest.mark.parametrize("flags", ["--recipe bf16 --dtype bfloat16", "--bf16-end 0.5 --head fp4", "--fwd bf16"])
def test_a_run_that_ended_unquantized_gives_a_plain_llama(flags):
    short_run("a", flags)
    exported()
    assert not list(Path("out").glob("*.py"))
    theirs = transformers.AutoModelForCausalLM.from_pretrained("out")
    torch.testing.assert_close(theirs(TOKENS).logits, logits_of("a"), rtol=1e-4, atol=1e-4)


def test_init_from_reads_it_back():
    short_run("a", "--fwd rtn --bwd sr --keep-bf16 down --mlp-width 40 --norm-eps 0.1")
    exported()
    short_run("b", "--init-from out --steps 1 --lr 0")
    a, b = sample.read("a"), sample.read("b")
    assert a["recipes"] == b["recipes"] and b["config"]["tokenizer"] == "bytes"
    assert torch.equal(logits_of("a"), logits_of("b"))


def test_an_export_of_the_last_release_computes_what_it_did():
    short_run("a", "--fwd quest-std --keep-bf16 down")
    exported("a", "out", "--format", "hf")
    config = json.loads(Path("out/config.json").read_text())
    config["nanoquartet"] = dict(fwd="quest", bwd="rtn", keep_bf16=["down"], recipe="paper", tokenizer="bytes")
    Path("out/config.json").write_text(json.dumps(config))
    assert sample.read("out")["recipes"] == sample.read("a")["recipes"]
    assert torch.equal(logits_of("out"), logits_of("a"))


@pytest.mark.parametrize("name", ["bytes", "gpt2", "characters"])
def test_the_tokenizer_gives_our_ids(gpt2, name):
    if name == "characters":
        alphabet = dict(enumerate(sorted(set(TEXT))))
        nanogpt(Path("chars"), [0, 1] * 99, [0, 1] * 99)
        write(Path("chars/meta.pkl"), pickle.dumps({"stoi": {c: i for i, c in alphabet.items()}, "itos": alphabet}))
    short_run("a", "--steps 1 " + ("--data chars" if name == "characters" else f"--tokenizer {name}"))
    exported()
    ours, theirs = sample.load("a")[1], transformers.AutoTokenizer.from_pretrained("out")
    assert theirs(TEXT).input_ids == ours.encode(TEXT) and theirs.decode(ours.encode(TEXT)) == TEXT
    assert len(theirs) == ours.vocab_size and ours.eot in (None, theirs.eos_token_id)


@pytest.mark.parametrize("name", ["cl100k_base", "o200k_base"])
def test_each_of_tiktokens_patterns_splits_as_it_does_there(gpt2, monkeypatch, name):
    """With the first tokens of GPT-2, and some that would join what only a wrong split leaves together."""
    ranks = {token: rank for token, rank in gpt2._mergeable_ranks.items() if rank < 5000}
    for token in b"34", b"67", b"  ", b" \n", b"\n ", b"\r\n", b"  \n", b"'T":
        ranks.setdefault(token, len(ranks))
    monkeypatch.setattr(openai_public, "load_tiktoken_bpe", lambda *_, **__: ranks)
    encoding = tiktoken.Encoding(**getattr(openai_public, name)())
    theirs = hf._of_tiktoken(encoding)
    theirs.encode_special_tokens = True
    assert theirs.encode(TEXT).ids == encoding.encode_ordinary(TEXT)


# ---- What is refused


@pytest.mark.parametrize("format", export.FORMATS)
def test_an_export_that_computes_something_else_is_refused(format, monkeypatch, capsys):
    short_run("a", "--n-embd 128")
    monkeypatch.setattr(quartet.model.SwiGLU, "forward", lambda mlp, x: mlp.down(mlp.gate_up(x).chunk(2, -1)[1]))
    assert "in the input of blocks.0.mlp.down" in refusal(capsys, "a", "out", "--format", format)
    assert not Path("out").exists()


def test_a_quantizer_that_the_folder_would_lack_is_refused(monkeypatch, capsys):
    monkeypatch.setitem(quartet.QUANTIZERS, "mine", quartet.QUANTIZERS["rtn"])
    short_run("a", "--fwd mine")
    assert "belongs in recipes.py" in refusal(capsys) and not Path("out").exists()


def test_no_folder_is_overwritten(monkeypatch, capsys):
    short_run("a", "--recipe bf16")
    assert "already exists" in refusal(capsys, "a", "a") and "already exists" in refusal(capsys, "a", "text.txt")
    Path("empty").mkdir()
    exported("a", "empty")
    assert "a Hugging Face model already" in refusal(capsys, "empty")
    monkeypatch.setattr("shutil.copymode", lambda *_: write(Path("out/mine.txt"), "made meanwhile"))
    assert "cannot write out" in refusal(capsys) and os.listdir("out") == ["mine.txt"]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt(), signal.SIGTERM])
def test_a_failed_export_leaves_nothing(monkeypatch, capsys, failure):
    def save_file(_, path, **__):
        path.write_bytes(b"half")
        if failure is signal.SIGTERM:
            assert signal.getsignal(failure) != signal.SIG_DFL  # or the signal would end pytest
            signal.raise_signal(failure)
        raise failure

    short_run("a", "--recipe bf16")
    monkeypatch.setattr("safetensors.torch.save_file", save_file)
    assert re.search("No space|130|143", str(refusal(capsys))) and not Path("out").exists()


# ---- FP-Quant. Its activations' quantizer is a Triton kernel, which runs in its interpreter. QuTLASS needs a
# Blackwell GPU, so torchao's reading of the packed operands stands in for its GEMM

SERVED = {"quest": "--keep-bf16 qkv --n-kv-head 1", "quest-std": "", "rtn": "--tied"}


def error(estimate, exact):
    return float((estimate - exact).norm() / exact.norm())


@torch.no_grad()
def serve():
    """Runs in a process of its own, since Triton chooses its interpreter on import."""
    from fp_quant import FPQuantLinear
    from fp_quant.module import linear, linear_fns
    from fp_quant.module.pseudoquant_linear_fns import forward_pseudoquantize
    from fp_quant.module.triton.mxfp4 import mxfp4_forward_kernel
    from torchao.prototype.mx_formats.mx_tensor import to_dtype
    from transformers.quantizers.quantizer_fp_quant import FPQuantHfQuantizer

    def quantize(x, rotation, global_scale, dtype, method):
        values, _ = forward_pseudoquantize(x.float(), rotation.float(), global_scale, dtype, method)
        return values * {"quest": 1, "abs_max": 3}[method], None, None  # QuTLASS's abs_max leaves this factor in

    def gemm(x, codes, _, scales, alpha, dtype):
        weight = to_dtype(codes, scales.view(torch.float8_e8m0fnu), torch.float4_e2m1fn_x2, 32, torch.float32)
        return (alpha.float() * x @ weight.T).bfloat16()

    mxfp4_forward_kernel.configs = mxfp4_forward_kernel.configs[:1]  # with several, it would time them on a GPU
    FPQuantHfQuantizer.validate_environment = lambda *_, **__: None  # it asks for a GPU
    linear.HAS_QUTLASS, linear_fns.forward_quantize, linear_fns.forward_gemm = True, quantize, gemm
    for method in SERVED:
        model, report = transformers.AutoModelForCausalLM.from_pretrained(f"{method}-out", output_loading_info=True)
        layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, FPQuantLinear)}
        assert not report["unexpected_keys"] and len(layers) == (4 if method == "quest" else 7)
        assert {key.rpartition(".")[0] for key in report["missing_keys"]} <= set(layers)  # placeholders, never read
        ours = sample.load(method, backend="reference")[0]
        x = torch.randn(64, 512, generator=torch.Generator().manual_seed(0)).bfloat16()
        assert error(layers["model.layers.0.mlp.down_proj"](x), ours.blocks[0].mlp.down(x.float())) < 0.015
        assert error(model(TOKENS).logits, ours(TOKENS)) < 0.03  # BF16 activations move some codes


@pytest.mark.skipif(sys.platform != "linux", reason="FP-Quant needs Triton")
def test_fp_quants_loader_and_layers_give_our_logits():
    for method, flags in SERVED.items():
        short_run(method, f"--fwd {method} {flags} --n-embd 128 --lr 0.005 --steps 20")
        exported(method, f"{method}-out", "--format", "fp-quant")
    assert "model.layers.0.self_attn.qkv_proj" in Path("quest-out/config.json").read_text()  # vLLM's name
    path = os.pathsep.join(str(Path(file).parent) for file in (quartet.__file__, __file__))
    variables = {"TRITON_INTERPRET": "1", "HF_HUB_OFFLINE": "1", "PYTHONPATH": path}
    subprocess.run(
        [sys.executable, "-c", "import test_export; test_export.serve()"], env=os.environ | variables, check=True
    )


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--n-embd 128 --fwd quest-rms", "not the recipe fwd=quest-rms"),
        ("--n-embd 128 --recipe rotation=0", "a rotation of 32"),
        ("--n-embd 128 --bf16-end 0.5", "not the recipe bf16"),
        ("--n-embd 48", "not 48, or else --keep-bf16 qkv out gate_up"),
    ],
)
def test_what_fp_quant_cannot_hold_is_refused(flags, cause, capsys):
    short_run("a", flags)
    assert cause in refusal(capsys, "a", "out", "--format", "fp-quant")
