"""Joints as springs: their forces, their coordinates q and qd, and the way back from those to the links."""

from collections import defaultdict
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from brax.base import System
from scipy.spatial.transform import Rotation

from .vectors import (
    IDENTITY,
    WORLD,
    ZERO,
    Links,
    Quat,
    Scalar,
    Unsupported,
    Vec,
    X,
    Y,
    Z,
    arctan2,
    combine,
    constant,
    minus,
    rows,
    stored,
    sum_by_link,
    times,
)


class Anchors(NamedTuple):
    """A joint's two ends, in the world's axes. The orientations are those of the joint's frame at each end."""

    parent_rot: Quat
    child_rot: Quat
    parent_arm: Vec
    """From the parent's centre of mass to its end."""
    child_arm: Vec
    gap: Vec
    """From the parent's end to the child's."""
    vel: Vec
    """Of the child, relative to the parent."""
    ang: Vec

    @property
    def turn(self) -> Quat:
        return self.parent_rot.inverse() @ self.child_rot


class Joints:
    """The joints of one kind, one to a row. This base class is the free joint."""

    def __init__(self, system: System, links: np.ndarray) -> None:
        self.links, self.parents = links, np.array(system.link_parents)[links]
        self.dofs = np.array([dofs_of(system, link) for link in links]).T
        """[dofs in a joint, joints]: indices into qd."""
        self.frame = self._frame(system)
        link = system.link
        joint_pos, joint_rot = Vec.constant(link.joint.pos[links]), Quat.constant(link.joint.rot[links])
        placing, centres = Quat.constant(link.transform.rot[links]), np.vstack([link.inertia.transform.pos, [0, 0, 0]])
        in_parent = Vec.constant(link.transform.pos[links]) + placing.rotate(joint_pos)
        parent_centre, self._child_centre = Vec.constant(centres[self.parents]), Vec.constant(centres[links])
        self._parent_arm, self._child_arm = in_parent - parent_centre, joint_pos - self._child_centre
        # Brax takes the parent's velocity at the joint with the lever arm reversed, and the child's at its origin.
        self._parent_lever = -(in_parent + parent_centre)
        self._parent_rot, self._child_rot = placing @ joint_rot @ self.frame, joint_rot @ self.frame

    @property
    def is_root(self) -> bool:
        return bool(self.parents[0] < 0)

    def anchors(self, links: Links) -> Anchors:
        child, parent = rows(links, self.links), WORLD if self.is_root else rows(links, self.parents)
        parent_arm, child_arm = stored((parent.rot.rotate(self._parent_arm), child.rot.rotate(self._child_arm)))
        child_vel = child.vel - child.ang.cross(child.rot.rotate(self._child_centre))
        parent_vel = parent.vel + parent.ang.cross(parent.rot.rotate(self._parent_lever))
        rots = stored((parent.rot @ self._parent_rot, child.rot @ self._child_rot))
        gap = (child.pos - parent.pos) + (child_arm - parent_arm)
        return Anchors(*rots, parent_arm, child_arm, gap, child_vel - parent_vel, child.ang - parent.ang)

    def coordinates(self, anchors: Anchors) -> tuple[list[Scalar], list[Scalar]]:
        """(q, qd)."""
        unrotate = anchors.parent_rot.unrotate
        spin = anchors.child_rot.unrotate(anchors.ang)
        return [*unrotate(anchors.gap), *anchors.turn], [*unrotate(anchors.vel), *spin]

    def push(self, links: Links, drive: Scalar) -> tuple[Vec, Vec]:
        """(force, torque) on every link: [links, envs]. `drive` is the actuators' force on every dof."""
        return ZERO, ZERO

    def _frame(self, system: System) -> Quat:
        return IDENTITY


