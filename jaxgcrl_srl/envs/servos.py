"""`--relative-actions`: where an action sets a joint's target, the networks deal in steps from where that joint is.

A grasp needs the hand within a centimetre. That is a hundredth of a target's range, and too fine for a critic to see.
"""

from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.envs import Env

from .fast_physics import copied, robot_of
from .robot_actions import is_servo
from .task import Servo, Task

_PROBE, _TOLERANCE = 0.5, 1e-3


def find_servos(env: Env, task: Task, model: mujoco.MjModel) -> tuple[Servo, ...]:
    """The actions that each bring one entry of the state to rest at a place, in proportion and from any start."""
    joints = model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT
    if not (actuators := [number for number in np.flatnonzero(joints) if is_servo(model, number)]):
        return ()
    actions = _PROBE * np.eye(task.action_size) * np.array([-1, 0, 1])[:, None, None]
    once, twice = _resting_states(env, task, model, np.array(actuators), actions)
    (low, middle, high), servos = once, []
    for action, moved in enumerate(np.abs(high - low) > _TOLERANCE):
        entry = int(moved.argmax())
        ends = once[:, action, entry]
        is_a_target = np.allclose([*ends, ends.mean()], [*twice[:, action, entry], ends[1]], atol=_TOLERANCE)
        if moved.any() and is_a_target:
            reach = (high - low)[action, entry] / (2 * _PROBE)
            servos.append(Servo(action, entry, *(float(f"{value:.4g}") for value in (middle[action, entry], reach))))
    return tuple(servos)


def _resting_states(env: Env, task: Task, model: mujoco.MjModel, actuators: np.ndarray, actions: np.ndarray) -> Any:
    """After each action, and after it again, if every servo reached its target within a step. No physics is run."""
    gain, (offset, stiffness) = model.actuator_gainprm[actuators, 0], model.actuator_biasprm[actuators, :2].T
    places = model.jnt_qposadr[model.actuator_trnid[actuators, 0]]

    def at_rest(pipeline_state: Any, action: jax.Array) -> Any:
        lengths = (gain * action[actuators] + offset) / -stiffness
        q = pipeline_state.q.at[places].set(lengths / model.actuator_gear[actuators, 0])
        return pipeline_state.replace(**{name: q for name in ("q", "qpos") if hasattr(pipeline_state, name)})

    def states(action: jax.Array) -> jax.Array:
        once = twin.step(twin.reset(jax.random.PRNGKey(0)), action)
        return task.split(jnp.stack([once.obs, twin.step(once, action).obs]))[0]

    robot_of(twin := copied(env)).pipeline_step = at_rest
    return np.asarray(jax.jit(jax.vmap(jax.vmap(states, out_axes=1), out_axes=1))(actions))


def action_window(task: Task, state: jax.Array, width: float) -> tuple[jax.Array, np.ndarray]:
    """(centre [..., 1, action], half-width [action]) of the environment's actions that an agent chooses among.

    For a servo they lie round the action that would hold it still. At the end of its range the window stops whole, so
    that no two of the agent's actions are the same.
    """
    centre, half_width = jnp.zeros((*state.shape[:-1], 1, task.action_size)), np.ones(task.action_size, np.float32)
    for servo in task.facts.servos:
        holding = (state[..., servo.entry, None] - servo.middle) / servo.reach
        centre = centre.at[..., servo.action].set(jnp.clip(holding, width - 1, 1 - width))
        half_width[servo.action] = width
    return centre, half_width
