"""Everything that defines a run, its config.json, and whether a folder holds that same run."""

import dataclasses
import importlib.metadata
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from .. import __version__
from ..agents.actor_critic import ActorCritic
from ..agents.registry import find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.fast_physics import definitions_of
from ..envs.from_python import USER_ENVS
from ..envs.identity import are_same, identity_of, source_of, stack
from ..envs.layouts import Layout
from ..envs.registry import EnvSpec, is_maze
from ..envs.robot import RobotTask
from ..envs.task import SIZES, Facts, Task
from ..errors import UserError, flag
from ..provenance import Checksums, checksums, edited
from ..store.checkpoints import Checkpoints
from ..store.folder import RunFolder
from ..store.migrations import FORMAT_VERSION, Config, retired_settings
from ..training.trainer import Trainer
from ..user_code import short_name
from .fields import defaults_of, from_settings
from .run import BOOKKEEPING, RECORDS, RunSettings

_PACKAGES = ("jaxgcrl", "jax", "jaxlib", "flax", "optax", "brax", "mujoco", "numpy")
MAZES = {"maze": "maze_file", "eval_maze": "eval_maze_file"}
OBJECTS = {"env_object": "env", "eval_env_object": "eval_env"}
CONTENTS = (*MAZES, *OBJECTS, "robot_as_written")
NAMES_OF_ENVS = {"env", "eval_env", "env_args"}
_DIFFERENCES = {
    "maze": "the maze's layout differs",
    "eval_maze": "the evaluation maze's layout differs",
    "task": "the environment's sizes or radius differ",
    "identity": "the environment's reset or step computes something else now",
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
    """What the run keeps in place of names: the rows of its maze files, and the identities of its objects."""
    facts: Facts
    chosen: tuple[str, ...] = dataclasses.field(compare=False)
    """The settings that the user gave. The others came from the preset."""

    @classmethod
    def from_config(cls, config: Config) -> "Configuration":
        """This imports the agent's class, so the caller must trust its name."""
        run, agent = (from_settings(kind, config) for kind in (RunSettings, find_agent(config["agent"])))
        contents = {name: config.get(name) for name in CONTENTS}
        facts, chosen = Facts.from_json(config.get("facts") or {}), tuple(config.get("chosen") or ())
        return cls(config["agent"], config["preset"], run, agent, *env_specs(run, config), contents, facts, chosen)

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

    def trainer(self, train_env: Env, eval_env: Env) -> Trainer:
        return Trainer(self.agent, self.run, train_env, eval_env, facts=self.facts)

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
            "checkpoint_logdir": self.run.checkpoint_logdir and _movable(self.run.checkpoint_logdir, self.run.folder),
            "platform": jax.default_backend(),
            **dataclasses.asdict(self.agent),
            **self.contents,
            **self._identities(env, eval_env),
            "task": {name: getattr(task, name) for name in SIZES},
            "facts": dataclasses.asdict(self.facts),
            "chosen": sorted(self.chosen),
            "env_source": source_of(env),
            "code": checksums("agent", [type(self.agent)]) | env_checksums(env, eval_env),
            "versions": package_versions(),
        }
        # As it will be read back: tuples become lists.
        return json.loads(json.dumps(config))

    def _identities(self, *envs: Env) -> Config:
        """Where a name was registered in Python, the hash also finds the object again."""
        specs = self.training, self.evaluation
        if all(spec.name in BUILT_IN_ENVS for spec in specs):
            return {"identity": {}}
        hashes = [identity_in(spec, env) for spec, env in zip(specs, envs, strict=True)]
        records: Config = {"identity": {stack(): hashes}}
        for (record, setting), env, own in zip(OBJECTS.items(), envs, hashes, strict=True):
            records[record] = own if getattr(self.run, setting) in USER_ENVS.registered else None
            if records[record]:
                USER_ENVS.by_identity[getattr(self.run, setting), own] = vars(env)["factory"]
        return records

    def check_continues(self, folder: RunFolder, config: Config) -> Config:
        """Refuses a folder that holds anything but this same run. Returns the stored settings, if it has begun."""
        stored, saved = folder.stored_config(), Checkpoints(folder.checkpoints).newest_first()
        if stored is None or not (saved or folder.rows()):
            return {}
        made = max((checkpoint.step for checkpoint in saved), default=0)
        if changed := self._differences(stored, config, made):
            _refuse_if_retired(folder.path, stored)
            raise UserError(
                f"{folder.path} holds a run with other settings: {'; '.join(changed)}. It has made {made:,} steps.\n"
                "Give the same ones to go on with it, or another --run-dir or --exp-name for a new run."
            )
        if config["total_env_steps"] != stored["total_env_steps"] or not folder.is_finished():
            self._check_is_the_same_method(folder.path, stored, config)
        return stored

    def _differences(self, stored: Config, config: Config, made: int) -> list[str]:
        # A setting that is newer than the run has its default there.
        was, is_same = defaults_of(RunSettings, type(self.agent)) | stored, same_envs(stored, config)
        free = BOOKKEEPING | RECORDS | (NAMES_OF_ENVS if is_same else set()) | _moved_files(stored, config)
        names = [name for name in config if name not in free and was.get(name) != config[name]]
        names += ["identity"] if is_same is False else []
        changed = [
            _DIFFERENCES.get(name, f"{flag(name)} was {was.get(name)}, now {config[name]}")
            for name in (["agent"] if "agent" in names else names)
            # A run's length may change, but not to less than it has made.
            if name != "total_env_steps" or (config.get("planned_steps") or config[name]) < min(made, was[name])
        ]
        # A preset changes dozens of settings, whose list would bury the cause.
        is_other_preset = changed and was["preset"] != config["preset"]
        return [f"--preset was {was['preset']}, now {config['preset']}"] if is_other_preset else changed

    def _check_is_the_same_method(self, path: Path, stored: Config, config: Config) -> None:
        _refuse_if_retired(path, stored)
        if unknown := sorted(stored.keys() - config.keys() - RECORDS - BOOKKEEPING):
            raise UserError(
                f"{path} was trained with {', '.join(map(flag, unknown))}, which {self.agent.title} does not have now. "
                "Resume it with the code that began it, or choose another --run-dir."
            )
        if (edits := edits_since(stored, config)) and not self.run.accept_edits:
            raise UserError(
                f"the {' and the '.join(edits)} changed since {path} last trained, so it might go on as another "
                "experiment. If the edit changes no result, add --accept-edits. Otherwise choose another --run-dir."
            )


