"""What runs gave, from their folders or a CSV file; what they are called; and how they compare.

Runs pool under one label if they differ only in their seed and in harmless flags. Any other difference shows, as in
"quartet lr=0.01 model.py=3fa2c1". A seed fixes the weights and the data's order, so two labels pair seed by seed.
"""

import codecs
import csv
import hashlib
import json
import math
import re
import shlex
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from experiments.baselines import LAYERS
from nanoquartet import plus, run, tokenizers
from nanoquartet.command import UserError, explain, note, show
from quartet import RECIPES, Recipe

DIVERGED = "diverged"  # the sweep leaves an empty file of this name in such a run's folder
COLUMNS = ["method", "params", "tokens", "seed", "val_loss", "settings"]  # of a CSV file

# Every key of config.json is a setting, a reader's own flag too. But these are the method, or follow from other keys:
_NO_SETTINGS = {"recipe", "linear", "plus", "seed", "steps", "epochs", "budget", "skip", "order", "unfitted", "trunk"}
_NO_SETTINGS |= {"block_weights", "vocab_size", "marks", "bytes_per_token", "source", "rope_stretch", "context"}
_NO_SETTINGS |= {"version", "id", "command", "versions", "commit", "saved", "finished", "defaulted"}
_NO_SETTINGS |= {"val_batches", "val_loss_before"}
_HARMLESS = {
    "device",
    "backend",
    "compile",
    "fsdp",
    "save_seconds",
    "keep_every",
    "val_every",
    "sample_tokens",
    "wandb",
}
_TEXT = "data=", "tokenizer=", "fingerprint=", "val-windows=", "fork="
_BY_SIZE = {"preset", "n_layer", "n_embd", "n_head", "n_kv_head", "mlp_width", "lr", "micro_batch"}


@dataclass(frozen=True)
class Result:
    method: str
    params: int  # N: the weights in the blocks' linear layers
    tokens: int  # D
    seed: int
    val_loss: float  # NaN if the run diverged
    settings: dict[str, Any] = field(default_factory=dict)  # a CSV file need not have them
    words: tuple[str, ...] = ()  # the settings in which it differs from other runs, each as name=value
    folder: Path | None = None
    ended: bool = True

    @property
    def label(self) -> str:
        return " ".join([self.method, *self.words])

    @property
    def size(self) -> str:
        return f"{common.short(self.params)} weights, {common.short(self.tokens)} tokens"

    @property
    def row(self) -> tuple[str, int, int]:
        """Runs that have this in common differ only in their seed."""
        return self.label, self.params, self.tokens

    @property
    def text(self) -> list[str]:
        """Losses compare only where this is the same."""
        return [word for word in self.words if word.startswith(_TEXT)]


def method_name(method: str) -> str:
    """The one name of a recipe or a layer. The paper's is "quartet". A text that is neither stays as it is."""
    name, has_plus = plus.split(method)
    name = {layer: short for short, layer in LAYERS.items()}.get(name, name.lower() if name.lower() in LAYERS else name)
    with suppress(ValueError):
        recipe = Recipe.of(name)
        name, passes = str(recipe), f"{recipe.y.a}:{recipe.dx.a}"
        if name not in RECIPES and "bf16" in passes and Recipe.of(passes) == recipe:
            name = passes
    if has_plus:
        return {"paper": "plus", "bf16": "bf16-plus"}.get(name, f"{name},plus")
    return "quartet" if name == "paper" else name


def split_label(label: str) -> tuple[str, tuple[str, ...]]:
    method, *words = re.split(r" (?=[\w./-]+=)", label)
    return method_name(method), tuple(words)


# ---- Reading


def read_run(folder: Path) -> Result:
    config = run.read_config(folder)
    with explain(f"{folder} is damaged", "Restore its config.json and log.jsonl, or delete it."):
        settings = {name: value for name, value in config.items() if name not in _NO_SETTINGS}
        settings["tokenizer"] = tokenizers.identity(run.tokenizer_of(folder, config))[:12]
        settings["micro_batch"] = config["micro_batch"] if (config["micro_batch"] or 0) < config["batch_size"] else None
        settings["parent"] = config["parent"]["id"] if config["parent"] and not config["fork"] else None
        method = method_name((config["linear"] or config["recipe"]) + ",plus" * config["plus"])
        tokens, log = config["steps"] * config["batch_size"] * config["seq_len"], run.read_log(folder)
        loss = float(log[-1]["val_loss"]) if config["finished"] else math.nan
        if config["finished"] and log[-1]["step"] != config["steps"]:
            raise ValueError("its log stops early")
        ended = config["finished"] or (folder / DIVERGED).exists()
        return Result(method, config["block_weights"], tokens, config["seed"], loss, settings, (), folder, ended)


