"""The results of runs that have ended, from their folders or from a CSV file."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from experiments.common.runs import Result, Run, method_name, read_runs
from nanoquartet import cli
from nanoquartet.corpus import files
from nanoquartet.errors import UserError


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
    if missing := [name for name in Result._fields if name not in header and name != "seed"]:
        raise UserError(f"{path} has no column {missing[0]}. Its first line must name {', '.join(Result._fields)}.")
    for cells in rows:
        row = {name: cell.strip() for name, cell in zip(header, cells)}
        if not any(row.values()):
            continue
        try:
            params, tokens, seed, loss = (float(row.get(name, "0").replace(",", ".")) for name in Result._fields[1:])
            counts = all(number >= 1 and number.is_integer() for number in (params, tokens))
            grouped = any(re.fullmatch(r"\d{1,3}[.,]000", row[name]) for name in ("params", "tokens"))  # 30,000 or 30?
            if grouped or not (counts and row["method"]) or loss <= 0 or math.isinf(loss) or any(cells[len(header) :]):
                raise ValueError
            yield Result(method_name(row["method"]), round(params), round(tokens), round(seed), loss)
        except (ValueError, OverflowError, KeyError):
            remedy = "It needs a method, plain whole numbers for params and tokens, and a val_loss above 0 or nan."
            raise UserError(f"{path}, line {first + rows.line_num}: cannot read this row. {remedy}") from None


def read_results(paths: Iterable[Path]) -> list[Result]:
    """The ended runs in CSV files, run folders and folders of runs."""
    results: list[Result] = []
    runs: list[Run] = []
    for path in paths:
        if path.is_file():
            results += _read_csv(path)
        else:
            runs += read_runs(path)
    firsts: dict[str, Run] = {}  # by the flags that a sweep varied, since only runs with the same ones are compared
    for run in runs:
        first = firsts.setdefault(run.method.partition(" ")[2], run)
        if any(run.config[name] != first.config[name] for name in ("data", "tokenizer")):
            cause = f"{run.folder} and {first.folder} differ in data or tokenizer"
            raise UserError(f"{cause}, so their losses do not compare. Leave one out.")
        if run.result:
            results.append(run.result)
        else:
            cli.show(f"note: left out {run.folder}, which has not ended")
    if not results:
        raise UserError("no run has ended yet. Train some with: python -m experiments.sweep")
    return list(dict.fromkeys(results))  # a run that is named twice counts once


def write_results(results: Iterable[Result], path: Path) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Result._fields)
        writer.writerows(result._replace(val_loss=round(result.val_loss, 5)) for result in results)
