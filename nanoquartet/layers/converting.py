"""The plumbing of quartet.convert: which layers of someone's model change, and a warning about those that cannot."""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from torch import Tensor, nn

from nanoquartet.layers import stored_recipe
from nanoquartet.layers.choosing import has_part

HEAD = ("lm_head",)  # the default of `skip`. This very tuple stands for the head, under whatever name


def _heads(model: nn.Module) -> list[str]:
    """The layers that make the logits: of a vocabulary, or of a classifier's labels."""
    linears = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    embeddings = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)]
    heads = [layer for layer in linears.values() if any(layer.weight is weight for weight in embeddings)]
    theirs: list[Any] = [module for module in model.modules() if hasattr(type(module), "base_model_prefix")]
    for part in theirs:  # a model of transformers is a trunk, and perhaps a head that ends in a linear layer
        trunk = set(part.base_model.modules())
        heads += [layer for layer in part.modules() if isinstance(layer, nn.Linear) and layer not in trunk][-1:]
        heads.append(part.get_output_embeddings())
    if not theirs:
        vocabulary = max(map(len, embeddings), default=0)
        padded = {vocabulary + -vocabulary % multiple for multiple in (1, 8, 64, 128)}
        outside = [name for name in linears if not re.search(r"\b\d+\b", name)]  # of the numbered blocks
        for name in list(linears)[-1:] + outside * (len(outside) == 1):
            if linears[name].out_features in padded or name in ("head", "score", "classifier"):
                heads.append(linears[name])
    return [name for name, module in model.named_modules() if name and any(module is head for head in heads)]


def _sensitive(model: nn.Module) -> list[str]:
    """LoRA's adapters and the routers of a mixture of experts. They are small, and 4 bits would hurt them most."""
    names = []
    for parent_name, parent in model.named_modules():
        has_experts = any("expert" in name for name, _ in parent.named_children())
        for name, child in parent.named_children():
            is_gate = has_experts and name.endswith("gate")
            is_router = name == "router" or re.search(r"(Router|Gating)$", type(child).__name__)
            if name.startswith("lora_") or is_gate or is_router:
                names.append(f"{parent_name}.{name}".lstrip("."))
    return names


def _is_conv1d(module: nn.Module) -> bool:
    """GPT-2's linear layer. If transformers has not been imported, no model has one."""
    kinds = [("transformers.pytorch_utils", "Conv1D"), ("nanoquartet.layers.conv1d", "QuartetConv1D")]
    return any(type(module) is getattr(sys.modules.get(home), name, None) for home, name in kinds)


def _become(module: nn.Module, kind: type[nn.Module], attributes: dict[str, Any]) -> None:
    module.__class__ = kind  # the same object, so its parameters, ties and hooks all stay
    for name, value in attributes.items():
        setattr(module, name, value)
    if "_old_forward" in vars(module):  # accelerate's hooks hold on to the forward that they wrapped
        vars(module)["_old_forward"] = partial(kind.forward, module)


