"""Brax's spring pipeline, given the contacts of each limb with the walls next to it."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax import base, contact, math
from brax.spring import collisions, pipeline

from ...upstream.rebinding import rebound
from ..layouts import WALL, Layout
from .geometry import Touch, capsule_touches, sphere_touch

_SPHERE, _CAPSULE = int(mujoco.mjtGeom.mjGEOM_SPHERE), int(mujoco.mjtGeom.mjGEOM_CAPSULE)
_CELLS_AT_A_CORNER = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Contacts(NamedTuple):
    """The fields of Brax's Contact that its spring pipeline reads, under their names there."""

    dist: jax.Array
    pos: jax.Array
    frame: jax.Array
    friction: jax.Array
    elasticity: jax.Array
    link_idx: tuple[jax.Array, jax.Array]


class NearWallPipeline:
    """Stands in for `brax.spring.pipeline` in a maze. The system keeps all its walls, so renders show them."""

    init = staticmethod(pipeline.init)

    def __init__(self, system: base.System, open_system: base.System, layout: Layout, scale: float) -> None:
        """`open_system` is `system` without its walls: Brax finds the contacts with the floor and the ball in it."""
        model = system.mj_model
        is_wall = np.array([model.geom(i).name.startswith("block_") for i in range(model.ngeom)])
        collides = (model.geom_contype | model.geom_conaffinity) & 1 == 1
        limbs = np.flatnonzero(collides & (model.geom_bodyid > 0))
        self._limbs = {shape: limbs[model.geom_type[limbs] == shape] for shape in set(model.geom_type[limbs])}
        self._model, self._open_system, self._scale = model, open_system, scale
        self._wall, self._not_walls = int(np.argmax(is_wall)), np.flatnonzero(~is_wall)
        # A border of free cells stands for all the ground outside the maze.
        self._walls = np.pad([[cell == WALL for cell in row] for row in layout.rows], 1)
        resolve = rebound(collisions.resolve, contact=SimpleNamespace(get=self.contacts))
        self.step = rebound(pipeline.step, collisions=SimpleNamespace(resolve=resolve))

    def is_exact(self) -> bool:
        """Whether every limb is small enough, beside a wall, for the shortcuts of `geometry` to hold."""
        half_size = self._model.geom_size[self._wall]
        room = {_SPHERE: half_size[0], _CAPSULE: half_size.min()}
        return all(self._model.geom_rbound[geoms].max() < room.get(shape, 0) for shape, geoms in self._limbs.items())

    def contacts(self, system: base.System, links: base.Transform) -> Contacts:
        found = [self._wall_contacts(system, links, shape) for shape in sorted(self._limbs)]
        per_geom = ("geom_pos", "geom_quat", "geom_size", "geom_friction", "elasticity")
        open_system = self._open_system.replace(**{name: getattr(system, name)[self._not_walls] for name in per_geom})
        rest = contact.get(open_system, links)
        if rest is not None:
            frame, friction = rest.frame[:, :1], rest.friction[:, :1]
            found.append(Contacts(rest.dist, rest.pos, frame, friction, rest.elasticity, rest.link_idx))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    def _wall_contacts(self, system: base.System, links: base.Transform, shape: int) -> Contacts:
        limbs = self._limbs[shape]
        geoms = np.repeat(limbs, len(_CELLS_AT_A_CORNER))
        centre, arm = self._placed(system, links, limbs)
        box, is_wall = self._boxes_near(centre)
        half_size = [float(size) for size in self._model.geom_size[self._wall]]
        mirror = [jnp.where(centre[i] < box[i], -1.0, 1.0) for i in range(3)]
        local, radius = [jnp.abs(centre[i] - box[i]) for i in range(3)], system.geom_size[geoms, 0]
        touches: tuple[Touch, ...]
        if shape == _SPHERE:
            touches = (sphere_touch(local, radius, half_size),)
        else:
            touches = capsule_touches(local, [mirror[i] * arm[i] for i in range(3)], radius, half_size)
        geoms = np.tile(geoms, len(touches))
        return Contacts(
            dist=jnp.concatenate([jnp.where(is_wall, -touch.depth, 1.0) for touch in touches]),
            pos=_stacked([[box[i] + mirror[i] * touch.point[i] for i in range(3)] for touch in touches]),
            frame=_stacked([[-mirror[i] * touch.normal[i] for i in range(3)] for touch in touches])[:, None],
            friction=jnp.maximum(system.geom_friction[geoms, :1], system.geom_friction[self._wall, 0]),
            elasticity=(system.elasticity[geoms] + system.elasticity[self._wall]) / 2,
            link_idx=(jnp.asarray(self._model.geom_bodyid[geoms] - 1), jnp.full(len(geoms), -1)),
        )

    def _placed(self, system: base.System, links: base.Transform, limbs: np.ndarray) -> tuple[jax.Array, jax.Array]:
        """Each limb's centre, and the way from there to a capsule's end, once for each cell: [3, 4·limbs] each."""
        link, rotate = self._model.geom_bodyid[limbs] - 1, jax.vmap(math.rotate)
        centre = links.pos[link] + rotate(system.geom_pos[limbs], links.rot[link])
        upright = jnp.array([0.0, 0.0, 1.0]) * system.geom_size[limbs, 1:2]
        arm = rotate(rotate(upright, system.geom_quat[limbs]), links.rot[link])
        # Repeated by a matrix product, which XLA computes once. It would redo the rotations for each use of a repeat.
        repeat = np.repeat(np.eye(len(limbs), dtype=np.float32), len(_CELLS_AT_A_CORNER), axis=1)
        both = jnp.matmul(jnp.concatenate([centre, arm], axis=1).T, repeat, precision="highest")
        return both[:3], both[3:]

    def _boxes_near(self, centre: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """The centres of the four cells at each limb's nearest grid corner, and which of them are walls."""
        cells = np.resize(_CELLS_AT_A_CORNER, (centre.shape[1], 2))
        row, column = (jnp.floor(centre[i] / self._scale) + cells[:, i] for i in range(2))
        is_wall = jnp.asarray(self._walls)[
            jnp.clip(row + 1, 0, self._walls.shape[0] - 1).astype(int),
            jnp.clip(column + 1, 0, self._walls.shape[1] - 1).astype(int),
        ]
        return [row * self._scale, column * self._scale, jnp.float32(self._model.geom_pos[self._wall, 2])], is_wall


def _stacked(vectors: list[list[jax.Array]]) -> jax.Array:
    return jnp.concatenate([jnp.stack(vector, axis=-1) for vector in vectors])
