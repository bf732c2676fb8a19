"""A trained agent, read back from its run's folder: its policy, and its critic as a forecast of arrival."""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env
from jax.typing import ArrayLike

from .. import user_code
from ..agents.registry import agent_name, find_agent
from ..data.landmarks import with_map_for
from ..envs.built_in import MAZE_FILE_ENVS
from ..envs.checks import check_same_task
from ..envs.fast_physics import definitions_of
from ..envs.layouts import Layout
from ..envs.registry import USER_ENVS, EnvSpec, is_maze
from ..envs.task import Task
from ..errors import UserError
from ..provenance import Checksums, checksums, edited
from ..settings.configuration import Configuration
from ..settings.fields import json_object
from ..store.checkpoints import stored_params
from ..store.folder import RunFolder
from ..survival.forecast import kaplan_meier, quantile, survival_curve
from ..survival.value import q_value
from ..training.algorithm import Params

log = logging.getLogger(__name__)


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
        self._code, self._trained = config["code"], self.params
        self._warn_of_edits(checksums("agent", [type(self.agent)]))

    def _warn_of_edits(self, now: Checksums) -> None:
        for name in edited(self._code, now):
            log.warning(f"the {name} has changed since {self.folder.path} was trained.")

    def act_chunk(self, params: Params, observation: jax.Array) -> jax.Array:
        return self.agent.act_chunk(self.task, params, observation)

    def make_env(
        self, name: str | None, layout: Layout | None, env_args: Any, scale: float | None, fast_physics: bool
    ) -> tuple[str, Env]:
        """The environment that the run was evaluated on, but for what is given here. Returns its name too."""
        run, own = self.configuration.run, self.configuration.evaluation
        is_named, name = name is not None, user_code.absolute(name or own.name)
        stored = next((spec for spec in (own, self.configuration.training) if spec.name == name), EnvSpec(name))
        arguments = stored.arguments if env_args is None else json_object("env_args", env_args)
        if not is_named or (env_args is None and arguments):
            user_code.check_trusted(name, run.env_args if arguments else None, self.folder.path, "--env")
        layout = layout or (stored.maze or self.configuration.training.maze if name in MAZE_FILE_ENVS else None)
        scale = run.maze_size_scaling if scale is None and is_maze(name) else scale
        fingerprint = USER_ENVS.fingerprint(name) if is_named else own.fingerprint
        spec = EnvSpec(name, run.backend, scale, layout, run.fast_physics and fast_physics, arguments, fingerprint)
        if env_args and spec.is_object:
            raise UserError(
                "env_args is for a class or a function. This environment is an object: pass another as env."
            )
        env = spec.build()
        check_same_task(self.task, Task.of(env), name)
        self._warn_of_edits(checksums("env", definitions_of(env)))
        self.params = with_map_for(self._trained, self.configuration.training, spec)
        return name, env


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


CAUTION = "Hindsight goals can make the critic too hopeful."


