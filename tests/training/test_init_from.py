"""--init-from: another run, or a Hugging Face Llama."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch

from corpora import nanogpt, write
from llamas import save_llama, start_from
from nanoquartet.hf.llama import read_sizes
from quartet import sample, train
from short_runs import PLAIN, assert_same_run, checkpoint, resume, rows, run, write_text
from support import ROOT, need

pytestmark = pytest.mark.usefixtures("workspace")
TOKENS = torch.arange(48).view(3, 16) * 2
UNQUANTIZED = f"--steps 1 --lr 0 {PLAIN}"


def assert_logits_of(theirs, out):
    torch.testing.assert_close(sample.load(out)[0](TOKENS), theirs(TOKENS).logits, rtol=1e-4, atol=1e-4)


def edit_config(folder, **changes):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


# ---- From a run


def test_a_new_run_has_the_weights_and_settings_but_a_fresh_optimizer_and_schedule():
    run("a", "--fwd quest-rms --lr 0.01 --warmup 3 --weight-decay 0.3 --keep-bf16 down --n-kv-head 1")
    flags = "--init-from a --out b --steps 2 --lr 0 --val-batches 2 --dtype float32 --sample-tokens 0"
    train.main(flags.split())
    a, b = checkpoint("a"), checkpoint("b")
    torch.testing.assert_close(b["model"], a["model"], rtol=0, atol=0)
    assert rows("b")[-1]["val_loss"] == rows("a")[-1]["val_loss"] and len(rows("b")) == 2
    assert all(state["step"] == 2 for state in b["optimizer"].values())
    changed = {name: value for name, value in b["config"].items() if value != a["config"][name] and name != "id"}
    changed.pop("fingerprint", None)  # a shorter run reads less of the text
    assert changed.pop("unfitted") == dict(seq_len=16, steps=2, lr=0)
    assert changed.pop("val_loss_before") == rows("a")[-1]["val_loss"] and changed.pop("budget") == 2 * 4 * 16 + 1
    assert changed.pop("init_id") == f"{a['config']['id']}-{a['step']}"
    assert changed.pop("command")[:2] == ["--init-from", "a"]
    assert changed == dict(init_from=str(Path("a").absolute()), steps=2, lr=0, warmup=0.1, seed=1, device=None)


def test_the_data_the_length_and_the_quantizers_may_differ():
    run("a", "--linear short_runs:Learned")
    write_text(Path("other.txt"), seed=1)
    start_from("a/ckpt.pt", "b", f"--data other.txt --seq-len 24 --steps 3 {PLAIN}")
    assert checkpoint("b")["config"]["linear"] is None and rows("b")[0]["loss"] < rows("a")[0]["loss"] - 0.2
    start_from("b", "c", "--linear short_runs:Learned --steps 1 --lr 0")
    assert torch.equal(checkpoint("c")["model"]["embed.weight"], checkpoint("b")["model"]["embed.weight"])


def test_a_released_run_can_be_trained_further():
    start_from(ROOT / "tests/released/run", "b")
    torch.testing.assert_close(checkpoint("b")["model"], checkpoint(ROOT / "tests/released/run")["model"])


def test_it_resumes_from_step_0_and_later_without_its_origin():
    run("a")
    start_from("a", "whole", "--steps 4")
    start_from("a", "b", "--steps 4 --stop-after 1")
    Path("b/ckpt.pt").unlink()  # as if it was killed before its first save
    start_from("a", "b", "--steps 4 --stop-after 2 --resume")
    shutil.rmtree("a")
    resume("b")
    assert_same_run("b", "whole")


def test_resume_points_here_for_what_a_new_run_can_change(refusal):
    run("a")
    assert refusal(resume, "a", "--steps 9").endswith("--init-from a")
    assert "--init-from" not in refusal(resume, "a", "--n-layer 2")


@pytest.mark.parametrize("flag", ["--n-layer 2", "--preset 30M", "--tied", "--tokenizer gpt2", "--rope-base 5.0"])
def test_the_shape_and_the_tokenizer_come_with_the_weights(refusal, flag):
    run("a")
    assert f"{flag} " in refusal(start_from, "a", "b", flag) and not Path("b").exists()


def test_token_files_of_another_vocabulary_are_refused(refusal):

    run("a")
    nanogpt(Path("chars"), [0, 1] * 99, [0, 1] * 99)
    write(Path("chars/meta.pkl"), pickle.dumps({"stoi": {"a": 0, "b": 1}, "itos": {0: "a", 1: "b"}}))
    assert "other tokens than the model" in refusal(start_from, "a", "b", "--data chars")


@pytest.mark.parametrize("name", ["scratch", "runs/tiny-9", "text.txt"])
def test_what_is_no_model(refusal, name):
    assert name in refusal(start_from, name, "b")


# ---- From Hugging Face


@pytest.mark.parametrize(
    "settings",
    [{}, {"tie_word_embeddings": True, "num_key_value_heads": 1}, {"shard": "20KB", "dtype": torch.bfloat16}],
    ids=["untied", "tied", "shards of BF16"],
)
def test_the_logits_are_those_of_transformers(settings):
    theirs = save_llama("llama", **settings)
    start_from("llama", "a", UNQUANTIZED)
    shutil.rmtree("llama")
    assert_logits_of(theirs, "a")
    model, tokenizer = sample.load("a")
    assert (model.head.weight is model.embed.weight) == theirs.config.tie_word_embeddings
    assert model.config.block_weights == sum(p.numel() for p in model.blocks.parameters() if p.ndim == 2)
    want = theirs.generate(TOKENS[:1, 2:6], max_new_tokens=8, do_sample=False, eos_token_id=None)
    assert model.generate(TOKENS[0, 2:6].tolist(), 8, temperature=0) == want[0].tolist()
    assert tokenizer.encode("w7 w9") == [7, 9]


def test_a_folder_as_older_releases_and_editors_saved_it():
    theirs = save_llama("llama")
    torch.save(theirs.state_dict() | {"model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(8)}, "weights")
    Path("weights").rename("llama/pytorch_model.bin")
    Path("llama/model.safetensors").unlink()
    edit_config("llama", rope_parameters=None, rope_scaling=None, rope_theta=50.0, head_dim=None)
    path = Path("llama/config.json")
    path.write_text(path.read_text(), encoding="utf-8-sig")
    start_from("llama/config.json", "a", UNQUANTIZED)
    assert_logits_of(theirs, "a")


def test_sizes_may_have_a_point_and_defaults_may_be_null():
    config = {"num_hidden_layers": 2.0, "hidden_size": 64.0, "num_attention_heads": 4.0, "intermediate_size": 96.0}
    sizes = read_sizes(config | {"vocab_size": 256.0, "rope_theta": None}, "llama")
    assert repr([sizes[name] for name in ("n_layer", "n_embd", "vocab_size", "rope_base")]) == "[2, 64, 256, 10000]"


def test_an_imported_model_trains_and_resumes():
    save_llama("llama", tie_word_embeddings=True)
    start_from("llama", "whole", "--steps 4 --lr 0.01")
    start_from("llama", "a", "--steps 4 --lr 0.01 --stop-after 2")
    resume("a")
    assert_same_run("a", "whole")
    assert rows("a")[-1]["loss"] < rows("a")[0]["loss"] and checkpoint("a")["config"]["vocab_size"] == 101


@pytest.mark.parametrize(
    "changes, named",
    [
        (
            {"model_type": "qwen2"},
            "model_type 'qwen2', which model.py cannot represent. Train it with transformers' Trainer",
        ),
        ({"attention_bias": True, "mlp_bias": True}, "attention_bias True and mlp_bias True"),
        ({"hidden_act": "gelu"}, "hidden_act 'gelu'"),
        ({"head_dim": 32}, "head_dim 32"),
        ({"rope_scaling": {"type": "dynamic", "factor": 2}}, "rope_type 'dynamic'"),
        ({"rope_parameters": {"rope_type": "yarn", "rope_theta": 5e5}}, "rope_type 'yarn'"),
        ({"rope_parameters": {"rope_type": "llama3", "rope_theta": 5e5}}, "lacks a size"),
        ({"partial_rotary_factor": 0.5}, "partial_rotary_factor 0.5"),
        ({"quantization_config": {}}, "quantization_config"),
        ({"num_hidden_layers": 1}, "has model.layers.1."),
        ({"num_hidden_layers": 3}, "has no model.layers.2."),
        ({"num_key_value_heads": 4}, "k_proj.weight of 64 rows"),
        ({"tie_word_embeddings": True}, "a head of its own"),
        ({"vocab_size": 50}, "has 90 tokens"),
        ({"hidden_size": "wide"}, "config.json lacks a size"),
        ({"hidden_size": 64.5}, "hidden_size is 64.5, not a whole number"),
        ({"num_hidden_layers": None}, "num_hidden_layers is None"),
        ({"rms_norm_eps": float("nan")}, "rms_norm_eps is nan"),
        ({"tie_word_embeddings": "false"}, "not true or false"),
    ],
)
def test_what_model_py_cannot_represent_is_refused_by_name(refusal, changes, named):
    save_llama("llama")
    edit_config("llama", **changes)
    assert named in refusal(start_from, "llama", "a") and not Path("a").exists()


def test_missing_and_damaged_files(refusal):
    save_llama("llama")
    weights = safetensors.torch.load(Path("llama/model.safetensors").read_bytes())
    Path("llama/model.safetensors").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "git lfs pull" in refusal(start_from, "llama", "a")
    Path("llama/model.safetensors").unlink()
    assert "has no model.safetensors" in refusal(start_from, "llama", "a")
    safetensors.torch.save_file(weights, "llama/model.safetensors")
    Path("llama/tokenizer.json").rename("elsewhere.json")
    assert "has no tokenizer.json" in refusal(start_from, "llama", "a")
    start_from("llama", "a", "--steps 1 --tokenizer elsewhere.json")


def test_a_hub_id(hub, refusal):
    theirs = save_llama(hub.root / "owner/llama", shard="50KB")
    start_from("owner/llama", "a", UNQUANTIZED)
    assert_logits_of(theirs, "a")
    hub.requests.clear()
    start_from("owner/llama", "again", UNQUANTIZED)
    assert not hub.requests  # the cache has it
    assert "cannot load the model owner/typo" in refusal(start_from, "owner/typo", "b")

    save_llama(hub.root / "owner/biased", mlp_bias=True)
    hub.requests.clear()
    assert "mlp_bias" in refusal(start_from, "owner/biased", "b")
    assert {file for *_, file in hub.requests} <= {"", "config.json"}  # none of its weights


def test_a_gguf_file():
    gguf, theirs = need("gguf"), save_llama("llama", vocab_size=128, rms_norm_eps=2**-7)
    writer = gguf.GGUFWriter("llama.gguf", "llama")
    writer.add_name("llama")
    for name, size in dict(block_count=2, embedding_length=64, feed_forward_length=96, head_count=4).items():
        getattr(writer, f"add_{name}")(size)
    for name, size in dict(head_count_kv=2, layer_norm_rms_eps=2**-7, rope_freq_base=50, vocab_size=128).items():
        getattr(writer, f"add_{name}")(size)
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(["<s>", "</s>", "Ġ", "to", *map(chr, range(33, 127))])
    writer.add_token_types([3, 3] + [1] * 96)
    writer.add_token_merges(["t o"])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(1)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2)
    for name, weight in theirs.state_dict().items():
        if "q_proj" in name or "k_proj" in name:  # GGUF keeps the two channels of each RoPE pair together
            weight = weight.view(-1, 2, 8, 64).transpose(1, 2).reshape(-1, 64)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), weight.numpy())
    for write_part in writer.write_header_to_file, writer.write_kv_data_to_file, writer.write_tensors_to_file:
        write_part()
    writer.close()
    start_from("llama.gguf", "a", UNQUANTIZED)
    assert_logits_of(theirs, "a")
