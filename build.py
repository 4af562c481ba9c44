"""Compile the kernels, and report on them. First use compiles them by itself; this does it ahead of time.

    python build.py                            # for this machine
    python build.py --arch sm_100a sm_120a     # for any GPU, with none present
    python build.py --check                    # test and time them here, in five minutes at most
    python build.py --record                   # after you have changed the method in quartet.py, and both kernel files

mxfp4.cu goes through NVRTC, and nanoquartet/mxfp4.cpp through the system's C++ compiler ($CXX). Each takes seconds,
and the result is cached. An edited kernel rebuilds, since the cache's key holds the source.
"""

import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
import torch.nn.functional as F

import quartet
from nanoquartet import bench, command, cpu
from nanoquartet.command import UserError, show
from quartet import train

# ---- Compiling


def has_kernels(device: torch.device) -> bool:
    """Not on a T4, or under ROCm."""
    return device.type == "cpu" or (not torch.version.hip and torch.cuda.get_device_capability(device) >= (8, 0))


def local_targets() -> list[str]:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    capabilities = {torch.cuda.get_device_capability(gpu) for gpu in gpus if has_kernels(gpu)}
    return [cpu.best_target(), *(quartet.gpu_targets(*capability)[0] for capability in sorted(capabilities))]


def resources(cubin: Path) -> dict[str, dict[str, int]]:
    """What each kernel uses, from the assembler's log. Dynamic shared memory is asked for at launch."""
    patterns = {"registers": r"(\d+) registers", "spilled": r"(\d+) bytes spill stores", "shared": r"(\d+) bytes smem"}
    used = {}
    for section in cubin.with_suffix(".log").read_text().split("Compiling entry function '")[1:]:
        kernel = section.partition("'")[0]
        used[kernel] = {name: sum(map(int, re.findall(pattern, section))) for name, pattern in patterns.items()}
    return used


def build_for_gpu(arch: str) -> None:
    if not (match := re.fullmatch(r"sm_(\d+)(\d)a?", arch)):
        raise UserError(f"unknown --arch {arch}: name a GPU such as sm_120a, or {', '.join(cpu.FORMS)}")
    target = quartet.gpu_targets(int(match[1]), int(match[2]))[0]
    cubin = quartet.cubin(target)
    print(f"{target}: {cubin}")
    for name, used in resources(cubin).items():
        shared = used["shared"] + (quartet.gemm_launch(cubin)["shared"] if name == "gemm" else 0)
        print(f"  {name:9} {used['registers']:3} registers, {used['spilled']} B spilled, {shared:,} B shared")


def record() -> None:
    path = Path(quartet.__file__)
    text = path.read_text(encoding="utf-8")
    line = f'RECORDED = "{quartet.method_hash(text)}"'
    path.write_text(re.sub(r'(?m)^RECORDED = "\w*"', line, text), encoding="utf-8")
    print(f"{path}: {line}. The kernels are checked against it at their next use")


# ---- The parts of --check. Each returns one line for the table, or raises

# Each part's share of the five minutes, in seconds. Time that is left goes on, so those that compile come last.
SECONDS = {"device": 25, "kernels": 40, "shapes": 40, "layer": 20, "eager": 25, "compiled": 70, "step": 75}
SHAPES = [  # tokens, outputs, inputs
    (1, 32, 32),
    (131, 39, 170),  # ragged in every direction
    (1024, 384, 128),  # tiny's qkv
    (16384, 3584, 640),  # 30M's gate_up: a GPU splits the sum in its dw
    (8192, 2048, 5632),  # 800M's down
    (4096, 22016, 4096),  # 7B's gate_up
]


