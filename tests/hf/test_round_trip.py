"""The model that comes out is the model that went in, with new weights."""

import json
import re
import shutil
from pathlib import Path

import pytest
import tokenizers
import torch
import transformers

import quartet
from corpora import jsonl, write
from llamas import save_llama, start_from
from quartet import data, eval_fewshot, export, sample
from short_runs import PLAIN, assert_same_run, checkpoint, resume, run
from support import ROOT, from_the_hub

pytestmark = pytest.mark.usefixtures("workspace")
BOS, EOS, TURN = 1, 2, 90
TEMPLATE = "{% for message in messages %}{{ message.content }} <|end|> {% endfor %}"
UNCHANGED = f"--steps 1 --lr 0 {PLAIN}"


def save_chat_model(folder, **settings):
    """Its texts start with <s>, and end with <|end|> and not the usual </s>."""
    model = save_llama(folder, eos_token_id=TURN, pad_token_id=0, max_position_embeddings=900, **settings)
    words = tokenizers.Tokenizer.from_file(f"{folder}/tokenizer.json")
    words.no_padding(), words.no_truncation(), words.add_special_tokens(["<|end|>"])
    names = dict(bos_token="<s>", eos_token="<|end|>", pad_token="<unk>", chat_template=TEMPLATE)
    transformers.PreTrainedTokenizerFast(tokenizer_object=words, **names).save_pretrained(folder)
    transformers.GenerationConfig(eos_token_id=[TURN, 7], do_sample=True, top_p=0.5).save_pretrained(folder)
    return model


def test_every_file_survives_a_run_of_a_run_whose_sources_are_gone():
    save_chat_model("llama")
    files = {path.name: path.read_bytes() for path in Path("llama").iterdir()}
    start_from("llama", "a", "--steps 2 --stop-after 1")
    shutil.rmtree("llama")
    resume("a")
    start_from("a", "b")
    shutil.rmtree("a")
    export.main(["--ckpt", "b", "--out", "out"])
    for name in files.keys() - {"model.safetensors", "config.json"}:
        assert Path("out", name).read_bytes() == files[name]
    assert json.loads(files["config.json"]).items() <= json.loads(Path("out/config.json").read_text()).items()
    for source in "b", "out":
        model, tokenizer = sample.load(source)
        assert (model.config.seq_len, tokenizer.bos, tokenizer.stops) == (900, BOS, (TURN, 7, EOS))


def test_bos_starts_every_document_window_prompt_and_score(monkeypatch):
    save_chat_model("llama")
    write(Path("rows.jsonl"), jsonl([{"text": "w5 w6 w8"}] * 200))
    assert data.load("rows.jsonl", "llama", None).train[:10].tolist() == [BOS, 5, 6, 8, TURN] * 2
    firsts, forward = set(), quartet.model.Llama.forward

    def spy(self, tokens, cache=None, **options):
        if self.config.vocab_size == 101 and not (cache and cache[0]):
            firsts.update(tokens[:, 0].tolist())
        return forward(self, tokens, cache, **options)

    monkeypatch.setattr(quartet.model.Llama, "forward", spy)
    start_from("llama", "a", "--data rows.jsonl --steps 3")
    sample.main(["--ckpt", "a", "--prompt", "w5", "--tokens", "3"])
    item = {"sentence": "w5 " * 1000 + "_ w6", "option1": "w7", "option2": "w8", "answer": 1}
    eval_fewshot.main(["--ckpt", "llama", "--task", "winogrande", "--file", write(Path("item.jsonl"), jsonl([item]))])
    assert firsts == {BOS}


def test_control_tokens_are_text_with_a_word_or_tokens_with_the_flag(capsys):
    save_chat_model("llama")
    write(Path("text.txt"), "w5 w6 <|end|> " * 300)
    start_from("llama", "a")
    assert "the text has <|end|>, read as plain text. --special-tokens" in capsys.readouterr().out
    assert TURN not in data.load("text.txt", "llama", None).train[:-1]
    start_from("llama", "b", "--special-tokens --steps 2 --stop-after 1")
    resume("b")
    assert "plain text" not in capsys.readouterr().out
    assert checkpoint("a")["config"]["fingerprint"] != checkpoint("b")["config"]["fingerprint"]
    assert sample.load("b")[1].encode("w5 <|end|>") == [5, TURN] != sample.load("a")[1].encode("w5 <|end|>")
    sample.main(["--ckpt", "a", "--prompt", "<|end|>", "--tokens", "1"])
    assert "--special-tokens" in capsys.readouterr().err


@pytest.mark.parametrize("count", [3000, 30_000])
def test_no_cut_falls_inside_a_control_token(gpt2, count):
    corpus = data.load(write(Path("a.txt"), "字<|endoftext|>" * count), "gpt2", None, special_tokens=True)
    assert sum((split[:] == gpt2.eot_token).sum() for split in (corpus.train, corpus.val)) == count


