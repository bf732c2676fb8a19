"""Near-wall collisions against unmodified JaxGCRL, from states pressed against walls and into corners."""

import jax
import numpy as np
import pytest
from brax import contact
from jaxgcrl.envs.ant_ball_maze import AntBallMaze
from jaxgcrl.envs.ant_maze import AntMaze
from jaxgcrl.envs.humanoid_maze import HumanoidMaze
from jaxgcrl.envs.simple_maze import SimpleMaze

from jaxgcrl_srl import make_env

pytestmark = pytest.mark.slow


def against_walls(env, count, reach):
    """Joint positions and velocities that put the robot, and its ball, at the faces and corners of free cells."""
    random, scale = np.random.default_rng(0), env.maze.scale
    free = np.array([cell for symbol in ".RGB" for cell in env.maze.layout.find(symbol)])

    def places(reach):
        side = random.choice([-1, 1], (count, 2))
        return free[random.integers(len(free), size=count)] * scale + side * (
            scale / 2 - random.uniform(0, reach, (count, 2))
        ), side

    q, qd = np.tile(env.sys.init_q, (count, 1)), np.zeros((count, env.sys.qd_size()))
    q[:, :2], qd[:, :2] = places(reach)
    if env.sys.link_types[0] == "f":
        tilt = np.array([1, 0, 0, 0]) + random.normal(0, 0.4, (count, 4))
        q[:, 3:7] = tilt / np.linalg.norm(tilt, axis=1, keepdims=True)
    if "object" in env.sys.link_names:
        q[:, -4:-2], qd[:, -4:-2] = places(0.7)
    return q.astype(np.float32), qd.astype(np.float32)


@pytest.mark.parametrize(
    ("name", "robot", "scale", "reach"),
    [("ant_big_maze", AntMaze, 4.0, 0.9), ("simple_u_maze", SimpleMaze, 1.6, 0.35)],
)
def test_one_step_equals_unmodified_jaxgcrls(name, robot, scale, reach):
    ours = make_env(name, maze_size_scaling=scale)
    theirs = robot(backend="spring", maze_layout_name=name.partition("_")[2], maze_size_scaling=scale)
    assert ours.maze.near_wall_collisions
    actions = np.random.default_rng(0).uniform(-1, 1, (48, ours.action_size))

    @jax.jit
    @jax.vmap
    def placed(q, qd):
        shapes = jax.eval_shape(ours.reset, jax.random.PRNGKey(0))
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        state = state.replace(pipeline_state=ours.pipeline_init(q, qd))
        found = ours._pipeline.contacts(ours.sys, state.pipeline_state.x)
        return state, ((found.dist < 0) & (found.link_idx[1] == -1)).sum()

    start, touching = placed(*against_walls(ours, 48, reach))
    assert (touching > 0).sum() > 15
    assert (touching > 1).sum() > 5
    fast, slow = (jax.jit(jax.vmap(env.step))(start, actions) for env in (ours, theirs))
    np.testing.assert_allclose(fast.obs, slow.obs, atol=2e-3, rtol=1e-3)
    np.testing.assert_array_equal(fast.done, slow.done)


@pytest.mark.parametrize(
    ("name", "robot", "scale", "reach"),
    [
        ("humanoid_u_maze", HumanoidMaze, 2.0, 0.3),
        ("ant_u_maze", AntMaze, 1.0, 0.5),
        ("ant_ball_u_maze", AntBallMaze, 4.0, 0.8),
    ],
)
def test_the_contacts_are_those_of_unmodified_jaxgcrl(name, robot, scale, reach):
    ours, theirs = make_env(name, maze_size_scaling=scale), robot(maze_layout_name="u_maze", maze_size_scaling=scale)
    assert ours.maze.near_wall_collisions

    @jax.jit
    @jax.vmap
    def both(q, qd):
        links = ours.pipeline_init(q, qd).x
        return [
            (
                c.dist,
                jax.numpy.column_stack([*c.link_idx, c.dist, c.pos, c.frame[:, 0], c.friction[:, 0], c.elasticity]),
            )
            for c in (ours._pipeline.contacts(ours.sys, links), contact.get(theirs.sys, links))
        ]

    (fast_dist, fast), (slow_dist, slow) = jax.device_get(both(*against_walls(ours, 100, reach)))
    assert (slow_dist < 0).sum() > 150
    np.testing.assert_array_equal((fast_dist < 0).sum(axis=1), (slow_dist < 0).sum(axis=1))
    for state in range(100):
        found, expected = fast[state][fast_dist[state] < 0], slow[state][slow_dist[state] < 0]
        if len(found):
            differences = np.abs(found[:, None] - expected[None]).max(axis=-1)
            assert max(differences.min(axis=0).max(), differences.min(axis=1).max()) < 5e-3


@pytest.mark.parametrize(
    "options", [{"maze_size_scaling": 0.8}, {"backend": "positional"}, {"near_wall_collisions": False}]
)
def test_they_step_aside_where_they_would_not_be_exact_or_are_not_wanted(options):
    env = make_env("ant_u_maze", **options)
    assert not env.maze.near_wall_collisions
    assert env._pipeline.__name__ == f"brax.{env.backend}.pipeline"
