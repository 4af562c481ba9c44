"""Score a model on HellaSwag, WinoGrande and ARC-Easy, with lm-evaluation-harness's prompts and scoring.

    python eval_fewshot.py --ckpt runs/30M-1 --shots 5
    python eval_fewshot.py --ckpt runs/30M-1 --task winogrande --file dev.jsonl --json scores.json

Every choice of an item is a pair (context, answer), and the model picks the pair whose answer it finds likeliest.
"""

import argparse
import ast
import json
import math
import random
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence

import quartet
from nanoquartet import command, documents, sources
from nanoquartet.command import UserError, explain
from nanoquartet.ranks import has_bf16
from nanoquartet.tokenizers import Tokenizer
from quartet import sample
from quartet.model import Llama

__all__ = ["main"]

_Choices = list[tuple[str, str]]  # (context, answer), to be joined by a space

# ---- A row's fields, the same from any format


def _parsed(text: str) -> Any:
    """A list or a dict in a CSV cell, as JSON, Python or NumPy prints it.

    NumPy puts no commas in ['a' 'b'], which Python would read as one string. So this puts in all of its own.
    """
    with suppress(ValueError):
        return json.loads(text)
    string = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
    of_numpy = r"[\w.]+\(|dtype=[^)]*"  # as in array(['a', 'b'], dtype=object)
    source = ""
    for token in filter(None, re.findall(rf"{of_numpy}|({string}|[\[\]{{}}:]|[^\s,()\[\]{{}}:]+)", text)):
        source += token if source[-1:] in "[{:" or token in "]}:" else f",{token}"
    return ast.literal_eval(source)


class Fields:
    """Names match in any letter case. A field that is missing or of the wrong kind raises a ValueError."""

    def __init__(self, values: Any) -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{values!r:.40} has no named fields")
        self.values: dict[str, Any] = {}
        for name, value in values.items():
            outer, dot, inner = name.strip().casefold().partition(".")
            if dot:  # flattened, as in choices.text
                self.values.setdefault(outer, {})[inner] = value
            elif self.values.setdefault(outer, value) is not value:
                raise ValueError(f"two columns are named {outer}")

    def get(self, name: str) -> Any:
        return self.values.get(name.casefold())

    def nested(self, name: str) -> Any:
        value = self.get(name)
        return _parsed(value) if isinstance(value, str) and value.lstrip().startswith(("[", "{")) else value

    def text(self, name: str, may_be_empty: bool = False) -> str:
        value = self.get(name)
        if not isinstance(value, str):
            raise ValueError(f"{name} is {value!r:.40}, not a string")
        if not (value or may_be_empty):  # this is how a CSV file has a null
            raise ValueError(f"{name} is empty")
        return value

    def items(self, name: str, kinds: Any = str) -> list[Any]:
        """A list of two or more."""
        value = self.nested(name)
        if not isinstance(value, list) or len(value) < 2 or not all(isinstance(each, kinds) for each in value):
            raise ValueError(f"{name} is {value!r:.60}, not a list of choices")
        return value


# ---- The tasks


def _hellaswag(row: Fields) -> tuple[_Choices, list[str]]:
    def clean(text: str) -> str:  # of WikiHow's markup
        return re.sub(r"\[.*?\]", "", text.strip().replace(" [title]", ". ")).replace("  ", " ")

    start = row.text("ctx_a") + " " + row.text("ctx_b", may_be_empty=True).capitalize()
    context, endings = clean(row.text("activity_label") + ": " + start), row.items("endings")
    return [(context, clean(ending)) for ending in endings], [str(i) for i in range(len(endings))]


def _winogrande(row: Fields) -> tuple[_Choices, list[str]]:
    """The option goes into the context, and only the text after the blank is scored."""
    before, blank, after = row.text("sentence").partition("_")
    if not blank:
        raise ValueError("the sentence has no _")
    return [(before + row.text(option), after.strip()) for option in ("option1", "option2")], ["1", "2"]


def _arc(row: Fields) -> tuple[_Choices, list[str]]:
    if row.get("choices") is None:  # the original release
        inner = Fields(row.nested("question"))
        question, options = inner.text("stem"), map(Fields, inner.items("choices", dict))
        choices = [(option.get("label"), option.text("text")) for option in options]
    else:
        question, inner = row.text("question"), Fields(row.nested("choices"))
        choices = list(zip(inner.items("label", str | int), inner.items("text"), strict=True))
    return [(f"Question: {question}\nAnswer:", text) for _, text in choices], [str(label) for label, _ in choices]


class _Task(NamedTuple):
    dataset: str  # on the Hub
    config: str | None
    split: str  # the one that is scored
    parse: Callable[[Fields], tuple[_Choices, list[str]]]  # a row's choices, and their labels
    key: str  # the column with the right label


