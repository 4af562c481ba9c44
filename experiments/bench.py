"""Time Quartet beside torch's own matmuls, on a GPU if there is one (the paper's Figures 4 to 6).

    python -m experiments.bench                               # every part
    python -m experiments.bench --parts layers --widths 640
    python -m experiments.bench --parts host --against ../before    # did your change help?

The contenders take turns, round after round. A figure is a peer's time over Quartet's within one round: the median,
then the lowest and the highest. Above 1×, Quartet is the faster. Python's time is always included.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import quartet
from experiments import common
from nanoquartet import bench, command, run
from nanoquartet.bench import Times, Work
from nanoquartet.command import UserError, show
from nanoquartet.ranks import Ranks
from quartet import train
from quartet.model import PRESETS, Config

Rows = dict[str, Times]  # the races of one table, by label
Args = argparse.Namespace
PRESET_OF_WIDTH = {config.n_embd: name for name, config in PRESETS.items()}

# ---- The peers on a GPU, which go through torch's scaled_mm


def _to_fp8(x: Tensor) -> tuple[Tensor, Tensor]:
    scale = x.abs().amax().float().clamp(min=1e-12) / 448
    return (x.float() / scale).clamp(-448, 448).to(torch.float8_e4m3fn), scale


def _fp8_product(a: Tensor, a_scale: Tensor, b: Tensor, b_scale: Tensor, fast: bool = False) -> Tensor:
    """a @ bᵀ. torch wants both with the summed axis last in memory."""
    whole = F.ScalingType.TensorWise
    return F.scaled_mm(a.contiguous(), b.contiguous().T, a_scale, whole, b_scale, whole, use_fast_accum=fast)


class _FP8Products(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, w: Tensor) -> Tensor:
        operands = *_to_fp8(x), *_to_fp8(w)
        ctx.save_for_backward(*operands)
        return _fp8_product(*operands, fast=True)  # as in torchao, the forward pass alone sums in fewer bits

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor]:
        x, x_scale, w, w_scale = ctx.saved_tensors
        g, g_scale = _to_fp8(dy)
        return _fp8_product(g, g_scale, w.T, w_scale), _fp8_product(g.T, g_scale, x.T, x_scale)


class FP8Linear(nn.Linear):
    """The paper's peer: all three products in FP8, with one scale for each tensor."""

    def forward(self, input: Tensor) -> Tensor:
        return _FP8Products.apply(input.flatten(0, -2), self.weight).unflatten(0, input.shape[:-1])


def _torchs_mxfp4(a: Any, b: Any) -> Work:
    """On our own codes and scales. torch's order of the scales is the one in our blocks."""
    codes = []
    for q in a, b:
        pairs = q.blocks[..., : quartet.CODE_BYTES].unflatten(-1, (4, quartet.TILE, 16)).permute(0, 3, 1, 2, 4)
        codes.append(pairs.flatten(2).flatten(0, 1).view(torch.float4_e2m1fn_x2))
    a_scales, b_scales = (q.blocks[..., quartet.CODE_BYTES :].flatten().view(torch.float8_e8m0fnu) for q in (a, b))
    groups, order = F.ScalingType.BlockWise1x32, F.SwizzleType.SWIZZLE_32_4_4
    return partial(F.scaled_mm, codes[0], codes[1].T, a_scales, groups, b_scales, groups, order, order)


# ---- The parts


def _shapes(width: int) -> list[tuple[int, int]]:
    """The outputs and inputs of a block's four layers."""
    hidden = Config(1, width, 1).n_hidden
    return [(3 * width, width), (width, width), (2 * hidden, width), (width, hidden)]


def _race(args: Args, contenders: dict[str, Work], repeats: int = 1) -> Times:
    return bench.race(contenders, args.rounds, repeats * (10 if args.device.type == "cuda" else 1), warm_ups=3)


def _each(works: list[Work]) -> Work:
    return lambda: [work() for work in works]


