"""The files that --data names: which are its text, which of those are for validation, and why others are skipped."""

import glob
import hashlib
import json
import os
import re
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from nanoquartet import documents
from nanoquartet.command import UserError, explain
from nanoquartet.documents import File, Row

Source = str | Sequence[str]  # as --data takes it: one name, or several paths

BUILT_IN = ("stdlib", "c4")
NETWORK_SECONDS = 15
TOKEN_ENDINGS = (".bin", ".npy", ".idx")
VALIDATION = ("val", "valid", "validation", "dev")
_PROSE = (".txt", ".text", ".md", ".rst")
# The standard library without others' code, generated tables, and the parts that distributions package separately.
_NOT_STDLIB = "idle|tk|turtle|lib2to3|distutils|ensurepip|encodings|pydoc_data|config-|_sysconfig|sitecustomize"
_STDLIB = re.compile(rf"^(?!{_NOT_STDLIB}|.*\btests?/).*\.py$")
_HIDDEN = re.compile(r"\.[^.].*|.*-packages|__pycache__|__MACOSX|node_modules")
# What `datasets`, package managers and people keep beside the data.
_BOOKKEEPING = re.compile(
    r"(dataset_infos?|dataset_dict|state|(.*\W)?meta|metadata|package(-lock)?|tsconfig)\.json|cache-\w+\.arrow|.*\.lock"
)
_CARD = re.compile(r"(readme|licen[cs]e|copying|citation)(\.(txt|md|rst|cff))?")
_NOTES = re.compile(r"(notes?|notice|changelog|changes|authors|datasheet|requirements|urls|\w*sums)(\.(txt|md|rst))?")
_SPLIT = re.compile(rf"(?<![a-z ])(train|test|{'|'.join(VALIDATION)})(?![a-z]| [a-z])")

# ---- Names


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def parts(source: Source) -> list[str]:
    """Each name, with its ~ spelled out: a shell leaves it in --data=~/a and in quotes."""
    names = [source] if isinstance(source, str | os.PathLike) else source
    return [os.path.expanduser(name) for name in names]


def label(source: Source) -> str:
    names = parts(source)
    return " ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1:,} more"


def is_glob(name: str) -> bool:
    return not os.path.exists(name) and bool(re.search(r"[*?[]", name))


def is_on_hub(name: str) -> bool:
    """owner/name[:config], unless it looks more like a mistyped path."""
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*/[\w.-]+(:.+)?", name):
        return False
    file = File(Path(name))
    has_ending = file.suffix in (*documents.FORMATS, *_PROSE, *TOKEN_ENDINGS) or file.is_archive
    return not has_ending and not os.path.isdir(name.split("/")[0])


def paths_of(name: str) -> list[Path]:
    """What a name stands for, which must exist."""
    matches = sorted(glob.glob(name, recursive=True)) if is_glob(name) else [name]
    if not matches:
        raise UserError(f"{name}: no file matches. Check the pattern; ** reaches into subfolders.")
    if not os.path.exists(matches[0]):
        raise UserError(f"{name}: no such file or folder. --data takes paths, stdlib, c4 or a Hub id (owner/name).")
    paths = [Path(os.path.abspath(match)) for match in matches]
    return [path for path in paths if not ("**" in name and path.is_dir())]  # ** matches their files too


# ---- Local files


@dataclass
class Files:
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


def listed(files: Iterable[File]) -> str:
    names = sorted(file.name for file in files)
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")


def _size(files: Iterable[File]) -> int:
    return sum(file.size for file in files)


def split_of(file: File) -> tuple[str, tuple[str, ...]]:
    """The split that its name has, or "". And its family: the rest of the name, which the other splits must share."""
    name = file.name.lower()
    words = list(_SPLIT.finditer(name))
    if not words or file.suffix in (".py", ".ipynb", ".sh", ".yaml", ".yml"):  # train.py names no split
        return "", ()
    word = words[0] if "/" in name[words[0].end() :] else words[-1]
    after = re.findall(r"(?<![a-z\d])[a-z]+(?![a-z\d])", name[word.end() :].partition("/")[0])  # without numbers
    family = (name[: word.start()],) if file.rows else (name[: word.start()], *after)  # a table is no book
    return "val" if word[0] in VALIDATION else word[0], family


