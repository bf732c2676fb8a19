"""A trained agent, read back from its run's folder."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import safetensors
from brax.envs import Env
from jax.typing import ArrayLike

from .. import user_code
from ..agents.registry import agent_name, find_agent
from ..data.tensor_files import read_params
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.layouts import Layout
from ..envs.registry import is_maze
from ..envs.task import Task
from ..errors import UserError
from ..training.algorithm import Params
from .checkpoints import Checkpoints, snapshots
from .configuration import Configuration
from .fields import json_object
from .folder import RunFolder


class StoredRun:
    """Opening one reads JSON and arrays. A user's agent is imported only if this user trained with it, or names it."""

    def __init__(self, run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> None:
        self.folder = RunFolder(run_dir)
        config = self.folder.config()
        if agent is None:
            user_code.check_trusted(str(config.get("agent")), None, self.folder.path, "--agent")
        name = str(config.get("agent")) if agent is None else agent_name(agent)
        find_agent(name, "If the run is of your own agent, name its class with --agent.")
        try:
            self.configuration = Configuration.from_config(config | {"agent": name})
            self.task = Task(**config["task"] | {"goal_indices": tuple(config["task"]["goal_indices"])})
        except (KeyError, TypeError, UserError) as error:
            raise UserError(f"{self.folder.config_file} is damaged: {error}") from error
        self.agent = self.configuration.agent
        self.chunk = getattr(self.agent, "chunk", 1)
        self.step, self.params = stored_params(self.folder, step)

    def act_chunk(self, params: Params, observation: jax.Array) -> jax.Array:
        return self.agent.act_chunk(self.task, params, observation)

    def make_env(
        self,
        name: str | None = None,
        layout: Layout | None = None,
        env_args: str | Mapping[str, Any] | None = None,
        **changes: Any,
    ) -> tuple[str, Env]:
        """The environment that the run was evaluated on, but for what is given here. Returns its name too."""
        configuration, run = self.configuration, self.configuration.run
        own_name, own_layout = configuration.evaluation
        is_named, name = name is not None, user_code.absolute(name or own_name)
        arguments = json_object("env_args", env_args)
        if env_args is None and name in (run.env, own_name) and name not in BUILT_IN_ENVS:
            arguments = run.env_args
        if not is_named or (env_args is None and arguments):
            user_code.check_trusted(name, run.env_args if arguments else None, self.folder.path, "--env")
        if layout is None and name in MAZE_FILE_ENVS:
            layout = own_layout if name == own_name else configuration.layout_for(name)
        kept: dict[str, Any] = {"maze_size_scaling": run.maze_size_scaling if is_maze(name) else None}
        given = {setting: value for setting, value in changes.items() if value is not None}
        unused: dict[str, Any] = dict.fromkeys(("eval_env", "maze_file", "eval_maze_file"))
        settings = dataclasses.replace(run, env=name, env_args=arguments, **unused | kept | given)
        env = dataclasses.replace(configuration, run=settings).make_env(name, layout)
        check_same_task(self.task, Task.of(env), name)
        return name, env


def stored_params(folder: RunFolder, step: int | None = None) -> tuple[int, Params]:
    """The newest networks, or those of a snapshot."""
    if step is None:
        checkpoint = Checkpoints(folder.checkpoints).for_policy()
        return checkpoint.step, checkpoint.params()
    kept = snapshots(folder.snapshots)
    if step in kept:
        try:
            return step, read_params(kept[step])
        except safetensors.SafetensorError as error:
            raise UserError(f"{kept[step]} is damaged: {error}.") from error
    newest = Checkpoints(folder.checkpoints).for_policy()
    if step == newest.step:
        return step, newest.params()
    hint = "" if kept else " Train with --keep-snapshots to keep the networks of every evaluation."
    raise UserError(
        f"{folder.path} has no networks of step {step}. It has {json.dumps(sorted({*kept, newest.step}))}.{hint}"
    )


class Policy:
    """A run's deterministic policy."""

    def __init__(self, run: StoredRun) -> None:
        self._act, self._params, self._size = (
            jax.jit(run.act_chunk),
            jax.device_put(run.params),
            run.task.observation_size,
        )

    def __call__(self, observation: ArrayLike) -> jax.Array:
        """The next action: [..., observation] -> [..., action]."""
        return self.chunk(observation)[..., 0, :]

    def chunk(self, observation: ArrayLike) -> jax.Array:
        """The actions to play, one after another, before asking again: [..., observation] -> [..., chunk, action]."""
        return self._act(self._params, checked(observation, self._size, "observations"))


def load_policy(run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> Policy:
    """The deterministic policy of a run of any agent: `policy(observation)` and `policy.chunk(observation)`.

    Args:
        step: the step of a snapshot, from `--keep-snapshots`. By default, the newest networks.
        agent: your own agent's class or "file.py:Class", for a run that was trained elsewhere.
    """
    return Policy(StoredRun(run_dir, step, agent))


def checked(values: ArrayLike, size: int, what: str) -> jax.Array:
    array = jnp.asarray(values, dtype=jnp.float32)
    if array.shape[-1:] != (size,):
        raise ValueError(f"this run takes {what} of shape [..., {size}], not {list(array.shape)}")
    return array
