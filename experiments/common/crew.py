"""Trains run after run in this process. Under torchrun rank 0 chooses each run, and all ranks train it together."""

import gc
import itertools
import json
import os
import sys
import traceback
from contextlib import suppress

import torch
import torch.distributed as dist

import train
from nanoquartet.training import stopping


def _train_here(flags: list[str]) -> int:
    """Its exit status. The cause of a failure is printed."""
    try:
        train.main(flags)
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        return 1 if isinstance(stop.code, str) else stop.code or 0
    except Exception:  # a reader's layer may fail at one size only
        traceback.print_exc()
        return 1
    return 0


class Crew:
    """Rank 0 calls `train` for each run, and then `dismiss`. The others call `follow`."""

    def __init__(self) -> None:
        self.rank, self._count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        self._store = stopping.new_store() if self._count > 1 else None
        self._numbers = itertools.count()
        self._callers_group = dist.is_initialized()

    def _take_part(self, number: int, flags: list[str]) -> int:
        status = _train_here(flags)
        if self._store:
            self._store.set(f"status/{number}/{self.rank}", str(status))
            status = max(int(self._store.get(f"status/{number}/{rank}")) for rank in range(self._count))
            if not self._callers_group:
                stopping.recover()
        if "torch._dynamo" in sys.modules:
            torch.compiler.reset()  # compiled code holds on to its model, and counts toward a limit
        gc.collect()  # a model is part of cycles
        return status

    def train(self, flags: list[str]) -> int:
        """The worst exit status of any rank."""
        number = next(self._numbers)
        if self._store:
            self._store.set(f"order/{number}", json.dumps(flags))
        return self._take_part(number, flags)

    def dismiss(self) -> None:
        if self._store:
            with suppress(dist.DistError):
                self._store.set(f"order/{next(self._numbers)}", "[]")

    def follow(self) -> None:
        assert self._store
        for number in self._numbers:
            if not (flags := json.loads(self._store.get(f"order/{number}"))):
                return
            self._take_part(number, flags)