def read_runs(path: Path) -> Iterator[Result]:
    """The run in a folder, or else those in its subfolders. One that cannot be read is left out, with a note."""
    configs = list(path.glob("config.json")) or sorted(path.glob("*/config.json"))
    if not configs:
        raise UserError(f"{path} holds no run. Name a folder that train.py or experiments.sweep wrote.")
    for config in configs:
        try:
            yield read_run(config.parent)
        except (UserError, TypeError) as error:
            note(f"left out {config.parent}: {error}")


def _read_csv(path: Path) -> Iterator[Result]:
    """However a spreadsheet has saved it. Columns are found by name, and a number may have a decimal comma."""
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    lines = content.decode(encoding, errors="replace").splitlines()
    top = next((index for index, line in enumerate(lines) if re.search(r"(?i)val.loss", line)), None)
    if top is None:
        raise UserError(f"{path} is no CSV file of results. Its first line must name {', '.join(COLUMNS[:5])}.")
    rows = csv.reader(lines[top:], delimiter=max(",;\t", key=lines[top].count), skipinitialspace=True)
    names = ["_".join(name.lower().split()) for name in next(rows)]
    remedy = "It needs a method, plain whole numbers for params and tokens, and a val_loss above 0 or nan."
    for cells in filter(any, rows):
        with explain(f"{path}, line {top + rows.line_num}: cannot read this row", remedy):
            row = dict(zip(names, cells, strict=True))
            params, tokens, seed, loss = (float(({"seed": "0"} | row)[name].replace(",", ".")) for name in COLUMNS[1:5])
            grouped = any(re.fullmatch(r"\d{1,3}[.,]\d{3}", row[name]) for name in ("params", "tokens"))  # 30,000?
            if grouped or min(params, tokens) < 1 or loss <= 0 or math.isinf(loss) or not row["method"]:
                raise ValueError("a cell is empty, ambiguous or out of range")
            method, words = split_label(re.sub(f"^'{common.FORMULA}", "", row["method"]))
            settings = json.loads(row.get("settings") or "{}")
            settings = settings if "files" in settings else {}
            yield Result(method, int(params), int(tokens), int(seed), loss, settings, words)


def read(paths: Iterable[Path]) -> list[Result]:
    """The runs that have ended, in CSV files, runs' folders and folders of runs."""
    found = [result for path in paths for result in (_read_csv(path) if path.is_file() else read_runs(path))]
    for result in found:
        if not result.ended:
            note(f"left out {result.folder}, which has not ended")
    return [result for result in found if result.ended]


def write(results: list[Result], path: Path) -> None:
    rows = [[r.label, r.params, r.tokens, r.seed, r.val_loss, json.dumps(r.settings)] for r in labelled(results)]
    common.write_csv(COLUMNS, rows, path)


# ---- Labels


def _differing_files(results: list[Result]) -> list[str]:
    """A file that only some runs have, such as a layer's, is no difference."""
    hashes = defaultdict(set)
    for result in results:
        for name, digest in result.settings.get("files", {}).items():
            hashes[name].add(digest)
    return sorted(name for name in hashes if len(hashes[name]) > 1)


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:6]


def _flat_settings(results: list[Result]) -> list[dict[str, Any]]:
    """Each file that differs becomes a setting. A copy of a text gets the name of the first."""
    differing, names, found = _differing_files(results), dict[str, Any](), []
    for result in results:
        settings = dict(result.settings)
        files = {name: digest for name, digest in settings.pop("files", {}).items() if name in differing}
        if result.settings and not result.settings["files"]:
            settings["code"] = "unrecorded"
        elif len(differing) > 2:
            settings["code"] = _digest(sorted(files.items()))
        else:
            settings |= {name: _digest(digest) for name, digest in files.items()}
        if result.settings:
            settings["data"] = names.setdefault(settings["fingerprint"], settings["data"])
        found.append(settings | {"tokens_per_param": None})  # the table has a column for that
    return found


