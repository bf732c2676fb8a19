"""`jaxgcrl train`: checks everything, then starts a run or goes on with it."""

import contextlib
import functools
import logging
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from brax.envs import Env

from ..agents.presets import needs_action_size
from ..agents.recipe import Recipe
from ..envs.task import Task
from ..errors import RunError, UserError
from ..reports.viewer import EpisodeViewer
from ..training.algorithm import Metrics, Params
from ..training.checkpoints import Checkpoint, Checkpoints
from ..training.devices import Devices, is_first_process, join_processes, largest_of_all_processes, offer_cpu_devices
from ..training.durable import run_durably
from ..training.loop import Loop, Progress
from ..training.run_folder import Config, RunFolder
from ..training.trainer import Trainer, check_replay_fits
from ..training.wandb_mirror import WandbMirror
from ..upstream import own_agents
from ..upstream.compile_cache import use_compile_cache
from .display import ProgressDisplay, show_next_steps, show_summary, size
from .flags import parse_recipe

log = logging.getLogger(__name__)


def main(arguments: Sequence[str]) -> int:
    recipe = parse_recipe(arguments)
    run = recipe.run
    offer_cpu_devices(run.devices // run.num_processes)
    if run.coordinator:
        join_processes(run.coordinator, run.num_processes, run.process_id, run.devices)
    with contextlib.nullcontext() if is_first_process() else contextlib.redirect_stdout(None):
        train_env, eval_env = recipe.make_envs()
        if needs_action_size(recipe.preset, run.env):
            # Not sooner: building an environment starts JAX, whose devices the flags must choose first.
            recipe = parse_recipe(arguments, Task.of(train_env).action_size)
        recipe = recipe.resolved(train_env)
        launch = Launch(recipe, train_env, eval_env, RunFolder(recipe.run.folder))
        if recipe.is_resumable:
            launch.train_on_our_loop()
        else:
            launch.train_by_jaxgcrl()
        show_next_steps(launch.folder.path)
    return 0


@dataclass(frozen=True)
class Launch:
    recipe: Recipe
    train_env: Env
    eval_env: Env
    folder: RunFolder

    def train_on_our_loop(self) -> None:
        recipe = self.recipe
        trainer = Trainer(recipe.agent, recipe.run, self.train_env, self.eval_env)
        schedule = trainer.schedule
        with self._claimed(schedule.total_steps) as config:
            checkpoint = self._last_good_checkpoint()
            progress = checkpoint.progress() if checkpoint else Progress()
            if is_first_process():
                self.folder.write_config(config)
                self.folder.write_rows(progress.rows)
            if progress.iterations >= schedule.iterations and not progress.loss_count:
                print(
                    f"This run has already made its {schedule.total_steps:,} steps. Raise --total-env-steps for more."
                )
                return
            memory = f"{size(trainer.replay_bytes())} of replay, {size(trainer.network_bytes())} of networks"
            show_summary(recipe, self.train_env, trainer.devices.describe(), schedule.total_steps, memory)
            if checkpoint:
                print(f"Resuming from the last good checkpoint, at step {checkpoint.step:,}.")
            print("Compiling…", flush=True)
            use_compile_cache()
            trainer.compile()
            loop = Loop(trainer, checkpoint.state(trainer.shapes) if checkpoint else trainer.start(), progress)
            act = functools.partial(recipe.agent.act, trainer.task)
            with self._watched(config, loop.steps, schedule.warm_up * schedule.steps_per_iteration, act) as watch:
                for row in run_durably(loop, self.folder, recipe.run):
                    watch(loop.steps, row, lambda: loop.params)

    def _last_good_checkpoint(self) -> Checkpoint | None:
        checkpoint = Checkpoints(self.folder.checkpoints).for_resume()
        if checkpoint is None and self.folder.rows():
            raise UserError(
                f"{self.folder.path} has results but no checkpoint to go on from. Choose another --run-dir."
            )
        if checkpoint is None and self.folder.config_file.exists():
            print("This run stopped before its first checkpoint, so it starts from the beginning.")
        return checkpoint

    def train_by_jaxgcrl(self) -> None:
        agent, run, task = self.recipe.agent, self.recipe.run, Task.of(self.train_env)
        own_agents.check_settings(agent, run)
        devices, epochs = Devices(run.devices), own_agents.plan_epochs(agent, run)
        replay = own_agents.replay_bytes(agent, run, task.observation_size, task.action_size)
        check_replay_fits(replay // devices.count, devices.memory())
        with self._claimed(epochs.steps_after(epochs.count)) as config:
            if self._has_own_agents_results(config):
                print(f"This run has already made its {config['planned_steps']:,} steps.")
                return
            self.folder.write_config(config)
            show_summary(self.recipe, self.train_env, devices.describe(), config["planned_steps"], size(replay))
            print(f"JaxGCRL's {self.recipe.agent_name} cannot resume if it is stopped. Compiling…", flush=True)
            use_compile_cache()
            act = functools.partial(own_agents.policy, agent, action_size=task.action_size)
            with self._watched(config, 0, 0, act) as watch:
                record = functools.partial(self._record_own_agent, [], watch)
                own_agents.train(agent, run, self.train_env, self.eval_env, record)

    def _has_own_agents_results(self, config: Config) -> bool:
        """Whether the run has finished. One that has results and would need to go on is refused."""
        if not any(row["step"] for row in self.folder.rows()):
            return False
        if self.folder.is_finished() and self.folder.config()["total_env_steps"] == config["total_env_steps"]:
            return True
        raise UserError(
            f"{self.folder.path} holds results of JaxGCRL's {self.recipe.agent_name}, which cannot resume or extend "
            "a run. They are left as they are; choose another --run-dir."
        )

    def _record_own_agent(self, rows: list[Metrics], watch: Callable[..., None], row: Metrics, params: Params) -> None:
        losses = [value for name, value in row.items() if name.endswith("loss")]
        if not all(np.isfinite(values).all() for values in jax.tree.leaves((params, losses))):
            raise RunError(f"the loss is not finite (NaN or infinity) at step {row['step']:,}.")
        Checkpoints(self.folder.checkpoints).save(row["step"], params)
        rows.append(row)
        self.folder.write_rows(rows)
        watch(row["step"], row, lambda: params)

    @contextlib.contextmanager
    def _claimed(self, planned_steps: int) -> Iterator[Config]:
        """Holds the folder for this run, and gives the config.json that it should have."""
        config = self.recipe.to_config(Task.of(self.train_env)) | {"planned_steps": planned_steps}
        self.folder.check_accepts(config)
        with self.folder.locked() if is_first_process() else contextlib.nullcontext():
            largest_of_all_processes(0)
            # Again, now that no other process can be starting a run here.
            stored = self.folder.check_accepts(config)
            if stored and stored["versions"] != config["versions"]:
                log.warning("package versions differ from those in config.json, so numbers may differ in rounding.")
            config["wandb_id"] = stored["wandb_id"] if stored else secrets.token_hex(8)
            config["versions"] = (stored or config)["versions"]
            try:
                yield config
            except (RunError, OSError) as error:
                saved = Checkpoints(self.folder.checkpoints).newest_first()
                kept = (
                    f"The last good checkpoint, at step {saved[0].step:,}, is intact."
                    if saved
                    else "No checkpoint had been saved yet."
                )
                raise RunError(f"{error}\n{kept}") from error

    @contextlib.contextmanager
    def _watched(
        self, config: Config, steps: int, warm_up_steps: int, act: Callable[..., jax.Array]
    ) -> Iterator[Callable[[int, Metrics | None, Callable[[], Params]], None]]:
        """Gives a function to call after each iteration, which feeds the display and Weights & Biases."""
        if not is_first_process():
            yield lambda *_: None
            return
        run, evaluations = self.recipe.run, len(self.folder.rows())
        mirror = WandbMirror(self.folder, config) if run.log_wandb else None
        viewer = EpisodeViewer(self.eval_env, act, run.episode_length, run.action_repeat)
        slow = jax.default_backend() == "cpu" and self.recipe.preset == "paper"
        display = ProgressDisplay(config["planned_steps"], steps, warm_up_steps, slow)

        def watch(steps: int, row: Metrics | None, params: Callable[[], Params]) -> None:
            nonlocal evaluations
            display.show(steps, row)
            if row and mirror:
                renders = viewer.is_possible and evaluations % run.visualization_interval == 0
                mirror.log(row, (lambda: viewer.html(params(), run.seed)) if renders else None)
                evaluations += 1

        try:
            yield watch
        finally:
            display.close()
            if mirror:
                mirror.close()
