"""eval_fewshot.py against the lm-eval package, on items written for this file."""

import json
import math
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import datasets
import lm_eval
import pandas
import pyarrow
import pyarrow.parquet
import pytest
import tokenizers
import torch
import transformers
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

import quartet
from corpora import gpt2, gpt2_encoding, hub, isolated, jsonl, publish, short_run, write  # noqa: F401
from quartet import data, eval_fewshot, sample
from quartet.model import Config, Llama

pytestmark = pytest.mark.usefixtures("isolated")


def hellaswag(activity, a, b, endings, label):
    return dict(activity_label=activity, ctx_a=a, ctx_b=b, endings=endings.split("|"), label=label)


def winogrande(sentence, options, answer):
    return dict(sentence=sentence, option1=options.split("|")[0], option2=options.split("|")[1], answer=answer)


def arc(question, texts, labels, key):
    return dict(question=question, choices=dict(text=texts.split("|"), label=list(labels)), answerKey=key)


ROWS = {
    "hellaswag": [
        hellaswag(
            "Baking", "A man kneads dough.", "then HE", "shapes a loaf.|sings.|paints the oven red.|sleeps.", "0"
        ),
        hellaswag(
            "Home", "[header] How to make tea [title] Boil water. [step] Wait.", "", "Run.|[title] Pour  it.|a|b", "1"
        ),
        hellaswag("Café", " She orders a crème brûlée.", "she", "éééééé|naps|taps its crust. |files a tax return", "2"),
        hellaswag(
            "Rowing", "Four rowers sit in a boat, and " * 4, "they", "fly.|melt.|vanish at once.|pull the oars.", "3"
        ),
    ],
    "winogrande": [
        winogrande("Ana lent Bea a coat because _ was cold.", "Ana|Bea", "2"),
        winogrande("_ won the race against Tom, as Raúl had trained.", "Raúl|Tom", "1"),
        winogrande("The box would not fit on the shelf, which is the fault of the narrow _.", "box|shelf", "2"),
        winogrande("It rained and rained, " * 6 + "so the _  overflowed the dam. ", "lake|sun", "1"),
    ],
    "arc_easy": [
        arc("Which one is a metal?", "wood|iron|glass|wool", "ABCD", "B"),
        arc("Water freezes at", "0 °C|50 °C|100 °C", "123", "1"),
        arc("What do bees gather?", "sand|ice|salt|smoke|nectar from flowers", "ABCDE", "E"),
        arc("A ball rolls and rolls. " * 6 + "What slows it?", 'light|it\'s "luck"|friction|sound', "1234", "3"),
    ],
}
SEQ_LEN = 96  # in bytes, shorter than each task's last item


def random_model(vocab_size, seq_len, linear=torch.nn.Linear):
    """Weights so large that a change to any token of a prompt moves the scores."""
    torch.manual_seed(0)
    model = Llama(Config(n_layer=1, n_embd=32, n_head=2, seq_len=seq_len, vocab_size=vocab_size), linear)
    for weight in model.parameters():
        if weight.dim() == 2:
            torch.nn.init.normal_(weight, std=0.3)
    return model.eval()


class Harness(HFLM):
    """lm-eval's own prompt splitting, truncation, batching and scoring, around our model and tokenizer."""

    def __init__(self, model, tokenizer):
        unused_model = torch.nn.Module()
        unused_model.device, unused_model.config = torch.device("cpu"), SimpleNamespace(model_type="llama")
        unused_model.tie_weights = lambda: None
        words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"x": 0}, "x"))
        unused_tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="x")
        super().__init__(unused_model, tokenizer=unused_tokenizer, max_length=model.config.seq_len, batch_size=3)
        self.tok_encode = lambda text, **options: tokenizer.encode(text)
        self._model_call = torch.no_grad()(model)


@pytest.fixture(scope="module")
def manager():
    """lm-eval's own definitions of the three tasks. Indexing all of its thousands would take long."""
    tasks = Path(lm_eval.__file__).parent / "tasks"
    return TaskManager(
        include_path=[tasks / name for name in ("hellaswag", "winogrande", "arc")], include_defaults=False
    )


def harness_task(manager, monkeypatch, name, train_rows):
    def load_dataset(path, name, **options):
        assert (path, name) == (ours.dataset, ours.config)
        splits = {"train": train_rows, "validation": train_rows[:1], ours.split: ROWS[task]}
        return datasets.DatasetDict({split: datasets.Dataset.from_list(rows) for split, rows in splits.items()})

    task, ours = name, eval_fewshot._TASKS[name]
    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    return manager.load([name])["tasks"][name]


def items_of(tmp_path, name, rows):
    return eval_fewshot._read_items(name, "unused", Path(write(tmp_path / "items.jsonl", jsonl(rows))))


