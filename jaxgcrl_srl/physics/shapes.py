"""Which shapes of a system can touch, sorted into groups that are each tested in one pass."""

import functools
from collections import defaultdict
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.base import System
from mujoco.mjx._src.collision_driver import geom_pairs

from .boxes import Touch, capsule_touches, sphere_touch
from .vectors import Links, Quat, Scalar, Unsupported, Vec, X, Z, constant, rows, stored

_PLANE, _SPHERE, _CAPSULE, _BOX = (
    int(getattr(mujoco.mjtGeom, f"mjGEOM_{name}")) for name in ("PLANE", "SPHERE", "CAPSULE", "BOX")
)
_CELLS_AT_A_CORNER = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Group(Protocol):
    """Pairs of shapes, one to a row. A touch's normal is the way in which the first is pushed."""

    first: np.ndarray
    second: np.ndarray
    """Geoms."""

    def may_touch(self, links: Links) -> jax.Array | bool:
        """False only if no pair touches in any environment. Much cheaper than `touches`."""

    def touches(self, links: Links) -> tuple[Touch, ...]:
        """One or two for each pair."""


class _Limbs:
    """Spheres, or capsules, on the robot's links."""

    def __init__(self, system: System, geoms: np.ndarray) -> None:
        self._links = system.geom_bodyid[geoms] - 1
        self.are_capsules = bool(system.geom_type[geoms[0]] == _CAPSULE)
        half_length = system.geom_size[geoms, 1] * self.are_capsules
        self.radius, self.reach = (constant(system.geom_size[geoms, 0] + extra) for extra in (0, half_length))
        self._centre = Vec.constant(system.geom_pos[geoms] - system.link.inertia.transform.pos[self._links])
        self._arm = Quat.constant(system.geom_quat[geoms]).rotate(Z * constant(half_length))

    def centre(self, links: Links) -> Vec:
        return stored(rows(links.pos, self._links) + rows(links.rot, self._links).rotate(self._centre))

    def arm(self, links: Links) -> Vec:
        """From the centre to one end of a capsule's axis."""
        return stored(rows(links.rot, self._links).rotate(self._arm))


class OnPlanes:
    def __init__(self, system: System, limbs: np.ndarray, planes: np.ndarray) -> None:
        self.first, self.second, self._limbs = limbs, planes, _Limbs(system, limbs)
        self._normal = Quat.constant(system.geom_quat[planes]).rotate(Z)
        self._origin = Vec.constant(system.geom_pos[planes])

    def may_touch(self, links: Links) -> bool:
        return True

    def touches(self, links: Links) -> tuple[Touch, ...]:
        centre, arm, radius = self._limbs.centre(links), self._limbs.arm(links), self._limbs.radius
        cores = (centre + arm, centre - arm) if self._limbs.are_capsules else (centre,)
        depths = [radius - (core - self._origin).dot(self._normal) for core in cores]
        return tuple(
            Touch(depth, core + self._normal * (depth / 2 - radius), self._normal)
            for core, depth in zip(cores, depths, strict=True)
        )


class AmongLimbs:
    """MJX's order: a sphere comes before a capsule."""

    def __init__(self, system: System, first: np.ndarray, second: np.ndarray) -> None:
        self.first, self.second = first, second
        # A limb is in many pairs, and is placed once.
        self._sides = [np.unique(geoms, return_inverse=True) for geoms in (first, second)]
        self._limbs = [_Limbs(system, geoms) for geoms, _ in self._sides]

    def _placed(self, links: Links) -> list[tuple[Vec, Vec, Scalar, Scalar]]:
        return [
            rows((limbs.centre(links), limbs.arm(links), limbs.radius, limbs.reach), index)
            for limbs, (_, index) in zip(self._limbs, self._sides, strict=True)
        ]

    def may_touch(self, links: Links) -> jax.Array:
        (one, _, _, reach), (other, _, _, other_reach) = self._placed(links)
        return _any((one - other).dot(one - other) < (reach + other_reach) ** 2)

    def touches(self, links: Links) -> tuple[Touch, ...]:
        (one, arm, radius, _), (other, other_arm, other_radius, _) = self._placed(links)
        if self._limbs[0].are_capsules:
            one, other = stored(_nearest_on_both(one, arm, other, other_arm))
        elif self._limbs[1].are_capsules:
            other = stored(_nearest_on_axis(other, other_arm, one))
        distance = (one - other).norm()
        normal = (one - other) * (1 / jnp.maximum(distance, 1e-20)) - X * (distance == 0)
        depth = radius + other_radius - distance
        return (Touch(depth, one + normal * (depth / 2 - radius), normal),)


