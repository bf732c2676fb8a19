"""Mirrors a run to Weights & Biases. The folder is the record, so no trouble here may cost the run."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import wandb

from ..errors import RunError
from ..settings.merge import sweep_trial
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import Metrics
from .signals import Stopped

log = logging.getLogger(__name__)

_CONNECT_SECONDS, _FINISH_SECONDS = 20, 30


class WandbMirror:
    def __init__(self, folder: RunFolder, config: Config) -> None:
        self._folder, self._config = folder, config
        # A sweep's function may have opened the trial's run already, and then also closes it.
        self._run: Any = wandb.run if sweep_trial() else None
        self._is_ours = self._run is None
        self._callers_run, mode = wandb.run, "offline"
        with _only_warning("Mirroring offline; upload it later with `wandb sync`."):
            # From WANDB_MODE, or from the file that `wandb offline` and `wandb disabled` write.
            mode = wandb.setup().settings.mode
            if self._is_ours and config["wandb_mode"] == mode == "online":
                self._run = self._open("online")
        if self._run is None:
            with _only_warning("Going on without it."):
                # A failed attempt still holds the run's id.
                if self._callers_run is None and config["wandb_mode"] == mode == "online":
                    wandb.teardown()
                self._run = self._open("disabled" if mode == "disabled" else "offline")
        if self._run is not None:
            with _only_warning("Its charts count rows, not steps."):
                # Its own step may never go back, so it would drop the rows that a resumed run makes again.
                self._run.define_metric("*", step_metric="step")

    def _open(self, mode: Any) -> Any:
        # Without a key, wandb.init would wait for one to be typed.
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            raise RunError("not logged in; run `wandb login`.")
        return wandb.init(
            project=self._config["wandb_project_name"],
            group=self._config["wandb_group"],
            name=self._config["exp_name"],
            id=self._config["wandb_id"],
            # Offline too: otherwise `wandb sync` lets each part of a resumed run replace the one before.
            resume="allow",
            reinit="create_new" if self._callers_run else "default",
            config=self._config,
            allow_val_change=True,
            dir=self._folder.path,
            mode=mode,
            settings=wandb.Settings(
                console="off", quiet=True, init_timeout=_CONNECT_SECONDS, finish_timeout=_FINISH_SECONDS
            ),
        )

    def log(self, row: Metrics, render: Callable[[], str] | None) -> None:
        if self._run is None:
            return
        with _only_warning("This evaluation is not mirrored."):
            self._run.log(dict(row))
            if render:
                self._run.log({"step": row["step"], "render": wandb.Html(render())})

    def close(self, ending: BaseException | None) -> None:
        """Marks the run as finished, pre-empted or failed."""
        if self._run is not None and self._is_ours:
            with _only_warning("Upload the rest with `wandb sync`."):
                if isinstance(ending, Stopped):
                    self._run.mark_preempting()
                self._run.finish(exit_code=ending.status if isinstance(ending, Stopped) else int(bool(ending)))


@contextlib.contextmanager
def _only_warning(consequence: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        log.warning(f"Weights & Biases: {cause} {consequence}")
