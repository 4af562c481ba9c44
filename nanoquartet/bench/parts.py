"""The parts of `build.py --check`. Each returns one line for the table, or raises."""

import platform
import statistics
from functools import partial
from importlib import metadata
from types import ModuleType

import torch
import torch.nn.functional as F
from torch import Tensor

from nanoquartet import devices
from nanoquartet.bench import linear, timing, trainee
from nanoquartet.errors import BackendError

# Each part's share of the five minutes, in seconds. Time that is left goes on, so those that compile come last.
SECONDS = {"device": 25, "kernels": 30, "shapes": 45, "layer": 20, "eager": 25, "compiled": 70, "step": 75}

_SHAPES = [  # tokens, outputs, inputs
    (1, 32, 32),
    (131, 39, 170),  # ragged in every direction
    (1024, 384, 128),  # tiny's qkv
    (16384, 3584, 640),  # 30M's gate_up: a GPU splits the sum in its dw
    (8192, 2048, 5632),  # 800M's down
    (4096, 22016, 4096),  # 7B's gate_up
]
_STEPS = 36


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _nvrtc_version() -> str:
    try:
        from cuda.bindings import nvrtc

        return "{}.{}".format(*nvrtc.nvrtcVersion()[1:])
    except (ImportError, RuntimeError):
        return "missing"


class Parts:
    """On a GPU if there is one. It takes quartet.py and train.py, which this package does not import."""

    def __init__(self, quartet: ModuleType, train: ModuleType) -> None:
        self.quartet, self.train = quartet, train
        self.gpu = torch.cuda.is_available()
        self.track = timing.Track(devices.choose("cuda" if self.gpu else "cpu"), rounds=5, patience=2)
        torch.manual_seed(0)

    def device(self) -> str:
        device = self.track.device
        system = f"{platform.system()}, Python {platform.python_version()}, torch {torch.__version__}"
        if not self.gpu:
            idle = f"; NO GPU: {why}" if (why := devices.idle_gpu()) else ""
            return f"{devices.name(device)}, {torch.get_num_threads()} thread(s); {system}{idle}"
        card = torch.cuda.get_device_properties(device)
        driver = devices.nvidia_driver() or "unknown"
        tools = f"NVRTC {_nvrtc_version()}, cuda-bindings {_version('cuda-bindings')}, Triton {_version('triton')}"
        hardware = f"{card.name}, capability {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        return f"{hardware}, driver {driver}; {system}, {tools}"

    def kernels(self) -> str:
        """Compile them, and run the first-use check of every quantizer that they have."""
        describe = partial(self.quartet.describe, backend=self.track.backend, device=self.track.device)
        describe(fwd="quest-rms", bwd="sr")
        return describe()

    def shapes(self) -> str:
        """Every value of y, dx and dw. A few codes may round the other way, which costs a strip of rows under 1%."""
        if self.track.backend == "reference":
            return "skipped: this device has no kernels"
        signs, worst = self.track.randn(32).sign(), 0.0

        def results(backend: str, x: Tensor, w: Tensor, dy: Tensor) -> list[Tensor]:
            y = self.quartet.linear(x.requires_grad_(), w.requires_grad_(), backend=backend, signs=signs)
            return [y.detach(), *torch.autograd.grad(y, (x, w), dy)]

        for tokens, outputs, inputs in _SHAPES:
            tokens = tokens if self.gpu else min(tokens, 256)
            operands = linear.draw_operands(self.track, tokens, outputs, inputs)
            ours, theirs = results(self.track.backend, *operands), results("reference", *operands)
            for name, got, want in zip(("y", "dx", "dw"), ours, theirs):
                for strip, off in enumerate(map(timing.error, got.split(128), want.split(128))):
                    if not off < 0.03:
                        where = f"{name} of {tokens} tokens, {inputs} -> {outputs}, in the 128 rows from {128 * strip}"
                        raise BackendError(f"{off:.1%} off the reference: {where}")
                    worst = max(worst, off)
        return f"{len(_SHAPES)} layers, up to {inputs} -> {outputs}, are within {worst:.2%} of the reference"

    def _speed(self, times: timing.Times) -> str:
        milliseconds = 1e3 * timing.medians(times)["quartet"]["both"]
        speed = "{:.2f}× ({:.2f}-{:.2f})".format(*timing.ratio(times, self.track.plain))
        return f"{milliseconds:.4g} ms, {speed} the speed of {self.track.plain.upper()}"

    def layer(self) -> str:
        tokens, width = (16384, 4096) if self.gpu else (1024, 1024)
        quartet = partial(self.quartet.linear, signs=self.track.randn(32).sign())
        ours, reference = partial(quartet, backend=self.track.backend), partial(quartet, backend="reference")
        contenders = {
            "quartet": linear.Contender(ours, reference, lambda t: t),
            self.track.plain: linear.Contender(F.linear, F.linear, lambda t: t, lambda t: t.to(self.track.dtype)),
        }
        operands = [linear.draw_operands(self.track, tokens, width, width)]
        times = timing.race(self.track, {name: linear.phases(name, c, operands) for name, c in contenders.items()})
        return f"{width} -> {width} on {tokens} tokens, forward and backward: {self._speed(times)}"

    def _losses(self, *flags: str) -> list[float]:
        """Of the tiny preset, as it memorizes random bytes. On text, so short a run does as well with no blocks."""
        run = trainee.Trainee(self.train, [f"--steps={_STEPS}", f"--device={self.track.device}", *flags], 256)
        length, count = run.settings.seq_len + 1, run.settings.batch_size
        rng = torch.Generator().manual_seed(0)
        windows = torch.randint(256, (2048,), generator=rng).unfold(0, length, 1)
        picks = torch.randint(len(windows), (_STEPS, count), generator=rng)
        return [run.step(windows[pick], step)["loss"] for step, pick in enumerate(picks, 1)]

    def _training(self, *flags: str) -> str:
        ours, theirs = self._losses(f"--backend={self.track.backend}", *flags), self._losses("--backend=reference")
        got, want = statistics.fmean(ours[-6:]), statistics.fmean(theirs[-6:])
        line = f"in {_STEPS} steps the loss goes from {ours[0]:.2f} to {got:.3f}, and the reference's to {want:.3f}"
        if not (abs(got - want) < 0.03 * want and got < 0.8 * ours[0]):  # a wrong dw costs over 10%, and rounding 1%
            raise BackendError(line)
        return line

    def eager(self) -> str:
        return self._training()

    def compiled(self) -> str:
        return self._training("--compile")

    def step(self) -> str:
        sequences = 64 if self.gpu else 1
        bf16 = self.track.dtype == torch.bfloat16
        step = partial(trainee.training_step, self.train, "30M", sequences, str(self.track.device), bf16)
        steps = {"quartet": {"step": step()}, self.track.plain: {"step": step(fwd="bf16", bwd="bf16")}}
        times = timing.race(self.track, steps, with_host=True, warm_ups=3)
        how = "compiled" if trainee.compiles(self.track.device) else "eager"
        return f"30M, {how}, on {sequences * self.train.PRESETS['30M'].seq_len} tokens: {self._speed(times)}"
