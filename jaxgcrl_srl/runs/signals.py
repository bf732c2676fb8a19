"""Turns the signals that ask a run to leave into a request that it honours at its next safe point."""

import faulthandler
import os
import signal
import threading
import time
from types import FrameType
from typing import Any

# Slurm's warning is whichever signal the job asks for: by custom USR1, and USR2 under submitit.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP)
PARENT = "JAXGCRL_SRL_PARENT"
"""The variable in which `compare` gives its jobs its own process id."""
_SECONDS_TO_TIDY_UP, _SECONDS_BETWEEN_LOOKS = 1.2, 0.5
_STANDARD_ERROR = 2


class Stopped(Exception):
    """The run left because of a signal. The command exits with 128 plus its number, as a shell would."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}. {message}")
        self.status = 128 + number


class StopRequests:
    """Within this context, `received` is the first such signal, or 0. A second Ctrl-C leaves at once.

    Afterwards the handlers are as they were. Outside the main thread, which gets the signals, it does nothing.
    """

    def __init__(self) -> None:
        self.received = 0
        self._usual: dict[int, Any] = {}

    def __enter__(self) -> "StopRequests":
        _give_handlers_their_own_stack()
        for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            # Under nohup a hang-up must stay ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                self._usual[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number


def _give_handlers_their_own_stack() -> None:
    """Without it, a signal that arrives during a matrix product on a CPU overwrites the heap, and the run crashes.

    JAX 0.4.25's kernel for that product keeps its stack in a block of the heap, with no room for a handler. Python's
    handlers use an alternate stack if the thread has one, and `faulthandler` sets one up that outlasts it.
    """
    if not faulthandler.is_enabled():
        faulthandler.enable(_STANDARD_ERROR)
        faulthandler.disable()


def leave_soon_after_ctrl_c(has_said_so: threading.Event) -> None:
    """For a command's own process. Python handles no signal while XLA compiles, so another thread ends the process.

    It does so only where Ctrl-C would raise KeyboardInterrupt, and so never while a run saves at a `StopRequests`.
    """
    _give_handlers_their_own_stack()
    numbers, written = os.pipe()
    os.set_blocking(written, False)
    signal.set_wakeup_fd(written, warn_on_full_buffer=False)

    def watch() -> None:
        while os.read(numbers, 1)[0] != signal.SIGINT or signal.getsignal(signal.SIGINT) != signal.default_int_handler:
            pass
        time.sleep(_SECONDS_TO_TIDY_UP)
        if not has_said_so.is_set():
            os.write(_STANDARD_ERROR, b"interrupted.\n")
        os._exit(128 + signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()


def stop_with_the_parent() -> None:
    """A job whose `compare` was killed would train on unseen, and hold its folder. So it saves and leaves."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os.kill(os.getpid(), signal.SIGTERM)

    if parent := os.environ.pop(PARENT, None):
        threading.Thread(target=watch, args=(int(parent),), daemon=True).start()
