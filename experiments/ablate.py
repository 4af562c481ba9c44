"""What each ingredient of a recipe is for, measured on a trained model with no training.

    python -m experiments.ablate --ckpt HuggingFaceTB/SmolLM2-135M-Instruct
    python -m experiments.ablate --ckpt runs/tiny-1 --methods paper group=16 y.x=delayed --by-layer
    python -m experiments.ablate --ckpt runs/tiny-1 --linear my_layers:MyLinear

A row's gradient ĝ of the blocks' weights is compared with g, from the same forward pass and an exact backward one.
The error of one draw is |ĝ - g|² / |g|², and the length is <ĝ, g> / |g|². The mean of many draws keeps only what
their errors have in common, and two draws measure that: <ĝ₁ - g, ĝ₂ - g> / |g|². If it is 0, it may come out negative.

The passes are those of training. A quantizer's state starts fresh, unless the run was trained with that very row, and
each batch moves it once.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from experiments import common
from nanoquartet import checkpoint, command, plus
from nanoquartet.head import cross_entropy
from quartet import Product, Recipe
from quartet.model import Llama, linear_layer

INGREDIENTS = {
    "paper": "the paper's recipe",
    "y.rotation=0": "no rotation, forward",
    "dx.rotation=0,dw.rotation=0": "no rotation, backward",
    "mask=off": "no mask",
    "signs=off": "no random signs",
    "bwd=fp4-ocp": "no ¾",
    "bwd=sr": "stochastic rounding",
}
_MEASURES = {
    "loss": "Loss",
    "one_draw": "Error of one draw, %",
    "many_draws": "Of the mean of many, %",
    "length": "Length, %",
}
_CAUTION = """In brackets: the gap to the first row, with its 95% interval. "?": more --batches may tell it from 0.
These weights stand still, but training adapts, and a run favours its own recipe. So this shows what an ingredient
does, and not what a run would lose without it: experiments.sweep measures that."""

Layers = dict[str, Any]  # a row's own, by name. All rows share the model's weights


def layers_for(loaded: common.Loaded, linear: str | None, recipe: str | None) -> Layers:
    layers, saved = {}, loaded.saved
    for name, old in checkpoint.layers(loaded.model).items():
        layer = linear_layer(None, None, "auto", linear, recipe)(old.in_features, old.out_features, bias=False)
        own_recipe = str(Recipe.of(recipe)) == saved["recipes"].get(name)
        if saved["config"]["linear"] == linear and (linear or own_recipe):  # it goes on from its trained state
            layer.load_state_dict({key: saved["model"][f"{name}.{key}"] for key in layer.state_dict()})
        layer.weight, layer.bias = old.weight, old.bias
        layers[name] = layer.to(old.weight.device)
    return layers


def with_exact_backward(recipe: Recipe) -> Recipe:
    """The mask is the derivative of the forward pass's clipping. So it is part of the exact pass, even for mask=off."""
    return replace(recipe, dx=Product(), dw=Product(), mask=True, signs="fresh", requantize=True)


def _straight_through(layer: Any, inputs: tuple[Tensor], y: Tensor) -> Tensor:
    exact = F.linear(inputs[0], layer.weight)
    return y.detach() + (exact - exact.detach())


@contextmanager
def _state_kept(layers: Layers) -> Iterator[None]:
    before = [{key: value.clone() for key, value in layer.named_buffers()} for layer in layers.values()]
    yield
    for layer, buffers in zip(layers.values(), before):
        for key, value in buffers.items():
            layer.get_buffer(key).data = value


def _forward(model: Llama, layers: Layers, windows: Tensor, seed: int, hook: Callable[..., Any] | None) -> Tensor:
    with ExitStack() as hooks:
        for name, layer in layers.items():
            model.set_submodule(name, layer)
            if hook:
                hooks.enter_context(layer.register_forward_hook(hook))
        torch.manual_seed(seed)  # the same noise for all, should the forward pass be stochastic
        return cross_entropy(model(windows[:, :-1]), windows[:, 1:]) / windows[:, 1:].numel()


def _backward(loss: Tensor, layers: Layers) -> tuple[Tensor, ...]:
    weights = [layer.weight for layer in layers.values()]
    return torch.autograd.grad(loss, weights, retain_graph=True, materialize_grads=True)


