"""The loop, made to survive: it saves by the clock, at evaluations and when told to stop, and goes on from a save."""

import time
from collections.abc import Iterator

from .algorithm import Metrics
from .checkpoints import Checkpoints
from .contract import save_snapshot
from .devices import is_first_process, largest_of_all_processes
from .loop import Loop
from .run_folder import RunFolder
from .settings import RunSettings
from .signals import Stopped, StopRequests

# A replay of gigabytes is saved at an evaluation only if saving then takes at most this share of the time.
_SAVING_SHARE, _QUICK_SAVE_SECONDS = 0.05, 1.0


def run_durably(loop: Loop, folder: RunFolder, settings: RunSettings) -> Iterator[Metrics | None]:
    """Yields what `Loop.run` does, after recording it. Raises Stopped once a signal has been honoured."""
    checkpoints, last_saved, save_seconds = Checkpoints(folder.checkpoints), time.monotonic(), 0.0
    with StopRequests() as stop:
        for row in loop.run():
            waited = time.monotonic() - last_saved
            cheap = save_seconds < max(_QUICK_SAVE_SECONDS, _SAVING_SHARE * waited)
            ending = loop.progress.iterations >= loop.trainer.schedule.iterations
            due = waited >= 60 * settings.checkpoint_minutes or bool(row and (cheap or ending))
            due_anywhere, stopping = largest_of_all_processes(due, stop.received)
            if due_anywhere or stopping:
                started = time.monotonic()
                checkpoints.save(loop.steps, loop.params, (loop.state, loop.progress))
                last_saved = time.monotonic()
                save_seconds = last_saved - started
            # After the save, so that a run whose metrics say that it has finished has its last checkpoint.
            if row and is_first_process():
                folder.write_rows(loop.progress.rows)
                save_snapshot(settings, loop.steps, loop.params)
            yield row
            if stopping and not (row and ending):
                raise Stopped(stopping, f"Saved at step {loop.steps:,}; the same command goes on from there.")
