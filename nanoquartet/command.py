"""What every command shares: its parser, its device, how it prints, and how it ends."""

import argparse
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import torch

import quartet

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
LINEAR_HELP = "the layer that the run was trained with, as module:Class. Its code is run only if you name it"


class UserError(Exception):
    """Something that the user can mend: a file, a flag, a full disk. Its text gives the cause and the remedy."""

    status = 1  # a command's exit status


class UsageError(UserError):
    """A bad flag, or flags that conflict."""

    status = 2


def is_out_of_memory(error: BaseException) -> bool:
    """torch has a class for a full GPU, but its CPU allocator and the CUDA libraries raise a plain RuntimeError."""
    words = r"out of memory|can(no|')t allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"
    if isinstance(error, RuntimeError):
        return bool(re.search(words, str(error), re.IGNORECASE))
    return isinstance(error, MemoryError)


@contextmanager
def explain(what: str, remedy: str, kind: type[Exception] = Exception) -> Iterator[None]:
    """Turn a library's exception into a UserError: "what (the library's words). remedy"."""
    try:
        yield
    except UserError:
        raise
    except kind as error:
        if is_out_of_memory(error):  # the remedy would mislead
            raise
        words = " ".join(str(error).split())[:200] or type(error).__name__
        raise UserError(f"{what} ({words}). {remedy}") from error


@contextmanager
def bad_flags() -> Iterator[None]:
    """Within this, a value that a function refuses, or a class that is not found, came from the user's flags."""
    try:
        yield
    except (ValueError, ImportError) as error:
        raise UsageError(str(error)) from error


@contextmanager
def command(out_of_memory: str = "Use a smaller model or batch, or a larger machine.") -> Iterator[None]:
    """Decorates a main(). What the user can mend ends it with one line. A fault in code keeps its traceback."""
    try:
        yield
    except (UserError, OSError, quartet.BackendError) as error:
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
        sys.exit(f"error: out of memory. {out_of_memory}")


def _decimal(text: str) -> Decimal:
    """1000, 1_000, 1e3 or 1k, exactly."""
    multiple = {"k": 10**3, "m": 10**6, "b": 10**9, "t": 10**12}.get(text[-1:].lower())
    try:
        return Decimal(text[:-1]) * multiple if multiple else Decimal(text)
    except ArithmeticError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 1000, 0.5, 1e3 or 10k") from None


def number(kind: type, least: float) -> Callable[[str], Any]:
    """The type of a flag that takes a finite int or float, from `least` up."""

    def number(text: str) -> Any:  # argparse names this function in its messages
        value = _decimal(text)
        if not (value.is_finite() and least <= float(value) < math.inf):
            raise argparse.ArgumentTypeError(f"{text} is not a finite number of at least {least}")
        if kind is int and value != int(value):
            raise argparse.ArgumentTypeError(f"{text} is not a whole number")
        return kind(value)

    return number


class Parser(argparse.ArgumentParser):
    """It also takes flags as nanoGPT's users type them: --n_layer=3, --steps 1e3, --compile=False, --out=~/run."""

    def __init__(self, description: str | None, aliases: Mapping[str, str] | None = None, **options: Any) -> None:
        """`aliases` gives other programs' names for our flags, which --help leaves out."""
        super().__init__(description=description, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.aliases = aliases or {}
        self.register("type", int, number(int, -math.inf))
        self.register("type", Path, lambda text: Path(os.path.expanduser(text)))

    def respelled(self, word: str) -> str:
        name, equals, value = word.partition("=")
        if not re.fullmatch(r"--[A-Za-z][\w-]*", name):
            return word
        name = name.lower().replace("_", "-")
        name = self.aliases.get(name, name)
        if isinstance(self._option_string_actions.get(name), argparse.BooleanOptionalAction):
            switched = {"true": name, "false": "--no-" + name.removeprefix("--")}
            return switched.get(value.lower(), name + equals + value)
        return name + equals + value

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = sys.argv[1:] if args is None else args
        return super().parse_known_args([self.respelled(word) for word in words], namespace)

    def _get_value(self, action: argparse.Action, arg_string: str) -> Any:
        choices = {str(choice).lower(): str(choice) for choice in action.choices or ()}  # in any letter case
        return super()._get_value(action, choices.get(arg_string.lower(), arg_string))

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see --help)\n")  # one line, without the screenful of usage


def show(text: str) -> None:
    """Print on any console: control characters, which could drive it, and what it cannot encode become "?"."""
    encoding = sys.stdout.encoding or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    print(text.encode(encoding, errors="replace").decode(encoding), flush=True)


def note(text: str) -> None:
    """A remark beside a command's output. Under torchrun, only the first rank makes it."""
    if os.environ.get("RANK", "0") == "0":
        print(f"note: {text}", file=sys.stderr, flush=True)


def progress(items: Iterable[Any] | None = None, **options: Any) -> "tqdm":
    """Every progress bar. It takes tqdm's options."""
    from tqdm import tqdm  # `build.py --check` runs without it

    seconds = 0.2 if sys.stderr.isatty() else 10  # a file keeps every redrawn line
    return tqdm(items, mininterval=seconds, **options)


def choose_device(name: str | None, local_rank: int = 0) -> torch.device:
    """The device that --device names, or else a GPU if torch has one."""
    if not name:
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cpu" and shutil.which("nvidia-smi") and "CUDA_VISIBLE_DEVICES" not in os.environ:
            cause = "finds no NVIDIA card that it can use" if torch.version.cuda else "is built without CUDA"
            note(f"using the CPU: torch {torch.__version__} {cause}. See https://pytorch.org/get-started/locally")
    name = name.lower()
    with explain(f"torch cannot use the device {name}", "Try --device cpu."):
        device = torch.empty(0, device=f"cuda:{local_rank}" if name == "cuda" else name).device
    if device.type == "cpu":
        from nanoquartet.cpu import keep_freed_memory

        keep_freed_memory()
    return device
