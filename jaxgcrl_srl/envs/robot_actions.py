"""From a policy's actions, between −1 and 1, to the controls of an MJCF robot. A zero action holds its stance."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np

from ..errors import UserError
from .robot_stance import Stance

# A PD controller gives its motor's whole torque at this error, in radians.
_SATURATION = 0.5
USUAL_SCALE = 0.5


class Controls(NamedTuple):
    """Of each actuator, for an action of −1, 0 and 1."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray

    def of(self, action: jax.Array) -> jax.Array:
        reach = jnp.where(action > 0, self.high - self.centre, self.centre - self.low)
        return self.centre + jnp.clip(action, -1, 1) * reach


def over_whole_ranges(model: mujoco.MjModel) -> Controls:
    """As in the runs of release 0.2."""
    low, high = model.actuator_ctrlrange.T
    return Controls(low, (low + high) / 2, high)


def round_the_stance(stance: Stance, scale: float | None) -> Controls:
    """The servo of a hinge moves by up to `scale` radians. Any other actuator has its whole range."""
    model = stance.model
    controls = Controls(*np.transpose([_of_actuator(stance, number, scale) for number in range(model.nu)]))
    if unbounded := [_name(model, number) for number in np.flatnonzero(~np.isfinite(controls.high - controls.low))]:
        raise UserError(
            f"{stance.name} has actuators with no limits to map actions onto: {', '.join(unbounded)}. "
            "Give each a ctrlrange."
        )
    return controls


def _of_actuator(stance: Stance, number: int, scale: float | None) -> tuple[float, float, float]:
    model, keyed, joint = stance.model, stance.data.ctrl, _joint(stance.model, number)
    low, high = model.actuator_ctrlrange[number] if model.actuator_ctrllimited[number] else (-math.inf, math.inf)
    if not is_servo(model, number):
        # A rotor's keyframe gives its thrust. Those of motors at joints often give angles, by a slip.
        return low, np.clip(keyed[number] if joint is None else 0, low, high), high
    offset, stiffness = model.actuator_biasprm[number, :2] / -model.actuator_gainprm[number, 0]
    centre = keyed[number] if keyed.any() else offset + stiffness * stance.data.actuator_length[number]
    slope, reach = stiffness * model.actuator_gear[number, 0], math.inf
    if joint is not None and joint.type == mujoco.mjtJoint.mjJNT_HINGE:
        reach = scale * abs(slope) if scale else min(USUAL_SCALE * abs(slope), _saturating_error(model, number))
        if not low - math.pi * abs(slope) < centre < high + math.pi * abs(slope):
            raise UserError(
                f"the servo {_name(model, number)} of {stance.name} must hold {centre:.3g}, and its ctrlrange is "
                f"{low:g} to {high:g}. A ctrlrange is in radians, whatever the compiler's `angle` is."
            )
    if joint is not None and joint.limited and not model.actuator_ctrllimited[number]:
        low, high = sorted(offset + slope * joint.range)
    centre = np.clip(centre, low, high)
    return max(low, centre - reach), centre, min(high, centre + reach)


def _saturating_error(model: mujoco.MjModel, number: int) -> float:
    """At this error a servo gives all its force. A stiff one that is sent farther throws the robot about."""
    force = np.abs(model.actuator_forcerange[number]).max() if model.actuator_forcelimited[number] else math.inf
    return force / model.actuator_gainprm[number, 0]


def is_servo(model: mujoco.MjModel, number: int) -> bool:
    """Whether its control is a position."""
    return bool(
        model.actuator_biastype[number] == mujoco.mjtBias.mjBIAS_AFFINE
        and model.actuator_gaintype[number] == mujoco.mjtGain.mjGAIN_FIXED
        and model.actuator_dyntype[number] != mujoco.mjtDyn.mjDYN_INTEGRATOR
        and model.actuator_biasprm[number, 1] < 0 < model.actuator_gainprm[number, 0]
    )


def torque_motors(model: mujoco.MjModel) -> list[int]:
    """Those that turn a hinge with limits, and so no wheel's."""
    return [
        number
        for number in range(model.nu)
        if (joint := _joint(model, number)) is not None
        and (joint.type == mujoco.mjtJoint.mjJNT_HINGE and joint.limited)
        and model.actuator_biastype[number] == mujoco.mjtBias.mjBIAS_NONE
        and model.actuator_gaintype[number] == mujoco.mjtGain.mjGAIN_FIXED
        and model.actuator_dyntype[number] == mujoco.mjtDyn.mjDYN_NONE
    ]


def add_pd_controller(model: mujoco.MjModel, number: int) -> None:
    """Makes a motor a servo with the same limits on its torque, critically damped and stable at the model's step."""
    gear, dof, step = (
        model.actuator_gear[number, 0],
        model.jnt_dofadr[model.actuator_trnid[number, 0]],
        model.opt.timestep,
    )
    forces = np.sort(model.actuator_ctrlrange[number] * model.actuator_gainprm[number, 0])
    if model.actuator_forcelimited[number]:
        forces = np.clip(forces, *model.actuator_forcerange[number])
    inertia = 1 / model.dof_invweight0[dof]
    stiffness = min(np.abs(gear * forces).max() / _SATURATION, inertia / (2 * step) ** 2)
    damping = np.clip(2 * math.sqrt(stiffness * inertia) - model.dof_damping[dof], 0, inertia / (2 * step))
    model.actuator_biastype[number], model.actuator_ctrllimited[number] = mujoco.mjtBias.mjBIAS_AFFINE, False
    model.actuator_forcelimited[number], model.actuator_forcerange[number] = True, forces
    model.actuator_gainprm[number, 0] = stiffness / gear**2
    model.actuator_biasprm[number, :3] = np.array([0, -stiffness, -damping]) / gear**2


def _joint(model: mujoco.MjModel, number: int) -> Any:
    at_joints = int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    return model.joint(model.actuator_trnid[number, 0]) if model.actuator_trntype[number] in at_joints else None


def _name(model: mujoco.MjModel, number: int) -> str:
    return model.actuator(number).name or f"number {number}"
