"""A kernel stands in for a step of quartet.py only where it computes the same. This file keeps that verdict."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from nanoquartet.errors import BackendError, is_out_of_memory
from nanoquartet.kernels import probe
from nanoquartet.kernels.edits import Snapshot
from nanoquartet.kernels.packed import METHODS, Packed
from nanoquartet.kernels.probe import Source

STEPS = frozenset({"requantize", "quantize_both", "gemm", "gradient"})  # what the kernels do besides the METHODS
_EVERYTHING = STEPS.union(METHODS)


class _Verdict(NamedTuple):
    device: torch.device
    source: Source
    snapshot: Snapshot  # it stands until quartet.py changes
    differing: frozenset[str]


_verdicts: dict[Any, _Verdict] = {}  # by the loaded kernels
_distrusted: dict[str, frozenset[str]] = {}  # by target. torch.compile compiles again when this changes
_probing = threading.Lock()


def has(step: str, target: str) -> bool:
    """Whether a kernel does this step or method. The others, a user's own too, run in plain torch."""
    return target != "reference" and step in _EVERYTHING and step not in _distrusted.get(target, ())


def takes(step: str, first: Any, *others: Any) -> bool:
    """Whether a kernel does this step on these quantized matrices."""
    packed = all(isinstance(q, Packed) and q.target == first.target for q in (first, *others))
    return packed and has(step, first.target)


def trusted_blindly() -> bool:
    return os.environ.get("QUARTET_TRUST_KERNELS") == "1"


def _compare(source: Source, target: str, device: torch.device) -> frozenset[str]:
    def agree(kernels: frozenset[str], trial: Callable[..., bool], *arguments: Any) -> bool:
        _distrusted[target] = _EVERYTHING - kernels
        try:
            return trial(source, *arguments, target, device)
        except Exception as error:  # an edit's own fault will show when the edit runs
            if isinstance(error, BackendError | torch.AcceleratorError) or is_out_of_memory(error):
                raise
            return False

    nearest = [method for method in METHODS if method != "sr" and agree(_EVERYTHING, probe.same_codes, method)]
    quantizers = frozenset(nearest + ["sr"] * agree(_EVERYTHING, probe.same_noise, "sr"))
    layers = list(zip(nearest, nearest[-1:] + nearest, (torch.bfloat16, torch.float32, torch.float32)))

    def layers_agree(steps: frozenset[str]) -> bool:
        return bool(layers) and all(agree(quantizers | steps, probe.same_layer, *layer) for layer in layers)

    if layers_agree(STEPS):
        return _EVERYTHING - quantizers - STEPS
    if not layers_agree(frozenset()):
        return _EVERYTHING
    return _EVERYTHING - quantizers - {step for step in STEPS if layers_agree(frozenset([step]))}


@contextmanager
def _prints_held_back(names: dict[str, Any]) -> Iterator[None]:
    """They would show the probe's numbers, which a reader would take for the run's."""
    printed: list[object] = []
    quiet = names.setdefault("print", lambda *words, **_: printed.append(words))
    try:
        yield
    finally:
        if getattr(quiet, "__module__", None) == __name__:
            del names["print"]
    if printed:
        print("quartet: a print in a step that a kernel does shows only under --backend reference", file=sys.stderr)


def _judge(target: str, device: torch.device, source: Source) -> _Verdict:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise BackendError("the kernels are checked at first use: run the layer once before you capture a graph")
    snapshot = Snapshot(source.names)
    with (
        _prints_held_back(source.names),
        torch.random.fork_rng([device] if device.type == "cuda" else []),  # the run's own draws stay as they are
        ThreadPoolExecutor(1) as thread,  # a new one is free of the caller's no_grad, autocast and checkpointing
    ):
        differing = thread.submit(_compare, source, target, device).result()
    snapshot.ignore_changes()
    return _Verdict(device, source, snapshot, differing)


def differing(library: Any, device: torch.device, source: Source) -> frozenset[str]:
    """The methods and steps in which these kernels and quartet.py differ. From now on, `has` denies them."""
    found: frozenset[str] = frozenset()
    with _probing:
        if not trusted_blindly():
            if library not in _verdicts or not _verdicts[library].snapshot.holds():
                _verdicts[library] = _judge(library.target, device, source)
            found = _verdicts[library].differing
        _distrusted[library.target] = found
    return found


def look_again() -> None:
    """Compiled code never calls `differing`, so its ops call this. A change then counts from the next call on."""
    for library, verdict in list(_verdicts.items()):
        if not _probing.locked() and not verdict.snapshot.holds():
            differing(library, verdict.device, verdict.source)
