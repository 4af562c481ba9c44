"""PTX text to kernels: their parameters, variables, registers and instructions."""

import functools
import re
from collections import ChainMap
from dataclasses import dataclass, field


class Fault(RuntimeError):
    """The kernel or its launch broke a rule of the PTX ISA or of the driver."""


@dataclass(frozen=True)
class Register:
    index: int
    bits: int  # 1 for a predicate


@dataclass(frozen=True)
class Variable:
    name: str
    space: str
    align: int
    size: int  # 0 for dynamic shared memory
    initial: bytes


@dataclass
class Instruction:
    text: str
    guard: str | None  # "%p1" or "!%p1"
    name: str
    modifiers: list
    operands: list  # strings; a {vector} is a list of them
    scope: ChainMap = field(repr=False)  # name -> Register, Variable, a label's position, or a list of labels
    line: int = 0  # in the PTX
    source_lines: tuple = ()  # if the PTX has line information: its own line, then those that it was inlined at


@dataclass(eq=False, repr=False)  # pytest prints the arguments in a traceback, and would take minutes over this one
class Kernel:
    name: str
    params: list = field(default_factory=list)
    variables: list = field(default_factory=list)
    registers: list = field(default_factory=list)
    instructions: list = field(default_factory=list)
    max_threads: int = 1024
    required_threads: int | None = None
    cluster: int = 1  # blocks, along x


def type_bits(name):
    if name == "pred":
        return 1
    if minifloat := re.fullmatch(r"(u?)e(\d)m(\d)x2", name):
        return 2 * ((not minifloat[1]) + int(minifloat[2]) + int(minifloat[3]))
    return int(re.search(r"\d+", name)[0]) * (2 if name.endswith("x2") else 1)


def literal(text):
    """An immediate's value; for 0f and 0d floats, their bits."""
    return int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)


_VARIABLE = re.compile(
    r"\.(?P<space>param|shared|local|const|global)\s+(?:\.align\s+(?P<align>\d+)\s+)?\.(?P<type>[busf]\d+)\s+"
    r"(?:\.ptr\s*(?:\.\w+\s+)?\.align\s+\d+\s+)?(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<values>[^;]*))?"
)
_TOKEN = re.compile(r"\s*(?:(?P<brace>[{}])|\.loc\s(?P<place>.*)|(?P<label>[\w$]+)\s*:(?!:)|(?P<statement>[^;]*);)")
_STATEMENT = re.compile(r"(?:@(!?[%\w$]+)\s+)?([\w.:]+)\s*(.*)", re.S)


def _variable(match):
    width = type_bits(match["type"]) // 8
    count = 1 if match["count"] is None else int(match["count"] or 0)
    values = [literal(value) % 256**width for value in re.findall(r"-?\w+", match["values"] or "")]
    initial = b"".join(value.to_bytes(width, "little") for value in values)
    return Variable(match["name"], match["space"], int(match["align"] or width), width * count, initial)


def _declare_registers(kernel, scope, statement):
    kind, names = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", statement).groups()
    for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", names):
        for each in [f"{name}{i}" for i in range(int(count))] if count else [name]:
            scope[each] = Register(len(kernel.registers), type_bits(kind))
            kernel.registers.append(scope[each])


def _instruction(statement, scope, *lines):
    guard, opcode, rest = _STATEMENT.fullmatch(statement).groups()
    name, *modifiers = opcode.split(".")
    operands = re.findall(r"\{[^}]*\}|\[[^]]*\]|[^,]+", rest.replace(" ", ""))
    operands = [text[1:-1].split(",") if text[0] == "{" else text for text in operands]
    return Instruction(statement, guard, name, modifiers, operands, scope, *lines)


def _read_body(kernel, text, position, scope):
    """Read from the body's opening brace to its closing one. Inline assembly opens scopes of its own."""
    outermost, line = scope, 1 + text.count("\n", 0, position)
    places, source_lines = {}, ()  # (file, line, column) -> its source lines
    while token := _TOKEN.match(text, position):
        position, line = token.end(), line + token[0].count("\n")
        statement = " ".join((token["statement"] or "").split())
        if token["brace"]:
            scope = scope.new_child() if token["brace"] == "{" else scope.parents
            if len(scope.maps) == len(outermost.maps):
                return
        elif token["place"]:
            here, *caller = re.findall(r"\b(\d+) (\d+) (\d+)", token["place"])
            source_lines = places[here] = (here[1], *(places.get(caller[0], ()) if caller else ()))
        elif token["label"]:
            label = token["label"]
            scope[label] = len(kernel.instructions)
        elif statement.startswith(".reg"):
            _declare_registers(kernel, scope, statement)
        elif statement.startswith(".branchtargets"):
            scope[label] = statement.replace(",", " ").split()[1:]
        elif declared := _VARIABLE.match(statement):
            scope[declared["name"]] = _variable(declared)
            kernel.variables.append(scope[declared["name"]])
        elif statement and not statement.startswith(".pragma"):
            kernel.instructions.append(_instruction(statement, scope, line, source_lines))
    raise Fault(f"the body of {kernel.name} does not end")


def _kernel(text, entry, module_variables):
    kernel = Kernel(entry["name"], params=[_variable(match) for match in _VARIABLE.finditer(entry["params"])])
    for directive, sizes in re.findall(r"\.(maxntid|reqntid)\s+([\d, ]+)", entry["directives"]):
        kernel.max_threads = functools.reduce(int.__mul__, map(int, sizes.split(",")))
        kernel.required_threads = kernel.max_threads if directive == "reqntid" else None
    if cluster := re.search(r"\.reqnctapercluster\s+([\d, ]+)", entry["directives"]):
        kernel.cluster, *others = map(int, cluster[1].split(","))
        if set(others) - {1}:
            raise Fault(f"unknown instruction: {cluster[0]}, a cluster that extends along y or z")
    scope = ChainMap({variable.name: variable for variable in module_variables + kernel.params})
    _read_body(kernel, text, entry.end(), scope)
    code = " ".join(instruction.text for instruction in kernel.instructions)
    kernel.variables += [variable for variable in module_variables if variable.name in code]
    kernel.instructions.append(_instruction("ret", scope))
    return kernel


@functools.lru_cache(maxsize=32)
def parse(ptx):
    """name -> a function that gives the Kernel. A kernel is read when it is first asked for."""
    text = re.sub(r"//.*|/\*.*?\*/", "", ptx)
    outside = re.findall(r"^(?:\.(?:extern|visible|weak)\s+)?(\.(?:shared|const|global)\s[^;]*);", text, re.M)
    variables = [_variable(_VARIABLE.match(declaration)) for declaration in outside]
    entries = re.finditer(r"\.entry\s+(?P<name>[\w$]+)\s*\((?P<params>[^)]*)\)(?P<directives>[^{]*)", text)
    return {entry["name"]: functools.cache(functools.partial(_kernel, text, entry, variables)) for entry in entries}
