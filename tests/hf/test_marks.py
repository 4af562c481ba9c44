"""However a run got its tokenizer, the export has the same ids and end of text, and lm-eval scores it."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
import transformers

from corpora import nanogpt, prepare, word_tokenizer, write
from llamas import save_llama, start_from
from quartet import export, sample
from short_runs import PLAIN, run
from support import from_the_hub, need

pytestmark = pytest.mark.usefixtures("workspace")
GPT2 = "openai-community/gpt2"


def assert_export_ends_texts_with(end, context="w5 w6", answer=" w7", **options):
    need("lm_eval")
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    export.main(["--ckpt", "a", "--out", "out"])
    (model, ours), theirs = sample.load("a"), transformers.AutoTokenizer.from_pretrained("out")
    ids, given = ours.begin(context + answer), len(ours.begin(context))
    assert theirs.eos_token_id == end and ours.eot in (None, end) and theirs(context + answer).input_ids == ids

    harness = HFLM(pretrained="out", device="cpu", **options)
    ((got, _),) = harness.loglikelihood([Instance("loglikelihood", {}, (context, answer), 0)], disable_tqdm=True)
    scores = model(torch.tensor([ids[:-1]]))[0].log_softmax(-1)[range(len(ids) - 1), ids[1:]]
    assert got == pytest.approx(scores[given - 1 :].sum().item(), abs=1e-3)
    assert harness.loglikelihood_rolling([Instance("loglikelihood_rolling", {}, (context + answer,), 0)])[0] < 0


def train_with(flags):
    run("a", f"--steps 1 {PLAIN} {flags}")


def test_a_hub_id_whose_configuration_leaves_the_marks_to_its_class():
    from_the_hub(GPT2, "tokenizer.json")
    train_with(f"--tokenizer {GPT2}")
    assert_export_ends_texts_with(50256, "four <|endoftext|> bits", " are")


def test_tiktoken(gpt2):
    train_with("--tokenizer gpt2")
    assert_export_ends_texts_with(50256)


BESIDE = {
    "nothing": {},
    "the model's": {"config.json": {"model_type": "gpt2", "eos_token_id": 9}},
    "no names": {"tokenizer_config.json": {"model_max_length": 99}, "generation_config.json": {"eos_token_id": 9}},
    "a null": {"tokenizer_config.json": {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": None}},
    "no class": {"tokenizer_config.json": {"eos_token": {"__type": "AddedToken", "content": "w9"}}},
    "a map": {"special_tokens_map.json": {"eos_token": "w9", "bos_token": "<s>"}},
    "an unknown name": {"tokenizer_config.json": {"eos_token": "<gone>"}},
}


@pytest.mark.parametrize("beside", BESIDE)
def test_a_folder(beside):
    Path("words").mkdir()
    word_tokenizer("words/tokenizer.json", 20)
    for name, content in BESIDE[beside].items():
        write(Path("words", name), json.dumps(content))
    train_with("--tokenizer words")
    shutil.rmtree("words")
    assert_export_ends_texts_with(2 if beside in ("nothing", "a null", "an unknown name") else 9)


def test_a_token_folder_made_with_a_bare_file():
    prepare("text.txt", "tok", "--tokenizer", word_tokenizer("words.json", 20))
    train_with("--data tok")
    assert_export_ends_texts_with(2)


def test_an_imported_model():
    save_llama("llama", eos_token_id=9)
    write(Path("llama/tokenizer_config.json"), "{}")
    start_from("llama", "a", f"--steps 1 {PLAIN}")
    assert_export_ends_texts_with(9)


def test_characters_have_no_end_so_lm_eval_is_given_a_prefix():
    """A newline will not do as the end: transformers would drop it from decoded text."""
    alphabet = dict(enumerate(" \nw567"))
    write(Path("chars/meta.pkl"), pickle.dumps({"stoi": {c: i for i, c in alphabet.items()}, "itos": alphabet}))
    train_with(f"--data {nanogpt(Path('chars'), [0, 1] * 99, [0, 1] * 99)}")
    assert_export_ends_texts_with(None, "w5\nw6", prefix_token_id=1)
