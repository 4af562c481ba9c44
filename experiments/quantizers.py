"""Each quantizer's error and bias on Gaussian data (Table 2), or its error in each layer of your model.

    python -m experiments.quantizers --methods quest rtn fp6-e2m3-up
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
from experiments import common
from nanoquartet import command

# Table 2's MSE and misalignment. Its one QuEST row stands beside both of our rules for the scale.
PAPER = {"sr": (2.77e-2, 0), "rtn": (1.37e-2, 9.3e-3), "quest": (1.32e-2, 1.3e-2), "quest-rms": (1.32e-2, 1.3e-2)}


def measure(method: str, groups: int, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Each group's squared error, misalignment and clipped share. σ rises from 1 in the first group to 2."""
    torch.manual_seed(seed % 2**64)
    sigma = 2 ** ((torch.arange(groups) + 0.5) / groups)[:, None]
    x = sigma * torch.randn(groups, 32)
    codes, s, mask = common.quantized(method, x)
    h, estimate = quartet.rotate(x).flatten(-2), codes * s
    error = ((estimate - h) / sigma).square().mean(-1)
    return error, 1 - (estimate * h).sum(-1) / h.square().sum(-1), 1 - mask.float().mean(-1)


def _on_gaussians(args: argparse.Namespace) -> None:
    picture, panels = common.figure(2)
    sigma, rows = 2 ** ((torch.arange(16) + 0.5) / 16), []
    for method in args.methods:
        error, misalignment, clipped = measure(method, args.groups, args.seed)
        paper = [f"{value:.2e}" for value in PAPER[method]] if method in PAPER else ["", ""]
        bias = common.plus_minus(misalignment.numpy(), ".4f")
        rows.append([method, f"{error.mean():.2e}", paper[0], bias, paper[1], f"{clipped.mean():.1%}"])
        for panel, title, values in zip(panels, ("Mean squared error", "Misalignment"), (error, misalignment)):
            panel.plot(sigma, [part.mean() for part in values.tensor_split(16)], label=method)
            panel.set(title=title, xlabel="σ of the data")
    common.print_table(["Method", "MSE", "Paper", "Misalignment", "Paper", "Masked"], rows)
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    common.save(picture, args.figure)


def measure_layer(x: Tensor, w: Tensor, method: str) -> tuple[float, float]:
    """The output's error, and the share of the inputs that is clipped."""
    (x_codes, x_s, mask), (w_codes, w_s, _) = (common.quantized(method, each, w.shape) for each in (x, w))
    exact = x @ w.T
    error = (x_codes * x_s) @ (w_codes * w_s).T - exact
    return float(error.square().sum() / exact.square().sum()), float(1 - mask.float().mean())


@torch.no_grad()
def _on_a_model(args: argparse.Namespace) -> None:
    loaded = common.load(args.ckpt, args)
    count = max(1, 4096 // loaded.seq_len)
    seen, _ = common.inputs_of(nn.Linear, loaded.model, loaded.batches(loaded.text.val, count, count)[0][:, :-1])
    inputs = {name: x.flatten(0, -2) for name, x in seen.items() if x.any()}
    picture, panels = common.figure(2, lines=len(inputs))
    columns = {}
    for method in args.methods:
        scores = [measure_layer(x, loaded.model.get_parameter(f"{name}.weight"), method) for name, x in inputs.items()]
        for panel, title, shares in zip(panels, ("error", "clipped"), zip(*scores)):
            columns[f"{method} {title}"] = [f"{share:.1%}" for share in shares]
            panel.plot([100 * share for share in shares], list(inputs), "o-", label=method)
    common.print_table(["Layer", *columns], zip(inputs, *columns.values()))
    panels[0].set(xlabel="squared error of the output, %", ylim=(len(inputs) - 0.5, -0.5))
    panels[1].set(xlabel="inputs clipped, %", ylim=panels[0].get_ylim(), yticks=[])
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    common.save(picture, args.figure)


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "quantizers")
    add, usual = parser.add_argument, [*PAPER, "fp8"]
    add("--methods", nargs="+", choices=quartet.QUANTIZERS, default=usual, metavar="NAME", help=" ".join(usual))
    add("--groups", type=command.number(int, 1024), default=65536, help="of 32 numbers (default: 65536)")
    add("--ckpt", help=f"measure a model's layers, in place of Gaussian data: {command.MODEL_HELP}")
    common.add_model_flags(parser)
    args = parser.parse_args(argv)
    if (args.data or args.seq_len) and not args.ckpt:
        parser.error("--data and --seq-len are for a model's text: name the model with --ckpt")
    (_on_a_model if args.ckpt else _on_gaussians)(args)


if __name__ == "__main__":
    main()
