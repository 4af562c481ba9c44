"""What --data names, as shards of text: the standard library, or files, folders, archives and globs."""

import glob
import hashlib
import json
import os
import re
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from nanoquartet.corpus import files, formats, selection
from nanoquartet.corpus.columns import Piece
from nanoquartet.corpus.files import File
from nanoquartet.corpus.selection import Entry, Selection, Splits
from nanoquartet.errors import UserError

BUILT_IN = ("stdlib", "c4")
# The standard library without others' code, generated tables, and the parts that distributions package separately.
_SKIPPED = "idle|tk|turtle|lib2to3|distutils|ensurepip|encodings|pydoc_data|config-|_sysconfig|sitecustomize"
_STDLIB = re.compile(rf"^(?!{_SKIPPED}|.*\btests?/).*\.py$")

Source = str | Sequence[str]  # as --data takes it: one name, or several paths
Shard = Callable[[], Iterator[Piece]]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def parts(source: Source) -> list[str]:
    """Each name, with its ~ spelled out: a shell leaves it in --data=~/a and in quotes."""
    names = [source] if isinstance(source, str | os.PathLike) else source
    return [os.path.expanduser(name) for name in names]


def label(source: Source) -> str:
    """A source in a message."""
    names = parts(source)
    return " ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1:,} more"


def _is_glob(name: str) -> bool:
    return not os.path.exists(name) and bool(re.search(r"[*?[]", name))


def absolute(source: Source) -> Source:
    """The source as a run records it, so that it resumes from any folder."""

    def whole(name: str) -> str:
        if _is_glob(name):
            return os.path.join(glob.escape(os.getcwd()), name)
        return os.path.abspath(name) if os.path.exists(name) and name not in BUILT_IN else name

    names = [whole(name) for name in parts(source)]
    return names[0] if len(names) == 1 else names


def is_on_hub(name: str) -> bool:
    """owner/name[:config], unless it looks more like a mistyped path."""
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*/[\w.-]+(:.+)?", name):
        return False
    file = File(Path(name))
    has_ending = file.suffix in (*formats.ROW_FORMATS, *selection.PROSE, ".bin", ".npy", ".idx") or files.is_archive(file)
    return not has_ending and not os.path.isdir(name.split("/")[0])


def _is_hidden(name: str) -> bool:
    return name.startswith(".") and name not in (".", "..")


def _is_foreign(folder: str) -> bool:
    """Whether a folder is some tool's, and not its owner's."""
    return folder.endswith("-packages") or folder in ("__pycache__", "__MACOSX", "node_modules")


def walk(root: Path, foreign: Callable[[str], bool] = _is_foreign) -> list[Entry]:
    """A folder's files in the order of a hash of their names, so that any first part is a fair sample."""
    entries = []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if not _is_hidden(name) and not foreign(name)]
        for path in (Path(folder, name) for name in names if not _is_hidden(name)):
            if path.is_file():
                entries.append(Entry(path.relative_to(root).as_posix(), File(path), path.stat().st_size))
    if any(entry.file.suffix == ".arrow" for entry in entries):  # save_to_disk cuts one table into numbered files
        return sorted(entries, key=lambda entry: entry.name)
    return sorted(entries, key=lambda entry: digest(entry.name))


def _opened(entries: list[Entry]) -> list[Entry]:
    """The entries, with each archive's members in its place."""
    result = []
    for entry in entries:
        if not files.is_archive(entry.file):
            result.append(entry)
            continue
        for file, size in files.members(entry.file.path).items():
            if not any(_is_hidden(part) or _is_foreign(part) for part in file.member.split("/")):
                result.append(Entry(f"{entry.name}/{file.member}", file, size))
    return result


