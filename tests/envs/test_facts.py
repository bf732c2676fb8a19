"""What is found out about an environment, and the inputs that the networks get from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.base import Transform
from brax.envs import Wrapper
from helpers import configured
from jaxgcrl.envs.ant import Ant
from scipy import stats
from scipy.spatial.transform import Rotation
from toys import Point, Shove

from jaxgcrl_srl import UserError, make_env
from jaxgcrl_srl.envs.facts import task_of
from jaxgcrl_srl.envs.goal_region import goal_region
from jaxgcrl_srl.envs.task import Body, Facts, Task
from jaxgcrl_srl.networks.inputs import RelativeInputs, RoutedInputs, no_moments, with_batch

ANT = Task(29, 8, (0, 1), 0.5, facts=Facts(body=Body(15, 15, 14)))
OPEN_ANT = Task(29, 8, (0, 1), 0.5, facts=Facts(body=Body(15, 15, 14), open_ground=True))
GOALS = np.random.default_rng(0).uniform(-0.4, 0.4, (8, 2))
WRAPS = {
    "modulo": lambda turns: jnp.abs((turns + 0.5) % 1 - 0.5) < 0.05,
    "cosine": lambda turns: jnp.cos(2 * np.pi * turns) > np.cos(0.1 * np.pi),
    "one turn only": lambda turns: jnp.minimum(jnp.abs(turns), 1 - jnp.abs(turns)) < 0.05,
}


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize(("metre", "turn"), [(1, 2 * np.pi), (1000, 360), (1e-3, 1), (3.28, 6400), (1, 24)])
def test_each_coordinates_scale_and_period_come_from_the_goal_test_in_any_unit(wrap, metre, turn):
    def reached(achieved, goal):
        gap = achieved - goal
        return (jnp.abs(gap[..., 0]) < 0.3 * metre) & WRAPS[wrap](gap[..., 1] / turn)

    half_widths, periods = goal_region(reached, GOALS * [metre, turn], 0.3)
    assert half_widths == pytest.approx((0.3 * metre, 0.05 * turn), rel=0.005)
    assert periods == pytest.approx((0, turn), rel=1e-4)


@pytest.mark.parametrize(
    ("reached", "expected"),
    [
        (lambda a, g: (jnp.abs(a / g - 1) < 0.01).all(-1), (1, 1)),
        (lambda a, g: (a[..., 0] > g[..., 0] - 2) & (jnp.abs(a[..., 1] - g[..., 1]) < 3), (2, 3)),
        (lambda a, g: jnp.abs(a[..., 0] - g[..., 0]) < 2, (2, np.ptp(GOALS[:, 1]))),
        (lambda a, g: (jnp.abs(jnp.abs(a) - jnp.abs(g)) < 2).all(-1), (2, 2)),
    ],
    ids=["relative", "one-sided", "ignored", "mirrored"],
)
def test_other_goal_tests_get_a_scale_and_no_period(reached, expected):
    assert goal_region(reached, 100 + GOALS, 0.1) == (pytest.approx(expected, rel=0.01), ())


def dial(turn):
    return Task(2, 1, (0, 1), 0.3, facts=Facts(half_widths=(0.3, 0.05 * turn), periods=(0, turn)))


def seen(task, state, goal):
    inputs, state = RelativeInputs(task), jnp.array(state, float)
    return np.concatenate([inputs.state(inputs.normalised(state)), inputs.goal(state, jnp.array(goal, float))])


def test_the_inputs_are_the_same_in_any_unit_and_a_goal_across_the_wrap_is_near():
    radians, degrees = (seen(dial(turn), [1, 0.49 * turn], [1, -0.49 * turn]) for turn in (2 * np.pi, 360))
    np.testing.assert_allclose(radians, degrees, atol=1e-5)
    # It lies 0.02 of a turn ahead, which is 0.4 half-widths.
    np.testing.assert_allclose(degrees[-3:], [0, 3 * 0.4 / 1.4, np.log(1.4)], atol=1e-5)


def test_a_robot_on_open_ground_gets_the_inputs_of_one_that_faces_along_x():
    # A tilt about a horizontal axis, and then a turn about the vertical.
    tilt, turn = Rotation.from_rotvec([0.3, -0.4, 0]), Rotation.from_rotvec([0, 0, 2.5])
    facing_x, offset = np.random.default_rng(0).normal(size=29), np.array([1.5, 2.0, 0])
    state = np.r_[7, -3, facing_x[2], np.roll((turn * tilt).as_quat(), 1), facing_x[7:]]
    state[15:18] = turn.apply(facing_x[15:18])
    up, goal = tilt.inv().apply([0, 0, 1]) - [0, 0, 1], state[:2] + turn.apply(offset)[:2]
    expected = np.r_[facing_x[2], 4 * up, facing_x[7:], 9 / 6, 12 / 6, np.log(6)]
    np.testing.assert_allclose(seen(OPEN_ANT, state, goal), expected, atol=1e-3)


@pytest.mark.parametrize("cell", [100, 400])
def test_among_walls_it_also_gets_its_heading_and_places_on_the_scale_of_the_data(cell):
    moments = {"mean": np.r_[3 * cell, 2 * cell, np.zeros(27)], "variance": np.full(29, 4.0 * cell**2)}
    # Turned a quarter to the left, so that the world's x is to its right.
    state = np.r_[5 * cell, 2 * cell, 0, 0.5**0.5, 0, 0, 0.5**0.5, np.zeros(22)]
    inputs = seen(dataclasses.replace(ANT, moments=moments), state, [3 * cell, 0])
    np.testing.assert_allclose(inputs[-9:-3], [0, -2, 2, 0, 0, -2], atol=1e-3)


def routed(updates, detour):
    """With a route network that gives this bend, along the world's axes, and this much more distance everywhere."""
    task = dataclasses.replace(ANT, moments=no_moments(ANT) | {"batches": updates})
    route = RoutedInputs(task).first_route(jax.random.PRNGKey(0))
    return RoutedInputs(task, route | {"out": route["out"] | {"bias": jnp.array(detour, float)}}, straight_updates=100)


