"""Hugging Face models come in with the logits of transformers, and go out as they came."""

# ruff: noqa: F811

import json
import re
import shutil
from pathlib import Path

import gguf
import pytest
import tokenizers
import torch
import transformers
from safetensors.torch import load_file, save_file

import quartet
from corpora import hub, isolated, jsonl, save_llama, short_run, write  # noqa: F401
from quartet import data, export, sample

pytestmark = pytest.mark.usefixtures("isolated")
TOKENS = torch.arange(90)[None]
UNCHANGED = "--steps 1 --lr 0 --recipe bf16"
LLAMA3 = dict(rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, rope_theta=50.0)


def assert_logits_of(theirs, name, tokens=TOKENS):
    torch.testing.assert_close(sample.load(name)[0](tokens), theirs(tokens).logits, rtol=1e-4, atol=1e-4)


def change_config(folder, **changes):
    path = Path(folder, "config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def save_chat_model(folder):
    """Its texts start with <s>, and end with <|end|> and not the usual </s>."""
    save_llama(folder, eos_token_id=90, pad_token_id=0, max_position_embeddings=900)
    words = tokenizers.Tokenizer.from_file(f"{folder}/tokenizer.json")
    words.no_padding(), words.no_truncation(), words.add_special_tokens(["<|end|>"])
    template = "{% for message in messages %}{{ message.content }} <|end|> {% endfor %}"
    names = dict(bos_token="<s>", eos_token="<|end|>", pad_token="<unk>", chat_template=template)
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, **names).save_pretrained(folder)
    transformers.GenerationConfig(eos_token_id=[90, 7], do_sample=True, top_p=0.5).save_pretrained(folder)


@pytest.mark.parametrize(
    "settings",
    [
        dict(shard="20KB", dtype=torch.bfloat16),
        dict(tie_word_embeddings=True),
        dict(rope_parameters=LLAMA3 | {"original_max_position_embeddings": 64}),
        dict(rope_parameters=dict(rope_type="linear", factor=2.0, rope_theta=50.0)),
    ],
    ids=["shards of bfloat16", "tied", "llama3", "linear"],
)
def test_the_logits_are_those_of_transformers_in_and_out(settings):
    theirs = save_llama("llama", **settings)
    assert_logits_of(theirs, "llama")
    short_run("a", f"--init-from llama {UNCHANGED}")
    export.main(["--ckpt", "a", "--out", "out"])
    assert torch.equal(transformers.AutoModelForCausalLM.from_pretrained("out")(TOKENS).logits, theirs(TOKENS).logits)


def test_a_longer_fine_tune_keeps_llama_3s_first_context():
    save_llama("llama", max_position_embeddings=32)
    change_config("llama", rope_parameters=None, rope_theta=50.0, rope_scaling=LLAMA3)
    short_run("a", f"--init-from llama {UNCHANGED} --seq-len 90")
    export.main(["--ckpt", "a", "--out", "out"])
    assert sample.load("out")[0].config.rope_stretch == sample.load("llama")[0].config.rope_stretch
    assert sample.load("out")[0].config.seq_len == 90


def test_weights_in_torchs_own_format():
    theirs = save_llama("llama")
    torch.save(theirs.state_dict(), "llama/pytorch_model.bin")
    with pytest.raises(data.DataError, match="would read model"):
        sample.load("llama/pytorch_model.bin")
    Path("llama/model.safetensors").unlink()
    assert_logits_of(theirs, "llama/pytorch_model.bin")


def test_a_mistral_is_taken_as_far_as_its_window_reaches():
    save_llama("mistral")
    change_config("mistral", model_type="mistral", architectures=["MistralForCausalLM"], sliding_window=40)
    assert sample.load("mistral")[0].config.seq_len == 40
    assert_logits_of(transformers.AutoModelForCausalLM.from_pretrained("mistral"), "mistral", TOKENS[:, :40])
    short_run("a", "--init-from mistral")
    export.main(["--ckpt", "a", "--out", "out"])
    assert "QuartetMistralForCausalLM" in Path("out/config.json").read_text()


def test_a_gguf_file():
    theirs = save_llama("llama", vocab_size=128, rms_norm_eps=2**-7)
    writer = gguf.GGUFWriter("llama.gguf", "llama")
    sizes = dict(name="llama", block_count=2, embedding_length=64, feed_forward_length=96, head_count=4)
    sizes |= dict(head_count_kv=2, layer_norm_rms_eps=2**-7, rope_freq_base=50, vocab_size=128)
    words = dict(tokenizer_model="gpt2", token_list=["<s>", "</s>", "Ġ", "to", *map(chr, range(33, 127))])
    words |= dict(token_types=[3, 3] + [1] * 96, token_merges=["t o"], bos_token_id=0, eos_token_id=1)
    for name, value in (sizes | words).items():
        getattr(writer, f"add_{name}")(value)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, 2)
    for name, weight in theirs.state_dict().items():
        if "q_proj" in name or "k_proj" in name:  # GGUF keeps the two channels of each RoPE pair together
            weight = weight.view(-1, 2, 8, 64).transpose(1, 2).reshape(-1, 64)
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), weight.numpy())
    for step in writer.write_header_to_file, writer.write_kv_data_to_file, writer.write_tensors_to_file, writer.close:
        step()
    assert_logits_of(theirs, "llama.gguf")
    assert sample.load("llama.gguf")[1].encode("to") == [3]


