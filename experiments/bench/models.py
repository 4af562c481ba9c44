"""Whole models, as the presets ship them, against --fwd bf16 --bwd bf16: a training step, prefill and sampling."""

import gc
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import torch
from torch import Tensor

from experiments.bench import step
from experiments.bench.rows import Rows, Setup, report
from model import PRESETS, Llama, linear_layer
from nanoquartet.bench import timing
from nanoquartet.bench.timing import Phases
from nanoquartet.errors import UserError

_OURS = Path(__file__).parents[2]
QUARTET: dict[str, Any] = {"fwd": "quest", "bwd": "rtn"}
PLAIN: dict[str, Any] = {"fwd": "bf16", "bwd": "bf16"}
FP8: dict[str, Any] = PLAIN | {"linear": "experiments.bench.fp8:Linear"}


def _model(setup: Setup, methods: dict[str, str]) -> Llama:
    linear = linear_layer(methods["fwd"], methods["bwd"], setup.backend)
    return Llama(PRESETS[setup.preset], linear).to(setup.device).eval()


@contextmanager
def _step_in(checkout: Path, arguments: dict[str, Any]) -> Iterator[Callable[[], int]]:
    """A checkout's own step. It has a process of its own, and so its own modules and heap."""
    gc.collect()
    torch.cuda.empty_cache()  # or this process would keep the memory that the other needs
    command = [sys.executable, "experiments/bench/step.py", json.dumps(arguments)]
    env = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    with Popen(command, cwd=checkout, env=env, stdin=PIPE, stdout=PIPE, bufsize=0) as worker:

        def take_step() -> int:
            assert worker.stdin and worker.stdout
            with suppress(BrokenPipeError):  # it has failed already
                worker.stdin.write(b"\n")
            if not (peak := worker.stdout.readline()):
                if worker.wait() == -9:  # SIGKILL
                    raise UserError(f"the step in {checkout} was killed, most likely for its memory. Lower --tokens.")
                remedy = "Use --parts to leave it out." if checkout == _OURS else "Give --against a working checkout."
                raise UserError(f"the step failed in {checkout}, as shown above. {remedy}")
            return int(peak.strip() or 0)  # an early release answers with an empty line

        yield take_step


def _shared(setup: Setup, preset: str, sequences: int | None = None) -> dict[str, Any]:
    sequences = sequences or max(1, setup.tokens // PRESETS[preset].seq_len)
    return dict(preset=preset, sequences=sequences, device=str(setup.device), bf16=setup.dtype == torch.bfloat16)


def peak_bytes(setup: Setup) -> dict[str, int]:
    """Of a process that takes three steps."""
    peaks = {}
    for name, checkout in {"quartet": _OURS, "other checkout": setup.against}.items():
        if checkout:
            with _step_in(checkout, _shared(setup, setup.preset) | QUARTET) as take_step:
                peaks[name] = max(take_step() for _ in range(3))
            size = f"{peaks[name] / 1e9:.2f} GB" if peaks[name] else "not reported"
            print(f"Peak memory of the {setup.preset} step, {name}: {size}")
    return peaks


def steps(setup: Setup) -> Rows:
    """The default run's step, and one of --preset on --tokens, with either head."""
    rows = {}
    for preset, shared in {"tiny": _shared(setup, "tiny", 8), setup.preset: _shared(setup, setup.preset)}.items():
        torch.compiler.reset()  # or the last preset's sizes would make these dynamic
        with ExitStack() as workers, torch._dynamo.config.patch(recompile_limit=64):  # all blocks are one function
            runs: dict[str, Callable[[], Any]] = {"quartet": step.training_step(**shared | QUARTET)}
            runs[setup.plain] = step.training_step(**shared | PLAIN)
            runs["fp4 head"] = step.training_step(**shared | QUARTET, head="fp4")
            if setup.backend == "cuda" and torch.cuda.get_device_capability(setup.device) >= (8, 9):
                runs["fp8"] = step.training_step(**shared | FP8)
            if setup.against:
                runs["other checkout"] = workers.enter_context(_step_in(setup.against, shared | QUARTET))
            contenders: dict[str, Phases] = {name: {"step": run} for name, run in runs.items()}
            repeats = 10 if preset == "tiny" else 1
            # The heap grows for about three steps, and its fresh pages would cost up to a quarter of one.
            times = timing.race(setup, contenders, with_host=True, repeats=repeats, warm_ups=3)
        label, with_head = f"{preset}, {shared['sequences'] * PRESETS[preset].seq_len} tokens", times.pop("fp4 head")
        rows[label], rows[f"{label}, --head fp4"] = times, times | {"quartet": with_head}
    report("A whole training step", rows)
    return rows


def prefill(setup: Setup) -> Rows:
    @torch.no_grad()
    def run(model: Llama, text: Tensor) -> None:
        with torch.autocast(setup.device.type, torch.bfloat16, enabled=setup.dtype == torch.bfloat16):
            model(text)

    models = {"quartet": _model(setup, QUARTET), setup.plain: _model(setup, PLAIN)}
    rows = {}
    for batch in 1, 2, 4, 8, 16, 32, 64, 128:
        if batch > 1 and batch * 256 > setup.tokens:
            break
        text = torch.randint(256, (batch, 256), device=setup.device)
        contenders: dict[str, Phases] = {name: {"run": partial(run, model, text)} for name, model in models.items()}
        rows[str(batch)] = timing.race(setup, contenders, with_host=True)
    report(f"Prefill of the {setup.preset} model by batch size, at 256 tokens a sequence", rows)
    return rows


def sampling(setup: Setup) -> Rows:
    """As sample.py does it, with float32 activations."""
    models = {"quartet": _model(setup, QUARTET), "fp32": _model(setup, PLAIN)}
    contenders: dict[str, Phases] = {name: {"run": partial(model.generate, [10], 64)} for name, model in models.items()}
    rows = {"64 tokens": timing.race(setup, contenders, with_host=True)}
    report(f"Sampling from the {setup.preset} model", rows)
    return rows