def _follow_splits(found: Files, typed: set[Path]) -> None:
    """Splits are named alike, and hold most of the text. So a book with a train in its title makes none."""
    names = {file: split_of(file) for file in found.train}
    training = {family for split, family in names.values() if split == "train"}
    held_out = {family for split, family in names.values() if split in ("val", "test")}
    splits = {file: split for file, (split, family) in names.items() if family in training & held_out}
    if splits and 2 * _size(splits) >= _size(found.train):
        found.skip(lambda file: splits.get(file) == "test", "the test split")
        found.skip(lambda file: names[file][0] in ("", "test") and file.path not in typed, "in no split")
        found.val = [file for file in found.train if names[file][0] == "val"]
        found.train = [file for file in found.train if names[file][0] != "val"]


def _walk(root: Path) -> list[File]:
    """A folder's files in the order of a hash of their names, so that any first part is a fair sample."""
    found = []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if not _HIDDEN.fullmatch(name)]
        for path in (Path(folder, name) for name in names if not name.startswith(".")):
            if path.is_file():
                found.append(File(path, name=path.relative_to(root).as_posix(), size=path.stat().st_size))
    if any(file.suffix == ".arrow" for file in found):  # save_to_disk cuts one table into numbered files
        return sorted(found, key=lambda file: file.name)
    return sorted(found, key=lambda file: digest(file.name))


def _unpacked(file: File) -> list[File]:
    """An archive's members, or any other file itself."""
    if not file.is_archive:
        return [file]
    inside = documents.members(file.path, file.path.stat().st_mtime_ns)
    shown = [name for name in inside if not any(map(_HIDDEN.fullmatch, name.split("/")))]
    return [File(file.path, name, f"{file.name}/{name}", inside[name][0]) for name in shown]


def _is_text(file: File) -> bool:
    start = documents.start_of(file)
    return file.suffix != ".bin" and "\0" not in start and not start.startswith(("%PDF", "{\\rtf", "version https://"))


def _choose(inside: list[File], column: str | None) -> Files:
    """A folder is a data set, whose scripts are no part of it, or a tree of source files, whose tables are none."""

    def is_card(file: File) -> bool:
        return bool(_CARD.fullmatch(file.plain_name))

    def is_code(file: File) -> bool:
        return not file.rows and file.suffix not in _PROSE and not is_card(file)

    found = Files(inside)
    found.skip(lambda file: _BOOKKEEPING.fullmatch(file.plain_name), "about the data")
    found.train = [file._replace(rows=documents.format_of(file, column)) for file in found.train]
    found.skip(lambda file: is_code(file) and not _is_text(file), "not text")
    if 2 * _size(filter(is_code, found.train)) > _size(file for file in found.train if not is_card(file)):
        found.skip(lambda file: file.rows, "tables among source files")
    else:
        found.skip(is_code, "neither rows nor prose")
    if any(file.rows for file in found.train):
        found.skip(lambda file: is_card(file) or _NOTES.fullmatch(file.plain_name), "about the data")
    top = min((file.name.count("/") for file in inside), default=0)  # deeper down, a README may be a manual's page
    found.skip(lambda file: is_card(file) and file.name.count("/") == top, "about the data")
    return found


def _in_path(path: Path, column: str | None) -> Files:
    """Named relative to the folder itself, or to a file's folder."""
    if not path.is_dir():
        file = File(path, name=path.name, size=path.stat().st_size)
        if file.is_archive:
            return _choose(_unpacked(file), column)
        return Files([file._replace(rows=documents.format_of(file, column))])
    inside = _walk(path)
    archives = [file for file in inside if file.is_archive]
    found = _choose([file for file in inside if not file.is_archive], column)
    if _size(archives) > _size(found.train):  # or else the text was most likely unpacked from them
        return _choose([each for file in inside for each in _unpacked(file)], column)
    found.skipped |= dict.fromkeys(archives, "archives beside other text")
    return found