class Parts:
    def __init__(self) -> None:
        ranks = bench.Ranks(None, None, False)
        self.on, self.dtype = ranks.device, getattr(torch, ranks.dtype)
        self.gpu = self.on.type == "cuda"
        self.backend = self.on.type if has_kernels(self.on) else "reference"
        self.can_compile = bool(find_spec("triton")) if self.gpu else platform.system() != "Windows"
        torch.manual_seed(0)

    def device(self) -> str:
        system = f"{platform.system()}, Python {platform.python_version()}, torch {torch.__version__}"
        if not self.gpu:
            return f"no GPU; {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} thread(s); {system}"
        card = torch.cuda.get_device_properties(self.on)
        return f"{card.name}, capability {card.major}.{card.minor}, {card.total_memory / 2**30:.0f} GiB; {system}"

    def kernels(self) -> str:
        line = quartet.describe(backend=self.backend, device=self.on)
        if ", since " in line:  # they run, but better ones have failed
            raise UserError(line)
        return line

    def shapes(self) -> str:
        """Every value of y, dx and dw. A few codes may round the other way, which costs a strip of rows under 1%."""
        if self.backend == "reference":
            return "skipped: this device has no kernels"
        linear, worst = partial(quartet.linear, signs=torch.randn(32).sign()), 0.0
        for tokens, outputs, inputs in SHAPES:
            tokens = tokens if self.gpu else min(tokens, 256)
            operands = bench.operands(tokens, outputs, inputs, self.on, self.dtype)
            ours = bench.both_passes(partial(linear, backend=self.backend), *operands)
            theirs = bench.both_passes(partial(linear, backend="reference"), *operands)
            for name, got, want in zip(("y", "dx", "dw"), ours, theirs):
                for strip, off in enumerate(map(bench.error, got.split(128), want.split(128))):
                    if not off < 0.03:
                        where = f"{name} of {tokens} tokens, {inputs} -> {outputs}, in the 128 rows from {128 * strip}"
                        raise UserError(f"{off:.1%} off the reference: {where}")
                    worst = max(worst, off)
        return f"{len(SHAPES)} layers, up to {inputs} -> {outputs}, are within {worst:.2%} of the reference"

    def _speed(self, ours: bench.Work, plain: bench.Work, repeats: int) -> str:
        times = bench.race({"quartet": ours, "plain": plain}, repeats=repeats, warm_ups=3)
        speed = f"{bench.ratio(times, 'plain')} the speed of {'BF16' if self.dtype == torch.bfloat16 else 'FP32'}"
        return f"{1e3 * statistics.median(times['quartet']):.4g} ms, {speed}"

    def layer(self) -> str:
        tokens, width = (16384, 4096) if self.gpu else (1024, 1024)
        x, w, dy = bench.operands(tokens, width, width, self.on, self.dtype)
        ours = partial(bench.both_passes, partial(quartet.linear, backend=self.backend), x, w, dy)
        plain = partial(bench.both_passes, F.linear, x, w.to(self.dtype), dy)
        return f"{width} -> {width} on {tokens} tokens, forward and backward: {self._speed(ours, plain, 5)}"

    def _losses(self, *flags: str) -> list[float]:
        """Of the tiny preset, as it memorizes random bytes. On text, so short a run does as well with no blocks."""
        trainee, rng = bench.Trainee(train, "--steps=36", *flags), torch.Generator().manual_seed(0)
        windows = torch.randint(256, (2048,), generator=rng).unfold(0, trainee.settings.seq_len + 1, 1)
        picks = torch.randint(len(windows), (36, trainee.settings.batch_size), generator=rng)
        return [trainee.step(windows[pick], step)["loss"] for step, pick in enumerate(picks, 1)]

    def eager(self, *flags: str) -> str:
        ours, theirs = self._losses(f"--backend={self.backend}", *flags), self._losses("--backend=reference")
        got, want = statistics.fmean(ours[-6:]), statistics.fmean(theirs[-6:])
        line = f"in {len(ours)} steps the loss goes from {ours[0]:.2f} to {got:.3f}, and the reference's to {want:.3f}"
        if not (abs(got - want) < 0.03 * want and got < 0.8 * ours[0]):  # a wrong dw costs over 10%, and rounding 1%
            raise UserError(line)
        return line

    def compiled(self) -> str:
        return self.eager("--compile") if self.can_compile else "skipped: torch cannot compile here"

    def step(self) -> str:
        sequences, compiles = 64 if self.gpu else 1, self.gpu and self.can_compile
        flags = "--preset=30M", f"--batch-size={sequences}", f"--compile={compiles}"
        ours, plain = (
            bench.Trainee(train, *flags, f"--backend={self.backend}"),
            bench.Trainee(train, *flags, "--recipe=bf16"),
        )
        how = f"{'compiled' if compiles else 'eager'}, on {sequences * ours.settings.seq_len} tokens"
        return f"30M, {how}: {self._speed(ours.step, plain.step, 1)}"


def run_part(name: str, seconds: float) -> tuple[bool, str]:
    """Whether it passed, and its last line. It has a process of its own, since a kernel may trap, or hang."""
    program = f"import sys; sys.path = {sys.path}; from quartet import build; build.main(['--check', '{name}'])"
    with tempfile.TemporaryFile() as output:  # not a pipe, which a compiler that outlives the part would hold open
        environment = os.environ | {"PYTHONIOENCODING": "utf-8"}
        child = subprocess.Popen([sys.executable, "-c", program], stdout=output, stderr=output, env=environment)
        try:
            status = child.wait(seconds)
        except subprocess.TimeoutExpired:
            return False, f"no answer within {seconds:.0f} seconds"
        finally:
            child.kill()  # with no wait: one that is stuck in the driver may never end
        output.seek(0)
        lines = output.read().decode(errors="replace").strip().splitlines()
    if status == 0:
        return True, next(line.removeprefix(f"{name}: ") for line in lines if line.startswith(f"{name}: "))
    print("\n".join(lines), file=sys.stderr)
    causes = [line for line in lines if re.match(r"[\w.]*(error|Error): ", line)]
    return False, causes[-1] if causes else f"crashed with status {status}"


def check() -> None:
    table, failed, deadline = ["| Part | Seconds | Result |", "|---|---|---|"], [], time.monotonic()
    for name, share in SECONDS.items():
        print(f"checking: {name}", file=sys.stderr, flush=True)
        began, deadline = time.monotonic(), deadline + share
        passed, result = run_part(name, deadline - began)
        if not passed:
            failed.append(name)
        table.append(f"| {name:8} | {time.monotonic() - began:3.0f} | {'' if passed else 'FAILED: '}{result} |")
    show("\n" + "\n".join(table))
    if failed:
        alone = f"`python build.py --check {failed[0]}` runs that part alone, with no time limit"
        raise UserError(f"{', '.join(failed)} failed. Please report this table. {alone}.")


@command.command()
def main(argv: list[str] | None = None) -> None:
    parser = command.Parser(__doc__)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--arch", nargs="+", action="extend", help=", ".join(["sm_80", "sm_90", *quartet.FP4_GPUS, *cpu.FORMS]))
    add("--check", nargs="?", const="all", choices=["all", *SECONDS], help="or one part alone")
    add("--record", action="store_true", help="record the method in quartet.py as the one that the kernels compute")
    args = parser.parse_args(argv)

    if args.record:
        record()
    elif args.check == "all":
        check()
    elif args.check:
        show(f"{args.check}: {getattr(Parts(), args.check)()}")
    else:
        for arch in args.arch or local_targets():
            if arch in cpu.FORMS:
                print(f"{arch}: {cpu.binary(arch)}")
            else:
                build_for_gpu(arch)


if __name__ == "__main__":
    main()