def exact_gradient(model: Llama, layers: Layers, windows: Tensor, seed: int, plain: bool) -> tuple[Tensor, ...]:
    """Nothing is known of a --linear layer's insides. So a `plain` backward pass is nn.Linear's, around its outputs."""
    with _state_kept(layers), ExitStack() as recipes:
        for layer in () if plain else layers.values():
            recipes.callback(setattr, layer, "recipe", layer.recipe)
            layer.recipe = with_exact_backward(layer.recipe)
        return _backward(_forward(model, layers, windows, seed, _straight_through if plain else None), layers)


def measure(model: Llama, layers: Layers, windows: Tensor, seed: int, exact: tuple[Tensor, ...]) -> tuple[float, Any]:
    """The loss, and sums [layers, 6]: |g|², three that are to be divided by it, and |y|² with its squared error."""
    outputs = {layer: np.zeros(2) for layer in layers.values()}  # an expert may get no token

    def note_output(layer: Any, inputs: tuple[Tensor], y: Tensor) -> None:
        right = F.linear(inputs[0].detach(), layer.weight.detach())
        outputs[layer] += [float(right.square().sum()), float((y.detach() - right).square().sum())]

    loss = _forward(model, layers, windows, seed, note_output)
    with _state_kept(layers):
        first = _backward(loss, layers)
    sums = []
    for layer, *gradients in zip(layers.values(), exact, first, _backward(loss, layers)):
        g, a, b = (each.flatten() for each in gradients)
        a, b = a - g, b - g
        products = g @ g, (a @ a + b @ b) / 2, a @ b, g @ g + (a @ g + b @ g) / 2
        sums.append([*map(float, products), *outputs[layer]])
    return loss.item(), np.array(sums)


def probe(model: Llama, rows: dict[str, Layers], batches: list[Tensor], seed: int, plain: bool) -> tuple[Any, Any]:
    """The losses [rows, batches], and the sums [rows, batches, layers, 6]."""
    sharing: dict[object, list[str]] = {}  # most recipes have the same forward pass, and so one exact gradient
    for name, layers in rows.items():
        layer = next(iter(layers.values()))
        key = name if plain or list(layer.children()) else with_exact_backward(layer.recipe)
        sharing.setdefault(key, []).append(name)
    found: dict[str, list[Any]] = {name: [] for name in rows}
    for own_seed, windows in enumerate(command.progress(batches, desc="measuring", unit="batch"), seed):
        for names in sharing.values():
            exact = exact_gradient(model, rows[names[0]], windows, own_seed, plain)
            for name in names:
                found[name].append(measure(model, rows[name], windows, own_seed, exact))
    losses, sums = ([[batch[part] for batch in row] for row in found.values()] for part in (0, 1))
    return np.array(losses), np.array(sums)


def _report_layers(rows: dict[str, Layers], sums: Any, out: Path) -> None:
    """From the sums [rows, layers, 6]. A layer that got no token has no line."""
    scores = {}  # of each layer, [rows, 4]
    for name, own in zip(next(iter(rows.values())), sums.swapaxes(0, 1)):
        if own[:, 0].all():
            scores[name] = 100 * np.column_stack([own[:, 5] / own[:, 4], own[:, 1:4] / own[:, :1]])
    for column, title in enumerate(["Its own output's error, %", "Its gradient's error in one draw, %"]):
        table = [[name, *(f"{v:.1f}" for v in own[:, column])] for name, own in scores.items()]
        common.print_table([title, *rows], table)
        command.show("")
    written = [[name, row, *values] for name, own in scores.items() for row, values in zip(rows, own)]
    common.write_csv(["layer", "recipe", "output", *list(_MEASURES)[1:]], written, out.with_stem(f"{out.stem}-layers"))


