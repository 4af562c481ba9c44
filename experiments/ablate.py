"""What each ingredient of a recipe is for, measured on a trained model with no training.

    python -m experiments.ablate --ckpt HuggingFaceTB/SmolLM2-135M-Instruct
    python -m experiments.ablate --ckpt runs/tiny-1 --methods paper group=16 nvfp4 --by-layer

A recipe's gradient ĝ of the blocks' weights is compared with g, from the same forward pass and an exact backward one.
The error of one draw is |ĝ - g|² / |g|², and the length is <ĝ, g> / |g|². The mean of many draws keeps only what
their errors have in common, and two draws measure that: <ĝ₁ - g, ĝ₂ - g> / |g|². If it is 0, it may come out negative.
"""

import argparse
import math
import statistics
from dataclasses import replace
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

import quartet
from experiments import quantizers
from experiments.common import figures, models, tables
from experiments.common.comparison import margin
from experiments.common.flags import COUNT, add_checkpoint_flags, script_parser
from model import Llama
from nanoquartet import cli
from nanoquartet.errors import UsageError, bad_flags
from nanoquartet.layers import formats, naming
from nanoquartet.layers.loss import cross_entropy
from quartet import Product, Recipe

INGREDIENTS = {
    "paper": "the paper's recipe",
    "y.rotation=0": "no rotation, forward",
    "dx.rotation=0,dw.rotation=0": "no rotation, backward",
    "mask=off": "no mask",
    "signs=off": "no random signs",
    "bwd=fp4-ocp": "no ¾",
    "bwd=sr": "stochastic rounding",
}
_HEADER = ["Recipe", "Bits", "Loss", "Error of one draw, %", "Of the mean of many, %", "Length, %"]
_MEASURES = ["loss", "one_draw", "many_draws", "length"]
_CAUTION = """
In brackets: the difference from {first}, and its 95% interval over the same {batches} batches.
"?" means that these cannot tell it from 0: try more --batches.
The exact gradient is that of the row's own forward pass, with its clipping. So it has the mask, even for mask=off.
These weights stand still, but training adapts, and a run favours its own recipe. So this shows what an ingredient
does, and not what a run would lose without it: experiments.sweep measures that.
"""


def with_exact_backward(recipe: Recipe) -> Recipe:
    """The mask is the derivative of the forward pass's clipping. So it is part of the exact pass, even for mask=off."""
    return replace(recipe, dx=Product(), dw=Product(), mask=True, signs="fresh", requantize=True)


def gradients(model: Llama, windows: Tensor, recipe: Recipe, seed: int, draws: int) -> tuple[float, list[list[Tensor]]]:
    """The loss of one forward pass, and each layer's gradient in `draws` backward passes."""
    layers = models.quartet_layers(model).values()
    for layer in layers:
        layer.recipe = recipe
    torch.manual_seed(seed)  # the same noise for all, should the forward pass be stochastic
    loss = cross_entropy(model(windows[:, :-1]), windows[:, 1:]) / windows[:, 1:].numel()
    weights = [layer.weight for layer in layers]
    found = [list(torch.autograd.grad(loss, weights, retain_graph=True, materialize_grads=True)) for _ in range(draws)]
    return loss.item(), found


def products(exact: Tensor, first: Tensor, second: Tensor) -> list[float]:
    """|g|², and what is to be divided by it: the error of one draw, that of the mean of many, and the length."""
    g, a, b = exact.flatten(), (first - exact).flatten(), (second - exact).flatten()
    return [float(each) for each in (g @ g, (a @ a + b @ b) / 2, a @ b, g @ g + (a @ g + b @ g) / 2)]


def measure(model: Llama, windows: Tensor, recipes: list[Recipe], seed: int) -> tuple[Tensor, Tensor]:
    """Of one batch: the losses [recipes], and the products [recipes, layers, 4]."""
    losses, found = {}, {}
    for reference in dict.fromkeys(map(with_exact_backward, recipes)):  # most recipes share one
        _, (exact,) = gradients(model, windows, reference, seed, draws=1)
        for recipe in (recipe for recipe in recipes if with_exact_backward(recipe) == reference):
            losses[recipe], draws = gradients(model, windows, recipe, seed, draws=2)
            found[recipe] = list(map(products, exact, *draws))
            del draws  # each is as large as the model
    return torch.tensor([losses[recipe] for recipe in recipes]), torch.tensor([found[recipe] for recipe in recipes])


def percentages(sums: Tensor) -> Tensor:
    """Products [..., 4] -> [..., 3]."""
    return 100 * sums[..., 1:] / sums[..., :1]


def paired(scores: Tensor) -> list[tables.Estimate]:
    """Each recipe against the first, from their scores [batches, recipes]."""
    estimates = []
    for own in scores.T:
        gaps = (own - scores[:, 0]).tolist()
        half = margin(gaps) if all(map(math.isfinite, gaps)) else math.nan
        estimates.append(tables.Estimate(own.mean().item(), statistics.fmean(gaps), half))
    return estimates


def _bits(model: Llama, text: str) -> float:
    """The mean over the six operands. It tells the user of any format but MXFP4."""
    recipe = quartet.twin.prepare(Recipe.of(text), "reference", model.head.weight.device)
    weight = next(iter(models.quartet_layers(model).values())).weight
    found = formats.of_operands(recipe, quartet.twin, weight)
    if text != "bf16" and set(found.values()) != {quantizers.MXFP4}:
        cli.show(f"{text} is not all MXFP4: {formats.summary(found)}")
    return statistics.fmean(each.bits for each in found.values() if each)


