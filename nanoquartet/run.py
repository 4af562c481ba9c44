"""A run's folder: config.json, log.jsonl, checkpoints, source/ and a lock. docs/training.md has the format."""

import ast
import functools
import hashlib
import itertools
import json
import math
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
from torch import Tensor, nn
from torch.optim import Optimizer

import quartet
from nanoquartet import checkpoint, tokenizers, upgrade
from nanoquartet.checkpoint import Checkpoint, RunConfig
from nanoquartet.command import UsageError, UserError, explain, note, progress, show
from nanoquartet.ranks import Ranks, whole

Row = dict[str, Any]  # of the log
Files = dict[str, bytes]  # by their paths in a checkout
Hashes = dict[str, str]  # likewise. "a+b" is a file that changed from a to b on the way


class Diverged(UserError):
    status = 3


# ---- Reading a run, whichever release wrote it


def _stored_config(out: Path) -> RunConfig:
    path = out / "config.json"
    if not path.is_file():
        raise UserError(f"{out} holds no run. Name a folder that train.py wrote.")
    with explain(f"{path} is damaged", "Restore it: ckpt.pt has a copy as 'config'."):
        config = json.loads(path.read_bytes())
        checkpoint.check_version(path, config["version"])
    return config


def _log_lines(out: Path) -> list[bytes]:
    """Without a last one that is being written, or that a crash cut short."""
    path = out / "log.jsonl"
    lines = path.read_bytes().splitlines() if path.exists() else []
    return lines if lines and lines[-1].endswith(b"}") else lines[:-1]


def read_config(out: Path) -> RunConfig:
    """Its "files" are the hashes of the code that the run had, as file_hashes gives today's."""
    with explain(f"{out / 'config.json'} lacks a setting", "Restore it: ckpt.pt has a copy as 'config'.", KeyError):
        return upgrade.config(_stored_config(out), step=len(_log_lines(out)))


def read_log(out: Path, steps: int | None = None) -> list[Row]:
    """A row for each step, or for the first `steps`."""
    config = _stored_config(out)
    with explain(f"{out / 'log.jsonl'} is damaged", "Mend or delete that line.", ValueError):
        rows = [json.loads(line) for line in _log_lines(out)[:steps]]
    return upgrade.log(rows, config["batch_size"] * config["seq_len"])


def latest() -> Path:
    """The run under runs/ that logged last."""
    logs = Path("runs").glob("*/log.jsonl")
    return max(logs, key=os.path.getmtime, default=Path("runs/log.jsonl")).parent


def tokenizer_of(out: Path, config: RunConfig) -> str:
    """The run's own copy, if its tokenizer is a file."""
    copy = out / f"tokenizer{Path(config['tokenizer']).suffix}"
    return str(copy.absolute()) if copy.is_file() else config["tokenizer"]


def reading(config: Mapping[str, Any]) -> dict[str, Any]:
    """How much of its text a run reads, and how, as arguments of data.load."""
    return {name: config[name] for name in ("budget", "skip", "column", "encoding", "special_tokens", "fingerprint")}


def quantized_steps(steps: int, bf16_end: float) -> int:
    return steps - max(1, round(bf16_end * steps)) if bf16_end else steps


# ---- The code that a run had

_TRAINING = ("train.py", "model.py", "data.py", "recipes.py", "mxfp4.cu")
_AROUND = ("sample.py", "eval_fewshot.py", "export.py", "build.py")  # a run keeps these too, but they cannot change it


def own_files(train: str | None = None) -> Files:
    """The project's, by name: whatever else they import may hold a secret. `train` is a renamed copy of train.py."""
    main = Path(quartet.__file__)
    paths = {"quartet.py": main} | {name: main.with_name(name) for name in _TRAINING + _AROUND}
    for path in sorted(Path(__file__).parent.iterdir()):
        if path.suffix in (".py", ".cpp"):
            paths[f"nanoquartet/{path.name}"] = path
    if train:
        paths["train.py"] = Path(train)
    return {name: path.read_bytes() for name, path in paths.items() if path.is_file()}


def linear_file(linear: str | None) -> Files:
    """That of a --linear layer, once it is imported. Not a library's, which pip can bring back."""
    name = (linear or "").partition(":")[0]
    path = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    if path.suffix != ".py" or {"site-packages", "dist-packages"} & set(path.parts):
        return {}
    ending = "/__init__.py" if path.name == "__init__.py" else ".py"
    return {name.replace(".", "/") + ending: path.read_bytes()}


