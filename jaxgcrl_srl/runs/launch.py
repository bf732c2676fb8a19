"""Starts a run in its folder or goes on with it, and saves it by the clock, at evaluations and when told to stop."""

import contextlib
import functools
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from brax.envs import Env
from flax import traverse_util

from .. import user_code
from ..envs.task import Task
from ..errors import RunError, UserError
from ..training.algorithm import Learner, Metrics, Params
from ..training.devices import Devices, is_first_process, largest_of_all_processes
from ..training.loop import Loop, Progress
from ..training.probe import probe
from ..training.trainer import Trainer, TrainState, check_replay_fits
from ..upstream import own_agents
from .checkpoints import Checkpoint, Checkpoints, save_snapshot
from .configuration import Configuration, sweep_trial
from .display import ProgressDisplay, show_summary, size, warn_if_slow
from .folder import RunFolder
from .migrations import Config
from .signals import Stopped, StopRequests
from .stored import stored_params
from .viewer import EpisodeViewer
from .wandb_mirror import WandbMirror

log = logging.getLogger(__name__)

Callback = Callable[[int, Metrics], Any]
Watch = Callable[[int, Metrics | None, Callable[[], Params]], None]

# A replay buffer of gigabytes is saved at an evaluation only if saving then takes at most this fraction of the time.
_SAVING_FRACTION, _QUICK_SAVE_SECONDS = 0.05, 1.0


