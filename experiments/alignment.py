"""How far a quantized backward pass strays from the exact gradient as it goes down a model (Figure 2a and b).

    python -m experiments.alignment --ckpt runs/tiny-1

The forward pass is the same for all methods. After each attention and MLP, the gradient ĝ of each token's residual
stream is compared with the exact one, g: by their cosine, and by the misalignment 1 - <ĝ, g> / <g, g>.
"""

import torch
from torch import Tensor, nn

import quartet
from experiments.common import figures, models, tables
from experiments.common.flags import COUNT, add_checkpoint_flags, script_parser
from model import Llama
from nanoquartet import cli
from nanoquartet.layers.loss import cross_entropy


def inputs_of(kind: type[nn.Module], model: Llama, tokens: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """What each of the blocks' modules of this kind gets, by its name and in the order of the pass. And the logits."""
    names = {module: name for name, module in model.blocks.named_modules(prefix="blocks") if isinstance(module, kind)}
    seen: dict[str, Tensor] = {}
    hooks = [module.register_forward_pre_hook(lambda m, args: seen.update({names[m]: args[0]})) for module in names]
    logits = model(tokens)
    for hook in hooks:
        hook.remove()
    return seen, logits


def stream_gradients(model: Llama, windows: Tensor, fwd: str, bwd: str) -> Tensor:
    """[2 · layers, tokens, width], from the top of the model down."""
    quartet.convert(model.blocks, fwd=fwd, bwd=bwd)
    streams, logits = inputs_of(nn.RMSNorm, model, windows[:, :-1])
    residual = [x for name, x in streams.items() if name.count(".") == 2]  # a block's own norms, and not an expert's
    loss = cross_entropy(logits, windows[:, 1:])
    return torch.stack(torch.autograd.grad(loss, residual[::-1])).flatten(1, 2)


def compare(estimate: Tensor, exact: Tensor) -> Tensor:
    """[2, depths]: the cosine and the misalignment, each a mean over the tokens."""
    estimate, exact = estimate.double(), exact.double()  # a token that is easy to predict has a tiny gradient
    dot, length = (estimate * exact).sum(-1), exact.norm(dim=-1)
    return torch.stack([dot / (estimate.norm(dim=-1) * length), 1 - dot / length**2]).nanmean(-1)


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, "alignment")
    add, methods = parser.add_argument, list(quartet.QUANTIZERS)
    add("--ckpt", required=True, help=cli.MODEL_HELP)
    add("--methods", nargs="+", choices=methods, default=["rtn", "sr", "quest"], help="(default: rtn sr quest)")
    add("--fwd", choices=methods, default="bf16", help="the forward quantizer (default: bf16, as in the paper)")
    add("--batches", type=COUNT, default=16, help="of validation text, each with new signs (default: 16)")
    add("--batch-size", type=COUNT, default=4, help="sequences in a batch (default: 4)")
    add_checkpoint_flags(parser)
    args = parser.parse_args(argv)
    figures.make_room(args.figure)

    loaded = models.load(args.ckpt, args)
    model = loaded.model
    scores: dict[str, list[Tensor]] = {method: [] for method in args.methods}
    for batch, windows in enumerate(loaded.batches(loaded.text.val, args.batches * args.batch_size, args.batch_size)):
        gradients = {}
        for method in ["bf16", *scores]:
            torch.manual_seed(args.seed + batch)  # the same noise, should the forward pass be stochastic
            gradients[method] = stream_gradients(model, windows, args.fwd, method)
        for method in scores:
            scores[method].append(compare(gradients[method], gradients["bf16"]).cpu())

    depths = torch.arange(1, 2 * model.config.n_layer + 1) / 2
    picture, panels = figures.figure(2)
    columns = {}
    for i, (panel, title) in enumerate(zip(panels, ("cosine", "misalignment"))):
        for method, batches in scores.items():
            spread, mean = torch.std_mean(torch.stack(batches)[:, i], dim=0, correction=0)
            panel.plot(depths, mean, "o-", markersize=3, label=method)
            panel.fill_between(depths, mean - spread, mean + spread, alpha=0.2)
            columns[f"{method} {title}"] = [f"{value:.4f}" for value in mean]
        panel.set(title=f"{title.capitalize()} (band: s.d. over batches)", xlabel="blocks passed on the way back")
    panels[0].legend()
    tables.print_table(["Depth", *columns], zip(depths.tolist(), *columns.values()))
    figures.save(picture, args.figure)


if __name__ == "__main__":
    main()
