"""The map of landmarks, on a U-shaped corridor whose routes are known."""

import jax
import numpy as np
import pytest

from jaxgcrl_srl.data.landmarks import build_map, empty_map, planned_route, waypoint, within_reach


def is_free(points):
    x, y = points.T
    return (x > 0) & (x < 12) & (y > 0) & (y < 12) & ~((x > 4) & (x < 8) & (y < 8))


@pytest.fixture(scope="module")
def corridor():
    random = np.random.default_rng(0)
    starts = random.uniform(0, 12, (12_000, 2))
    moves = starts[:, None] + np.cumsum(random.normal(0, 0.3, (len(starts), 8, 2)), axis=1)
    # A fast robot gets right round the wall within one move.
    starts[-1], moves[-1] = (3, 5), [(3, 7), (3.5, 8.5), (5, 9), (7, 9), (8.5, 8.5), (9, 7), (9, 6), (9, 5)]
    kept = is_free(starts) & is_free(moves).all(axis=0)
    return jax.jit(build_map, static_argnums=2)(starts[kept], moves[kept], 128, 2.0)


def test_following_the_waypoints_leads_round_the_wall_with_room_and_no_detour(corridor):
    position, goal, toward = np.array([2.0, 1.0]), np.array([10.0, 1.0]), jax.jit(waypoint)
    path = []
    while np.linalg.norm(position - goal) > 0.1 and len(path) < 400:
        way = np.asarray(toward(corridor, position, goal)) - position
        position = position + 0.1 * way / np.linalg.norm(way)
        path.append(position)
    along_the_wall, along_the_middle = 2 * np.hypot(2, 7) + 4, 9 + 8 + 9
    assert along_the_wall < 0.1 * len(path) < along_the_middle
    assert is_free(np.array(path)).all()
    assert np.linalg.norm(np.array(path)[:, None] - [(4, 8), (8, 8)], axis=-1).min() > 0.5


def test_a_near_goal_and_any_goal_on_an_empty_map_are_headed_for_directly(corridor):
    np.testing.assert_array_equal(waypoint(corridor, np.array([2.0, 1]), np.array([2.5, 1.5])), [2.5, 1.5])
    np.testing.assert_array_equal(waypoint(empty_map(4, 2), np.zeros((3, 2)), np.full((3, 2), 9.0)), np.full((3, 2), 9))


def test_a_planned_route_goes_round_the_wall_and_one_on_an_empty_map_is_straight(corridor):
    start, goal = np.array([2.0, 1.0]), np.array([10.0, 1.0])
    route = planned_route(corridor, start, goal)
    np.testing.assert_array_equal(route[[0, 1, -1]], [start, waypoint(corridor, start, goal), goal])
    assert is_free(np.linspace(route[:-1], route[1:], 10).reshape(-1, 2)).all()
    np.testing.assert_array_equal(planned_route(empty_map(4, 2), start, goal), [start, goal])


def test_only_a_goal_beyond_reach_is_drawn_nearer():
    goals = np.array([[7.0, 9], [2, 1], [1, 1]])
    np.testing.assert_allclose(within_reach(np.ones(2), goals, 5.0), [[4, 5], [2, 1], [1, 1]])
