"""Follow one group of 32 numbers through rotation, scale, codes and mask.

python -m experiments.one_group
python -m experiments.one_group --method quest-std --channel 0 --outlier 50    # the authors' rule loses this outlier
"""

import torch

import quartet
from experiments import common
from nanoquartet import command


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, "one_group")
    parser.add_argument("--method", choices=quartet.QUANTIZERS, default="quest", metavar="NAME", help="default: quest")
    parser.add_argument("--outlier", type=common.POSITIVE, default=8, help="its size, among unit noise (default: 8)")
    parser.add_argument("--channel", type=int, choices=range(32), metavar="0..31", default=11, help="its place")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    x = torch.randn(32)
    x[args.channel] = args.outlier
    h = quartet.rotate(x)[0]
    codes, s, kept = (each[0] for each in common.quantized(args.method, x[None]))
    back = quartet.unrotate(codes * s, 32)

    rows = [[i, *(f"{float(column[i]):.3g}" for column in (x, h, h / s, codes, kept, back))] for i in range(32)]
    common.print_table(["i", "x", "h = x H", "h / s", "code", "mask", "(code · s) H"], rows)
    error = (back - x).square().sum() / x.square().sum()
    command.show(f"σ = {h.std(correction=0):.3g}, s = {s[0]:.3g}, {(~kept).sum()} clipped, squared error {error:.1%}")

    picture, (first, second, third, fourth) = common.figure(4)
    at = torch.arange(32).numpy()
    first.bar(at, x.numpy())
    second.bar(at, h.numpy())
    third.plot(at, h / s, "o", markersize=5, label="h / s")
    third.plot(at[kept], codes[kept], "_", markersize=11, markeredgewidth=3, label="code")
    third.plot(at[~kept], codes[~kept], "x", color="C3", markeredgewidth=2, label="clipped")
    fourth.bar(at, x.numpy(), color="0.8")
    fourth.plot(at, back, "_", color="C1", markersize=11, markeredgewidth=3)
    ylim = float(min(x.min(), h.min(), back.min())) - 0.5, float(max(x.max(), h.max(), back.max())) + 0.5
    first.set(title="1. x, with one outlier", ylim=ylim)
    second.set(title="2. h = x H spreads it", ylim=ylim)
    third.set(title=f"3. Codes, at s = {s[0]:.3g}")
    fourth.set(title="4. (code · s) H, over x", ylim=ylim)
    picture.set_figheight(5.5)
    picture.legend(loc="outside lower center", ncols=3)
    common.save(picture, args.figure)


if __name__ == "__main__":
    main()
