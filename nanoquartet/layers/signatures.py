"""What a run's code computes. A checkpoint keeps that, so that a later edit does not go unseen.

model.py is judged by its results: unquantized and in float32, on the run's own weights and one window of its text.
quartet.py is judged by its code, since a quantizer's results differ with the last bit of its input.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypedDict

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nanoquartet import kernels
from nanoquartet.errors import is_out_of_memory, say_once
from nanoquartet.kernels import steps, twins
from nanoquartet.kernels.full_precision import rounds_float32
from nanoquartet.layers import naming, stored_recipe
from nanoquartet.layers.arguments import WithRecipe
from nanoquartet.layers.choosing import find_layer


class Signature(TypedDict):
    window: Tensor  # [T + 1] tokens
    logits: Tensor  # [T, 3]: at each position the next token's, the largest, and their σ. Empty, if the model failed
    tolerance: float  # as a share of that σ
    layer: Tensor | None  # a corner of the first result of a --linear layer


def of_logits(logits: Tensor, window: Tensor) -> Signature:
    logits = logits[0].float().nan_to_num(0, 0, 0)  # a reader may mask some with -inf
    summary = torch.stack([logits.gather(1, window[1:, None])[:, 0], logits.amax(1), logits.std(1)], dim=1)
    tolerance = 1e-2 if rounds_float32(logits.device.type) else 1e-4
    return Signature(window=window.cpu().clone(), logits=summary.cpu(), tolerance=tolerance, layer=None)


def _assign(changes: dict[nn.Module, dict[str, Any]]) -> None:
    for module, values in changes.items():
        for name, value in values.items():
            setattr(module, name, value)


@contextmanager
def _unquantized(model: nn.Module, custom: str | None, with_layer: bool) -> Iterator[list[Tensor]]:
    """For evaluation. The list gets what the first layer of the class `custom` would have given."""
    kind: Any = custom and find_layer(custom)
    results: list[Tensor] = []

    def plain(layer: Any, x: Tensor) -> Tensor:
        if with_layer and not results:
            with suppress(Exception):  # it may be for another device, or dtype
                results.append(kind.forward(layer, x).flatten(0, -2)[:32, :64].float().cpu().clone())
        return F.linear(x, layer.weight, getattr(layer, "bias", None))

    changes: dict[nn.Module, dict[str, Any]] = {module: {"training": False} for module in model.modules()}
    for module, values in changes.items():
        if type(module) is kind:
            values["forward"] = partial(plain, module)
        elif isinstance(module, WithRecipe):
            values.update(recipe="bf16", backend="reference")
    before = {module: {name: getattr(module, name) for name in values} for module, values in changes.items()}
    try:
        _assign(changes)
        yield results
    finally:
        _assign(before)
        for module in changes:
            if type(module) is kind:
                del module.forward


@torch.no_grad()
def take(model: nn.Module, window: Tensor, custom: str | None, with_layer: bool = True) -> Signature:
    """`custom` is the model's --linear. Under FSDP, all ranks must call this together."""
    device = next(model.parameters()).device
    window = window.to(device)
    with (
        _unquantized(model, custom, with_layer) as results,
        torch.random.fork_rng([device] if device.type == "cuda" else []),
        torch.autocast(device.type, enabled=False),
        torch.compiler.set_stance("force_eager"),
    ):
        generator = torch.cuda.default_generators[device.index] if device.type == "cuda" else torch.default_generator
        generator.manual_seed(0)
        try:
            signature = of_logits(model(window[None, :-1]), window)
        except Exception as error:  # an edit may need BF16, or a GPU. That must not cost a run its checkpoint
            if is_out_of_memory(error):
                raise
            say_once(f"note: the model fails in float32 on one window ({error!r:.200}), so an edit to it may go unseen")
            signature = Signature(window=window.cpu().clone(), logits=torch.empty(0, 3), tolerance=0, layer=None)
    signature["layer"] = results[0] if results else None
    return signature


def direct_recipes(model: nn.Module, window: Tensor, custom: str | None) -> list[str]:
    """Those that still round when no layer does: model.py calls quartet.linear itself. It is seen on a real window."""
    twin, seen = steps.original(), set()
    prepare = twin.prepare

    def noting(recipe: Any, *others: Any) -> Any:
        seen.add(recipe)
        return prepare(recipe, *others)

    twin.prepare = noting
    try:
        take(model, window, custom, with_layer=False)
    finally:
        del twin.prepare
    return sorted(str(recipe) for recipe in seen if set(naming.methods(recipe)) != {"bf16"})


def logits_differ(then: Signature, now: Signature) -> bool:
    """`now` may be of a shorter window."""
    if not len(then["logits"]) or not len(now["logits"]):
        return len(then["logits"]) != len(now["logits"])
    a, b = then["logits"][: len(now["logits"])], now["logits"]
    return not (a - b).norm() <= max(then["tolerance"], now["tolerance"]) * 3**0.5 * a[:, 2].norm()


def layers_differ(then: Signature, now: Signature) -> bool:
    """Another CPU may round a code the other way, which changes a row or a column of a layer's result."""
    a, b = then["layer"], now["layer"]
    if a is None or b is None:
        return False
    close = torch.isclose(a[: len(b)], b, rtol=0, atol=2 * max(then["tolerance"], now["tolerance"]) * float(a.std()))
    return bool(close.float().mean() < 0.75)


def _used(run: Mapping[str, Any], backward: bool) -> list[str]:
    """The parts of quartet.py that a run's passes go through."""
    methods = [] if run["linear"] else list(naming.methods(stored_recipe.read(run))[: 6 if backward else 2])
    if backward and run.get("head") == "fp4":
        methods += ["quest-rms", "rtn"]
    methods = [method for method in methods if method != "bf16"]
    named = [] if run["linear"] else [f"recipe {naming.name_in(stored_recipe.text(run))}"]
    return methods and steps.original().with_named(*methods, *named, *["forward pass", "backward pass"][: 1 + backward])


def edits(run: Mapping[str, Any]) -> dict[str, str]:
    return kernels.edits(*_used(run, backward=True))


def forward_edits(run: Mapping[str, Any]) -> list[str]:
    """The parts of a run's forward pass that no one else has."""
    return [name for name in _used(run, backward=False) if name in run.get("edits", {})]


def edits_differ(run: Mapping[str, Any], backward: bool) -> bool:
    """After an upgrade, all that can be told is whether there were edits, and whether there are."""
    used = _used(run, backward)
    then, now = {name: run["edits"][name] for name in used if name in run["edits"]}, kernels.edits(*used)
    upgraded = run.get("versions", {}).get("method") != twins.release_id()
    return bool(then) != bool(now) if upgraded else then != now
