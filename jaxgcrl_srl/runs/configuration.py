"""Everything that defines a run: from flags, a config file, its folder and a preset, and to its config.json."""

import dataclasses
import importlib.metadata
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from .. import user_code
from ..agents.actor_critic import ActorCritic
from ..agents.registry import find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS, maze_file_env
from ..envs.checks import check_same_task
from ..envs.layouts import Layout
from ..envs.maze_file import read_maze
from ..envs.registry import check_name, is_maze, make_env, source_of
from ..envs.task import Task
from ..errors import UserError, flag
from .config_file import read_config_file
from .fields import canonical, fields_of, json_object, typed, unknown_setting
from .folder import RECORDS, RunFolder
from .migrations import FORMAT_VERSION, Config
from .settings import BOOKKEEPING, Choice, RunSettings

_PACKAGES = ("jaxgcrl-srl", "jaxgcrl", "jax", "jaxlib", "flax", "optax", "brax", "mujoco", "numpy")
_NAMES_OF_CODE = ("agent", "env", "eval_env")
_MAZES = {"maze": "maze_file", "eval_maze": "eval_maze_file"}
_OF_ONE_ENV = ("eval_env", "env_args", "backend", "maze_size_scaling", *_MAZES, *_MAZES.values())
_TAKEN_FROM_A_RUN = ("preset", "keep_snapshots", *_MAZES.values())


@dataclass(frozen=True)
class Configuration:
    agent_name: str
    preset: str
    run: RunSettings
    agent: Any
    maze: Layout | None = None
    eval_maze: Layout | None = None
    """The layouts of the user's maze files, which a run keeps."""

    @classmethod
    def from_config(cls, config: Config) -> "Configuration":
        """This imports the agent's class, so the caller must trust its name."""
        kinds = RunSettings, find_agent(config["agent"])
        run, agent = (kind(**_own_settings(kind, config)) for kind in kinds)
        mazes = (Layout(tuple(config[name])) if config.get(name) else None for name in _MAZES)
        return cls(config["agent"], config["preset"], run, agent, *mazes)

    @property
    def is_resumable(self) -> bool:
        """Whether the agent runs on our loop, and not by JaxGCRL's own code."""
        return isinstance(self.agent, ActorCritic)

    @property
    def evaluation(self) -> tuple[str, Layout | None]:
        """The name and the layout of the environment that the run is evaluated on."""
        name = self.run.eval_env or self.run.env
        return name, self.eval_maze or self.layout_for(name)

    def layout_for(self, name: str) -> Layout | None:
        """--maze-file is for whichever of the two environments take one. If neither does, the first refuses it."""
        takers = {self.run.env, self.run.eval_env} & set(MAZE_FILE_ENVS) or {self.run.env}
        return self.maze if name in takers else None

    def check_names(self) -> None:
        """The mistakes that can be found without building an environment."""
        check_name(self.run.env, self.run.backend, self.layout_for(self.run.env))
        name, layout = self.evaluation
        check_name(name, self.run.backend, layout)

    def make_env(self, name: str, layout: Layout | None) -> Env:
        """An environment with those of the run's settings that apply to it."""
        run = self.run
        # If neither environment is the user's own, the arguments are passed on to be refused.
        takes_arguments = name not in BUILT_IN_ENVS or {run.env, run.eval_env or run.env} <= set(BUILT_IN_ENVS)
        return make_env(
            name,
            run.backend,
            maze_size_scaling=run.maze_size_scaling if is_maze(name) else None,
            maze_file=layout,
            fast_physics=run.fast_physics,
            env_args=json.loads(run.env_args) if run.env_args and takes_arguments else None,
        )

    def make_envs(self) -> tuple[Env, Env]:
        """For training and for evaluation."""
        training = self.run.env, self.layout_for(self.run.env)
        train_env = self.make_env(*training)
        if self.evaluation == training:
            return train_env, train_env
        eval_env = self.make_env(*self.evaluation)
        check_same_task(Task.of(train_env), Task.of(eval_env), f"--eval-env {self.evaluation[0]}")
        return train_env, eval_env

    def for_env(self, env: Env) -> "Configuration":
        """With each default that depends on the environment filled in."""
        return dataclasses.replace(self, agent=self.agent.for_env(env)) if self.is_resumable else self

    def to_config(self, env: Env) -> Config:
        entry, task = BUILT_IN_ENVS.get(self.run.env), Task.of(env)
        config = {
            "format_version": FORMAT_VERSION,
            "agent": self.agent_name,
            "title": self.agent.full_title,
            "is_baseline": self.agent.is_baseline,
            "preset": self.preset,
            **dataclasses.asdict(self.run),
            "backend": self.run.backend or (entry.backend if entry else None),
            "platform": jax.default_backend(),
            **dataclasses.asdict(self.agent),
            **{name: getattr(self, name) and getattr(self, name).rows for name in _MAZES},
            "task": {name: getattr(task, name) for name in ("state_dim", "action_size", "goal_indices", "radius")},
            "env_source": source_of(env),
            "versions": package_versions(),
        }
        # As it will be read back: tuples become lists.
        return json.loads(json.dumps(config))


