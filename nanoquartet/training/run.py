"""The bookkeeping around train.py's loop: where a run starts, what it logs, and when it saves and stops."""

import json
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from torch import Tensor, nn
from torch.optim import Optimizer

from nanoquartet import cli
from nanoquartet.corpus import Corpus, sources
from nanoquartet.errors import Diverged, UserError
from nanoquartet.training import checkpoint, folder, init_from, report, signals
from nanoquartet.training.batches import Batch, Batches, MicroBatch
from nanoquartet.training.ranks import bare, exchange_gradients, whole
from nanoquartet.training.settings import Options, recipe_defaults, stored


def _config(settings: Options, corpus: Corpus, model: nn.Module) -> dict[str, Any]:
    """What config.json holds: the settings, and some facts about the model and the data."""
    return stored(settings) | {
        "version": folder.FORMAT,
        "id": os.urandom(8).hex(),
        "block_weights": bare(model).config.block_weights,
        "tokenizer": corpus.tokenizer,
        "vocab_size": bare(model).config.vocab_size,
        "fingerprint": corpus.fingerprint,
        "bytes_per_token": corpus.bytes_per_token,
    }


class Run:
    """Use it in a `with`. Every rank makes the same calls, and rank 0 alone writes."""

    def __init__(
        self, settings: Options, model: nn.Module, optimizer: Optimizer, batches: Batches, layers: str
    ) -> None:
        """`layers` says what the linear layers are, for the start-up lines."""
        self.settings, self.model, self.optimizer = settings, model, optimizer
        self.batches, self.ranks, self.layers = batches, batches.ranks, layers
        self.config = _config(settings, batches.corpus, model)
        self.out = settings.out or folder.new_name(self.config["preset"])
        self.step_tokens = batches.batch_size * batches.seq_len
        self.step = 0  # the last that has begun
        if settings.resume:
            self._resume()
        if self.step == 0 and self.config["init_from"]:  # also when a run resumes that had saved nothing
            init_from.load(self.config["init_from"], model)
        self._last_step = min(self.config["steps"], self.step + (settings.stop_after or math.inf))
        self._signal = 0  # that this rank has caught
        self._stop = 0  # the signal on which all ranks have agreed to stop
        self._log: IO[bytes] | None = None
        self._wandb: Any = None

    def _resume(self) -> None:
        saved = folder.read_config(self.out)
        if any(saved[name] != self.config[name] for name in ("fingerprint", "vocab_size")):
            cause = f"the data in {sources.label(self.config['data'])} has changed since the run began"
            raise UserError(f"{cause}. Give the original as --data.")
        self.config["id"] = saved["id"]
        if not (self.out / "ckpt.pt").exists():
            return
        state = checkpoint.read(self.out / "ckpt.pt")
        for name, default in recipe_defaults(type(self.settings)).items():
            if state["config"].get(name, default) != self.config[name]:
                raise UserError(f"{self.out}: config.json differs from ckpt.pt's copy of it. Undo the change.")
        checkpoint.restore(state, self.model, self.optimizer)
        self.step = state["step"]

    def _open_folder(self, cleanup: ExitStack) -> None:
        cleanup.enter_context(folder.claimed(self.out))
        if not self.settings.resume and (self.out / "config.json").exists():
            raise UserError(f"another run took {self.out} while this one was starting. Choose another --out.")
        folder.write_config(self.out, self.config)
        self._log = cleanup.enter_context(folder.open_log(self.out, self.step))
        if self.settings.wandb:
            self._wandb = cleanup.enter_context(report.open_wandb(self.out, self.config))

    def _note_signal(self, number: int) -> None:
        self._signal = number
        self._bar.disable = True  # whatever reads our output may be gone

    def __enter__(self) -> "Run":
        with ExitStack() as cleanup:
            if self.ranks.rank == 0:
                self._open_folder(cleanup)
                report.start(self.out, self.config, self.step, self.layers, self.batches)
            done, total = self.step * self.step_tokens, self.config["steps"] * self.step_tokens
            self._bar = cleanup.enter_context(report.progress_bar(done, total, visible=self.ranks.rank == 0))
            cleanup.enter_context(signals.deferred(self._note_signal))
            self._cleanup = cleanup.pop_all()
        self._saved_at = time.monotonic()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)
        if exception[0]:
            return
        if self.ranks.rank == 0 and not self.finished:
            cli.show(f"saved at step {self.step:,} of {self.config['steps']:,}; go on with --resume --out {self.out}")
        if self._stop:
            sys.exit(128 + self._stop)  # a shell's status for that signal

    @property
    def finished(self) -> bool:
        return self.step == self.config["steps"]

    def steps(self) -> Iterator[int]:
        """From 1, or from the checkpoint on. They end early on Ctrl-C, SIGTERM or --stop-after."""
        while self.step < self._last_step and not self._stop:
            self.step += 1
            self._began = time.perf_counter()
            yield self.step

    def accumulate(self, batch: Batch) -> Iterator[MicroBatch]:
        """This rank's parts of a batch. The ranks exchange their gradients only in the last one's backward pass."""
        for part in batch.parts:
            exchange_gradients(self.model, wanted=part is batch.parts[-1])
            yield part
            self._bar.update(batch.tokens // len(batch.parts))
        self._bar.update(batch.tokens % len(batch.parts))

    def tokens_per_second(self) -> float:
        """Of this step so far."""
        return round(self.step_tokens / (time.perf_counter() - self._began), 1)

    def log(self, numbers: dict[str, Any]) -> None:
        """Append this step's row to log.jsonl. It takes plain numbers, and tensors of one."""
        row: dict[str, float] = {"step": self.step}
        for name, value in numbers.items():
            row[name] = whole(value).item() if isinstance(value, Tensor) else value
            if not math.isfinite(row[name]):  # every rank has the same losses and norm, so all stop together
                remedy = "Any earlier checkpoint is kept. Try a lower --lr."
                raise Diverged(f"diverged at step {self.step}: {name} is {row[name]}. {remedy}")
        self._bar.set_description(f"step {self.step}, loss {row['loss']:.3f}", refresh=False)
        if self._log:
            self._log.write(json.dumps(row).encode() + b"\n")
            self._log.flush()
        if self._wandb:
            self._wandb.log(row, step=self.step)

    def save_if_due(self) -> None:
        """Every --save-seconds, and whenever the run is about to stop."""
        late = time.monotonic() - self._saved_at >= self.settings.save_seconds
        self._stop, due = self.ranks.largest(self._signal, late)  # a signal may reach one rank only, and clocks differ
        if not (due or self._stop or self.step == self._last_step):
            return
        tensors = checkpoint.gather(self.model, self.optimizer, keep=self.ranks.rank == 0)
        if self._log:
            os.fsync(self._log.fileno())  # the log may run ahead of the checkpoint, never behind it
            checkpoint.write(self.out / "ckpt.pt", self.step, self.config, tensors)
        self.ranks.wait()  # torchrun ends all ranks when one exits, so none may leave before the file is whole
        self._saved_at = time.monotonic()
