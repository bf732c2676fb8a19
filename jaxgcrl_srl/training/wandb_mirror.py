"""Mirrors a run to Weights & Biases. The folder is the record, so no trouble here may cost the run."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

import wandb

from ..errors import RunError
from .algorithm import Metrics
from .run_folder import Config, RunFolder

log = logging.getLogger(__name__)

_CONNECT_SECONDS, _FINISH_SECONDS = 20, 30


class WandbMirror:
    def __init__(self, folder: RunFolder, config: Config) -> None:
        self._folder, self._config = folder, config
        self._run: Any = None
        # Clusters often set the mode for every program.
        mode = os.environ.get("WANDB_MODE", "online")
        if config["wandb_mode"] == mode == "online":
            with _only_warning("Mirroring offline; upload it later with `wandb sync`."):
                self._run = self._open("online")
        if self._run is None:
            with _only_warning("Going on without it."):
                # A failed attempt still holds the run's id.
                wandb.teardown()
                self._run = self._open("disabled" if mode == "disabled" else "offline")

    def _open(self, mode: Any) -> Any:
        # Without a key, wandb.init would wait for one to be typed.
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            raise RunError("not logged in; run `wandb login`.")
        return wandb.init(
            project=self._config["wandb_project_name"],
            group=self._config["wandb_group"],
            name=self._config["exp_name"],
            id=self._config["wandb_id"],
            resume="allow" if mode == "online" else None,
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
            self._run.log(row, step=row["step"], commit=render is None)
            if render:
                self._run.log({"render": wandb.Html(render())}, step=row["step"], commit=True)

    def close(self) -> None:
        if self._run is not None:
            with _only_warning("Upload the rest with `wandb sync`."):
                self._run.finish()


@contextlib.contextmanager
def _only_warning(consequence: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        log.warning(f"Weights & Biases: {cause} {consequence}")