def package_versions() -> dict[str, str]:
    """A JaxGCRL that is imported from a checkout may not be installed at all."""
    installed = {name: next(iter(importlib.metadata.distributions(name=name)), None) for name in _PACKAGES}
    return {name: found.version if found else "not installed" for name, found in installed.items()}


def resolve(flags: Mapping[str, Any], action_size: int = 1) -> Configuration:
    """A flag beats the file of `config`, which beats the folder that is being resumed, which beats the preset.

    A preset may depend on `action_size`, which for a user's environment is known only once that has been built.
    """
    given = _with_config_file(canonical(flags))
    stored = _stored(given)
    chosen = {"agent": Choice.agent, "preset": Choice.preset} | _inherited(stored, given) | given
    _check_known(given, chosen["agent"], "")
    if not chosen.get("env"):
        raise UserError("--env is missing, as in `--env ant_big_maze`. `jaxgcrl envs` lists the environments.")
    entry = BUILT_IN_ENVS.get(chosen["env"])
    preset = find_agent(chosen["agent"]).preset(chosen["preset"], entry, entry.sizes.action if entry else action_size)
    if given.get("maze_file") and not {chosen["env"], chosen.get("eval_env")} & set(MAZE_FILE_ENVS):
        check_name(chosen["env"], None, given["maze_file"])
    settings = preset | chosen | _read_mazes(given, stored)
    return Configuration.from_config(settings | _implied(settings))


def agent_of(flags: Config) -> str:
    """The agent that a command is for, which its config file or its folder may name."""
    given = flags if "agent" in flags else _with_config_file(flags)
    return given.get("agent") or (_stored(given) if "run_dir" in given else {}).get("agent") or Choice.agent


def _with_config_file(flags: Config) -> Config:
    flags = _with_absolute_files(flags)
    name = flags.pop("config", None)
    if name is None:
        return flags
    from_file = read_config_file(name)
    if "format_version" in from_file:
        place = Path(name).expanduser()
        from_file = _of_another_run(from_file, flags, place if place.is_dir() else place.parent)
    _check_known(from_file, flags.get("agent") or from_file.get("agent") or Choice.agent, f"It is in {name}.")
    return _with_absolute_files(from_file) | flags


def _with_absolute_files(settings: Config) -> Config:
    named = (name for name in _NAMES_OF_CODE if settings.get(name) is not None)
    return settings | {name: user_code.absolute(typed(name, settings[name], str)) for name in named}


def _of_another_run(config: Config, flags: Config, folder: Path) -> Config:
    """What a run's config.json says of how to train, and not of where and when that run was made."""
    settings = _settings_in(config)
    if flags.get("env", config.get("env")) != config.get("env"):
        settings = {name: value for name, value in settings.items() if name not in _OF_ONE_ENV}
    if flags.get("agent", config.get("agent")) != config.get("agent"):
        taken = {*fields_of(RunSettings), *fields_of(find_agent(flags["agent"])), "preset", *_MAZES}
        settings = {name: value for name, value in settings.items() if name in taken}
    check_code_is_trusted(settings, flags, folder)
    # The layouts are in the config itself, and their files may be long gone.
    return {name: value for name, value in settings.items() if name not in _MAZES.values()}


