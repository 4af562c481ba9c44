"""--trunk: a run that takes over another's first steps, and trains only the rest with its own recipe.

It shares the trunk's weights, optimizer and batches, so two forks differ by far less noise than two whole runs.
But a trunk favours its own recipe, so a fork is never compared with a whole run.
"""

import os
from pathlib import Path

from nanoquartet.errors import UsageError, UserError, bad_flags
from nanoquartet.layers import stored_recipe
from nanoquartet.records import Checkpoint, RunConfig
from nanoquartet.training import folder, plus
from nanoquartet.training.flags import Flags


def label(recipe: str, step: int, steps: int) -> str:
    """What a fork's config.json has as `fork`: the trunk's recipe, and its share of the run."""
    return f"{recipe}@{step / steps:.3g}"


def _label_of(trunk: Checkpoint) -> str:
    return label(stored_recipe.text(trunk["config"]), trunk["step"], trunk["config"]["steps"])


def settings(given: Flags) -> Flags:
    """Those in which a fork differs from its trunk. It takes them out of `given`."""
    place = os.path.abspath(os.path.expanduser(given.pop("trunk")))
    trunk = folder.read_checkpoint(Path(place, "ckpt.pt"))
    config = trunk["config"]
    if trunk["step"] == config["steps"]:
        raise UsageError(f"--trunk {place} has no steps left. Train a trunk with --stop-after, or use --init-from.")
    if config["linear"] or config.get("fork"):
        raise UsageError(f"--trunk {place} has a --linear layer, or is a fork itself. Name a run with one recipe.")
    with bad_flags():
        own = stored_recipe.fields(*(given.pop(name, None) for name in stored_recipe.KEYS))
    is_late = trunk["step"] > (1 - plus.PULL_SHARE) * config["steps"]
    if is_late and stored_recipe.is_plus(own) != stored_recipe.is_plus(config):
        raise UsageError(f"plus changes the last {plus.PULL_SHARE:.0%} of a run: fork earlier, or give it to both")
    return own | {"trunk": place, "fork": _label_of(trunk)}


def checkpoint(config: RunConfig) -> Checkpoint:
    """The trunk's, which a fork needs until it has saved one of its own."""
    trunk = folder.read_checkpoint(Path(str(config["trunk"]), "ckpt.pt"))
    if _label_of(trunk) != config["fork"] or trunk["config"]["seed"] != config["seed"]:
        raise UserError(f"{config['trunk']} is no longer {config['fork']} with this seed. Fork from a trunk that is.")
    return trunk
