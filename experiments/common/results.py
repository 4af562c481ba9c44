"""The results of runs that have ended, from their folders or from a CSV file."""

import csv
import io
import json
import math
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path

from experiments.common.runs import Label, Result, Run, labelled, method_name, read_runs
from nanoquartet import cli
from nanoquartet.corpus import csv_rows, files
from nanoquartet.errors import UserError, explain
from nanoquartet.training import code, folder

_COLUMNS = Result._fields[:-1]  # the settings may be missing
_FORMULA = r"(?='*[-+=@])"  # to a spreadsheet, unless an apostrophe comes first


@contextmanager
def _without_encoding_flag() -> Iterator[None]:
    try:
        yield
    except UserError as error:  # its remedy names a flag that these scripts lack
        raise UserError(re.sub(r", or [a-z ]+ --encoding[^.]*", "", str(error))) from error


@_without_encoding_flag()
def read_text(path: Path) -> str:
    return "".join(files.read_text(path))


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Where each stands, and its cells by their columns' names, however a spreadsheet has saved them."""
    with _without_encoding_flag():
        for where, cells in csv_rows.read(files.File(path), "method", None):
            yield where, {"_".join(name.lower().split()): cell.strip() for name, cell in cells.items()}


def _read_csv(path: Path) -> Iterator[Result]:
    """Columns are found by name, and others are ignored. A number may have a decimal comma."""
    for where, row in _rows(path):
        if missing := [name for name in _COLUMNS if name not in row and name != "seed"]:
            raise UserError(f"{where} has no {missing[0]}. The file's first line must name {', '.join(_COLUMNS)}.")
        if settings := row.get("settings", ""):  # the label is made anew, among the runs of this report
            row["method"] = Label.of(row["method"]).method
            with explain(f"{where}: its settings are not as the sweep wrote them", "Restore that cell, or empty it."):
                itemgetter("fingerprint", "tokenizer_id")(json.loads(settings))
        try:
            params, tokens, seed, loss = (float(row.get(name, "0").replace(",", ".")) for name in _COLUMNS[1:])
            counts = all(number >= 1 and number.is_integer() for number in (params, tokens))
            grouped = any(re.fullmatch(r"\d{1,3}[.,]000", row[name]) for name in ("params", "tokens"))  # 30,000 or 30?
            if grouped or not (counts and row["method"]) or loss <= 0 or math.isinf(loss):
                raise ValueError
            method = re.sub(f"^'{_FORMULA}", "", row["method"])
            yield Result(method_name(method), round(params), round(tokens), round(seed), loss, settings)
        except (ValueError, OverflowError, KeyError):
            remedy = "It needs a method, plain whole numbers for params and tokens, and a val_loss above 0 or nan."
            raise UserError(f"{where}: cannot read this row. {remedy}") from None


def _mention_other_code(runs: list[Run]) -> None:
    """Once for each version of the code, against the first that it differs from."""
    versions: list[Run] = []
    said = set()
    for run in (run for run in runs if "code" in run.config):
        if len(places := folder.sources(run.folder)) > 1:
            cli.show(f"note: {run.folder} changed its code on the way. See how: {_diff(places[0], places[-1])}")
            continue
        for other in versions:
            theirs, own = other.config["code"], run.config["code"]
            if changes := frozenset(frozenset([own[k], theirs[k]]) for k in own if theirs.get(k, own[k]) != own[k]):
                if changes not in said:
                    how = _diff(other.folder / "source", run.folder / "source")
                    cli.show(f"note: the runs' code differs in {code.differing(theirs, own)}. See how: {how}")
                said.add(changes)
                break
        if all(run.config["code"] != other.config["code"] for other in versions):
            versions.append(run)


def _diff(a: Path, b: Path) -> str:
    return shlex.join(["diff", "-ru", "-x", "__pycache__", str(a), str(b)])


def read_results(paths: Iterable[Path]) -> list[Result]:
    """The ended runs in CSV files, run folders and folders of runs, with their labels."""
    results: list[Result] = []
    ended: list[Run] = []
    for path in paths:
        if path.is_file():
            results += _read_csv(path)
            continue
        for run in read_runs(path):
            if run.ended:
                results.append(run.result)
                ended.append(run)
            else:
                cli.show(f"note: left out {run.folder}, which has not ended")
    if not results:
        raise UserError("no run has ended yet. Train some with: python -m experiments.sweep")
    if len({bool(result.settings) for result in results}) > 1:
        cli.show("note: some rows of CSV have no settings, so only their method tells them from the other runs")
    _mention_other_code(ended)
    return labelled(list(dict.fromkeys(results)))  # a run that is named twice counts once


def write_results(results: Iterable[Result], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(Result._fields)
    for result in labelled(list(results)):
        method = re.sub(f"^{_FORMULA}", "'", result.method)
        writer.writerow(result._replace(method=method, val_loss=round(result.val_loss, 5)))
    with folder.replacing(path, "It is as it was. Free some disk space, and give the same command again.") as file:
        file.write(text.getvalue().encode())
