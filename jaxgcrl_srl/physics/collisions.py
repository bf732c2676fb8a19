"""Contacts as impulses, with friction. A link gets the mean of the impulses that act on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from brax.base import System

from .boxes import Touch
from .shapes import Group, friction
from .vectors import ZERO, Links, Scalar, Vec, constant, filled, on_cpu, plus, rows, stored, sum_by_link, times


class Impulses(NamedTuple):
    """Summed over contacts."""

    linear: Vec = ZERO
    angular: Vec = ZERO
    number: Scalar = 0.0

    def joined(self, other: "Impulses") -> "Impulses":
        return jax.tree.map(plus, self, other)


class Collisions:
    """The impulses of one group of shapes."""

    def __init__(self, system: System, group: Group, masses: np.ndarray) -> None:
        self._group, self._link_count = group, len(masses)
        sides = (system.geom_bodyid[geoms] - 1 for geoms in (group.first, group.second))
        self._sides = [links for links in sides if links[0] >= 0]
        self._inverse_mass = constant(sum(1 / masses[links] for links in self._sides))
        self._bounce = constant(1 + (system.elasticity[group.first] + system.elasticity[group.second]) / 2)
        explicit = {
            frozenset(geoms): pair for pair, geoms in enumerate(zip(system.pair_geom1, system.pair_geom2, strict=True))
        }
        pairs = zip(group.first, group.second, strict=True)
        self._friction = constant([friction(system, *geoms, explicit.get(frozenset(geoms), -1)) for geoms in pairs])
        self._push_out_rate = float(system.baumgarte_erp / system.opt.timestep)

    def add(self, total: Impulses, links: Links, inverse_inertia: Scalar) -> Impulses:
        """`inverse_inertia` has one number for each link."""

        def add(total: Impulses) -> Impulses:
            for touch in self._group.touches(links):
                total = total.joined(self._resolve(stored(touch), links, inverse_inertia))
            return filled(total, links.pos.x.shape)

        # A GPU would have to wait for the host at each branch.
        may_touch = self._group.may_touch(links) if on_cpu() else True
        if may_touch is True:
            return add(total)
        return jax.lax.cond(may_touch, add, lambda total: total, filled(total, links.pos.x.shape))

    def _resolve(self, touch: Touch, links: Links, inverse_inertia: Scalar) -> Impulses:
        bodies = [rows(links, side) for side in self._sides]
        arms = stored([Vec(*touch.point) - body.pos for body in bodies])
        speeds = [body.vel + body.ang.cross(arm) for body, arm in zip(bodies, arms, strict=True)]

        def inverse_mass(direction: Vec) -> Scalar:
            turns = (arm.cross(direction) for arm in arms)
            inertias = (rows(inverse_inertia, side) for side in self._sides)
            return plus(
                self._inverse_mass, *(times(i, turn.dot(turn)) for i, turn in zip(inertias, turns, strict=True))
            )

        normal, relative = Vec(*touch.normal), stored(speeds[0] - speeds[1] if len(speeds) > 1 else speeds[0])
        parting = stored(normal.dot(relative))
        push = (self._push_out_rate * touch.depth - times(self._bounce, parting)) / inverse_mass(normal)
        acts = (touch.depth > 0) & (parting < 0) & (push > 0)
        sliding = relative - normal * parting
        slide_speed = sliding.norm()
        direction = Vec(*(part / (1e-6 + slide_speed) for part in sliding))
        drag = jnp.minimum(slide_speed / inverse_mass(direction), times(self._friction, push))
        count, drag = stored((acts.astype(float), jnp.where(slide_speed > 1e-3, drag, 0.0)))
        impulse = stored(Vec(*(jnp.where(count > 0, part, 0.0) for part in normal * push - direction * drag)))
        total = Impulses()
        for side, arm, linear in zip(self._sides, arms, (impulse, -impulse), strict=False):
            total = total.joined(
                sum_by_link(Impulses(linear, stored(arm.cross(linear)), count), side, self._link_count)
            )
        return total