class _Springs(Joints):
    """Joints that leave one to three dofs free, and hold the others by springs."""

    def __init__(self, system: System, links: np.ndarray) -> None:
        super().__init__(system, links)
        link, limit = system.link, system.dof.limit
        self._link_count = len(system.link_parents)
        self._stiffness = constant(link.constraint_stiffness[links])
        self._limit_stiffness = constant(link.constraint_limit_stiffness[links])
        self._vel_damping = constant(link.constraint_vel_damping[links])
        self._ang_damping = constant(link.constraint_ang_damping[links])
        self._limits = [[constant(end[dof]) for end in limit] for dof in self.dofs] if limit is not None else None

    def push(self, links: Links, drive: Scalar) -> tuple[Vec, Vec]:
        anchors = self.anchors(links)
        pull = -(anchors.gap * self._stiffness + anchors.vel * self._vel_damping)
        force, twist = stored(self._resist(anchors, pull, [rows(drive, dof) for dof in self.dofs]))
        torque = stored(anchors.parent_rot.rotate(twist) - anchors.ang * self._ang_damping)
        on_child = sum_by_link((force, stored(torque + anchors.child_arm.cross(force))), self.links, self._link_count)
        if self.is_root:
            return on_child
        reaction = force, stored(torque + anchors.parent_arm.cross(force))
        on_parent = sum_by_link(reaction, self.parents, self._link_count)
        return on_child[0] - on_parent[0], on_child[1] - on_parent[1]

    def _resist(self, anchors: Anchors, pull: Vec, drives: list[Scalar]) -> tuple[Vec, Vec]:
        """(force in the world's axes, torque in the joint's). `pull` is what would hold the two ends together."""
        raise NotImplementedError

    def _limited(self, drives: list[Scalar], positions: list[Scalar]) -> list[Scalar]:
        """Each dof's drive, less the spring that pushes it back within its range."""
        if self._limits is None:
            return drives
        beyond = (at - jnp.clip(at, *limits) for at, limits in zip(positions, self._limits, strict=True))
        return stored([minus(drive, self._limit_stiffness * over) for drive, over in zip(drives, beyond, strict=True)])


class Hinges(_Springs):
    """The joint's frame has the first hinge along x and the second along y."""

    def _frame(self, system: System) -> Quat:
        axes = system.dof.motion.ang[self.dofs].astype(float)
        first = axes[0]
        second = axes[1] if len(axes) > 1 else np.array([_across(axis) for axis in first])
        third = np.cross(first, second)
        handedness = np.sum(third * axes[2], axis=-1) if len(axes) > 2 else np.linalg.norm(third, axis=-1)
        if not np.allclose(np.abs(handedness), 1, atol=1e-6) or not np.allclose(
            np.sum(first * second, 1), 0, atol=1e-5
        ):
            raise Unsupported("a joint's hinges are not at right angles")
        self._handedness = constant(np.sign(handedness))
        turns = Rotation.from_matrix(np.stack([first, second, third], axis=-1)).as_quat()
        return Quat.constant(np.roll(turns, 1, axis=-1))

    def coordinates(self, anchors: Anchors) -> tuple[list[Scalar], list[Scalar]]:
        turn, spin = stored(anchors.turn), anchors.child_rot.unrotate(anchors.ang)
        # Brax turns the spin of a hinge on the world once more.
        x, y, z = turn.unrotate(spin) if self.is_root else spin
        return self._angles(turn), [x, y, times(z, self._handedness)][: len(self.dofs)]

    def _angles(self, turn: Quat) -> list[Scalar]:
        x, y, z = turn.axes()
        angles = [arctan2(-z.y, z.z)]
        if len(self.dofs) > 1:
            angles.append(arctan2(z.x, jnp.sqrt(x.x**2 + y.x**2)))
        if len(self.dofs) > 2:
            angles.append(arctan2(times(-y.x, self._handedness), x.x))
        return angles

    def _resist(self, anchors: Anchors, pull: Vec, drives: list[Scalar]) -> tuple[Vec, Vec]:
        turn = stored(anchors.turn)
        x, y, z = turn.axes()
        twist = combine([X, y, z * self._handedness], self._limited(drives, self._angles(turn)))
        if len(self.dofs) == 1:
            twist -= X.cross(x) * self._stiffness
        if len(self.dofs) == 2:
            level = Vec(0.0, y.y, y.z)
            twist -= level.cross(y) * (self._limit_stiffness / level.norm())
        return pull, twist


