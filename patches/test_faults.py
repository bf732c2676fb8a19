"""One test for each patch, on JaxGCRL alone. `patches/check` runs them on the published 0.2.8, where every one must
fail, and on the patched copy, where every one must pass."""

import importlib
import os
import re
import runpy
import subprocess
import sys
import typing
import xml.etree.ElementTree as ET
from pathlib import Path

import jax
import jaxgcrl
import numpy as np
import optax
import pytest
import tyro
from brax.envs import training
from jaxgcrl.agents import CRL
from jaxgcrl.agents.crl import crl, losses
from jaxgcrl.agents.sac import networks, sac
from jaxgcrl.utils import config, env
from jaxgcrl.utils.evaluator import Evaluator
from toys import Point

SOURCE = Path(jaxgcrl.__file__).parents[1]
pytestmark = pytest.mark.xfail(os.environ["JAXGCRL_PATCHED"] == "no", reason="the fault is there", strict=True)


def test_01_no_dependency_is_a_local_version():
    assert not re.search(r"==[\d.]+\+", (SOURCE / "pyproject.toml").read_text())


def parsed(monkeypatch, line):
    """What JaxGCRL's own command makes of a command line."""
    cli, found = runpy.run_path(str(SOURCE / "run.py"))["cli"], []

    def main(config: config.Config):
        found.append(config)

    # Our package would hide the faults from the other tests.
    cli.__globals__["load_plugins"] = lambda: None
    monkeypatch.setattr(tyro, "cli", lambda _, real=tyro.cli, **options: real(main, **options))
    monkeypatch.setattr(sys, "argv", ["jaxgcrl", *line.split()])
    try:
        cli()
    except SystemExit:
        pytest.fail("refused")
    return found[0]


def test_02_the_readmes_command_parses(monkeypatch):
    result = parsed(monkeypatch, "crl --env ant --batch-size 64 --no-log-wandb")
    assert (result.run.env, result.run.log_wandb, result.agent) == ("ant", False, CRL(batch_size=64))


def test_03_an_arm_builds_in_any_folder():
    assert env.create_env("arm_reach").action_size == 4


def test_04_the_listed_mazes_are_those_that_exist():
    assert "ant_ball_maze" not in env.legal_envs
    assert {"ant_ball_u_maze", "humanoid_big_maze_eval"} <= set(env.legal_envs)


@pytest.mark.parametrize(("name", "radius"), [("humanoid_u_maze", 0.5), ("pusher_reacher", 0.1), ("pusher2", 0.1)])
def test_05_radii(name, radius):
    assert env.create_env(name).goal_reach_thresh == radius


def test_06_the_ball_is_the_last_of_the_state():
    maze = env.create_env("ant_ball_u_maze")
    assert maze.goal_indices.tolist() == [maze.state_dim - 2, maze.state_dim - 1]


class PointWithEveryMetric(Point):
    def reset(self, rng):
        state = super().reset(rng)
        return state.replace(
            metrics=dict.fromkeys(("success", "success_easy", "dist", "distance_from_origin"), state.done)
        )


def train_crl(task, total, logdir):
    run = config.RunConfig("ant", total, 9, num_envs=4, num_eval_envs=4, num_evals=1, checkpoint_logdir=logdir)
    agent = CRL(batch_size=8, min_replay_size=10, max_replay_size=20, unroll_length=10, h_dim=4, n_hidden=1)
    return agent.train_fn(run, task, task, progress_fn=lambda *_, **__: None)


def test_07_crl_evaluates_with_success_alone(tmp_path):
    assert "eval/episode_success" in train_crl(Point(), 80, tmp_path)[2]


def test_08_crl_returns_its_parameters():
    assert len(train_crl(PointWithEveryMetric(), 80, None)[1]) == 3


def test_09_crl_makes_a_total_that_does_not_divide(tmp_path):
    assert train_crl(PointWithEveryMetric(), 81, tmp_path)[2]["training/envsteps"] == 120


