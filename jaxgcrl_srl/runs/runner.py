"""What every run does round its training: it claims its folder, and feeds the display, wandb and the callback."""

import contextlib
import dataclasses
import functools
import logging
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brax.envs import Env

from .. import trust
from ..envs.robot import RobotTask
from ..envs.task import Task
from ..errors import RunError
from ..settings.configuration import OBJECTS, Configuration, edits_since, same_envs
from ..settings.merge import sweep_trial
from ..store.checkpoints import Checkpoints
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..trained.viewer import EpisodeViewer
from ..training.algorithm import Metrics, Params
from ..training.devices import is_first_process, largest_of_all_processes
from ..training.evaluation import Diverged
from ..training.probe import probe
from ..upstream.contrastive import FAULTS
from ..upstream.importing import unused_checkouts
from .display import ProgressDisplay
from .wandb_mirror import WandbMirror

log = logging.getLogger(__name__)

Callback = Callable[[int, Metrics], Any]
Watch = Callable[[int, Metrics | None, Callable[[], Params]], None]


@dataclass(frozen=True)
class Runner:
    configuration: Configuration
    train_env: Env
    eval_env: Env
    folder: RunFolder
    callback: Callback | None = None

    @contextlib.contextmanager
    def _claimed(self, planned_steps: int, pretrained_steps: int | None = None) -> Iterator[Config]:
        """Checks the environments, holds the folder for this run, and gives the config.json that it should have."""
        config: Config = self.configuration.to_config(self.train_env, self.eval_env)
        config |= {"planned_steps": planned_steps, "pretrained_steps": pretrained_steps}
        stored = self.configuration.check_continues(self.folder, config)
        is_finished = stored.get("planned_steps") == planned_steps and self.folder.is_finished()
        config |= {"doubts": [] if is_finished else self._doubts(), "failure": None}
        with self.folder.locked() if is_first_process() else contextlib.nullcontext():
            largest_of_all_processes(0)
            # Again, now that no other process can be starting a run here.
            config |= _kept_records(self.configuration.check_continues(self.folder, config), config)
            trust.remember(config["agent"])
            envs = {"env": self.train_env} | ({"eval_env": self.eval_env} if config["eval_env"] else {})
            for name, env in envs.items():
                trust.remember(config[name], config["env_args"])
                if isinstance(env, RobotTask):
                    self.folder.keep_robot(name, config[name], env.file.files(Path(config[name]).name))
            try:
                yield config
            except BrokenPipeError:
                raise
            except (RunError, OSError) as error:
                raise RunError(self.note_failure(error)) from error

    def _doubts(self) -> list[str]:
        envs, length = (self.train_env, self.eval_env), self.configuration.run.episode_length
        faults = (
            FAULTS.get(getattr(self.configuration.agent, name, "")) for name in ("energy_fn", "contrastive_loss_fn")
        )
        doubts = [
            f"{fault}. --agent scaled_crl corrects it."
            for fault in faults
            if fault and not self.configuration.is_resumable
        ]
        doubts += unused_checkouts()
        for doubt in doubts:
            log.warning(doubt)
        return doubts + [doubt for env in envs for doubt in probe(env, length)]

    def note_failure(self, error: Exception) -> str:
        """Records a seed that has diverged, so that no report takes it for unfinished. Returns the message."""
        if isinstance(error, Diverged) and is_first_process():
            self.folder.note({"failure": str(error)})
        saved = Checkpoints(self.folder.checkpoints).newest_first()
        kept = (
            f"The last good checkpoint, at step {saved[0].step:,}, is intact."
            if saved
            else "No checkpoint had been saved yet."
        )
        return f"{error} {kept}"

    @contextlib.contextmanager
    def _watched(self, config: Config, steps: int, warm_up_steps: int, label: str = "") -> Iterator[Watch]:
        """Gives a function to call after each iteration, which feeds the display, Weights & Biases and the callback."""
        if not is_first_process():
            yield lambda *_: None
            return
        run, agent, evaluations = self.configuration.run, self.configuration.agent, len(self.folder.rows())
        mirror = WandbMirror(self.folder, config) if run.log_wandb else None
        act = functools.partial(
            agent.act_chunk, dataclasses.replace(Task.of(self.train_env), facts=self.configuration.facts)
        )
        viewer = EpisodeViewer(self.eval_env, act, run.vis_length or run.episode_length, run.action_repeat)
        display, ending = ProgressDisplay(config["planned_steps"], steps, warm_up_steps, label), None

        def watch(steps: int, row: Metrics | None, params: Callable[[], Params]) -> None:
            nonlocal evaluations
            display.show(steps, row)
            if row and mirror:
                renders = viewer.is_possible and evaluations % run.visualization_interval == 0
                mirror.log(row, (lambda: viewer.html(params(), run.seed)) if renders else None)
                evaluations += 1
            if row and self.callback:
                self.callback(steps, dict(row))

        try:
            yield watch
        except BaseException as error:
            ending = error
            raise
        finally:
            display.close()
            if mirror:
                mirror.close(ending)


def _kept_records(stored: Config, config: Config) -> Config:
    """A resumed run keeps its record of how it began, and is told what has changed since."""
    doubts = []
    if stored and stored["versions"] != config["versions"]:
        doubts.append(
            "it was resumed under other package versions than config.json's, so numbers may differ in rounding."
        )
    if stored and same_envs(stored, config) is None and any(map(config.get, OBJECTS)):
        doubts.append("it was resumed in an environment from Python that could not be checked against its own.")
    for doubt in doubts:
        log.warning(doubt)
    edits, earlier = edits_since(stored, config) if stored else [], stored.get("code", {})
    code = config["code"] | {
        name: earlier[name] for name in earlier if "+" in earlier[name] or name not in config["code"]
    }
    code |= {name: f"{earlier[name]}+{config['code'][name]}" for name in edits}
    # Today's hash speaks for the whole run only if nothing may have changed.
    identity = stored.get("identity", {}) | ({} if any("+" in each for each in code.values()) else config["identity"])
    new = config | {"wandb_id": sweep_trial() or secrets.token_hex(8)}
    kept = ("wandb_id", "versions", "env_source", "pretrained_steps")
    doubts = list(dict.fromkeys([*stored.get("doubts", ()), *config["doubts"], *doubts]))
    return {name: stored.get(name, new[name]) for name in kept} | {"code": code, "identity": identity, "doubts": doubts}