def test_a_run_that_guessed_its_end_token_goes_on_with_that_one():
    save_chat_model("llama")
    Path("bare").mkdir()
    shutil.copy("llama/tokenizer.json", "bare")
    run("whole", "--tokenizer bare")
    run("a", "--tokenizer bare --stop-after 2")
    resume("a", "--tokenizer llama")
    assert_same_run("a", "whole")
    assert sample.load("a")[1].stops == (EOS,)


LLAMA3 = dict(
    rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=64
)


@pytest.mark.parametrize("rope", [LLAMA3, dict(rope_type="linear", factor=2.0)], ids=["llama3", "linear"])
def test_scaled_rope_gives_the_logits_of_transformers_in_and_out(rope):
    theirs, tokens = save_llama("llama", rope_parameters=rope | {"rope_theta": 50.0}), torch.randint(90, (2, 200))
    start_from("llama", "a", UNCHANGED)
    start_from("a", "b", UNCHANGED)
    export.main(["--ckpt", "b", "--out", "out"])
    want = theirs(tokens).logits
    assert max(sample.load("b")[0].config.rope_stretch) > 1
    for source in "llama", "b":
        torch.testing.assert_close(sample.load(source)[0](tokens), want, rtol=1e-4, atol=1e-4)
    assert torch.equal(transformers.AutoModelForCausalLM.from_pretrained("out")(tokens).logits, want)


@pytest.mark.parametrize("window", [None, 20])
def test_a_mistral_is_taken_as_far_as_its_window_reaches(window, refusal):
    save_llama("mistral")
    config = json.loads(Path("mistral/config.json").read_text())
    config |= {"model_type": "mistral", "architectures": ["MistralForCausalLM"], "sliding_window": window}
    Path("mistral/config.json").write_text(json.dumps(config))
    start_from("mistral", "a", UNCHANGED)
    export.main(["--ckpt", "a", "--out", "out"])
    ours, theirs = sample.load("a")[0], transformers.AutoModelForCausalLM.from_pretrained("out")
    tokens = torch.randint(90, (2, 20))
    assert type(theirs).__name__ == "MistralForCausalLM" and ours.config.seq_len == (window or 2048)
    torch.testing.assert_close(ours(tokens), theirs(tokens).logits, rtol=1e-4, atol=1e-4)
    if window:
        assert "attends to 20 tokens" in refusal(start_from, "a", "b", "--seq-len 21")


def test_the_docs_recipe_trains_another_family_on_chats(capsys):
    save_chat_model("base")
    sizes = dict(
        num_hidden_layers=1, hidden_size=64, num_attention_heads=2, num_key_value_heads=2, intermediate_size=96
    )
    before = transformers.GraniteForCausalLM(transformers.GraniteConfig(vocab_size=101, **sizes))
    before.save_pretrained("base")
    write(Path("chats.jsonl"), jsonl([{"messages": [{"role": "user", "content": "w5 w6 " * n}]} for n in range(1, 17)]))
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text("utf-8"), re.S)
    (recipe,) = (block for block in blocks if "Trainer" in block)
    exec(recipe.replace("HuggingFaceTB/SmolLM2-135M-Instruct", "base"), scope := {})
    assert "quartet.convert(model, recipe='quest-rms:rtn')" in capsys.readouterr().err
    assert "quartet.convert" in Path("tuned/config.json").read_text()
    again = quartet.convert(transformers.AutoModelForCausalLM.from_pretrained("tuned"), fwd="quest-rms")
    tokens = torch.tensor([[5, 6] * 8])
    assert torch.equal(again(tokens).logits, scope["model"].cpu().eval()(tokens).logits)
    assert not torch.equal(again.model.layers[0].mlp.up_proj.weight, before.model.layers[0].mlp.up_proj.weight)


def test_smollm2_comes_out_able_to_answer_and_stop():
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    from_the_hub(name, "config.json")
    start_from(name, "a", f"--steps 1 {PLAIN}")
    export.main(["--ckpt", "a", "--out", "out"])
    shutil.rmtree("a")
    model = transformers.AutoModelForCausalLM.from_pretrained("out")
    tokenizer = transformers.AutoTokenizer.from_pretrained("out")
    assert (model.config.eos_token_id, tokenizer.pad_token_id, model.config.max_position_embeddings) == (2, 2, 8192)
    chat = [{"role": "user", "content": "What is the capital of France?"}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt", return_dict=True)
    answer = model.generate(**prompt, max_new_tokens=100, do_sample=False)[0]
    assert "Paris" in tokenizer.decode(answer) and answer[-1] == 2
    shutil.rmtree("out")