def _report(bits: dict[str, float], columns: list[list[tables.Estimate]], out: Path) -> None:
    printed, written = [], []
    for (text, size), loss, *others in zip(bits.items(), *columns):
        printed.append([text, f"{size:.3g}", f"{loss:.3f}", *(f"{each:.2f}" for each in others)])
        written.append([text, size, *chain(loss, *others)])
    tables.print_table(_HEADER, printed)
    header = [name + part for name in _MEASURES for part in ("", "_difference", "_margin")]
    tables.write_csv(["recipe", "bits", *header], written, out)


def _report_layers(
    model: Llama, inputs: dict[str, Tensor], recipes: dict[str, Recipe], sums: Tensor, out: Path
) -> None:
    """`sums` has the products [recipes, layers, 4]."""
    scores = {}  # [recipes, 4] of each layer
    for (name, layer), own in zip(models.quartet_layers(model).items(), sums.unbind(1)):
        if name in inputs and own[:, 0].all():
            forward = [100 * quantizers.output_error(inputs[name], layer.weight, each) for each in recipes.values()]
            scores[name] = torch.column_stack([torch.tensor(forward), percentages(own)]).tolist()
        else:
            cli.show(f"left out {name}, which got no token or no gradient")
    for column, title in enumerate(["Its own output's error, %", "Its gradient's error in one draw, %"]):
        rows = [[name, *(f"{each[column]:.1f}" for each in own)] for name, own in scores.items()]
        tables.print_table([title, *recipes], rows)
        cli.show("")
    written = [[name, text, *each] for name, own in scores.items() for text, each in zip(recipes, own)]
    tables.write_csv(["layer", "recipe", "output", *_MEASURES[1:]], written, out.with_stem(f"{out.stem}-layers"))


def draw(texts: list[str], columns: list[list[tables.Estimate]], name: str, path: Path) -> None:
    picture, panels = figures.slide(3, lines=2 * len(texts))
    panels[2].sharex(panels[1])
    figures.bars(panels[0], columns[0], "Forward pass:\nthe loss", "{:.2f}")
    figures.bars(panels[1], columns[1], "Backward pass: the gradient's\nsquared error, in one draw", "{:.1f}%")
    figures.bars(panels[2], columns[2], "and in the mean\nof many draws", "{:.1f}%")
    labels = INGREDIENTS | {"bf16": "no quantization"}
    panels[0].set_yticks(range(len(texts)), [labels.get(text, text) for text in texts])
    key = "Against the first row: red is worse, blue better, grey unclear or equal. Lines: the gap's 95% interval."
    picture.suptitle(f"4-bit ingredients, probed on {name} with no training", fontweight="bold")
    picture.supxlabel(key, size=16)
    picture.set_layout_engine("constrained", w_pad=0.15, h_pad=0.15)
    figures.save(picture, path)


def _recipes(args: argparse.Namespace) -> dict[str, Recipe]:
    """By their texts, with "bf16" last."""
    if plus := [text for text in args.methods if naming.split_plus(text)[1]]:
        raise UsageError(f"--methods {plus[0]}: plus changes how a run trains, and nothing trains here. Leave it out.")
    with bad_flags():
        recipes = {text: Recipe.of(text) for text in args.methods}
    rounding = {text: recipe for text, recipe in recipes.items() if recipe != quartet.RECIPES["bf16"]}
    if not rounding:
        raise UsageError("--methods names nothing but bf16, which is always measured. Add a recipe, such as paper.")
    return rounding | {"bf16": quartet.RECIPES["bf16"]}


@cli.command(out_of_memory="Lower --batch-size or --seq-len, or name a smaller model.")
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "ingredients")
    add, out = parser.add_argument, Path("runs", "ablate.csv")
    add("--ckpt", required=True, help=cli.MODEL_HELP)
    add(
        "--methods", nargs="+", default=list(INGREDIENTS), help="recipes, each against the first (default: ingredients)"
    )
    add("--batches", type=cli.number(int, 2), default=8, help="of validation text (default: 8)")
    add("--batch-size", type=COUNT, default=1, help="sequences in a batch (default: 1)")
    add("--by-layer", action="store_true", help="also each layer's errors, and a second CSV file")
    add("--out", type=Path, default=out, help=f"a CSV file (default: {out})")
    add_checkpoint_flags(parser)
    args = parser.parse_args(argv)
    recipes = _recipes(args)
    figures.make_room(args.figure)
    tables.make_room(args.out)

    loaded = models.load(args.ckpt, args)
    model = loaded.model
    batches = loaded.batches(loaded.text.val, args.batches * args.batch_size, args.batch_size)
    if len(batches) < 2:
        raise UsageError("an interval needs two batches of validation text. Lower --batch-size or add --data.")
    models.mention_fixed_layers(model)
    bits = {text: _bits(model, text) for text in recipes}
    inputs = quantizers.layer_inputs(model, torch.cat(batches)) if args.by_layer else {}

    rounds = enumerate(cli.progress(batches, desc="measuring", unit="batch"), start=args.seed * args.batches)
    results = [measure(model, windows, list(recipes.values()), seed) for seed, windows in rounds]
    losses, sums = map(torch.stack, zip(*results))  # [batches, recipes] and [batches, recipes, layers, 4]
    columns = [paired(scores) for scores in (losses, *percentages(sums.sum(2)).unbind(-1))]

    if args.by_layer:
        _report_layers(model, inputs, recipes, sums.sum(0), args.out)
    _report(bits, columns, args.out)
    cli.show(_CAUTION.format(first=next(iter(recipes)), batches=len(batches)))
    draw(list(recipes), columns, Path(args.ckpt).name, args.figure)


if __name__ == "__main__":
    main()
