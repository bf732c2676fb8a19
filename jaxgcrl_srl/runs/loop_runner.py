"""Trains an agent on our loop, or resumes it, and saves by the clock, at evaluations and on signals."""

import dataclasses
import logging
import time
from pathlib import Path

import jax
from flax import traverse_util

from ..data.landmarks import OTHER_WORLD
from ..errors import UserError
from ..store.checkpoints import Checkpoint, Checkpoints, save_snapshot, stored_params
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import Learner, Params
from ..training.devices import is_first_process, largest_of_all_processes
from ..training.loop import Loop, Progress
from ..training.probe import probe
from ..training.trainer import Trainer, TrainState
from .display import show_summary, size, warn_if_slow
from .runner import Runner, Watch
from .signals import Stopped, StopRequests

log = logging.getLogger(__name__)

# A replay buffer of gigabytes is saved at an evaluation only if saving then takes at most this fraction of the time.
_SAVING_FRACTION, _QUICK_SAVE_SECONDS = 0.05, 1.0


class LoopRunner(Runner):
    def train(self) -> None:
        configuration, run = self.configuration, self.configuration.run
        is_elsewhere = configuration.training.world != configuration.evaluation.world
        trainer = Trainer(configuration.agent, run, self.train_env, self.eval_env)
        schedule, has_begun = trainer.schedule, Checkpoints(self.folder.checkpoints).newest_first()
        borrowed = _borrowed_params(run.init_from, trainer) if run.init_from and not has_begun else None
        with self._claimed(schedule.total_steps, borrowed[0] if borrowed else None) as config:
            if has_begun and all(checkpoint.is_archived for checkpoint in has_begun):
                if has_begun[0].step != schedule.total_steps or not self.folder.is_finished():
                    raise UserError(
                        f"the state-* files in {self.folder.checkpoints} have been deleted, so this run cannot go on. "
                        f"Its policy is intact, and `--init-from {self.folder.path}` starts a new run from it."
                    )
                print(f"This run has already made its {schedule.total_steps:,} steps.")
                return
            checkpoint = self._last_good_checkpoint()
            progress = checkpoint.progress() if checkpoint else Progress()
            if is_first_process():
                # A resumed run's is written with its next checkpoint, so a mistyped length or a stray edit is not kept.
                if not checkpoint:
                    self.folder.write_config(config)
                elif progress.iterations >= schedule.iterations:
                    length = {name: config[name] for name in ("total_env_steps", "planned_steps")}
                    self.folder.write_config(self.folder.config() | length)
                self.folder.write_rows(progress.rows)
            if progress.iterations >= schedule.iterations and not progress.loss_count:
                print(
                    f"This run ({config['title']}, preset {configuration.preset}) has already made its "
                    f"{schedule.total_steps:,} steps. Raise --total-env-steps for more."
                )
                return
            memory = f"{size(trainer.replay_bytes())} of replay buffer, {size(trainer.network_bytes())} of networks"
            show_summary(configuration, config, self.train_env, trainer.devices.describe(), memory)
            if getattr(configuration.agent, "landmarks", 0) and is_elsewhere:
                log.warning(OTHER_WORLD)
            warn_if_slow(configuration, trainer, schedule.iterations - progress.iterations)
            if checkpoint:
                print(f"Resuming from the last good checkpoint, at step {checkpoint.step:,}, with the run's settings.")
            print("Compiling…", flush=True)
            probe(self.train_env, run.episode_length)
            trainer.compile()
            loop = Loop(trainer, _restored(trainer, checkpoint) if checkpoint else _start(trainer, borrowed), progress)
            warm_up_steps = schedule.warm_up * schedule.steps_per_iteration
            with StopRequests() as stop, self._watched(config, loop.steps, warm_up_steps) as watch:
                self._run(loop, config, stop, watch)

    def _run(self, loop: Loop, config: Config, stop: StopRequests, watch: Watch) -> None:
        run = self.configuration.run
        last_saved, save_seconds = time.monotonic(), 0.0
        for row in loop.run():
            waited = time.monotonic() - last_saved
            cheap = save_seconds < max(_QUICK_SAVE_SECONDS, _SAVING_FRACTION * waited)
            ending = loop.progress.iterations >= loop.trainer.schedule.iterations
            due = waited >= 60 * run.checkpoint_minutes or bool(row and (cheap or ending))
            due_anywhere, stopping = largest_of_all_processes(due, stop.received)
            if row and loop.arrivals and is_first_process():
                self.folder.write_arrivals(loop.steps, loop.arrivals)
                for folder in (self.folder.snapshots if run.keep_snapshots else None, run.checkpoint_logdir):
                    if folder:
                        save_snapshot(Path(folder), loop.steps, loop.params)
            if due_anywhere or stopping:
                started = time.monotonic()
                self._save(loop, config)
                last_saved = time.monotonic()
                save_seconds = last_saved - started
            # After the save, so that a run whose metrics say that it has finished has its last checkpoint.
            if row and is_first_process():
                self.folder.write_rows(loop.progress.rows)
            try:
                watch(loop.steps, row, lambda: loop.params)
            except BrokenPipeError:
                # The reader of the output has left, as under `| head`. Other processes would not join in a save.
                if not due_anywhere and jax.process_count() == 1:
                    self._save(loop, config)
                raise
            if stopping and not (row and ending):
                raise Stopped(stopping, f"Saved at step {loop.steps:,}; the same command goes on from there.")

    def _save(self, loop: Loop, config: Config) -> None:
        if is_first_process():
            self.folder.write_config(config)
        Checkpoints(self.folder.checkpoints).save(loop.steps, loop.params, (loop.state, loop.progress))

    def _last_good_checkpoint(self) -> Checkpoint | None:
        checkpoint = Checkpoints(self.folder.checkpoints).for_resume()
        if checkpoint is None and self.folder.rows():
            raise UserError(
                f"{self.folder.path} has results but no checkpoint to go on from. Choose another --run-dir."
            )
        if checkpoint is None and self.folder.config_file.exists():
            print("This run stopped before its first checkpoint, so it starts from the beginning.")
        return checkpoint


def _borrowed_params(source: str, trainer: Trainer) -> tuple[int, Params]:
    """(all the steps that they were trained for, the networks of another run)."""
    step, params = stored_params(RunFolder(source))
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
    return step + (RunFolder(source).config().get("pretrained_steps") or 0), params


def _restored(trainer: Trainer, checkpoint: Checkpoint) -> TrainState:
    """MJX's data has more arrays than the C library's state. A step computes them anew, so any reset's will do."""
    if getattr(trainer.simulator.env, "backend", None) != "mjx":
        return checkpoint.state(trainer.shapes)
    state = checkpoint.state(trainer.shapes, optional="episodes/state/pipeline_state/")
    if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return state
    keys = jax.random.split(jax.random.PRNGKey(0), trainer.config.num_envs)
    fresh = jax.jit(trainer.simulator.reset, out_shardings=trainer.devices.split)(keys)
    filled = jax.tree.map(lambda own, new: own if isinstance(own, jax.Array) else new, state.episodes.state, fresh)
    return dataclasses.replace(state, episodes=dataclasses.replace(state.episodes, state=filled))


def _start(trainer: Trainer, borrowed: tuple[int, Params] | None) -> TrainState:
    state = trainer.start()
    if borrowed is None:
        return state
    params = jax.jit(lambda: borrowed[1], out_shardings=trainer.devices.repeated)()
    return TrainState(Learner(params, state.learner.optimiser), state.episodes, state.replay)
