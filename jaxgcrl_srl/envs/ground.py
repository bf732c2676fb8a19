"""What a robot stands on: open ground, or a level floor with walls, which can be moved out of its way."""

from typing import Any

import mujoco
import numpy as np
from brax.base import System
from brax.envs import Env

from .fast_physics import copied, robot_of

_OUT_OF_THE_WAY = np.array([-1000.0, 0.0, 0.0], np.float32)


def _fixed_geoms(model: mujoco.MjModel) -> tuple[list[int], list[int]]:
    """Of those that can be touched: (the level planes, all others)."""
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides[[*model.pair_geom1, *model.pair_geom2]] = True
    fixed = collides & (model.body_weldid[model.geom_bodyid] == 0)
    is_floor = (model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE) & ~model.geom_quat[:, 1:3].any(axis=1)
    return np.flatnonzero(fixed & is_floor).tolist(), np.flatnonzero(fixed & ~is_floor).tolist()


def is_bare_plane(model: mujoco.MjModel) -> bool:
    floors, others = _fixed_geoms(model)
    return len(floors) == 1 and not others


def walls_of(env: Env) -> list[int]:
    """The geoms of a Brax model that are fixed boxes on its floor. Empty if anything else is fixed there too."""
    system = getattr(robot_of(env), "sys", None)
    if not isinstance(system, System) or system.mj_model is None:
        return []
    floors, others = _fixed_geoms(model := system.mj_model)
    return others if len(floors) == 1 and (model.geom_type[others] == mujoco.mjtGeom.mjGEOM_BOX).all() else []


def without_walls(env: Env) -> Env:
    """A copy, with its own starts and goals. The walls are moved and not deleted, so a state keeps its shapes."""
    robot: Any = robot_of(twin := copied(env))
    places = np.array(robot.sys.geom_pos)
    places[walls_of(env)] += _OUT_OF_THE_WAY
    robot.sys = robot.sys.replace(geom_pos=places)
    return twin
