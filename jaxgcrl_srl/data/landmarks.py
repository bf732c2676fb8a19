"""A map of the goal space, made from the agent's own replay buffer, and shortest routes on it.

Searching a graph of stored states is from Eysenbach et al. (SoRB, arXiv 1906.05253), and landmarks by farthest-point
sampling from Huang et al. (arXiv 1908.05451). They take the edges from a critic. Here two landmarks are joined if the
agent has in fact moved from one to the other, so no edge passes through a wall that the critic has not noticed.
"""

import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.registry import EnvSpec
from ..envs.task import Task
from .replay import ReplayBuffer

log = logging.getLogger(__name__)

OTHER_WORLD = (
    "the agent follows a map of landmarks that it made in the training environment, and this is another, so the map "
    "may lead it astray. To study transfer, train without landmarks, as docs/backup.md shows."
)
Map = dict[str, Any]
"""`positions` [M, G], and `waypoints` [M, M]: from landmark i toward landmark j, the landmark to head for."""

_MOVES_FOR_A_LANDMARK, _STEPS_IN_A_MOVE, _RADII_PAST_A_LANDMARK = 128, 8, 4.0
_DIRECT, _NO_ROUTE = -1, 1e9
_CANDIDATES_FOR_A_LANDMARK = 32
# A waypoint must be far enough to have a direction, however coarse the map is.
_LEAST_SPACINGS_AHEAD = 2.5
_NEIGHBOURHOOD, _COST_OF_EDGINESS = 4.0, 4.0
# Below 1, so that of the landmarks on the shortest route the farthest wins.
_WEIGHT_OF_THE_WAY_THERE = 0.8


def empty_map(count: int, goal_size: int) -> Map:
    return {"positions": jnp.zeros((count, goal_size)), "waypoints": jnp.full((count, count), _DIRECT, jnp.int32)}


def extent(landmarks: Map) -> jax.Array:
    """How much of the goal space the map spans, as the variance of its landmarks. An empty map has 0."""
    return landmarks["positions"].var(axis=0).sum()


