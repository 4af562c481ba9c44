"""The bookkeeping around train.py's loop: where a run starts, what it logs, and when it saves and stops."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, cast

from torch import Tensor, nn
from torch.optim import Optimizer

from nanoquartet import cli
from nanoquartet.corpus import sources
from nanoquartet.errors import Diverged, UserError
from nanoquartet.layers import signatures, stored_recipe
from nanoquartet.layers.choosing import recipes_of, set_recipes, weights_in
from nanoquartet.records import RunConfig, quantized_steps
from nanoquartet.training import code, folder, forking, optimizers, plus, report, stopping, stored
from nanoquartet.training import settings as flags
from nanoquartet.training.batches import Batches
from nanoquartet.training.shards import bare, gathered, whole
from nanoquartet.training.source import Source

_FROM_THE_START = "code", "command", "versions", "commit"  # a run that began without these never gets them


def _config(settings: flags.Options, batches: Batches, model: nn.Module, source: Source) -> RunConfig:
    """What config.json holds: the settings, and some facts about the model, the data and the code."""
    values = flags.stored(settings)
    facts = RunConfig(
        version=folder.FORMAT,
        id=os.urandom(8).hex(),
        block_weights=weights_in(bare(model).blocks),
        vocab_size=bare(model).config.vocab_size,
        tokenizer=batches.corpus.tokenizer,
        special_tokens=settings.special_tokens or batches.corpus.special_tokens,
        marks=batches.marks,
        fingerprint=batches.corpus.fingerprint,
        bytes_per_token=batches.corpus.bytes_per_token,
        val_loss_before=None,
        init_id=None,
        dtype=batches.ranks.dtype,
        micro_batch=batches.micro_batch,
        defaulted=[name for name in ("dtype", "micro_batch") if values[name] is None],
        command=list(settings.command),
        finished=False,
        edits=signatures.edits(values),
        code=code.of(source, values),
    )
    return cast(RunConfig, {**values, **source.release, **facts})


def _plain(value: Any) -> Any:
    return whole(value).item() if isinstance(value, Tensor) else value


class Run:
    """Use it in a `with`. Every rank makes the same calls, and rank 0 alone writes."""

    def __init__(
        self,
        settings: flags.Options,
        model: nn.Module,
        optimizer: Optimizer,
        batches: Batches,
        what_runs: str,  # in the linear layers, for the start-up lines
        source: Source,
    ) -> None:
        self.settings, self.model = settings, model
        self.batches, self.ranks, self.what_runs = batches, batches.ranks, what_runs
        self.config = _config(settings, batches, model, source)
        self._source: Source | None = source  # to store, unless the folder has it
        self.out = settings.out or folder.new_name(self.config["preset"])
        self.step = 0  # the last that has begun
        self.stopped_by = 0  # the signal on which all ranks have agreed to stop
        self._signal = 0  # that this rank has caught
        self._step_tokens = batches.batch_size * batches.seq_len
        self._best, self._best_step = math.inf, 0  # validation loss
        self._log: IO[bytes] | None = None
        self._first_rows = b""  # of a fork's log: its trunk's
        self._wandb: Any = None
        self._optimizer = optimizers.State(optimizer, model)
        if plus.is_in(self.config["recipe"]) and not self._optimizer.is_plain():
            cause = f"--recipe plus keeps its means in the optimizer's state, and {self._optimizer.name} saves its own"
            raise UserError(f"{cause}. Leave plus out.")

    def load_earlier_weights(self) -> None:
        """Those of --resume, with the optimizer's state, or else those of --init-from."""
        if self.settings.resume:
            self._resume()
        if self.settings.repeat:
            self._mention_other_code(self.settings.repeat)
        if self.step == 0 and self.config["trunk"]:
            self._fork()
        if self.step == 0 and self.config["init_from"]:  # also when a run resumes that had saved nothing
            origin = stored.read(self.config["init_from"], self.config["tokenizer"])
            self.config["init_id"] = origin.identity
            stored.copy_weights(origin, self.model)
            stored.mention_edits(origin, self.model, self.config["linear"])
            stored.mention_repeats(origin, self.config)

    def _fork(self) -> None:
        place, trunk = Path(str(self.config["trunk"])), forking.checkpoint(self.config)
        self.config["code"] = code.continued(self._config_in(place).get("code", {}), self.config["code"])
        stored.load_weights(place, self.model, trunk["model"])
        self._optimizer.restore(trunk, place)
        self.step, self._first_rows = trunk["step"], (place / "log.jsonl").read_bytes()

    def _config_in(self, out: Path) -> RunConfig:
        """Of the run to resume or to repeat, which must have had this one's tokens."""
        saved = folder.read_config(out)
        if any(saved.get(name) != self.config.get(name) for name in ("fingerprint", "vocab_size")):
            cause = f"the data in {sources.label(self.config['data'])} has changed since the run began"
            raise UserError(f"{cause}. Give the original as --data.")
        return saved

    def _mention_other_code(self, original: Path) -> None:
        saved, places = self._config_in(original), folder.sources(original)
        if len(places) > 1:
            stored.note(f"{original} changed its code on the way, which a repeat does not: see {places[-1]}")
        elif files := code.differing(saved.get("code", {}), self.config["code"]):
            stored.note(f"{original} had other code in {files}{stored.with_its_own(original, 'train.py --repeat')}")

    def _keep_history(self, saved: RunConfig) -> None:
        """A run goes on after an upgrade or an edit. It then keeps the new source too."""
        config = cast(dict[str, Any], self.config)
        now = config["code"]
        for name in _FROM_THE_START:
            del config[name]
        config |= {name: value for name, value in saved.items() if name in (*_FROM_THE_START, "edits", "init_id")}
        config |= {name: None for name in config["defaulted"] if saved.get(name) is None}  # an old run never said
        if "code" in saved and not self.finished and (files := code.differing(code.latest(saved["code"]), now)):
            stored.note(f"the code has changed in {files}. From here on the run uses it, and keeps it in {self._place}")
            self.config["code"] = code.continued(saved["code"], now)
        else:
            self._source = None

    @property
    def _place(self) -> Path:
        return self.out / (f"source-{self.step}" if self.step and not self._first_rows else "source")

    def _resume(self) -> None:
        saved, path = self._config_in(self.out), self.out / "ckpt.pt"
        self.config.update({"id": saved["id"], "val_loss_before": saved.get("val_loss_before")})
        self.config["command"] = saved.get("command", [])
        if not path.exists():
            return
        state = folder.read_checkpoint(path)
        for name, default in flags.recipe_defaults(type(self.settings)).items():
            if (state["config"] | stored_recipe.as_now(state["config"])).get(name, default) != self.config.get(name):
                raise UserError(f"{self.out}: config.json differs from ckpt.pt's copy of it. Undo the change.")
        stored.load_weights(path, self.model, state["model"])
        self._optimizer.restore(state, path)
        if files := stored.edited_files(state, self.model, saved["linear"], backward=True):
            cause = f"{self.out} was trained with other code than is now in {files}"
            own = stored.with_its_own(self.out, "train.py --resume --out") or "."
            raise UserError(f"{cause}. Undo the edit, or start a new run from its weights with --init-from{own}")
        self.step = state["step"]
        self.config["finished"] = self.finished
        self._keep_history(saved)
        set_recipes(bare(self.model), state.get("recipes", {}))
        with suppress(UserError):  # if it is missing or damaged, the next validation writes it
            self._best = folder.read_checkpoint(self.out / "best.pt")["val_loss"]

    def _open_folder(self, cleanup: ExitStack) -> None:
        cleanup.enter_context(folder.claimed(self.out))
        if not self.settings.resume and (self.out / "config.json").exists():
            raise UserError(f"another run took {self.out} while this one was starting. Choose another --out.")
        if self._source:
            self._source.store(self._place, self.config["linear"])
        folder.write_config(self.out, self.config)
        if self._first_rows:
            (self.out / "log.jsonl").write_bytes(self._first_rows)
        self._log = cleanup.enter_context(folder.open_log(self.out, self.step))
        if self.settings.wandb:
            self._wandb = cleanup.enter_context(report.open_wandb(self.out, self.config))

    def _note_signal(self, number: int) -> None:
        self._signal = number
        self._bar.disable = True  # whatever reads our output may be gone

    def _show_progress(self, sequences: int) -> None:
        """This rank has done so many of the step's."""
        tokens = min(self._step_tokens, sequences * self.ranks.count * self.batches.seq_len)
        self._bar.update((self.step - 1) * self._step_tokens + tokens - self._bar.n)

    def __enter__(self) -> "Run":
        direct = signatures.direct_recipes(bare(self.model), self.batches.first_window, self.config["linear"])
        with ExitStack() as cleanup:
            if self.ranks.rank == 0:
                self._open_folder(cleanup)
                report.print_start(self.out, self.config, self.step, self.what_runs, self.batches, bare(self.model))
                report.print_direct(self.config, direct)
            done, total = self.step * self._step_tokens, self.config["steps"] * self._step_tokens
            bar = cli.progress(initial=done, total=total, unit="tok", unit_scale=True, disable=self.ranks.rank > 0)
            self._bar = cleanup.enter_context(bar)
            cleanup.enter_context(stopping.signals_deferred(self._note_signal))
            self._cleanup = cleanup.pop_all()
        self._saved_at = time.monotonic()
        self.batches.progress = self._show_progress
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)
        if not exception[0] and self.ranks.rank == 0 and not self.finished:
            saved = f"saved at step {self.step:,} of {self.config['steps']:,}"
            cli.show(f"{saved}; go on with train.py --resume --out {self.out}")

    @property
    def finished(self) -> bool:
        return self.step == self.config["steps"]

    def log_start(self, val_loss: float) -> None:
        """The loss that a fine-tune has to beat."""
        self.config["val_loss_before"] = val_loss
        if self._log:
            folder.write_config(self.out, self.config)
            with self._bar.external_write_mode():
                cli.show(f"before  validation loss {val_loss:.4f}")

    def steps(self) -> Iterator[int]:
        """From 1, or from the checkpoint on. They end early on Ctrl-C, SIGTERM or --stop-after."""
        first = self.step + 1
        self._last_step = min(self.config["steps"], self.step + (self.settings.stop_after or math.inf))
        while self.step < self._last_step and not self.stopped_by:
            self.step += 1
            self._began = time.perf_counter()
            yield self.step
            if self.step == first:  # only now does it have a state
                self._optimizer.check()

    def tokens_per_second(self) -> float:
        """Of this step so far."""
        return round(self._step_tokens / (time.perf_counter() - self._began), 1)

    def stop_if_diverged(self, numbers: dict[str, Any]) -> None:
        """Every rank has the same losses and norm, so all stop together."""
        for name in "loss", "grad_norm", "val_loss":
            if not math.isfinite(value := _plain(numbers.get(name, 0))):
                remedy = "Any earlier checkpoint is kept. Try a lower --lr."
                raise Diverged(f"diverged at step {self.step}: {name} is {value}. {remedy}")

    def log(self, numbers: dict[str, Any]) -> None:
        """Append this step's row to log.jsonl. It takes plain numbers, and tensors of one."""
        row = {"step": self.step} | {name: _plain(value) for name, value in numbers.items()}
        if self.config["bf16_end"]:
            row["quantized"] = int(self.step <= quantized_steps(self.config["steps"], self.config["bf16_end"]))
        self._bar.set_description(f"step {self.step}, loss {row['loss']:.3f}", refresh=False)
        if self._log:
            folder.append_row(self._log, row)
        if self._wandb:
            self._wandb.log(row, step=self.step)

    def _save(self, name: str, more: Any) -> None:
        model = bare(self.model)
        recipes = recipes_of(model)
        if name == "best.pt" and self.config["bf16_end"]:  # as it was validated
            recipes = dict.fromkeys(recipes, "bf16")
        for recipe in set(recipes.values()) - {"bf16", self.config["recipe"]}:  # of a reader's schedule
            self.config["edits"] |= signatures.edits({"recipe": recipe, "linear": self.config["linear"]})
        computes = signatures.take(model, self.batches.first_window, self.config["linear"])
        weights = {key: gathered(tensor, self.ranks.rank == 0) for key, tensor in model.state_dict().items()}
        if self._log:
            os.fsync(self._log.fileno())  # the log may run ahead of the checkpoint, never behind it
            facts = {"step": self.step, "config": self.config, "computes": computes, "recipes": recipes}
            folder.write_checkpoint(self.out / name, facts | {"model": weights} | more)

    def save_if_best(self, val_loss: float) -> None:
        """As best.pt, which a finished run has only if its last weights are worse."""
        if val_loss <= self._best:
            self._best, self._best_step = val_loss, self.step
            if not self.finished:
                self._save("best.pt", {"val_loss": val_loss})

    def save_if_due(self) -> None:
        """Every --save-seconds, and whenever the run is about to stop."""
        late = time.monotonic() - self._saved_at >= self.settings.save_seconds
        # A signal may reach one rank only, and clocks differ.
        self.stopped_by, due = self.ranks.largest(self._signal, late)
        if not (due or self.stopped_by or self.step == self._last_step):
            return
        self.config["finished"] = self.finished
        self._save("ckpt.pt", self._optimizer.gather(keep=self.ranks.rank == 0))
        if self._log and self.finished:
            if self._best_step == self.step:  # now that ckpt.pt has better weights
                (self.out / "best.pt").unlink(missing_ok=True)
            folder.write_config(self.out, self.config)
        self.ranks.wait()  # torchrun ends all ranks when one exits, so none may leave before the file is whole
        self._saved_at = time.monotonic()
