"""How an MJCF robot starts and stands. It is tried before it is trained: left to settle under a zero action."""

import copy
import math
from typing import Any, NamedTuple

import mujoco
import numpy as np

from ..errors import UserError, unknown_name

_SECONDS_TO_SETTLE = 2
# A robot stands if it settles this upright, with its centre of mass at this fraction of its height or more.
_MOST_TILT, _LEAST_HEIGHT = math.radians(30), 0.7
# As fractions of the robot's size.
_DEEPEST_START, _HIGHEST_THROW = 0.1, 0.5
_OTHER_TASKS = "For another task, write an environment: see docs/own-environments.md."


class Standing(NamedTuple):
    stands: bool
    upright: np.ndarray
    """The torso's orientation."""
    lowest: float
    """A torso below this has fallen."""


class Stance:
    """Where the robot lies in a model, and its pose at the start of an episode."""

    def __init__(self, model: mujoco.MjModel, name: str, torso: str | None, key: int | None) -> None:
        self.model, self.data, self.name, self.key = model, mujoco.MjData(model), name, key
        self.torso = _torso(model, name, torso)
        is_own = model.body_rootid == self.torso
        q_widths = np.diff([*model.jnt_qposadr, model.nq])
        self.q_indices = np.flatnonzero(np.repeat(is_own[model.jnt_bodyid], q_widths))
        self.qd_indices = np.flatnonzero(is_own[model.dof_bodyid])
        collides = (model.geom_contype | model.geom_conaffinity) != 0
        collides[[*model.pair_geom1, *model.pair_geom2]] = True
        is_fixed = (model.body_weldid == 0) | (model.body_mocapid[model.body_rootid] >= 0)
        self._geoms, self._ground = is_own[model.geom_bodyid], collides & is_fixed[model.geom_bodyid]
        self._feet = self._geoms & collides
        if not self._feet.any():
            raise UserError(f"no geom of {name} can touch the floor. Give its feet a contype or a conaffinity of 1.")
        if key is not None:
            mujoco.mj_resetDataKeyframe(model, self.data, key)
        else:
            is_limited = (model.jnt_limited == 1) & (model.jnt_type != mujoco.mjtJoint.mjJNT_BALL)
            places = model.jnt_qposadr[is_limited]
            self.data.qpos[places] = np.clip(self.data.qpos[places], *model.jnt_range[is_limited].T)
        mujoco.mj_forward(model, self.data)

    def rest_on_the_floor(self) -> None:
        self.data.qpos[self.q_indices[2]] += self.floor - self._box(self.data, self._feet)[0, 2]
        mujoco.mj_forward(self.model, self.data)

    @property
    def position(self) -> np.ndarray:
        return self.data.qpos[self.q_indices[:3]]

    @property
    def size(self) -> float:
        return float(np.ptp(self._box(self.data, self._geoms), axis=0).max())

    @property
    def floor(self) -> Any:
        """The height of the ground under the robot, or else over it. None if there is none."""
        model = copy.copy(self.model)
        # A ray sees only the geoms of some groups, and none that is transparent.
        model.geom_group[:], model.geom_matid[:], model.geom_rgba[:, 3] = ~self._ground, -1, 1
        groups, hit, down = np.array([1, 0, 0, 0, 0, 0], np.uint8), np.zeros(1, np.int32), np.array([0.0, 0, -1])
        for top in (max(self._box(self.data, self._geoms)[1, 2], self.size), 1000):
            drop = mujoco.mj_ray(model, self.data, np.array([*self.position[:2], top]), down, groups, 1, -1, hit)
            if drop >= 0:
                return float(top - drop)
        return None

    def as_written(self) -> Standing:
        """With no trial, as in the runs of release 0.2."""
        height = self.position[2] - self._box(self.data, self._feet)[0, 2]
        return Standing(True, self._orientation(self.data.qpos), float(self.floor + height / 2))

    def tried(self, controls: np.ndarray) -> Standing:
        """A robot that topples, as one on two legs may, gets its height from its starting pose."""
        settled = self._settled(controls)
        # A keyframe may be tilted, and a model may be drawn lying down.
        poses = [self._orientation(q) for q in (self.data.qpos, self.model.qpos0)]
        tilts = [_tilt(self._orientation(settled.qpos), pose) for pose in poses]
        is_tilted = tilts[1] < min(_MOST_TILT, tilts[0] - _MOST_TILT / 2)
        posed = mujoco.MjData(self.model)
        posed.qpos[:] = self.data.qpos
        posed.qpos[self.q_indices[3:7]] = poses[is_tilted]
        mujoco.mj_forward(self.model, posed)
        heights = self._heights(posed) - self._box(posed, self._feet)[0, 2]
        settled_heights = self._heights(settled) - self.floor
        stands = bool(tilts[is_tilted] < _MOST_TILT and settled_heights[1] > _LEAST_HEIGHT * heights[1])
        heights = settled_heights if stands else heights
        # The origin of a wheeled base may lie on the floor, and its centre of mass does not.
        return Standing(stands, poses[is_tilted], float(self.floor + heights[0] - heights.max() / 2))

    def _settled(self, controls: np.ndarray) -> mujoco.MjData:
        advice = """Choose another start with --env-args '{"keyframe": NAME}', or correct the model."""
        floor, size, data = self.floor, self.size, copy.copy(self.data)
        outer = [each.dist for each in data.contact if self._geoms[each.geom1] != self._geoms[each.geom2]]
        if (depth := -min([self._box(data, self._feet)[0, 2] - floor, *outer])) > _DEEPEST_START * size:
            raise UserError(f"{self.name} starts {depth:.2g} m inside the ground or an obstacle. {advice}")
        data.ctrl[:], start = controls, self._heights(data)[1]
        for _ in range(round(_SECONDS_TO_SETTLE / self.model.opt.timestep)):
            mujoco.mj_step(self.model, data)
            height, is_unstable = self._heights(data)[1], data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number
            if is_unstable or height > start + _HIGHEST_THROW * size:
                raise UserError(f"{self.name} is thrown from its start under a zero action. {advice}")
            if height < floor - size:
                raise UserError(
                    f"{self.name} falls through the floor, which its feet cannot touch. The contype of one of the two "
                    "must share a bit with the conaffinity of the other."
                )
        return data

    def _heights(self, data: mujoco.MjData) -> np.ndarray:
        """Of the torso's origin, and of the robot's centre of mass."""
        return np.array([data.xpos[self.torso, 2], data.subtree_com[self.torso, 2]])

    def _orientation(self, q: np.ndarray) -> np.ndarray:
        return q[self.q_indices[3:7]] / np.linalg.norm(q[self.q_indices[3:7]])

    def _box(self, data: mujoco.MjData, geoms: np.ndarray) -> np.ndarray:
        """The lowest and the highest corner of a box round these geoms: [2, 3]."""
        turns, (centres, halves) = data.geom_xmat.reshape(-1, 3, 3), np.split(self.model.geom_aabb, 2, axis=1)
        # A sphere or a capsule is a segment with a radius, which does not grow as it turns.
        is_round = np.isin(self.model.geom_type, [mujoco.mjtGeom.mjGEOM_SPHERE, mujoco.mjtGeom.mjGEOM_CAPSULE])
        radii = is_round[:, None] * self.model.geom_size[:, :1]
        centres = data.geom_xpos + np.einsum("gij,gj->gi", turns, centres)
        halves = np.einsum("gij,gj->gi", np.abs(turns), halves - radii) + radii
        return np.stack([(centres - halves)[geoms].min(axis=0), (centres + halves)[geoms].max(axis=0)])


