"""How much memory a run takes, and whether the machine has it.

The need is a lower bound and the room an upper one, so a run that fits is never refused.
A `shape` is model.py's Config, and a `job` is train.py's Settings.
"""

import dataclasses
import math
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

import torch

from nanoquartet.errors import UserError
from nanoquartet.training.ranks import Ranks

REMEDY = "Any checkpoint is kept. Run again with a lower --micro-batch, and with --resume if the run had started."
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")

Room = dict[str, float]  # each limit in bytes, by what sets it, as in "this machine has"

# ---- What is there


def _sizes(path: Path) -> dict[str, int]:
    """The lines of a file in /proc that read "Name: 123 kB", in bytes."""
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", path.read_text())}


def _cgroup_limit(controller: str, name: str) -> float:
    """The lowest value of a limit, over this process's cgroup and those above it. Version 2 names no controller."""
    values = [math.inf]
    groups = _PROC / "self/cgroup"
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            inside = Path(group.lstrip("/"))
            files = (_CGROUPS / controller / level / name for level in (inside, *inside.parents))
            texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
            values += [int(text) for text in texts if text.isdigit()]  # "max" is no limit
    return min(values)


def _shared_room() -> Room:
    """For all of this machine's ranks together."""
    if sys.platform == "darwin":  # its swap grows until the disk is full
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return {"this machine's memory and swap hold": memory + shutil.disk_usage("/").free}
    if not (_PROC / "meminfo").exists():
        return {}
    machine = _sizes(_PROC / "meminfo")
    swap = machine.get("SwapTotal", 0)
    version_2 = _cgroup_limit("", "memory.max") + min(swap, _cgroup_limit("", "memory.swap.max"))
    version_1 = _cgroup_limit("memory", "memory.limit_in_bytes") + swap
    cgroup = min(version_2, version_1, _cgroup_limit("memory", "memory.memsw.limit_in_bytes"))
    return {"this container or job (its cgroup) allows": cgroup, "this machine has": machine["MemTotal"] + swap}


def _process_room() -> Room:
    """For each process, less what Python and torch have taken."""
    if not (_PROC / "self/status").exists():
        return {}
    import resource  # Windows has neither

    taken, room = _sizes(_PROC / "self/status"), Room()
    for kind, name, option in ((resource.RLIMIT_DATA, "VmData", "-d"), (resource.RLIMIT_AS, "VmSize", "-v")):
        cap, _ = resource.getrlimit(kind)
        if cap != resource.RLIM_INFINITY:
            room[f"ulimit {option} leaves"] = max(0, cap - taken.get(name, 0))
    return room


def _gpu_bytes(device: torch.device) -> int | None:
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else None


# ---- What a run takes


def _parameters(shape: Any) -> int:
    return shape.block_weights + shape.vocab_size * shape.n_embd  # the head may be the embedding


def _activation_bytes(shape: Any, tokens: int, ranks: Ranks) -> int:
    """What every kind of layer keeps for the backward pass, and the logits with their gradient."""
    block = 4 * shape.n_embd + 2 * shape.n_hidden  # the inputs of both norms, q, the attention's output; gate and up
    logits = 2 * tokens * shape.vocab_size
    return (tokens * shape.n_layer * block + logits) * (2 if ranks.dtype == "bfloat16" else 4)


def _need(shape: Any, job: Any, micro_batch: int, ranks: Ranks) -> tuple[float, str]:
    """The bytes on one rank, and the remedy for their largest part."""
    share = -(-job.batch_size // ranks.count)  # sequences on this rank
    at_once = min(micro_batch, share)
    weights = 4 * _parameters(shape) / (ranks.count if ranks.sharded else 1)
    state = 4 * weights  # with the gradients and AdamW's two moments
    activations = _activation_bytes(shape, at_once * shape.seq_len, ranks)
    tokens = 16 * share * shape.seq_len  # inputs and targets, in int64
    remedies = {
        "Choose a smaller --preset, --n-embd or --n-layer, or shard over more GPUs with torchrun and --fsdp.": state,
        "Lower --micro-batch." if at_once > 1 else "Lower --seq-len.": activations,
        "Lower --batch-size or --seq-len.": tokens,
    }
    # The activations are gone when the optimizer steps, and in the first step it has no state before then.
    return tokens + max(state, weights + activations), max(remedies, key=remedies.__getitem__)


def default_micro_batch(shape: Any, gpu_bytes: float | None) -> int:
    """The largest power of two of sequences whose activations and logits fit in 30% of a GPU, or in 2 GiB."""
    room = 0.3 * gpu_bytes if gpu_bytes else 2**31
    logits = 2 * shape.vocab_size * (2 if gpu_bytes else 4)  # and their gradient, which a CPU may have in float32
    token_bytes = 80 * shape.n_layer * shape.n_embd + logits  # roughly
    sequences = max(1, room / (shape.seq_len * token_bytes))
    return 2 ** int(math.log2(sequences))


def _gib(size: float) -> str:
    return f"{size / 2**30:,.{1 if size >= 10 * 2**30 else 2}f} GiB"


def _require(need: float, room: Room, remedy: str, processes: int = 1) -> None:
    limit = min(room, key=room.__getitem__, default=None)
    if limit and processes * need > room[limit]:
        each = f" for its {processes} ranks on this machine" if processes > 1 else ""
        cause = f"this run needs at least {_gib(processes * need)} of memory{each}"
        raise UserError(f"{cause}, and {limit} {_gib(room[limit])}. {remedy}")


def _check(shape: Any, job: Any, micro_batch: int, ranks: Ranks) -> None:
    need, remedy = _need(shape, job, micro_batch, ranks)
    if gpu_bytes := _gpu_bytes(ranks.device):
        _require(need, {f"{ranks.device} has": gpu_bytes}, remedy)
    if ranks.device.type != "cpu":  # the weights are still drawn on the CPU, under FSDP a block at a time
        need = 0 if ranks.sharded else 4 * _parameters(shape)
        remedy = "Choose a smaller model, or build it a block at a time with torchrun and --fsdp."
    on_this_machine = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    _require(need, _shared_room(), remedy, on_this_machine if ranks.device.type == "cpu" else 1)
    _require(need, _process_room(), remedy)


def check_early(shape: Any, job: Any, ranks: Ranks) -> None:
    """Refuse a run that would not fit with any vocabulary, before its text is tokenized."""
    _check(dataclasses.replace(shape, vocab_size=1), job, job.micro_batch or 1, ranks)


def plan(shape: Any, job: Any, ranks: Ranks) -> int:
    """The micro-batch, for a run that can fit. Any other is refused."""
    micro_batch = job.micro_batch or default_micro_batch(shape, _gpu_bytes(ranks.device))
    _check(shape, job, micro_batch, ranks)
    return micro_batch
