"""SRL inside JaxGCRL, and JaxGCRL's agents inside our command."""

import json
import subprocess
import sys
import typing
from pathlib import Path

import jax
import numpy as np
import pytest
import tyro
import wandb
from helpers import TOY, rows, snapshot
from jaxgcrl.agents import CRL
from jaxgcrl.agents.crl.networks import Actor
from jaxgcrl.utils import config
from jaxgcrl.utils import env as jaxgcrl_env
from toys import Point

from jaxgcrl_srl import SRL, load_policy
from jaxgcrl_srl.agents.registry import BUILT_IN_AGENTS
from jaxgcrl_srl.training.simulator import Simulator
from jaxgcrl_srl.upstream import own_agents


def test_jaxgcrls_own_parser_knows_srl_and_the_new_environments():
    assert SRL in typing.get_args(config.AgentConfig)
    arguments = ["--env", "ant_u5_maze_eval", "srl", "--depth", "16"]
    parsed = tyro.cli(
        config.Config, args=arguments, config=(tyro.conf.OmitArgPrefixes, tyro.conf.OmitSubcommandPrefixes)
    )
    assert (parsed.agent, parsed.run.env) == (SRL(depth=16), "ant_u5_maze_eval")


@pytest.mark.slow
def test_srl_runs_under_jaxgcrls_config_environment_and_recorder(tmp_path):
    run = config.RunConfig("simple_u_maze", 200, 20, num_envs=4, num_eval_envs=4, num_evals=2)
    env = jaxgcrl_env.create_env(run.env, backend=run.backend, maze_size_scaling=2.0)
    names = ["eval/episode_success_any", "eval/episode_dist", "training/critic_loss", "training/sps"]
    recorder = jaxgcrl_env.MetricsRecorder(run.total_env_steps, names, tmp_path, "trial", mode="online")
    agent = SRL(depth=1, h_dim=8, batch_size=8, horizon=20, unroll_length=10, min_replay_size=10, max_replay_size=50)
    with wandb.init(mode="disabled"):
        make_policy, params, metrics = agent.train_fn(
            config=run, train_env=env, eval_env=env, progress_fn=recorder.progress
        )
    wandb.teardown()
    assert recorder.x_data == [120, 200]
    assert all(value > 0 for name in names[1:] for value in recorder.y_data[name])
    assert [path.name for path in tmp_path.glob("*.html")] == ["trial_120.html"]
    assert metrics["step"] == 200
    assert make_policy(params)(np.zeros((3, 6)), jax.random.PRNGKey(0))[0].shape == (3, 2)


def test_a_randomization_fn_gives_each_environment_its_own_physics():
    class Windy(Point):
        sys = 0.0

        def move(self, position, action):
            return position + self.sys

    env = Windy()
    simulator = Simulator(env, episode_length=5)
    simulator.randomise(lambda system, rng: (system + np.arange(len(rng)) * 1.0, 0), jax.random.PRNGKey(0), 3)
    start = simulator.reset(jax.random.split(jax.random.PRNGKey(0), 3))
    np.testing.assert_allclose(
        (simulator.step(start, np.zeros((3, 2)), np.zeros(3))[0].obs - start.obs)[:, 0], [0, 1, 2], atol=1e-6
    )
    assert env.sys == 0