@pytest.mark.parametrize(
    ("updates", "detour", "added"),
    [(1e6, [0, 0, 0], [0, 0, 0]), (100, [1, 0, 2], [0, 0, 0]), (1e6, [1, 0, 2], [0, -0.9, 1.8])],
    ids=["untrained", "practising", "trained"],
)
def test_a_route_is_all_that_tells_a_maze_from_open_ground(updates, detour, added):
    # Turned a quarter to the left, so that the world's x is to its right. The goal is 18 half-widths away.
    state, goal = jnp.r_[5.0, 2.0, 0, 0.5**0.5, 0, 0, 0.5**0.5, np.zeros(22)][None], jnp.array([[5.0, 11.0]])
    inputs, on_open_ground = routed(updates, detour), RelativeInputs(OPEN_ANT)
    np.testing.assert_array_equal(inputs.state(state), on_open_ground.state(state))
    np.testing.assert_allclose(inputs.goal(state, goal) - on_open_ground.goal(state, goal), [added], atol=1e-5)
    held = inputs.goal(state[:, None], jnp.stack([goal] * 3, axis=1))
    np.testing.assert_allclose(held, [[inputs.goal(state, goal)[0]] * 3], atol=1e-6)


def test_states_are_normalised_by_all_the_batches_so_far_but_for_the_goals_coordinates():
    task = Task(3, 2, (0, 2), 0.5)
    batches = 100 + 3 * np.random.default_rng(0).normal(size=(5, 8, 3)) + np.arange(5)[:, None, None]
    moments, states = no_moments(task), batches.reshape(-1, 3)
    for batch in batches:
        moments = with_batch(moments, batch)
    normalised = RelativeInputs(task.with_moments({"moments": moments})).normalised(states)
    np.testing.assert_allclose(normalised, np.c_[states[:, 0], stats.zscore(states[:, 1]), states[:, 2]], atol=1e-4)


