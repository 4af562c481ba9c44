"""quartet.convert: which layers of someone's model become QuartetLinears, and with which recipe."""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from nanoquartet import upgrade
from quartet import QuartetLinear, Recipe


class QuartetConv1D(QuartetLinear):
    """GPT-2's linear layer, whose weight is stored transposed."""

    def forward(self, input: Tensor) -> Tensor:
        return self.multiply(input, self.weight.T)


def _has_part(name: str, part: str) -> bool:
    """Whether `part` is a run of whole words in a dotted name: "mlp" is in "blocks.1.mlp.down", and "blocks.1" too."""
    return f".{part}." in f".{name}."


def _of_transformers(model: nn.Module) -> list[Any]:
    """Its parts that are models of that library, the outermost first."""
    return [module for module in model.modules() if hasattr(type(module), "base_model_prefix")]


def _heads(model: nn.Module) -> list[str]:
    """The layers that make the logits: of a vocabulary, or of a classifier's labels."""
    linears = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    embeddings = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)]
    heads = [layer for layer in linears.values() if any(layer.weight is weight for weight in embeddings)]
    theirs = _of_transformers(model)
    for part in theirs:  # a model of transformers is a trunk, and perhaps a head that ends in a linear layer
        trunk = set(part.base_model.modules())
        heads += [layer for layer in part.modules() if isinstance(layer, nn.Linear) and layer not in trunk][-1:]
    if not theirs:
        vocabulary = max(map(len, embeddings), default=0)
        padded = {vocabulary + -vocabulary % multiple for multiple in (1, 8, 64, 128)}
        outside = [name for name in linears if not re.search(r"\b\d+\b", name)]  # of the numbered blocks
        for name in list(linears)[-1:] + (outside if len(outside) == 1 else []):
            if linears[name].out_features in padded or name in ("head", "score", "classifier"):
                heads.append(linears[name])
    return [name for name, layer in linears.items() if name and (layer in heads or _has_part(name, "lm_head"))]


def _sensitive(model: nn.Module) -> list[str]:
    """LoRA's adapters and the routers of a mixture of experts. They are small, and 4 bits would hurt them most."""
    names = []
    for parent_name, parent in model.named_modules():
        has_experts = any("expert" in name for name, _ in parent.named_children())
        for name, child in parent.named_children():
            is_router = name == "router" or re.search(r"(Router|Gating)$", type(child).__name__)
            if name.startswith("lora_") or is_router or (has_experts and name.endswith("gate")):
                names.append(f"{parent_name}.{name}".lstrip("."))
    return names


def _become_quartet(module: Any) -> bool:
    """It stays the same object, so its parameters, ties and hooks all stay. False if it is no plain linear layer."""
    if type(module) is getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", None):
        module.__class__ = QuartetConv1D
        module.in_features, module.out_features = module.weight.shape
    elif type(module) is nn.Linear:  # a subclass has its own forward or, like MultiheadAttention's, is never called
        module.__class__ = QuartetLinear
    elif type(module) not in (QuartetLinear, QuartetConv1D):
        return False
    if "_old_forward" in vars(module):  # accelerate's hooks hold on to the forward that they wrapped
        module._old_forward = partial(type(module).forward, module)
    return True


def _close_fast_paths(model: nn.Module) -> None:
    """In eval mode, torch's encoder hands its layers' weights to one fused op, and calls none of them."""
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            module.activation_relu_or_gelu = 0  # only the fused op reads this
        if isinstance(module, nn.TransformerEncoder):
            module.use_nested_tensor = False


def _warn_of_the_rest(model: nn.Module, spared: Callable[[str], bool]) -> None:
    """Of the matrices that stay unquantized although nobody asked for that."""
    quantized, left = 0, Counter[str]()
    for module_name, module in model.named_modules():
        for name, parameter in module.named_parameters(module_name, recurse=False):
            is_matrix = not nn.parameter.is_lazy(parameter) and sum(size >= 16 for size in parameter.shape) >= 2
            if isinstance(module, QuartetLinear):
                quantized += parameter.numel() if parameter.ndim == 2 else 0
            elif is_matrix and not spared(name) and not isinstance(module, (nn.Embedding, nn.EmbeddingBag)):
                owner = model.get_submodule(module_name.partition("parametrizations.")[0].rstrip("."))
                left[type(owner).__name__] += parameter.numel()
    total = left.total() + quantized
    if left and left.total() >= min(2**20, total / 100):
        kinds = ", ".join(f"{count / total:.1%} in {kind}" for kind, count in left.most_common())
        remedy = "Call quartet.linear in those layers, or name them in skip to accept this"
        warnings.warn(f"quartet.convert: some matrices stay unquantized: {kinds}. {remedy}.", stacklevel=4)
    elif not quantized:
        warnings.warn("quartet.convert: it found no layer to quantize. Check the model, and skip.", stacklevel=4)


