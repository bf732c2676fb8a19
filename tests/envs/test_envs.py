"""Every built-in environment, and its goal test."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.base import Motion, Transform
from flax import struct
from helpers import configured

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.built_in import BUILT_IN_ENVS
from jaxgcrl_srl.envs.layouts import LAYOUTS
from jaxgcrl_srl.envs.registry import env_names, is_maze
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.training.simulator import Simulator

NAMES = [name for name in env_names() if name in BUILT_IN_ENVS]


@struct.dataclass
class Pose:
    """As much of a pipeline's state as JaxGCRL's environments read."""

    q: jax.Array
    qd: jax.Array
    x: Transform
    xd: Motion
    qfrc_actuator: jax.Array
    qpos: jax.Array | None = None


def judged_without_physics(env, name, count=600):
    """Scatters the robot and the goal near each other, and lets the environment's own `step` judge them."""
    links, task, random = env.sys.num_links(), Task.of(env), np.random.default_rng(0)

    def pose(q, qd):
        return Pose(q, qd, Transform.zero((links,)), Motion.zero((links,)), qd)

    env.pipeline_init, env.pipeline_step = pose, lambda state, _: state

    def judge(q, positions, goal):
        state = env.reset(jax.random.PRNGKey(0))
        scattered = state.pipeline_state.replace(q=q, x=state.pipeline_state.x.replace(pos=positions))
        # Twice, because arm_grasp's goal follows its cube one step behind.
        state = state.replace(pipeline_state=scattered, info=state.info | {"goal": goal})
        state = env.step(env.step(state, jnp.zeros(env.action_size)), jnp.zeros(env.action_size))
        return state.obs, state.metrics["success"] > 0

    spread = task.radius * random.uniform(0.05, 1.2, (count, 1))
    q, goal = (spread * random.normal(size=(count, size)) for size in (env.sys.q_size(), task.goal_size))
    positions = spread[..., None] * random.normal(size=(count, links, 3))
    if name.startswith("humanoid"):
        q[:, 2] += 1.25
    if name == "reacher":
        positions[:, 2, 0] += 0.11
    if name == "arm_grasp":
        goal[:, 6] += 0.04
    return jax.device_get(jax.jit(jax.vmap(judge))(q, positions, goal))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_in_the_goal_is_the_environments_own_success_test(name):
    env = make_env(name, fast_physics=False)
    observations, success = judged_without_physics(env, name)
    task = Task.of(env)
    assert 20 < success.sum() < len(success) - 20
    np.testing.assert_array_equal(task.reached(task.achieved(observations), task.split(observations)[1]), success)
    assert BUILT_IN_ENVS[name].sizes == (observations.shape[1], task.action_size, task.goal_size, task.radius)
    assert observations.shape[1] == task.observation_size


@pytest.mark.slow
@pytest.mark.occasional
@pytest.mark.parametrize("name", ["arm_reach", "cheetah", "pusher_easy", "reacher"])
def test_one_of_each_family_steps(name):
    """The spring robots step in test_physics.py."""
    env = make_env(name)
    simulator = Simulator(env, episode_length=10)
    start = jax.jit(simulator.reset)(jax.random.split(jax.random.PRNGKey(0), 2))
    after, _ = jax.jit(simulator.step)(start, np.full((2, env.action_size), 0.3, np.float32), np.zeros(2, int))
    assert np.isfinite(after.obs).all()
    assert not np.allclose(after.obs, start.obs)


@pytest.mark.slow
def test_far_out_in_a_large_maze_the_goal_and_the_robot_stay_where_they_are_put():
    env = make_env("simple_hardest_maze", maze_size_scaling=16.0)
    assert (env.goal_reach_thresh, np.max(env.possible_goals)) == (0.5, 160)

    @jax.jit
    def rest():
        state = env.pipeline_init(jnp.array([112.0, 144.0, 112.0, 160.0]), jnp.zeros(4))
        return env._get_obs(jax.lax.fori_loop(0, 20, lambda _, s: env.pipeline_step(s, jnp.zeros(2)), state))

    np.testing.assert_allclose(rest(), [112, 144, 0, 0, 112, 160], atol=1e-3)


def test_the_scale_reaches_jaxgcrls_agents_and_the_evaluation_maze():
    flags = "--agent crl --env simple_u4_maze --eval-env simple_u4_maze_eval --maze-size-scaling 8"
    train, evaluation = configured(flags.split()).make_envs()
    assert train.possible_starts.tolist() == evaluation.possible_starts.tolist() == [[16, 8]]
    assert (len(train.possible_goals), len(evaluation.possible_goals)) == (10, 4)


def test_every_robot_has_every_layout_and_all_of_it_can_be_walked():
    for robot in ("simple", "ant", "humanoid", "ant_ball"):
        for name, plain in LAYOUTS.items():
            layout = BUILT_IN_ENVS[f"{robot}_{name}"].layout
            assert layout.find("#") == plain.find("#")
            assert layout.find("G")
            assert bool(layout.find("B")) == (robot == "ant_ball")
            assert {*layout.find("G"), *layout.find("B")} <= set(layout.walk(*layout.find("R")))


def test_the_long_u_mazes_are_the_published_ones():
    assert LAYOUTS["u4_maze"].rows == ("#####", "#GGG#", "#R#G#", "###G#", "#G#G#", "#GGG#", "#####")
    for number, farthest in {4: 10, 5: 16, 6: 14, 7: 12}.items():
        train, far = LAYOUTS[f"u{number}_maze"], LAYOUTS[f"u{number}_maze_eval"]
        assert max(train.walk((2, 1)).values()) == farthest
        assert far.find("#") == train.find("#")
        assert set(far.find("G")) < set(train.find("G"))


def test_envs_lists_sizes_radius_and_dwell(jaxgcrl):
    listed = {row["name"]: row for row in json.loads(jaxgcrl("envs --json").out)}
    assert set(NAMES) <= set(listed)
    assert sum(map(is_maze, listed)) == 4 * 13 + 1
    assert list(listed["humanoid_u_maze"].values()) == ["humanoid_u_maze", 271, 17, 3, 0.5, 32, "spring"]
    assert ["arm_grasp", "31", "5", "7", "0.05", "20", "mjx"] in map(str.split, jaxgcrl("envs").out.splitlines())


def test_the_published_humanoid_has_twice_the_step_of_jaxgcrls():
    assert [float(make_env(name).dt) for name in ("humanoid", "humanoid_published")] == pytest.approx([0.015, 0.03])
