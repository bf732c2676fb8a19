"""`--start-in-hand`: some training episodes start with the object between the fingers, as in HER (arXiv 1707.01495).

Random actions seldom close a gripper round an object, so without this the first hold to relabel comes late.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax import math
from brax.envs import Env

from .fast_physics import copied, robot_of
from .task import Gripper


def find_gripper(model: mujoco.MjModel, q: np.ndarray, achieved: np.ndarray) -> Gripper | None:
    """From a few starts. The object is the free body whose position is their achieved goal."""

    def bodies(is_wanted: np.ndarray) -> list[int]:
        return [int(body) for body in model.jnt_bodyid[is_wanted] if model.body_geomnum[body] == 1]

    sliding = bodies((model.jnt_type == mujoco.mjtJoint.mjJNT_SLIDE) & (model.jnt_range[:, 0] == 0))
    pairs = [pair for pair in itertools.combinations(sliding, 2) if len({*model.body_parentid[[*pair]]} - {0}) == 1]
    free = bodies(model.jnt_type == mujoco.mjtJoint.mjJNT_FREE)
    things = [body for body in free if np.array_equal(q[:, _q_of(model, body) + np.arange(3)], achieved)]
    return Gripper(*pairs[0], things[0]) if pairs and things else None


def starting_in_hand(env: Env, gripper: Gripper, last: Any, holds: jax.Array) -> Env:
    """A copy whose `reset`, if `holds`, leaves the arm as it is in the pipeline state `last`, with the object in it."""
    robot = robot_of(twin := copied(env))
    init, holding = robot.pipeline_init, functools.partial(_holding, robot.sys.mj_model, gripper, last)
    robot.pipeline_init = lambda q, *more, **named: init(jnp.where(holds, holding(q), q), *more, **named)
    return twin


def _holding(model: mujoco.MjModel, gripper: Gripper, last: Any, q: jax.Array) -> jax.Array:
    fingers = np.array([gripper.left, gripper.right])
    geoms, links = model.body_geomadr[fingers], last.x.take(fingers - 1)
    ahead = jax.vmap(math.rotate)(model.geom_pos[geoms], links.rot).mean(axis=0)
    # Halfway from the fingers' middle to their tips, which keeps the object clear of the palm.
    place = links.pos.mean(axis=0) + ahead + math.normalize(ahead)[0] * model.geom_rbound[geoms].mean() / 2
    joints = model.jnt_qposadr[np.isin(model.jnt_type, (mujoco.mjtJoint.mjJNT_HINGE, mujoco.mjtJoint.mjJNT_SLIDE))]
    half_width = model.geom_size[model.body_geomadr[gripper.thing], 0]
    q = q.at[joints].set(last.q[joints]).at[_q_of(model, fingers)].set(half_width)
    return q.at[_q_of(model, gripper.thing) + np.arange(7)].set(jnp.concatenate([place, links.rot[0]]))


def _q_of(model: mujoco.MjModel, body: Any) -> Any:
    return model.jnt_qposadr[model.body_jntadr[body]]
