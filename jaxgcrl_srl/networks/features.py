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
        """For a network that must not see the state."""
        return goal

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return goal


@dataclass(frozen=True)
class RelativeFeatures(Features):
    """The goal with its direction and distance, so that no network must resolve ε from two absolute positions."""

    heading: tuple[int, ...] = ()
    """Where `in_body_frame` has put the heading in the state. With one, the direction is in the body's frame too."""

    def state(self, state: jax.Array) -> jax.Array:
        return jnp.where(self.task.is_goal_coordinate, self.goal(state), state)

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal / (_RADII_IN_A_UNIT * self.task.radius)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return jnp.concatenate([self.goal(goal), self._offset(state, goal)], axis=-1)

    def _offset(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        offset = (goal - self.task.achieved(state)) / self.task.radius
        if self.heading:
            offset = _turned_back(offset, *(state[..., index] for index in self.heading))
        distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
        return jnp.concatenate([3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)


class LocalFeatures(RelativeFeatures):
    """The direction and distance alone, so that what is learned in one place holds in every other."""

    def state(self, state: jax.Array) -> jax.Array:
        return state[..., np.setdiff1d(np.arange(self.task.state_dim), [*self.task.goal_indices, *self.heading])]

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)


def in_body_frame(state: jax.Array, rotation: int, velocity: int) -> jax.Array:
    """The state as a robot that faces along x would have it, given where its torso's quaternion and velocity begin.

    The quaternion's four numbers give way to the cosine and sine of the heading, and two for the torso's tilt.
    """
    w, x, y, z = (state[..., rotation + index] for index in range(4))
    yaw = jnp.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    cosine, sine = jnp.cos(yaw), jnp.sin(yaw)
    attitude = jnp.stack([cosine, sine, 2 * (x * z - w * y), 2 * (y * z + w * x)], axis=-1)
    horizontal = _turned_back(state[..., velocity : velocity + 2], cosine, sine)
    return (
        jnp.asarray(state)
        .at[..., rotation : rotation + 4]
        .set(attitude)
        .at[..., velocity : velocity + 2]
        .set(horizontal)
    )


def _turned_back(vector: jax.Array, cosine: jax.Array, sine: jax.Array) -> jax.Array:
    """From the world's frame to that of a heading. Any coordinate after x and y stays."""
    x, y = vector[..., 0], vector[..., 1]
    turned = jnp.stack([cosine * x + sine * y, cosine * y - sine * x], axis=-1)
    return jnp.concatenate([turned, vector[..., 2:]], axis=-1)


def no_moments(task: Task) -> Moments:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Moments, states: jax.Array) -> Moments:
    batches = jnp.minimum(moments["batches"] + 1, _BATCHES_REMEMBERED)
    weight, shift = 1 / batches, states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def normalised(task: Task, moments: Moments, state: jax.Array, kept: tuple[int, ...] = ()) -> jax.Array:
    """The goal's coordinates stay as they are, so that they can still be compared with a goal. So do those `kept`."""
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    stays = task.is_goal_coordinate | np.isin(np.arange(task.state_dim), kept)
    return jnp.where(stays, state, jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
