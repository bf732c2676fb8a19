"""`--relative-actions`: which actions are joints' targets, and what the networks see of them."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from jaxgcrl.envs.manipulation.arm_reach import ArmReach

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, make_env, register_env
from jaxgcrl_srl.data.replay import ReplayBuffer, Transitions
from jaxgcrl_srl.envs.facts import task_of
from jaxgcrl_srl.envs.servos import action_window
from jaxgcrl_srl.envs.task import Facts, Servo, Task

KEY = jax.random.PRNGKey(0)
# The first action holds the last entry of the state at 1 + 2a, and the second action is no target.
ARM = Task(3, 2, (0, 1), 0.5, facts=Facts(servos=(Servo(action=0, entry=2, middle=1.0, reach=2.0),)))
AGENT = SRL(depth=1, h_dim=8, repr_dim=4, horizon=8, basis_rank=4, chunk=2, relative_actions=0.25, sample_window=0)


class Nudged(ArmReach):
    """Its actions are steps already."""

    def step(self, state, action):
        return super().step(state, 0.2 * action.at[0].add(state.obs[0]))


def test_the_windows_centre_is_the_action_that_has_brought_the_arm_to_rest():
    task = task_of(env := make_env("arm_push_easy"))
    assert [servo.action for servo in task.facts.servos] == [0, 1, 2, 3], "the fingers' action is a switch"
    assert Facts.from_json(json.loads(json.dumps(dataclasses.asdict(task.facts)))) == task.facts
    action = jnp.array([0.7, -0.6, 0.3, -0.4, 0.0])
    state = jax.lax.fori_loop(0, 40, lambda _, state: env.step(state, action), env.step(env.reset(KEY), action))
    centre, _ = action_window(task, task.split(state.obs)[0], 0.25)
    np.testing.assert_allclose(centre[0], action, atol=0.03)


@pytest.mark.slow
def test_an_action_that_moves_a_joint_on_from_where_it_is_is_no_target():
    register_env("nudged", Nudged)
    assert [servo.action for servo in task_of(make_env("nudged")).facts.servos] == [1, 2, 3]


def test_networks_that_chose_steps_are_not_borrowed_to_choose_targets(jaxgcrl):
    Path("arm").symlink_to(ROOT / "experiments" / "trained" / "arm_push_easy")
    refusal = jaxgcrl("train --config arm --init-from arm --relative-actions 0 --run-dir new", status=2).err
    assert "Give --relative-actions 0.25" in refusal
    assert not Path("new").exists()


def test_the_networks_are_shown_the_very_action_that_they_chose_also_at_the_end_of_a_range():
    params, goals = AGENT.init(ARM, KEY).params, jnp.zeros((5, 2))
    states = jnp.zeros((5, 3)).at[:, 2].set(jnp.array([-9.0, -1.0, 1.0, 2.0, 3.0]))
    played = AGENT.act_chunk(ARM, params, jnp.concatenate([states, goals], axis=-1))
    chosen = jnp.tanh(AGENT.policy(ARM, params["actor"], states, goals)[0])
    centres = np.array([-0.75, -0.75, 0, 0.5, 0.75])[:, None]
    np.testing.assert_allclose(played[..., 0], centres + 0.25 * chosen[:, ::2], atol=1e-6)
    np.testing.assert_allclose(played[..., 1], chosen[:, 1::2], atol=1e-6)
    expected = AGENT.predict(ARM, params["critic"], states, chosen, AGENT.held(goals)).logits
    for action in (None, played.reshape(5, -1)):
        np.testing.assert_allclose(AGENT.hazards(ARM, params, states, goals, action), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [SRL, ChronoSRL, ScaledCRL])
def test_stored_actions_are_drawn_as_steps(kind):
    observation, action = (np.tile(row, (1, 8, 1)) for row in (np.float32([0, 0, 2, 0, 0]), np.float32([0.6, 0.6])))
    no = np.zeros((1, 8), bool)
    stored = Transitions(observation, action, observation[..., :2], np.arange(8)[None], no, no, no)
    replay = ReplayBuffer.empty(ARM, 1, 16, 16).add(stored, 8)
    steps = kind(chunk=2, relative_actions=0.25, sample_window=0).draw(ARM, replay, KEY, 3)
    np.testing.assert_allclose(steps.action, [[0.4, 0.6, 0.4, 0.6]] * 3, atol=1e-5)