def gemm(args: Args) -> Rows:
    """The GEMM alone, [tokens, width] @ [width, width], on operands that are ready"""
    rows = {}
    for width in args.widths:
        x, w, _ = bench.operands(args.tokens, width, width, args.device, args.dtype)
        a, b = quartet.quantize(x), quartet.quantize(w)
        products: dict[str, Work] = {"quartet": partial(quartet._gemm, a, b, args.dtype)}
        products[args.plain] = partial(F.linear, x, w.to(args.dtype))
        if args.device.type == "cpu" and args.plain == "fp32" and torch.backends.mkldnn.is_available():
            products["fp32-onednn"] = partial(F.linear, x.to_mkldnn(), w.to_mkldnn())  # may beat torch's default, MKL
        if args.has_fp8:
            products["fp8"] = partial(_fp8_product, *_to_fp8(x), *_to_fp8(w))
        if a.form.on in quartet.FP4_GPUS and args.tokens % 128 == width % 128 == 0:
            products["mxfp4"] = _torchs_mxfp4(a, b)
        for name, product in products.items():
            result: Any = product()
            if not bench.error(result.to_dense()[-32:], x[-32:].float() @ w.T) < 0.3:  # 4 bits are 20% off
                raise UserError(f"{name} gives a wrong product at width {width}, so its time would mean nothing")
        rows[str(width)] = _race(args, products)
    return rows


def layers(args: Args) -> Rows:
    """A block's four layers, with their quantizers"""
    linears: dict[str, Callable[[Tensor, Tensor], Tensor]] = {"quartet": quartet.linear, args.plain: F.linear}
    if args.has_fp8:
        linears["fp8"] = torch.compile(_FP8Products.apply, dynamic=True)  # which fuses its quantizers, as ours are
    rows = {}
    for width in args.widths:
        passes: dict[str, dict[str, list[Work]]] = {"forward": {}, "backward": {}}
        for shape in _shapes(width):
            x, master, dy = bench.operands(args.tokens, *shape, args.device, args.dtype)
            for name, linear in linears.items():
                w = master.to(args.dtype) if linear is F.linear else master  # a cast that the peer gets for free
                y = linear(x.requires_grad_(), w.requires_grad_())
                backward = partial(torch.autograd.grad, y, (x, w), dy, retain_graph=True)
                passes["forward"].setdefault(name, []).append(partial(linear, x, w))
                passes["backward"].setdefault(name, []).append(backward)
        for side, works in passes.items():
            rows[f"{width} {side}"] = _race(args, {name: _each(four) for name, four in works.items()})
    return rows


def split(args: Args) -> Rows:
    """Each step of Algorithm 1, as a share of a layer's two passes"""
    rows, r, on = {}, quartet.Recipe(), quartet._choose("auto", args.device)
    for outputs, inputs in _shapes(PRESETS[args.preset].n_embd):
        x, w, dy = bench.operands(args.tokens, outputs, inputs, args.device, args.dtype)
        X_q, W_q = quartet.quantize(x), quartet.quantize(w)
        Xt_q, Wt_q = (quartet._requantize(q, "rtn", r.dx, None) for q in (X_q, W_q))
        G_q, Gt_q = quartet._quantize_both(dy, r.dx, r.dw, on, None)
        steps: dict[str, Work] = {
            "quartet": partial(bench.both_passes, quartet.linear, x, w, dy),
            "quantize x, w": _each([partial(quartet.quantize, each) for each in (x, w)]),
            "quantize dy": partial(quartet._quantize_both, dy, r.dx, r.dw, on, None),
            "requantize": _each([partial(quartet._requantize, q, "rtn", r.dx, None) for q in (X_q, W_q)]),
            "GEMM y": partial(quartet._gemm, X_q, W_q, args.dtype),
            "GEMM dx": partial(quartet._gradient, G_q, Wt_q, X_q),
            "GEMM dw": partial(quartet._gradient, Gt_q, Xt_q, W_q),
        }
        rows[f"{inputs} -> {outputs}"] = _race(args, steps)
    return rows


def host(args: Args) -> Rows:
    """A layer so small that only Python and the launches count"""
    operands = bench.operands(32, 32, 32, args.device, torch.float32)
    ours, plain = (partial(bench.both_passes, linear, *operands) for linear in (quartet.linear, F.linear))
    return {"32 × 32": _race(args, {"quartet": ours, "fp32": plain}, repeats=500)}


