"""How states and goals are shown to the networks: as they are, in the paper, or relative to each other."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ..envs.task import Task

_RADII_IN_A_UNIT = 10


@dataclass(frozen=True)
class Features:
    task: Task
    relative: bool

    def state(self, state: jax.Array) -> jax.Array:
        if not self.relative:
            return state
        return jnp.where(self.task.is_goal_coordinate, self.goal(state), state)

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal / (_RADII_IN_A_UNIT * self.task.radius) if self.relative else goal

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        """The goal with its direction and distance, so that no network must resolve ε from two absolute positions."""
        if not self.relative:
            return goal
        offset = (goal - self.task.achieved(state)) / self.task.radius
        distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
        return jnp.concatenate([self.goal(goal), 3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)
