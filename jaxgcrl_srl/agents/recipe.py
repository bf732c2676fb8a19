"""Everything that defines a run, to and from its config.json."""

import dataclasses
import importlib.metadata
import json
import re
from dataclasses import dataclass
from typing import Any

from brax.envs import Env

from ..envs.catalogue import CATALOGUE
from ..envs.checks import check_same_task
from ..envs.maze_file import read_maze
from ..envs.task import Task
from ..errors import UserError, unknown_name
from ..training.run_folder import FORMAT_VERSION, Config
from ..training.settings import RunSettings
from .actor_critic import ActorCritic
from .presets import AGENTS, PRESETS, preset_settings

_PACKAGES = ("jaxgcrl-srl", "jaxgcrl", "jax", "jaxlib", "flax", "optax", "brax", "mujoco", "numpy")


@dataclass(frozen=True)
class Recipe:
    agent_name: str
    preset: str
    run: RunSettings
    agent: Any

    @classmethod
    def from_preset(cls, agent: str, preset: str, env: str, action_size: int = 1) -> "Recipe":
        for kind, name, known in (("agent", agent, AGENTS), ("preset", preset, PRESETS)):
            if name not in known:
                raise unknown_name(kind, name, known, f"There are {', '.join(known)}.")
        settings = preset_settings(preset, agent, env, action_size)
        return cls.from_config({"agent": agent, "preset": preset, "env": env} | settings)

    @classmethod
    def from_config(cls, config: Config) -> "Recipe":
        if config.get("agent") not in AGENTS or "env" not in config:
            raise UserError("its config.json names no known agent and environment.")
        run, agent = (kind(**_fields_of(kind, config)) for kind in (RunSettings, AGENTS[config["agent"]]))
        return cls(config["agent"], config["preset"], run, agent)

    @property
    def is_resumable(self) -> bool:
        """Whether the agent runs on our loop, and not by JaxGCRL's own code."""
        return isinstance(self.agent, ActorCritic)

    def make_envs(self) -> tuple[Env, Env]:
        """For training and for evaluation."""
        run = self.run
        train_env = run.make_env(run.env)
        if run.eval_env in (None, run.env):
            return train_env, train_env
        eval_env = run.make_env(run.eval_env)
        check_same_task(Task.of(train_env), Task.of(eval_env), f"--eval-env {run.eval_env}")
        return train_env, eval_env

    def resolved(self, env: Env) -> "Recipe":
        """With each default that depends on the environment or on other settings filled in."""
        run, entry = self.run, CATALOGUE.get(self.run.env)
        run = dataclasses.replace(
            run,
            exp_name=run.exp_name or default_name(self.agent_name, run.env),
            eval_env=None if run.eval_env == run.env else run.eval_env,
            maze_size_scaling=run.maze_size_scaling or (entry.scale if entry else None),
        )
        return dataclasses.replace(self, run=run, agent=self.agent.for_env(env) if self.is_resumable else self.agent)

    def to_config(self, task: Task) -> Config:
        entry = CATALOGUE.get(self.run.env)
        config = {
            "format_version": FORMAT_VERSION,
            "agent": self.agent_name,
            "preset": self.preset,
            **dataclasses.asdict(self.run),
            "backend": self.run.backend or (entry.backend if entry else None),
            **dataclasses.asdict(self.agent),
            "maze": read_maze(self.run.maze_file).rows if self.run.maze_file else None,
            "task": {name: getattr(task, name) for name in ("state_dim", "action_size", "goal_indices", "radius")},
            "versions": {name: importlib.metadata.version(name) for name in _PACKAGES},
        }
        # As it will be read back: tuples become lists.
        return json.loads(json.dumps(config))


def default_name(agent: str, env: str) -> str:
    return f"{agent}_{file_safe(env)}"


def file_safe(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", name)


def _fields_of(kind: type, settings: Config) -> Config:
    return {field.name: settings[field.name] for field in dataclasses.fields(kind) if field.name in settings}
