"""A digest of some code and of all that it reaches, which comments, docstrings, layout and the Python do not change.

It is taken of the live objects: a function by its syntax, a number or a tensor by its value. So it does not matter
whether a change came from the file, from a later statement or from a notebook. None of the code is run.
"""

import ast
import ctypes
import dis
import functools
import hashlib
import itertools
import linecache
import operator
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch import Tensor

LIBRARIES = {"torch", "numpy", "nanoquartet", *sys.stdlib_module_names}  # what these define counts by its name alone
_PLAIN_TORCH = {"nanoquartet.kernels.full_precision", "nanoquartet.kernels.grouping"}  # but these are part of a step
_TABLES = ("QUANTIZERS", "RECIPES")  # each counts by its entries in use alone
_BY_VALUE = str | int | float | tuple | Tensor | functools.partial | None

_syntax_of: dict[str, str] = {}  # a function's, by its bytecode
_statements: dict[str, list[ast.stmt]] = {}  # by file, those of its top level that define no function or class


def _syntax(node: Any) -> str:
    """Like ast.dump, without docstrings, and without the empty fields that only some Pythons have."""
    if isinstance(node, list):
        parts = (part for part in node if not (isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant)))
        return f"[{', '.join(map(_syntax, parts))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [f"{name}={_syntax(value)}" for name, value in ast.iter_fields(node) if value not in (None, [])]
    return f"{type(node).__name__}({', '.join(fields)})"


