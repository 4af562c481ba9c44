"""A row's fields, the same from any format. In a CSV file, a list is the text that Python or NumPy prints for it."""

import ast
import json
import re
from typing import Any

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NUMPYS_WORDS = r"[\w.]+\(|dtype=[^)]*"  # as in array(['a', 'b'], dtype=object)
_TOKEN = re.compile(rf"({_STRING})|{_NUMPYS_WORDS}|([\[\]{{}}:]|[^\s,()\[\]{{}}:]+)")


def _parsed(text: str) -> Any:
    """NumPy puts no commas in ['a' 'b'], which Python would read as one string. So this puts in all of its own."""
    try:
        return json.loads(text)
    except ValueError:
        tokens = [string or other for string, other in _TOKEN.findall(text) if string or other]
    source = ""
    for token in tokens:
        source += token if source[-1:] in "[{:" or token in "]}:" else f",{token}"
    try:
        return ast.literal_eval(source)
    except (ValueError, SyntaxError, TypeError):
        return text


class Fields:
    """Names match in any letter case. A field that is missing or of the wrong kind raises a ValueError."""

    def __init__(self, values: Any) -> None:
        if not isinstance(values, dict):
            raise ValueError(f"{values!r:.40} has no named fields")
        self._values: dict[str, Any] = {}
        for name, value in values.items():
            outer, dot, inner = str(name).strip().casefold().partition(".")  # flattened, as in choices.text
            if dot and isinstance(self._values.setdefault(outer, {}), dict):
                self._values[outer][inner] = value
            elif not dot and self._values.setdefault(outer, value) is not value:
                raise ValueError(f"two columns are named {outer}")

    def get(self, name: str) -> Any:
        return self._values.get(name.casefold())

    def nested(self, name: str) -> Any:
        value = self.get(name)
        return _parsed(value) if isinstance(value, str) and value.lstrip().startswith(("[", "{")) else value

    def text(self, name: str, may_be_empty: bool = False) -> str:
        value = self.get(name)
        if not isinstance(value, str):
            raise ValueError(f"{name} is {value!r:.40}, not a string")
        if not (value or may_be_empty):  # this is how a CSV file has a null
            raise ValueError(f"{name} is empty")
        return value

    def items(self, name: str, kinds: Any = str) -> list[Any]:
        """A list of two or more."""
        value = self.nested(name)
        if not isinstance(value, list) or len(value) < 2 or not all(isinstance(each, kinds) for each in value):
            raise ValueError(f"{name} is {value!r:.60}, not a list of choices")
        return value
