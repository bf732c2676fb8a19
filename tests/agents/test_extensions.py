"""The extensions: each has an effect, `cpu` is one method for every task, and the goals for exploring."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BELLMAN, configured
from jaxgcrl.envs.manipulation.arm_push_easy import ArmPushEasy

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, load_critic, load_policy, register_env, train
from jaxgcrl_srl.data import exploration
from jaxgcrl_srl.data.replay import ReplayBuffer
from jaxgcrl_srl.envs.task import Task

KEY, PLANE = jax.random.PRNGKey(0), Task(state_dim=2, action_size=2, goal_indices=(0, 1), radius=0.5)
PLAIN = SRL(depth=1, h_dim=8, repr_dim=4, horizon=8, basis_rank=4, chunk=2)
EXTENSIONS = {"chunk": 3, "backup": 2, "anneal_steps": 2, "relative_goals": True}
EXTENSIONS |= dict.fromkeys(("future_discounting", "termination_critic", "impulse_cost", "smoothness_cost"), 0.5)
EXTENSIONS |= dict.fromkeys(("explore_goals", "commanded_share"), 0.5)
# tests/training/test_starts.py and tests/envs/test_servos.py show what these do.
OF_ROBOTS = {"route_network": True, "practice_steps": 9, "start_in_hand": 0.5, "relative_actions": 0.25}
FOR_EVERY_TASK = {"--backup", "--explore-goals", "--commanded-share", "--relative-goals", "--termination-critic"}


def program_of(agent):
    """The text of all that the agent computes while it trains."""

    def train(key):
        learner, observation = agent.init(PLANE, key), jnp.zeros((2, 4))
        sampled = agent.sample_for_step(PLANE, ReplayBuffer.empty(PLANE, 2, 16, 16), key, 4, 1)
        goal = agent.next_goal(PLANE, learner.params, key, observation, jnp.zeros(2, bool), observation[:, :2])
        return agent.train_step(PLANE, learner, sampled, key), goal

    return jax.jit(train).lower(KEY).as_text()


@pytest.mark.slow
def test_every_extension_changes_the_program_and_the_label():
    assert {*EXTENSIONS, *OF_ROBOTS} == {name for kind in SRL.__mro__ for name in vars(kind).get("departures", ())}
    plain = program_of(PLAIN)
    for name, value in EXTENSIONS.items():
        agent = dataclasses.replace(PLAIN, **{name: value})
        assert program_of(agent) != plain, name
        assert set(agent.extensions) == {"--chunk", f"--{name.replace('_', '-')}"}


@pytest.mark.parametrize(("name", "value"), OF_ROBOTS.items())
def test_each_extension_for_a_robot_is_named_as_one(name, value):
    needed = {"relative_goals": True} if name == "route_network" else {}
    agent = SRL(**needed, **{name: value})
    assert agent.full_title == "SRL+"
    assert f"--{name.replace('_', '-')}" in agent.extensions


@pytest.mark.parametrize("env", ["ant", "ant_u_maze", "humanoid", "simple_u_maze", "arm_push_easy", "toys:Point"])
def test_every_task_gets_the_one_method_and_every_agent_what_suits_its_critic(env):
    ours, theirs, users, chrono = (
        configured(f"--agent {agent} --env {env} --preset cpu")
        for agent in ("srl", "scaled_crl", f"{BELLMAN}:Bellman", "chrono_srl")
    )
    assert set(ours.agent.extensions) >= FOR_EVERY_TASK
    assert set(ours.agent.extensions) - set(theirs.agent.extensions) == {"--backup"}
    assert set(ours.agent.extensions) - set(users.agent.extensions) == {"--backup"}
    assert chrono.agent.full_title == "ChronoSRL"
    assert ours.run.total_env_steps == theirs.run.total_env_steps == chrono.run.total_env_steps


def test_a_users_maze_and_a_subclass_of_an_arm_get_what_the_built_in_ones_do():
    Path("maze.txt").write_text("#####\n#R..#\n###.#\n#G..#\n#####")
    register_env("mine", type("Mine", (ArmPushEasy,), {}))
    mazes = [(f"{robot}_maze --maze-file maze.txt", f"{robot}_u_maze") for robot in ("ant", "humanoid")]
    for own, built_in in (*mazes, ("mine", "arm_push_easy")):
        one, other = (configured(f"--env {env} --preset cpu") for env in (own, built_in))
        assert (one.agent, one.facts.hand, one.facts.body) == (other.agent, other.facts.hand, other.facts.body)
        assert one.run.total_env_steps == other.run.total_env_steps


@pytest.mark.parametrize("kind", [SRL, ChronoSRL, ScaledCRL])
def test_an_agent_is_at_most_three_classes_deep_with_one_base_each(kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("jaxgcrl_srl")]
    assert len(ours) <= 3 and {len(each.__bases__) for each in ours} == {1}


@pytest.fixture(scope="module")
def pool():
    """Nine visits in ten are to one room, and the others to a room 100 m away. All are at one height."""
    random = np.random.default_rng(0)
    visits = np.c_[100 * (random.random(4096) < 0.1) + random.uniform(0, 0.5, 4096), np.full(4096, 1.25)]
    pools = jax.jit(jax.vmap(lambda key: exploration.pool_from(PLANE, jnp.array(visits), key)))(
        jax.random.split(KEY, 8)
    )
    return jax.tree.map(lambda leaf: leaf[0], pools) | {"goals": pools["goals"].reshape(-1, 2)}


def test_goals_for_exploring_are_spread_evenly_and_a_little_beyond_along_what_varies(pool):
    x, height = np.asarray(pool["goals"]).T
    assert np.mean(x > 50) == pytest.approx(0.5, abs=0.07)
    assert np.std(x[x < 50]) == pytest.approx(2 * PLANE.radius, rel=0.15)
    np.testing.assert_allclose(height, 1.25)


def explored_fraction(pool, own_goal):
    observation = jnp.tile(jnp.array([-50.0, 0, *own_goal]), (4000, 1))
    goals = exploration.next_goal(PLANE, pool, 0.8, 1, KEY, observation, jnp.ones(4000, bool), observation[:, :2])
    return np.mean(goals[:, 0] != own_goal[0])


def test_they_replace_a_goal_that_was_never_reached_and_seldom_a_familiar_one(pool):
    assert explored_fraction(pool, (50, 1.25)) == pytest.approx(0.8, abs=0.03)
    assert explored_fraction(pool, (0, 1.25)) < 0.2
    assert explored_fraction(exploration.empty_pool(PLANE), (50, 1.25)) == 0


@pytest.mark.parametrize(("gap", "dwell", "rate"), [(0, 1, 0.2), (0, 8, 0.025), (9, 8, 0.002)])
def test_a_new_goal_comes_soon_after_a_stay_and_seldom_before(gap, dwell, rate):
    observation, fresh = jnp.tile(jnp.array([0.0, 0, gap, 0]), (50_000, 1)), jnp.ones((50_000, 2))
    empty, is_first = exploration.empty_pool(PLANE), jnp.zeros(50_000, bool)
    goals = exploration.next_goal(PLANE, empty, 0.8, dwell, KEY, observation, is_first, fresh)
    assert np.mean(goals[:, 1]) == pytest.approx(rate, rel=0.25)


def test_a_loaded_policy_and_critic_have_derivatives_in_forward_mode():
    run, point = train("srl", "toys:Point", preset="smoke", depth=1), jnp.array([0.1, 0.2, 0.5, -0.4])
    critic = load_critic(run.path)
    for function in (load_policy(run.path), lambda point: critic.q(point[:2], point[2:])):
        forward = jax.jacfwd(function)(point)
        assert np.abs(forward).max() > 0
        np.testing.assert_allclose(forward, jax.jacrev(function)(point), rtol=1e-3, atol=1e-7)
