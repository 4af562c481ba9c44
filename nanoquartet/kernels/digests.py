"""A digest of some code and of all that it reaches, which comments, docstrings, layout and the Python do not change.

It is taken of the live objects: a function by its syntax, a number or a tensor by its value. So it does not matter
whether a change came from the file, from a later statement or from a notebook. None of the code is run.
"""

import ast
import ctypes
import dis
import functools
import hashlib
import linecache
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from operator import is_
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch import Tensor

_LIBRARIES = {"torch", "numpy", "nanoquartet", *sys.stdlib_module_names}  # what these define counts by its name alone
_PLAIN_TORCH = {"nanoquartet.kernels.full_precision", "nanoquartet.kernels.padding"}  # but these are part of a step

_syntax_of: dict[str, str] = {}  # a function's, by its bytecode


def _syntax(node: Any) -> str:
    """Like ast.dump, without docstrings, and without the empty fields that only some Pythons have."""
    if isinstance(node, list):
        parts = (part for part in node if not (isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant)))
        return f"[{', '.join(map(_syntax, parts))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [f"{name}={_syntax(value)}" for name, value in ast.iter_fields(node) if value not in (None, [])]
    return f"{type(node).__name__}({', '.join(fields)})"


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> str:
    """What a function does, wherever it stands in its file."""
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return repr([code.co_code, constants, code.co_names, code.co_varnames, code.co_argcount])


def read_source(file: str) -> None:
    """Learn which syntax gives which bytecode. A function that has other bytecode is not the one in the file."""
    linecache.checkcache(file)
    with suppress(SyntaxError):  # it is being edited
        tree = ast.parse("".join(linecache.getlines(file)))
        module = compile(tree, file, "exec", dont_inherit=True)
        compiled = {(code.co_name, code.co_firstlineno): code for code in _nested(module)}
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                if code := compiled.get((node.name, first_line)):
                    _syntax_of[_bytecode(code)] = _syntax(node)


@functools.cache
def _understood(code: CodeType) -> tuple[str, list[str], list[str]]:
    """Its syntax, or its bytecode if it has no source; the globals that it reads; and all names that it has."""
    bytecode = _bytecode(code)
    if bytecode not in _syntax_of:
        read_source(code.co_filename)
    instructions = [instruction for part in _nested(code) for instruction in dis.get_instructions(part)]
    read = {instruction.argval for instruction in instructions if instruction.opname == "LOAD_GLOBAL"}
    names = {name for part in _nested(code) for name in part.co_names}
    return _syntax_of.get(bytecode, bytecode), sorted(read), sorted(names)


class _Contents:
    """A tensor's, from its memory, since a write through `.data` leaves no other trace."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._address = tensor, tensor.data_ptr()
        size = tensor.untyped_storage().nbytes() if tensor.is_cpu else 0
        self._memory = (ctypes.c_char * size).from_address(tensor.untyped_storage().data_ptr())
        self.then = tensor.stride(), self._memory.raw

    def holds(self) -> bool:
        return self._tensor.data_ptr() == self._address and (self._tensor.stride(), self._memory.raw) == self.then


def _is_library(module: str | None) -> bool:
    return module not in _PLAIN_TORCH and str(module).partition(".")[0] in _LIBRARIES


def _home(value: Any) -> str | None:
    """The module that a function's code is from. functools.wraps gives a wrapper another `__module__`."""
    return value.__globals__.get("__name__") if isinstance(value, FunctionType) else getattr(value, "__module__", None)


class Reading:
    """Takes digests, and remembers what it read for them. `holds` then tells in microseconds that they still stand."""

    def __init__(self) -> None:
        self._items: tuple[list[Any], ...] = [], [], []  # tables, keys, and what was there
        self._attributes: tuple[list[Any], ...] = [], [], []  # likewise, for objects
        self._tensors: dict[int, _Contents] = {}
        self._read: set[tuple[int, str]] = set()

    def holds(self) -> bool:
        tables, keys, items = self._items
        owners, names, attributes = self._attributes
        return (
            all(map(is_, map(dict.get, tables, keys), items))
            and all(map(is_, map(getattr, owners, names, repeat(None)), attributes))
            and all(map(_Contents.holds, self._tensors.values()))
        )

    def get(self, owner: Any, name: str) -> Any:
        """A dict's item or an object's attribute, or None."""
        value = owner.get(name) if isinstance(owner, dict) else getattr(owner, name, None)
        if (id(owner), name) not in self._read:
            self._read.add((id(owner), name))
            columns = self._items if isinstance(owner, dict) else self._attributes
            for column, entry in zip(columns, (owner, name, value)):
                column.append(entry)
        return value

    def undecorated(self, value: Any) -> Any:
        """From under a decorator that is not the reader's. IPython reloads a wrapper by swapping what it encloses."""
        if not (hasattr(value, "__wrapped__") and _is_library(_home(value))):
            return value
        enclosed = [self.get(cell, "cell_contents") for cell in self.get(value, "__closure__") or ()]
        own = (each for each in enclosed if isinstance(each, FunctionType) and not _is_library(_home(each)))
        return next(own, value.__wrapped__)

    def digest(self, value: Any) -> str:
        return hashlib.sha256(repr(self._describe(value, [])).encode()).hexdigest()[:16]

    def _describe(self, value: Any, seen: list[int]) -> Any:
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, tuple):
            return [self._describe(part, seen) for part in value]
        if isinstance(value, functools.partial):
            return self._describe((value.func, value.args, tuple(value.keywords.items())), seen)
        if isinstance(value, Tensor):
            return value.dtype, self._tensors.setdefault(id(value), _Contents(value)).then
        if isinstance(value, ModuleType):
            return value.__name__
        if (inner := self.undecorated(value)) is not value:
            return self._describe(inner, seen)
        if not isinstance(value, FunctionType | type) or _is_library(_home(value)):
            return getattr(value, "__name__", type(value).__name__)  # so a table counts by its entry in use alone
        if id(value) in seen:
            return seen.index(id(value))
        seen.append(id(value))
        return self._describe(self._members(value) if isinstance(value, type) else self._parts(value), seen)

    def _members(self, kind: type) -> tuple[Any, ...]:
        """A Function's backward pass is left out: to call the class does not run it."""
        names = [name for name in vars(kind) if name in ("__post_init__", "__match_args__") or name[0] != "_"]
        return tuple((name, self.get(kind, name)) for name in sorted(names) if name != "backward")

    def _parts(self, function: FunctionType) -> tuple[Any, ...]:
        syntax, read, names = _understood(self.get(function, "__code__"))
        reached = [self.get(function.__globals__, name) for name in read]
        for module in [each for each in reached if isinstance(each, ModuleType) and not _is_library(each.__name__)]:
            reached += [self.get(vars(module), name) for name in names]
        enclosed = [self.get(cell, "cell_contents") for cell in function.__closure__ or ()]
        defaults = function.__defaults__ and self.get(function, "__defaults__")
        return syntax, defaults, *enclosed, *reached
