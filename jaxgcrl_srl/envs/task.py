"""What an agent needs to know of an environment: its sizes, and its one definition of "in the goal"."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from brax.envs import Env

from ..survival.hitting import GoalTest
from ..upstream.goal_tests import corrections, within

Array = TypeVar("Array", jax.Array, np.ndarray)


@dataclass(frozen=True)
class Task:
    """An observation is `state_dim` numbers of state and then the goal."""

    state_dim: int
    action_size: int
    goal_indices: tuple[int, ...]
    radius: float
    """The paper's ε."""
    own_test: GoalTest | None = field(default=None, compare=False)
    """The environment's `goal_reached`, where its goal is not a ball."""
    moments: dict[str, Any] | None = field(default=None, compare=False)
    """The mean and variance of the states so far, for features that take their scale from the data."""

    @classmethod
    def of(cls, env: Env) -> "Task":
        mended = corrections(env)

        def read(name: str) -> Any:
            return mended.get(name, getattr(env, name, None))

        indices, radius = tuple(np.asarray(read("goal_indices")).tolist()), float(read("goal_reach_thresh"))
        return cls(int(env.state_dim), int(env.action_size), indices, radius, read("goal_reached"))

    @property
    def goal_size(self) -> int:
        return len(self.goal_indices)

    @property
    def observation_size(self) -> int:
        return self.state_dim + self.goal_size

    @property
    def is_goal_coordinate(self) -> np.ndarray:
        """bool [state_dim]."""
        return np.isin(np.arange(self.state_dim), self.goal_indices)

    def split(self, observation: Array) -> tuple[Array, Array]:
        """(state, goal)."""
        return observation[..., : self.state_dim], observation[..., self.state_dim :]

    def achieved(self, state: Array) -> Array:
        """The paper's φ(s): [..., state or observation] -> [..., G]."""
        return state[..., np.array(self.goal_indices)]

    def reached(self, achieved: jax.Array, goal: jax.Array) -> jax.Array:
        """Whether φ(s) is in the goal: [..., G], [..., G] -> bool [...]."""
        return self.own_test(achieved, goal) if self.own_test else within(achieved - goal, self.radius)
