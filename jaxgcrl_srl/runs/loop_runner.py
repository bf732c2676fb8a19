"""Trains an agent on our loop, or resumes it, and saves by the clock, at evaluations and on signals."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import jax
from flax import traverse_util

from ..errors import UserError
from ..store.checkpoints import Checkpoint, Checkpoints, save_snapshot, stored_params
from ..store.folder import RunFolder
from ..store.migrations import Config, retired_settings
from ..training.algorithm import Learner, Params
from ..training.devices import is_first_process, largest_of_all_processes
from ..training.loop import Loop, Progress
from ..training.trainer import Trainer, TrainState
from .display import show_summary, size, warn_if_slow
from .runner import Runner
from .signals import Stopped, StopRequests

# A replay buffer of gigabytes is saved at an evaluation only if saving then takes at most this fraction of the time.
_SAVING_FRACTION, _QUICK_SAVE_SECONDS = 0.05, 1.0


class LoopRunner(Runner):
    def train(self) -> None:
        with self.opened(self.trainer()) as begun:
            if begun is None:
                return
            print("Compiling…", flush=True)
            begun.trainer.compile()
            loop = Loop(begun.trainer, begun.state(), begun.progress)
            with StopRequests() as stop:
                for _ in begun.rounds(loop, lambda: stop.received):
                    pass

    def trainer(self) -> Trainer:
        return self.configuration.trainer(self.train_env, self.eval_env)

    @contextlib.contextmanager
    def opened(self, trainer: Trainer, is_quiet: bool = False) -> Iterator["OpenRun | None"]:
        """Holds the folder, and gives what is left to do, if anything is. The trainer may be another seed's."""
        run, trainer = self.configuration.run, trainer.for_seed(self.configuration.run.seed)
        saved = Checkpoints(self.folder.checkpoints).newest_first()
        borrowed = _borrowed_params(run.init_from, trainer) if run.init_from and not saved else None
        with self._claimed(trainer.schedule.total_steps, borrowed[0] if borrowed else None) as config:
            if saved and all(checkpoint.is_archived for checkpoint in saved):
                self._check_archive_is_finished(saved[0], trainer.schedule.total_steps)
                yield None
                return
            checkpoint = self._last_good_checkpoint()
            progress = checkpoint.progress() if checkpoint else Progress()
            progress.doubts = config["doubts"] = list(dict.fromkeys([*config["doubts"], *progress.doubts]))
            begun = OpenRun(self, trainer, config, progress, checkpoint, borrowed[1] if borrowed else None)
            if is_first_process():
                begun.write_start()
            if progress.iterations >= trainer.schedule.iterations and not progress.loss_count:
                print(
                    f"This run ({config['title']}, preset {self.configuration.preset}) has already made its "
                    f"{trainer.schedule.total_steps:,} steps. Raise --total-env-steps for more."
                )
                yield None
                return
            if not is_quiet:
                begun.introduce()
            yield begun

    def _check_archive_is_finished(self, newest: Checkpoint, total_steps: int) -> None:
        if newest.step != total_steps or not self.folder.is_finished():
            raise UserError(
                f"the state-* files in {self.folder.checkpoints} have been deleted, so this run cannot go on. "
                f"Its policy is intact, and `--init-from {self.folder.path}` starts a new run from it."
            )
        print(f"This run has already made its {total_steps:,} steps.")

    def _last_good_checkpoint(self) -> Checkpoint | None:
        checkpoint = Checkpoints(self.folder.checkpoints).for_resume()
        if checkpoint is None and self.folder.rows():
            raise UserError(
                f"{self.folder.path} has results but no checkpoint to go on from. Choose another --run-dir."
            )
        if checkpoint is None and self.folder.config_file.exists():
            print("This run stopped before its first checkpoint, so it starts from the beginning.")
        return checkpoint


