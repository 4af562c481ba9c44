"""What a run stores, as types. docs/training.md describes the files."""

from typing import Any, TypedDict

from torch import Tensor

from nanoquartet.corpus.marks import Marks
from nanoquartet.layers.signatures import Signature

Code = dict[str, str]  # digests by part. training/code.py takes and compares them


class RunConfig(TypedDict, total=False):
    """config.json. It has every field of train.py's Settings, of which these are the ones that other files read."""

    version: int
    id: str
    preset: str
    init_from: str | None
    trunk: str | None
    fork: str | None
    fwd: str | None  # layers/stored_recipe.py reads these two and the recipe
    bwd: str | None
    linear: str | None
    keep_bf16: list[str] | None
    head: str
    recipe: str
    bf16_end: float
    n_layer: int
    n_embd: int
    seq_len: int
    vocab_size: int
    block_weights: int
    batch_size: int
    steps: int
    lr: float
    seed: int
    data: str | list[str]
    tokenizer: str
    special_tokens: bool
    marks: Marks | None
    budget: int | None
    unfitted: dict[str, Any] | None
    fingerprint: str
    bytes_per_token: float | None
    source: dict[str, Any] | None  # the config.json of the Hugging Face model that the weights came from
    val_loss_before: float | None
    edits: dict[str, str]  # digests of what the run uses of quartet.py and recipes.py, and is not as released
    # Early releases stored none of the rest, and null for a dtype or micro-batch that was not given.
    dtype: str | None
    micro_batch: int | None
    defaulted: list[str]  # those of the two that the machine chose
    init_id: str | None  # of the weights in init_from
    code: Code
    command: list[str]  # the flags that the run began with
    versions: dict[str, str | None]
    commit: str | None
    finished: bool  # its last weights are saved


def quantized_steps(steps: int, bf16_end: float) -> int:
    return steps - max(1, round(bf16_end * steps)) if bf16_end else steps


class Checkpoint(TypedDict, total=False):
    """ckpt.pt. best.pt has a val_loss in place of the optimizer. Early releases stored no `computes` or `recipes`."""

    version: int
    step: int
    config: RunConfig
    computes: Signature
    recipes: dict[str, str]  # each QuartetLinear's, by its name
    model: dict[str, Tensor]
    optimizer: dict[str, dict[str, Any]]  # by the parameter's name
    optimizer_class: str
    optimizer_rest: Tensor  # the bytes of its other state
    val_loss: float
