"""The rows of JSON: objects or strings, one after another or in an array, laid out in any way."""

import json
import re
from collections.abc import Iterator
from typing import Any

from nanoquartet.corpus.columns import Row
from nanoquartet.corpus.files import File, read_text
from nanoquartet.errors import UserError

_DECODER = json.JSONDecoder(strict=False)  # people leave raw tabs in strings
_BETWEEN_ROWS = re.compile(r"[\s\ufeff,]*")  # files joined by `cat` keep their byte-order marks


class _Window:
    """The part of a file that is being decoded. It holds little more than one row."""

    def __init__(self, file: File, encoding: str | None) -> None:
        self._blocks = read_text(file, encoding, block=1 << 16)
        self._text, self._at = "", 0
        self._file, self._line = file, 1

    @property
    def place(self) -> str:
        return f"{self._file}, line {self._line}"

    def advance(self, count: int) -> None:
        self._line += self._text.count("\n", self._at, self._at + count)
        self._at += count

    def _read_more(self) -> bool:
        """Double what is unread, so that a long row is decoded only a few times. False at the file's end."""
        unread = self._text[self._at :]
        more = "".join(next(self._blocks, "") for _ in range(1 + (len(unread) >> 16)))
        if more:
            self._text, self._at = unread + more, 0
        return bool(more)

    def next_character(self) -> str:
        """The first of the next row or bracket, or "" at the file's end."""
        while True:
            gap = _BETWEEN_ROWS.match(self._text, self._at)
            self.advance(len(gap[0]) if gap else 0)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def decode(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut_by_window = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 16
                if cut_by_window and self._read_more():
                    continue
                near = self._text[max(self._at, error.pos - 20) : error.pos + 20]
                cause = f"{self.place}: broken JSON ({error.msg.removesuffix(' at')}, near {near!r})"
                raise UserError(f"{cause}. Mend or remove the row that starts on this line.") from None
            self.advance(end - self._at)
            return value


def _table(value: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The rows of an object that is a whole table, in the forms of pandas' to_json."""
    rows = {type(row) for row in value["data"]} if isinstance(value.get("data"), list) else None
    if rows == {list} and {"columns", "data"} <= value.keys() <= {"columns", "index", "data"}:
        return [dict(zip(value["columns"], cells)) for cells in value["data"]]
    if rows == {dict} and value.keys() == {"schema", "data"}:
        return value["data"]
    if not value or not all(isinstance(each, dict) and each for each in value.values()):
        return None
    if all(map(str.isdigit, value)):
        return list(value.values())
    index = next(iter(value.values()))
    if all(map(str.isdigit, index)):
        return [{name: cells.get(row) for name, cells in value.items()} for row in index]
    return None


def read(file: File, column: str | None, encoding: str | None) -> Iterator[Row]:
    window = _Window(file, encoding)
    in_array = False
    while character := window.next_character():
        if character == ("]" if in_array else "["):
            in_array = not in_array
            window.advance(1)
            continue
        place = window.place
        value = window.decode()
        if isinstance(value, dict) and not in_array and (table := _table(value)) and not window.next_character():
            yield from (Row(f"{file}, row {number}", fields) for number, fields in enumerate(table, 1))
        elif isinstance(value, dict):
            yield Row(place, value)
        elif isinstance(value, str | None):
            yield Row(place, {column or "text": value})
        else:
            raise UserError(f"{place}: a row is neither a JSON object nor a string. Mend or remove it.")
    if in_array:
        raise UserError(f"{window.place}: the JSON array never closes. Check that the file is whole.")
