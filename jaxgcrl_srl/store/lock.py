"""Keeps a second process out of a run's folder, in a way that outlives no killed process."""

import contextlib
import errno
import fcntl
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_BEAT_SECONDS, _BEATS_MISSED = 5.0, 12


class Busy(Exception):
    """Another process holds the folder. The message names it."""


@contextlib.contextmanager
def locked(folder: Path, name: str = "", waits: bool = False) -> Iterator[None]:
    """By `flock`, which the system frees however the process ends. Lustre and NFS are often mounted without it."""
    lock = folder / f"{name}.lock"
    with lock.open("a") as file, contextlib.ExitStack() as stack:
        try:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
                stack.enter_context(_leased(folder / f"{name}.lease"))
        except (BlockingIOError, Busy):
            raise Busy(lock.read_text(errors="replace") or "unnamed") from None
        # Only a help to whoever finds the folder held, so a full disk must not stop the run here.
        with contextlib.suppress(OSError):
            file.truncate(0)
            os.write(file.fileno(), f"{os.getpid()} on {socket.gethostname()}".encode())
        yield


@contextlib.contextmanager
def _leased(lease: Path) -> Iterator[None]:
    """The holder keeps rewriting a file, and one that stops changing is free. Hosts' clocks need not agree."""
    if lease.exists():
        _wait_for_silence(lease)
        lease.unlink(missing_ok=True)
    try:
        lease.touch(exist_ok=False)
    except FileExistsError:
        raise Busy from None
    leaving = threading.Event()

    def beat() -> None:
        while not leaving.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError):
                lease.write_text(str(time.time_ns()))

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        leaving.set()
        heart.join()
        lease.unlink(missing_ok=True)


def _wait_for_silence(lease: Path) -> None:
    log.warning(f"{lease.parent} cannot be locked; waiting up to a minute to see whether its last process still lives.")
    with contextlib.suppress(FileNotFoundError):
        first = lease.read_bytes()
        for _ in range(_BEATS_MISSED):
            time.sleep(_BEAT_SECONDS)
            if lease.read_bytes() != first:
                raise Busy
