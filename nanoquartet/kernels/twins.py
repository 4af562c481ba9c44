"""A step of quartet.py is plain torch, and has a twin in ops.py that launches a kernel.

The twin runs only while the step, and all that it reaches, is the code that the kernels were written for.
recorded.json has the digests of that code, and `python build.py --record` writes it.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch

from nanoquartet.kernels import digests, ops
from nanoquartet.kernels.packed import METHODS, Packed

RECORD = Path(__file__).with_name("recorded.json")
_Step = TypeVar("_Step", bound=Callable[..., Any])

source: dict[str, Any] = {}  # quartet.py's globals
unedited: dict[str, Any] = {}  # by name, the steps and the quantizers that are as recorded
_reading: digests.Reading | None = None  # of what `unedited` rests on

# ---- Each twin takes its step's arguments. It gives None for those that no kernel takes


def _has_kernel(method: str, target: str, signs: Any) -> bool:
    readable = signs is None or (signs.dtype is torch.float32 and signs.shape == (32,) and signs.is_contiguous())
    return readable and target != "reference" and method in unedited


def _are_packed(a: Any, b: Any) -> bool:
    return type(a) is Packed and type(b) is Packed and a.target == b.target and a.shape[-1] == b.shape[-1]


def _quantize(x: Any, method: str, target: str, signs: Any = None) -> Any:
    return ops.quantize(x, method, target, signs) if _has_kernel(method, target, signs) else None


def _quantize_both(x: Any, method: str, target: str, signs: Any) -> Any:
    return ops.quantize_both(x, method, target, signs) if _has_kernel(method, target, signs) else None


def _requantize(q: Any, method: str, target: str, signs: Any) -> Any:
    return ops.requantize(q, method, signs) if _has_kernel(method, target, signs) and type(q) is Packed else None


def _gemm(a: Any, b: Any, dtype: Any) -> Any:
    return ops.gemm(a, b, dtype) if _are_packed(a, b) else None


def _gradient(a: Any, b: Any, of: Any, dtype: Any) -> Any:
    return ops.gemm(a, b, dtype, unrotate=of) if _are_packed(a, b) and type(of) is Packed else None


STEPS: dict[str, Any] = {step.__name__: step for step in (_quantize, _quantize_both, _requantize, _gemm, _gradient)}


def twin(plain: _Step) -> _Step:
    """Marks a step that a kernel does too, as long as the step is not edited."""
    name = plain.__name__

    @functools.wraps(plain)
    def step(*args: Any, **kwargs: Any) -> Any:
        result = STEPS[name](*args, **kwargs) if unedited.get(name) is plain else None
        return plain(*args, **kwargs) if result is None else result

    return step  # type: ignore[return-value]


# ---- What has been edited


def watch(names: dict[str, Any]) -> None:
    """quartet.py hands in its globals. Its text is read now, before an editor can change it."""
    global source, _reading
    source, _reading = names, None
    digests.read_source(names["__file__"])


@functools.cache
def _recorded() -> dict[str, str]:
    return json.loads(RECORD.read_bytes())


def _find(name: str, reading: digests.Reading) -> Any:
    """A step, a method's quantizer, or all of the "forward pass" or the "backward pass" but for the quantizers."""
    if name == "forward pass":
        return reading.get(reading.get(source, "QuartetLinear"), "forward")
    if name == "backward pass":
        return reading.get(reading.get(source, "_Quartet"), "backward")
    return reading.get(source, name) if name in STEPS else reading.get(reading.get(source, "QUANTIZERS"), name)


def _digest(name: str) -> str:
    reading = digests.Reading()
    return reading.digest(_find(name, reading))


def edits(*names: str) -> dict[str, str]:
    """The digests of those that are not as recorded. So a run of unedited code stores none, in any release."""
    return {name: digest for name in names if (digest := _digest(name)) != _recorded().get(name)}


@torch.compiler.assume_constant_result
def refresh() -> None:
    """Bring `unedited` up to date."""
    global _reading
    if _reading and _reading.holds():
        return
    reading = digests.Reading()
    for name in *STEPS, *METHODS:
        found = _find(name, reading)
        if reading.digest(found) == _recorded().get(name):
            unedited[name] = reading.undecorated(found)
        else:
            unedited.pop(name, None)
    _reading = reading


def present_record() -> str:
    """What recorded.json holds, if the kernels were written for quartet.py as it is now."""
    names = [*STEPS, *source["QUANTIZERS"], "forward pass", "backward pass"]
    return json.dumps({name: _digest(name) for name in names}, indent=2) + "\n"
