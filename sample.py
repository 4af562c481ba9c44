"""Write text with a trained model.

python sample.py --ckpt runs/tiny-1
python sample.py --ckpt runs/tiny-1 --prompt "def main(" --tokens 1000 --temperature 0.5
python sample.py --ckpt HuggingFaceTB/SmolLM2-135M-Instruct --prompt "Once upon"
"""

from dataclasses import replace
from pathlib import Path

import torch

from model import Config, Llama, linear_layer
from nanoquartet import cli, devices
from nanoquartet.corpus import Tokenizer, load_tokenizer
from nanoquartet.errors import UserError
from nanoquartet.kernels import BACKENDS
from nanoquartet.layers.choosing import set_recipes
from nanoquartet.training import stored

__all__ = ["load", "main"]


def load(ckpt_dir: str | Path, device: torch.device | str = "cpu", backend: str = "auto") -> tuple[Llama, Tokenizer]:
    """A run's model or a Hugging Face Llama, with the quantizer or the layer that it was trained with."""
    origin = stored.read(ckpt_dir)
    run, shape = origin.config, Config.of(origin.config)
    try:
        linear = linear_layer(run["fwd"], run["bwd"], backend, run["linear"], run.get("recipe"))
        model = Llama(replace(shape, seq_len=origin.context), linear, backend=backend)
    except (ImportError, ValueError) as error:
        own = stored.with_its_own(origin.path.parent, "sample.py --ckpt")
        raise UserError(f"{origin.path} was trained with a layer that is no longer here: {error}{own}") from error
    if origin.saved:
        stored.load_weights(origin.path, model, origin.saved["model"])
        set_recipes(model, origin.saved.get("recipes", {}))
    else:
        stored.copy_weights(origin, model)
    model.to(device).eval()
    stored.mention_edits(origin, model, run["linear"])
    stored.mention_best(origin)
    return model, load_tokenizer(origin.tokenizer).reading(run.get("special_tokens", False))


def write(
    model: Llama,
    tokenizer: Tokenizer,
    prompt: str = "",
    tokens: int = 500,
    temperature: float = 0.8,
    top_k: int = 50,
    seed: int = 0,
) -> str:
    ids = tokenizer.begin(prompt) or tokenizer.encode("\n") or [tokenizer.eot or 0]  # some drop white space
    torch.manual_seed(seed % 2**64)
    return tokenizer.decode(model.generate(ids, tokens, temperature, top_k, tokenizer.stops, tokenizer.bos))


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--ckpt", required=True, help=cli.MODEL_HELP)
    add("--prompt", default="", help="the text to continue (default: a new line)")
    add("--special-tokens", action="store_true", help=cli.SPECIAL_HELP)
    add("--tokens", type=cli.number(int, 0), default=500, help="the most tokens to write (default: 500)")
    add("--temperature", type=cli.number(float, 0), default=0.8, help="0 takes the likeliest token (default: 0.8)")
    add(
        "--top-k",
        type=cli.number(int, 0),
        default=50,
        help="draw from this many likeliest; 0 for all (default: 50)",
    )
    add("--seed", type=cli.number(int, 0), default=0, help="another seed gives another text (default: 0)")
    add("--device", help=cli.DEVICE_HELP)
    add("--backend", choices=BACKENDS, default="auto", help=cli.BACKEND_HELP)
    args = parser.parse_args(argv)

    prompt = args.prompt.encode(errors="replace").decode()  # a shell can pass bytes that are not text
    model, tokenizer = load(args.ckpt, devices.choose(args.device), args.backend)
    tokenizer = tokenizer.reading(args.special_tokens)
    if tokenizer.encode(prompt) != tokenizer.reading(True).encode(prompt):
        stored.note("the prompt has a control token, read as plain text. --special-tokens reads it as that token")
    cli.show(write(model, tokenizer, prompt, args.tokens, args.temperature, args.top_k, args.seed))


if __name__ == "__main__":
    main()