_TASKS = {
    "hellaswag": _Task("Rowan/hellaswag", None, "validation", _hellaswag, "label"),
    "winogrande": _Task("allenai/winogrande", "winogrande_xl", "validation", _winogrande, "answer"),
    "arc_easy": _Task("allenai/ai2_arc", "ARC-Easy", "test", _arc, "answerKey"),
}


class _Item(NamedTuple):
    choices: _Choices
    gold: int


def _read_items(
    name: str, split: str, file: Path | None, limit: int | None = None, encoding: str | None = None
) -> list[_Item]:
    task = _TASKS[name]
    rows: Iterable[tuple[str, Any]]
    if file:
        read = documents.format_of(documents.File(file), task.key) or documents.FORMATS[".jsonl"]
        rows = read(documents.File(file), task.key, encoding)
    else:
        splits, _ = sources.hub_dataset(task.dataset, task.config)
        rows = ((f"{task.dataset}, {split} row {number}", row) for number, row in enumerate(splits[split], 1))
    items = []
    for place, values in islice(rows, limit):
        with explain(f"{place} lacks a field of a {name} item", "Check --task, or mend the row."):
            row = Fields(values)
            choices, labels = task.parse(row)
        if row.get(task.key) in (None, ""):
            raise UserError(f"{place} has no {task.key!r}, like the rows of a hidden test set. Use the dev set.")
        label = str(row.get(task.key)).strip().removesuffix(".0")  # pandas may have made it a float
        if label not in labels:
            raise UserError(f"{place}: {task.key} is {label!r}, not one of {labels}. Mend the row.")
        items.append(_Item(choices, labels.index(label)))
    if not items:
        raise UserError(f"{file or task.dataset} has no items. Name another file.")
    return items


def _with_shots(items: list[_Item], pool: list[_Item], shots: int, seed: int) -> Iterator[_Item]:
    """Put solved examples before each item: a new draw for each, and never one that gives its answer away."""

    def gives_away(example: _Item, item: _Item) -> bool:  # such as the item itself, with its options in any order
        return example.choices[example.gold] in item.choices

    rng = random.Random(seed)
    for item in items:
        drawn = rng.sample(pool, min(shots + 1, len(pool)))
        examples = [other for other in drawn if not gives_away(other, item)][:shots]
        if len(examples) < shots:  # the pool has the item more than once
            others = [other for other in pool if not gives_away(other, item)]
            if len(others) < shots:
                raise UserError(f"there are too few other examples for --shots {shots}. Lower it, or add examples.")
            examples = rng.sample(others, shots)
        prefix = "".join(" ".join(example.choices[example.gold]) + "\n\n" for example in examples)
        yield _Item([(prefix + context, answer) for context, answer in item.choices], item.gold)


# ---- Scoring


class _Window(NamedTuple):
    """What the model reads at once."""

    tokens: torch.Tensor
    scored: int  # how many of the last tokens belong to the answer
    choice: int  # its index


def _windows(context: list[int], answer: list[int], choice: int, seq_len: int, bos: int | None) -> Iterator[_Window]:
    """One, unless the answer is itself too long. Then it is scored in parts, each after as much text as fits."""
    ids = context + answer
    stride = seq_len if len(answer) <= seq_len else math.ceil(seq_len / 2)
    for first in range(max(len(context), 1), len(ids), stride):
        end = min(first + stride, len(ids))
        start = max(0, end - seq_len - 1)
        tokens = ids[start:end] if bos is None else [bos, *ids[start + 1 : end]]  # a cut text still starts with BOS
        yield _Window(torch.tensor(tokens), end - first, choice)


@torch.no_grad()
def _score(model: Llama, windows: list[_Window]) -> list[float]:
    """The log-likelihood of each window's scored tokens."""
    device = model.head.weight.device
    tokens = pad_sequence([window.tokens for window in windows], batch_first=True).to(device)  # [B, T + 1]
    inputs, targets = tokens[:, :-1], tokens[:, 1:]
    with torch.autocast("cuda", torch.bfloat16, enabled=device.type == "cuda" and has_bf16(device)):
        logits = model(inputs)  # causal, so padding on the right changes nothing
    scores = []
    for row, window in enumerate(windows):
        end = len(window.tokens) - 1
        answer = slice(end - window.scored, end)
        scores.append(-F.cross_entropy(logits[row, answer].float(), targets[row, answer], reduction="sum").item())
    return scores