def _settings_in(config: Config) -> Config:
    left_out = (BOOKKEEPING | RECORDS | {"task"}) - set(_TAKEN_FROM_A_RUN)
    return {name: value for name, value in config.items() if name not in left_out}


def check_code_is_trusted(stored: Config, given: Config, folder: Path) -> None:
    """A folder from elsewhere must not get code run that the user has not named."""
    arguments = None if "env_args" in given else stored.get("env_args")
    for name in _NAMES_OF_CODE:
        reference = given.get(name, stored.get(name))
        if reference and (name not in given or (name != "agent" and arguments)):
            user_code.check_trusted(str(reference), None if name == "agent" else arguments, folder, flag(name))


def _check_known(settings: Config, agent: str, hint: str) -> None:
    known = [*fields_of(Choice), *fields_of(RunSettings), *fields_of(find_agent(agent))]
    for name in settings:
        if name not in known and name not in _MAZES:
            raise unknown_setting(name, known, hint, as_flag=False)


def _stored(given: Config) -> Config:
    """The settings of the run that is in this command's folder already, if it is the same agent's."""
    if not given.get("env") and not given.get("run_dir"):
        return {}
    folder = RunFolder(_folder_of(given))
    if not os.path.exists(folder.config_file):  # noqa: PTH110  (unlike Path.exists, it never raises)
        return {}
    config = folder.config()
    if any(given.get(name, config.get(name)) != config.get(name) for name in ("agent", "env")):
        return {}
    check_code_is_trusted(config, given, folder.path)
    return config


def _inherited(stored: Config, given: Config) -> Config:
    """Under another preset's name nothing is, so that the settings that differ are then refused."""
    if not stored or given.get("preset", stored.get("preset")) != stored.get("preset"):
        return {}
    return _settings_in(stored) | {"exp_name": stored.get("exp_name")}


def _read_mazes(given: Config, stored: Config) -> Config:
    layouts = {}
    for name, setting in _MAZES.items():
        if given.get(setting):
            rows = read_maze(given[setting]).rows
            # A run that began in a maze without a border goes on in that maze.
            is_stored = stored.get(name) and Layout(tuple(stored[name])).bordered().rows == rows
            layouts[name] = stored[name] if is_stored else rows
    return layouts


def _implied(settings: Config) -> Config:
    """The defaults that depend on other settings."""
    entry, eval_env = BUILT_IN_ENVS.get(settings["env"]), settings.get("eval_env")
    if settings.get("eval_maze") and not eval_env:
        eval_env = maze_file_env(settings["env"])
    scale = settings.get("maze_size_scaling")
    return {
        "exp_name": settings.get("exp_name") or default_name(settings["agent"], settings["env"]),
        "run_dir": str(_folder_of(settings)),
        "eval_env": None if eval_env == settings["env"] else eval_env,
        "env_args": json_object("env_args", settings.get("env_args")),
        "maze_size_scaling": entry.scale if scale is None and entry else scale,
        "log_wandb": settings.get("log_wandb", bool(sweep_trial())),
    }


def _folder_of(settings: Config) -> Path:
    name = settings.get("exp_name") or default_name(settings.get("agent") or Choice.agent, settings.get("env") or "")
    usual = f"runs/run_{name}_s_{typed('seed', settings.get('seed', RunSettings.seed), int)}"
    # The trials of a sweep differ in settings that the name does not show.
    return Path(settings.get("run_dir") or usual).expanduser() / sweep_trial()


def sweep_trial() -> str:
    """The id that a Weights & Biases sweep has given this process, if it is a trial of one."""
    return file_safe(os.environ.get("WANDB_RUN_ID", "")) if os.environ.get("WANDB_SWEEP_ID") else ""


def default_name(agent: str, env: str) -> str:
    return f"{file_safe(agent)}_{file_safe(env)}"


def file_safe(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", user_code.short_name(name))


def _own_settings(kind: type, settings: Config) -> Config:
    return {
        name: typed(name, settings[name], field.kind) for name, field in fields_of(kind).items() if name in settings
    }
