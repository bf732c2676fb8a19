"""`train`: from settings to a finished run. The command is a thin caller of this."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from ..agents.registry import agent_name, find_agent
from ..envs.from_python import env_settings
from ..envs.registry import EnvSpec
from ..settings.configuration import Build, Configuration
from ..settings.merge import resolve
from ..settings.run import RunSettings
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import Metrics
from ..training.devices import is_first_process, join_processes
from ..training.machine import offer_cpu_devices, start_platform
from .jaxgcrl_runner import JaxGCRLRunner
from .loop_runner import LoopRunner
from .runner import Callback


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
        agent: a name, "file.py:Class", a subclass of `ActorCritic`, or an instance of one, whose arguments then count
            as flags. By default "srl".
        env: a name, "file.py:Name", an environment, or a class or function that builds one.
        callback: called as `callback(step, metrics)` after each evaluation.
        settings: the command's flags, as in `preset="cpu"` or `total_env_steps=1e6`.

    Raises:
        UserError: for a mistake in the settings. Nothing has been written.
        RunError: if the run cannot go on, as when a loss is not finite.
        Stopped: after a signal such as Ctrl-C. The run has been saved, and the same call goes on with it.
    """
    if dataclasses.is_dataclass(agent) and not isinstance(agent, type):
        agent, settings = type(agent), chosen_settings(agent) | settings
    if agent is not None:
        settings["agent"] = agent_name(agent)
    if env is not None:
        settings |= env_settings(env, settings.get("env_args"))
    if settings.get("eval_env") is not None:
        settings["eval_env"] = env_settings(settings["eval_env"], None, "_eval")["env"]
    configuration, train_env, eval_env = prepare(settings)
    with contextlib.nullcontext() if is_first_process() else contextlib.redirect_stdout(None):
        folder = RunFolder(configuration.run.folder)
        runner = LoopRunner if configuration.is_resumable else JaxGCRLRunner
        runner(configuration, train_env, eval_env, folder, callback).train()
    return Run(folder.path, folder.config(), folder.rows())


def chosen_settings(agent: Any) -> Config:
    """The settings that an instance was made with, as opposed to those that are left to a preset."""
    settings = {field.name: getattr(agent, field.name) for field in dataclasses.fields(agent) if field.init}
    named = getattr(agent, "named", None) or settings
    if len(named) < len(settings):
        return {name: settings[name] for name in named}
    # A copy, as by `dataclasses.replace`, names them all or none.
    return {name: value for name, value in settings.items() if value != getattr(type(agent), name)}


def prepare(settings: Mapping[str, Any], build: Build | None = None) -> tuple[Configuration, Env, Env]:
    """Starts JAX on the devices that the settings ask for, and builds the environments. It writes nothing."""
    build = build or functools.cache(EnvSpec.build)
    configuration = resolve(settings, build, _start_jax)
    train_env, eval_env = configuration.make_envs(build)
    return configuration.for_env(train_env), train_env, eval_env


def _start_jax(run: RunSettings, chosen: Config) -> None:
    offer_cpu_devices(run.devices // run.num_processes)
    platform = run.platform or (None if run.cuda else "cpu")
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if run.coordinator:
        join_processes(run.coordinator, run.num_processes, run.process_id, run.devices)
    start_platform(platform)
    if run.max_devices_per_host and find_agent(chosen["agent"]).spans_devices:
        chosen.setdefault("devices", min(run.max_devices_per_host, jax.local_device_count()))