def _tilt(orientation: np.ndarray, upright: np.ndarray) -> float:
    turn = np.zeros(4)
    mujoco.mju_mulQuat(turn, orientation, upright * [1, -1, -1, -1])
    return 2 * math.asin(min(math.hypot(turn[1], turn[2]), 1))


def keyframe(model: mujoco.MjModel, wanted: str | None, takes_blank: bool) -> int | None:
    """The one that is named, or `home`, or the first. `<size nkey>` makes blank ones, which say nothing of a start."""
    names = [model.key(number).name for number in range(model.nkey)]
    if wanted is not None and wanted not in names:
        known = list(filter(None, names))
        raise unknown_name("keyframe", str(wanted), known, f"The model has {', '.join(known) or 'none with a name'}.")
    if (wanted or "home") in names:
        return names.index(wanted or "home")
    is_written = (model.key_qpos != model.qpos0).any(axis=1) | model.key_ctrl.any(axis=1)
    return next((number for number, name in enumerate(names) if name or is_written[number] or takes_blank), None)


def _torso(model: mujoco.MjModel, name: str, wanted: str | None) -> int:
    """The free body that the actuators move."""
    free = {int(body): model.body(body).name for body in model.jnt_bodyid[model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]}
    if not free:
        raise UserError(f"{name} has no free joint, so it cannot walk. Add <freejoint/> to its torso. {_OTHER_TASKS}")
    if not model.nu:
        raise UserError(f"{name} has no actuator. Add a <motor> or a <position> for each joint, under <actuator>.")
    if wanted is not None and wanted not in free.values():
        raise unknown_name("torso", str(wanted), free.values(), f"The free bodies are {', '.join(free.values())}.")
    moved = [body for body in free if body in _actuated_trees(model) and wanted in (None, free[body])]
    listed = ", ".join(wanted or free[body] or "unnamed" for body in moved or ([0] if wanted else free))
    if not moved:
        raise UserError(f"no actuator of {name} acts on a free body ({listed}), so nothing can walk. {_OTHER_TASKS}")
    if len(moved) > 1:
        raise UserError(f"""{name} has several robots ({listed}). Name one with --env-args '{{"torso": NAME}}'.""")
    return moved[0]


def _actuated_trees(model: mujoco.MjModel) -> set[int]:
    """Found by their forces, whatever the transmission: with every actuator at a force of its own."""
    model = copy.copy(model)
    model.actuator_biastype[:], model.actuator_gaintype[:] = mujoco.mjtBias.mjBIAS_AFFINE, mujoco.mjtGain.mjGAIN_FIXED
    model.actuator_gainprm[:], model.actuator_biasprm[:], model.actuator_forcelimited[:] = 0, 0, False
    model.actuator_biasprm[:, 0] = np.sqrt(np.arange(2, model.nu + 2))
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    return set(model.body_rootid[model.dof_bodyid[data.qfrc_actuator != 0]].tolist())
