"""This checkout's training step.

As a script, it takes a step for each line that it reads, and answers with its peak memory in bytes. The benchmark of
any other checkout calls it so, for --against: keep its arguments.
"""

import json
import sys
from functools import partial
from typing import Any

import torch

import train
from nanoquartet import cli
from nanoquartet.bench import trainee

Trainee = partial(trainee.Trainee, train)
training_step = partial(trainee.training_step, train)


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":  # it has no `resource`, and 0 means "not reported"
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cli.command(out_of_memory="Lower --tokens.")
def main(arguments: dict[str, Any]) -> None:
    step = training_step(**arguments)
    for _ in sys.stdin:
        step()
        print(_peak_bytes(torch.device(arguments["device"])), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