def _in_folder(root: Path, column: str | None) -> Selection:
    """An archive beside more text than it could hold is most often the download that this text was unpacked from."""
    entries = walk(root)
    archives = [entry for entry in entries if files.is_archive(entry.file)]
    found = selection.of_folder([entry for entry in entries if not files.is_archive(entry.file)], column)
    if selection.size(archives) > selection.size(found.train + found.val):
        return selection.of_folder(_opened(entries), column)
    if archives:
        found.skipped["archives beside other text"] = archives
    return found


def paths_of(name: str) -> list[Path]:
    """What a name stands for, which must exist."""
    matches = sorted(glob.glob(name, recursive=True)) if _is_glob(name) else [name]
    if not matches:
        raise UserError(f"{name}: no file matches. Check the pattern; ** reaches into subfolders.")
    if not os.path.exists(matches[0]):
        raise UserError(f"{name}: no such file or folder. --data takes paths, stdlib, c4 or a Hub id (owner/name).")
    paths = [Path(os.path.abspath(match)) for match in matches]
    return [path for path in paths if not ("**" in name and path.is_dir())]  # ** matches their files too


def _in_paths(paths: list[Path], column: str | None) -> Selection:
    """Several paths, in the order given."""
    root = Path(os.path.commonpath([path.parent for path in paths]))
    entries: dict[File, Entry] = {}  # a file that is named twice counts once
    skipped: dict[str, list[Entry]] = {}
    for path in paths:
        entry = Entry(path.relative_to(root).as_posix(), File(path), path.stat().st_size)
        if path.is_dir():
            inside = _in_folder(path, column)
        elif files.is_archive(entry.file):
            inside = selection.of_folder(_opened([entry]), column)
        else:
            inside = Selection([entry])
        for found in inside.train + inside.val:
            entries[found.file] = found._replace(name=Path(str(found.file)).relative_to(root).as_posix())
        for reason, some in inside.skipped.items():
            skipped.setdefault(reason, []).extend(some)
    result = selection.of_named_files(list(entries.values()), column)
    for reason, some in skipped.items():
        result.skipped.setdefault(reason, []).extend(some)
    return result


def find(source: Source, column: str | None) -> Selection:
    """The files of a source that is not on the Hub."""
    if parts(source) == ["stdlib"]:
        entries = walk(Path(sysconfig.get_path("stdlib")).resolve())
        return Selection([entry for entry in entries if _STDLIB.search(entry.name)])
    paths = [path for name in parts(source) for path in paths_of(name)]
    if len(paths) == 1 and paths[0].is_dir():
        found = _in_folder(paths[0].resolve(), column)
    else:
        found = _in_paths(paths, column) if paths else Selection([])
    if not found.train:
        for entry in found.skipped.get("not text", []):
            files.refuse_binary(entry.file, files.first_bytes(entry.file))
        only = "".join(f"; skipped {listed(some)} ({reason})" for reason, some in found.skipped.items())
        raise UserError(f"{label(source)} holds no text and no train.bin{only}. Name a file, or another --data.")
    return found


def shards(
    found: Selection, column: str | None, encoding: str | None, whole: bool = False, unbroken: Sequence[str] = ()
) -> Splits[Shard]:
    """A shard for each file. Only a source with a split of its own has any for validation."""

    def read(entries: list[Entry]) -> list[Shard]:
        return [partial(formats.read_file, e.file, e.rows, column, encoding, whole, unbroken) for e in entries]

    return Splits(read(found.train), read(found.val))


def listed(files: Iterable[Entry | Path]) -> str:
    names = sorted(file.name for file in files)
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")


def notes(found: Selection | None, columns: list[str]) -> list[str]:
    """What was read and what was not, in the form of a run's first lines."""
    lines = []
    if found:
        lines.append(f"files   {listed(found.train)}" + (f"; for validation {listed(found.val)}" if found.val else ""))
    if columns:
        lines.append(f"column  {', '.join(columns)}")
    if found:
        lines += [f"skipped {listed(entries)} ({reason})" for reason, entries in found.skipped.items()]
    return lines