def _trainee(args: Args, preset: str, *flags: str) -> bench.Trainee:
    sequences = max(1, args.tokens // PRESETS[preset].seq_len)
    batch_size = min(8, sequences) if preset == "tiny" else sequences
    shared = f"--preset={preset}", f"--batch-size={batch_size}", f"--device={args.device}", f"--dtype={args.dtype_name}"
    return bench.Trainee(train, *shared, *flags)


def step(args: Args) -> Rows:
    """train.py's own step, against --recipe bf16. On a GPU, each is compiled"""
    rows = {}
    for preset in dict.fromkeys(["tiny", args.preset]):
        torch.compiler.reset()  # or the last preset's sizes would make these dynamic
        flags = {"quartet": "--recipe=paper", args.plain: "--recipe=bf16", "fp4 head": "--head=fp4"}
        if args.has_fp8:
            flags["fp8"] = "--linear=experiments.bench:FP8Linear"
        compiled = f"--compile={args.device.type == 'cuda'}"
        steps: dict[str, Work] = {name: _trainee(args, preset, flag, compiled).step for name, flag in flags.items()}
        with torch._dynamo.config.patch(recompile_limit=64):  # every model's blocks are one function
            times = _race(args, steps, repeats=10 if preset == "tiny" else 1)
        with_head = times.pop("fp4 head")
        rows[preset], rows[f"{preset} --head fp4"] = times, times | {"quartet": with_head}
    return rows


def against(args: Args) -> Rows:
    """The default run's step in this checkout, and in the one that --against names"""
    times: Times = {"quartet": [], "other checkout": []}
    for _ in range(args.rounds):
        times["quartet"].append(_seconds_a_step(args, Path(train.__file__)))
        times["other checkout"].append(_seconds_a_step(args, args.against))
    return {"tiny": times}


def _seconds_a_step(args: Args, script: Path) -> float:
    """From the log of a short run, so that any release can take part."""
    with tempfile.TemporaryDirectory() as out:
        flags = ["--steps=60", "--val-batches=1", "--sample-tokens=0", f"--out={out}"]
        flags += [f"--device={args.device}", f"--dtype={args.dtype_name}"]
        subprocess.run([sys.executable, script.name, *flags], cwd=script.parent, check=True, stdout=subprocess.DEVNULL)
        log = run.read_log(Path(out))
    return 8 * PRESETS["tiny"].seq_len / statistics.median(row["tokens_per_s"] for row in log[10:])


def recipes(args: Args) -> Rows:
    """What an ablation costs: the default run's step, over the paper's"""
    texts = "rotation=0 fwd=bf16 fwd=quest-std bwd=fp4-up mxfp4 rotation=128 fp8:fp8 group=16 nvfp4 quartet-ii"
    flags = [f"--recipe={text}" for text in texts.split()] + ["--backend=reference"]
    steps: dict[str, Work] = {flag: _trainee(args, "tiny", flag).step for flag in flags}
    times = _race(args, {"quartet": _trainee(args, "tiny").step} | steps, repeats=4)
    return {flag: {"quartet": times["quartet"], "its time, over that": times[flag]} for flag in flags}


@torch.no_grad()
def prefill(args: Args) -> Rows:
    """The forward pass by batch size, at 256 tokens a sequence"""
    ours, plain = _trainee(args, args.preset), _trainee(args, args.preset, "--recipe=bf16")
    rows = {}
    for batch in 1, 4, 16, 64, 128:
        if batch == 1 or batch * 256 <= args.tokens:
            text = torch.randint(256, (batch, 256), device=args.device)
            works: dict[str, Work] = {"quartet": partial(ours.model.eval(), text)}
            with ours.ranks.autocast():
                rows[str(batch)] = _race(args, works | {args.plain: partial(plain.model.eval(), text)})
    return rows


def print_peak_memory(args: Args) -> None:
    """Of this whole process, so it comes before any other part."""
    bench.seconds(_trainee(args, args.preset).step, 3)
    if args.device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(args.device)
    elif sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    else:
        return
    show(f"\nPeak memory of the {args.preset} step: {peak / 1e9:.2f} GB")


PARTS = {part.__name__: part for part in (gemm, layers, split, host, step, recipes, prefill)}

# ---- The report


def print_rows(rows: Rows) -> None:
    peers = list(dict.fromkeys(name for times in rows.values() for name in times if name != "quartet"))
    table = []
    for label, times in rows.items():
        ratios = [bench.ratio(times, peer) if peer in times else "" for peer in peers]
        table.append([label, f"{1e3 * statistics.median(times['quartet']):.4g}", *ratios])
    common.print_table(["", "Quartet, ms", *peers], table)


def draw(results: dict[str, Rows], title: str, path: Path) -> None:
    picture, panels = common.figure(len(results))
    for panel, (part, rows) in zip(panels, results.items()):
        lines: dict[str, list[tuple[int, float]]] = {}
        for label, times in rows.items():
            size, _, side = label.partition(" ")
            for peer in sorted(times.keys() - {"quartet"}):
                speedup = statistics.median(bench.ratios(times, peer))
                lines.setdefault(f"{peer} {side}", []).append((int(size), speedup))
        for label, points in lines.items():
            panel.plot(*zip(*points), "o-", label=label)
        panel.axhline(1, color="black", linewidth=1)
        panel.set(title=part, xlabel="batch size" if part == "prefill" else "width", ylim=(0, None))
        common.log_axis(panel.xaxis)
        panel.legend(loc="lower right")
    panels[0].set_ylabel("Quartet's speed-up")
    picture.suptitle(title)
    common.save(picture, path)


def by_preset(rows: Rows) -> list[dict[str, Any]]:
    """The layers' times, as experiments.precision_map reads them."""
    seconds: dict[int, Any] = {}
    for label, times in rows.items():
        width, side = label.split()
        for name, rounds in times.items():
            seconds.setdefault(int(width), {}).setdefault(name, {})[side] = statistics.median(rounds)
    return [{"preset": PRESET_OF_WIDTH[w], "seconds": seconds[w]} for w in seconds if w in PRESET_OF_WIDTH]


def parse(argv: list[str] | None) -> Args:
    parser = common.parser(__doc__, "bench")
    add = parser.add_argument
    add("--parts", nargs="+", choices=["memory", *PARTS], default=["memory", *PARTS], help="default: all")
    add("--widths", nargs="+", type=command.number(int, 2), help="for gemm and layers (default on a GPU: the presets')")
    add("--preset", choices=PRESETS, default="30M", help="for the other parts (default: 30M)")
    add("--tokens", type=common.COUNT, help="default: 4096 on a CPU, and the paper's 32768 on a GPU")
    add("--rounds", type=common.COUNT, default=5, help="default: 5")
    add("--against", type=Path, help="another checkout, whose train.py takes turns with ours")
    add("--device", help=command.DEVICE_HELP)
    add("--dtype", choices=["float32", "bfloat16"], help="of activations (default: bfloat16 if the hardware has it)")
    add("--json", type=Path, default=Path("runs/bench.json"), help="every timing (default: runs/bench.json)")
    args = parser.parse_args(argv)

    ranks = Ranks(args.device, args.dtype)
    args.device, args.dtype_name, args.dtype = ranks.device, ranks.dtype, getattr(torch, ranks.dtype)
    args.plain = "bf16" if args.dtype == torch.bfloat16 else "fp32"
    gpu = args.device.type == "cuda"
    args.has_fp8 = gpu and torch.cuda.get_device_capability(args.device) >= (8, 9)
    args.tokens = args.tokens or (32768 if gpu else 4096)
    args.widths = args.widths or (list(PRESET_OF_WIDTH) if gpu else [128, 256, 640, 1024])
    if any(width % 2 for width in args.widths):
        parser.error("--widths must be even")
    if args.against:
        args.against = args.against / "train.py"
        if not args.against.is_file():
            parser.error(f"--against finds no {args.against}: make a checkout with `git worktree add`")
    return args


@command.command(out_of_memory="Lower --tokens.")
def main(argv: list[str] | None = None) -> None:
    args = parse(argv)
    gpu = args.device.type == "cuda"
    device = torch.cuda.get_device_name(args.device) if gpu else f"a CPU, {torch.get_num_threads()} thread(s)"
    show(f"{device}; torch {torch.__version__}; {args.dtype_name}\n{quartet.describe(device=args.device)}")
    if "memory" in args.parts:
        print_peak_memory(args)
    results = {}
    for part in [PARTS[name] for name in PARTS if name in args.parts] + [against] * bool(args.against):
        show(f"\n{part.__doc__}")
        results[part.__name__] = part(args)
        print_rows(results[part.__name__])
    record = {"version": 1, "device": device, "rounds": results, "layers": by_preset(results.get("layers", {}))}
    common.write_text(json.dumps(record, indent=1) + "\n", args.json)
    if curves := {name: rows for name, rows in results.items() if name in ("gemm", "layers", "prefill")}:
        draw(curves, f"Measured on {device}", args.figure)


if __name__ == "__main__":
    main()
