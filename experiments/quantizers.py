"""Each quantizer's error and bias on Gaussian data (Table 2), or its error in each layer of your model.

    python -m experiments.quantizers
    python -m experiments.quantizers --ckpt runs/tiny-1

MSE is relative to the data's variance. Misalignment is 1 - E[1/S], where 1/S = <h, Q(h)> / <h, h> for a rotated group
h: the fraction by which quantizing shrinks a group along its own direction. Scales are powers of two, so both depend
on where the data's σ falls in its octave. The table averages over the octave, and the plot shows it.

With --ckpt, each layer gets the inputs that it has on validation text. Its error is |Q(x) Q(w)ᵀ - x wᵀ|² over
|x wᵀ|², and the share that is clipped is of the rotated inputs. An expert that gets no token has no row.
"""

import argparse

import torch
from torch import Tensor, nn

import quartet
from experiments.alignment import inputs_of
from experiments.common import figures, models, tables
from experiments.common.flags import add_checkpoint_flags, script_parser
from model import Llama
from nanoquartet import cli
from nanoquartet.layers import formats

# Table 2's MSE and misalignment. Its one QuEST row stands beside both of our rules for the scale.
PAPER = {"sr": (2.77e-2, 0), "rtn": (1.37e-2, 9.3e-3), "quest": (1.32e-2, 1.3e-2), "quest-rms": (1.32e-2, 1.3e-2)}
MXFP4 = formats.Format("E2M1", "E8M0", 32, 32)
_BINS = 16
_TOKENS = 4096  # of a model's text, in one pass


def measure(method: str, groups: int, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's squared error, misalignment and clipped share. σ rises from 1 in the first group to 2."""
    torch.manual_seed(seed)
    sigma = 2 ** ((torch.arange(groups) + 0.5) / groups)[:, None]
    x = sigma * torch.randn(groups, 32)
    q = quartet.quantize(x, method, backend="reference")
    h, estimate = quartet.rotate(x).flatten(-2), q.dequantize()
    error = ((estimate - h) / sigma).square().mean(-1)
    return error, 1 - (estimate * h).sum(-1) / h.square().sum(-1), 1 - q.unclipped().float().mean(-1)


def _format(method: str, x: Tensor) -> list[str]:
    """The bits a value, with the scales, and the format that the quantizer gives x."""
    own = formats.measure(vars(quartet), method, quartet.Recipe.y, x)
    return [f"{own.bits:.3g}", "MXFP4" if own == MXFP4 else f"not MXFP4: {own.code} codes, {own.scale} scales"]


def _on_gaussians(args: argparse.Namespace) -> None:
    picture, panels = figures.figure(2)
    sigma = 2 ** ((torch.arange(_BINS) + 0.5) / _BINS)
    rows = []
    for method in args.methods:
        error, misalignment, clipped = measure(method, args.groups, args.seed)
        paper = [f"{value:.2e}" for value in PAPER[method]] if method in PAPER else ["", ""]
        bias = f"{misalignment.mean():.2e} ± {misalignment.std() / args.groups**0.5:.0e}"
        stored_as = _format(method, torch.randn(1024, 32))
        rows.append([method, f"{error.mean():.2e}", paper[0], bias, paper[1], f"{clipped.mean():.1%}", *stored_as])
        for panel, values in zip(panels, (error, misalignment)):
            panel.plot(sigma, [part.mean() for part in values.tensor_split(_BINS)], label=method)
    tables.print_table(["Method", "MSE", "Paper", "Misalignment ± s.e.", "Paper", "Masked", "Bits", "Format"], rows)
    for panel, title in zip(panels, ("Mean squared error", "Misalignment")):
        panel.set(title=title, xlabel="σ of the data")
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figures.save(picture, args.figure)


@torch.no_grad()
def layer_inputs(model: Llama, windows: Tensor) -> dict[str, Tensor]:
    """What each linear layer gets of the first _TOKENS tokens. An expert that gets none of them is left out."""
    tokens = windows[: max(1, _TOKENS // (windows.size(1) - 1)), :-1]
    inputs, _ = inputs_of(nn.Linear, model, tokens)
    return {name: x for name, x in inputs.items() if x.any()}


@torch.no_grad()
def output_error(x: Tensor, w: Tensor, recipe: quartet.Recipe) -> float:
    """Relative and squared."""
    exact = x @ w.T
    error = quartet.linear(x, w, recipe=recipe) - exact
    return float(error.square().sum() / exact.square().sum().clamp(min=1e-30))


def measure_layer(x: Tensor, w: Tensor, method: str) -> tuple[float, float]:
    """The output's error, and the share of the inputs that is clipped."""
    clipped = 1 - quartet.quantize(x, method).unclipped().float().mean()
    return output_error(x, w, quartet.Recipe.of(fwd=method)), float(clipped)


def _on_a_model(args: argparse.Namespace) -> None:
    loaded = models.load(args.ckpt, args)
    model = loaded.model
    inputs = layer_inputs(model, loaded.batches(loaded.text.val, _TOKENS, _TOKENS)[0])
    picture, panels = figures.slide(2, lines=len(inputs))
    columns = {}
    for method in args.methods:
        cli.show("{}: {} bits a value, {}".format(method, *_format(method, next(iter(inputs.values())))))
        scores = [measure_layer(x, model.get_parameter(f"{name}.weight"), method) for name, x in inputs.items()]
        for panel, title, shares in zip(panels, ("error", "clipped"), zip(*scores)):
            columns[f"{method} {title}"] = [f"{share:.1%}" for share in shares]
            panel.plot([100 * share for share in shares], list(inputs), "o-", markersize=9, label=method)
    tables.print_table(["Layer", *columns], zip(inputs, *columns.values()))
    panels[0].set(xlabel="squared error of the output, %", ylim=(len(inputs) - 0.5, -0.5))
    panels[1].set(xlabel="inputs clipped, %", ylim=panels[0].get_ylim(), yticks=[])
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figures.save(picture, args.figure)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "quantizers")
    known = [name for name, quantizer in quartet.QUANTIZERS.items() if quantizer]
    add = parser.add_argument
    usual = [*PAPER, "fp8", *quartet.twin.edits(*known)]
    add(
        "--methods",
        nargs="+",
        choices=known,
        default=list(dict.fromkeys(usual)),
        help="(default: the paper's, fp8, yours)",
    )
    add("--groups", type=cli.number(int, 1024), default=65536, help="of 32 numbers (default: 65536)")
    add("--ckpt", help=f"measure a model's layers, in place of Gaussian data: {cli.MODEL_HELP}")
    add_checkpoint_flags(parser)
    args = parser.parse_args(argv)
    if (args.data or args.seq_len) and not args.ckpt:
        parser.error("--data and --seq-len are for a model's text: name the model with --ckpt")
    figures.make_room(args.figure)
    if args.ckpt:
        _on_a_model(args)
    else:
        _on_gaussians(args)


if __name__ == "__main__":
    main()