def local(source: Source, column: str | None) -> Files:
    """In the order given. A file that is typed out is read, unless it is the test split."""
    if parts(source) == ["stdlib"]:
        inside = _walk(Path(sysconfig.get_path("stdlib")).resolve())
        return Files([file for file in inside if _STDLIB.search(file.name)])
    paths = [path for name in parts(source) for path in paths_of(name)]
    typed = {Path(os.path.abspath(name)) for name in parts(source) if not File(Path(name)).is_archive}
    if len(paths) == 1:
        found = _in_path(paths[0].resolve() if paths[0].is_dir() else paths[0], column)
    else:
        found = Files([])
        by_path: dict[str, File] = {}  # a file that is named twice counts once
        root = os.path.commonpath([path.parent for path in paths] or [Path()])
        for each in (_in_path(path, column) for path in paths):
            by_path |= {
                str(file): file._replace(name=Path(str(file)).relative_to(root).as_posix()) for file in each.train
            }
            found.skipped |= each.skipped
        found.train = list(by_path.values())
        swept_up = {file for file in found.train if _CARD.fullmatch(file.plain_name)}  # by a pattern
        swept_up |= {file for file in found.train if _BOOKKEEPING.fullmatch(file.plain_name)}
        if len(swept_up) < len(found.train):
            found.skip(lambda file: file in swept_up and file.path not in typed, "about the data")
    _follow_splits(found, typed)
    if not found.train:
        skipped = "".join(f"; {line}" for line in found.notes()[1:])
        raise UserError(f"{label(source)} holds no text and no train.bin{skipped}. Name a file, or another --data.")
    return found


# ---- The Hugging Face Hub


def hub_dataset(name: str, config: str | None, revision: str | None = None, streaming: bool = False) -> tuple[Any, Any]:
    """The splits of a dataset, and the commit that they come from."""
    import datasets
    from huggingface_hub import dataset_info

    remedy = "Check the name, the network and `hf auth login`, or download its files elsewhere and pass their path."
    with explain(f"cannot load {name} from the Hugging Face Hub", remedy):
        if not datasets.config.HF_HUB_OFFLINE:  # one quick request first: `datasets` keeps retrying a dead network
            revision = dataset_info(name, revision=revision, timeout=NETWORK_SECONDS, expand=["sha"]).sha
        return datasets.load_dataset(name, config, revision=revision, streaming=streaming), revision


def hub_shards(source: str, revision: str | None) -> tuple[Files, str | None]:
    """The streamed shards of owner/name[:config], each as a file of rows, and their commit."""
    name, _, config = source.partition(":")
    dataset, revision = hub_dataset(name, config or None, revision, streaming=True)
    if "train" not in dataset:
        raise UserError(f"{source} has no train split, only {list(dataset)}. Download its files and pass their folder.")

    def rows(split: str, index: int, *_: object) -> Iterator[Row]:
        place = f"{source}, {split} shard {index}"
        with explain(f"{place}: reading stopped", "Run the same command again to continue."):
            for number, fields in enumerate(dataset[split].shard(dataset[split].num_shards, index), 1):
                yield Row(f"{place}, row {number}", fields)

    def shards(split: str) -> list[File]:
        count = dataset[split].num_shards if split in dataset else 0
        return [File(Path(name), rows=partial(rows, split, index)) for index in range(count)]

    return Files(shards("train"), shards("validation")), revision


def hub_files(name: str, patterns: list[str]) -> Path:
    """The folder in the Hub's cache with those of a model's files that match. With no network, as it is cached."""
    from huggingface_hub import model_info, snapshot_download

    remedy = "Check the name, the network and `hf auth login`, or download it elsewhere and pass its folder."
    with explain(f"cannot load {name} from the Hugging Face Hub", remedy):
        try:
            model_info(name, timeout=NETWORK_SECONDS)  # snapshot_download would wait on a dead network for ever
        except Exception as error:
            try:
                return Path(snapshot_download(name, allow_patterns=patterns, local_files_only=True))
            except OSError:
                raise error from None
        return Path(snapshot_download(name, allow_patterns=patterns))
