"""SRL's critic as a forecast of when a goal will be reached."""

import os

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..errors import UserError
from ..survival.bounds import arrival_times
from ..survival.forecast import arrival_curve, kaplan_meier, median_time
from ..training.algorithm import Params
from ..training.evaluation import Rollouts
from .srl import SRL
from .stored import StoredRun, checked

CAUTION = "Hindsight goals can make the critic too hopeful."


class Forecaster:
    """When the policy, from a state, will enter a goal and then stay for the run's dwell.

    States are [..., state_dim] and goals [..., G], and they broadcast. The first action is the policy's own.

    The critic learns mostly from hindsight goals, which were all reached, so it can be too hopeful.
    `jaxgcrl eval RUN` measures by how much.
    """

    def __init__(self, run: StoredRun) -> None:
        if not isinstance(run.recipe.agent, SRL):
            raise UserError(f"only SRL's critic predicts times, and {run.folder.path} is {run.recipe.agent_name}'s.")
        self._agent, self._task, self._params = run.recipe.agent, run.task, jax.device_put(run.params)
        self._curves = jax.jit(self._predict)

    def probability_within(self, state: ArrayLike, goal: ArrayLike, steps: int) -> jax.Array:
        """The chance of arriving within `steps` actions, from 1 to the run's horizon: -> [...]."""
        if not 1 <= steps <= self._agent.horizon:
            raise ValueError(f"steps must be from 1 to this run's horizon, {self._agent.horizon}, not {steps}")
        # T counts from 0 for the first action.
        return self._curve(state, goal)[..., steps - 1]

    def median_time(self, state: ArrayLike, goal: ArrayLike) -> jax.Array:
        """The number of actions by which arrival has even odds; infinity if that is past the horizon: -> [...]."""
        return 1 + median_time(self._curve(state, goal))

    def _curve(self, state: ArrayLike, goal: ArrayLike) -> jax.Array:
        parts = checked(state, self._task.state_dim, "states"), checked(goal, self._task.goal_size, "goals")
        batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
        flat = (jnp.broadcast_to(part, (*batch, part.shape[-1])).reshape(-1, part.shape[-1]) for part in parts)
        return self._curves(self._params, *flat).reshape(*batch, self._agent.horizon + 1)

    def _predict(self, params: Params, state: jax.Array, goal: jax.Array) -> jax.Array:
        agent, task = self._agent, self._task
        action = agent.act(task, params, jnp.concatenate([state, goal], axis=-1))
        goals = jnp.repeat(goal[:, None], agent.dwell, axis=1)
        logits = agent.logits(task, params["critic"], agent.shown(task, params, state), action, goals)
        return arrival_curve(logits, agent.edges, agent.horizon)


def calibration(run: StoredRun, rollouts: Rollouts) -> dict[str, float | None]:
    """The critic's forecast at the start of each episode, against what the episodes did.

    An episode that fell never arrives. One that ran out of time is censored, so the comparison ends there.
    """
    agent, episode_steps = run.recipe.agent, rollouts.inside.shape[1]
    steps = max(min(agent.horizon, episode_steps - agent.dwell + 1), 1)
    actual = kaplan_meier(*arrival_times(jnp.asarray(rollouts.inside), agent.dwell), steps)
    predicted = Forecaster(run)._curve(*run.task.split(jnp.asarray(rollouts.first_observation))).mean(axis=0)[:steps]
    medians = (1 + float(median_time(curve)) for curve in (predicted, actual))
    predicted_median, actual_median = (median if np.isfinite(median) else None for median in medians)
    return {
        "predicted_arrival": float(predicted[-1]),
        "actual_arrival": float(actual[-1]),
        "predicted_median_time": predicted_median,
        "actual_median_time": actual_median,
        "calibration_error": float(jnp.abs(predicted - actual).mean()),
        "optimism": float(jnp.mean(predicted - actual)),
    }


def load_critic(run_dir: str | os.PathLike[str]) -> Forecaster:
    """An SRL run's critic, with `probability_within(state, goal, steps)` and `median_time(state, goal)`.

    It can be too hopeful, since it learns mostly from goals that were reached. `jaxgcrl eval` measures this.
    """
    return Forecaster(StoredRun(run_dir))