@dataclass(frozen=True)
class Launch:
    configuration: Configuration
    train_env: Env
    eval_env: Env
    folder: RunFolder
    callback: Callback | None = None

    def train(self) -> None:
        if self.configuration.is_resumable:
            self._train_on_our_loop()
        else:
            self._train_by_jaxgcrl()

    def _train_on_our_loop(self) -> None:
        configuration, run = self.configuration, self.configuration.run
        trainer = Trainer(configuration.agent, run, self.train_env, self.eval_env)
        schedule, has_begun = trainer.schedule, Checkpoints(self.folder.checkpoints).newest_first()
        borrowed = _borrowed_params(run.init_from, trainer) if run.init_from and not has_begun else None
        with self._claimed(schedule.total_steps) as config:
            checkpoint = self._last_good_checkpoint()
            progress = checkpoint.progress() if checkpoint else Progress()
            if is_first_process():
                self.folder.write_config(config)
                self.folder.write_rows(progress.rows)
            if progress.iterations >= schedule.iterations and not progress.loss_count:
                print(
                    f"This run ({config['title']}, preset {configuration.preset}) has already made its "
                    f"{schedule.total_steps:,} steps. Raise --total-env-steps for more."
                )
                return
            memory = f"{size(trainer.replay_bytes())} of replay buffer, {size(trainer.network_bytes())} of networks"
            show_summary(configuration, self.train_env, trainer.devices.describe(), schedule.total_steps, memory)
            warn_if_slow(configuration, trainer, schedule.iterations - progress.iterations)
            if checkpoint:
                print(f"Resuming from the last good checkpoint, at step {checkpoint.step:,}, with the run's settings.")
            print("Compiling…", flush=True)
            probe(self.train_env, run.episode_length)
            trainer.compile()
            loop = Loop(
                trainer, checkpoint.state(trainer.shapes) if checkpoint else _start(trainer, borrowed), progress
            )
            warm_up_steps = schedule.warm_up * schedule.steps_per_iteration
            with StopRequests() as stop, self._watched(config, loop.steps, warm_up_steps) as watch:
                self._run(loop, stop, watch)

    def _run(self, loop: Loop, stop: StopRequests, watch: Watch) -> None:
        checkpoints, last_saved, save_seconds = Checkpoints(self.folder.checkpoints), time.monotonic(), 0.0
        for row in loop.run():
            waited = time.monotonic() - last_saved
            cheap = save_seconds < max(_QUICK_SAVE_SECONDS, _SAVING_FRACTION * waited)
            ending = loop.progress.iterations >= loop.trainer.schedule.iterations
            due = waited >= 60 * self.configuration.run.checkpoint_minutes or bool(row and (cheap or ending))
            due_anywhere, stopping = largest_of_all_processes(due, stop.received)
            if row and is_first_process():
                self._save_snapshots(loop.steps, loop.params)
            if due_anywhere or stopping:
                started = time.monotonic()
                checkpoints.save(loop.steps, loop.params, (loop.state, loop.progress))
                last_saved = time.monotonic()
                save_seconds = last_saved - started
            # After the save, so that a run whose metrics say that it has finished has its last checkpoint.
            if row and is_first_process():
                self.folder.write_rows(loop.progress.rows)
            watch(loop.steps, row, lambda: loop.params)
            if stopping and not (row and ending):
                raise Stopped(stopping, f"Saved at step {loop.steps:,}; the same command goes on from there.")

    def _save_snapshots(self, step: int, params: Params) -> None:
        run = self.configuration.run
        if run.keep_snapshots:
            save_snapshot(self.folder.snapshots, step, params)
        # JaxGCRL's own agents write to --checkpoint-logdir themselves.
        if run.checkpoint_logdir and self.configuration.is_resumable:
            save_snapshot(Path(run.checkpoint_logdir), step, params)

    def _last_good_checkpoint(self) -> Checkpoint | None:
        checkpoint = Checkpoints(self.folder.checkpoints).for_resume()
        if checkpoint is None and self.folder.rows():
            raise UserError(
                f"{self.folder.path} has results but no checkpoint to go on from. Choose another --run-dir."
            )
        if checkpoint is None and self.folder.config_file.exists():
            print("This run stopped before its first checkpoint, so it starts from the beginning.")
        return checkpoint

    def _train_by_jaxgcrl(self) -> None:
        agent, run, task = self.configuration.agent, self.configuration.run, Task.of(self.train_env)
        own_agents.check_settings(agent, run)
        devices, epochs = Devices(run.devices), own_agents.plan_epochs(agent, run)
        replay = own_agents.replay_bytes(agent, run, task.observation_size, task.action_size)
        check_replay_fits(replay // devices.count, devices.memory())
        with self._claimed(epochs.steps_after(epochs.count)) as config:
            if self.folder.is_finished():
                if self.folder.config()["total_env_steps"] != run.total_env_steps:
                    raise UserError(
                        f"{self.folder.path} holds results of JaxGCRL's {agent.title}, which cannot resume or extend "
                        "a run. They are left as they are; choose another --run-dir."
                    )
                print(f"This run has already made its {config['planned_steps']:,} steps.")
                return
            if self.folder.rows():
                print(f"This run starts again. Its unfinished results are now in {self.folder.set_results_aside()}.")
            self.folder.write_config(config)
            show_summary(self.configuration, self.train_env, devices.describe(), config["planned_steps"], size(replay))
            print(f"JaxGCRL's {agent.title} cannot resume if it is stopped. Compiling…", flush=True)
            probe(self.train_env, run.episode_length)
            with self._watched(config, 0, 0) as watch:
                record = functools.partial(self._record_own_agent, [], watch)
                own_agents.train(agent, run, self.train_env, self.eval_env, record)

    def _record_own_agent(self, rows: list[Metrics], watch: Watch, row: Metrics, params: Params) -> None:
        losses = [value for name, value in row.items() if name.endswith("loss")]
        if not all(np.isfinite(values).all() for values in jax.tree.leaves((params, losses))):
            raise RunError(f"the loss is not finite (NaN or infinity) at step {row['step']:,}.")
        self._save_snapshots(row["step"], params)
        Checkpoints(self.folder.checkpoints).save(row["step"], params)
        rows.append(row)
        self.folder.write_rows(rows)
        watch(row["step"], row, lambda: params)

    @contextlib.contextmanager
    def _claimed(self, planned_steps: int) -> Iterator[Config]:
        """Holds the folder for this run, and gives the config.json that it should have."""
        config: Config = self.configuration.to_config(self.train_env) | {"planned_steps": planned_steps}
        self.folder.check_accepts(config)
        with self.folder.locked() if is_first_process() else contextlib.nullcontext():
            largest_of_all_processes(0)
            # Again, now that no other process can be starting a run here.
            stored = self.folder.check_accepts(config) or {}
            config |= _kept_records(stored, config)
            user_code.remember(config["agent"])
            for name in filter(config.get, ("env", "eval_env")):
                user_code.remember(config[name], config["env_args"])
            try:
                yield config
            except (RunError, OSError) as error:
                raise RunError(f"{error}\n{self._what_is_kept()}") from error

    def _what_is_kept(self) -> str:
        saved = Checkpoints(self.folder.checkpoints).newest_first()
        if not saved:
            return "No checkpoint had been saved yet."
        return f"The last good checkpoint, at step {saved[0].step:,}, is intact."

    @contextlib.contextmanager
    def _watched(self, config: Config, steps: int, warm_up_steps: int) -> Iterator[Watch]:
        """Gives a function to call after each iteration, which feeds the display, Weights & Biases and the callback."""
        if not is_first_process():
            yield lambda *_: None
            return
        run, agent, evaluations = self.configuration.run, self.configuration.agent, len(self.folder.rows())
        mirror = WandbMirror(self.folder, config) if run.log_wandb else None
        act = functools.partial(agent.act_chunk, Task.of(self.train_env))
        viewer = EpisodeViewer(self.eval_env, act, run.vis_length or run.episode_length, run.action_repeat)
        display, ending = ProgressDisplay(config["planned_steps"], steps, warm_up_steps), None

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
    if stored and stored["versions"] != config["versions"]:
        log.warning("package versions differ from those in config.json, so numbers may differ in rounding.")
    if (stored.get("env_source") or config["env_source"])["sha256"] != config["env_source"]["sha256"]:
        log.warning(f"the environment's file, {config['env_source']['file']}, has changed since this run began.")
    new = config | {"wandb_id": sweep_trial() or secrets.token_hex(8)}
    return {name: stored.get(name, new[name]) for name in ("wandb_id", "versions", "env_source")}


def _borrowed_params(source: str, trainer: Trainer) -> Params:
    params = stored_params(RunFolder(source))[1]
    theirs, ours = (
        {name: leaf.shape for name, leaf in traverse_util.flatten_dict(tree, sep="/").items()}
        for tree in (params, trainer.shapes.learner.params)
    )
    wrong = [name for name in sorted({*theirs, *ours}) if theirs.get(name) != ours.get(name)]
    if wrong:
        shown = (
            f"{name} is {theirs.get(name, 'absent')} there and {ours.get(name, 'absent')} here" for name in wrong[:2]
        )
        raise UserError(
            f"--init-from {source} has other networks: {'; '.join(shown)} ({len(wrong)} arrays differ). It needs the "
            f"same agent, sizes and extensions, which `--config {source}` gives, and an environment of the same sizes."
        )
    return params


def _start(trainer: Trainer, borrowed: Params | None) -> TrainState:
    state = trainer.start()
    if borrowed is None:
        return state
    params = jax.jit(lambda: borrowed, out_shardings=trainer.devices.repeated)()
    return TrainState(Learner(params, state.learner.optimiser), state.episodes, state.replay)
