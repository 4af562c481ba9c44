"""The files that --data names: the standard library, or files, folders, archives and globs."""

import glob
import hashlib
import json
import os
import re
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from nanoquartet.corpus import files, formats, selection
from nanoquartet.corpus.files import File
from nanoquartet.corpus.selection import Selection
from nanoquartet.errors import UserError

BUILT_IN = ("stdlib", "c4")
TOKEN_ENDINGS = (".bin", ".npy", ".idx")
# The standard library without others' code, generated tables, and the parts that distributions package separately.
_SKIPPED = "idle|tk|turtle|lib2to3|distutils|ensurepip|encodings|pydoc_data|config-|_sysconfig|sitecustomize"
_STDLIB = re.compile(rf"^(?!{_SKIPPED}|.*\btests?/).*\.py$")
_TOOLS = ("__pycache__", "__MACOSX", "node_modules")  # folders that are some tool's, and not their owner's
# Release 0.1.0 took these files of a folder, and these for rows. It read any other file as plain text.
_OLD_TEXT = re.compile(r"(?<!\bmeta)\.json$|\.(txt|text|md|rst|jsonl|ndjson|parquet)$|\.(txt|jsonl?|ndjson)\.gz$", re.I)
_OLD_ROWS = re.compile(r"\.(json|jsonl|ndjson|parquet)(\.gz)?$", re.I)

Source = str | Sequence[str]  # as --data takes it: one name, or several paths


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
    names = []
    for name in parts(source):
        if _is_glob(name):
            name = os.path.join(glob.escape(os.getcwd()), name)
        elif os.path.exists(name) and name not in BUILT_IN:
            name = os.path.abspath(name)
        names.append(name)
    return names[0] if len(names) == 1 else names


def is_on_hub(name: str) -> bool:
    """owner/name[:config], unless it looks more like a mistyped path."""
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*/[\w.-]+(:.+)?", name):
        return False
    file = File(Path(name))
    has_ending = file.suffix in (*formats.ROW_FORMATS, *selection.PROSE, *TOKEN_ENDINGS) or file.is_archive
    return not has_ending and not os.path.isdir(name.split("/")[0])


def _is_left_out(name: str, tools: Sequence[str] = _TOOLS) -> bool:
    is_hidden = name.startswith(".") and name not in (".", "..")
    return is_hidden or name.endswith("-packages") or name in tools


def _walk(root: Path, tools: Sequence[str] = _TOOLS) -> list[File]:
    """A folder's files in the order of a hash of their names, so that any first part is a fair sample."""
    found = []
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if not _is_left_out(name, tools)]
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
    found = []
    for member, (size, _) in files.members(file.path).items():
        if not any(map(_is_left_out, member.split("/"))):
            found.append(File(file.path, member, f"{file.name}/{member}", size))
    return found


def _in_folder(root: Path, column: str | None) -> Selection:
    """An archive beside more text than it could hold is most often the download that this text was unpacked from."""
    inside = _walk(root)
    archives = [file for file in inside if file.is_archive]
    found = selection.of_folder([file for file in inside if not file.is_archive], column)
    if selection.size(archives) > selection.size(found.train + found.val):
        return selection.of_folder([each for file in inside for each in _unpacked(file)], column)
    found.skipped |= dict.fromkeys(archives, "archives beside other text")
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


def _in_paths(paths: list[Path], column: str | None, typed: set[Path]) -> Selection:
    """Several paths, in the order given. Those that were not `typed` came from a pattern."""
    root = Path(os.path.commonpath([path.parent for path in paths]))
    named: dict[str, File] = {}  # a file that is named twice counts once
    skipped: dict[File, str] = {}
    for path in paths:
        file = File(path, name=path.relative_to(root).as_posix(), size=path.stat().st_size)
        if path.is_dir():
            inside = _in_folder(path, column)
        else:
            inside = selection.of_folder(_unpacked(file), column) if file.is_archive else Selection([file])
        for each in inside.train + inside.val:
            named[str(each)] = each._replace(name=Path(str(each)).relative_to(root).as_posix())
        skipped |= inside.skipped
    found = selection.of_named_files(list(named.values()), column, typed)
    found.skipped |= skipped
    return found


def old_rows(file: File) -> formats.Reader | None:
    return formats.ROW_FORMATS[file.suffix] if _OLD_ROWS.search(file.path.name) else None


def _as_first_released(root: Path) -> Selection:
    """So that the runs of release 0.1.0 resume on their own tokens. No new run comes here."""
    if root.is_dir():
        found = [file for file in _walk(root, tools=()) if _OLD_TEXT.search(file.name)]
        found.sort(key=lambda file: digest(file.name))
    else:
        found = [File(root, name=root.name, size=root.stat().st_size)]
    found = [file._replace(rows=old_rows(file), checked=False) for file in found]
    return selection.split_by_name(Selection(found), test_counts=False)


def find(source: Source, column: str | None, reader: int) -> Selection | None:
    """A source's files, or None if it is on the Hub."""
    first, *others = parts(source)
    if first == "stdlib" and not others:
        inside = _walk(Path(sysconfig.get_path("stdlib")).resolve())
        return Selection([file for file in inside if _STDLIB.search(file.name)])
    if is_on_hub(first) and not others:
        return None
    if reader == 1 and os.path.exists(first) and not others:
        return _as_first_released(Path(first).resolve())
    paths = [path for name in parts(source) for path in paths_of(name)]
    if len(paths) == 1 and paths[0].is_dir():
        found = _in_folder(paths[0].resolve(), column)
    else:
        typed = {Path(os.path.abspath(name)) for name in parts(source) if reader > 3}
        found = _in_paths(paths, column, typed) if paths else Selection([])
    if not found.train:
        for file, reason in found.skipped.items():
            if reason == "not text":
                files.refuse_binary(file, files.first_bytes(file))
        only = "".join(f"; {line}" for line in found.notes()[1:])
        raise UserError(f"{label(source)} holds no text and no train.bin{only}. Name a file, or another --data.")
    return found
