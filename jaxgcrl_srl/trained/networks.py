"""A run's policy, and its critic as a forecast of arrival. What a caller hands them is checked here, once."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..envs.adapters import observation_parts
from ..errors import UserError
from ..survival.forecast import arrival_curve, kaplan_meier, quantile, survival_curve
from ..survival.value import q_value
from .stored import StoredRun


class Policy:
    """A run's deterministic policy."""

    def __init__(self, run: StoredRun) -> None:
        self._act, self._params, self._size = (
            jax.jit(run.act_chunk),
            jax.device_put(run.params),
            run.task.observation_size,
        )

    def __call__(self, observation: ArrayLike) -> jax.Array:
        """The next action: [..., observation] -> [..., action]. A dictionary is joined as it was in training."""
        return self.chunk(observation)[..., 0, :]

    def chunk(self, observation: ArrayLike) -> jax.Array:
        """The actions to play, one after another, before asking again: [..., observation] -> [..., chunk, action]."""
        observation = _joined(observation, self._size) if isinstance(observation, Mapping) else observation
        return _in_one_batch(self._act, self._params, checked(observation, self._size, "observations"))


def load_policy(run_dir: str | os.PathLike[str], step: int | None = None, agent: Any = None) -> Policy:
    """The deterministic policy of a run of any agent: `policy(observation)` and `policy.chunk(observation)`.

    Args:
        step: the step of a snapshot, from `--keep-snapshots`. By default, the newest networks.
        agent: your own agent's class or "file.py:Class", for a run that was trained elsewhere.
    """
    return Policy(StoredRun(run_dir, step, agent))


def checked(values: Any, size: int, what: str) -> jax.Array:
    """As floats [..., size]. Within `jax.jit` or `jax.vmap` only the shape can be checked."""
    try:
        array = jnp.asarray(values, dtype=jnp.float32)
    except (TypeError, ValueError) as error:
        raise UserError(f"this run takes {what} as arrays of numbers, not {type(values).__name__}: {error}") from error
    if array.shape[-1:] != (size,):
        raise UserError(f"this run takes {what} of shape [..., {size}], not {list(array.shape)}")
    if not isinstance(array, jax.core.Tracer) and not np.isfinite(array).all():
        raise UserError(f"these {what} hold NaN or infinity")
    return array


def _joined(observation: Mapping[str, Any], size: int) -> jax.Array:
    """A part may have several axes of its own. The batch's are those that leave `size` numbers."""
    parts = [jnp.asarray(part, dtype=jnp.float32) for part in observation_parts(observation)]
    fewest = min(part.ndim for part in parts)
    for axes in (*reversed(range(fewest)), fewest):
        sizes, batches = [math.prod(part.shape[axes:]) for part in parts], {part.shape[:axes] for part in parts}
        if sum(sizes) == size and len(batches) == 1:
            return jnp.concatenate([x.reshape(*x.shape[:axes], own) for x, own in zip(parts, sizes, strict=True)], -1)
    raise UserError(f"this run takes observations of {size} numbers, not of parts {[part.shape for part in parts]}")


def _in_one_batch(function: Callable[..., jax.Array], params: Any, *parts: jax.Array) -> jax.Array:
    """`function` of the rows of arrays [..., size] that broadcast."""
    try:
        batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except ValueError:
        raise UserError(f"these do not broadcast: {', '.join(str(list(part.shape)) for part in parts)}") from None
    count = math.prod(batch)
    rows = [jnp.broadcast_to(part, (*batch, part.shape[-1])).reshape(count, part.shape[-1]) for part in parts]
    # An empty batch takes its answers' shape from one row.
    answers = function(params, *(rows if count else (jnp.zeros((1, row.shape[1])) for row in rows)))
    return answers[:count].reshape(*batch, *answers.shape[1:])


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
            raise UserError(f"only a survival critic predicts times, and {run.folder.path} is {run.title}'s.")
        self._agent, self._task, self._params = run.agent, run.task, jax.device_put(run.params)
        self._hazards = jax.jit(functools.partial(run.agent.hazards, run.task))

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
        return arrival_curve(self._logits(state, goal, None), self._agent.edges, self._agent.horizon)

    def survival(self, state: ArrayLike, goal: ArrayLike, action: ArrayLike | None = None) -> jax.Array:
        """The paper's S(t) = Pr(T > t) for t = 0 … H: -> [..., H+1]."""
        return survival_curve(self._logits(state, goal, action), self._agent.edges)

    def q(self, state: ArrayLike, goal: ArrayLike, action: ArrayLike | None = None) -> jax.Array:
        """The paper's Q, which is minus the discounted time to arrival, without any extension's term: -> [...]."""
        agent = self._agent
        return q_value(self._logits(state, goal, action), agent.edges, agent.discounting, agent.tail)

    def _logits(self, state: ArrayLike, goal: ArrayLike, action: ArrayLike | None) -> jax.Array:
        parts = [checked(state, self._task.state_dim, "states"), checked(goal, self._task.goal_size, "goals")]
        if action is not None:
            parts.append(self._flat_chunk(checked(action, self._task.action_size, "actions"), *parts))
        return _in_one_batch(self._hazards, self._params, *parts)

    def _flat_chunk(self, action: jax.Array, state: jax.Array, goal: jax.Array) -> jax.Array:
        chunk, size = self._agent.chunk, action.shape[-1]
        # With a chunk of 1, `policy.chunk` gives one more axis than the states and goals have.
        if chunk == 1 and not (action.ndim == max(state.ndim, goal.ndim) + 1 and action.shape[-2] == 1):
            return action
        if action.shape[-2:-1] != (chunk,):
            raise UserError(
                f"this run takes chunks of actions, of shape [..., {chunk}, {size}], not {list(action.shape)}"
            )
        return action.reshape(*action.shape[:-2], chunk * size)


def calibration(
    predicted: np.ndarray, time: np.ndarray, event: np.ndarray, *, action_repeat: int
) -> dict[str, float | None]:
    """The critic's mean forecast of Pr(T ≤ t) at the episodes' starts, against their own hitting times.

    An episode that terminated never arrives. One that ran out of time is censored, so the forecast must end there.
    """
    actual = kaplan_meier(time, event, len(predicted))
    medians = (action_repeat * (1 + float(quantile(jnp.asarray(curve), 0.5))) for curve in (predicted, actual))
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