@pytest.mark.parametrize("spec, seq_len", [("bytes", SEQ_LEN), ("gpt2", 32)])
@pytest.mark.parametrize("name", ROWS)
@pytest.mark.usefixtures("gpt2")
def test_scores_agree_with_lm_eval(manager, monkeypatch, tmp_path, name, spec, seq_len):
    tokenizer = data.load_tokenizer(spec)
    model = random_model(tokenizer.vocab_size, seq_len)
    task = harness_task(manager, monkeypatch, name, ROWS[name])
    theirs = lm_eval.evaluate(Harness(model, tokenizer), {"tasks": {name: task}}, log_samples=True)
    expected = [score for doc in theirs["samples"][name] for score, _ in doc["filtered_resps"]]

    items = items_of(tmp_path, name, ROWS[name])
    choices = [choice for item in items for choice in item.choices]
    for batch_tokens in (1, 300):
        scores, _ = eval_fewshot._log_likelihoods(model, tokenizer, choices, batch_tokens)
        assert scores.tolist() == pytest.approx(expected, abs=1e-3)
    ours, metrics = eval_fewshot._evaluate(model, tokenizer, items, 300), theirs["results"][name]
    assert ours["acc"] == metrics["acc,none"] and ours["stderr"] == pytest.approx(metrics["acc_stderr,none"])
    assert ours["acc_norm"] == metrics["acc,none" if name == "winogrande" else "acc_norm,none"]
    assert ours["cut"] == 1


@pytest.mark.parametrize("name", ROWS)
def test_few_shot_prompts_are_lm_evals(manager, monkeypatch, tmp_path, name):
    task = harness_task(manager, monkeypatch, name, ROWS[name])
    items, docs = items_of(tmp_path, name, ROWS[name]), list(task.eval_docs)
    monkeypatch.setattr(eval_fewshot.random.Random, "sample", lambda self, pool, k: pool[:k])
    for index, item in enumerate(eval_fewshot._with_shots(items, items, 3, seed=0)):
        task.sampler.sample = lambda index=index, **options: docs[:index] + docs[index + 1 :]
        requests = task.construct_requests(docs[index], task.fewshot_context(docs[index], 3), metadata=(name, 0, 1))
        assert [(context, " " + answer) for context, answer in item.choices] == [r.arguments for r in requests]
        assert item.choices[0][0].count("\n\n") == 3


def test_shots_follow_the_seed_and_never_give_the_answer_away():
    items = [eval_fewshot._Item([(f"q{i}.", "no"), (f"q{i}.", "yes")], 1) for i in range(8)]

    def prompts(seed, shots=3):
        return [item.choices[0][0] for item in eval_fewshot._with_shots(items, items, shots, seed)]

    assert prompts(1) == prompts(1) != prompts(2)
    assert all(text.count(f"q{i}.") == 1 and text.count("yes") == 7 for i, text in enumerate(prompts(1, 7)))
    with pytest.raises(data.DataError, match="too few other examples for --shots 8"):
        prompts(1, 8)


@pytest.mark.parametrize("name", ROWS)
def test_an_item_with_its_options_reordered_is_not_its_own_shot(tmp_path, name):
    item, *others = items_of(tmp_path, name, ROWS[name])
    reordered = eval_fewshot._Item(item.choices[::-1], len(item.choices) - 1 - item.gold)
    answer = " ".join(item.choices[item.gold])
    for seed in range(10):
        (shown,) = eval_fewshot._with_shots([item], [reordered, item, reordered, *others], 3, seed)
        assert answer not in shown.choices[0][0] and shown.choices[0][0].count("\n\n") == 3


@pytest.mark.parametrize("recipe", ["nvfp4", "quartet-ii", "fwd=sr"])
def test_scores_depend_on_neither_the_batch_nor_luck(tmp_path, recipe):
    """A last bit can flip a code, so a few may move. With a scale or noise for the whole batch, all of them do."""
    model = random_model(256, SEQ_LEN, partial(quartet.QuartetLinear, recipe=recipe, backend="reference"))
    choices = [choice for name in ROWS for item in items_of(tmp_path, name, ROWS[name]) for choice in item.choices]

    def scores(batch_tokens, seed):
        state = torch.manual_seed(seed).get_state()
        found, _ = eval_fewshot._log_likelihoods(model, data.load_tokenizer("bytes"), choices, batch_tokens)
        assert torch.equal(torch.get_rng_state(), state)
        return found

    assert torch.equal(scores(4096, seed=0), scores(4096, seed=1))
    assert ((scores(1, seed=2) - scores(4096, seed=3)).abs() < 1e-3).float().mean() > 0.8