def _nearest_on_axis(centre: Vec, arm: Vec, point: Vec) -> Vec:
    start, span = centre - arm, arm * 2.0
    return start + span * jnp.clip((point - start).dot(span) / (span.dot(span) + 1e-6), 0, 1)


def _nearest_on_both(a: Vec, a_arm: Vec, b: Vec, b_arm: Vec) -> tuple[Vec, Vec]:
    """As MJX finds them: the nearest points of the two lines, cut to the capsules, and then one of them improved."""
    a_length, b_length = a_arm.norm(), b_arm.norm()
    a_way, b_way = a_arm * (1 / a_length), b_arm * (1 / b_length)
    cosine, a_ahead, b_ahead = a_way.dot(b_way), a_way.dot(a - b), b_way.dot(a - b)
    along_a = (cosine * b_ahead - a_ahead) / (1 - cosine**2 + 1e-6)
    on_a = stored(a + a_way * jnp.clip(along_a, -a_length, a_length))
    on_b = stored(b + b_way * jnp.clip(b_ahead + along_a * cosine, -b_length, b_length))
    new_a, new_b = stored((_nearest_on_axis(a, a_arm, on_b), _nearest_on_axis(b, b_arm, on_a)))
    moves_a = (new_a - on_b).norm() < (new_b - on_a).norm()
    return jax.tree.map(functools.partial(jnp.where, moves_a), (new_a, on_b), (on_a, new_b))


class _Grid(NamedTuple):
    """Equal boxes on a square grid."""

    origin: list[float]
    """The centre of cell (0, 0)."""
    half_size: list[float]
    corners: np.ndarray
    """For the corner between cells (i, j) and (i + 1, j + 1), one bit for each of its four cells that is a wall."""

    @classmethod
    def of(cls, system: System, boxes: np.ndarray) -> "_Grid":
        size, places = system.geom_size[boxes[0]].astype(float), system.geom_pos[boxes].astype(float)
        # Two rings of free cells stand for all the ground outside.
        origin = places.min(axis=0) - 4 * size * [1, 1, 0]
        cells = (places - origin) / (2 * size)
        shared = (system.geom_size, system.geom_friction, system.elasticity)
        alike = all((values[boxes] == values[boxes[0]]).all() for values in shared) and size[0] == size[1]
        # A place is rounded to float32, so its error grows with its index.
        index = np.round(cells).astype(int)
        on_grid = np.allclose(cells, index, rtol=3e-7, atol=1e-5) and not index[:, 2].any() and index.max() < 1000
        if not (alike and on_grid and len(np.unique(index, axis=0)) == len(boxes)):
            raise Unsupported("its boxes are not equal walls on a grid")
        if not np.allclose(system.geom_quat[boxes], [1, 0, 0, 0]):
            raise Unsupported("a box is turned")
        walls = np.zeros(index.max(axis=0)[:2] + 3, dtype=np.int32)
        walls[index[:, 0], index[:, 1]] = 1
        bits = (np.roll(walls, -cell, axis=(0, 1)) << bit for bit, cell in enumerate(_CELLS_AT_A_CORNER))
        return cls(origin.tolist(), size.tolist(), np.sum(list(bits), axis=0, dtype=np.int32)[:-1, :-1])

    def locate(self, centre: Vec) -> tuple[list[jax.Array], jax.Array]:
        """(the centre in x and y of the first cell at the nearest corner, that corner's bits)."""
        side, (_, columns) = 2 * self.half_size[0], self.corners.shape
        cell = [jnp.floor((centre[i] - self.origin[i]) / side) for i in range(2)]
        row, column = (jnp.clip(cell[i], 0, self.corners.shape[i] - 1) for i in range(2))
        bits = jnp.take(self.corners.ravel(), (row * columns + column).astype(jnp.int32), mode="clip")
        return [self.origin[i] + cell[i] * side for i in range(2)], bits