@pytest.mark.parametrize(
    "agent", ["crl", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sac", "td3", "ppo"))]
)
def test_jaxgcrls_agents_end_with_their_policy_saved(jaxgcrl, monkeypatch, agent):
    their_policies = []
    if agent == "crl":
        saved = own_agents.rebound

        def watched(train_fn, **names):
            if "save_params" in names:
                names["save_params"] = lambda _, params: their_policies.append(jax.device_get(params[1]))
            return saved(train_fn, **names)

        monkeypatch.setattr(own_agents, "rebound", watched)
    else:
        train_fn = own_agents._on_our_episodes(BUILT_IN_AGENTS[agent].train_fn)
        monkeypatch.setattr(
            own_agents, "_on_our_episodes", lambda _: lambda *a, **k: their_policies.append(train_fn(*a, **k))
        )
    command = f"{agent} --env toys:Point --preset smoke --total-env-steps 1001 --run-dir run"
    command += " --normalize-observations" * (agent != "crl")
    assert "cannot resume" in jaxgcrl(command).out
    assert len(rows("run")) == 2
    assert rows("run")[-1]["step"] >= 1001
    assert {"eval/episode_success_any", "eval/episode_success", "training/sps"} < set(rows("run")[-1])
    assert "eval/episode_dist" not in rows("run")[-1]

    observations = 5 * np.random.default_rng(0).normal(size=(7, 4))
    actions = load_policy("run")(observations)
    assert actions.shape == (7, 2)
    assert 0 < np.abs(actions).max() <= 1
    if agent == "crl":
        settings = json.loads(Path("run/config.json").read_text())
        actor = Actor(2, network_width=settings["h_dim"], network_depth=settings["n_hidden"])
        expected = np.tanh(actor.apply(their_policies[-1], observations)[0])
    else:
        make_policy, params, _ = their_policies[-1]
        expected = make_policy(params, deterministic=True)(observations, jax.random.PRNGKey(0))[0]
    np.testing.assert_allclose(actions, expected, atol=1e-5)
    assert json.loads(jaxgcrl("eval run --json --episodes 4").out)["agent"] == agent

    before = snapshot("run")
    assert "already made" in jaxgcrl(command).out
    assert "cannot resume or extend" in jaxgcrl(command, "--total-env-steps", 9999, status=2).err
    assert snapshot("run") == before


@pytest.mark.slow
def test_crl_takes_a_single_action_and_its_faulty_losses_are_pointed_out(jaxgcrl):
    printed = jaxgcrl("crl --env toys:Ring --preset smoke --energy-fn cosine --contrastive-loss-fn binary_nce")
    assert "whole batch" in printed.err and "contrasts nothing" in printed.err


def test_crl_is_asked_for_a_total_that_its_own_rounding_reaches():
    for total, evals in [(50_000_000, 200), (3_000_000_001, 7), (1, 200), (300_000, 200)]:
        epochs = own_agents.plan_epochs(CRL(), config.RunConfig("ant", total, num_evals=evals))
        its_unrolls = (epochs.asked_steps - 1000 * 256) // (epochs.num_evals * 256 * 62)
        made = (17 + its_unrolls * epochs.num_evals) * 256 * 62
        assert made == epochs.steps_after(epochs.count) >= max(total, epochs.asked_steps)


@pytest.mark.slow
def test_the_command_is_ours_whichever_script_won_and_it_starts_quietly():
    theirs = [sys.executable, "-c", "from run import cli; cli()"]
    for command in ([str(Path(sys.executable).with_name("jaxgcrl"))], theirs):
        result = subprocess.run([*command, "envs", "--json"], capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, "")
        assert json.loads(result.stdout)[0]["name"] == "ant"


def test_jaxgcrls_create_env_is_unchanged_for_its_own_names_and_for_unknown_ones():
    assert type(jaxgcrl_env.create_env("simple_u_maze", foreign_option=1)) is jaxgcrl_env.SimpleMaze
    with pytest.raises(ValueError, match=r"^Unknown environment: nowhere"):
        jaxgcrl_env.create_env("nowhere")
    with pytest.raises(ValueError, match=r"^Unknown maze layout: odd_maze"):
        jaxgcrl_env.create_env("ant_odd_maze")
    assert jaxgcrl_env.create_env("simple_u5_maze").maze.scale == 4


@pytest.mark.slow
def test_an_unfinished_run_of_jaxgcrls_starts_again_and_keeps_its_first_attempt(jaxgcrl):
    command = "crl --env toys:Point --preset smoke --total-env-steps 1001 --run-dir run"
    jaxgcrl(command)
    first = Path("run/metrics.jsonl").read_text().splitlines()[0]
    Path("run/metrics.jsonl").write_text(first)
    assert "starts again" in jaxgcrl(command).out
    assert (Path("run/attempts/1/metrics.jsonl").read_text(), len(rows("run"))) == (first, 2)


def test_a_checkout_of_jaxgcrl_that_is_not_the_one_in_use_is_pointed_out(jaxgcrl):
    Path("jaxgcrl/envs").mkdir(parents=True)
    assert "IS NOT USED" in jaxgcrl(f"train {TOY}").err
    assert "IS NOT USED" in jaxgcrl("report runs").out