@functools.cache
def _hash(name: str, text: bytes) -> str:
    """Python's comments, docstrings and layout do not count."""
    if name.endswith(".py"):
        with suppress(SyntaxError):
            text = ascii(quartet.syntax(ast.parse(text))).encode()
    return hashlib.sha256(text).hexdigest()[:12]


def file_hashes(files: Files | None = None) -> Hashes:
    """Of those that can change a run. By default, of the project's files as they are now."""
    return {name: _hash(name, text) for name, text in (files or own_files()).items() if name not in _AROUND}


def changed_files(recorded: Hashes, now: Hashes) -> list[str]:
    """Since the run's last step. If it recorded none, all count as changed."""
    if not recorded:
        return list(now)
    return [name for name in now if name in recorded and recorded[name].rpartition("+")[2] != now[name]]


def _continued(recorded: Hashes, now: Hashes) -> Hashes:
    """Of a run that goes on with other code. It is then the same as neither."""
    return now | recorded | {name: f"{recorded.get(name, '')}+{now[name]}" for name in changed_files(recorded, now)}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more files" if len(names) > 3 else "")


def mention_other_code(out: Path, recorded: Hashes, now: Hashes) -> None:
    if recorded and (names := changed_files(recorded, now)):
        note(f"{out} was trained with other code than is now in {_listed(names)}. Its own is in {out / 'source'}")


def _store_source(place: Path, files: Files) -> None:
    """Whole or not at all."""
    staged = place.with_name(".partial-source")
    shutil.rmtree(staged, ignore_errors=True)
    with explain(f"cannot write {place}", "Free some disk space, and give the same command again.", OSError):
        for name, content in files.items():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            (staged / name).write_bytes(content)
        shutil.rmtree(place, ignore_errors=True)  # the code of steps that no checkpoint kept
        staged.rename(place)


# ---- Writing one


def check_empty(out: Path) -> None:
    begun = {".lock", ".partial", ".partial-source", "source"} if (out / ".lock").exists() else set()  # and killed
    if out.exists() and set(os.listdir(out)) - begun:
        raise UsageError(f"{out} already exists: add --resume to go on with its run, or choose another --out")


def _new_folder(preset: str) -> Path:
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (out := Path("runs", f"{Path(preset).name}-{number}")).mkdir(parents=True)
            break
    return out


def _line(row: Row) -> bytes:
    """JSON has no NaN or infinity, so those become null."""
    finite = json.loads(json.dumps(row), parse_constant=lambda _: None)
    return json.dumps(finite).encode() + b"\n"


def _plain(value: Any) -> Any:
    value = whole(value) if isinstance(value, Tensor) else value
    return value.tolist() if hasattr(value, "tolist") else value


