"""Everything that defines a run, its config.json, and whether a folder holds that same run."""

import dataclasses
import importlib.metadata
import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from brax.envs import Env

from .. import __version__
from ..agents.extensions import ActorCritic
from ..agents.registry import find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.fast_physics import definitions_of
from ..envs.layouts import Layout
from ..envs.registry import EnvSpec, is_maze, source_of
from ..envs.task import Task
from ..errors import UserError, flag
from ..provenance import checksums
from ..store.checkpoints import Checkpoints
from ..store.folder import RunFolder
from ..store.migrations import FORMAT_VERSION, Config
from .fields import defaults_of, from_settings
from .run import BOOKKEEPING, RECORDS, RunSettings

_PACKAGES = ("jaxgcrl", "jax", "jaxlib", "flax", "optax", "brax", "mujoco", "numpy")
MAZES = {"maze": "maze_file", "eval_maze": "eval_maze_file"}
OBJECTS = {"env_object": "env", "eval_env_object": "eval_env"}
_DIFFERENCES = {
    "maze": "the maze's layout differs",
    "eval_maze": "the evaluation maze's layout differs",
    "task": "the environment's sizes or radius differ",
    "env_object": "the environment is another object, or has changed",
    "eval_env_object": "the evaluation environment is another object, or has changed",
}

Build = Callable[[EnvSpec], Env]


@dataclass(frozen=True)
class Configuration:
    agent_name: str
    preset: str
    run: RunSettings
    agent: Any
    training: EnvSpec
    evaluation: EnvSpec
    contents: Config = dataclasses.field(hash=False)
    """What the run keeps in place of names: the rows of its maze files, and the fingerprints of its objects."""

    @classmethod
    def from_config(cls, config: Config) -> "Configuration":
        """This imports the agent's class, so the caller must trust its name."""
        run, agent = (from_settings(kind, config) for kind in (RunSettings, find_agent(config["agent"])))
        contents = {name: config.get(name) for name in MAZES | OBJECTS}
        return cls(config["agent"], config["preset"], run, agent, *env_specs(run, config), contents)

    @property
    def is_resumable(self) -> bool:
        """Whether the agent runs on our loop, and not by JaxGCRL's own code."""
        return isinstance(self.agent, ActorCritic)

    def make_envs(self, build: Build = EnvSpec.build) -> tuple[Env, Env]:
        """For training and for evaluation."""
        train_env = build(self.training)
        eval_env = train_env if self.evaluation == self.training else build(self.evaluation)
        check_same_task(Task.of(train_env), Task.of(eval_env), f"--eval-env {self.evaluation.name}")
        return train_env, eval_env

    def for_env(self, env: Env) -> "Configuration":
        """With each default that the agent takes from the built environment filled in."""
        return dataclasses.replace(self, agent=self.agent.for_env(env)) if self.is_resumable else self

    def to_config(self, env: Env, eval_env: Env) -> Config:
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
            **self.contents,
            "task": {name: getattr(task, name) for name in ("state_dim", "action_size", "goal_indices", "radius")},
            "env_source": source_of(env),
            "code": checksums("agent", [type(self.agent)]) | checksums("env", definitions_of(env, eval_env)),
            "versions": package_versions(),
        }
        # As it will be read back: tuples become lists.
        return json.loads(json.dumps(config))

    def check_continues(self, folder: RunFolder, config: Config) -> Config:
        """Refuses a folder that holds anything but this same run. Returns the stored settings, if it has begun."""
        stored = folder.stored_config()
        if stored is None:
            return {}
        # A setting that is newer than the run has its default there.
        was = defaults_of(RunSettings, type(self.agent)) | stored
        was |= {name: config[name] for name in OBJECTS if not stored.get(name)}
        names = [name for name in config if name not in BOOKKEEPING | RECORDS and was.get(name) != config[name]]
        saved = max((checkpoint.step for checkpoint in Checkpoints(folder.checkpoints).newest_first()), default=0)
        changed = [
            _DIFFERENCES.get(name, f"{flag(name)} was {was.get(name)}, now {config[name]}")
            for name in (["agent"] if "agent" in names else names)
            # A run's length may change, but not to less than it has made.
            if name != "total_env_steps" or (config.get("planned_steps") or config[name]) < min(saved, was[name])
        ]
        if changed and was["preset"] != config["preset"]:
            # A preset changes dozens of settings, whose list would bury the cause.
            changed = [f"--preset was {was['preset']}, now {config['preset']}"]
        if changed:
            raise UserError(
                f"{folder.path} holds a run with other settings: {'; '.join(changed)}. It has made {saved:,} steps.\n"
                "Give the same ones to go on with it, or another --run-dir or --exp-name for a new run."
            )
        return stored


def env_specs(run: RunSettings, contents: Config) -> tuple[EnvSpec, EnvSpec]:
    """For training and for evaluation. Each gets those of the run's settings that apply to it."""
    names = {run.env, run.eval_env or run.env}
    maze, eval_maze = (Layout(tuple(contents[name])) if contents.get(name) else None for name in MAZES)

    def spec(name: str, fingerprint: str | None, layout: Layout | None = None) -> EnvSpec:
        # A maze file or arguments that suit neither environment are passed on, to be refused.
        layout = layout or (maze if name in (names & set(MAZE_FILE_ENVS) or {run.env}) else None)
        arguments = run.env_args if name not in BUILT_IN_ENVS or names <= set(BUILT_IN_ENVS) else None
        scale = run.maze_size_scaling if is_maze(name) else None
        return EnvSpec(name, run.backend, scale, layout, run.fast_physics, arguments, fingerprint)

    evaluated = contents.get("eval_env_object" if run.eval_env else "env_object")
    return spec(run.env, contents.get("env_object")), spec(run.eval_env or run.env, evaluated, eval_maze)


def package_versions() -> dict[str, str]:
    """A JaxGCRL that is imported from a checkout may not be installed at all."""
    installed = {name: next(iter(importlib.metadata.distributions(name=name)), None) for name in _PACKAGES}
    versions = {name: found.version if found else "not installed" for name, found in installed.items()}
    return {"jaxgcrl-srl": __version__} | versions
