"""An MJX environment of MuJoCo Playground's, with a goal added. It needs current JAX and `pip install playground`.

jaxgcrl train --env examples/playground_point.py:PointMass --preset cpu --episode-length 500
"""

from typing import Any

import jax
from mujoco_playground import dm_control_suite


class PointMass:
    """The mass is to reach a random place. The observation gets Gymnasium-Robotics' keys."""

    goal_reach_thresh = 0.03

    def __init__(self) -> None:
        self._env = dm_control_suite.load("PointMass", config_overrides={"impl": "jax"})
        self.action_size = self._env.action_size

    def reset(self, rng: jax.Array) -> Any:
        rng, goal_key = jax.random.split(rng)
        return _with_goal(self._env.reset(rng), jax.random.uniform(goal_key, (2,), minval=-0.25, maxval=0.25))

    def step(self, state: Any, action: jax.Array) -> Any:
        return _with_goal(self._env.step(state, action), state.obs["desired_goal"])


def _with_goal(state: Any, goal: jax.Array) -> Any:
    return state.replace(obs={"observation": state.data.qvel, "achieved_goal": state.data.qpos, "desired_goal": goal})