class Slides(_Springs):
    def __init__(self, system: System, links: np.ndarray) -> None:
        super().__init__(system, links)
        self._axes = [Vec.constant(system.dof.motion.vel[dof]) for dof in self.dofs]

    def coordinates(self, anchors: Anchors) -> tuple[list[Scalar], list[Scalar]]:
        axes = [anchors.parent_rot.rotate(axis) for axis in self._axes]
        return [axis.dot(anchors.gap) for axis in axes], [axis.dot(anchors.vel) for axis in axes]

    def _resist(self, anchors: Anchors, pull: Vec, drives: list[Scalar]) -> tuple[Vec, Vec]:
        axes = [anchors.parent_rot.rotate(axis) for axis in self._axes]
        free = combine(axes, (axis.dot(pull) for axis in axes))
        force = pull - free + combine(axes, self._limited(drives, self.coordinates(anchors)[0]))
        # Which of its axes Brax holds straight, and how stiffly, depends on the number of slides.
        holds = {1: (self._stiffness, self._stiffness, 0.0), 2: (0.0, self._limit_stiffness, self._stiffness)}
        bends = [turned.cross(axis) for turned, axis in zip(anchors.turn.axes(), (X, Y, Z), strict=True)]
        return force, combine(bends, holds.get(len(axes), ZERO))


def group_joints(system: System) -> list[Joints]:
    groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for link, (dofs, parent) in enumerate(zip(system.link_types, system.link_parents, strict=True)):
        motion = system.dof.motion
        turns, slides = (axes[dofs_of(system, link)].any() for axes in (motion.ang, motion.vel))
        if dofs != "f" and turns and slides:
            raise Unsupported(f"the joint of {system.link_names[link] or link!r} both slides and turns")
        groups[Joints if dofs == "f" else Hinges if turns else Slides, dofs, parent < 0].append(link)
    return [kind(system, np.array(links)) for (kind, *_), links in groups.items()]


def dofs_of(system: System, link: int, free_size: int = 6) -> np.ndarray:
    """The link's indices into qd; into q with a `free_size` of 7."""
    sizes = [free_size if kind == "f" else int(kind) for kind in system.link_types]
    return sum(sizes[:link]) + np.arange(sizes[link])


def _across(axis: np.ndarray) -> np.ndarray:
    """The direction from which Brax measures a single hinge's angle."""
    towards = np.eye(3)[1 if abs(axis[1]) < 0.5 else 2]
    across = towards - axis * (axis @ towards)
    return across / np.linalg.norm(across)


def forward_kinematics(system: System, q: Scalar, qd: Scalar) -> list[Links]:
    """Each link's origin, not its centre of mass, from q [q_size, envs] and qd. Orientations are not normalised."""
    placed: list[Links] = []
    for link, parent_index in enumerate(system.link_parents):
        own, joint_pos = _joint_motion(system, link, q, qd), Vec.constant(system.link.joint.pos[link])
        placing = Quat.constant(system.link.transform.rot[link])
        offset = placing.rotate(own.pos + joint_pos - own.rot.rotate(joint_pos))
        parent = placed[parent_index] if parent_index >= 0 else WORLD
        arm = parent.rot.rotate(Vec.constant(system.link.transform.pos[link]) + offset)
        arm, rot = stored((arm, parent.rot @ (placing @ own.rot)))
        vel = parent.vel + parent.ang.cross(arm) + parent.rot.rotate(own.vel)
        placed.append(Links(parent.pos + arm, rot, *stored((vel, parent.ang + rot.rotate(own.ang)))))
    return placed


def _joint_motion(system: System, link: int, q: Scalar, qd: Scalar) -> Links:
    dofs = dofs_of(system, link)
    positions, speeds = [rows(q, [i]) for i in dofs_of(system, link, 7)], [rows(qd, [i]) for i in dofs]
    if system.link_types[link] == "f":
        return Links(Vec(*positions[:3]), Quat(*positions[3:]), Vec(*speeds[:3]), Vec(*speeds[3:]))
    total = WORLD
    for number, (dof, position, speed) in enumerate(zip(dofs, positions, speeds, strict=True)):
        hinge, slide = Vec.constant(system.dof.motion.ang[dof]), Vec.constant(system.dof.motion.vel[dof])
        cosine = jnp.cos(position / 2)
        # Brax normalises a slide's quaternion (cos, 0, 0, 0), which leaves the cosine's sign.
        turn = Quat(cosine, *hinge * jnp.sin(position / 2)) if slide == ZERO else Quat(jnp.sign(cosine), *ZERO)
        spin = turn.rotate(hinge * speed) if number else hinge * speed
        total = Links(total.pos + slide * position, total.rot @ turn, total.vel + slide * speed, total.ang + spin)
    return total
