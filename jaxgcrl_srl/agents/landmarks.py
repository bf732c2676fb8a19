"""A map of the goal space, made from the agent's own replay buffer, and shortest routes on it.

Searching a graph of stored states is from Eysenbach et al. (SoRB, arXiv 1906.05253), and landmarks by farthest-point
sampling from Huang et al. (arXiv 1908.05451). They take the edges from a critic. Here two landmarks are joined if the
agent has in fact moved from one to the other, so no edge passes through a wall that the critic has not noticed.
"""

from typing import Any

import jax
import jax.numpy as jnp

Map = dict[str, Any]
"""`positions` [M, G], and `waypoints` [M, M]: from landmark i toward landmark j, the landmark to head for."""

_DIRECT, _NO_ROUTE = -1, 1e9
_CANDIDATES_FOR_A_LANDMARK = 32
# A waypoint must be far enough to have a direction, however coarse the map is.
_LEAST_SPACINGS_AHEAD = 2.5
# Below 1, so that of the landmarks on the shortest route the farthest wins.
_WEIGHT_OF_THE_WAY_THERE = 0.8


def empty_map(count: int, goal_size: int) -> Map:
    return {"positions": jnp.zeros((count, goal_size)), "waypoints": jnp.full((count, count), _DIRECT, jnp.int32)}


def build_map(starts: jax.Array, ends: jax.Array, count: int, ahead: float) -> Map:
    """From short moves that were observed, [moves, G] each. Waypoints lie up to `ahead` along the route."""
    seeds, spacing = _farthest_points(starts[: _CANDIDATES_FOR_A_LANDMARK * count], count)
    first, last = _nearest(starts, seeds), _nearest(ends, seeds)
    # The mean of a landmark's points lies farther from the walls than the farthest point does.
    visits = jnp.zeros(count).at[first].add(1.0)[:, None]
    positions = jnp.where(visits > 0, jnp.zeros_like(seeds).at[first].add(starts) / jnp.maximum(visits, 1), seeds)
    joined = jnp.eye(count, dtype=bool).at[first, last].set(True)
    routes = _shortest_routes(jnp.where(joined | joined.T, jnp.sqrt(_squares(positions, positions)), _NO_ROUTE))
    reach = jnp.maximum(ahead, _LEAST_SPACINGS_AHEAD * spacing)

    def from_one(way_there: jax.Array) -> jax.Array:
        costs = routes + _WEIGHT_OF_THE_WAY_THERE * way_there[:, None]
        return jnp.argmin(jnp.where(way_there[:, None] <= reach, costs, jnp.inf), axis=0)

    is_direct = (routes <= reach) | (routes >= _NO_ROUTE)
    return {"positions": positions, "waypoints": jnp.where(is_direct, _DIRECT, jax.lax.map(from_one, routes))}


def waypoint(landmarks: Map, position: jax.Array, goal: jax.Array) -> jax.Array:
    """Where to head for now: [..., G] each -> [..., G]. The goal itself, if that is near or has no known route."""
    positions = jnp.asarray(landmarks["positions"])
    chosen = jnp.asarray(landmarks["waypoints"])[_nearest(position, positions), _nearest(goal, positions)]
    return jnp.where(chosen[..., None] == _DIRECT, goal, positions[chosen])


def _farthest_points(points: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """(points that cover all the others evenly, the farthest that any other is from them)."""

    def add_one(squares: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        farthest = points[jnp.argmax(squares)]
        return jnp.minimum(squares, _squares(farthest, points)), farthest

    squares, chosen = jax.lax.scan(add_one, jnp.full(len(points), jnp.inf), None, count)
    return chosen, jnp.sqrt(squares.max())


def _shortest_routes(edges: jax.Array) -> jax.Array:
    """Floyd and Warshall's algorithm."""
    return jax.lax.fori_loop(0, len(edges), lambda k, best: jnp.minimum(best, best[:, k, None] + best[None, k]), edges)


def _nearest(points: jax.Array, landmarks: jax.Array) -> jax.Array:
    return jnp.argmin(_squares(points, landmarks), axis=-1)


def _squares(points: jax.Array, others: jax.Array) -> Any:
    """Squared distances: [..., G], [M, G] -> [..., M]."""
    return sum((points[..., i, None] - others[:, i]) ** 2 for i in range(others.shape[1]))