class AtWalls:
    """A limb that reaches less than half a cell can touch only the four cells at its nearest corner of the grid."""

    def __init__(self, system: System, limbs: np.ndarray, boxes: np.ndarray) -> None:
        walls, geoms = np.unique(boxes), np.unique(limbs)
        if len(limbs) != len(walls) * len(geoms):
            raise Unsupported("a limb collides with some boxes and not with others")
        self._grid, self._limbs = _Grid.of(system, walls), _Limbs(system, geoms)
        room = min(self._grid.half_size) if self._limbs.are_capsules else self._grid.half_size[0]
        if np.max(self._limbs.reach) >= room:
            raise Unsupported("its walls are smaller than a limb")
        self._limb_of_row, self._cell_of_row = np.divmod(np.arange(4 * len(geoms)), 4)
        self.first, self.second = geoms[self._limb_of_row], np.full(4 * len(geoms), walls[0])

    def may_touch(self, links: Links) -> jax.Array:
        centre, half = self._limbs.centre(links), self._grid.half_size[0]
        first_cell, bits = self._grid.locate(centre)
        past_corner = [centre[i] - first_cell[i] - half for i in range(2)]
        near = jnp.array(False)
        for bit, cell in enumerate(_CELLS_AT_A_CORNER):
            x, y = (jnp.maximum(-past_corner[i] if cell[i] else past_corner[i], 0) for i in range(2))
            near |= (bits & (1 << bit) > 0) & (x**2 + y**2 < self._limbs.reach**2)
        return _any(near)

    def touches(self, links: Links) -> tuple[Touch, ...]:
        limbs, half_size, centre = self._limbs, self._grid.half_size, self._limbs.centre(links)
        first_cell, bits = self._grid.locate(centre)
        placed = centre, limbs.arm(links), limbs.radius, stored(first_cell), stored(bits.astype(float))
        centre, arm, radius, first_cell, bits = rows(placed, self._limb_of_row)
        is_wall = bits.astype(jnp.int32) & (1 << self._cell_of_row[:, None]) > 0
        shifts = _CELLS_AT_A_CORNER[self._cell_of_row] * 2 * half_size[0]
        box = Vec(first_cell[0] + constant(shifts[:, 0]), first_cell[1] + constant(shifts[:, 1]), self._grid.origin[2])
        offset = stored(centre - box)
        mirror, local = [jnp.where(part < 0, -1.0, 1.0) for part in offset], [abs(part) for part in offset]

        def mirrored(vector: Any) -> Vec:
            return Vec(*(sign * part for sign, part in zip(mirror, vector, strict=True)))

        found: tuple[Touch, ...] = (
            capsule_touches(local, stored(mirrored(arm)), radius, half_size)
            if limbs.are_capsules
            else (sphere_touch(local, radius, half_size),)
        )
        return tuple(
            Touch(jnp.where(is_wall, touch.depth, -1.0), box + mirrored(touch.point), mirrored(touch.normal))
            for touch in found
        )


def _any(flags: jax.Array) -> jax.Array:
    """Rows first, which vectorises; XLA's reductions take one number at a time."""
    return functools.reduce(jnp.logical_or, list(flags)).any()


def friction(system: System, first: int, second: int, pair: int) -> float:
    """MuJoCo's rule: that of the explicit `pair`, or where this is −1 the larger of the two geoms'."""
    if pair >= 0:
        return float(max(system.pair_friction[pair, 0], mujoco.mjMINVAL))
    return float(max(system.geom_friction[first, 0], system.geom_friction[second, 0]))


def group_shapes(system: System) -> list[Group]:
    model = system.mj_model
    limits = {"max_contact_points", "max_geom_pairs"} & {model.numeric(i).name for i in range(model.nnumeric)}
    if any(model.numeric(name).data[0] > -1 for name in limits):
        raise Unsupported("it limits the number of contacts")
    if int(system.opt.disableflags) & int(mujoco.mjtDisableBit.mjDSBL_CONTACT):
        return []
    frictions: dict[int, set[float]] = defaultdict(set)
    pairs: dict[tuple[Any, ...], list[tuple[int, int]]] = defaultdict(list)
    for first, second, pair in geom_pairs(system):
        if system.geom_type[first] == _PLANE:
            first, second = second, first
        shapes = int(system.geom_type[first]), int(system.geom_type[second])
        moving = bool(system.geom_bodyid[first]), bool(system.geom_bodyid[second])
        kinds = {(_PLANE, False): OnPlanes, (_BOX, False): AtWalls, (_SPHERE, True): AmongLimbs}
        kind = (kinds | {(_CAPSULE, True): AmongLimbs}).get((shapes[1], moving[1]))
        if kind is None or shapes[0] not in (_SPHERE, _CAPSULE) or not moving[0]:
            names = (mujoco.mjtGeom(shape).name.removeprefix("mjGEOM_").lower() for shape in shapes)
            raise Unsupported("it has contacts between a {} and a {} that are not supported".format(*names))
        pairs[kind, shapes].append((first, second))
        if kind is AtWalls:
            frictions[first].add(friction(system, first, second, pair))
    if any(len(own) > 1 for own in frictions.values()):
        raise Unsupported("its walls differ in friction")
    return [kind(system, *np.array(geoms).T) for (kind, _), geoms in pairs.items()]
