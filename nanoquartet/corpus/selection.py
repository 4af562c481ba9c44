"""Which of a source's files are its text, which of those are for validation, and why the others are skipped."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from nanoquartet.corpus import files, formats
from nanoquartet.corpus.files import File

PROSE = (".txt", ".text", ".md", ".rst")
VALIDATION = ("val", "valid", "validation", "dev")
_SCRIPTS = (".py", ".ipynb", ".sh", ".yaml", ".yml")  # train.py names no split
# What `datasets`, data.py and package managers keep beside the data.
_BOOKKEEPING = re.compile(
    r"(dataset_infos?|dataset_dict|state|(.*\W)?meta|metadata|package(-lock)?|tsconfig)\.json|cache-\w+\.arrow|.*\.lock"
)
_CARD = re.compile(r"(readme|licen[cs]e|copying|citation)(\.(txt|md|rst|cff))?")
_NOTES = re.compile(r"(notes?|notice|changelog|changes|authors|datasheet|requirements|urls|\w*sums)(\.(txt|md|rst))?")


@dataclass
class Selection:
    train: list[File]
    val: list[File] = field(default_factory=list)
    skipped: dict[File, str] = field(default_factory=dict)  # and the reason

    def skip(self, unwanted: Callable[[File], object], reason: str) -> None:
        self.skipped |= {file: reason for file in self.train if unwanted(file)}
        self.train = [file for file in self.train if file not in self.skipped]

    def notes(self) -> list[str]:
        """What was read, and then what was not, in the form of a run's first lines."""
        lines = [f"files   {listed(self.train)}" + (f"; for validation {listed(self.val)}" if self.val else "")]
        for reason in dict.fromkeys(self.skipped.values()):
            lines.append(f"skipped {listed(file for file, why in self.skipped.items() if why == reason)} ({reason})")
        return lines


def listed(some: Iterable[File]) -> str:
    names = sorted(file.name for file in some)
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")


def size(some: Iterable[File]) -> int:
    return sum(file.size for file in some)


def _words(file: File) -> set[str]:
    return set(re.findall("[a-z]+", file.name.lower()))


def named_splits(some: list[File]) -> Selection:
    """The files whose names have the word "train", and those that have a word for validation."""
    val = [file for file in some if _words(file).intersection(VALIDATION)]
    train = [file for file in some if "train" in _words(file) and _words(file).isdisjoint(VALIDATION)]
    return Selection(train, val)


def split_by_name(found: Selection, test_counts: bool = True) -> Selection:
    """Follow the source's own splits. A few names that happen to hold their words make none."""
    named = named_splits([file for file in found.train if file.suffix not in _SCRIPTS])
    used = set(named.train + named.val)
    test = {file for file in found.train if test_counts and "test" in _words(file)} - used
    if named.train and (named.val or test) and 2 * size(used | test) >= size(found.train):
        found.skip(lambda file: file not in used, "in neither the training nor the validation split")
        found.train, found.val = named.train, named.val
    return found


def _with_format(file: File, column: str | None, trusted: Iterable[str] = ()) -> File:
    """A file is opened to find its format only if its ending is neither a format's nor `trusted`."""
    rows = formats.ROW_FORMATS.get(file.suffix)
    if not rows and file.suffix not in trusted:
        rows = formats.sniff(file, column)
    return file._replace(rows=rows)


def _is_card(file: File) -> bool:
    return bool(_CARD.fullmatch(file.plain_name))


def _is_other(file: File) -> bool:
    """Neither rows nor prose: source code, most often."""
    return not file.rows and file.suffix not in PROSE


def of_named_files(named: list[File], column: str | None, typed: set[Path]) -> Selection:
    """All that the user named, but for a test split, and for what a pattern sweeps up with the data."""
    found = Selection([_with_format(file, column) for file in named])
    wanted = [file for file in found.train if file.path in typed and not file.member]
    about = {file for file in found.train if _is_card(file) or _BOOKKEEPING.fullmatch(file.plain_name)}
    if len(about) < len(named):
        found.skip(lambda file: file in about and file not in wanted, "about the data")
    found = split_by_name(found)
    for file in wanted:
        if file in found.skipped and "test" not in _words(file):
            del found.skipped[file]
            found.train.append(file)
    return found


def of_folder(inside: list[File], column: str | None) -> Selection:
    """A folder is a data set, whose scripts are no part of it, or a tree of source files, whose tables are none."""
    found = Selection(inside)
    found.skip(lambda file: _BOOKKEEPING.fullmatch(file.plain_name), "about the data")
    found.train = [_with_format(file, column, trusted=PROSE) for file in found.train]
    found.skip(lambda file: _is_other(file) and (file.suffix == ".bin" or not files.is_text(file)), "not text")

    content = [file for file in found.train if not _is_card(file)]
    if 2 * size(filter(_is_other, content)) > size(content):
        found.skip(lambda file: file.rows, "tables among source files")
    else:
        found.skip(lambda file: _is_other(file) and not _is_card(file), "neither rows nor prose")
    if any(file.rows for file in found.train):
        found.skip(lambda file: _is_card(file) or _NOTES.fullmatch(file.plain_name), "about the data")
    top = min((file.name.count("/") for file in inside), default=0)  # deeper down, a README may be a manual's page
    found.skip(lambda file: _is_card(file) and file.name.count("/") == top, "about the data")
    return split_by_name(found)