def test_a_model_on_the_hub_is_fetched_and_then_needs_no_network(hub):
    theirs = save_llama(hub.root / "some/llama")
    write(hub.root / "some/llama/pytorch_model.bin", b"not needed")
    assert_logits_of(theirs, "some/llama")
    assert "pytorch_model.bin" not in {name for *_, name in hub.requests}
    shutil.rmtree(hub.root)
    assert_logits_of(theirs, "some/llama")


def test_a_models_own_code_is_never_run():
    theirs = save_llama("llama")
    write(Path("llama/own.py"), "raise SystemExit('it ran')")
    change_config("llama", auto_map=dict.fromkeys(["AutoConfig", "AutoModelForCausalLM"], "own.Own"))
    assert_logits_of(theirs, "llama")
    short_run("a", f"--init-from llama {UNCHANGED}")
    export.main(["--ckpt", "a", "--out", "out"])
    assert "auto_map" not in Path("out/config.json").read_text()


@pytest.mark.parametrize(
    "changes, cause",
    [
        (dict(model_type="qwen2"), "model_type 'qwen2'.*Trainer"),
        (dict(attention_bias=True, hidden_act="gelu"), "hidden_act 'gelu' and attention_bias True"),
        (dict(head_dim=32), "head_dim 32"),
        (dict(rope_parameters=dict(rope_type="dynamic", factor=2.0, rope_theta=50.0)), "rope_type 'dynamic'"),
        (dict(quantization_config={"quant_method": "awq"}), "quantization_config"),
        (dict(num_hidden_layers=3), "has no model.layers.2"),
        (dict(num_hidden_layers=1), "has model.layers.1.*no place"),
        (dict(intermediate_size=64), "has no model.layers.0.mlp.* of the size"),
        (dict(tie_word_embeddings=True), "a head of its own"),
        (dict(vocab_size=50), "has 90 tokens, and its embedding only 50"),
        (dict(hidden_size="wide"), "wrong value"),
    ],
)
def test_what_model_py_cannot_represent_is_refused_by_name(changes, cause):
    save_llama("llama")
    change_config("llama", **changes)
    with pytest.raises(data.DataError, match=cause):
        sample.load("llama")


def test_a_stored_table_of_frequencies_is_no_obstacle_but_a_cut_file_is():
    theirs = save_llama("llama")
    weights = load_file("llama/model.safetensors") | {"model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(8)}
    save_file({name: weight.clone() for name, weight in weights.items()}, "new", {"format": "pt"})
    Path("new").replace("llama/model.safetensors")
    assert_logits_of(theirs, "llama")
    write(Path("new"), b"cut")
    Path("new").replace("llama/model.safetensors")
    with pytest.raises(data.DataError, match="cannot read the weights"):
        sample.load("llama")


def test_every_file_survives_a_run_of_a_run_whose_sources_are_gone():
    save_chat_model("llama")
    files = {path.name: path.read_bytes() for path in Path("llama").iterdir()}
    short_run("a", "--init-from llama")
    shutil.rmtree("llama")
    short_run("b", "--init-from a")
    shutil.rmtree("a")
    export.main(["--ckpt", "b", "--out", "out"])
    for name in files.keys() - {"model.safetensors", "config.json"}:
        assert Path("out", name).read_bytes() == files[name]
    own = {"model_type": "quartet_llama", "architectures": ["QuartetLlamaForCausalLM"]}
    assert (json.loads(files["config.json"]) | own).items() <= json.loads(Path("out/config.json").read_text()).items()
    for source in "b", "out":
        model, tokenizer = sample.load(source)
        assert (model.config.seq_len, tokenizer.bos, tokenizer.stops) == (900, 1, (90, 7, 2))


def test_the_docs_recipe_trains_another_family_on_chats(monkeypatch):
    save_chat_model("base")
    sizes = dict(num_hidden_layers=1, hidden_size=64, num_attention_heads=2, intermediate_size=96, vocab_size=101)
    before = transformers.GraniteForCausalLM(transformers.GraniteConfig(**sizes))
    before.save_pretrained("base")
    write(Path("chats.jsonl"), jsonl([{"messages": [{"role": "user", "content": "w5 w6 " * n}]} for n in range(1, 17)]))
    page = Path(__file__).parents[1].joinpath("docs/models.md").read_text("utf-8")
    (recipe,) = (block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "Trainer" in block)
    recipe = recipe.replace("convert(model)", "convert(model, backend='reference')")  # this cache has no kernels
    exec(recipe.replace("HuggingFaceTB/SmolLM2-135M-Instruct", "base"), scope := {})
    again = quartet.convert(transformers.AutoModelForCausalLM.from_pretrained("tuned"), backend="reference")
    assert torch.equal(again(TOKENS).logits, scope["model"].cpu().eval()(TOKENS).logits)
    assert not torch.equal(again.model.layers[0].mlp.up_proj.weight, before.model.layers[0].mlp.up_proj.weight)