def _refuse_if_retired(path: Path, stored: Config) -> None:
    if reason := retired_settings(stored):
        raise UserError(f"{path} {reason}. It is left as it is, and `eval`, `render` and `report` still open it.")


def _movable(place: str, run: Path) -> str:
    """From the run's folder, where both are in one project, so that they can be moved together."""
    are_together = any(
        all(Path(each).absolute().is_relative_to(top) for each in (place, run)) for top in (Path.cwd(), run.absolute())
    )
    return os.path.relpath(place, run) if are_together else place


def env_checksums(*envs: Env) -> Checksums:
    robots = {f"env {env.file_name}": env.file.checksum for env in reversed(envs) if isinstance(env, RobotTask)}
    return checksums("env", definitions_of(*envs)) | robots


def identity_in(spec: EnvSpec, env: Env) -> str:
    """Of an environment that `spec` built. A built-in one is known by its name."""
    if spec.name not in BUILT_IN_ENVS and "identity" not in vars(env):
        vars(env)["identity"] = identity_of(env)
    return vars(env).get("identity", spec.name)


def same_envs(one: Config, other: Config) -> bool | None:
    """Whether two runs' environments compute the same. None if only their names and files can tell."""
    return are_same(one.get("identity", {}), other.get("identity", {}))


def edits_since(stored: Config, config: Config) -> list[str]:
    """The files that have changed in a way that may matter."""
    is_same = same_envs(stored, config)
    return [name for name in edited(stored["code"], config["code"]) if not (is_same and name.startswith("env "))]


def _moved_files(stored: Config, config: Config) -> set[str]:
    """The settings that name the same file, unedited, in another folder."""
    roles = {name.partition(" ")[0] for name in edited(stored["code"], config["code"])}
    names = (name for name in ("agent", "env", "eval_env") if name.removeprefix("eval_") not in roles)
    return {name for name in names if short_name(stored.get(name) or "") == short_name(config[name] or "")}


def env_specs(run: RunSettings, contents: Config) -> tuple[EnvSpec, EnvSpec]:
    """For training and for evaluation. Each gets those of the run's settings that apply to it."""
    names = {run.env, run.eval_env or run.env}
    maze, eval_maze = (Layout(tuple(contents[name])) if contents.get(name) else None for name in MAZES)

    def spec(name: str, identity: str | None, layout: Layout | None = None) -> EnvSpec:
        # A maze file or arguments that suit neither environment are passed on, to be refused.
        layout = layout or (maze if name in (names & set(MAZE_FILE_ENVS) or {run.env}) else None)
        arguments = run.env_args if name not in BUILT_IN_ENVS or names <= set(BUILT_IN_ENVS) else None
        scale = run.maze_size_scaling if is_maze(name) else None
        as_written = bool(contents.get("robot_as_written"))
        return EnvSpec(name, run.backend, scale, layout, run.fast_physics, arguments, identity, as_written)

    evaluated = contents.get("eval_env_object" if run.eval_env else "env_object")
    return spec(run.env, contents.get("env_object")), spec(run.eval_env or run.env, evaluated, eval_maze)


def package_versions() -> dict[str, str]:
    """A JaxGCRL that is imported from a checkout may not be installed at all."""
    installed = {name: next(iter(importlib.metadata.distributions(name=name)), None) for name in _PACKAGES}
    versions = {name: found.version if found else "not installed" for name, found in installed.items()}
    return {"jaxgcrl-srl": __version__} | versions
