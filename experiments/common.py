"""What the scripts share: flags, intervals, tables, pictures, and the model that --ckpt names."""

import argparse
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import torch
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor, nn

import quartet
from nanoquartet import checkpoint, command, run
from nanoquartet.checkpoint import Checkpoint
from quartet import data, sample
from quartet.model import Config, Llama, linear_layer

# ---- Flags

COUNT, POSITIVE, SEED = command.number(int, 1), command.number(float, 1e-9), command.number(int, 0)


def _picture_path(text: str) -> Path:
    if Path(text).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise argparse.ArgumentTypeError(f"cannot draw {text}: end its name in .png, .pdf or .svg")
    return Path(text).expanduser()


def parser(doc: str | None, figure: str | None = None) -> argparse.ArgumentParser:
    flags = command.Parser(doc, allow_abbrev=False)
    if figure:
        default = f"runs/figures/{figure}.png"
        flags.add_argument("--figure", type=_picture_path, default=default, help=f"PNG, PDF or SVG ({default})")
    return flags


def add_model_flags(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--data", nargs="+", help="the text (default: a run's own, and else stdlib)")
    flags.add_argument("--seq-len", type=COUNT, help="tokens in a sequence (default: a run's own, and else 128)")
    flags.add_argument("--device", help=command.DEVICE_HELP)
    flags.add_argument("--seed", type=SEED, default=0, help="of all that is random (default: 0)")


# ---- Numbers and tables


def margin(values: Any) -> float:
    """Half of the 95% interval of their mean, by Student's t. Every "±" that a script prints is one of these."""
    count = len(values)
    if count < 2 or not np.isfinite(values).all():
        return math.nan
    return float(stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / math.sqrt(count))


def plus_minus(values: Any, spec: str = ".3f") -> str:
    """As far as there are values for it. A signed one is a difference, and gets a "?" if it may well be 0."""
    if len(values) < 2:
        return f"{values[0]:{spec}}" if len(values) else ""
    mean, half = np.mean(values), margin(values)
    return f"{mean:{spec}} ± {half:{spec.lstrip('+')}}" + " ?" * bool(spec.startswith("+") and abs(mean) < half)


def short(number: float, _position: object = None) -> str:
    """30_474_240 -> "30.5M". It also formats the ticks of an axis."""
    for size, suffix in (1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"):
        if number >= size * 0.9995:
            return f"{number / size:.3g}{suffix}"
    return f"{number:.3g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned Markdown, which reads well in a terminal and pastes into a page."""
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        command.show("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |")


FORMULA = r"(?='*\s*[-+=@])"  # a text that starts so is one to a spreadsheet, unless an apostrophe is put first


def write_text(text: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with checkpoint.replacing(path) as file:
        file.write(text.encode())
    command.show(f"wrote {path}")


def write_csv(header: Sequence[str], rows: Iterable[Sequence[object]], path: Path) -> None:
    text = io.StringIO()
    for row in header, *rows:
        cells = [re.sub(f"^{FORMULA}", "'", cell) if isinstance(cell, str) else cell for cell in row]
        csv.writer(text, lineterminator="\n").writerow(cells)
    write_text(text.getvalue(), path)


# ---- Pictures


def figure(columns: int, lines: int = 0) -> tuple[Figure, list[Any]]:
    """A row of panels that fills a slide, and can be read when projected. It grows to hold many `lines` of labels."""
    style: Any = {"font.size": 17, "axes.titlesize": 18, "lines.linewidth": 2.5, "lines.markersize": 8}
    style |= {"axes.grid": True, "grid.alpha": 0.25, "axes.axisbelow": True}
    style |= {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    style |= {"text.parse_math": False}  # a "$" in a folder's name is no formula
    matplotlib.rcParams.update(style)
    picture = Figure(figsize=(16, max(7, 2 + 0.4 * lines)))
    picture.set_layout_engine("constrained", w_pad=0.15, h_pad=0.15)
    return picture, list(picture.subplots(1, columns, squeeze=False)[0])


def log_axis(axis: Any, subs: Sequence[float] = (1, 2, 5)) -> None:
    """Make `panel.xaxis` or `panel.yaxis` logarithmic, with plain numbers on it."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.get_major_locator().set_params(subs=subs)
    axis.set_major_formatter(short)
    axis.set_minor_formatter("")


def save(picture: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=100)
    command.show(f"drew {path}")


# ---- A quantizer by itself; a trained model, and text for it


def quantized(method: str, x: Tensor, weight_shape: Sequence[int] = (32, 32)) -> tuple[Tensor, Tensor, Tensor]:
    """The codes, scales and mask of x [rows, K] once rotated, each as large. Any state is new, and sees just x."""
    quantizer = quartet.QUANTIZERS[method]
    if isinstance(quantizer, type):
        quantizer = quantizer(weight_shape[1], weight_shape[0]).to(x.device)
    h = quartet.rotate(x)
    codes, s, mask = quantizer(h) if quantizer else (h, 1, None)
    mask = torch.ones_like(codes, dtype=torch.bool) if mask is None else mask
    return codes.flatten(-2), (s * torch.ones_like(codes)).flatten(-2), mask.flatten(-2)


def inputs_of(kind: type[nn.Module], model: Llama, tokens: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    """What each of the blocks' modules of this kind gets, by its name and in the order of the pass. And the logits."""
    names = {module: name for name, module in model.blocks.named_modules(prefix="blocks") if isinstance(module, kind)}
    seen: dict[str, Tensor] = {}
    hooks = [module.register_forward_pre_hook(lambda m, args: seen.update({names[m]: args[0]})) for module in names]
    logits = model(tokens)
    for hook in hooks:
        hook.remove()
    return seen, logits


class Loaded(NamedTuple):
    model: Llama
    saved: Checkpoint
    text: data.Corpus
    seq_len: int

    def batches(self, tokens: data.Tokens, count: int, size: int) -> list[Tensor]:
        """`count` windows in train.py's order, `size` in a batch. Fewer if the text is short: none comes twice."""
        count = min(count, data.windows_in(tokens, self.seq_len))
        windows = data.windows(tokens, self.seq_len, 0, count, seed=0)
        return list(windows.to(self.model.head.weight.device).split(size))


def load(name: str, args: argparse.Namespace) -> Loaded:
    """A run, an export or a Llama on the Hub, with no quantization. It runs no code that a checkpoint names."""
    saved = sample.read(name)
    config: dict[str, Any] = saved["config"] | {"head": "bf16"}
    if "step" in saved and not args.data:
        text = data.load(config["data"], config["tokenizer"], **run.reading(config))
    else:
        text = data.load(args.data or "stdlib", config["tokenizer"], 2**21, special_tokens=config["special_tokens"])
    seq_len = args.seq_len or (config["seq_len"] if "step" in saved else min(config["seq_len"], 128))
    if config["linear"]:
        command.note(f"{name} was trained with the layer {config['linear']}, which runs only where --linear names it")
    model = Llama(Config.of(config), linear_layer("bf16", "bf16", "auto"))
    checkpoint.load_weights(model, saved, name, exactly=not config["linear"])
    torch.manual_seed(args.seed % 2**64)
    return Loaded(model.to(command.choose_device(args.device)), saved, text, seq_len)
