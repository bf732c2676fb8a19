"""How states and goals are given to the networks: as they are, in the paper, or relative and normalised."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.task import Task

_RADII_IN_A_UNIT = 10
# The states change as the policy learns, so the moments forget at this rate once that many batches are in.
_BATCHES_REMEMBERED = 1000
_LEAST_VARIANCE, _MOST_DEVIATIONS = 1e-4, 10

Moments = dict[str, Any]


@dataclass(frozen=True)
class Features:
    """The paper's: no change."""

    task: Task

    def state(self, state: jax.Array) -> jax.Array:
        return state

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        """For a contrastive critic. Given both position and offset, it could tell which state a goal is paired with."""
        return self.goal(goal)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return goal


class RelativeFeatures(Features):
    """The goal with its direction and distance, so that no network must resolve ε from two absolute positions."""

    def state(self, state: jax.Array) -> jax.Array:
        return jnp.where(self.task.is_goal_coordinate, self.goal(state), state)

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal / (_RADII_IN_A_UNIT * self.task.radius)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return jnp.concatenate([self.goal(goal), self._offset(state, goal)], axis=-1)

    def _offset(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        offset = (goal - self.task.achieved(state)) / self.task.radius
        distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
        return jnp.concatenate([3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)


class LocalFeatures(RelativeFeatures):
    """The direction and distance alone, so that what is learned in one place holds in every other."""

    def state(self, state: jax.Array) -> jax.Array:
        return state[..., np.flatnonzero(~self.task.is_goal_coordinate)]

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)


def no_moments(task: Task) -> Moments:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Moments, states: jax.Array) -> Moments:
    batches = jnp.minimum(moments["batches"] + 1, _BATCHES_REMEMBERED)
    weight, shift = 1 / batches, states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def normalised(task: Task, moments: Moments, state: jax.Array) -> jax.Array:
    """The goal's coordinates stay as they are, so that they can still be compared with a goal."""
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    return jnp.where(task.is_goal_coordinate, state, jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
