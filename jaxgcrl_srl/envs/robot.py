"""`--env robot.xml`: walk to a point and stay there, for any MJCF robot with a free torso."""

import copy
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.base import Base, Transform
from brax.envs import Env, State
from brax.math import quat_inv, quat_mul
from flax import struct
from mujoco import mjx

from ..errors import UserError
from ..physics import NativePipeline, Unsupported
from .facts import is_bare_plane
from .robot_file import RobotFile

_SIZES_IN_A_RADIUS, _SIZES_TO_THE_FARTHEST_GOAL, _RADII_TO_THE_NEAREST_GOAL = 0.5, 8, 2
_LOWEST_FRACTION_OF_HEIGHT, _MOST_TILT = 0.5, 60
_CARRIED = ("qpos", "qvel", "act", "qacc_warmstart")


@struct.dataclass
class Physics(Base):
    """All that a step depends on, and the poses to draw. It is the same on both simulators."""

    qpos: jax.Array
    qvel: jax.Array
    act: jax.Array
    qacc_warmstart: jax.Array
    x: Transform


class RobotTask(Env):
    """The state is the robot's q and then its qd, and the goal is its torso's x and y. A fall ends the episode."""

    backend, goal_indices = "mjx", np.array([0, 1])

    def __init__(
        self,
        path: Path,
        on_host: bool,
        /,
        goal_radius: float | None = None,
        goal_distance: float | None = None,
        control_rate: float = 25.0,
    ) -> None:
        """Goals lie up to `goal_distance` metres away, and the policy acts about `control_rate` times a second."""
        self.file, self.file_name = RobotFile.read(path), path.name
        stance = _Stance(self.file.compiled(), path.name)
        self._adds_floor = stance.floor is None
        stance = _Stance(self.file.with_floor().compiled(), path.name) if self._adds_floor else stance
        if self._adds_floor or stance.key is None:
            stance.rest_on_the_floor()
        self.model, self._stance = stance.model, stance
        self.goal_reach_thresh = _positive("goal_radius", goal_radius, _SIZES_IN_A_RADIUS * stance.size)
        self.goal_distance = _positive("goal_distance", goal_distance, _SIZES_TO_THE_FARTHEST_GOAL * stance.size)
        if self.goal_distance <= self.goal_reach_thresh:
            raise UserError(f"goal_distance must be more than goal_radius, which is {self.goal_reach_thresh:g}.")
        self._frames = max(round(1 / (_positive("control_rate", control_rate, 0) * self.model.opt.timestep)), 1)
        self.dt = self._frames * self.model.opt.timestep
        self._lowest = stance.floor + _LOWEST_FRACTION_OF_HEIGHT * stance.height
        self.state_dim = len(stance.q_indices) + len(stance.qd_indices)
        self.body_layout = len(stance.q_indices), len(stance.q_indices), len(stance.qd_indices)
        self.sys = Scene(self.model, _Options(self.dt), self.model.geom_type)
        self.open_ground = is_bare_plane(self.sys)
        self.physics_name = "MuJoCo's C library" if on_host else "MJX"
        try:
            self._advance = (_on_host if on_host else _on_device)(self.model, self._frames)
        except Unsupported as reason:
            raise UserError(f"{path.name} cannot be used: {reason}.") from reason
        except NotImplementedError as reason:
            raise UserError(
                f"MJX cannot simulate {path.name}: {reason}. Use a model that is made for MJX, such as the Menagerie's "
                "scene_mjx.xml, or MuJoCo's C library, with --platform cpu --fast-physics."
            ) from reason

    @property
    def action_size(self) -> int:
        return self.model.nu

    @property
    def observation_size(self) -> int:
        return self.state_dim + len(self.goal_indices)

    def reset(self, rng: jax.Array) -> State:
        turn, far = jax.random.uniform(rng, (2,))
        nearest = min(_RADII_TO_THE_NEAREST_GOAL * self.goal_reach_thresh, self.goal_distance)
        direction = jnp.array([jnp.cos(2 * jnp.pi * turn), jnp.sin(2 * jnp.pi * turn)])
        goal = self._stance.position[:2] + (nearest + far * (self.goal_distance - nearest)) * direction
        start = self._stance.data
        physics = jax.tree.map(jnp.asarray, _physics_of(start, Transform(start.xpos[1:], start.xquat[1:])))
        return self._state(physics, goal)

    def step(self, state: State, action: jax.Array) -> State:
        low, high = self.model.actuator_ctrlrange.T
        physics = self._advance(state.pipeline_state, low + (jnp.clip(action, -1, 1) + 1) / 2 * (high - low))
        after = self._state(physics, state.obs[self.state_dim :])
        return after.replace(metrics=state.metrics | after.metrics, info=state.info)

    def _state(self, physics: Physics, goal: jax.Array) -> State:
        q, qd = physics.qpos[self._stance.q_indices], physics.qvel[self._stance.qd_indices]
        # From the start, so that the robot stands upright at (1, 0, 0, 0) whichever axis of its torso points up.
        turn = quat_mul(q[3:7], quat_inv(self._stance.orientation))
        is_toppled = turn[1] ** 2 + turn[2] ** 2 > math.sin(math.radians(_MOST_TILT / 2)) ** 2
        has_fallen, distance = is_toppled | (q[2] < self._lowest), jnp.linalg.norm(q[:2] - goal)
        success = ((distance < self.goal_reach_thresh) & ~has_fallen).astype(float)
        observation = jnp.concatenate([q[:3], turn, q[7:], qd, goal])
        return State(physics, observation, success, has_fallen.astype(float), {"success": success, "dist": distance})

    @property
    def choices(self) -> list[str]:
        """What was worked out from the model, for the banner."""
        stance, key = self._stance, self._stance.key
        start = "the model's own pose" if key is None else f"keyframe {self.model.key(key).name or key!r}"
        return [
            f"{self.model.nu} actuators at {1 / self.dt:.3g} Hz; {stance.size:.2g} m across; starts from {start}"
            + ", on a floor that was added" * self._adds_floor,
            f"goals of radius {self.goal_reach_thresh:g} m, up to {self.goal_distance:g} m away",
            f"a fall is a torso below {self._lowest - stance.floor:.2g} m, or tilted by over {_MOST_TILT}°",
        ]


