"""A trained agent, read back from its run's folder."""

import dataclasses
import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
from brax.envs import Env
from jax.typing import ArrayLike

from ..envs.catalogue import MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.registry import is_maze
from ..envs.task import Task
from ..errors import UserError
from ..training.algorithm import Params
from ..training.checkpoints import Checkpoints
from ..training.run_folder import RunFolder
from ..upstream import own_agents
from .recipe import Recipe


class StoredRun:
    """Opening one reads JSON and arrays. It builds no environment and imports nothing that the folder names."""

    def __init__(self, run_dir: str | os.PathLike[str]) -> None:
        self.folder = RunFolder(run_dir)
        config = self.folder.config()
        try:
            self.recipe = Recipe.from_config(config)
            self.task = Task(**config["task"] | {"goal_indices": tuple(config["task"]["goal_indices"])})
        except (KeyError, TypeError, UserError) as error:
            raise UserError(f"{self.folder.config_file} is damaged: {error}") from error
        checkpoint = Checkpoints(self.folder.checkpoints).for_policy()
        self.step, self.params = checkpoint.step, checkpoint.params()

    def act(self, params: Params, observation: jax.Array) -> jax.Array:
        agent = self.recipe.agent
        if self.recipe.is_resumable:
            return agent.act(self.task, params, observation)
        return own_agents.policy(agent, params, observation, self.task.action_size)

    def make_env(self, name: str | None, scale: float | None, maze_file: str | None) -> tuple[str, Env]:
        """The environment that the run was evaluated on, but for what is given here. Returns its name too."""
        run = self.recipe.run
        if name is None:
            name = run.eval_env or run.env
            self._refuse_foreign_code(name)
        if maze_file is None and run.maze_file and name in {run.env, run.eval_env} & set(MAZE_FILE_ENVS):
            maze_file = str(self.folder.maze_file)
        settings = dataclasses.replace(
            run,
            env=name,
            eval_env=None,
            maze_file=maze_file,
            maze_size_scaling=run.maze_size_scaling if scale is None and is_maze(name) else scale,
            near_wall_collisions=run.near_wall_collisions or not is_maze(name),
        )
        env = settings.make_env(name)
        check_same_task(self.task, Task.of(env), name)
        return name, env

    def _refuse_foreign_code(self, name: str) -> None:
        """A folder from elsewhere must not get its own files imported, or any function of Python's called."""
        if ":" not in name:
            return
        parts, folder = name.partition(":")[0].split("."), self.folder.path.resolve()
        steps = (Path.cwd().joinpath(*parts[:count]).resolve() for count in range(1, len(parts) + 1))
        if parts[0] in sys.stdlib_module_names or any(step.is_relative_to(folder) for step in steps):
            raise UserError(f"the run's config.json asks to run {name}. If you trust that code, pass it as --env.")


def load_policy(run_dir: str | os.PathLike[str]) -> Callable[[ArrayLike], jax.Array]:
    """The deterministic policy of a run of any agent: observations [..., obs] -> actions [..., action]."""
    run = StoredRun(run_dir)
    act, params = jax.jit(run.act), jax.device_put(run.params)
    return lambda observation: act(params, checked(observation, run.task.observation_size, "observations"))


def checked(values: ArrayLike, size: int, what: str) -> jax.Array:
    array = jnp.asarray(values, dtype=jnp.float32)
    if array.shape[-1:] != (size,):
        raise ValueError(f"this run takes {what} of shape [..., {size}], not {list(array.shape)}")
    return array
