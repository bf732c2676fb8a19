"""An episode means the same to every agent, whatever a user's environment does at its end."""

import json
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax.envs import Env, PipelineEnv, State
from brax.envs.wrappers.training import AutoResetWrapper, VmapWrapper
from brax.io import mjcf
from helpers import STORED, rows
from toys import Foreign, Point, with_goal_parts

from jaxgcrl_srl import UserError, evaluate, load_critic, load_policy, train
from jaxgcrl_srl.envs.episodes import AsBraxEpisodes, EpisodeRules
from jaxgcrl_srl.envs.identity import draws_without_a_key
from jaxgcrl_srl.envs.registry import ready
from jaxgcrl_srl.physics import NativePipeline, Unsupported
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.probe import _uncovered_ranges
from jaxgcrl_srl.training.rollout import Behaviour, Workers
from jaxgcrl_srl.training.simulator import Simulator

SMOKE = {"preset": "smoke", "depth": 1}
LENGTH, COPIES = 12, 64


class Belt(Env):
    """Moves one cell a step. Each episode draws its goal's cell, a pit's and a time limit, some out of reach."""

    state_dim, goal_indices, goal_reach_thresh = 3, jnp.array([0]), 1.5
    observation_size, action_size, backend = 4, 1, "none"

    def __init__(self, limit_key="truncated", counts=False, has_success=True, ends_on_success=False):
        self.limit_key, self.counts = limit_key, counts
        self.has_success, self.ends_on_success = has_success, ends_on_success

    def reset(self, rng):
        obs, zero = jax.random.randint(rng, (4,), 2, 24).at[0].set(0) * 1.0, jnp.zeros(())
        info = {"fuel": obs[2], self.limit_key: jnp.array(False)} | ({"steps": zero} if self.counts else {})
        return State(None, obs, zero, zero, {"success": zero} if self.has_success else {}, info)

    def step(self, state, action):
        # By the count of steps, whether that is its own or lent to it.
        obs, fuel = state.obs.at[0].set(state.info["steps"] + 1), state.info["fuel"] - 1
        success, fallen = jnp.abs(obs[0] - obs[3]) < 1.5, obs[0] == obs[1]
        over = fallen | (success & self.ends_on_success)
        info = state.info | {"fuel": fuel, self.limit_key: (fuel <= 0) & ~over}
        info |= {"steps": obs[0]} if self.counts else {}
        metrics = {"success": success * 1.0} if self.has_success else {}
        reward = jnp.where(obs[3] > 20, jnp.nan, 1.0)
        return State(None, obs, reward, (over | (fuel <= 0)) * 1.0, metrics, info)


def plain_episode(env, start):
    """(whether each step succeeded, how it ended)."""
    (_, pit, limit, goal), successes = start, []
    for place in range(1, LENGTH + 1):
        successes.append(success := abs(place - goal) < 1.5)
        if place == pit or (success and env.ends_on_success):
            return successes, "succeeded" if success else "terminated"
        if place == limit:
            break
    return successes, "truncated"


