"""Flags as the fields of a dataclass: `n_layer: int = flag("blocks", least=1)` is --n-layer."""

import argparse
import dataclasses
import typing
from collections.abc import Collection
from typing import Any

from nanoquartet import cli

Flags = dict[str, Any]  # some of the settings, by field

# nanoGPT's names for our flags. Its --batch_size is our --micro-batch, but the name is taken.
_ALIASES = {
    "--block-size": "--seq-len",
    "--max-iters": "--steps",
    "--learning-rate": "--lr",
    "--warmup-iters": "--warmup",
    "--out-dir": "--out",
    "--eval-interval": "--val-every",
    "--eval-iters": "--val-batches",
    "--wandb-log": "--wandb",
}


def flag(
    help: str, default: Any = dataclasses.MISSING, least: float = 0, choices: Collection[str] | None = None
) -> Any:
    """A field that is also a flag. Its annotation gives its type; a number must be finite, and `least` or more."""
    return dataclasses.field(default=default, metadata={"help": help, "least": least, "choices": choices})


def not_a_flag(default: Any) -> Any:
    """A field that is stored with the others, and is not the user's to set."""
    return dataclasses.field(default=default, metadata={"hidden": True})


def defaults(settings: type) -> Flags:
    """Those that the fields name themselves."""
    fields = (field for field in dataclasses.fields(settings) if not field.metadata.get("hidden"))
    return {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}


def name_of(field: str) -> str:
    return "--" + field.replace("_", "-")


def _add(group: Any, field: dataclasses.Field, annotation: Any) -> None:
    kind = next(iter(typing.get_args(annotation)), annotation)  # int for `int | None`
    about: dict[str, Any] = {"help": "", "least": 0, "choices": None} | dict(field.metadata)
    options: dict[str, Any] = {"help": about["help"].replace("%", "%%"), "default": argparse.SUPPRESS}
    if kind is bool:
        options["action"] = argparse.BooleanOptionalAction
    else:
        options["type"] = cli.number(kind, about["least"]) if kind in (int, float) else kind
        options["choices"] = about["choices"]
        if list[str] in typing.get_args(annotation):  # `str | list[str]` takes one word or several
            options["nargs"] = "+"
        if field.default not in (dataclasses.MISSING, None):
            options["help"] += f" (default: {field.default})"
    group.add_argument(name_of(field.name), **options)


def parse(settings: type, argv: list[str] | None, description: str | None) -> Flags:
    """The flags that were given, by field. --help has a section for the class, and one for each of its bases."""
    parser = cli.Parser(description, _ALIASES)
    fields = {field.name: field for field in dataclasses.fields(settings)}
    annotations = typing.get_type_hints(settings)
    for section in filter(dataclasses.is_dataclass, settings.__mro__):
        group = parser.add_argument_group(description=section.__doc__)
        for name in section.__annotations__:
            if not fields[name].metadata.get("hidden"):
                _add(group, fields[name], annotations[name])
    return vars(parser.parse_args(argv))
