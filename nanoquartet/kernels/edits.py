"""Sees, in microseconds, that a module has been changed at run time, as from a notebook."""

import ctypes
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType
from typing import Any

from torch import Tensor


def _reads(value: Any, home: str) -> Iterator[Callable[[], Any]]:
    """Ways to read what can change inside a value. A function from elsewhere has a module of its own to depend on."""
    if isinstance(value, staticmethod):
        value = value.__func__
    if isinstance(value, FunctionType):
        yield partial(getattr, value, "__code__")  # IPython's autoreload swaps these two
        yield partial(getattr, value, "__defaults__")
        if value.__module__ != home:
            yield from (partial(value.__globals__.get, name) for name in value.__code__.co_names)
            yield from (partial(getattr, cell, "cell_contents", None) for cell in value.__closure__ or ())
    elif isinstance(value, dict) or (isinstance(value, type) and value.__module__ == home):
        table = value if isinstance(value, dict) else vars(value)
        for key in [key for key in table if not str(key).startswith("__")]:
            yield partial(table.get, key)
            yield from () if isinstance(table[key], dict | type) else _reads(table[key], home)


class Snapshot:
    """Of a module's globals, and of what its functions, classes, tables and small tensors hold."""

    def __init__(self, names: dict[str, Any]) -> None:
        own = {name: value for name, value in names.items() if not name.startswith("__")}
        self._reads = [partial(names.get, name) for name in own]
        self._reads += [read for value in own.values() for read in _reads(value, names["__name__"])]  # type: ignore[misc]
        self._values = [read() for read in self._reads]
        self._tensors = [t for t in self._values if isinstance(t, Tensor) and t.is_cpu and 0 < t.numel() <= 4096]
        self._bytes = self._read_bytes()

    def _read_bytes(self) -> list[bytes]:
        """A write through `.data` leaves no other trace."""
        storages = [tensor.untyped_storage() for tensor in self._tensors]
        return [ctypes.string_at(storage.data_ptr(), storage.nbytes()) for storage in storages]

    def ignore_changes(self) -> None:
        """Stop watching what has changed so far: a counter, say, that the module's own code keeps."""
        steady = [(read, value) for read, value in zip(self._reads, self._values) if read() is value]
        self._reads, self._values = [read for read, _ in steady], [value for _, value in steady]
        self._tensors = [t for t, now, then in zip(self._tensors, self._read_bytes(), self._bytes) if now == then]
        self._bytes = self._read_bytes()

    def holds(self) -> bool:
        for read, value in zip(self._reads, self._values):
            if read() is not value:
                return False
        return self._read_bytes() == self._bytes