def _draw(names: list[str], scores: Any, model: str, path: Path) -> None:
    picture, panels = common.figure(3, lines=2 * len(names))
    panels[2].sharex(panels[1])
    titles = [
        "Forward pass:\nthe loss",
        "Backward pass: the gradient's\nsquared error, in one draw",
        "and in the mean\nof many draws",
    ]
    for panel, title, form, column in zip(panels, titles, ("{:.2f}", "{:.1f}%", "{:.1f}%"), scores):
        for y, own in enumerate(column):
            gap, half = (own - column[0]).mean(), common.margin(own - column[0])
            colour = "0.2" if y == 0 else "#d6452f" if gap > half else "#3b8bc9" if gap < -half else "0.78"
            low, value, high = np.maximum(0, own.mean() + np.array([-half, 0, half]))
            panel.barh(y, value, height=0.62, color=colour)
            panel.plot([low, high], [y, y], "k", linewidth=1.5)
            text = "about 0" if own.mean() < 0 else form.format(own.mean())
            panel.annotate(text, (high, y), xytext=(6, 0), textcoords="offset points", va="center")
        panel.margins(x=0.35)  # room for the numbers
        panel.set(xticks=[], yticks=[], ylim=(len(names) - 0.5, -0.5))
        panel.set_title(title, loc="left", pad=12)
        panel.spines["bottom"].set_visible(False)
    panels[0].set_yticks(range(len(names)), [(INGREDIENTS | {"bf16": "no quantization"}).get(n, n) for n in names])
    panels[0].grid(False)
    picture.suptitle(f"4-bit ingredients, probed on {model} with no training", fontweight="bold")
    key = "Against the first row: red is worse, blue better, grey unclear or equal. Lines: the gap's 95% interval."
    picture.supxlabel(key, size=16)
    common.save(picture, path)


@command.command(out_of_memory="Lower --batch-size or --seq-len, or name a smaller model.")
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "ingredients")
    add = parser.add_argument
    add("--ckpt", required=True, help=command.MODEL_HELP)
    add("--methods", nargs="+", help="recipes, each against the first (default: the paper's, less each ingredient)")
    add("--linear", nargs="+", default=[], help="your own layers, as module:Class. Each gets a row after the recipes")
    add("--batches", type=command.number(int, 2), default=8, help="of validation text (default: 8)")
    add("--batch-size", type=common.COUNT, default=1, help="sequences in a batch (default: 1)")
    add("--by-layer", action="store_true", help="also each layer's errors, and a second CSV file")
    add("--out", type=Path, default=Path("runs/ablate.csv"), help="a CSV file (default: runs/ablate.csv)")
    common.add_model_flags(parser)
    args = parser.parse_args(argv)
    methods = args.methods or (["paper"] if args.linear else INGREDIENTS)
    kinds = {text: (None, text) for text in methods} | {text: (text, None) for text in args.linear}
    kinds.setdefault("bf16", (None, "bf16"))
    if any(plus.split(text)[1] for text in methods):
        parser.error("plus changes how a run trains, and nothing trains here: leave it out")
    if args.out.is_dir():
        parser.error(f"--out {args.out} is a folder: name a file")
    with command.bad_flags():
        for kind in kinds.values():
            linear_layer(None, None, "auto", *kind)

    loaded = common.load(args.ckpt, args)
    batches = loaded.batches(loaded.text.val, args.batches * args.batch_size, args.batch_size)
    rows = {name: layers_for(loaded, *kind) for name, kind in kinds.items()}
    if len(batches) < 2 or not rows["bf16"]:
        parser.error("this needs two batches of validation text, and a layer that --keep-bf16 has left")
    losses, sums = probe(loaded.model, rows, batches, args.seed * args.batches % 2**63, plain=bool(args.linear))
    if args.by_layer:
        _report_layers(rows, sums.sum(1), args.out)

    total = sums.sum(2)
    scores = np.stack([losses, *(100 * total[..., k] / total[..., 0] for k in (1, 2, 3))])  # [measures, rows, batches]
    printed, written = [[name] for name in rows], [[name] for name in rows]
    for column, spec in zip(scores, (".3f", ".2f", ".2f", ".2f")):
        for own, cells, values in zip(column, printed, written):
            gaps = own - column[0]
            cells.append(f"{own.mean():{spec}}" + f" ({common.plus_minus(gaps, '+' + spec)})" * bool(gaps.any()))
            values += [own.mean(), gaps.mean(), common.margin(gaps)]
    common.print_table(["Recipe", *_MEASURES.values()], printed)
    if args.linear:
        command.show("With --linear, every row's exact gradient is nn.Linear's: of unrounded operands, with no mask.")
    command.show(_CAUTION)
    header = [name + part for name in _MEASURES for part in ("", "_difference", "_margin")]
    common.write_csv(["recipe", *header], written, args.out)
    _draw(list(rows), scores, Path(args.ckpt).name, args.figure)


if __name__ == "__main__":
    main()