class Run(ExitStack):
    """The bookkeeping around train.py's loop. Use it in a `with`. All ranks make the same calls; rank 0 writes."""

    def __init__(
        self,
        out: Path | None,
        config: RunConfig,
        files: Files,
        model: nn.Module,
        optimizers: list[Optimizer],
        ranks: Ranks,
    ) -> None:
        super().__init__()
        self.out, self.files = out or Path(), files
        self.model, self.optimizers, self.ranks = model, optimizers, ranks
        self.config: RunConfig = config | {"version": upgrade.FORMAT, "id": os.urandom(8).hex()}
        self.config |= {"files": file_hashes(files), "val_loss_before": None, "saved": False, "finished": False}
        self.step = 0  # the last that has begun
        self.stopped_by = 0  # the signal on which all ranks have agreed to stop
        self._signal = 0  # that this rank has caught
        self._writes, self._named, self._locked = ranks.rank == 0, out is not None, False
        self._step_tokens = config["batch_size"] * config["seq_len"]
        self._best, self._best_step = math.inf, 0  # validation loss
        self._earlier_rows: list[Row] = []
        self._source: str | None = "source"  # where the files go, unless the folder has them
        self._wandb: Any = None
        for rank, theirs in enumerate(everyones := ranks.everyones(self.config["files"])):
            if names := changed_files(everyones[0], theirs):
                raise UserError(f"ranks 0 and {rank} differ in {_listed(names)}. Give every node the same files.")

    @property
    def finished(self) -> bool:
        return self.step == self.config["steps"]

    def _lock(self) -> None:
        if self._writes:
            try:
                self.enter_context(filelock.FileLock(self.out / ".lock", timeout=0))
            except filelock.Timeout:
                raise UserError(f"another process is training in {self.out}. Stop it, or wait for it.") from None
        self._locked = True
        self.ranks.wait()

    def resume(self, fixed: list[str]) -> None:
        """Go on from ckpt.pt, whose `fixed` settings must be this run's. The step stays 0 if it never saved."""
        self._lock()  # first, or the checkpoint might be stale by the time that the folder is ours
        stored, path = read_config(self.out), self.out / "ckpt.pt"
        self.config |= {name: stored[name] for name in ("id", "val_loss_before", "command", "versions", "commit")}
        if not path.exists():
            if stored["saved"]:
                remedy = f"Restore it, or start a new run with --repeat {self.out} or from best.pt with --init-from."
                raise UserError(f"{path} is missing, so the run cannot go on. {remedy}")
            return
        saved = checkpoint.read(path)
        if any(saved["config"][name] != self.config[name] for name in fixed if name in saved["config"]):
            raise UserError(f"{self.out}: config.json differs from ckpt.pt's copy of it. Undo the change.")
        checkpoint.set_recipes(self.model, saved["recipes"])
        now = self.config["files"]
        self._go_on_from(saved, self.out, stored["files"], exactly=True)
        self._source = None
        if self.finished:
            self.config["files"] = stored["files"]
        elif names := changed_files(stored["files"], now):
            self._source = f"source-{self.step}"
            note(f"the code has changed in {_listed(names)}. The run goes on with it, and keeps it in {self._source}")
        self.config |= {"saved": True, "finished": self.finished}
        with suppress(UserError):  # if it is missing or damaged, the next validation writes it
            self._best = checkpoint.read(self.out / "best.pt")["val_loss"]

    def fork(self, trunk: Checkpoint, place: Path) -> None:
        """Take over another run's steps so far, with this one's layers."""
        self._go_on_from(trunk, place, trunk["config"]["files"], exactly=False)

    def _go_on_from(self, saved: Checkpoint, place: Path, its_files: Hashes, exactly: bool) -> None:
        loaded = checkpoint.load_weights(self.model, saved, place, exactly)
        checkpoint.load_optimizers(self.model, self.optimizers, saved, place, loaded)
        self.step = saved["step"]
        self._earlier_rows = read_log(place, self.step)  # the log may run ahead of the checkpoint
        self.config["files"] = _continued(its_files, self.config["files"])

    def write_folder(self) -> None:
        if not self._locked:
            if self._writes:
                self.out = self.out if self._named else _new_folder(self.config["preset"])
                self.out.mkdir(parents=True, exist_ok=True)
            self._lock()
            if self._writes:
                check_empty(self.out)  # another run may have come and gone while this one was starting
        self.ranks.wait()  # until all have read what is now rewritten
        if not self._writes:
            return
        if self._source:
            _store_source(self.out / self._source, self.files)
        self._write_config()
        tokenizers.copy_into(self.config["tokenizer"], self.out)
        with checkpoint.replacing(self.out / "log.jsonl") as file:
            file.writelines(map(_line, self._earlier_rows))
        self._log = self.enter_context((self.out / "log.jsonl").open("ab", buffering=0))
        if self.config["wandb"]:
            with explain("--wandb failed", "It needs `pip install wandb` and a login. Or use --resume --no-wandb."):
                import wandb

                config = self.config
                board = wandb.init(name=self.out.name, id=config["id"], dir=self.out, resume="allow", config=config)
                self._wandb = self.enter_context(board)

    def _write_config(self) -> None:
        with checkpoint.replacing(self.out / "config.json") as file:
            file.write(json.dumps(self.config, indent=2).encode() + b"\n")

    # ---- The loop

    def log_start(self, val_loss: float) -> None:
        """The loss that a fine-tune has to beat."""
        self.config["val_loss_before"] = val_loss
        if self._writes:
            self._write_config()
            show(f"before  validation loss {val_loss:.4f}")
        self._save_if_best(val_loss)

    @contextmanager
    def _signals_deferred(self) -> Iterator[None]:
        """Within this, Ctrl-C and SIGTERM let the step finish. A second Ctrl-C quits at once."""

        def catch(number: int, frame: object) -> None:
            self._signal, self._bar.disable = number, True
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with suppress(OSError):  # Ctrl-C also ends a `tee` that reads our output
                os.write(2, b"\nsaving after this step; Ctrl-C again quits at once\n")

        ours = threading.current_thread() is threading.main_thread()  # only that thread may have handlers
        before = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM) if ours}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)  # None: it was not set from Python

    def steps(self, stop_after: int | None) -> Iterator[int]:
        """From 1, or from the checkpoint on. They end early on Ctrl-C, SIGTERM or --stop-after."""
        done, total = self.step * self._step_tokens, self.config["steps"] * self._step_tokens
        bar = progress(initial=done, total=total, unit="tok", unit_scale=True, disable=not self._writes)
        self._bar = self.enter_context(bar)
        self.enter_context(self._signals_deferred())
        self._saved_at = time.monotonic()
        self._last_step = min(self.config["steps"], self.step + (stop_after or math.inf))
        while self.step < self._last_step and not self.stopped_by:
            self.step += 1
            self._began = time.perf_counter()
            yield self.step

    def show_progress(self, share: float) -> None:
        """This share of the step is done."""
        self._bar.update(round((self.step - 1 + share) * self._step_tokens) - self._bar.n)

    def tokens_per_second(self) -> float:
        """Of this step so far."""
        return round(self._step_tokens / (time.perf_counter() - self._began), 1)

    def log(self, values: Row) -> None:
        """Append this step's row to log.jsonl, unless it has diverged. It takes tensors, and whatever JSON does."""
        row = {"step": self.step, "tokens": self.step * self._step_tokens}
        row |= {name: _plain(value) for name, value in values.items()}
        for name in "loss", "grad_norm", "val_loss":  # every rank has the same, so all stop together
            if not math.isfinite(row.get(name, 0)):
                remedy = "Any earlier checkpoint is kept. Try a lower --lr."
                raise Diverged(f"diverged at step {self.step}: {name} is {row[name]}. {remedy}")
        self._bar.set_description(f"step {self.step}, loss {row['loss']:.3f}", refresh=False)
        if self._writes:
            with explain(f"cannot write {self._log.name}", checkpoint.DISK_FULL, OSError):
                line = _line(row)
                while line:  # a full disk may take only a part
                    line = line[self._log.write(line) :]
        if self._wandb:
            self._wandb.log(row, step=self.step)

    def _save(self, name: str, more: Checkpoint) -> None:
        saved = checkpoint.of_model(self.model, keep=self._writes)
        if name == "best.pt" and self.config["bf16_end"]:  # as it was validated
            saved["recipes"] = dict.fromkeys(saved["recipes"], "bf16")
        if self._writes:
            os.fsync(self._log.fileno())  # the log may run ahead of the checkpoint, never behind it
            checkpoint.write(self.out / name, {"step": self.step, "config": self.config, **saved, **more})

    def _save_if_best(self, val_loss: float) -> None:
        """As best.pt, which a finished run has only if its last weights are worse."""
        if val_loss <= self._best:
            self._best, self._best_step = val_loss, self.step
            if not self.finished:
                self._save("best.pt", {"val_loss": val_loss})

    def save_if_due(self, val_loss: float | None) -> None:
        """best.pt, the weights of every Nth step, and ckpt.pt: every --save-seconds, and before the run stops."""
        if val_loss is not None:
            self._save_if_best(val_loss)
        if self.config["keep_every"] and self.step % self.config["keep_every"] == 0:
            self._save(f"step-{self.step}.pt", {})
        late = time.monotonic() - self._saved_at >= self.config["save_seconds"]
        self.stopped_by, due = self.ranks.largest(self._signal, late)  # a signal may reach one rank, and clocks differ
        if not (due or self.stopped_by or self.step == self._last_step):
            return
        self.config |= {"saved": True, "finished": self.finished}
        self._save("ckpt.pt", checkpoint.of_optimizers(self.model, self.optimizers, keep=self._writes))
        if self._writes:
            if self.finished and self._best_step == self.step:  # now that ckpt.pt has better weights
                (self.out / "best.pt").unlink(missing_ok=True)
            self._write_config()
        self.ranks.wait()  # torchrun ends all ranks when one exits, so none may leave before the file is whole
        self._saved_at = time.monotonic()