def of_syntax(tree: ast.Module) -> str:
    """Of a whole file, as it is written."""
    return hashlib.sha256(_syntax(tree).encode()).hexdigest()[:16]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> str:
    """A function's name and what it does, wherever it stands in its file."""
    constants = [_bytecode(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return repr([code.co_name, code.co_code, constants, code.co_names, code.co_varnames, code.co_argcount])


def read_source(file: str) -> None:
    """Learn which syntax gives which bytecode. A function that has other bytecode is not the one in the file."""
    linecache.checkcache(file)
    with suppress(SyntaxError):  # it is being edited
        tree = ast.parse("".join(linecache.getlines(file)))
        module = compile(tree, file, "exec", dont_inherit=True)
        compiled = {(code.co_name, code.co_firstlineno): code for code in _nested(module)}
        _statements[file] = [node for node in tree.body if not isinstance(node, ast.FunctionDef | ast.ClassDef)]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                if code := compiled.get((node.name, first_line)):
                    _syntax_of[_bytecode(code)] = _syntax(node)


@functools.cache
def _disassembled(code: CodeType) -> tuple[str, list[str], list[str]]:
    """Its bytecode; the globals that it reads, but for its counters, which it writes too; and all of its names."""
    if _bytecode(code) not in _syntax_of:
        read_source(code.co_filename)
    instructions = [instruction for part in _nested(code) for instruction in dis.get_instructions(part)]
    read = {instruction.argval for instruction in instructions if instruction.opname == "LOAD_GLOBAL"}
    written = {instruction.argval for instruction in instructions if instruction.opname == "STORE_GLOBAL"}
    names = {name for part in _nested(code) for name in part.co_names}
    return _bytecode(code), sorted(read - written), sorted(names)


@functools.cache
def _mentions(statement: ast.stmt, name: str) -> bool:
    return any(isinstance(node, ast.Name) and node.id == name for node in ast.walk(statement))


def _as_set_up(file: str, name: str) -> tuple[str, ...]:
    """The statements that mention a global. A list or a dict counts by these: it may hold knobs, or a growing log."""
    return tuple(_syntax(statement) for statement in _statements.get(file, []) if _mentions(statement, name))


def _called_to_set_up(file: str, name: str) -> list[str]:
    """The functions that those statements call by name."""
    nodes = [
        node for statement in _statements.get(file, []) if _mentions(statement, name) for node in ast.walk(statement)
    ]
    return [node.func.id for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]


def contents(tensor: Tensor) -> tuple[Any, bytes]:
    """From its memory, since a write through `.data` leaves no other trace."""
    storage = tensor.untyped_storage()
    return tensor.stride(), ctypes.string_at(storage.data_ptr(), storage.nbytes()) if tensor.is_cpu else b""


def _is_followed(value: Any) -> bool:
    """Whether this is a function, a class or a module whose code counts."""
    if isinstance(value, FunctionType):
        home = value.__globals__.get("__name__")  # functools.wraps gives a wrapper another `__module__`
    elif isinstance(value, type | ModuleType):
        home = getattr(value, "__module__", value.__name__)
    else:
        return False
    return home in _PLAIN_TORCH or str(home).partition(".")[0] not in LIBRARIES


class Reading:
    """Takes digests, and remembers what it read for them. `holds` then tells in microseconds that they still stand."""

    def __init__(self) -> None:
        self._values: dict[Any, tuple[list[Any], ...]] = {dict.get: ([], [], []), getattr: ([], [], [])}
        self._noted: set[tuple[int, str]] = set()
        self._tensors: dict[int, Any] = {}  # each with its contents
        self.texts: set[str] = set()  # the strings in what was read. One may name an entry of a table

    def holds(self) -> bool:
        for look_up, (owners, names, values) in self._values.items():  # every forward pass asks: so, no Python loop
            if not all(map(operator.is_, map(look_up, owners, names, itertools.repeat(None)), values)):
                return False
        return all(contents(tensor) == before for tensor, before in self._tensors.values())

    def get(self, owner: Any, name: str) -> Any:
        """A dict's item or an object's attribute, or None."""
        look_up: Any = dict.get if isinstance(owner, dict) else getattr
        value = look_up(owner, name, None)
        if (id(owner), name) not in self._noted:
            self._noted.add((id(owner), name))
            for column, entry in zip(self._values[look_up], (owner, name, value)):
                column.append(entry)
        return value

    def _enclosed(self, function: Any) -> list[Any]:
        cells = getattr(function, "__closure__", None) and self.get(function, "__closure__")
        return [self.get(cell, "cell_contents") for cell in cells or ()]

    def undecorated(self, wrapper: Any) -> Any:
        """IPython reloads a wrapper by swapping what it encloses, so that comes first."""
        return next(filter(_is_followed, self._enclosed(wrapper)), getattr(wrapper, "__wrapped__", wrapper))

    def digest(self, value: Any) -> str:
        return hashlib.sha256(repr(self._describe(value, [])).encode()).hexdigest()[:16]

    def _describe(self, value: Any, seen: list[int]) -> Any:
        if isinstance(value, str):
            self.texts.add(value)
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, tuple):
            return [self._describe(part, seen) for part in value]
        if isinstance(value, functools.partial):
            return self._describe((value.func, value.args, tuple(value.keywords.items())), seen)
        if isinstance(value, Tensor):
            self._tensors[id(value)] = value, contents(value)
            return value.dtype, contents(value)
        if id(value) in seen:
            return seen.index(id(value))
        if _is_followed(value) and not isinstance(value, ModuleType):
            seen.append(id(value))
            return self._describe(self._members(value) if isinstance(value, type) else self._parts(value), seen)
        if hasattr(value, "__wrapped__"):
            return "decorated", self._describe(self.undecorated(value), seen)
        if callable(value) and _is_followed(type(value)):  # a quantizer that is an object
            knobs = [name for name, each in getattr(value, "__dict__", {}).items() if isinstance(each, _BY_VALUE)]
            seen.append(id(value))
            call = self.get(type(value), "__call__")
            return self._describe((type(value), call, *(self.get(value, name) for name in knobs)), seen)
        return getattr(value, "__name__", type(value).__name__)

    def _members(self, kind: type) -> tuple[Any, ...]:
        """A Function's backward pass is left out: to call the class does not run it."""
        names = [name for name in vars(kind) if name in ("__post_init__", "__match_args__") or name[0] != "_"]
        return tuple((name, self.get(kind, name)) for name in sorted(names) if name != "backward")

    def _parts(self, function: FunctionType) -> tuple[Any, ...]:
        bytecode, read, names = _disassembled(self.get(function, "__code__"))
        self.texts |= {each for code in _nested(function.__code__) for each in code.co_consts if isinstance(each, str)}
        reached = [self.get(function.__globals__, name) for name in read]
        for name, value in zip(read, reached.copy()):
            if not isinstance(value, _BY_VALUE) and not hasattr(value, "__name__") and name not in _TABLES:
                file = function.__code__.co_filename
                reached += type(value), _as_set_up(file, name)
                reached += [self.get(function.__globals__, each) for each in _called_to_set_up(file, name)]
        for module in [each for each in reached if isinstance(each, ModuleType) and _is_followed(each)]:
            reached += [self.get(vars(module), name) for name in names if name in vars(module)]
        defaults = function.__defaults__ and self.get(function, "__defaults__")
        return _syntax_of.get(bytecode, bytecode), defaults, *self._enclosed(function), *reached
