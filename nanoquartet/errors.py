"""What can go wrong through no fault of the code. Each text is one line for the user: the cause, and the remedy."""

import functools
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class UserError(Exception):
    """Something that the user can mend: a file, a flag, a full disk. `quartet.data.DataError` is this class."""

    status = 1  # a command's exit status


class UsageError(UserError):
    """A bad flag, or flags that conflict."""

    status = 2


class Diverged(UserError):
    """A run's loss or gradient is no longer finite."""

    status = 3


class BackendError(RuntimeError):
    """A backend cannot run here. A compiler's log may follow the first line."""


@functools.cache
def say_once(line: str) -> None:
    print(line, file=sys.stderr)


def is_out_of_memory(error: BaseException) -> bool:
    """torch has a class for a full GPU, but its CPU allocator and the CUDA libraries raise a plain RuntimeError."""
    words = r"out of memory|can(no|')t allocate memory|not enough memory|bad_alloc|ALLOC_FAILED"
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(re.search(words, str(error), re.I))
    )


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
    """Within this, a value that a function refuses or a class that is not found came from the user's flags."""
    try:
        yield
    except (ValueError, ImportError) as error:
        raise UsageError(str(error)) from error