def _record(model: Any) -> None:
    """save_pretrained stores no classes. So the config gets the recipes that the layers have now."""
    layers = {name: layer for name, layer in model.named_modules() if _is_linear(layer)}
    recipes = {name: str(getattr(layer, "recipe", "bf16")) for name, layer in layers.items()}
    heads = _heads(model)
    counts = Counter(text for name, text in recipes.items() if text != "bf16" and name not in heads)
    common = max(counts, key=counts.__getitem__, default="bf16")
    exceptions = {name: recipe for name, recipe in recipes.items() if recipe != ("bf16" if name in heads else common)}
    notes = upgrade.notes(model.config.to_dict())
    model.config.nanoquartet = notes | {"version": upgrade.FORMAT, "recipe": common, "layers": exceptions}


def _save_with_recipes(model: Any, *args: Any, **kwargs: Any) -> Any:
    _record(model)
    print("quartet: from_pretrained loads this model unquantized. quartet.convert(model) restores it", file=sys.stderr)
    return type(model).save_pretrained(model, *args, **kwargs)


def _restore_state(model: Any) -> None:
    """from_pretrained had no place for the state of quantizers, so it is still only in the folder."""
    state: dict[str, Tensor] = {}
    for name, layer in model.named_modules():
        if isinstance(layer, QuartetLinear):
            for operand, quantizer in layer.named_children():
                state |= quantizer.state_dict(prefix=f"{name}.{operand}.")
    if not (state and model.name_or_path):
        return
    from safetensors import safe_open

    for path in Path(model.name_or_path).glob("model*.safetensors"):
        with safe_open(path, "pt") as saved:
            for key in state.keys() & set(saved.keys()):
                state[key].copy_(saved.get_tensor(key))


def _is_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear) or type(module).__name__ == "Conv1D"


def convert(
    model: nn.Module,
    skip: Iterable[str],
    fwd: str | None,
    bwd: str | None,
    backend: str,
    recipe: str | Recipe | None,
    head: bool,
) -> nn.Module:
    parts = [skip] if isinstance(skip, str) else list(skip or ())
    names = [name for name, _ in (*model.named_modules(remove_duplicate=False), *model.named_parameters())]
    if unmatched := [part for part in parts if part != "lm_head" and not any(_has_part(name, part) for name in names)]:
        warnings.warn(f"quartet.convert: skip has {unmatched}, which is no part of any layer's name.", stacklevel=3)

    theirs = next(iter(_of_transformers(model)), None)
    if theirs and theirs.config.model_type.startswith("quartet_"):
        if recipe or fwd or bwd or parts or head:
            raise ValueError("this export quantizes itself, as it was trained. To change that, export with --format hf")
        return model
    is_plain = not any(isinstance(layer, QuartetLinear) for layer in model.modules())
    recorded = upgrade.notes(theirs.config.to_dict()) if theirs and recipe is None else {}
    own: dict[str, str] = {}  # the layers with another recorded recipe. A wrapper such as PEFT's lengthens their names
    if is_plain:
        for name, text in recorded.get("layers", {}).items():
            own |= {full: text for full in names if f".{full}".replace(".base_layer", "").endswith(f".{name}")}
    if recipe is None and recorded.get("recipe"):
        recipe = recorded["recipe"]
    elif recipe is None and theirs and theirs.name_or_path:  # quest relies on weights that were trained with it
        recipe = Recipe.of("fwd=quest-rms")
    common = Recipe.of(Recipe.of(recipe), fwd, bwd) if recorded else Recipe.of(recipe, fwd, bwd)

    kept = _sensitive(model) + [name for name, text in own.items() if text == "bf16"]
    kept += [] if head else [name for name in _heads(model) if name not in own]

    def spared(name: str) -> bool:
        return any(_has_part(name, part) for part in parts) or any(f"{name}.".startswith(f"{each}.") for each in kept)

    layer: Any
    for name, layer in list(model.named_modules()):
        if not spared(name) and _become_quartet(layer):
            layer.recipe = Recipe.of(Recipe.of(own[name]), fwd, bwd) if name in own else common
            layer.backend = backend
    _close_fast_paths(model)
    if theirs:
        if recorded and is_plain and not (fwd or bwd):
            _restore_state(theirs)
        _record(theirs)  # now too, since a model around this one shares the config, and may be the one that is saved
        theirs.save_pretrained = partial(_save_with_recipes, theirs)
    if recorded and common == Recipe.of("bf16"):
        warnings.warn("quartet.convert: this model records bf16, so nothing is rounded. Name a recipe.", stacklevel=3)
    _warn_of_the_rest(model, spared)
    return model
