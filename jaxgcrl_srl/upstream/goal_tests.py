"""What JaxGCRL's environments leave unsaid, or say wrongly, about their own success tests and states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env
from jaxgcrl.envs.ant_ball import AntBall
from jaxgcrl.envs.ant_ball_maze import AntBallMaze
from jaxgcrl.envs.humanoid import Humanoid
from jaxgcrl.envs.humanoid_maze import HumanoidMaze
from jaxgcrl.envs.manipulation.arm_envs import ArmEnvs
from jaxgcrl.envs.manipulation.arm_grasp import ArmGrasp
from jaxgcrl.envs.pusher import Pusher, PusherReacher
from jaxgcrl.envs.pusher2 import Pusher2
from jaxgcrl.envs.reacher import Reacher

_HUMANOIDS_STATE = 268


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


_UNSAID: dict[Any, dict[str, Any]] = {
    HumanoidMaze: {"goal_reach_thresh": 0.5},
    PusherReacher: {"goal_reach_thresh": 0.1},
    Pusher2: {"goal_reach_thresh": 0.1, "goal_reached": _both_objects_placed},
    ArmGrasp: {"goal_reach_thresh": 0.05, "goal_reached": _cube_grasped},
    (ArmEnvs, Pusher, PusherReacher, Pusher2, Reacher): {"task_kind": "manipulation"},
}
# With the size of the state and the object's indices, since a subclass may lay its state out anew.
_HANDS = {
    (AntBall, 31, (29, 30)): (0, 1),
    (AntBallMaze, 31, (29, 30)): (0, 1),
    (Pusher, 20, (10, 11, 12)): (7, 8, 9),
    (ArmEnvs, 18, (0, 1, 2)): (10, 11, 12),
}


def corrections(env: Env) -> dict[str, Any]:
    """The attributes that `env` should have, in place of or beside those that it has. Subclasses get them too."""
    robot, mended = getattr(env, "unwrapped", env), {}
    if isinstance(robot, AntBallMaze) and list(robot.goal_indices) == [28, 29]:
        # Those are a joint's velocity and the ball's x. Success is judged on the ball's x and y.
        mended["goal_indices"] = jnp.array([29, 30])
    unsaid = {name: value for kind, own in _UNSAID.items() if isinstance(robot, kind) for name, value in own.items()}
    for (kind, size, thing), hand in _HANDS.items():
        indices = mended.get("goal_indices", getattr(env, "goal_indices", ()))
        if isinstance(robot, kind) and getattr(env, "state_dim", 0) >= size and tuple(np.asarray(indices)) == thing:
            unsaid["hand_indices"] = hand
    return mended | {name: value for name, value in unsaid.items() if not hasattr(env, name)}


def derived_entries(env: Env) -> range:
    """Beside q and qd, the humanoid's state has inertias and forces that follow from them, and the goal's marker."""
    return range(_HUMANOIDS_STATE * isinstance(getattr(env, "unwrapped", env), Humanoid | HumanoidMaze))