class _Stance:
    """Where the robot lies in a model, and how it starts."""

    def __init__(self, model: mujoco.MjModel, name: str) -> None:
        _check_is_one_robot(model, name)
        self.model, self.data = model, mujoco.MjData(model)
        torso = model.jnt_bodyid[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE][0]
        is_own = model.body_rootid == torso
        q_widths = np.diff([*model.jnt_qposadr, model.nq])
        self.q_indices = np.flatnonzero(np.repeat(is_own[model.jnt_bodyid], q_widths))
        self.qd_indices = np.flatnonzero(is_own[model.dof_bodyid])
        collides = (model.geom_contype | model.geom_conaffinity) != 0
        collides[[*model.pair_geom1, *model.pair_geom2]] = True
        self._geoms, self._feet = is_own[model.geom_bodyid], is_own[model.geom_bodyid] & collides
        self._ground = collides & (model.body_weldid[model.geom_bodyid] == 0)
        if not self._feet.any():
            raise UserError(f"no geom of {name} can touch the floor. Give its feet a contype or a conaffinity of 1.")
        keys = [model.key(number).name for number in range(model.nkey)]
        self.key = keys.index("home") if "home" in keys else 0 if keys else None
        self._pose()

    def _pose(self) -> None:
        model, data = self.model, self.data
        if self.key is not None:
            mujoco.mj_resetDataKeyframe(model, data, self.key)
        else:
            is_limited = (model.jnt_limited == 1) & (model.jnt_type != mujoco.mjtJoint.mjJNT_BALL)
            places = model.jnt_qposadr[is_limited]
            data.qpos[places] = np.clip(data.qpos[places], *model.jnt_range[is_limited].T)
        mujoco.mj_kinematics(model, data)

    def rest_on_the_floor(self) -> None:
        self.data.qpos[self.q_indices[2]] += self.floor - self._box(self._feet)[0, 2]
        mujoco.mj_kinematics(self.model, self.data)

    @property
    def position(self) -> np.ndarray:
        return self.data.qpos[self.q_indices[:3]]

    @property
    def orientation(self) -> np.ndarray:
        quaternion = self.data.qpos[self.q_indices[3:7]]
        return quaternion / np.linalg.norm(quaternion)

    @property
    def size(self) -> float:
        return float(np.ptp(self._box(self._geoms), axis=0).max())

    @property
    def height(self) -> float:
        """Of the torso above the feet, since a keyframe may hold the robot in the air."""
        return float(self.position[2] - self._box(self._feet)[0, 2])

    @property
    def floor(self) -> Any:
        """The height of the ground under the robot, or None if there is none."""
        model = copy.copy(self.model)
        # A ray sees only the geoms of some groups, and none that is transparent.
        model.geom_group[:], model.geom_matid[:], model.geom_rgba[:, 3] = ~self._ground, -1, 1
        top = np.array([*self.position[:2], max(self._box(self._geoms)[1, 2], self.size)])
        groups, hit = np.array([1, 0, 0, 0, 0, 0], np.uint8), np.zeros(1, np.int32)
        drop = mujoco.mj_ray(model, self.data, top, np.array([0.0, 0, -1]), groups, 1, -1, hit)
        return None if drop < 0 else float(top[2] - drop)

    def _box(self, geoms: np.ndarray) -> np.ndarray:
        """The lowest and the highest corner of a box round these geoms: [2, 3]."""
        turns, (centres, halves) = self.data.geom_xmat.reshape(-1, 3, 3), np.split(self.model.geom_aabb, 2, axis=1)
        # A sphere or a capsule is a segment with a radius, which does not grow as it turns.
        is_round = np.isin(self.model.geom_type, [mujoco.mjtGeom.mjGEOM_SPHERE, mujoco.mjtGeom.mjGEOM_CAPSULE])
        radii = is_round[:, None] * self.model.geom_size[:, :1]
        centres = self.data.geom_xpos + np.einsum("gij,gj->gi", turns, centres)
        halves = np.einsum("gij,gj->gi", np.abs(turns), halves - radii) + radii
        return np.stack([(centres - halves)[geoms].min(axis=0), (centres + halves)[geoms].max(axis=0)])