def _peers(name: str, result: Result, settings: dict[str, Any]) -> object:
    """A setting shows if it differs among the runs for which this is equal, since some just follow from others."""
    if name == "fingerprint":  # of as much text as the run read
        return result.tokens, str(settings["data"]), settings["tokenizer"], settings["init_from"]
    if name == "parent":
        return settings["init_from"]
    return result.params if name in _BY_SIZE else None


def _spelled(value: Any, briefly: bool) -> str:
    if isinstance(value, list):
        return ",".join(_spelled(each, briefly) for each in value)
    text = Path(value).name if briefly and Path(str(value)).is_absolute() else str(value)
    return text.removesuffix(".0") if text.isprintable() else ascii(text)


def labelled(results: list[Result]) -> list[Result]:
    """With their `words`. Harmless flags show only if one seed was run twice, as by --vary backend."""
    settings = _flat_settings(results)
    for hidden in _HARMLESS, set():
        words: list[list[str]] = [[] for _ in results]
        for name in dict.fromkeys(name for each in settings for name in each if name not in hidden):
            groups: dict[object, dict[int, Any]] = defaultdict(dict)
            for index, result in enumerate(results):
                if result.settings:
                    groups[_peers(name, result, settings[index])][index] = settings[index].get(name)
            for values in groups.values():
                kinds = len({_spelled(each, briefly=False) for each in values.values()})
                briefs = len({_spelled(each, briefly=True) for each in values.values()})
                for index, value in values.items():
                    if value is not None and (kinds > 1 or name == "fork"):  # a fork always says so
                        key = name if "." in name else name.replace("_", "-")
                        words[index].append(f"{key}={_spelled(value, briefs == kinds)}")
        found = [replace(each, words=tuple(own)) if each.settings else each for each, own in zip(results, words)]
        if len({(r.row, r.seed) for r in found}) == len({repr(r) for r in results}):
            break
    return found


# ---- Comparing

Seeds = dict[int, Result]  # the runs of one label, size and budget


def _first(seeds: Seeds) -> Result:
    return next(iter(seeds.values()))


def _by_row(results: list[Result]) -> list[Seeds]:
    rows: dict[object, Seeds] = defaultdict(dict)
    for result in sorted(results, key=lambda result: (result.params, result.tokens)):
        kept = rows[result.row].setdefault(result.seed, result)
        if abs(kept.val_loss - result.val_loss) > 1e-5:
            note(f"{result.label} has seed {result.seed} twice, so {result.folder or 'the later row'} is left out")
    return list(rows.values())


def _partners(own: Result, baseline: list[Seeds]) -> list[Seeds]:
    """The nearest rows of the baseline with this text, size and budget. An edit may have moved N, and D with it."""

    def asked(result: Result) -> list[Any]:
        return [result.settings.get(name) for name in ("n_layer", "n_embd", "tokens_per_param")]

    distances = []
    for seeds in baseline:
        other = _first(seeds)
        same_size = (own.params, own.tokens) == (other.params, other.tokens)
        if own.text == other.text and (same_size or (all(asked(own)) and asked(own) == asked(other))):
            distances.append(((own.method != other.method, len({*own.words} ^ {*other.words}), not same_size), seeds))
    return [seeds for distance, seeds in distances if distance == min(each for each, _ in distances)]


@dataclass
class Row:
    name: str
    result: Result  # of its first seed
    losses: list[float]
    diverged: int
    gaps: list[float]  # to the baseline, of the seeds on which neither diverged


def compare(results: list[Result], baseline: str | list[Result]) -> list[Row]:
    """`baseline` is a method, a label or the start of one, or else earlier runs."""
    everything = labelled(results if isinstance(baseline, str) else results + baseline)
    rows = _by_row(everything)
    if isinstance(baseline, str):
        method, words = split_label(baseline)
        named = {each.row for each in everything if each.method == method and {*words} <= {*each.words}}
    else:  # their folder may hold the new runs too
        named = {each.row for each in everything[len(results) :]}
        named = named - {each.row for each in everything[: len(results)]} or named
    base, found = [seeds for seeds in rows if _first(seeds).row in named], []
    for seeds in rows:
        own = _first(seeds)
        losses = [each.val_loss for each in seeds.values() if not math.isnan(each.val_loss)]
        for partner in (own.row not in named and _partners(own, base)) or [{}]:
            gaps = [seeds[seed].val_loss - partner[seed].val_loss for seed in seeds if seed in partner]
            is_plain = not gaps or (isinstance(baseline, str) and _first(partner).words == own.words)
            name = own.label if is_plain else f"{own.label}, against {_first(partner).label}"
            found.append(Row(name, own, losses, len(seeds) - len(losses), [gap for gap in gaps if not math.isnan(gap)]))
    return found


