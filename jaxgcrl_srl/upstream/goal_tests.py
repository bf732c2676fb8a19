"""What JaxGCRL's environments leave unsaid, or say wrongly, about their own success tests."""

from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env
from jaxgcrl.envs.ant_ball_maze import AntBallMaze
from jaxgcrl.envs.humanoid_maze import HumanoidMaze
from jaxgcrl.envs.manipulation.arm_grasp import ArmGrasp
from jaxgcrl.envs.pusher import PusherReacher
from jaxgcrl.envs.pusher2 import Pusher2


def within(offset: jax.Array, radius: float) -> jax.Array:
    """‖offset‖ < radius over the last axis: strictly, as all of JaxGCRL's environments test it."""
    # A sum of slices fuses into one pass along the other axes, where a reduction over two or three numbers does not.
    return sum(offset[..., i] ** 2 for i in range(offset.shape[-1])) < jnp.square(radius)


def _both_objects_placed(achieved: jax.Array, goal: jax.Array) -> jax.Array:
    offset = achieved - goal
    return within(offset[..., :3], 0.1) & within(offset[..., 3:], 0.1)


def _cube_grasped(achieved: jax.Array, goal: jax.Array) -> jax.Array:
    """The goal is two fingertips and their gap. Its fingertips flank the cube, so their midpoint is the cube."""
    offset = achieved - goal
    return within((offset[..., :3] + offset[..., 3:6]) / 2, 0.05) & within(offset[..., 6:], 0.02)


def corrections(env: Env) -> dict[str, Any]:
    """The attributes that `env` should have, in place of or beside those that it has."""
    robot = getattr(env, "unwrapped", env)
    if isinstance(robot, AntBallMaze) and list(robot.goal_indices) == [28, 29]:
        # Those are a joint's velocity and the ball's x. Success is judged on the ball's x and y.
        return {"goal_indices": jnp.array([29, 30])}
    missing: dict[type, dict[str, Any]] = {
        HumanoidMaze: {"goal_reach_thresh": 0.5},
        PusherReacher: {"goal_reach_thresh": 0.1},
        Pusher2: {"goal_reach_thresh": 0.1, "goal_reached": _both_objects_placed},
        ArmGrasp: {"goal_reach_thresh": 0.05, "goal_reached": _cube_grasped},
    }
    wanted = next((attributes for kind, attributes in missing.items() if isinstance(robot, kind)), {})
    return {name: value for name, value in wanted.items() if not hasattr(env, name)}
