"""Write text with a trained model.

python sample.py --ckpt runs/tiny-1
python sample.py --ckpt runs/tiny-1 --prompt "def main(" --tokens 1000 --temperature 0.5
"""

from pathlib import Path

import torch

import quartet
from model import Config, Llama, linear_layer
from nanoquartet import cli, devices
from nanoquartet.corpus import Tokenizer, load_tokenizer
from nanoquartet.errors import UserError
from nanoquartet.training import checkpoint, folder

__all__ = ["load", "main"]


def load(ckpt_dir: str | Path, device: torch.device | str = "cpu", backend: str = "auto") -> tuple[Llama, Tokenizer]:
    """A run's model, with the quantizer or the layer that it was trained with, and its tokenizer."""
    path = checkpoint.find(ckpt_dir)
    saved = checkpoint.read(path)
    run = saved["config"]
    try:
        linear = linear_layer(run["fwd"], run["bwd"], backend, run["linear"])
    except ImportError as error:
        raise UserError(f"{path} was trained with {error}") from error
    model = Llama(Config.of(run), linear)
    model.load_state_dict(saved["model"])
    return model.to(device).eval(), load_tokenizer(folder.tokenizer_spec(path.parent, run))


def write(
    model: Llama,
    tokenizer: Tokenizer,
    prompt: str = "",
    tokens: int = 500,
    temperature: float = 0.8,
    top_k: int = 50,
    seed: int = 0,
) -> str:
    prompt = prompt.encode(errors="replace").decode()  # a shell can pass bytes that are not text
    ids = tokenizer.encode(prompt or "\n") or [tokenizer.eot or 0]  # some tokenizers drop white space
    torch.manual_seed(seed % 2**64)
    return tokenizer.decode(model.generate(ids, tokens, temperature, top_k, stop=tokenizer.eot))


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--ckpt", required=True, help="a run's folder")
    add("--prompt", default="", help="the text to continue (default: a new line)")
    add("--tokens", type=cli.number(int, 0), default=500, help="the most tokens to write (default: 500)")
    add("--temperature", type=cli.number(float, 0), default=0.8, help="0 takes the likeliest token (default: 0.8)")
    add("--top-k", type=cli.number(int, 1), default=50, help="choose among this many likeliest tokens (default: 50)")
    add("--seed", type=cli.number(int, 0), default=0, help="another seed gives another text (default: 0)")
    add("--device", help=cli.DEVICE_HELP)
    add("--backend", choices=quartet.BACKENDS, default="auto", help=cli.BACKEND_HELP)
    args = parser.parse_args(argv)

    model, tokenizer = load(args.ckpt, devices.choose(args.device), args.backend)
    cli.show(write(model, tokenizer, args.prompt, args.tokens, args.temperature, args.top_k, args.seed))


if __name__ == "__main__":
    main()