def test_the_networks_get_the_hands_offset_from_the_object_however_the_state_is_normalised():
    task = task_of(Shove()).with_moments({"moments": {"mean": jnp.full(4, 7.0), "variance": jnp.full(4, 9.0)}})
    # The hand is three radii away.
    np.testing.assert_allclose(seen(task, [1, 1, 1.45, 0.4], [0, 0])[2:5], [1.35, -1.8, np.log(4)], rtol=1e-5)


def test_a_walker_sees_its_ball_and_its_goal_alike_wherever_it_stands_and_faces():
    task = Task(31, 8, (29, 30), 0.5, facts=dataclasses.replace(OPEN_ANT.facts, hand=(0, 1)))

    def view(torso, quaternion, ball, goal):
        return seen(task, [*torso, 0.5, *quaternion, *[0.0] * 22, *ball], goal)

    east, north = [1.0, 0, 0, 0], [0.5**0.5, 0, 0, 0.5**0.5]
    np.testing.assert_allclose(view((0, 0), east, (2, 0), (2, 3)), view((5, 5), north, (5, 7), (2, 7)), atol=1e-5)
    assert not np.allclose(view((0, 0), east, (2, 0), (2, 3)), view((1, 0), east, (2, 0), (2, 3)), atol=0.1)


@pytest.mark.parametrize("hand", [(2,), (2, 2), (1, 2), (3, 4), (-1, 2)])
def test_a_hand_that_is_no_other_part_of_the_state_is_refused(hand):
    with pytest.raises(UserError, match="must be 2 different indices of the state, from 0 to 3"):
        task_of(type("Wrong", (Shove,), {"hand_indices": hand})())


def test_a_hand_of_none_is_no_hand():
    assert task_of(type("Handless", (Point,), {"hand_indices": None})()).facts.hand == ()


def _centre(env):
    return Transform.create(pos=env.sys.link.inertia.transform.pos[env._tips_arm_idx])


@pytest.mark.parametrize(
    ("name", "position"),
    [
        ("arm_push_hard", lambda env, physics: physics.x.pos[8]),
        ("pusher_easy", lambda env, physics: physics.x.take(env._tips_arm_idx).do(_centre(env)).pos),
        ("ant_ball", lambda env, physics: physics.x.pos[0, :2]),
    ],
)
@pytest.mark.slow
def test_the_hand_is_the_robots(name, position):
    env, hand = make_env(name), configured(f"--env {name}").facts.hand
    start = jax.jit(env.reset)(jax.random.PRNGKey(0))
    np.testing.assert_allclose(start.obs[np.array(hand)], position(env, start.pipeline_state), atol=1e-6)


@pytest.mark.parametrize(
    ("env", "body", "is_open"),
    [
        ("ant", Body(15, 15, 14), True),
        ("ant_u_maze", Body(15, 15, 14), False),
        ("humanoid", Body(24, 26, 23), True),
        ("simple_u_maze", None, False),
    ],
)
def test_the_body_and_the_ground_come_from_the_model(env, body, is_open):
    facts = configured(f"--env {env}").facts
    assert (facts.body, facts.open_ground) == (body, is_open)


@pytest.mark.slow
def test_a_users_robot_keeps_its_further_entries_and_with_a_step_of_its_own_its_position():
    class InTheWind(Ant):
        def _get_obs(self, physics):
            return jnp.insert(super()._get_obs(physics), 29, 7.0)

        def step(self, state, action):
            return super().step(state, action)

    env = InTheWind(backend="spring")
    env.state_dim = 30
    facts = task_of(env).facts
    assert (facts.body, facts.open_ground) == (Body(15, 15, 14, (29,)), False)
    shuffled = Wrapper(env)
    shuffled.reset = lambda key: (start := env.reset(key)).replace(obs=start.obs[::-1])
    assert task_of(shuffled).facts.body is None