def _close_fast_paths(model: nn.Module, converted: set[nn.Module]) -> None:
    """In eval mode, torch's encoder hands its layers' weights to one fused op, and calls none of them."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer) and not converted.isdisjoint(module.modules()):
            module.activation_relu_or_gelu = 0  # only the fused op reads this
        if isinstance(module, nn.TransformerEncoder) and not converted.isdisjoint(module.modules()):
            module.use_nested_tensor = False


def _is_matrix(parameter: Tensor) -> bool:
    return not nn.parameter.is_lazy(parameter) and sum(size >= 16 for size in parameter.shape) >= 2


def _left_over(model: nn.Module, converted: set[nn.Module], spared: Callable[[str], bool]) -> Counter[str]:
    """The weights in matrices that are still unquantized, by the class of their layer."""
    embeddings = [module for module in model.modules() if isinstance(module, (nn.Embedding, nn.EmbeddingBag))]
    seen = {id(parameter) for module in (*converted, *embeddings) for parameter in module.parameters()}
    counts: Counter[str] = Counter()
    for name, parameter in model.named_parameters():
        if id(parameter) not in seen and _is_matrix(parameter) and not spared(name):
            owner = re.sub(r"(^|\.)(parametrizations\..*|[^.]*)$", "", name, count=1)
            counts[type(model.get_submodule(owner)).__name__] += parameter.numel()
    return counts


def _complaints(left: Counter[str], quantized: int, unmatched: list[str]) -> list[str]:
    complaints = []
    remaining = left.total()
    total = remaining + quantized
    if remaining and (remaining >= 2**20 or remaining >= total / 100):
        kinds = ", ".join(f"{count / total:.1%} in {kind}" for kind, count in left.most_common())
        complaints.append(
            f"{remaining / total:.1%} of the weights in this model's matrices stay unquantized: {kinds}. "
            "It converts nn.Linear and GPT-2's Conv1D, and no subclasses. "
            "Call quartet.linear in those layers, or name them in skip to accept this."
        )
    elif not quantized:
        complaints.append("it found no layer to quantize. Check the model, and skip.")
    if unmatched:
        complaints.append(f"skip has {unmatched}, which is no part of any name in model.named_modules().")
    return complaints


def save_and_tell(model: Any, arguments: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """save_pretrained stores no classes. So say how to get these back, now and in config.json."""
    recipe = arguments.get("recipe") or f"{arguments['fwd']}:{arguments['bwd']}"  # as an early release saved them
    call = f"recipe={recipe!r}" + (f", skip={arguments['skip']!r}" if "skip" in arguments else "")
    advice = f"from_pretrained loads this model unquantized, and so worse. Then call quartet.convert(model, {call})"
    print(f"quartet: {advice}", file=sys.stderr)
    if hasattr(model, "config"):
        notes = getattr(model.config, "nanoquartet", {}) | {"note": advice}  # an export has some already
        if arguments.get("skip", list(HEAD)) == list(HEAD):
            notes |= stored_recipe.fields(recipe) | {"keep_bf16": None}  # for sample.py
        model.config.nanoquartet = notes
    return type(model).save_pretrained(model, *args, **kwargs)


def convert(
    model: nn.Module, skip: Iterable[str], layer: type, linear: Callable[..., Tensor], recipe: Any, backend: str
) -> None:
    """`layer` and `linear` are quartet.QuartetLinear and quartet.linear."""
    settings = {"recipe": recipe, "backend": backend}
    parts = [skip] if isinstance(skip, str) else list(skip)
    sensitive = tuple(f"{name}." for name in _sensitive(model) + (_heads(model) if skip is HEAD else []))

    def spared(name: str) -> bool:
        return any(has_part(name, part) for part in parts) or f"{name}.".startswith(sensitive)

    converted: set[nn.Module] = set()
    for name, module in model.named_modules():
        if spared(name):
            continue
        # Not subclasses: they have a forward of their own, or like MultiheadAttention's are never called.
        if type(module) in (nn.Linear, layer):
            _become(module, layer, settings)
            converted.add(module)
        elif _is_conv1d(module):
            from nanoquartet.layers.conv1d import QuartetConv1D  # this imports transformers

            _become(module, QuartetConv1D, settings | {"linear": linear})
            converted.add(module)
    _close_fast_paths(model, converted)
    if hasattr(type(model), "save_pretrained"):
        arguments = {"recipe": str(recipe)} | ({} if skip is HEAD else {"skip": parts})
        vars(model)["save_pretrained"] = partial(save_and_tell, model, arguments)

    names = [name for name, _ in (*model.named_modules(remove_duplicate=False), *model.named_parameters())]
    unmatched = [part for part in parts if skip is not HEAD and not any(has_part(name, part) for name in names)]
    quantized = sum(
        parameter.numel() for module in converted for parameter in module.parameters() if parameter.ndim > 1
    )
    if complaints := _complaints(_left_over(model, converted, spared), quantized, unmatched):
        warnings.warn(f"quartet.convert: {' Also, '.join(complaints)}", stacklevel=3)