def _mention_other_code(results: list[Result]) -> None:
    versions = {ascii(result.settings["files"]): result for result in results if result.settings.get("files")}
    said = set()
    for index, later in enumerate(runs := list(versions.values())):
        for earlier in runs[:index]:
            names = _differing_files([earlier, later])
            change = frozenset((name, each.settings["files"][name]) for name in names for each in (earlier, later))
            if names and change not in said:
                said.add(change)
                sources = [str(each.folder / "source") for each in (earlier, later) if each.folder]
                how = f". See how: {shlex.join(['diff', '-ru', '-x', '__pycache__', *sources])}" * (len(sources) == 2)
                show(f"The runs' code differs in {', '.join(names)}{how}")


def _draw(rows: list[Row], above: str, path: Path) -> None:
    """Each seed's loss and gap, and then the gap against the budget (the paper's Figure 2c)."""
    curves = defaultdict(list)
    for row in rows:
        if row.gaps:
            name = f" {row.name}, {common.short(row.result.params)}"  # a legend drops "_name"
            curves[name].append((row.result.tokens / row.result.params, np.mean(row.gaps)))
    long_curves = {name: points for name, points in curves.items() if len(points) > 1}
    usual = statistics.mode(row.result.size for row in rows)
    shown = [row for row in rows if row.result.size == usual or len(rows) <= 16]
    names = [textwrap.fill(row.name + f" ({row.result.size})" * (row.result.size != usual), 36) for row in shown]

    picture, panels = common.figure(1 + bool(curves) + bool(long_curves), lines=len("\n".join(names).splitlines()))
    for y, row in enumerate(shown):
        for panel, values in zip(panels, (row.losses, row.gaps)):
            panel.plot(values, [y] * len(values), "o", color="C0", alpha=0.45)
            panel.set(yticks=[], ylim=(len(shown) - 0.5, -0.5))
        if len(row.gaps) > 1:
            panels[1].errorbar(np.mean(row.gaps), y, xerr=common.margin(row.gaps), fmt="k|", markersize=14, lw=1.5)
    panels[0].set_yticks(range(len(names)), names)
    panels[0].set(title=usual, xlabel="validation loss\n(a dot for each seed)")
    if curves:
        panels[1].axvline(0, color="gray", linewidth=1)
        panels[1].set(xlabel=f"loss above {above}\n(with the mean's 95% interval)")
    if long_curves:
        for name, points in long_curves.items():
            panels[2].plot(*zip(*points), "o-", label=name)
        common.log_axis(panels[2].xaxis)
        panels[2].set(xlabel="tokens per weight", ylabel=f"loss above {above}")
        picture.legend(*panels[2].get_legend_handles_labels(), loc="outside lower right", ncols=3)
    common.save(picture, path)


def report(results: list[Result], baseline: str | list[Result], figure: Path) -> None:
    rows, above = compare(results, baseline), baseline if isinstance(baseline, str) else "the earlier runs"
    table = []
    for row in rows:
        runs = f"{len(row.losses) + row.diverged}" + f" ({row.diverged} diverged)" * bool(row.diverged)
        size = common.short(row.result.params), f"{row.result.tokens / row.result.params:.3g}"
        table.append([row.name, *size, runs, common.plus_minus(row.losses), common.plus_minus(row.gaps, "+.3f")])
    common.print_table(["Method", "N", "D/N", "Runs", "Loss", f"Above {above}"], table)
    show('± is a 95% interval, and a gap pairs runs by seed. "?" means that these runs cannot tell it from 0.')
    if len(rows) > 1 and not any(row.gaps for row in rows):
        show(f"No run has the seed, size, budget and text of one of {above}, so none is paired.")
    if any(word.startswith("fork=") for row in rows for word in row.result.words):
        show("A fork trained only the end with its method, from a trunk that favours its own. Whole runs differ more.")
    _mention_other_code(results if isinstance(baseline, str) else baseline + results)
    _draw(rows, above, figure)