def _check_is_one_robot(model: mujoco.MjModel, name: str) -> None:
    free = [
        model.body(body).name or "unnamed" for body in model.jnt_bodyid[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]
    ]
    other_tasks = "For another task, write an environment: see docs/own-environments.md."
    if not free:
        raise UserError(f"{name} has no free joint, so it cannot walk. Add <freejoint/> to its torso. {other_tasks}")
    if len(free) > 1:
        raise UserError(
            f"{name} has {len(free)} free joints ({', '.join(free)}), so it is not clear which body is the torso. "
            f"Remove all but the torso's. {other_tasks}"
        )
    if not model.nu:
        raise UserError(f"{name} has no actuator. Add a <motor> or a <position> for each joint, under <actuator>.")
    is_bounded = (model.actuator_ctrllimited == 1) & np.isfinite(model.actuator_ctrlrange).all(axis=1)
    if unbounded := [model.actuator(number).name or f"number {number}" for number in np.flatnonzero(~is_bounded)]:
        raise UserError(
            f"{name} has actuators with no limits to map actions onto: {', '.join(unbounded)}. Give each a ctrlrange."
        )


def _positive(name: str, given: Any, usual: float) -> float:
    if given is None and usual:
        return float(f"{usual:.2g}")
    if isinstance(given, bool) or not isinstance(given, int | float) or not 0 < given < math.inf:
        raise UserError(f"{name} in --env-args must be a number above 0, not {given!r}.")
    return float(given)


def _physics_of(data: Any, poses: Transform) -> Physics:
    return Physics(*(getattr(data, name) for name in _CARRIED), poses)


def _on_host(model: mujoco.MjModel, frames: int) -> Any:
    pipeline = NativePipeline(model, frames)

    def advance(physics: Physics, controls: jax.Array) -> Physics:
        data = pipeline.step_from({name: getattr(physics, name) for name in _CARRIED} | {"ctrl": controls})
        return _physics_of(data, data.x)

    return advance


def _on_device(model: mujoco.MjModel, frames: int) -> Any:
    placed = mjx.put_model(model)

    def advance(physics: Physics, controls: jax.Array) -> Physics:
        def substep(physics: Physics, _: None) -> tuple[Physics, None]:
            carried = {name: getattr(physics, name) for name in _CARRIED}
            data = mjx.step(placed, mjx.make_data(model).replace(**carried, ctrl=controls))
            return _physics_of(data, Transform(data.xpos[1:], data.xquat[1:])), None

        return jax.lax.scan(substep, physics, None, frames)[0]

    return advance


@struct.dataclass
class _Options(Base):
    timestep: float


@struct.dataclass
class Scene(Base):
    """What Brax's viewer reads of a system. A whole one can be made only of a model that MJX supports."""

    mj_model: mujoco.MjModel
    opt: _Options
    geom_type: np.ndarray

    @property
    def link_names(self) -> list[str]:
        return [self.mj_model.body(number).name for number in range(1, self.mj_model.nbody)]

    def __getattr__(self, name: str) -> Any:
        if name == "ngeom" or name.startswith("geom_"):
            return getattr(self.mj_model, name)
        raise AttributeError(name)