def test_10_crls_policy_is_squashed(tmp_path):
    make_policy, (_, actor, _), _ = train_crl(PointWithEveryMetric(), 80, tmp_path)
    assert np.abs(make_policy(actor)(1e4 * np.concatenate([np.eye(4), -np.eye(4)]), None)[0]).max() <= 1


@pytest.mark.parametrize("name", ["cheetah", "pusher2"])
def test_11_backends(name):
    assert env.create_env(name, backend="spring").backend == "spring"


def test_12_the_goals_joints_reach_every_goal():
    xml, _, goals = jaxgcrl.envs.ant_maze.make_maze("hardest_maze", 16.0)
    assert float(ET.fromstring(xml).find(".//joint[@name='target_y']").get("range").split()[1]) > goals.max()


def test_13_the_scale_can_be_set():
    assert env.create_env("simple_u_maze", maze_size_scaling=8.0).possible_starts.tolist() == [[8, 8]]
    assert config.RunConfig("ant").maze_size_scaling is None


def test_14_long_u_mazes():
    assert len(env.create_env("simple_u4_maze_eval").possible_goals) == 4


WITH_OUR_PLUGIN = """
from jaxgcrl.utils import config, env, registry
from jaxgcrl.utils.evaluator import Evaluator
from toys import Point

registry.register_env("point", lambda backend: Point())
before = env.create_env
registry.load_plugins()
assert "srl.SRL" in str(config.AgentConfig) and "point" in env.legal_envs
for create_env in (before, env.create_env):
    assert [create_env(name).state_dim for name in ("point", "reacher", "simple_u5_maze")] == [2, 10, 4]
"""


def test_15_plugins_can_add_agents_and_environments():
    registry = importlib.import_module("jaxgcrl.utils.registry")
    registry.register_env("point", lambda backend: Point())
    assert isinstance(env.create_env("point"), Point)
    assert "point" in typing.get_args(config.RunConfig.__annotations__["env"])
    subprocess.run([sys.executable, "-c", WITH_OUR_PLUGIN], check=True)


def test_16_nothing_imports_brax_v1():
    assert not [file for file in SOURCE.glob("jaxgcrl/**/*.py") if "brax.v1" in file.read_text()]


def test_17_sac_starts_without_device_put_replicated(monkeypatch):
    monkeypatch.delattr(jax, "device_put_replicated")
    adam = optax.adam(1.0)
    state = sac._init_training_state(jax.random.PRNGKey(0), 4, 1, networks.make_sac_networks(4, 2), adam, adam, adam)
    assert state.alpha_params.shape == (1,)


def test_18_crls_static_argument_holds_no_tracers(tmp_path, monkeypatch):
    seen, flatten = [], crl.flatten_batch
    monkeypatch.setattr(crl, "flatten_batch", lambda static, *rest: seen.extend(static[2]) or flatten(static, *rest))
    train_crl(PointWithEveryMetric(), 80, tmp_path)
    assert {type(index) for index in seen} == {int}


def test_19_the_evaluator_fits_current_braxs_unroll():
    def standing_still(_):
        return lambda observation, key: (0 * observation[:, :2], {})

    subject = Evaluator(training.wrap(PointWithEveryMetric(), 4), standing_still, 2, 4, 1, jax.random.PRNGKey(0))
    unroll = subject._generate_eval_unroll
    subject._eval_state_to_donate, subject._generate_eval_unroll = None, lambda _, params, key: unroll(params, key)
    assert subject.run_evaluation(None, {})["eval/avg_episode_length"] == 4


class OneActionWithEveryMetric(PointWithEveryMetric):
    action_size = 1


def test_20_crl_trains_with_one_action(tmp_path):
    assert "eval/episode_success" in train_crl(OneActionWithEveryMetric(), 80, tmp_path)[2]


def test_21_the_cosine_of_each_embedding_with_itself_is_one():
    np.testing.assert_allclose(losses.energy_fn("cosine", np.eye(2), np.eye(2)), 1, atol=1e-5)


def test_22_binary_nce_wants_the_negatives_low():
    assert losses.contrastive_loss_fn("binary_nce", np.eye(2)) < losses.contrastive_loss_fn(
        "binary_nce", np.ones((2, 2))
    )