def test_acc_norm_divides_by_characters(monkeypatch):
    # Per character the second answer wins. Per byte, in total, or counting the joining space, the first does.
    item = eval_fewshot._Item([("q", "é"), ("q", "abcd"), ("q", "x")], 1)
    scores = torch.tensor([-1.0, -3.5, -9.0])
    monkeypatch.setattr(eval_fewshot, "_log_likelihoods", lambda *args: (scores, torch.zeros(3, dtype=torch.bool)))
    assert eval_fewshot._evaluate(None, None, [item], 1) == dict(acc=0, acc_norm=1, stderr=0, n=1, chance=1 / 3, cut=0)


@pytest.mark.parametrize("length", [6, 7, 8, 9, 30])
def test_an_answer_longer_than_the_context_is_scored_in_full(length):
    model = random_model(256, seq_len=8)
    for weight in model.blocks.parameters():
        torch.nn.init.zeros_(weight)  # a bigram model, for which the cut changes no probability
    answer = "the quick brown fox jumps over"[:length]
    ids = torch.tensor(list(f"Q {answer}".encode()))
    expected = model(ids[:-1, None])[:, 0].log_softmax(-1).gather(1, ids[1:, None]).sum().item()
    model.register_forward_pre_hook(lambda _, args: None if args[0].size(1) <= 8 else pytest.fail("too long"))
    scores, cut = eval_fewshot._log_likelihoods(model, data.load_tokenizer("bytes"), [("Q", answer)], 64)
    assert scores.item() == pytest.approx(expected, abs=1e-4) and cut.item() == (length > 7)


def test_a_diverged_model_gets_no_score():
    model = random_model(256, seq_len=8)
    torch.nn.init.constant_(model.norm.weight, math.nan)
    with pytest.raises(data.DataError, match="NaN"):
        eval_fewshot._log_likelihoods(model, data.load_tokenizer("bytes"), [("Q", "a")], 64)


def test_the_original_releases_read_like_the_hubs(tmp_path):
    def original_arc(row):
        choices = [dict(text=text, label=label) for text, label in zip(*row["choices"].values())]
        return dict(question=dict(stem=row["question"], choices=choices), answerKey=row["answerKey"])

    originals = {
        "hellaswag": [row | {"label": int(row["label"])} for row in ROWS["hellaswag"]],
        "arc_easy": [original_arc(row) for row in ROWS["arc_easy"]],
    }
    for name, golds in [("hellaswag", [0, 1, 2, 3]), ("arc_easy", [1, 0, 4, 2])]:
        items = items_of(tmp_path, name, originals[name])
        assert items == items_of(tmp_path, name, ROWS[name]) and [item.gold for item in items] == golds


@pytest.mark.parametrize("label", ["2", 2, 2.0, " 2 "])
def test_a_label_may_be_text_or_a_number(tmp_path, label):
    assert items_of(tmp_path, "winogrande", [ROWS["winogrande"][0] | {"answer": label}])[0].gold == 1


WRITERS = {
    "pandas.csv": lambda rows, path: pandas.DataFrame(rows).to_csv(path),
    "upper.tsv": lambda rows, path: (
        pandas.DataFrame(rows).rename(columns=str.upper).to_csv(path, sep="\t", index=False)
    ),
    "flat.csv": lambda rows, path: pandas.json_normalize(rows).to_csv(path, index=False, encoding="utf-8-sig"),
    "pandas.parquet": lambda rows, path: pandas.DataFrame(rows).to_parquet(path),
    **{
        f"{orient}.json": lambda rows, path, orient=orient: pandas.DataFrame(rows).to_json(path, orient=orient)
        for orient in ("columns", "records", "index", "split", "table")
    },
    "datasets.csv": lambda rows, path: datasets.Dataset.from_list(rows).to_csv(path),
    "datasets.jsonl": lambda rows, path: datasets.Dataset.from_list(rows).to_json(path),
    "datasets.parquet": lambda rows, path: datasets.Dataset.from_list(rows).to_parquet(path),
}


@pytest.mark.parametrize("file", WRITERS)
@pytest.mark.parametrize("name", ROWS)
def test_every_format_gives_the_same_items(tmp_path, name, file):
    WRITERS[file](ROWS[name], tmp_path / file)
    assert eval_fewshot._read_items(name, "unused", tmp_path / file) == items_of(tmp_path, name, ROWS[name])


