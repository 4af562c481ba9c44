"""Runs the parts of `build.py --check`, and prints their table.

Each has a process of its own, since a kernel that traps spoils its process's CUDA context, and one that hangs cannot
be interrupted. This process never touches the GPU.
"""

import os
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress

from nanoquartet import cli
from nanoquartet.errors import BackendError, UserError


def answer(part: Callable[[], str]) -> None:
    """Run a part in this process. The last line of its output is its result, or what went wrong."""
    try:
        cli.show(part())
    except Exception as error:
        ours = isinstance(error, BackendError | UserError)
        first, _, more = str(error).strip().partition("\n")
        print(more if ours else traceback.format_exc(), file=sys.stderr, end="\n" * bool(more))
        cli.show(first if ours else f"{type(error).__name__}: {first}")
        sys.exit(1)


def _ask(command: list[str], seconds: float) -> tuple[bool, str]:
    """Whether a part passed, and its last line."""
    with tempfile.TemporaryFile() as output:  # not a pipe, which a compiler that outlives the part would hold open
        process = subprocess.Popen(command, stdout=output, env=os.environ | {"PYTHONIOENCODING": "utf-8"})
        try:
            status = process.wait(seconds)
        except subprocess.TimeoutExpired:
            return False, f"no answer within {seconds:.0f} seconds"
        finally:
            process.kill()
            with suppress(subprocess.TimeoutExpired):  # one that is stuck in the driver may never end
                process.wait(1)
        output.seek(0)
        lines = output.read().decode(errors="replace").strip().splitlines()
    if status in (0, 1) and lines:
        return status == 0, lines[-1]
    return False, f"crashed with status {status}"


def run(command: list[str], shares: Mapping[str, float]) -> None:
    """`command` and a part's name runs that part. Each gets its share of seconds, and what those before it left."""
    table, failed = ["| Part | Seconds | Result |", "|---|---|---|"], []
    deadline = time.monotonic()
    for name, share in shares.items():
        print(f"checking: {name}", file=sys.stderr, flush=True)
        began, deadline = time.monotonic(), deadline + share
        passed, result = _ask([*command, name], deadline - began)
        if not passed:
            failed.append(name)
            result = f"FAILED: {result}"
        table.append(f"| {name:8} | {time.monotonic() - began:3.0f} | {result.replace('|', '/')} |")
    cli.show("\n" + "\n".join(table))
    if failed:
        alone = f"`python build.py --check {failed[0]}` runs that part alone, with no time limit"
        raise UserError(f"{', '.join(failed)} failed. Please report this table. {alone}.")
