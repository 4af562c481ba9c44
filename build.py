"""Compile the kernels, and report on them. First use compiles them by itself; this does it ahead of time.

    python build.py                            # for this machine
    python build.py --arch sm_100a sm_120a     # for any GPU, with none present
    python build.py --check                    # test and time them here, in five minutes at most
    python build.py --record                   # after you have changed a step of quartet.py, and both kernel files

mxfp4.cu goes through NVRTC, and nanoquartet/kernels/mxfp4.cpp through the system's C++ compiler ($CXX). Each takes
seconds, and the result is cached. An edited kernel rebuilds, since the cache's key holds the source.
"""

import re
import sys

import torch

import quartet
from nanoquartet import cli, devices
from nanoquartet.bench import checkup, parts
from nanoquartet.errors import UserError
from nanoquartet.kernels import cxx, nvrtc, twins

__all__: list[str] = []  # only the command line is public


def local_targets() -> list[str]:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    capabilities = {torch.cuda.get_device_capability(gpu) for gpu in gpus if devices.best_backend(gpu) == "cuda"}
    return [cxx.best_target(), *(nvrtc.gpu_target(major, minor) for major, minor in sorted(capabilities))]


def build_for_gpu(arch: str) -> None:
    match = re.fullmatch(r"sm_(\d+)(\d)a?", arch)
    if not match:
        raise UserError(f"unknown --arch {arch}: name a GPU such as sm_120a, or {', '.join(cxx.FORMS)}")
    target = nvrtc.gpu_target(int(match[1]), int(match[2]))
    cubin = nvrtc.cubin(target)
    print(f"{target}: {cubin}")
    for name, used in nvrtc.resources(cubin).items():
        shared = used["shared"] + (nvrtc.gemm_launch(target).shared if name == "gemm" else 0)
        print(f"  {name:9} {used['registers']:3} registers, {used['spilled']} B spilled, {shared:,} B shared")


def check_part(name: str) -> str:
    import train  # only the check needs it

    return getattr(parts.Parts(quartet, train), name)()


@cli.command()
def main(argv: list[str] | None = None) -> None:
    parser = cli.Parser(__doc__)
    known = ", ".join(["sm_80", "sm_90", *nvrtc.FP4_GPUS, *cxx.FORMS])
    parser.add_argument("--arch", nargs="+", action="extend", help=known)
    parser.add_argument("--check", nargs="?", const="all", choices=["all", *parts.SECONDS], help="or one part alone")
    record = "record quartet.py as the code that the kernels compute. Maintainers add `release`: as everyone's code too"
    parser.add_argument("--record", nargs="?", const="kernels", choices=["kernels", "release"], help=record)
    args = parser.parse_args(argv)

    if args.record:
        for path in [twins.RECORD, twins.RELEASE] if args.record == "release" else [twins.RECORD]:
            path.write_text(twins.present_record(path), encoding="utf-8")
            print(f"recorded {quartet.__file__} in {path}")
        return
    if args.check and args.arch:
        parser.error("--check runs on this machine, so it takes no --arch")
    if args.check == "all":
        return checkup.run([sys.executable, __file__, "--check"], parts.SECONDS)
    if args.check:
        return checkup.answer(lambda: check_part(args.check))
    for arch in args.arch or local_targets():
        if arch in cxx.FORMS:
            print(f"{arch}: {cxx.shared_library(arch)}")
        else:
            build_for_gpu(arch)


if __name__ == "__main__":
    main()
