"""A trained agent, read back from its run's folder, and the environment to play it in."""

import logging
import os
from typing import Any

import jax
from brax.envs import Env

from .. import trust, user_code
from ..agents.registry import agent_name, find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.identity import are_same, stack
from ..envs.layouts import Layout
from ..envs.registry import EnvSpec, is_maze
from ..envs.task import Task
from ..errors import UserError
from ..provenance import Checksums, checksums, edited
from ..settings.configuration import Configuration, env_checksums, identity_in
from ..settings.fields import json_object
from ..store.checkpoints import stored_params
from ..store.folder import RunFolder
from ..store.old_runs import as_it_was, with_scaled_map
from ..training.algorithm import Params
from ..user_code import short_name

log = logging.getLogger(__name__)


class StoredRun:
    """Opening one reads JSON and arrays. A user's agent is imported only if this user trained with it, or names it."""

    def __init__(self, run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> None:
        self.folder = RunFolder(run_dir)
        config = self.folder.with_kept_robots(self.folder.config())
        if agent is None:
            trust.check_trusted(str(config.get("agent")), None, self.folder.path, "--agent")
        name = str(config.get("agent")) if agent is None else agent_name(agent)
        find_agent(name, "If the run is of your own agent, name its class with --agent.")
        try:
            self.configuration = Configuration.from_config(config | {"agent": name})
            self.task = Task(
                **config["task"] | {"goal_indices": tuple(config["task"]["goal_indices"])},
                facts=self.configuration.facts,
            )
        except (KeyError, TypeError, UserError) as error:
            raise UserError(f"{self.folder.config_file} is damaged: {error}") from error
        self.agent = as_it_was(self.configuration.agent, config.get("retired") or {})
        self.title = config["title"]
        self.chunk = getattr(self.agent, "chunk", 1)
        self.step, self.params = stored_params(self.folder, step)
        self._code, self._identity, self._trained = config["code"], config.get("identity", {}), self.params
        self.doubts: list[str] = []
        self.doubt(*config.get("doubts", ()))
        self._warn_of_edits(checksums("agent", [type(self.configuration.agent)]))

    def doubt(self, *doubts: str) -> None:
        for doubt in doubts:
            if doubt not in self.doubts:
                log.warning(doubt)
                self.doubts.append(doubt)

    def _warn_of_edits(self, now: Checksums) -> None:
        for name in edited(self._code, now):
            self.doubt(f"the {name} has changed since {self.folder.path} was trained.")

    def act_chunk(self, params: Params, observation: jax.Array) -> jax.Array:
        return self.agent.act_chunk(self.task, params, observation)

    def make_env(
        self, name: str | None, layout: Layout | None, env_args: Any, scale: float | None, fast_physics: bool
    ) -> tuple[str, Env]:
        """The environment that the run was evaluated on, but for what is given here. Returns its name too."""
        run, own = self.configuration.run, self.configuration.evaluation
        is_named, name = (
            name is not None,
            user_code.absolute(user_code.in_its_own_case(name or own.name, BUILT_IN_ENVS)),
        )
        # A file may have moved with its project.
        specs = sorted((own, self.configuration.training), key=lambda spec: spec.name != name)
        stored = next((spec for spec in specs if short_name(spec.name) == short_name(name)), EnvSpec(name))
        arguments = stored.arguments if env_args is None else json_object("env_args", env_args)
        if not is_named or (env_args is None and arguments and not trust.has_trained_with(stored.name, run.env_args)):
            trust.check_trusted(name, run.env_args if arguments else None, self.folder.path, "--env")
        layout = layout or (stored.maze or self.configuration.training.maze if name in MAZE_FILE_ENVS else None)
        scale = run.maze_size_scaling if scale is None and is_maze(name) else scale
        identity = None if is_named else own.identity
        is_fast = run.fast_physics and fast_physics
        spec = EnvSpec(name, run.backend, scale, layout, is_fast, arguments, identity, own.robot_as_written)
        if env_args and spec.is_object:
            raise UserError(
                "env_args is for a class or a function. This environment is an object: pass another as env."
            )
        env = spec.build()
        check_same_task(self.task, Task.of(env), name)
        is_same = self._has_met(spec, env) if stored in specs and name not in BUILT_IN_ENVS and not env_args else True
        if is_same is False and identity:
            raise UserError(f"{name} stands for another environment than this run's. Pass the run's own as `env=`.")
        if is_same is False:
            self.doubt(
                f"{short_name(name)} has changed since {self.folder.path} was trained: it computes something else."
            )
        elif is_same is None:
            self._warn_of_edits(env_checksums(env))
        if "landmarks" in self._trained:
            self._fit_map(stored if is_same and name not in BUILT_IN_ENVS and not env_args else spec)
        return name, env

    def _fit_map(self, played: EnvSpec) -> None:
        """A run of an earlier release may follow a map of landmarks, which it made where it trained."""
        trained = self.configuration.training
        if trained.world != played.world:
            self.doubt("the agent follows a map of the training environment, which may lead it astray in this one.")
        self.params = with_scaled_map(
            self._trained, played.scale / trained.scale if played.scale and trained.scale else 1
        )

    def _has_met(self, spec: EnvSpec, env: Env) -> bool | None:
        """Whether the run trained or was evaluated in this environment. None if its hashes cannot tell."""
        now = {stack(): [identity_in(spec, env)]}
        verdicts = {are_same({stack(): [own]}, now) for own in self._identity.get(stack(), ())}
        return True if True in verdicts else False if verdicts == {False} else None
