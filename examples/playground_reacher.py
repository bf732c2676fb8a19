"""An MJX environment of MuJoCo Playground's, with a goal added. It needs current JAX and `pip install playground`.

jaxgcrl train --env examples/playground_reacher.py:Reacher --preset cpu --episode-length 200
"""

from typing import Any

import jax
from mujoco_playground import dm_control_suite


class Reacher:
    """The fingertip is to reach the target. The observation gets Gymnasium-Robotics' keys."""

    goal_reach_thresh = 0.05

    def __init__(self) -> None:
        self._env = dm_control_suite.load("ReacherEasy", config_overrides={"impl": "jax"})
        self.action_size = self._env.action_size

    def reset(self, rng: jax.Array) -> Any:
        return self._with_goal(self._env.reset(rng))

    def step(self, state: Any, action: jax.Array) -> Any:
        return self._with_goal(self._env.step(state, action))

    def _with_goal(self, state: Any) -> Any:
        data, model = state.data, self._env.mj_model
        finger, target = (data.geom_xpos[model.geom(name).id, :2] for name in ("finger", "target"))
        joints = jax.numpy.concatenate([jax.numpy.sin(data.qpos), jax.numpy.cos(data.qpos), data.qvel])
        return state.replace(obs={"observation": joints, "achieved_goal": finger, "desired_goal": target})