@dataclasses.dataclass(frozen=True)
class OpenRun:
    """A run that holds its folder, and has steps left to make."""

    runner: LoopRunner
    trainer: Trainer
    config: Config
    progress: Progress
    checkpoint: Checkpoint | None
    borrowed: Params | None

    def write_start(self) -> None:
        """A resumed run's config.json waits for its next checkpoint, so that a mistyped length is not kept."""
        folder = self.runner.folder
        if not self.checkpoint:
            folder.write_config(self.config)
        elif self.progress.iterations >= self.trainer.schedule.iterations:
            length = {name: self.config[name] for name in ("total_env_steps", "planned_steps")}
            folder.note(length)
        folder.write_rows(self.progress.rows)

    def introduce(self) -> None:
        configuration, trainer = self.runner.configuration, self.trainer
        memory = f"{size(trainer.replay_bytes())} of replay buffer, {size(trainer.network_bytes())} of networks"
        show_summary(configuration, self.config, self.runner.train_env, trainer.devices.describe(), memory)
        warn_if_slow(configuration, trainer, trainer.schedule.iterations - self.progress.iterations)
        if self.checkpoint:
            print(f"Resuming from the last good checkpoint, at step {self.checkpoint.step:,}, with the run's settings.")

    def state(self) -> TrainState:
        return _restored(self.trainer, self.checkpoint) if self.checkpoint else _start(self.trainer, self.borrowed)

    def rounds(self, loop: Loop, signal: Callable[[], int], label: str = "") -> Generator[None, None, None]:
        """Yields after each iteration and each evaluation. `signal` gives that of a request to stop, or 0."""
        run, schedule, folder = self.runner.configuration.run, self.trainer.schedule, self.runner.folder
        last_saved, save_seconds = time.monotonic(), 0.0
        warm_up_steps = schedule.warm_up * schedule.steps_per_iteration
        with self.runner._watched(self.config, loop.steps, warm_up_steps, label) as watch:
            for row in loop.run():
                waited = time.monotonic() - last_saved
                cheap = save_seconds < max(_QUICK_SAVE_SECONDS, _SAVING_FRACTION * waited)
                ending = loop.progress.iterations >= schedule.iterations
                due = waited >= 60 * run.checkpoint_minutes or bool(row and (cheap or ending))
                due_anywhere, stopping = largest_of_all_processes(due, signal())
                if row and is_first_process():
                    self._keep_evaluation(loop)
                if due_anywhere or stopping:
                    started = time.monotonic()
                    self._save(loop)
                    last_saved = time.monotonic()
                    save_seconds = last_saved - started
                # After the save, so that a run whose metrics say that it has finished has its last checkpoint.
                if row and is_first_process():
                    folder.write_rows(loop.progress.rows)
                try:
                    watch(loop.steps, row, lambda: loop.params)
                except BrokenPipeError:
                    # The reader of the output has left, as under `| head`. Other processes would not join in a save.
                    if not due_anywhere and jax.process_count() == 1:
                        self._save(loop)
                    raise
                if stopping and not (row and ending):
                    raise Stopped(stopping, f"Saved at step {loop.steps:,}; the same command goes on from there.")
                yield

    def _keep_evaluation(self, loop: Loop) -> None:
        run, folder = self.runner.configuration.run, self.runner.folder
        assert loop.arrivals
        folder.write_arrivals(loop.steps, loop.arrivals)
        for place in (folder.snapshots if run.keep_snapshots else None, run.checkpoint_logdir):
            if place:
                save_snapshot(Path(place), loop.steps, loop.params)

    def _save(self, loop: Loop) -> None:
        if is_first_process():
            self.runner.folder.write_config(self.config)
        Checkpoints(self.runner.folder.checkpoints).save(loop.steps, loop.params, (loop.state, loop.progress))


def _borrowed_params(source: str, trainer: Trainer) -> tuple[int, Params]:
    """(all the steps that they were trained for, the networks of another run)."""
    (step, params), config = stored_params(RunFolder(source)), RunFolder(source).config()
    if reason := retired_settings(config):
        raise UserError(f"--init-from {source} {reason}, or start from it.")
    # No array's shape shows this one.
    if (width := config.get("relative_actions", 0.0)) != getattr(trainer.agent, "relative_actions", 0.0):
        raise UserError(f"--init-from {source} has actions of another meaning. Give --relative-actions {width}.")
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
    return step + (config.get("pretrained_steps") or 0), params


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


def _start(trainer: Trainer, borrowed: Params | None) -> TrainState:
    state = trainer.start()
    if borrowed is None:
        return state
    params = jax.jit(lambda: borrowed, out_shardings=trainer.devices.repeated)()
    return TrainState(Learner(params, state.learner.optimiser), state.episodes, state.replay)
