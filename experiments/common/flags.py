"""The flags that the scripts share."""

import argparse
import math
from pathlib import Path

from nanoquartet import cli

COUNT = cli.number(int, 1)


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a finite number above 0")
    return float(text)


def seed(text: str) -> int:
    return cli.number(int, 0)(text) % 2**48  # torch takes 64 bits, and a script may count on from it


def script_parser(doc: str | None, figure: str | None = None) -> argparse.ArgumentParser:
    """A script's parser. With `figure`, it has a --figure flag whose default is runs/figures/{figure}.png."""
    result = cli.Parser(doc, allow_abbrev=False)
    if figure:
        default = Path("runs", "figures", f"{figure}.png")
        result.add_argument("--figure", type=Path, default=default, help=f"PNG, PDF or SVG (default: {default})")
    return result


def add_checkpoint_flags(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--data", nargs="+", help="the text (default: a run's own, and else stdlib)")
    flags.add_argument("--seq-len", type=COUNT, help="tokens in a sequence (default: a run's own, and else 128)")
    flags.add_argument("--device", help=cli.DEVICE_HELP)
    flags.add_argument("--seed", type=seed, default=0, help="of all that is random (default: 0)")