def _log_likelihoods(
    model: Llama, tokenizer: Tokenizer, choices: _Choices, batch_tokens: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """For each choice, log P(answer | context), and whether the context had to be cut."""
    seq_len = model.config.seq_len
    windows: list[_Window] = []
    cut = []
    for index, (context, answer) in enumerate(choices):
        # A token can span the join, so encode the whole. The context's trailing space counts as the answer's.
        context_ids = tokenizer.begin(context.rstrip())
        answer_ids = tokenizer.begin(f"{context} {answer}")[len(context_ids) :]
        windows += _windows(context_ids, answer_ids, index, seq_len, tokenizer.bos)
        cut.append(len(context_ids) + len(answer_ids) > seq_len + 1)
    windows.sort(key=lambda window: len(window.tokens), reverse=True)  # so a batch needs little padding

    scores = torch.zeros(len(choices), dtype=torch.float64)
    with command.progress(desc="scoring", total=len(windows), unit="choice", leave=False) as bar:
        while windows:
            size = max(1, batch_tokens // len(windows[0].tokens))
            batch, windows = windows[:size], windows[size:]
            for window, score in zip(batch, _score(model, batch)):
                scores[window.choice] += score
            bar.update(len(batch))
    if not scores.isfinite().all():
        raise UserError("the model gives NaN or infinite logits. Score an earlier checkpoint.")
    return scores, torch.tensor(cut)


def _evaluate(model: Llama, tokenizer: Tokenizer, items: list[_Item], batch_tokens: int) -> dict[str, Any]:
    choices = [choice for item in items for choice in item.choices]
    scores, cut = _log_likelihoods(model, tokenizer, choices, batch_tokens)
    sizes = [len(item.choices) for item in items]
    right = right_norm = 0
    for item, score in zip(items, scores.split(sizes)):
        characters = torch.tensor([len(answer) for _, answer in item.choices])
        right += int(score.argmax()) == item.gold
        right_norm += int((score / characters).argmax()) == item.gold
    n = len(items)
    acc = right / n
    return {
        "acc": acc,
        "acc_norm": right_norm / n,
        "stderr": math.sqrt(acc * (1 - acc) / max(n - 1, 1)),
        "n": n,
        "chance": sum(1 / size for size in sizes) / n,
        "cut": sum(bool(of_item.any()) for of_item in cut.split(sizes)),
    }


def _parse_flags(argv: list[str] | None) -> argparse.Namespace:
    parser = command.Parser(__doc__)
    add = parser.add_argument
    natural, positive = command.number(int, 0), command.number(int, 1)
    add("--ckpt", required=True, help=command.MODEL_HELP)
    add("--task", choices=_TASKS, nargs="+", action="extend", help="one or more (default: all three)")
    add("--shots", type=natural, default=0, help="solved training examples before each item (default: 0)")
    add("--file", type=Path, help="the task's items as CSV, JSON, JSON Lines or Parquet, instead of the Hub's")
    add("--shots-file", type=Path, help="the task's training split, likewise")
    add("--encoding", help=command.ENCODING_HELP)
    add("--limit", type=positive, help="score only the first so many items of each task")
    add("--json", type=Path, help="also write the results to this file")
    add("--seed", type=int, default=1234, help="for the choice of shots (default: 1234)")
    add("--batch-tokens", type=positive, default=4096, help="tokens in one forward pass (default: 4096)")
    add("--device", help=command.DEVICE_HELP)
    add("--backend", choices=quartet.BACKENDS, default="auto", help=command.BACKEND_HELP)
    add("--linear", help=command.LINEAR_HELP)
    args = parser.parse_args(argv)
    if (args.file or args.shots_file) and not args.task:
        parser.error(f"name the file's task with --task: {', '.join(_TASKS)}")
    if args.json and (args.json.is_dir() or not args.json.parent.is_dir()):
        parser.error(f"--json {args.json} must name a file in a folder that exists")
    if args.json and args.json.resolve() in [path.resolve() for path in (args.file, args.shots_file) if path]:
        parser.error(f"--json would overwrite the items in {args.json}")
    return args


@command.command()
def main(argv: list[str] | None = None) -> None:
    args = _parse_flags(argv)
    model, tokenizer = sample.load(args.ckpt, command.choose_device(args.device), args.backend, args.linear)
    print(f"{'task':<12}{'shots':>6}{'n':>7}{'acc':>8}{'acc_norm':>10}{'stderr':>8}{'chance':>8}{'cut':>7}")
    row = "{name:<12}{shots:>6}{n:>7}{acc:>8.4f}{acc_norm:>10.4f}{stderr:>8.4f}{chance:>8.4f}{cut:>7}"
    results, errors = {}, []
    for name in dict.fromkeys(args.task or _TASKS):
        try:
            items = _read_items(name, _TASKS[name].split, args.file, args.limit, args.encoding)
            pool = _read_items(name, "train", args.shots_file, None, args.encoding) if args.shots else []
            items = list(_with_shots(items, pool, args.shots, args.seed))
            result = _evaluate(model, tokenizer, items, args.batch_tokens)
            print(row.format(name=name, shots=args.shots, **result), flush=True)
            results[name] = {key: result[key] for key in ("acc", "acc_norm", "stderr", "n")}
            if args.json:  # after each task, so that a later failure loses nothing
                args.json.write_text(json.dumps(results, indent=2) + "\n")
        except (UserError, quartet.BackendError, OSError) as error:
            errors.append(f"error: {name}: {error}")
    if errors:
        sys.exit("\n".join(errors))


if __name__ == "__main__":
    main()
