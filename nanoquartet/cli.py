"""What every command shares: its parser, how it prints, and how it ends."""

import argparse
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from nanoquartet.errors import BackendError, UserError, is_out_of_memory

if TYPE_CHECKING:
    from tqdm import tqdm

DEVICE_HELP = "cpu, cuda, cuda:1, ... (default: a GPU if there is one)"
BACKEND_HELP = "what runs the quantized GEMMs (default: auto)"
DATA_HELP = "stdlib, c4, a Hub id (owner/name[:config]), or files, folders, archives and globs"
TOKENIZER_HELP = "a tiktoken encoding like gpt2, a tokenizer.json or its folder, or a Hub id"
COLUMN_HELP = "the column that holds a row's text (default: text, content or messages, in any letter case)"
ENCODING_HELP = "of files with no byte-order mark, like cp1252 (default: UTF-8)"
SPECIAL_HELP = "read a control token's name, such as <|im_end|>, as that token and not as text"
MODEL_HELP = "a run's folder or its best.pt, or a Hugging Face Llama's folder or Hub id"

_MULTIPLES = {"k": 10**3, "m": 10**6, "b": 10**9, "t": 10**12}
_SWITCHED = {"true": "--", "yes": "--", "1": "--", "false": "--no-", "no": "--no-", "0": "--no-"}


def _decimal(text: str) -> Decimal:
    """1000, 1_000, 1e3 or 1k, exactly."""
    multiple = _MULTIPLES.get(text[-1:].lower())
    try:
        return Decimal(text[:-1]) * multiple if multiple else Decimal(text)
    except ArithmeticError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 1000, 0.5, 1e3 or 10k") from None


def _integer(text: str) -> int:
    value = _decimal(text)
    if not value.is_finite() or value != value.to_integral_value():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number")
    if value.adjusted() > 30:
        raise argparse.ArgumentTypeError(f"{text} is too large")
    return int(value)


def number(kind: type, least: float) -> Callable[[str], Any]:
    """The type of a flag that takes a finite int or float, from `least` up."""

    def number(text: str) -> Any:  # argparse names this function in its messages
        value = _integer(text) if kind is int else float(_decimal(text))
        if not least <= value < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a finite number of at least {least}")
        return value

    return number


def _choice(choices: list[str], text: str) -> str:
    """The choice that `text` spells in any letter case. argparse refuses what is none."""
    by_spelling = {choice.lower().replace("_", "-"): choice for choice in choices}
    return text if text in choices else by_spelling.get(text.lower().replace("_", "-"), text)


class Parser(argparse.ArgumentParser):
    """It takes flags as people type them: --n_layer=3, --steps 1e3, --fwd QuEST, --compile=False, --out=~/run."""

    def __init__(self, description: str | None, aliases: Mapping[str, str] | None = None, **options: Any) -> None:
        """`aliases` gives other programs' names for our flags, which --help leaves out."""
        super().__init__(description=description, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self._aliases = aliases or {}
        self.register("type", int, _integer)
        self.register("type", Path, lambda text: Path(os.path.expanduser(text)))

    def _respelled(self, word: str) -> str:
        name, equals, value = word.partition("=")
        if not re.fullmatch(r"--[A-Za-z][\w-]*", name):
            return word
        name = name.lower().replace("_", "-")
        name = self._aliases.get(name, name)
        is_switch = isinstance(self._option_string_actions.get(name), argparse.BooleanOptionalAction)
        if is_switch and value.lower() in _SWITCHED and not name.startswith("--no-"):
            return _SWITCHED[value.lower()] + name.removeprefix("--")
        return name + equals + value

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        for action in self._actions:
            if action.choices and action.type in (None, str):
                action.type = partial(_choice, list(action.choices))
        words = sys.argv[1:] if args is None else args
        return super().parse_known_args([self._respelled(word) for word in words], namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see --help)\n")  # one line, without the screenful of usage


def show(text: str) -> None:
    """Print on any console: control characters, which could drive it, and what it cannot encode become "?"."""
    encoding = sys.stdout.encoding or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    print(text.encode(encoding, errors="replace").decode(encoding), flush=True)


def progress(items: Iterable[Any] | None = None, **options: Any) -> "tqdm":
    """Every progress bar. It takes tqdm's options."""
    from tqdm import tqdm  # `build.py --check` runs without it

    seconds = 0.2 if sys.stderr.isatty() else 10  # a file keeps every redrawn line
    return tqdm(items, mininterval=seconds, **options)


@contextmanager
def command(out_of_memory: str = "Use a smaller model or batch, or a larger machine.") -> Iterator[None]:
    """Decorates a main(). What the user can mend ends it with one line, and no traceback."""
    try:
        yield
    except (UserError, BackendError, OSError) as error:
        status = getattr(error, "status", 1)
        if status == 1:
            sys.exit(f"error: {error}")
        print(f"error: {error}", file=sys.stderr)
        sys.exit(status)
    except KeyboardInterrupt:
        sys.exit(130)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        device = "GPU " if re.search("CUDA|CUBLAS|HIP", str(error)) else ""
        sys.exit(f"error: out of {device}memory. {out_of_memory}")
