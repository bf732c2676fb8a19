"""Spheres and capsules against an axis-aligned box, in closed form, with the contacts that MJX would give.

Everything is in the box's frame, mirrored so that the limb's centre has no negative coordinate. A limb that reaches
less far than the box's half-size can then touch only three faces and the three edges between them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Vector = Sequence[Any]
"""x, y and z as separate arrays, so that the compiler vectorises across limbs and not across three numbers."""

_AXES = range(3)
_APART = -1.0


class Touch(NamedTuple):
    depth: jax.Array
    """How far the limb is inside the box; negative when they are apart."""
    point: Vector
    """Midway between the two surfaces."""
    normal: Vector
    """Out of the box."""


def sphere_touch(centre: Vector, radius: jax.Array, half_size: Vector) -> Touch:
    gaps = [centre[i] - half_size[i] for i in _AXES]
    beyond = [jnp.maximum(gap, 0.0) for gap in gaps]
    outside = jnp.sqrt(_dot(beyond, beyond))
    # A centre that has sunk into the box leaves by the nearest face.
    sunk = outside < 1e-6
    normal = _where(sunk, _largest(gaps), [part / jnp.maximum(outside, 1e-6) for part in beyond])
    return _touch(centre, normal, radius, radius - jnp.where(sunk, _max(gaps), outside))


def capsule_touches(centre: Vector, arm: Vector, radius: jax.Array, half_size: Vector) -> tuple[Touch, Touch]:
    """The capsule runs from centre − arm to centre + arm. It meets a face at two points, or an edge at one."""
    face, first, second = _face_touches(centre, arm, radius, half_size)
    edge = _edge_touch(centre, arm, radius, half_size)
    # MJX's rule: the edge wins unless it is as good as the face, or both ends lie less deep in the face.
    shallowest = jnp.minimum(first.depth, second.depth)
    on_edge = (edge.depth > 0) & ((shallowest <= 0) | (edge.depth < shallowest))
    on_edge &= jnp.abs(_dot(edge.normal, face)) <= 0.99
    return _where(on_edge, edge, first), second._replace(depth=jnp.where(on_edge, _APART, second.depth))


def _face_touches(centre: Vector, arm: Vector, radius: jax.Array, half_size: Vector) -> tuple[Vector, Touch, Touch]:
    """The least penetrated face, and the two ends of the part of the capsule that lies over it."""
    gaps = [centre[i] - jnp.abs(arm[i]) - half_size[i] for i in _AXES]
    face = _largest(gaps)
    low, high, over_face = -jnp.ones_like(gaps[0]), jnp.ones_like(gaps[0]), _max(gaps) < radius
    for i in _AXES:
        side = face[i] == 0
        crossing = (half_size[i] - centre[i]) / jnp.where(arm[i] == 0, 1.0, arm[i])
        low = jnp.where(side & (arm[i] < 0), jnp.maximum(low, crossing), low)
        high = jnp.where(side & (arm[i] > 0), jnp.minimum(high, crossing), high)
        over_face &= ~side | (gaps[i] <= 0)

    def end(along: jax.Array) -> Touch:
        point = _along(centre, arm, along)
        depth = radius + _dot(face, half_size) - _dot(face, point)
        return _touch(point, face, radius, jnp.where(over_face & (low <= high), depth, _APART))

    return face, end(low), end(high)


def _edge_touch(centre: Vector, arm: Vector, radius: jax.Array, half_size: Vector) -> Touch:
    """Against the nearest edge, if the capsule's axis passes outside both of that edge's faces."""
    approaches = [_approach_to_edge(centre, arm, half_size, axis) for axis in _AXES]
    squared, reach, outside = functools.reduce(lambda a, b: _where(b[0] < a[0], b, a), approaches)
    # XLA repeats cheap work for every value that needs it, but never a root or a division. So the search over the
    # edges ends in one of each, and the rest follows from those two.
    distance = jnp.sqrt(jnp.where(outside & (squared >= 1e-6), squared, (radius - _APART) ** 2))
    point = _along(centre, arm, reach / _dot(arm, arm))
    return _touch(
        point, [jnp.maximum(point[i] - half_size[i], 0.0) / distance for i in _AXES], radius, radius - distance
    )


def _approach_to_edge(centre: Vector, arm: Vector, half_size: Vector, axis: int) -> tuple[jax.Array, ...]:
    """(squared distance, arm · the way from the centre to the capsule's nearest point, outside both faces)."""
    i, j = (axis + 1) % 3, (axis + 2) % 3
    towards = [half_size[n] - centre[n] for n in _AXES]
    across = (towards[i] * arm[i] + towards[j] * arm[j]) / (arm[i] ** 2 + arm[j] ** 2 + 1e-12)
    towards[axis] = jnp.minimum(jnp.clip(across, -1.0, 1.0) * arm[axis], towards[axis])
    reach = jnp.clip(_dot(towards, arm), -_dot(arm, arm), _dot(arm, arm))
    offset = [reach / _dot(arm, arm) * arm[n] - towards[n] for n in _AXES]
    return _dot(offset, offset), reach, (offset[i] > 0) & (offset[j] > 0)


def _touch(core: Vector, normal: Vector, radius: jax.Array, depth: jax.Array) -> Touch:
    return Touch(depth, _along(core, normal, depth / 2 - radius), normal)


def _along(start: Vector, direction: Vector, amount: jax.Array) -> Vector:
    return [start[i] + amount * direction[i] for i in _AXES]


def _dot(a: Vector, b: Vector) -> jax.Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _max(vector: Vector) -> jax.Array:
    return functools.reduce(jnp.maximum, vector)


def _largest(vector: Vector) -> Vector:
    """The unit vector along the axis of the largest component."""
    x, y, z = vector
    is_x = (x >= y) & (x >= z)
    is_y = ~is_x & (y >= z)
    return [chosen.astype(x.dtype) for chosen in (is_x, is_y, ~is_x & ~is_y)]


def _where(condition: jax.Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
