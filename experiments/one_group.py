"""Follow one group of 32 numbers through rotation, scale, codes and mask.

python -m experiments.one_group
python -m experiments.one_group --method rtn --outlier 20
python -m experiments.one_group --channel 0    # the outlier that `quest` loses
"""

import torch

import quartet
from experiments.common import figures, tables
from experiments.common.flags import positive, script_parser
from nanoquartet import cli


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__doc__, figure="one_group")
    methods = [name for name, quantizer in quartet.QUANTIZERS.items() if quantizer]
    parser.add_argument("--method", choices=methods, default="quest", help="the quantizer (default: quest)")
    parser.add_argument("--outlier", type=positive, default=8, help="its size, among unit noise (default: 8)")
    parser.add_argument("--channel", type=int, choices=range(32), metavar="0..31", default=11, help="its place")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    x = torch.randn(32)
    x[args.channel] = args.outlier
    h = quartet.rotate(x)[0]
    quantizer = quartet.QUANTIZERS[args.method]
    assert quantizer
    codes, s, mask = quantizer(h)
    kept = torch.ones(32, dtype=torch.bool) if mask is None else mask
    back = quartet.rotate(codes * s)[0]  # H is its own inverse

    columns = x, h, h / s, codes, kept, back
    rows = [[i, *(f"{float(column[i]):.3g}" for column in columns)] for i in range(32)]
    tables.print_table(["i", "x", "h = x H", "h / s", "code", "mask", "(code · s) H"], rows)
    error = (back - x).square().sum() / x.square().sum()
    print(f"σ = {h.std(correction=0):.3g}, s = {float(s):.3g}, {int((~kept).sum())} clipped, squared error {error:.1%}")

    figure, (first, second, third, fourth) = figures.figure(4, width=2.9, height=3)
    at = torch.arange(32).numpy()
    first.bar(at, x.numpy())
    first.set_title("1. x, with one outlier")
    second.bar(at, h.numpy())
    second.set_title("2. h = x H spreads it out")
    third.plot(at, h / s, "o", markersize=3, label="h / s")
    third.plot(at[kept], codes[kept], "_", color="C1", markersize=7, markeredgewidth=2, label="code")
    third.plot(at[~kept], codes[~kept], "x", color="C3", label="clipped")
    third.set_title(f"3. Codes, at scale s = {float(s):.3g}")
    if torch.equal(codes, quartet.e2m1(codes)):
        third.set_yticks([-6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6])
        third.set_ylim(top=third.get_ylim()[1] + 2)
    third.legend(ncols=3, loc="upper center", columnspacing=0.6, handletextpad=0)
    fourth.bar(at, x.numpy(), color="0.8", label="x")
    fourth.plot(at, back, "_", color="C1", markersize=7, markeredgewidth=2, label="(code · s) H")
    fourth.set_title("4. What the codes stand for")
    fourth.legend()
    for panel in second, fourth:
        panel.sharey(first)
    first.autoscale()
    figures.save(figure, args.figure)


if __name__ == "__main__":
    main()
