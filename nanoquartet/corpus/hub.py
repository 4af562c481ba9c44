"""Datasets and tokenizers on the Hugging Face Hub."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from nanoquartet import cache
from nanoquartet.corpus.columns import Row
from nanoquartet.corpus.files import File
from nanoquartet.corpus.selection import Selection
from nanoquartet.errors import UserError, explain, say_once

NETWORK_SECONDS = 15


def load(name: str, config: str | None, revision: str | None = None, streaming: bool = False) -> tuple[Any, Any]:
    """The splits of a dataset, and the commit that they come from."""
    import datasets
    from huggingface_hub import dataset_info

    remedy = "Check the name, the network and `hf auth login`, or download its files elsewhere and pass their path."
    with explain(f"cannot load {name} from the Hugging Face Hub", remedy):
        if not datasets.config.HF_HUB_OFFLINE:  # one quick request first: `datasets` keeps retrying a dead network
            revision = dataset_info(name, revision=revision, timeout=NETWORK_SECONDS, expand=["sha"]).sha
        return datasets.load_dataset(name, config, revision=revision, streaming=streaming), revision


def shards(source: str, revision: str | None) -> tuple[Selection, str | None]:
    """The streamed shards of owner/name[:config], each as a file of rows, and their commit."""
    name, _, config = source.partition(":")
    dataset, revision = load(name, config or None, revision, streaming=True)
    if "train" not in dataset:
        raise UserError(f"{source} has no train split, only {list(dataset)}. Download its files and pass their folder.")

    def rows(split: str, index: int, *_: object) -> Iterator[Row]:
        place = f"{source}, {split} shard {index}"
        with explain(f"{place}: reading stopped", "Run the same command again to continue."):
            for number, fields in enumerate(dataset[split].shard(dataset[split].num_shards, index), 1):
                yield Row(f"{place}, row {number}", fields)

    def files(split: str) -> list[File]:
        count = dataset[split].num_shards if split in dataset else 0
        return [File(Path(name), rows=partial(rows, split, index)) for index in range(count)]

    return Selection(files("train"), files("validation")), revision


def _listing(folder: Path) -> Path:
    """Where we note which files a commit has, so that a later call knows with no network that its cache is whole."""
    return cache.folder("models") / f"{folder.parents[1].name}-{folder.name}.files"


def fetch(name: str, files: list[str]) -> Path:
    """The folder in the Hub's cache that has a model's first file, and those of the others that exist."""
    from huggingface_hub import hf_hub_download, model_info, try_to_load_from_cache

    first = try_to_load_from_cache(name, files[0])
    cached = Path(first).parent if isinstance(first, str) else None
    if cached and _listing(cached).exists():
        listed = _listing(cached).read_text(encoding="utf-8").splitlines()
        if listed and all((cached / file).exists() for file in files if file in listed):
            return cached
    try:
        listed = [file.rfilename for file in model_info(name, timeout=NETWORK_SECONDS).siblings or []]
    except Exception:
        if not cached:
            raise
        say_once(f"note: the Hub cannot be reached, so {name} has only the files that are in its cache")
        return cached
    folder = Path(hf_hub_download(name, files[0])).parent
    for file in set(files[1:]).intersection(listed):
        hf_hub_download(name, file)
    _listing(folder).parent.mkdir(parents=True, exist_ok=True)
    _listing(folder).write_text("\n".join(listed), encoding="utf-8")
    return folder
