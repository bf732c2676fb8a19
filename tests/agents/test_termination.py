"""The critic of terminations, on stored episodes that end whenever the action is near an untrained actor's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import Point

from jaxgcrl_srl import SRL, ScaledCRL
from jaxgcrl_srl.agents import termination
from jaxgcrl_srl.data.replay import ReplayBuffer, Transitions
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.networks.inputs import Inputs

TASK, KEY = Task.of(Point()), jax.random.PRNGKey(0)
ENVS, STEPS, LIMIT = 8, 100, 9
SMALL = {"depth": 1, "h_dim": 16, "repr_dim": 4, "sample_window": 0, "termination_critic": 100.0}


def is_fatal(action):
    return (action[..., 0] > -0.3) & (action[..., 0] < 0.2)


@pytest.fixture(scope="module")
def stored():
    random = np.random.default_rng(0)
    observation, action = (random.uniform(-1, 1, (ENVS, STEPS, size)).astype(np.float32) for size in (4, 2))
    terminated, age = is_fatal(action), np.zeros((ENVS, STEPS), int)
    for t in range(1, STEPS):
        age[:, t] = np.where(terminated[:, t - 1] | (age[:, t - 1] == LIMIT - 1), 0, age[:, t - 1] + 1)
    ended = terminated | (age == LIMIT - 1)
    steps = Transitions(observation, action, observation[..., :2], age, ended, terminated, np.zeros_like(ended))
    return steps, jax.jit(lambda steps: ReplayBuffer.empty(TASK, ENVS, STEPS, LIMIT).add(steps, LIMIT))(steps)


@pytest.mark.parametrize(("chunk", "backup_steps"), [(1, 4), (5, 5)])
def test_the_target_is_that_of_a_plain_loop(stored, chunk, backup_steps):
    (seen, replay), agent = stored, SRL(**SMALL, horizon=4, chunk=chunk)
    stretch = jax.jit(lambda: agent.sample_for_step(TASK, replay, KEY, 256, 0)[1])()
    # The first number of the later state stands for the target network's logit there.
    label = termination.label(Inputs(TASK), stretch.steps, agent._termination_steps, stretch.later_state[:, 0])
    target, is_known, endings = np.asarray(label.z), np.asarray(label.is_known), set()
    for row, (env, first) in enumerate(zip(*map(np.asarray, stretch.steps[:2]), strict=True)):
        expected, ending = 0.0, "goes on"
        for t in range(backup_steps):
            expected += 0.01 * 0.99**t
            if seen.ended[env, first + t] or first + t == STEPS - 1:
                ending = "terminated" if seen.terminated[env, first + t] else "truncated"
                break
        else:
            expected += 0.99**backup_steps / (1 + np.exp(-seen.observation[env, first + backup_steps, 0]))
        endings.add(ending)
        assert is_known[row] == (ending != "truncated")
        assert ending == "truncated" or target[row] == pytest.approx(float(expected), abs=1e-5)
    assert len(endings) == 3


def test_z_is_learned_and_turns_the_actor_of_another_agent_away_from_terminating(stored):
    agent = ScaledCRL(**SMALL, critic_lr=3e-3, policy_lr=3e-3)

    def update(learner, key):
        return agent.train_step(TASK, learner, agent.sample_for_step(TASK, stored[1], key, 32, 0), key)

    params = jax.jit(lambda: jax.lax.scan(update, agent.init(TASK, KEY), jax.random.split(KEY, 1200))[0].params)()
    observation = stored[0].observation[0]
    logit = jax.jit(partial(termination.logit, Inputs(TASK)))
    fatal, safe = (logit(params["termination"], observation[:, :2], jnp.full((STEPS, 2), a)) for a in (-0.05, 0.7))
    # One step is played, which is 1 − γ.
    assert jax.nn.sigmoid(fatal).mean() == pytest.approx(0.01, abs=0.005)
    assert (safe - fatal).min() > 1
    assert is_fatal(jax.jit(lambda: agent.act_chunk(TASK, params, observation))()).mean() < 0.05
