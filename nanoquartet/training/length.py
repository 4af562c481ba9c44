"""The settings that wait for the data: the steps of --epochs, and the defaults of a fine-tune."""

import math
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any

from nanoquartet.corpus import Corpus, order
from nanoquartet.errors import UserError
from nanoquartet.hf.advice import TRAINER
from nanoquartet.training.settings import check_schedule, reading

PASSES = 2  # the most that a fine-tune makes by default. With many more, it learns a small text by heart
_VALIDATIONS = 4  # in such a run


def is_chosen(given: Collection[str]) -> bool:
    """Whether the user has set a schedule. Then the data changes nothing of it."""
    return not {"steps", "tokens_per_param", "lr", "min_lr", "warmup"}.isdisjoint(given)


def _steps_for(passes: float, settings: Any, data: Corpus) -> int:
    return math.ceil(passes * order.windows_in(data.train, settings.seq_len) / settings.batch_size)


def _fine_tune(settings: Any, data: Corpus) -> Any:
    given = settings.given
    if settings.source and not settings.column and {"messages", "conversations"} & set(map(str.lower, data.columns)):
        cause = "these rows are chats, and train.py applies no chat template"
        raise UserError(f"{cause}. {TRAINER} Or name their --column, to train on the bare words.")
    settings = replace(settings, unfitted={name: getattr(settings, name) for name in ("seq_len", "steps", "lr")})
    if "seq_len" not in given:  # a few pages hold no window of the usual length
        shortest = min(len(data.train), len(data.val))
        settings = replace(settings, seq_len=max(2, min(settings.seq_len, shortest - 1)))
    if is_chosen(given):
        return settings
    steps = min(settings.steps, _steps_for(settings.epochs or PASSES, settings, data))
    gentler = max(0.1, math.sqrt(steps / settings.steps))  # a short run has no time to mend what a high rate breaks
    found = {"steps": steps, "lr": settings.lr * gentler, "val_every": math.ceil(steps / _VALIDATIONS)}
    if settings.source and not settings.val_batches:
        found["val_windows"] = 32
    return replace(settings, **{name: value for name, value in found.items() if name not in given})


def fitted(settings: Any, data: Corpus) -> Any:
    """train.py's Settings, now that the data is known."""
    if settings.resume:
        return settings
    settings = replace(settings, budget=reading(asdict(settings))["budget"])  # to get the same tokens on resuming
    if settings.init_from:
        settings = _fine_tune(settings, data)
    if settings.epochs:
        settings = replace(settings, steps=_steps_for(settings.epochs, settings, data))
        check_schedule(settings)
    return settings
