"""Turns the signals that ask a run to leave into a request that it honours at its next safe point."""

import signal
from types import FrameType
from typing import Any

# Slurm's warning is whichever signal the job asks for: by custom USR1, and USR2 under submitit.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP)


class Stopped(Exception):
    """The run left because of a signal. The command exits with 128 plus its number, as a shell would."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}. {message}")
        self.status = 128 + number


class StopRequests:
    """Within this context, `received` is the first such signal, or 0. A second Ctrl-C leaves at once."""

    def __init__(self) -> None:
        self.received = 0
        self._usual: dict[int, Any] = {}

    def __enter__(self) -> "StopRequests":
        for number in STOP_SIGNALS:
            # Under nohup a hang-up must stay ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                self._usual[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._usual.items():
            # The process is on its way out, and a scheduler may send more than one signal.
            signal.signal(number, signal.SIG_IGN if self.received else handler or signal.SIG_DFL)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number
