"""How a run ends early: on Ctrl-C or SIGTERM it saves first, and when one rank fails, all end."""

import atexit
import itertools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch.distributed as dist
from torch.distributed import DistError, Store

PATIENCE = timedelta(hours=1)  # of a rank for the others
_stores = itertools.count()
_GRACE = 3  # seconds in which a rank may end by itself, once another has failed


@contextmanager
def signals_deferred(note: Callable[[int], None]) -> Iterator[None]:
    """Within this, the first signal only calls note(its number). A second Ctrl-C quits at once."""

    def catch(number: int, frame: object) -> None:
        note(number)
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


def new_store() -> Store:
    """A connection to the keys that torchrun's ranks share, with none left from an earlier call or attempt."""
    store, _, _ = next(dist.rendezvous("env://", timeout=PATIENCE))
    return dist.PrefixStore(f"quartet/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_stores)}", store)


def _exit_now(status: int) -> None:
    """Without the clean-up in which NCCL waits for the other ranks. Checkpoints are whole at any moment."""
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def recover() -> None:
    """After a run has failed, and every rank has come back from it. They can then start another."""
    atexit.unregister(_exit_now)
    if dist.is_initialized():
        dist.destroy_process_group()


def _watch(store: Store, done: threading.Event) -> None:
    cause = ""
    while not cause and not done.wait(0.5):
        try:
            cause = store.get("failure").decode() if store.check(["failure"]) else ""
        except DistError:
            cause = "the first node has gone"
    if not done.wait(_GRACE):
        with suppress(OSError):
            os.write(2, f"\nerror: {cause}. Any checkpoint is kept: mend that, and --resume.\n".encode())
        _exit_now(1)


@contextmanager
def ranks_fail_together() -> Iterator[None]:
    """Within this, a rank's failure ends the others. Under NCCL they would wait in a collective, deaf to SIGTERM."""
    if os.environ.get("WORLD_SIZE", "1") == "1" or dist.is_initialized():  # a caller's own group is theirs to end
        yield
        return
    store, rank, done = new_store(), os.environ.get("RANK"), threading.Event()
    watcher = threading.Thread(target=_watch, args=(store, done), daemon=True)
    watcher.start()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        with suppress(DistError):
            store.compare_set("failure", "", f"rank {rank} failed with {error!r:.300}")  # the first one stays
        atexit.register(_exit_now, getattr(error, "status", 1))  # by then, Python has printed the error
        raise
    finally:
        done.set()
        watcher.join(1)
