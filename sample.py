"""Write text with a trained model.

python sample.py --ckpt runs/tiny-1
python sample.py --ckpt runs/tiny-1 --prompt "def main(" --tokens 1000 --temperature 0.5
python sample.py --ckpt HuggingFaceTB/SmolLM2-135M-Instruct --prompt "Once upon"
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import cast

import torch

import quartet
from nanoquartet import checkpoint, command, hf, inherit, run
from nanoquartet.checkpoint import Checkpoint
from nanoquartet.command import note
from nanoquartet.tokenizers import Tokenizer, load_tokenizer
from quartet.model import Config, Llama, linear_layer

__all__ = ["load", "main"]


def _checkpoint_at(name: str) -> Path | None:
    """The file that a name stands for, if it is a run's and no Hugging Face model."""
    path = Path(os.path.expanduser(name))
    if path.suffix == ".pt":
        return path
    folder = path.parent if path.suffix in (".json", ".jsonl") else path
    is_a_run = (folder / "ckpt.pt").exists() or (folder / "log.jsonl").exists()
    is_a_slip = not path.exists() and path.parts[:1] == ("runs",)  # which would pass for a Hub id
    return folder / "ckpt.pt" if is_a_run or is_a_slip else None


def read(name: str | Path, tokenizer: str | None = None) -> Checkpoint:
    """A run's checkpoint, or a Hugging Face Llama in that form. `tokenizer` is for a folder that has none.

    Its "recipes" has every linear layer of the blocks, as last trained. So has its config's "recipe", if they agree.
    """
    path = _checkpoint_at(str(name))
    return _read_run(path) if path else cast(Checkpoint, hf.read(str(name), tokenizer))


def _read_run(path: Path) -> Checkpoint:
    saved = checkpoint.read(path)
    config, folder = saved["config"], path.parent
    config["tokenizer"] = run.tokenizer_of(folder, config)
    if len(recipes := set(saved["recipes"].values())) == 1 and not config["linear"]:
        config["recipe"] = recipes.pop()
    if not config["linear"]:  # the others are those of --keep-bf16
        matrices = [key for key, weight in saved["model"].items() if key.startswith("blocks.") and weight.ndim == 2]
        layers = [key.removesuffix(".weight") for key in matrices if key.endswith(".weight")]
        saved["recipes"] = dict.fromkeys(layers, "bf16") | saved["recipes"]
    if saved["step"] > run.quantized_steps(config["steps"], config["bf16_end"]):
        config["head"] = "bf16"
    files = {name: text for name, text in run.own_files().items() if name in ("model.py", "quartet.py", "recipes.py")}
    run.mention_other_code(folder, config["files"], run.file_hashes(files))
    if path.name == "ckpt.pt" and config["finished"] and (folder / "best.pt").exists():
        note(f"these are the run's last weights. Those with its best validation loss are {folder / 'best.pt'}")
    return saved


def build(
    saved: Checkpoint, device: torch.device | str = "cpu", backend: str = "auto", linear: str | None = None
) -> Llama:
    """The model of what `read` gave, ready for inference."""
    config = saved["config"]
    inherit.require_linear("this run", config, linear)
    with command.bad_flags():
        layer = linear_layer(None, None, backend, linear, "bf16")  # each then gets its own recipe
    model = Llama(replace(Config.of(config), seq_len=config["context"]), layer, backend=backend)
    if saved["recipes"].get("head", "bf16") != "bf16":  # of a converted model
        weight = model.head.weight
        model.head = quartet.QuartetLinear(weight.size(1), weight.size(0), bias=False, backend=backend)
        model.head.weight = weight
    checkpoint.set_recipes(model, saved["recipes"])
    checkpoint.load_weights(model, saved, "the checkpoint", exactly=True)
    return model.to(device).eval()


def load(
    ckpt_dir: str | Path, device: torch.device | str = "cpu", backend: str = "auto", linear: str | None = None
) -> tuple[Llama, Tokenizer]:
    """A run's model or a Hugging Face Llama, quantized as it was trained. A run with a --linear needs it named."""
    saved = read(ckpt_dir)
    tokenizer = load_tokenizer(saved["config"]["tokenizer"]).reading(saved["config"]["special_tokens"])
    return build(saved, device, backend, linear), tokenizer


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


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = command.Parser(__doc__)
    add = parser.add_argument
    add("--ckpt", required=True, help=command.MODEL_HELP)
    add("--prompt", default="", help="the text to continue (default: a new line)")
    add("--special-tokens", action="store_true", help=command.SPECIAL_HELP)
    add("--tokens", type=command.number(int, 0), default=500, help="the most tokens to write (default: 500)")
    add("--temperature", type=command.number(float, 0), default=0.8, help="0 takes the likeliest token (default: 0.8)")
    add(
        "--top-k",
        type=command.number(int, 0),
        default=50,
        help="draw from this many likeliest; 0 for all (default: 50)",
    )
    add("--seed", type=command.number(int, 0), default=0, help="another seed gives another text (default: 0)")
    add("--linear", help=command.LINEAR_HELP)
    add("--device", help=command.DEVICE_HELP)
    add("--backend", choices=quartet.BACKENDS, default="auto", help=command.BACKEND_HELP)
    args = parser.parse_args(argv)

    prompt = args.prompt.encode(errors="replace").decode()  # a shell can pass bytes that are not text
    model, tokenizer = load(args.ckpt, command.choose_device(args.device), args.backend, args.linear)
    tokenizer = tokenizer.reading(args.special_tokens)
    if tokenizer.encode(prompt) != tokenizer.reading(True).encode(prompt):
        note("the prompt has a control token, read as plain text. --special-tokens reads it as that token")
    command.show(write(model, tokenizer, prompt, args.tokens, args.temperature, args.top_k, args.seed))


if __name__ == "__main__":
    main()