class Forecaster:
    """When the policy, from a state, will enter a goal and then stay for the run's dwell.

    States are [..., state_dim] and goals [..., G], and they broadcast. The first action is the policy's own,
    or one that is given as [..., action]. A run with --chunk takes a whole chunk, as [..., chunk, action].

    The critic learns mostly from hindsight goals, which were all reached, so it can be too hopeful.
    `jaxgcrl eval RUN` measures by how much.
    """

    def __init__(self, run: StoredRun) -> None:
        if not run.agent.forecasts:
            raise UserError(
                f"only a survival critic predicts times, and {run.folder.path} is {run.agent.full_title}'s."
            )
        self._agent, self._task, self._params = run.agent, run.task, jax.device_put(run.params)
        self._curves = jax.jit(functools.partial(run.agent.forecast, run.task))

    def probability_within(self, state: ArrayLike, goal: ArrayLike, steps: ArrayLike) -> jax.Array:
        """The probability of arriving within `steps` actions, from 1 to the run's horizon: -> [..., *steps.shape]."""
        steps = np.asarray(steps)
        if steps.dtype.kind not in "iuf" or not np.isin(steps, np.arange(1, self._agent.horizon + 1)).all():
            raise ValueError(
                f"steps must be from 1 to this run's horizon, {self._agent.horizon}, and whole, not {steps}"
            )
        # T counts from 0 for the first action.
        return self.curve(state, goal)[..., steps.astype(int) - 1]

    def median_time(self, state: ArrayLike, goal: ArrayLike) -> jax.Array:
        """The number of actions by which arrival has even odds; infinity if that is past the horizon: -> [...]."""
        return 1 + self.quantile(state, goal, 0.5)

    def quantile(self, state: ArrayLike, goal: ArrayLike, q: ArrayLike) -> jax.Array:
        """The first t with Pr(T ≤ t) ≥ q; infinity past the horizon: -> [..., *q.shape]. T + 1 actions are played."""
        q = np.asarray(q)
        if q.dtype.kind not in "iuf" or not ((q >= 0) & (q <= 1)).all():
            raise ValueError(f"q must be a probability, from 0 to 1, not {q}")
        curve = self.curve(state, goal)
        return quantile(jnp.expand_dims(curve, range(curve.ndim - 1, curve.ndim - 1 + q.ndim)), q)

    def curve(self, state: ArrayLike, goal: ArrayLike) -> jax.Array:
        """Pr(T ≤ t) for t = 0 … H: -> [..., H+1]."""
        return self._batched(self._curves, state, goal, None)

    def survival(self, state: ArrayLike, goal: ArrayLike, action: ArrayLike | None = None) -> jax.Array:
        """The paper's S(t) = Pr(T > t) for t = 0 … H: -> [..., H+1]."""
        return survival_curve(self._batched(self._hazards, state, goal, action), self._agent.edges)

    def q(self, state: ArrayLike, goal: ArrayLike, action: ArrayLike | None = None) -> jax.Array:
        """The paper's Q, which is minus the discounted time to arrival, without any extension's term: -> [...]."""
        agent = self._agent
        return q_value(self._batched(self._hazards, state, goal, action), agent.edges, agent.discounting, agent.tail)

    @functools.cached_property
    def _hazards(self) -> Callable[..., jax.Array]:
        return jax.jit(functools.partial(self._agent.hazards, self._task))

    def _batched(
        self, function: Callable[..., jax.Array], state: ArrayLike, goal: ArrayLike, action: ArrayLike | None
    ) -> jax.Array:
        parts = [checked(state, self._task.state_dim, "states"), checked(goal, self._task.goal_size, "goals")]
        if action is not None:
            action, chunk = checked(action, self._task.action_size, "actions"), self._agent.chunk
            if chunk > 1 and action.shape[-2:-1] != (chunk,):
                wanted = f"[..., {chunk}, {action.shape[-1]}]"
                raise ValueError(f"this run takes chunks of actions, of shape {wanted}, not {list(action.shape)}")
            parts.append(action.reshape(*action.shape[:-2], -1) if chunk > 1 else action)
        batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        flat = (jnp.broadcast_to(part, (*batch, part.shape[-1])).reshape(-1, part.shape[-1]) for part in parts)
        answers = function(self._params, *flat)
        return answers.reshape(*batch, answers.shape[-1])


def calibration(predicted: np.ndarray, time: np.ndarray, event: np.ndarray) -> dict[str, float | None]:
    """The critic's mean forecast of Pr(T ≤ t) at the episodes' starts, against their own hitting times.

    An episode that terminated never arrives. One that ran out of time is censored, so the forecast must end there.
    """
    actual = kaplan_meier(time, event, len(predicted))
    medians = (1 + float(quantile(jnp.asarray(curve), 0.5)) for curve in (predicted, actual))
    predicted_median, actual_median = (median if np.isfinite(median) else None for median in medians)
    return {
        "predicted_arrival": float(predicted[-1]),
        "actual_arrival": float(actual[-1]),
        "predicted_median_time": predicted_median,
        "actual_median_time": actual_median,
        "calibration_error": float(jnp.abs(predicted - actual).mean()),
        "optimism": float(jnp.mean(predicted - actual)),
    }


def load_critic(run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> Forecaster:
    """An SRL run's critic, with `probability_within(state, goal, steps)` and `median_time(state, goal)`.

    `survival(state, goal, action=None)` gives the whole curve S(t), and `q(state, goal, action=None)` the paper's Q.
    `quantile(state, goal, 0.9)` is the T by which arrival has a probability of 90%.

    It can be too hopeful, since it learns mostly from goals that were reached. `jaxgcrl eval` measures this.
    `step` and `agent` are as for `load_policy`.
    """
    return Forecaster(StoredRun(run_dir, step, agent))
