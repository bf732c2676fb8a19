"""`--env robot.xml`: walk to a point and stay there, for any MJCF robot with a free torso."""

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

from ..errors import UserError, describe
from ..physics import NativePipeline, Unsupported
from ..physics.native import keep_warnings_out_of_files
from . import robot_actions
from .ground import is_bare_plane
from .robot_file import RobotFile
from .robot_stance import Stance, Standing, keyframe

_SIZES_IN_A_RADIUS, _SIZES_TO_THE_FARTHEST_GOAL, _RADII_TO_THE_NEAREST_GOAL = 0.5, 8, 2
_MOST_TILT = 60
# In metres and radians, after one action. The two find contacts differently, so on the ground they agree less.
_MJX_TOLERANCE_IN_THE_AIR, _MJX_TOLERANCE_ON_THE_GROUND = 2e-3, 5e-2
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
        as_written: bool,
        /,
        goal_radius: float | None = None,
        goal_distance: float | None = None,
        control_rate: float = 25.0,
        action_scale: float | None = None,
        keyframe: str | None = None,
        torso: str | None = None,
    ) -> None:
        """docs/own-robots.md describes the keywords. A run of release 0.2 took its model `as_written`, untried."""
        keep_warnings_out_of_files()
        self.file, self.file_name, self._as_written = RobotFile.read(path), path.name, as_written
        self._stance = stance = self._start(keyframe, torso)
        self.model, self._pd_motors = stance.model, list[int]()
        self._scale = None if action_scale is None else _positive("action_scale", action_scale, 0)
        self.controls, self._standing = self._tried()
        self.goal_reach_thresh = _positive("goal_radius", goal_radius, _SIZES_IN_A_RADIUS * stance.size)
        self.goal_distance = _positive("goal_distance", goal_distance, _SIZES_TO_THE_FARTHEST_GOAL * stance.size)
        if self.goal_distance <= self.goal_reach_thresh:
            raise UserError(f"goal_distance must be more than goal_radius, which is {self.goal_reach_thresh:g}.")
        frames = max(round(1 / (_positive("control_rate", control_rate, 0) * self.model.opt.timestep)), 1)
        self.dt = frames * self.model.opt.timestep
        self.state_dim = len(stance.q_indices) + len(stance.qd_indices)
        self.body_layout = len(stance.q_indices), len(stance.q_indices), len(stance.qd_indices)
        self.sys = Scene(self.model, _Options(self.dt), self.model.geom_type)
        self.open_ground = is_bare_plane(self.model)
        self.physics_name = "MuJoCo's C library" if on_host else "MJX"
        try:
            self._advance = _on_host(self.model, frames)
        except Unsupported as reason:
            raise UserError(f"{path.name} cannot be used: {reason}.") from reason
        if not on_host:
            self._advance = self._checked_mjx(frames)

    def _start(self, key_name: str | None, torso: str | None) -> Stance:
        def stance_in(file: RobotFile) -> Stance:
            model = file.compiled()
            key = keyframe(model, key_name, takes_blank=self._as_written)
            if key is not None and not self._as_written:
                # Nothing moves a mocap body later, so its place can be part of the model.
                bodies = np.flatnonzero(model.body_mocapid >= 0)
                model.body_pos[bodies] = model.key_mpos[key].reshape(-1, 3)
                model.body_quat[bodies] = model.key_mquat[key].reshape(-1, 4)
            return Stance(model, self.file_name, torso, key)

        stance = stance_in(self.file)
        self._adds_floor = stance.floor is None
        stance = stance_in(self.file.with_floor(takes_defaults=self._as_written)) if self._adds_floor else stance
        if self._adds_floor or stance.key is None:
            stance.rest_on_the_floor()
        return stance

    def _tried(self) -> tuple[robot_actions.Controls, Standing]:
        """A robot that collapses while its motors give no torque gets a PD controller for each."""
        if self._as_written:
            return robot_actions.over_whole_ranges(self.model), self._stance.as_written()
        controls = robot_actions.round_the_stance(self._stance, self._scale)
        standing, motors = self._stance.tried(controls.centre), robot_actions.torque_motors(self.model)
        if standing.stands or not motors:
            return controls, standing
        for number in motors:
            robot_actions.add_pd_controller(self.model, number)
        self._pd_motors, self._stance.data.ctrl[:] = motors, 0
        return self._tried()

    def _checked_mjx(self, frames: int) -> Any:
        """MJX lacks some of MuJoCo's features, and ignores others without a word."""
        advice = "Leave out --no-fast-physics and --backend, to use MuJoCo's C library, or use a model made for MJX."
        on_the_ground, controls = self._first_physics(), self.controls.of(jnp.sin(jnp.arange(self.model.nu) + 1.0))
        in_the_air = on_the_ground.replace(qpos=on_the_ground.qpos.at[self._stance.q_indices[2]].add(self._stance.size))
        try:
            advance = jax.jit(_on_device(self.model, frames))
            theirs = [advance(physics, controls).qpos for physics in (in_the_air, on_the_ground)]
        except Exception as reason:
            cause = describe(reason).rstrip(".")
            raise UserError(f"MJX cannot simulate {self.file_name}: {cause}. {advice}") from reason
        ours = [self._advance(physics, controls).qpos for physics in (in_the_air, on_the_ground)]
        gaps = np.abs(np.array(theirs) - np.array(ours)).max(axis=1)
        if not (self._as_written or all(gaps <= [_MJX_TOLERANCE_IN_THE_AIR, _MJX_TOLERANCE_ON_THE_GROUND])):
            raise UserError(
                f"MJX cannot simulate {self.file_name} as MuJoCo does: after one action, qpos differs by "
                f"{gaps[0]:.2g} in the air and {gaps[1]:.2g} on the ground. {advice}"
            )
        return advance

    @property
    def definition(self) -> list[Any]:
        """With the file, all that decides what it computes."""
        numbers = np.concatenate([*self.controls, self._stance.data.qpos, self._stance.q_indices])
        return [self.goal_reach_thresh, self.goal_distance, self.dt, numbers.round(6).tolist()]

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
        return self._state(self._first_physics(), goal)

    def _first_physics(self) -> Physics:
        start = self._stance.data
        physics = _physics_of(start, Transform(start.xpos[1:], start.xquat[1:]))
        return jax.tree.map(jnp.asarray, physics.replace(qacc_warmstart=np.zeros(self.model.nv)))

    def step(self, state: State, action: jax.Array) -> State:
        physics = self._advance(state.pipeline_state, self.controls.of(action))
        after = self._state(physics, state.obs[self.state_dim :])
        return after.replace(metrics=state.metrics | after.metrics, info=state.info)

    def _state(self, physics: Physics, goal: jax.Array) -> State:
        q, qd = physics.qpos[self._stance.q_indices], physics.qvel[self._stance.qd_indices]
        # From its stance, so that the robot stands upright at (1, 0, 0, 0) whichever axis of its torso points up.
        turn = quat_mul(q[3:7], quat_inv(self._standing.upright))
        is_toppled = turn[1] ** 2 + turn[2] ** 2 > math.sin(math.radians(_MOST_TILT / 2)) ** 2
        has_fallen, distance = is_toppled | (q[2] < self._standing.lowest), jnp.linalg.norm(q[:2] - goal)
        success = ((distance < self.goal_reach_thresh) & ~has_fallen).astype(float)
        observation = jnp.concatenate([q[:3], turn, q[7:], qd, goal])
        return State(physics, observation, success, has_fallen.astype(float), {"success": success, "dist": distance})

    @property
    def choices(self) -> list[str]:
        """What was worked out from the model, for the banner."""
        stance, key = self._stance, self._stance.key
        start = "the model's own pose" if key is None else f"keyframe {self.model.key(key).name or key!r}"
        servos = sum(robot_actions.is_servo(self.model, number) for number in range(self.model.nu))
        actions = f"{servos} servos move up to {self._scale or robot_actions.USUAL_SCALE:g} rad from the stance"
        actions += ", or less if that needs more than their whole force" * (not self._scale)
        actions += f"; {len(self._pd_motors)} of them are motors with a PD controller" * bool(self._pd_motors)
        return [
            f"{self.model.nu} actuators at {1 / self.dt:.3g} Hz; {stance.size:.2g} m across; starts from {start}"
            + ", on a floor that was added" * self._adds_floor,
            (actions if servos and not self._as_written else "actions span each ctrlrange")
            + "; it topples under a zero action" * (not self._standing.stands),
            f"goals of radius {self.goal_reach_thresh:g} m, up to {self.goal_distance:g} m away",
            f"a fall is a torso below {self._standing.lowest - stance.floor:.2g} m, or tilted by over {_MOST_TILT}°",
        ]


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
    placed, blank = mjx.put_model(model), mujoco.MjData(model)
    # The older MJX would put mocap bodies at the origin.
    mocap = {name: jnp.asarray(getattr(blank, name)) for name in ("mocap_pos", "mocap_quat")}

    def advance(physics: Physics, controls: jax.Array) -> Physics:
        def substep(physics: Physics, _: None) -> tuple[Physics, None]:
            carried = {name: getattr(physics, name) for name in _CARRIED}
            data = mjx.step(placed, mjx.make_data(model).replace(**carried, **mocap, ctrl=controls))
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
