"""`train`: from settings to a finished run. The command is a thin caller of this."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from .. import user_code
from ..agents.registry import agent_name
from ..envs.built_in import BUILT_IN_ENVS
from ..envs.mazes import maze_of
from ..envs.registry import USER_ENVS
from ..envs.task import Task
from ..training.algorithm import Metrics
from ..training.devices import is_first_process, join_processes, offer_cpu_devices, start_platform
from ..upstream.importing import warn_of_an_unused_checkout
from .configuration import Configuration, resolve
from .folder import RunFolder
from .launch import Callback, Launch
from .migrations import Config


@dataclasses.dataclass(frozen=True)
class Run:
    """A run, as its folder has it."""

    path: Path
    """The folder."""
    config: Config = dataclasses.field(repr=False)
    """Its config.json."""
    metrics: list[Metrics] = dataclasses.field(repr=False)
    """The rows of its metrics.jsonl, one for each evaluation."""


def train(agent: Any = None, env: Any = None, *, callback: Callback | None = None, **settings: Any) -> Run:
    """Trains an agent, or goes on with the run in its folder, exactly as `jaxgcrl train` does.

    Args:
        agent: a name, "file.py:Class", a subclass of `ActorCritic`, or an instance of one. By default "srl".
        env: a name, "file.py:Name", an environment's class, or an environment.
        callback: called as `callback(step, metrics)` after each evaluation.
        settings: the command's flags, as in `preset="cpu"` or `total_env_steps=1e6`.

    Raises:
        UserError: for a mistake in the settings. Nothing has been written.
        RunError: if the run cannot go on, as when a loss is not finite.
        Stopped: after a signal such as Ctrl-C. The run has been saved, and the same call goes on with it.
    """
    if dataclasses.is_dataclass(agent) and not isinstance(agent, type):
        agent, settings = type(agent), dataclasses.asdict(agent) | settings
    if agent is not None:
        settings["agent"] = agent_name(agent)
    if env is not None:
        settings |= _naming(env)
    if settings.get("eval_env") is not None:
        settings["eval_env"] = env_name(settings["eval_env"], "_eval")
    configuration, train_env, eval_env = prepare(settings)
    with contextlib.nullcontext() if is_first_process() else contextlib.redirect_stdout(None):
        folder = RunFolder(configuration.run.folder)
        Launch(configuration, train_env, eval_env, folder, callback).train()
    return Run(folder.path, folder.config(), folder.rows())


def prepare(settings: Mapping[str, Any]) -> tuple[Configuration, Env, Env]:
    """Starts JAX on the devices that the settings ask for, and builds the environments. It writes nothing."""
    configuration = resolve(settings)
    run = configuration.run
    offer_cpu_devices(run.devices // run.num_processes)
    platform = run.platform or (None if run.cuda else "cpu")
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if run.coordinator:
        join_processes(run.coordinator, run.num_processes, run.process_id, run.devices)
    start_platform(platform)
    warn_of_an_unused_checkout()
    train_env, eval_env = configuration.make_envs()
    if run.max_devices_per_host and "devices" not in settings and configuration.agent.spans_devices:
        settings = {**settings, "devices": min(run.max_devices_per_host, jax.local_device_count())}
    if run.env not in BUILT_IN_ENVS or run.max_devices_per_host:
        # Not sooner: building an environment starts JAX, whose devices the settings must choose first.
        configuration = resolve(settings, Task.of(train_env).action_size)
    return configuration.for_env(train_env), train_env, eval_env


def env_name(env: Any, suffix: str = "") -> str:
    """Registers a class or an object, for this process, under a name made from the class's."""
    if isinstance(env, str):
        return env
    is_built = hasattr(env, "step") and not isinstance(env, type)
    name = f"my_{user_code.snake_case((type(env) if is_built else env).__name__)}{suffix}"
    USER_ENVS.registered[name] = (lambda **_: env) if is_built else env
    return name


def _naming(env: Any) -> Config:
    """An object's plain attributes stand for its arguments, so that a run is never resumed in a different one."""
    if isinstance(env, str) or callable(env):
        return {"env": env_name(env)}
    robot, maze = getattr(env, "unwrapped", env), maze_of(env)
    attributes = {**getattr(robot, "__dict__", {}), **getattr(env, "__dict__", {})}
    plain: Config = {name: value for name, value in attributes.items() if isinstance(value, int | float | str)}
    plain |= {"maze": maze.layout.rows, "maze_size_scaling": maze.scale} if maze else {}
    plain = {name: value for name, value in plain.items() if name not in ("resets_itself", "keeps_braxs_step")}
    return {"env": env_name(env), "env_args": json.dumps(plain)}
