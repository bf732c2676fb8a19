"""A survival critic as a forecast of when a goal will be reached."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..errors import UserError
from ..survival.bounds import arrival_times
from ..survival.forecast import kaplan_meier, median_time
from ..training.evaluation import Rollouts
from .stored import StoredRun, checked

CAUTION = "Hindsight goals can make the critic too hopeful."


class Forecaster:
    """When the policy, from a state, will enter a goal and then stay for the run's dwell.

    States are [..., state_dim] and goals [..., G], and they broadcast. The first action is the policy's own.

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

    def probability_within(self, state: ArrayLike, goal: ArrayLike, steps: int) -> jax.Array:
        """The probability of arriving within `steps` actions, from 1 to the run's horizon: -> [...]."""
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


def calibration(run: StoredRun, rollouts: Rollouts) -> dict[str, float | None]:
    """The critic's forecast at the start of each episode, against what the episodes did.

    An episode that terminated never arrives. One that ran out of time is censored, so the comparison ends there.
    """
    agent, episode_steps = run.agent, rollouts.inside.shape[1]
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


def load_critic(run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> Forecaster:
    """An SRL run's critic, with `probability_within(state, goal, steps)` and `median_time(state, goal)`.

    It can be too hopeful, since it learns mostly from goals that were reached. `jaxgcrl eval` measures this.
    `step` and `agent` are as for `load_policy`.
    """
    return Forecaster(StoredRun(run_dir, step, agent))