def test_a_file_saved_on_windows_gives_the_same_items(tmp_path):
    path = Path(write(tmp_path / "w.jsonl", jsonl(ROWS["winogrande"]).replace("\n", "\r\n\r\n").encode("utf-16")))
    assert eval_fewshot._read_items("winogrande", "unused", path) == items_of(
        tmp_path, "winogrande", ROWS["winogrande"]
    )


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("hellaswag", {"label": ""}, "line 2 has no 'label'.*test set"),
        ("hellaswag", {"label": -1}, "line 2: label is '-1', not one of"),
        ("hellaswag", {"endings": None}, "line 2 lacks a field"),
        ("winogrande", {"answer": None}, "line 2 has no 'answer'.*test set"),
        ("winogrande", {"sentence": "No blank."}, "line 2 .*has no _"),
        ("hellaswag", {"ctx_a": None}, "line 2 lacks a field"),
        ("hellaswag", {"endings": "abcd"}, "line 2 .*endings is 'abcd', not a list"),
        ("hellaswag", {"endings": ["a", None]}, "line 2 .*not a list"),
        ("winogrande", {"option1": math.nan}, "line 2 .*option1 is nan"),
        ("winogrande", {"option2": ""}, "line 2 .*option2 is empty"),
        ("arc_easy", {"question": None}, "line 2 .*not a string"),
        ("arc_easy", {"answerKey": "F"}, "line 2: answerKey is 'F', not one of"),
    ],
)
def test_a_bad_row_is_named(tmp_path, name, change, message):
    with pytest.raises(data.DataError, match=f"items.jsonl, {message}"):
        items_of(tmp_path, name, [ROWS[name][0], ROWS[name][0] | change])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eval")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QUARTET_CACHE", str(folder / "cache"))
        patch.chdir(folder)
        short_run("run", "--seq-len 96 --fwd rtn")
    return str(folder / "run")


def score(run, *flags):
    eval_fewshot.main(["--ckpt", run, "--backend", "reference", "--device", "cpu", *map(str, flags)])


def test_the_command_scores_with_the_quantizer_of_the_run(run, tmp_path, capsys, monkeypatch):
    models, load = [], sample.load
    monkeypatch.setattr(sample, "load", lambda *args: models.append(load(*args)) or models[-1])
    file, out = write(tmp_path / "arc.jsonl", jsonl(ROWS["arc_easy"])), tmp_path / "out.json"
    score(run, "--task", "arc_easy", "--file", file, "--shots", 2, "--shots-file", file, "--limit", 3, "--json", out)
    assert {layer.recipe.y.a for layer in models[0][0].modules() if isinstance(layer, quartet.QuartetLinear)} == {"rtn"}
    result = json.loads(out.read_text())["arc_easy"]
    assert list(result) == ["acc", "acc_norm", "stderr", "n"] and result["n"] == 3
    header, row = (line.split() for line in capsys.readouterr().out.splitlines()[-2:])
    assert header == ["task", "shots", "n", "acc", "acc_norm", "stderr", "chance", "cut"]
    figures = [result["acc"], result["acc_norm"], result["stderr"], (1 / 4 + 1 / 3 + 1 / 5) / 3]
    assert row == ["arc_easy", "2", "3", *(f"{figure:.4f}" for figure in figures), "3"]


def test_a_task_that_cannot_be_loaded_loses_no_other(run, tmp_path, request):
    server = request.getfixturevalue("hub")
    for name in ("hellaswag", "arc_easy"):
        task = eval_fewshot._TASKS[name]
        publish(server, task.dataset, task.config or "default", {s: f"{s}.parquet" for s in ("train", task.split)})
        for split, rows in [("train", ROWS[name][:1]), (task.split, ROWS[name][1:])]:
            pyarrow.parquet.write_table(
                pyarrow.Table.from_pylist(rows), server.root / task.dataset / f"{split}.parquet"
            )
    with pytest.raises(SystemExit, match="^error: winogrande: cannot load allenai/winogrande[^\n]*$"):
        score(run, "--shots", 1, "--json", tmp_path / "out.json")
    results = json.loads((tmp_path / "out.json").read_text())
    assert {name: result["n"] for name, result in results.items()} == {"hellaswag": 3, "arc_easy": 3}


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--limit 0", "--limit"),
        ("--file x.jsonl", "name the file's task"),
        ("--json nowhere/x.json", "folder that exists"),
        ("--task winogrande --file nowhere.jsonl", "cannot read nowhere.jsonl"),
        ("--task winogrande --file x.jsonl --json ./x.jsonl", "would overwrite"),
        ("--ckpt nowhere", "nowhere"),
        ("--device abacus", "abacus"),
    ],
)
def test_a_bad_flag_gets_one_line(run, flags, message, capsys):
    with pytest.raises(SystemExit) as stop:
        score(run, *flags.split())
    (line,) = (capsys.readouterr().err if stop.value.code == 2 else stop.value.code).splitlines()
    assert line.startswith("error: ") and message in line
