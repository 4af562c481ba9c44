"""Ctrl-C and SIGTERM, as requests to save and stop."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def deferred(note: Callable[[int], None]) -> Iterator[None]:
    """Within this, the first signal only calls note(its number). A second Ctrl-C quits at once."""

    def catch(number: int, frame: object) -> None:
        note(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with suppress(OSError):  # Ctrl-C also ends a `tee` that reads our output
            os.write(2, b"\nsaving after this step; Ctrl-C again quits at once\n")

    before = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
