"""How states and goals are given to the networks: as they are, in the paper, or relative and normalised."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env

from ..envs.task import Task
from .layers import joined

_RADII_IN_A_UNIT, _TILT_SCALE = 10, 4
# The numbers in the q and qd of a torso alone.
_FREE_BODY = 13
# The states change as the policy learns, so the moments forget at this rate once that many batches are in.
_BATCHES_REMEMBERED = 1000
_LEAST_VARIANCE, _MOST_DEVIATIONS = 1e-4, 10

Moments = dict[str, Any]


@dataclass(frozen=True)
class Features:
    """The paper's: no change."""

    task: Task

    @property
    def left_raw(self) -> np.ndarray:
        """bool [state_dim]: what must not be normalised. The goal's coordinates are compared with a goal."""
        return self.task.is_goal_coordinate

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
        offset = self._turned(state, goal - self.task.achieved(state)) / self.task.radius
        distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
        return jnp.concatenate([3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)

    def _turned(self, state: jax.Array, vector: jax.Array) -> jax.Array:
        return vector


class LocalFeatures(RelativeFeatures):
    """The direction and distance alone, so that what is learned in one place holds in every other."""

    def state(self, state: jax.Array) -> jax.Array:
        return state[..., np.flatnonzero(~self.task.is_goal_coordinate)]

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)


class EgocentricFeatures(LocalFeatures):
    """Nor the heading, so that what is learned facing one way holds in every other.

    The state is Brax's q and then qd, which begin with the torso's position and quaternion, and with its velocity.
    """

    @staticmethod
    def suit(env: Env) -> bool:
        """Whether the state is laid out so, and the goal is the torso's x and y."""
        task, links = Task.of(env), getattr(getattr(env, "sys", None), "link_types", "")
        if task.goal_indices != (0, 1) or not links.startswith("f") or task.state_dim < _FREE_BODY:
            return False
        start, size = jax.jit(env.reset)(jax.random.PRNGKey(0)), EgocentricFeatures(task)._velocity_at
        physics = getattr(start, "pipeline_state", None)
        return physics is not None and np.array_equal(
            task.split(start.obs)[0], np.concatenate([physics.q[:size], physics.qd[: size - 1]])
        )

    @property
    def _velocity_at(self) -> int:
        return (self.task.state_dim + 1) // 2

    @property
    def left_raw(self) -> np.ndarray:
        return np.isin(np.arange(self.task.state_dim), [0, 1, 3, 4, 5, 6, self._velocity_at, self._velocity_at + 1])

    def state(self, state: jax.Array) -> jax.Array:
        """Brax gives the angular velocity in the torso's frame already."""
        _, height, rotation, joints, velocity, rest = jnp.split(
            state, [2, 3, 7, self._velocity_at, self._velocity_at + 2], axis=-1
        )
        w, x, y, z = jnp.moveaxis(rotation, -1, 0)
        # The world's vertical in the torso's frame, less that of an upright torso.
        tilt = 2 * jnp.stack([x * z - w * y, y * z + w * x, -x * x - y * y], axis=-1)
        return joined(height, _TILT_SCALE * tilt, joints, self._turned(state, velocity), rest)

    def _turned(self, state: jax.Array, vector: jax.Array) -> jax.Array:
        """A horizontal vector, turned back by the part of the torso's rotation that is about the vertical."""
        w, z, x, y = state[..., 3], state[..., 6], vector[..., 0], vector[..., 1]
        cosine, sine = jnp.stack([w * w - z * z, 2 * w * z]) / jnp.maximum(w * w + z * z, 1e-6)
        return jnp.stack([cosine * x + sine * y, cosine * y - sine * x], axis=-1)


def no_moments(task: Task) -> Moments:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Moments, states: jax.Array) -> Moments:
    batches = jnp.minimum(moments["batches"] + 1, _BATCHES_REMEMBERED)
    weight, shift = 1 / batches, states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def normalised(left_raw: np.ndarray, moments: Moments, state: jax.Array) -> jax.Array:
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    return jnp.where(left_raw, state, jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
