"""Which column of a table holds the text, and the documents in it."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from nanoquartet.errors import UserError

_USUAL = ("text", "content", "messages", "conversations")
_SAMPLE_ROWS = 20


class Row(NamedTuple):
    place: str  # for messages, such as "a.jsonl, line 7"
    fields: dict[str, Any]


class Piece(NamedTuple):
    text: str
    ends_document: bool
    column: str | None = None  # that it comes from


def is_wanted(name: str, column: str | None) -> bool:
    """Whether a column has the name that the user gave, or else a usual one. Letter case does not count."""
    wanted = [column.strip().casefold()] if column else _USUAL
    return name.strip().casefold() in wanted


def _text(value: Any) -> str | None:
    """A string as it is, or what the messages of a chat say, one after another. None if it is neither."""
    if value is None or isinstance(value, str):
        return value or ""
    if not isinstance(value, list) or not all(isinstance(message, dict) for message in value):
        return None
    said = []
    for message in value:
        key = next((key for key in ("content", "value", "text") if message.get(key) is not None), None)
        if key is None and not {"role", "type"} & set(message):  # a tool call or a picture may say nothing
            return None
        text = _text(message[key]) if key else ""  # the content can be a list of parts in turn
        if text is None:
            return None
        said.append(text)
    return "\n".join(filter(None, said))


def _choose(sample: list[Row], column: str | None) -> str:
    place, fields = sample[0]
    if (column or "text") in fields:
        return column or "text"
    matches = [name for name in fields if is_wanted(name, column or "text")]
    matches = matches or [name for name in fields if is_wanted(name, column)]
    if not (matches or column):  # the only column of words. Its name must be one word, or it may be a missing header
        texts = {name: "\n".join(_text(row.fields.get(name)) or "" for row in sample) for name in fields}
        wordy = [name for name in texts if re.search(r"[^\W\d_]", texts[name])]
        if len(wordy) == 1 and wordy[0].isidentifier() and " " in texts[wordy[0]]:
            return wordy[0]
    if len(matches) == 1:
        return matches[0]
    cause = f"there is no column {column!r}" if column and not matches else "cannot tell which column holds the text"
    raise UserError(f"{place}: {cause}. Its columns are {_listed(fields)}: name one with --column.")


def _listed(fields: dict[str, Any]) -> str:
    return str([name[:40] for name in islice(fields, 30)])


def documents(rows: Iterable[Row], column: str | None) -> Iterator[Piece]:
    """The text of each row that has any. The first rows decide the column, unless the user names it."""
    rows = iter(rows)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        return
    name = _choose(sample, column)
    for place, fields in chain(sample, rows):
        text = _text(fields[name]) if name in fields else None
        if text is None:
            cause = f"{place}: no text in {name!r} among its columns {_listed(fields)}"
            raise UserError(f"{cause}. Mend this row, or name another column with --column.")
        if text:
            yield Piece(text, True, name)