@pytest.mark.parametrize("seed", range(6))
def test_every_agents_episodes_are_those_of_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    counts, has_success, ends_on_success = (random.random(3) < 0.5).tolist()
    belt = Belt(("truncation", "truncated", "time_out")[seed % 3], counts, has_success, ends_on_success)
    env, repeat = ready(belt, "belt"), (1, 4, 5)[seed // 2]
    behaviour = Behaviour(lambda _, observation, noise: noise[:, None])
    ours = Workers(Simulator(env, LENGTH, repeat), behaviour, COPIES, LENGTH, Devices(1)).evaluate({}, (seed, 0, 0))
    for row, start in enumerate(ours.first_observation):
        successes, ending = plain_episode(belt, start)
        assert ours.inside_by_step[row, : ours.env_steps[row]].tolist() == successes
        assert (ours.terminated[row], ours.non_finite[row]) == (ending == "terminated", False)
        assert ours.totals["reward"][row] == len(successes) or start[3] > 20
    assert 0 < ours.terminated.mean() < 1 and 0 < ours.inside.any(axis=1).mean() < 1

    def step(state, _):
        state = theirs.step(state, jnp.zeros((COPIES, 1)))
        return state, (state.done, state.info["truncation"])

    # As JaxGCRL's own agents step it, for two episodes.
    theirs = AutoResetWrapper(VmapWrapper(AsBraxEpisodes(EpisodeRules(env, LENGTH, repeat))))
    first = theirs.reset(jax.random.split(jax.random.PRNGKey(seed), COPIES))
    done, truncation = jax.device_get(jax.lax.scan(step, first, None, 2 * LENGTH)[1])
    for row, start in enumerate(np.asarray(first.obs)):
        successes, ending = plain_episode(belt, start)
        actions = -(-len(successes) // repeat)
        ends = np.flatnonzero(done[:, row])[:2]
        assert ends.tolist() == [actions - 1, 2 * actions - 1]
        assert truncation[ends, row].tolist() == [ending == "truncated"] * 2


@pytest.mark.slow
def test_jaxgcrls_crl_is_scored_on_the_same_episodes_as_srl_and_ranked(jaxgcrl):
    for agent in ("srl", "crl"):
        jaxgcrl(f"train --agent {agent} --env test_episodes:Belt --preset smoke --h-dim 16 --run-dir runs/{agent}")
    # No action changes anything, so equal starts and goals give equal scores.
    scores = ("eval/episode_success", "eval/episode_success_any", "eval/avg_episode_length", "eval/median_arrival_time")
    ours, theirs = ([rows(f"runs/{agent}")[-1][name] for name in scores] for agent in ("srl", "crl"))
    assert ours == theirs and ours[0] > 0
    (comparison,) = json.loads(jaxgcrl("report runs --json").out)["comparisons"]
    assert (comparison["baseline"], comparison["goal_occupancy"]) == ("CRL", 0.5)
    assert Path("runs/figures/arrival.png").exists()


def test_a_goals_parts_are_matched_by_their_keys():
    one, two = jnp.ones(1), jnp.full(1, 2.0)
    for achieved, desired in [(OrderedDict, OrderedDict), (dict, OrderedDict), (OrderedDict, dict)]:
        env = ready(with_goal_parts(achieved(place=one, angle=two), desired(angle=two, place=one)), "parts")
        observation = env.reset(jax.random.PRNGKey(0)).obs
        np.testing.assert_array_equal(observation[:2], observation[2:])
    with pytest.raises(UserError, match="differ in structure"):
        ready(with_goal_parts({"place": one, "angle": two}, {"place": one, "turn": two}), "parts")


@pytest.mark.parametrize("kind", [float, int])
def test_a_reward_is_refused_as_a_goal_test(kind):
    env = Foreign()
    env.goal_reached = lambda achieved, goal: -(jnp.abs(achieved - goal).sum(-1) > 0.1).astype(kind)
    with pytest.raises(UserError, match="must return booleans"):
        ready(env, "mine")


def test_a_functional_environment_is_refused_for_its_form():
    class Gymnax:
        def action_space(self, params=None): ...
        def reset(self, key, params=None): ...
        def step(self, key, state, action, params=None): ...

    class Paired(Point):
        def reset(self, rng):
            return jnp.zeros(4), jnp.zeros(4)

    for env in (Gymnax(), Paired()):
        with pytest.raises(UserError, match="each return one state") as refusal:
            ready(env, "mine")
        assert "steps in Python" not in str(refusal.value)


@pytest.mark.parametrize("place", ["reset", "step", "nowhere"])
def test_random_numbers_that_come_from_no_key_are_found(place):
    class Drawn(Point):
        def reset(self, rng):
            return super().reset(rng).replace(obs=jnp.ones(4) * (np.random.random() if place == "reset" else 1))

        def move(self, position, action):
            return position + (np.random.random() if place == "step" else 1)

    assert draws_without_a_key(Drawn()) == (place != "nowhere")


@pytest.mark.parametrize(("scales", "warned"), [(False, "0 to 3"), (True, "")])
def test_actions_that_cannot_cover_an_actuators_range_are_found(scales, warned):
    class Slider(PipelineEnv):
        def reset(self, rng):
            return State(self.pipeline_init(jnp.zeros(1), jnp.zeros(1)), jnp.zeros(2), 0.0, 0.0, {"success": 0.0})

        def step(self, state, action):
            control = 1.5 * (action + 1) if scales else action
            return state.replace(pipeline_state=self.pipeline_step(state.pipeline_state, control))

    model = """<mujoco><worldbody><body><joint name="x" type="slide"/><geom size="0.1"/></body></worldbody>
    <actuator><position joint="x" ctrlrange="0 3"/></actuator></mujoco>"""
    assert _uncovered_ranges(Slider(mjcf.loads(model), backend="spring")) == warned


def test_a_policy_takes_the_dictionary_that_it_was_trained_on():
    policy = load_policy(train("srl", "toys:Foreign", **SMOKE).path)
    for count in (1, 3):
        batch = jax.vmap(Foreign().reset)(jax.random.split(jax.random.PRNGKey(0), count)).obs
        flat = np.hstack([batch["observation"], batch["achieved_goal"], batch["desired_goal"]])
        np.testing.assert_array_equal(policy(batch), policy(flat), strict=True)
    np.testing.assert_array_equal(policy({name: part[0] for name, part in batch.items()}), policy(flat[0]), strict=True)
    with pytest.raises(UserError, match="observations of 7 numbers"):
        policy(batch | {"observation": np.ones((3, 9))})


def test_shapes_and_values_are_checked_at_the_door():
    policy, critic = load_policy(STORED / "format_1"), load_critic(STORED / "format_1")
    state, goal = np.random.default_rng(0).normal(size=(2, 3, 2))
    chunks = policy.chunk(np.hstack([state, goal]))
    np.testing.assert_allclose(critic.q(state, goal, chunks), critic.q(state, goal), atol=1e-5)
    assert critic.median_time(state[:0], goal[:0]).shape == (0,)
    assert policy(np.zeros((0, 4))).shape == (0, 2)
    assert critic.q((0, 0), (1, 3)) == critic.q(np.zeros(2), np.array([1.0, 3]))
    for states, message in [([np.nan, 0], "NaN or infinity"), (state[:2], "do not broadcast"), ("here", "numbers")]:
        with pytest.raises(UserError, match=message):
            critic.median_time(states, goal)


@pytest.mark.slow
def test_a_cell_as_a_tuple_a_goal_that_is_walled_off_and_a_render_that_is_too_large(jaxgcrl):
    Path("maze.txt").write_text("#######\n#RG#..#\n#######\n")
    run = train("srl", "simple_maze", maze_file="maze.txt", run_dir="run", **SMOKE).path
    assert evaluate(run, goal=(1, 2), episodes=2, by_goal=True)["goals"][0]["goal"] == [4, 8]
    assert "walled off" in jaxgcrl("eval run --goal 1 4", status=2).err
    assert "Lower --episodes" in jaxgcrl("render run --episodes 10000 --episode-length 1000000", status=2).err


def test_a_model_whose_state_a_checkpoint_would_lose_is_not_given_the_c_step():
    model = """<mujoco><size nuserdata="{}"/><worldbody><body><joint type="slide"/><geom size="0.1"/></body></worldbody>
    </mujoco>"""
    NativePipeline(mjcf.loads(model.format(0)), 1)
    with pytest.raises(Unsupported, match="user data"):
        NativePipeline(mjcf.loads(model.format(3)), 1)
