"""All the substeps of one environment step, behind Brax's interface for one environment."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.base import Motion, System, Transform
from brax.io import mjcf
from brax.spring import pipeline as brax_pipeline
from brax.spring.base import State

from .collisions import Collisions, Impulses
from .joints import dofs_of, forward_kinematics, group_joints
from .shapes import group_shapes
from .vectors import (
    ZERO,
    Links,
    Quat,
    Scalar,
    Unsupported,
    Vec,
    X,
    Y,
    Z,
    combine,
    constant,
    filled,
    on_cpu,
    rows,
    stored,
    sum_by_link,
)

# So many environments fit a core's cache, and often none of them touches a wall.
_ENVS_IN_A_BLOCK = 64


class SpringPipeline:
    """`init(q, qd)` and `step(state, action)` equal Brax's `pipeline_init` and `pipeline_step`. Use them under vmap.

    The system's numbers become constants of the compiled program. Gradients are Brax's own.
    """

    def __init__(self, system: System, substeps: int) -> None:
        """Raises Unsupported if the system needs Brax's own step."""
        self.system, self._substeps = system, substeps
        numbers = self._numbers = jax.device_get(system)
        _check(numbers)
        inertia = numbers.link.inertia
        self._masses = inertia.mass ** (1 - numbers.spring_mass_scale)
        self._moments = np.diagonal(inertia.i, axis1=1, axis2=2) ** (1 - numbers.spring_inertia_scale)
        self._centres = Vec.constant(inertia.transform.pos)
        self._joints = group_joints(numbers)
        self._collisions = [Collisions(numbers, group, self._masses) for group in group_shapes(numbers)]
        self.init = _for_one_env(self._init, functools.partial(brax_pipeline.init, system))
        self.step = _for_one_env(self._step, self._brax_step)

    def _brax_step(self, state: State, action: jax.Array) -> State:
        def substep(_: int, state: State) -> State:
            return brax_pipeline.step(self.system, state, action)

        return jax.lax.fori_loop(0, self._substeps, substep, state)

    def _init(self, q: jax.Array, qd: jax.Array) -> State:
        origins = _stacked([filled(link, (1, len(q))) for link in forward_kinematics(self._numbers, q.T, qd.T)])
        rot = origins.rot.normalised()
        arm = stored(rot.rotate(self._centres))
        links = Links(origins.pos + arm, rot, origins.vel + origins.ang.cross(arm), origins.ang)
        return self._state(stored(links)).replace(q=q, qd=qd)

    def _step(self, state: State, action: jax.Array) -> State:
        x_i, xd_i, drive = state.x_i, state.xd_i, self._drive(action.T)
        links = Links(Vec(*x_i.pos.T), Quat(*x_i.rot.T), Vec(*xd_i.vel.T), Vec(*xd_i.ang.T))
        return self._state(jax.lax.fori_loop(0, self._substeps, lambda _, links: self._substep(links, drive), links))

    def _drive(self, action: jax.Array) -> Scalar:
        """The actuators' force on each dof: [actions, envs] -> [dofs, envs]."""
        actuator = self._numbers.actuator
        if not len(actuator.gear):
            return 0.0
        force = actuator.gain[:, None] * jnp.clip(action, *actuator.ctrl_range.T[..., None])
        force = actuator.gear[:, None] * jnp.clip(force, *actuator.force_range.T[..., None])
        return sum_by_link(force, actuator.qd_id, self._numbers.qd_size())

    def _substep(self, links: Links, drive: Scalar) -> Links:
        numbers, force, torque = self._numbers, ZERO, ZERO
        dt, inverse_mass = float(numbers.opt.timestep), constant(1 / self._masses)
        inverse_inertia = self._inverse_inertia(links.rot)
        for joints in self._joints:
            more_force, more_torque = joints.push(links, drive)
            force, torque = force + more_force, torque + more_torque
        vel = links.vel + (Vec.constant(numbers.gravity) + force * inverse_mass) * dt
        vel, ang = stored((vel, links.ang + combine(inverse_inertia, stored(torque)) * dt))
        impulses, at_contacts = Impulses(), self._contact_inertia(inverse_inertia, links)
        for collisions in self._collisions:
            impulses = collisions.add(impulses, links._replace(vel=vel, ang=ang), at_contacts)
        mean = 1 / (impulses.number + 1e-8)
        vel = vel * float(np.exp(numbers.vel_damping * dt)) + impulses.linear * mean * inverse_mass
        ang = ang * float(np.exp(numbers.ang_damping * dt)) + combine(inverse_inertia, impulses.angular * mean)
        vel, ang = stored((vel, ang))
        rot = stored(Quat(1.0, *ang * (dt / 2)) @ links.rot).normalised()
        return Links(links.pos + vel * dt, rot, vel, ang)

    def _inverse_inertia(self, rot: Quat) -> tuple[Vec, ...]:
        """The columns of each link's, in the world's axes."""
        if (self._moments == 1).all():
            return X, Y, Z
        axes = stored((rot @ Quat.constant(self._numbers.link.inertia.transform.rot)).axes())
        scaled = [axis * constant(1 / moment) for axis, moment in zip(axes, self._moments.T, strict=True)]
        return stored(tuple(combine(scaled, (axis[i] for axis in axes)) for i in range(3)))

    def _contact_inertia(self, inverse_inertia: tuple[Vec, ...], links: Links) -> Scalar:
        """Brax's contacts index the flattened [links, 3, 3] array by link, so each link has one number of it."""
        entries = [rows(inverse_inertia[link % 9 // 3][link % 3], [link // 9]) for link in range(len(self._masses))]
        if all(isinstance(entry, float) for entry in entries):
            return constant(entries)
        return jnp.concatenate(filled(entries, (1, links.pos.x.shape[1])))

    def _state(self, links: Links) -> State:
        """Brax's state for a batch, with the environments first."""
        shape, arm = links.pos.x.shape, stored(links.rot.rotate(self._centres))

        def array(parts: Any) -> jax.Array:
            return jnp.stack(filled(parts, shape)).T

        def pose(pos: Vec, rot: Quat) -> Transform:
            return Transform(array(pos), array(rot))

        def motion(ang: Vec, vel: Vec) -> Motion:
            return Motion(array(ang), array(vel))

        q, qd, (j, jd, a_p, a_c) = self._joint_state(links)
        return State(
            q=q.T,
            qd=qd.T,
            x=pose(links.pos - arm, links.rot),
            xd=motion(links.ang, links.vel - links.ang.cross(arm)),
            contact=None,
            x_i=pose(links.pos, links.rot),
            xd_i=motion(links.ang, links.vel),
            j=pose(*j),
            jd=motion(*jd),
            a_p=pose(*a_p),
            a_c=pose(*a_c),
            i_inv=jnp.stack([array(column) for column in self._inverse_inertia(links.rot)], axis=-1),
            mass=jnp.broadcast_to(jnp.asarray(self._masses, dtype=float), shape[::-1]),
        )

    def _joint_state(self, links: Links) -> tuple[jax.Array, jax.Array, Any]:
        """q, qd, and Brax's (j, jd, a_p, a_c)."""
        qs: list[Scalar] = []
        qds: list[Scalar] = []
        frames = []
        for joints in self._joints:
            ends, shape = stored(joints.anchors(links)), (len(joints.links), links.pos.x.shape[1])
            q, qd = filled(joints.coordinates(ends), shape)
            a_p, a_c = stored((ends.parent_rot @ joints.frame.inverse(), ends.child_rot @ joints.frame.inverse()))
            end = rows(links.pos, joints.links) + ends.child_arm
            j, jd = (a_p.unrotate(ends.gap), a_p.inverse() @ a_c), (a_p.unrotate(ends.ang), a_p.unrotate(ends.vel))
            frames.append(filled((j, jd, (end - ends.gap, a_p), (end, a_c)), shape))
            qs, qds = qs + q, qds + qd
        q_rows = [np.transpose([dofs_of(self._numbers, link, 7) for link in joints.links]) for joints in self._joints]
        return (
            _in_order(qs, q_rows),
            _in_order(qds, [joints.dofs for joints in self._joints]),
            _in_order(frames, [joints.links for joints in self._joints]),
        )


def _check(system: System) -> None:
    if system.mj_model is None:
        raise Unsupported("it was not loaded from a MuJoCo model")
    mjcf.validate_model(system.mj_model)
    if system.enable_fluid:
        raise Unsupported("it moves in a fluid")
    if system.actuator.bias_q.any() or system.actuator.bias_qd.any():
        raise Unsupported("it has position or velocity actuators")


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)


def _in_order(trees: list[Any], places: list[np.ndarray]) -> Any:
    """Joins the rows of `trees`, each at its place."""
    return rows(_stacked(trees), np.argsort(np.concatenate([place.ravel() for place in places])))


def _for_one_env(on_batch: Callable[..., State], by_brax: Callable[..., State]) -> Callable[..., State]:
    """A function of one environment which `jax.vmap` turns into `on_batch`, and whose derivative is that of Brax's."""
    traced_once = jax.jit(functools.partial(_in_blocks, jax.jit(on_batch)))

    @jax.custom_batching.custom_vmap
    def alone(*arguments: Any) -> State:
        return jax.tree.map(lambda leaf: leaf[0], traced_once(*jax.tree.map(lambda leaf: leaf[None], arguments)))

    @alone.def_vmap
    def together(size: int, batched: Any, *arguments: Any) -> tuple[State, Any]:
        def spread(leaf: jax.Array, is_batched: bool) -> jax.Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        state = traced_once(*jax.tree.map(spread, list(arguments), list(batched)))
        return state, jax.tree.map(lambda _: True, state)

    function = jax.custom_jvp(lambda *arguments: alone(*arguments))
    function.defjvp(functools.partial(jax.jvp, by_brax))
    return lambda *arguments: function(*jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), arguments))


def _in_blocks(on_batch: Callable[..., State], *arguments: Any) -> State:
    size = len(arguments[-1])
    if size <= _ENVS_IN_A_BLOCK or size % _ENVS_IN_A_BLOCK or not on_cpu():
        return on_batch(*arguments)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, _ENVS_IN_A_BLOCK, *leaf.shape[1:]), arguments)
    states = jax.lax.map(lambda block: on_batch(*block), blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), states)
