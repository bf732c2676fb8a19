"""Whole training runs on tasks whose answers are known."""

import os
import subprocess
import sys
from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest
from helpers import BELLMAN, rows, start
from jaxgcrl.utils.config import RunConfig
from toys import Point, Ring

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL
from jaxgcrl_srl.envs.task import Task

SMALL = {"depth": 1, "h_dim": 24, "repr_dim": 8, "batch_size": 64, "unroll_length": 20, "discounting": 0.9}
SMALL |= {"sample_window": 0, "random_goals": "anywhere", "fixed_starts": False}
SMALL |= {"min_replay_size": 20, "max_replay_size": 400, "policy_lr": 3e-3, "critic_lr": 3e-3, "alpha_lr": 1e-2}


def train(agent, env, episode_length=20):
    config = RunConfig("ant", 16_000, episode_length, num_envs=32, num_eval_envs=32, num_evals=1)
    return agent.train_fn(config, env)


@pytest.mark.parametrize("dwell", [1, 2])
@pytest.mark.slow
def test_the_critic_learns_the_true_q(dwell):
    settings = SMALL | {"steps_per_update": 12, "horizon": 8, "basis_rank": 8, "random_share": 0.5}
    agent, task = SRL(**settings, dwell=dwell, censoring="observed"), Task.of(Ring())
    _, params, _ = train(agent, Ring(), episode_length=100)
    state, goal = np.divmod(np.arange(36), 6)
    q = jax.jit(agent.value, static_argnums=0)(
        task, params["critic"], np.eye(6)[state], np.zeros((36, 1)), np.eye(6)[goal]
    )
    # The ring never stands still, so it never holds a goal for two steps.
    time = (goal - state - 1) % 6 if dwell == 1 else 8
    np.testing.assert_allclose(q, -(1 - 0.9**time) / (1 - 0.9), atol=0.15)


@dataclass(frozen=True, kw_only=True)
class SignFlipped(SRL):
    def value(self, *arguments):
        return -super().value(*arguments)


@pytest.mark.parametrize(("kind", "low", "high"), [(SRL, 0.9, 1), (SignFlipped, 0, 0.25), (ScaledCRL, 0.9, 1)])
@pytest.mark.slow
def test_a_short_run_learns_unless_the_actors_sign_is_flipped(kind, low, high):
    own = {} if kind is ScaledCRL else {"horizon": 20, "num_bins": 8, "basis_rank": 8}
    _, _, metrics = train(kind(**SMALL, **own, steps_per_update=16), Point())
    assert low <= metrics["eval/episode_success_any"] <= high
    if kind is SRL:
        assert metrics["training/log_alpha"] < 0


@pytest.mark.parametrize("kind", [SRL, ChronoSRL])
@pytest.mark.slow
def test_a_short_run_learns_with_the_papers_sampling(kind):
    papers = {name: getattr(SRL, name) for name in ("random_goals", "fixed_starts")} | {"sample_window": 100}
    agent = kind(**SMALL | papers, horizon=20, num_bins=8, basis_rank=8, steps_per_update=16)
    if kind is ChronoSRL:
        agent = replace(agent, future_discounting=0.9)
    assert train(agent, Point())[2]["eval/episode_success_any"] >= 0.85


@pytest.mark.slow
def test_the_dwell_makes_an_agent_stay_where_an_overshoot_cannot_be_undone():
    example = [sys.executable, str(BELLMAN.with_name("dwell.py"))]
    printed = subprocess.run(example, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, text=True, check=True)
    (_, *hits), (_, *stays) = (map(float, line.split()) for line in printed.stdout.splitlines()[-2:])
    # The success rate, the steps of 50 in the goal, and the exit probability at k = 1.
    assert hits[0] > 0.9 and hits[1] < stays[1] / 2 and hits[2] > 0.7
    assert stays[0] > 0.9 and stays[1] > 20 and stays[2] < 0.3


def trained(flags):
    """In its own process, because the tests' compiler flags would make training many times slower."""
    process = start(f"train --env simple_u_maze --preset cpu --run-dir run {flags}", env=os.environ | {"XLA_FLAGS": ""})
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return np.mean([row["eval/episode_success_any"] for row in rows("run")[-3:]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        pytest.param("--total-env-steps 3e5 --steps-per-update 32", id="srl"),
        pytest.param(f"--agent {BELLMAN}:Bellman", id="the example agent", marks=pytest.mark.occasional),
    ],
)
def test_it_learns_jaxgcrls_u_maze(flags):
    # Two of the six goals lie behind the wall, so a policy that heads straight for its goal cannot pass.
    assert trained(flags) >= 0.8
