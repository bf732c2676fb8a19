"""What holds for every extension: it has an effect, or the user is told what it needs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.base import Transform
from helpers import TOY, checkpoints, configured
from toys import Point, Shove

from jaxgcrl_srl import SRL, load_critic, load_policy, make_env, train
from jaxgcrl_srl.agents.base import ActorCritic
from jaxgcrl_srl.agents.parts import Steering
from jaxgcrl_srl.data.landmarks import empty_map, waypoint
from jaxgcrl_srl.data.replay import ReplayBuffer
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.errors import UserError
from jaxgcrl_srl.runs.display import warn_if_it_cannot_walk_yet
from jaxgcrl_srl.store.checkpoints import stored_params
from jaxgcrl_srl.store.folder import RunFolder

ANT = Task(state_dim=29, action_size=8, goal_indices=(0, 1), radius=0.5)
PLAIN = SRL(depth=1, h_dim=8, repr_dim=4, horizon=8, basis_rank=4)
# Each extension's value, and the settings that it needs.
EXTENSIONS = {
    **dict.fromkeys(("chunk", "backup", "landmarks", "anneal_steps", "steer", "max_goal_distance"), (2, {})),
    **dict.fromkeys(("future_discounting", "termination_critic", "actor_averaging", "impulse_cost"), (0.5, {})),
    **dict.fromkeys(("nearby_share", "commanded_share"), (0.5, {})),
    **dict.fromkeys(("relative_goals", "standard_states", "mind_falls", "log_value", "occupancy_head"), (True, {})),
    **dict.fromkeys(("next_goal_chance", "give_up_chance"), (0.5, {"fixed_starts": False})),
    "body_frame": (True, {}),
    "smoothness_cost": (0.5, {"chunk": 2}),
    "more_commanded": (0.5, {"anneal_steps": 100}),
    "occupancy_weight": (0.5, {"occupancy_head": True}),
    "hide_position": (True, {"relative_goals": True}),
    "hand_indices": ((3, 4), {"relative_goals": True}),
    "noise_colour": (1.0, {}),
    "egocentric": (True, {"relative_goals": True, "hide_position": True}),
}


def program_of(agent):
    """The text of all that the agent computes while it trains."""

    def train(key):
        learner, observation = agent.init(ANT, key), jnp.zeros((2, ANT.observation_size))
        drawn = agent._draw_for_update(ANT, ReplayBuffer.empty(ANT, 2, 16, 16), key, 4, 1)
        goal = agent.next_goal(ANT, learner.params, key, observation, observation[:, :2])
        return agent._whole_update(ANT, learner, drawn, key), agent.act(ANT, learner.params, observation), goal

    return jax.jit(train).lower(jax.random.PRNGKey(0)).as_text()


def test_the_table_has_every_extension():
    assert set(EXTENSIONS) == {name for kind in SRL.__mro__ for name in vars(kind).get("departures", ())}


@pytest.mark.slow
def test_every_extension_changes_the_program_and_the_label():
    programs = {}
    for name, (value, needs) in EXTENSIONS.items():
        without = PLAIN.replace(**needs, **{"body_layout": (15, 15, 14)} if name == "body_frame" else {})
        agent = without.replace(**{name: value})
        programs |= {each: program_of(each) for each in (without, agent) if each not in programs}
        # The noise is drawn by the workers, and test_replay.py follows it there.
        assert programs[agent] != programs[without] or name == "noise_colour", name
        assert set(agent.extensions) - set(without.extensions) == {f"--{name.replace('_', '-')}"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"next_goal_chance": 0.1}, "--next-goal-chance has no effect without --no-fixed-starts"),
        ({"give_up_chance": 0.1}, "--give-up-chance has no effect without --no-fixed-starts"),
        ({"hide_position": True}, "--hide-position has no effect without --relative-goals"),
        ({"egocentric": True}, "--egocentric has no effect without --relative-goals"),
        ({"occupancy_weight": 1}, "--occupancy-weight has no effect without --occupancy-head"),
        ({"smoothness_cost": 1}, "--smoothness-cost has no effect with --chunk 1"),
        ({"waypoint_distance": 3}, "--waypoint-distance has no effect without --landmarks"),
        ({"body_layout": (7, 7, 6)}, "--body-layout has no effect without --body-frame"),
    ],
)
def test_an_extension_without_effect_names_what_it_needs_and_earns_no_plus(settings, message, caplog):
    agent = SRL(**settings).for_env(Point())
    assert message in caplog.text
    assert agent.full_title == "SRL"


def test_the_defaults_earn_no_warning(caplog):
    SRL().for_env(Point())
    assert not caplog.text


def test_one_that_another_includes_is_named_too(caplog):
    SRL(relative_goals=True, egocentric=True).for_env(Point())
    SRL(body_frame=True, body_layout=(7, 7, 6), standard_states=True).for_env(Point())
    assert "--egocentric has no effect without --hide-position" in caplog.text
    assert "--standard-states has no effect beside --body-frame" in caplog.text


@pytest.mark.parametrize(
    ("name", "position"),
    [
        ("arm_push_hard", lambda env, physics: physics.x.pos[8]),
        ("pusher_easy", lambda env, physics: physics.x.take(env._tips_arm_idx).do(_centre(env)).pos),
        ("ant_ball", lambda env, physics: physics.x.pos[0, :2]),
    ],
)
@pytest.mark.slow
def test_the_listed_hand_is_the_robots(name, position):
    env = make_env(name)
    start = jax.jit(env.reset)(jax.random.PRNGKey(0))
    hand = np.array(configured(f"--env {name} --preset cpu").agent.hand_indices)
    np.testing.assert_allclose(start.obs[hand], position(env, start.pipeline_state), atol=1e-6)


def _centre(env):
    return Transform.create(pos=env.sys.link.inertia.transform.pos[env._tips_arm_idx])


def test_the_networks_get_the_hands_offset_from_the_object_however_the_state_is_normalised():
    task, agent = Task.of(Shove()), configured("--env toys:Shove --preset cpu").agent
    moments = {"mean": jnp.full(4, 7.0), "variance": jnp.full(4, 9.0)}
    state = agent.shown(task, {"moments": moments}, jnp.array([1.0, 1.0, 1.0 + 0.45, 1.0 - 0.6]))
    # The hand is three radii away.
    np.testing.assert_allclose(agent.features(task).state(state)[-3:], [1.35, -1.8, np.log(4)], rtol=1e-5)
    assert configured("--env toys:Shove").agent.full_title == "SRL"


def test_a_walker_sees_its_ball_and_its_goal_alike_wherever_it_stands_and_faces():
    task = Task(state_dim=31, action_size=8, goal_indices=(29, 30), radius=0.5)
    features = configured("--env ant_ball --preset cpu --body-layout 15 15 14").agent.features(task)

    def seen(torso, quaternion, ball, goal):
        state = jnp.array([*torso, 0.5, *quaternion, *[0.0] * 22, *ball])
        return np.concatenate([features.state(state), features.goal_from(state, jnp.array(goal))])

    east, north = [1.0, 0, 0, 0], [0.5**0.5, 0, 0, 0.5**0.5]
    np.testing.assert_allclose(seen((0, 0), east, (2, 0), (2, 3)), seen((5, 5), north, (5, 7), (2, 7)), atol=1e-5)
    assert not np.allclose(seen((0, 0), east, (2, 0), (2, 3)), seen((1, 0), east, (2, 0), (2, 3)), atol=0.1)


@pytest.mark.parametrize("hand", [(2,), (2, 2), (1, 2), (3, 4), (-1, 2)])
def test_a_hand_that_is_no_other_part_of_the_state_is_refused(hand):
    with pytest.raises(UserError, match="must be 2 different indices of the state, from 0 to 3"):
        SRL(relative_goals=True, hand_indices=hand).for_env(Shove())


def test_the_settings_of_a_run_with_a_hand_take_another_environments(planned):
    planned("srl", "pusher_easy", preset="cpu", run_dir="first")
    hands = {"arm_push_hard": (10, 11, 12), "pusher_hard": (7, 8, 9), "arm_reach": None}
    assert {env: configured(f"--config first --env {env}").agent.hand_indices for env in hands} == hands
    assert configured("--config first --preset small").agent.hand_indices is None


def test_a_hand_needs_relative_goals(caplog):
    assert SRL(hand_indices=(2, 3)).for_env(Shove()).full_title == "SRL"
    assert "--hand-indices has no effect without --relative-goals" in caplog.text


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnASlope(SRL):
    def value(self, task, critic, state, action, goal):
        return state[:, :3] @ jnp.array([3.0, -4.0, 100.0])


def test_steering_leads_a_walker_up_the_slope_along_the_ground_and_only_toward_a_far_goal():
    task = Task(state_dim=29, action_size=8, goal_indices=(0, 1, 2), radius=0.5)
    agent = OnASlope(**vars(PLAIN) | {"steer": 10, "body_frame": True, "body_layout": (15, 15, 14)})
    params, state = jax.jit(agent.init, static_argnums=0)(task, jax.random.PRNGKey(0)).params, jnp.ones((2, 29))
    goals = jnp.array([[-20.0, 1.0, 1.25], [-2.0, 1.0, 1.25]])
    steered = jax.jit(lambda noise: Steering(agent).goal(task, params, state, goals, noise))
    np.testing.assert_allclose(steered(0.0), [[4, -3, 1.25], [-2, 1, 1.25]], rtol=1e-6)
    np.testing.assert_array_equal(steered(1.0), goals)


def test_a_users_own_setting_turns_on_no_part_of_the_same_name():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(ActorCritic):
        backup: int = 4
        landmarks: int = 4
        init_critic = sample = critic_loss = value = None

    assert Own().parts == []


def map_of(run):
    return stored_params(RunFolder(run))[1]["landmarks"]["positions"]


def test_a_borrowed_map_is_kept_until_the_replay_buffer_shows_as_much_or_is_full(jaxgcrl):
    command = f"train {TOY} --landmarks 8 --max-replay-size 128"
    jaxgcrl(f"{command} --run-dir first --total-env-steps 1500")
    jaxgcrl(f"{command} --run-dir second --init-from first --seed 1")
    np.testing.assert_array_equal(map_of("second"), map_of("first"))
    jaxgcrl(f"{command} --run-dir second --total-env-steps 1500 --seed 1")
    assert checkpoints("second")[0].step > 1500
    assert not np.array_equal(map_of("second"), map_of("first"))

    jaxgcrl(f"train {TOY} --run-dir mapless")
    jaxgcrl(f"{command} --run-dir third --init-from mapless")
    assert np.ptp(map_of("third"), axis=0).min() > 0


def test_waypoints_lie_as_far_along_the_route_as_asked():
    starts = np.random.default_rng(0).uniform(0, 20, (4000, 1)) * [1, 0]
    survey = starts, starts[:, None] + np.linspace([0.05, 0], [0.4, 0], 8)
    for radii in (3, 8):
        params = jax.jit(PLAIN.replace(landmarks=64, waypoint_distance=radii).review, static_argnums=0)(ANT, {}, survey)
        ahead = waypoint(params["landmarks"], jnp.array([5.0, 0.0]), jnp.array([20.0, 0.0]))[0] - 5
        assert ahead == pytest.approx(radii * ANT.radius, abs=0.6)


def test_a_walker_explores_goals_at_the_height_of_its_own():
    task, fresh = dataclasses.replace(ANT, goal_indices=(0, 1, 2)), jnp.full((64, 3), 1.25)
    agent = PLAIN.replace(landmarks=4, body_frame=True)
    goals = agent.new_goal(task, {"landmarks": empty_map(4, 3)}, jax.random.PRNGKey(0), fresh)
    assert np.ptp(goals, axis=0).astype(bool).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("flags", "is_warned"),
    [
        ("--env humanoid_u_maze --preset cpu", True),
        ("--env humanoid_u_maze --preset cpu --init-from walker", False),
        ("--env humanoid_u_maze", False),
        ("--env humanoid --preset cpu", False),
        ("--env ant_u_maze --preset cpu", False),
    ],
)
def test_a_humanoid_that_starts_in_a_maze_is_told_to_learn_to_walk_first(flags, is_warned, capsys):
    warn_if_it_cannot_walk_yet(configured(flags))
    assert ("examples/humanoid_maze.toml" in capsys.readouterr().out) == is_warned


def test_a_loaded_policy_and_critic_have_derivatives_in_forward_mode():
    run, point = train("srl", "toys:Point", preset="smoke", depth=1), jnp.array([0.1, 0.2, 0.5, -0.4])
    critic = load_critic(run.path)
    for function in (load_policy(run.path), lambda point: critic.q(point[:2], point[2:])):
        forward = jax.jacfwd(function)(point)
        assert np.abs(forward).max() > 0
        np.testing.assert_allclose(forward, jax.jacrev(function)(point), rtol=1e-3, atol=1e-7)
