"""The results of runs that have ended, from their folders or from a CSV file."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from operator import itemgetter
from pathlib import Path

from experiments.common.runs import Result, labelled, method_name, read_runs, split_label
from nanoquartet import cli
from nanoquartet.corpus import files
from nanoquartet.errors import UserError, explain

_COLUMNS = Result._fields[:-1]  # the settings may be missing
_FORMULA = r"(?='*[-+=@])"  # to a spreadsheet, unless an apostrophe comes first


def read_text(path: Path) -> str:
    try:
        return "".join(files.read_text(path))
    except UserError as error:  # its remedy names a flag that these scripts lack
        raise UserError(re.sub(r", or [a-z ]+ --encoding[^.]*", "", str(error))) from error


def _read_csv(path: Path) -> Iterator[Result]:
    """Columns are found by name, and others are ignored. Spreadsheets add titles, semicolons and decimal commas."""
    lines = list(io.StringIO(read_text(path))) or [""]
    first = next((i for i, line in enumerate(lines) if re.search("method.*loss|loss.*method", line, re.I)), 0)
    rows = csv.reader(lines[first:], delimiter=max(",;\t", key=lines[first].count), skipinitialspace=True)
    header = ["_".join(name.lower().split()) for name in next(rows, [])]
    if missing := [name for name in _COLUMNS if name not in header and name != "seed"]:
        raise UserError(f"{path} has no column {missing[0]}. Its first line must name {', '.join(_COLUMNS)}.")
    for cells in rows:
        row = {name: cell.strip() for name, cell in zip(header, cells)}
        if not any(row.values()):
            continue
        where = f"{path}, line {first + rows.line_num}"
        if settings := row.get("settings", ""):  # the label is made anew, among the runs of this report
            row["method"] = split_label(row.get("method", ""))[0]
            with explain(f"{where}: its settings are not as the sweep wrote them", "Restore that cell, or empty it."):
                itemgetter("fingerprint", "tokenizer_id")(json.loads(settings))
        try:
            params, tokens, seed, loss = (float(row.get(name, "0").replace(",", ".")) for name in _COLUMNS[1:])
            counts = all(number >= 1 and number.is_integer() for number in (params, tokens))
            grouped = any(re.fullmatch(r"\d{1,3}[.,]000", row[name]) for name in ("params", "tokens"))  # 30,000 or 30?
            if grouped or not (counts and row["method"]) or loss <= 0 or math.isinf(loss) or any(cells[len(header) :]):
                raise ValueError
            method = re.sub(f"^'{_FORMULA}", "", row["method"])
            yield Result(method_name(method), round(params), round(tokens), round(seed), loss, settings)
        except (ValueError, OverflowError, KeyError):
            remedy = "It needs a method, plain whole numbers for params and tokens, and a val_loss above 0 or nan."
            raise UserError(f"{where}: cannot read this row. {remedy}") from None


def read_results(paths: Iterable[Path]) -> list[Result]:
    """The ended runs in CSV files, run folders and folders of runs, with their labels."""
    results: list[Result] = []
    for path in paths:
        if path.is_file():
            results += _read_csv(path)
            continue
        for run in read_runs(path):
            if run.ended:
                results.append(run.result)
            else:
                cli.show(f"note: left out {run.folder}, which has not ended")
    if not results:
        raise UserError("no run has ended yet. Train some with: python -m experiments.sweep")
    if len({bool(result.settings) for result in results}) > 1:
        cli.show("note: some rows of CSV have no settings, so only their method tells them from the other runs")
    return labelled(list(dict.fromkeys(results)))  # a run that is named twice counts once


def write_results(results: Iterable[Result], path: Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Result._fields)
        for result in labelled(list(results)):
            method = re.sub(f"^{_FORMULA}", "'", result.method)
            writer.writerow(result._replace(method=method, val_loss=round(result.val_loss, 5)))
