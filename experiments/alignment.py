"""How far a quantized backward pass strays from the exact gradient as it goes down a model (Figure 2a and b).

    python -m experiments.alignment --ckpt runs/tiny-1

The forward pass is the same for all methods. After each attention and MLP, the gradient ĝ of each token's residual
stream is compared with the exact one, g: by their cosine, and by the misalignment 1 - <ĝ, g> / <g, g>.
"""

import torch
from torch import Tensor, nn

import quartet
from experiments import common
from nanoquartet import checkpoint, command
from nanoquartet.head import cross_entropy
from quartet.model import Llama


def stream_gradients(model: Llama, windows: Tensor, fwd: str, bwd: str, seed: int = 0) -> Tensor:
    """[2 · layers, tokens, width], from the top of the model down."""
    for name, old in checkpoint.layers(model).items():  # new layers, so that a quantizer's state is fresh in each pass
        layer = quartet.QuartetLinear(old.in_features, old.out_features, device=old.weight.device, fwd=fwd, bwd=bwd)
        layer.weight, layer.bias = old.weight, old.bias
        model.set_submodule(name, layer)
    torch.manual_seed(seed % 2**64)  # the same noise, should the forward pass be stochastic
    streams, logits = common.inputs_of(nn.RMSNorm, model, windows[:, :-1])
    residual = [x for name, x in streams.items() if name.count(".") == 2]  # a block's own norms, and not an expert's
    return torch.stack(torch.autograd.grad(cross_entropy(logits, windows[:, 1:]), residual[::-1])).flatten(1, 2)


def compare(estimate: Tensor, exact: Tensor) -> Tensor:
    """[2, depths]: the cosine and the misalignment, each a mean over the tokens."""
    estimate, exact = estimate.double(), exact.double()  # a token that is easy to predict has a tiny gradient
    dot, length = (estimate * exact).sum(-1), exact.norm(dim=-1)
    return torch.stack([dot / (estimate.norm(dim=-1) * length), 1 - dot / length**2]).nanmean(-1)


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "alignment")
    add, known = parser.add_argument, quartet.QUANTIZERS
    add("--ckpt", required=True, help=command.MODEL_HELP)
    add("--methods", nargs="+", choices=known, default=["rtn", "sr", "quest"], metavar="NAME", help="rtn sr quest")
    add("--fwd", choices=known, default="bf16", metavar="NAME", help="the forward quantizer (bf16, as in the paper)")
    add("--batches", type=common.COUNT, default=16, help="of validation text, each with new signs (default: 16)")
    add("--batch-size", type=common.COUNT, default=4, help="sequences in a batch (default: 4)")
    common.add_model_flags(parser)
    args = parser.parse_args(argv)

    loaded = common.load(args.ckpt, args)
    batches = loaded.batches(loaded.text.val, args.batches * args.batch_size, args.batch_size)
    scores: dict[str, list[Tensor]] = {method: [] for method in args.methods}
    for seed, windows in enumerate(batches, args.seed * args.batches):
        exact = stream_gradients(loaded.model, windows, args.fwd, "bf16", seed)
        for method in scores:
            scores[method].append(compare(stream_gradients(loaded.model, windows, args.fwd, method, seed), exact).cpu())

    depths = [(1 + index) / 2 for index in range(len(exact))]
    picture, panels = common.figure(2)
    columns = {}
    for index, (panel, title) in enumerate(zip(panels, ("cosine", "misalignment"))):
        for method, own in scores.items():
            values = torch.stack(own)[:, index].T.numpy()  # [depths, batches]
            panel.errorbar(depths, values.mean(1), list(map(common.margin, values)), fmt="o-", label=method)
            columns[f"{method} {title}"] = [common.plus_minus(each) for each in values]
        panel.set(title=f"The {title}, with its 95% interval", xlabel="blocks passed on the way back")
    panels[0].legend()
    common.print_table(["Depth", *columns], zip(depths, *columns.values()))
    common.save(picture, args.figure)


if __name__ == "__main__":
    main()