def sample_moves(task: Task, replay: ReplayBuffer, key: jax.Array, count: int, devices: int) -> tuple[jax.Array, ...]:
    """One device's share of the starts and moves for a map of `count` landmarks."""
    steps = replay.sample(task, key, _MOVES_FOR_A_LANDMARK * count // devices)
    return task.achieved(steps.state), replay.future(steps, 1 + jnp.arange(_STEPS_IN_A_MOVE)[None])


def frontier_goals(landmarks: Map, key: jax.Array, goals: jax.Array, radius: float) -> jax.Array:
    """Half of the goals give way to one near a random landmark. Those cover the map evenly, so its edges move out."""
    choice_key, landmark_key, noise_key = jax.random.split(key, 3)
    near = jax.random.choice(landmark_key, landmarks["positions"], goals.shape[:1])
    near += _RADII_PAST_A_LANDMARK * radius * jax.random.normal(noise_key, near.shape)
    return jnp.where(jax.random.bernoulli(choice_key, 0.5, (len(near), 1)), near, goals)


def build_map(starts: jax.Array, moves: jax.Array, count: int, ahead: float) -> Map:
    """From observed starts [n, G] and the next steps of each, [n, steps, G]. Waypoints lie up to `ahead` on a route."""
    seeds, spacing = _farthest_points(starts[: _CANDIDATES_FOR_A_LANDMARK * count], count)
    reach = jnp.maximum(ahead, _LEAST_SPACINGS_AHEAD * spacing)
    first, last = _nearest(starts, seeds), _nearest(_last_within(starts, moves, reach / 2), seeds)
    # The mean of a landmark's points lies farther from the walls than the farthest point does.
    positions = jax.lax.map(lambda one: _mean(starts, first == one[0], one[1]), (jnp.arange(count), seeds))
    joined = jnp.eye(count, dtype=bool).at[first, last].set(True)
    lengths = jnp.where(joined | joined.T, jnp.sqrt(_squares(positions, positions)), _NO_ROUTE)
    routes = _shortest_routes(lengths)
    # The straight line to a waypoint cuts corners, so routes keep to the middle of a passage.
    edginess = _edginess(positions, routes < _NEIGHBOURHOOD * spacing) / (spacing + 1e-9)
    costs = _shortest_routes(lengths * (1 + _COST_OF_EDGINESS * (edginess[:, None] + edginess) / 2))

    def from_one(route: jax.Array, cost: jax.Array) -> jax.Array:
        """Only the few landmarks within reach are tried, each for all goals at once."""
        near, penalty = jnp.argsort(route > reach), _WEIGHT_OF_THE_WAY_THERE * cost

        def consider(number: int, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            through = costs[near[number]] + penalty[near[number]]
            return jnp.minimum(through, best[0]), jnp.where(through < best[0], near[number], best[1])

        unknown = jnp.full(count, jnp.inf), jnp.zeros(count, jnp.int32)
        return jax.lax.fori_loop(0, jnp.sum(route <= reach), consider, unknown)[1]

    chosen, is_direct = (
        jax.lax.map(lambda row: from_one(*row), (routes, costs)),
        (routes <= reach) | (routes >= _NO_ROUTE),
    )
    return {"positions": positions, "waypoints": jnp.where(is_direct, _DIRECT, chosen)}


def waypoint(landmarks: Map, position: jax.Array, goal: jax.Array) -> jax.Array:
    """Where to head for now: [..., G] each -> [..., G]. The goal itself, if that is near or has no known route."""
    positions = jnp.asarray(landmarks["positions"])
    chosen = jnp.asarray(landmarks["waypoints"])[_nearest(position, positions), _nearest(goal, positions)]
    return jnp.where(chosen[..., None] == _DIRECT, goal, positions[chosen])


def planned_route(landmarks: Map, start: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """The start, the waypoints of a robot that reached each in turn, and the goal: [points, G]."""
    positions, waypoints = np.asarray(landmarks["positions"]), np.asarray(landmarks["waypoints"])
    here, last = (int(_squares(np.asarray(point), positions).argmin()) for point in (start, goal))
    route: list[int] = []
    while (here := waypoints[here, last]) != _DIRECT and here not in route:
        route.append(here)
    return np.vstack([start, positions[route], goal])


def within_reach(position: jax.Array, goal: jax.Array, reach: float) -> jax.Array:
    """The goal, or the point `reach` toward it. Toward a goal beyond those it was trained on, an actor may not move."""
    distance = jnp.linalg.norm(goal - position, axis=-1, keepdims=True)
    return jnp.where(distance <= reach, goal, position + (goal - position) * reach / jnp.maximum(distance, reach))


def with_map_for(params: dict[str, Any], trained: EnvSpec, played: EnvSpec) -> dict[str, Any]:
    """An agent's parameters for another environment: its map is scaled with the maze. Warns if it cannot fit."""
    if "landmarks" not in params:
        return params
    if trained.world != played.world:
        log.warning(OTHER_WORLD)
    if trained.scale is None or played.scale in (None, trained.scale):
        return params
    log.warning(f"the map of landmarks is scaled from cells of {trained.scale:g} to cells of {played.scale:g}.")
    positions = params["landmarks"]["positions"].copy()
    positions[:, :2] *= played.scale / trained.scale
    return params | {"landmarks": params["landmarks"] | {"positions": positions}}


def _mean(points: jax.Array, chosen: jax.Array, otherwise: jax.Array) -> jax.Array:
    """Of the chosen points. A scatter would do less work, but a GPU adds its floats in another order each time."""
    total = jnp.matmul(points.T, chosen.astype(points.dtype), precision="highest")
    return jnp.where(chosen.any(), total / jnp.maximum(chosen.sum(), 1), otherwise)


def _edginess(positions: jax.Array, are_neighbours: jax.Array) -> jax.Array:
    """How far each landmark is from the mean of its neighbours: near 0 in the open, and large at the map's edge."""
    weights = are_neighbours / jnp.maximum(are_neighbours.sum(axis=1, keepdims=True), 1)
    return jnp.linalg.norm(jnp.sum(weights[..., None] * (positions - positions[:, None]), axis=1), axis=-1)


def _last_within(starts: jax.Array, moves: jax.Array, limit: jax.Array) -> jax.Array:
    """Where each move ends if it is cut at this distance. A fast robot's long move would be an edge across a corner."""
    is_near = jnp.cumprod(jnp.linalg.norm(moves - starts[:, None], axis=-1) <= limit, axis=1)
    return moves[jnp.arange(len(moves)), jnp.maximum(is_near.sum(axis=1) - 1, 0)]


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


def _squares(points: Any, others: Any) -> Any:
    """Squared distances: [..., G], [M, G] -> [..., M]."""
    return sum((points[..., i, None] - others[:, i]) ** 2 for i in range(others.shape[1]))
