"""Using a stored run: its policy, its evaluation and its renders."""

import base64
import json
import re
import shutil
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from brax.envs import training
from helpers import ROOT, STORED, checkpoints, rows
from jaxgcrl.utils.evaluator import ActorEvaluator
from matplotlib.figure import Figure
from matplotlib.image import imread
from PIL import Image
from toys import Cliff

from jaxgcrl_srl import evaluate, load_critic, load_policy, make_env
from jaxgcrl_srl.reports.maps import ground_axes
from jaxgcrl_srl.survival.bounds import occupancy_bounds
from jaxgcrl_srl.trained.stored import StoredRun
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.evaluation import summarise
from jaxgcrl_srl.training.rollout import Behaviour, Workers, key_of
from jaxgcrl_srl.training.simulator import Simulator


@pytest.fixture
def stored():
    return shutil.copytree(STORED / "format_1", Path("moved"))


def test_a_run_of_format_1_opens_whole(stored, jaxgcrl):
    expected, before = json.loads((STORED / "format_1.json").read_text()), rows(stored)
    policy = load_policy(stored)
    np.testing.assert_allclose(policy(expected["observations"]), expected["actions"], atol=1e-5)
    assert policy(np.zeros((2, 3, 4))).shape == (2, 3, 2)
    assert json.loads(jaxgcrl("report moved --json").out)["results"][0]["seeds"] == [0]
    # It has relative goals of the earlier kind, so only an earlier release can train it further.
    refusal = jaxgcrl(f"{expected['command']} --run-dir moved --total-env-steps 1000", status=2).err
    assert "0.2.0 (commit c7457b9) can finish" in refusal and rows(stored) == before


def test_eval_prints_one_object(stored, jaxgcrl):
    line = "eval moved --json --episodes 64 --dwell 5 --save-rollouts saved.npz"
    result, inside = json.loads(jaxgcrl(line).out), np.load("saved.npz")["success"]
    expected = [inside.any(axis=1).mean(), inside.sum(axis=1).mean(), *occupancy_bounds(inside, 5)]
    names = ("success_rate", "goal_occupancy", "exit_probability", "occupancy_bound", "tight_occupancy_bound")
    assert [result[name] for name in names] == pytest.approx(np.array(expected))
    assert result["tight_occupancy_bound"] != pytest.approx(float(occupancy_bounds(inside, 1)[2]))
    assert "another shape" in jaxgcrl("eval moved --env toys:Ring", status=2).err
    on_the_cliff = json.loads(jaxgcrl(line, "--env", "toys:Cliff").out)
    assert on_the_cliff["termination_rate"] > result["termination_rate"] == 0


def test_the_critic_forecasts_and_eval_scores_the_forecast(stored, jaxgcrl):
    critic, goals = load_critic(stored), np.random.default_rng(0).normal(size=(2, 3, 2))
    chances = np.stack([critic.probability_within([0, 0], goals, steps) for steps in range(1, 65)])
    assert chances.shape == (64, 2, 3)
    assert (np.diff(chances, axis=0) >= 0).all()
    np.testing.assert_array_equal(critic.median_time([0, 0], goals), 1 + np.argmax(chances >= 0.5, axis=0))
    result = json.loads(jaxgcrl("eval moved --json --episodes 64 --episode-length 64").out)
    assert result["actual_arrival"] == pytest.approx(result["success_rate"])
    # A critic that has hardly trained gives every bin even odds, far more than this policy earns.
    assert result["calibration_error"] == pytest.approx(result["optimism"])
    assert result["optimism"] > 0.3


def test_bad_input_to_a_stored_run_is_named(stored):
    with pytest.raises(ValueError, match=r"shape \[..., 4\], not \[3\]"):
        load_policy(stored)([1, 2, 3])
    (checkpoints(stored)[0].path / "networks.safetensors").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="no intact checkpoint"):
        load_policy(stored)
    (stored / "config.json").write_text('{"format_version": 99}')
    with pytest.raises(ValueError, match="newer jaxgcrl-srl"):
        load_policy(stored)


@pytest.mark.parametrize("env", ["moved.payload:Env", "os:abort", "moved/payload.py:Env", "toys:os.abort"])
def test_a_folder_cannot_get_code_run(stored, jaxgcrl, env):
    (stored / "payload.py").write_text("open('ran', 'w').close()")
    (stored / "config.json").write_text((stored / "config.json").read_text().replace("toys:Point", env))
    load_policy(stored)
    assert "If you trust that code" in jaxgcrl("eval moved", status=2).err
    assert not Path("ran").exists()


def test_sr_and_go_equal_those_of_jaxgcrls_evaluator():
    def act(gain, observation, _=None):
        return jax.numpy.tanh(gain * (observation[:, 2:] - observation[:, :2]))

    def actor_step(gain, env, state, extra_fields):
        return env.step(state, act(gain, state.obs)), None

    env, episode_length = Cliff(), 30
    wrapped = training.wrap(env, episode_length=episode_length)
    theirs = ActorEvaluator(actor_step, wrapped, 50, episode_length, None)
    ours = Workers(
        Simulator(env, episode_length),
        Behaviour(lambda *inputs: act(*inputs)[:, None]),
        50,
        7,
        Devices(1),
    )
    for seed, gain in enumerate(np.float32([0.2, 0.5, 1, 2, 8])):
        metrics = summarise(ours.evaluate(gain, (seed, 0, 0)), 1)
        start_key = jax.random.split(key_of((seed, 0, 0, 0)), 7)[0]
        totals = theirs._generate_eval_unroll(gain, start_key).info["eval_metrics"]
        success = np.asarray(totals.episode_metrics["success"])
        assert metrics["eval/episode_success"] == pytest.approx(success.mean())
        assert metrics["eval/episode_success_any"] == pytest.approx((success > 0).mean())
        assert metrics["eval/avg_episode_length"] == pytest.approx(totals.episode_steps.mean())
        assert success.any()


def test_an_environment_without_physics_gets_its_paths_drawn(stored, jaxgcrl):
    assert jaxgcrl("render moved").out.split() == ["moved/render/paths.png", "moved/render/episodes.gif"]
    assert Image.open("moved/render/episodes.gif").n_frames > 20
    assert imread("moved/render/paths.png").std() > 0
    assert "draws a MuJoCo model" in jaxgcrl("render moved --video", status=2).err


@pytest.mark.slow
def test_a_run_keeps_its_maze_and_renders_every_wall(jaxgcrl):
    Path("my.txt").write_text("#####\n#RG.#\n#####\n")
    command = "train --env simple_maze --maze-file my.txt --maze-size-scaling 3 --preset smoke --depth 1 --run-dir run"
    jaxgcrl(command)
    Path("my.txt").write_text("#####\n#R.G#\n#####\n")
    assert "the maze's layout differs" in jaxgcrl(command, status=2).err
    Path("my.txt").unlink()
    Path("run").rename("moved")
    jaxgcrl("render moved")
    packed = re.search(r'"([A-Za-z0-9+/=]{200,})"', Path("moved/render/episode.html").read_text())[1]
    scene = json.loads(zlib.decompress(base64.b64decode(packed)))
    walls = {tuple(geom["pos"][:2]) for geom in scene["geoms"]["world"] if geom["name"] == "Box"}
    assert walls == {(3 * i, 3 * j) for i in range(3) for j in range(5)} - {(3, 3), (3, 6), (3, 9)}
    assert len(scene["states"]["x"]) == 65
    assert {path.name for path in Path("moved/render").glob("*.png")} == {
        "paths.png",
        "times.png",
        "times_to_goal.png",
        "goals.png",
    }
    goals = json.loads(jaxgcrl("eval moved --json --by-goal --episodes 4 --start 1 3 --goal 1 1").out)["goals"]
    assert [(row["goal"], row["episodes"]) for row in goals] == [([3, 3], 4)]
    assert "not a free cell" in jaxgcrl("eval moved --goal 0 1", status=2).err


def test_many_episodes_run_in_batches_and_score_as_one_set(stored, monkeypatch):
    monkeypatch.setattr("jaxgcrl_srl.trained.evaluate._STEPS_IN_A_BATCH", 256 * 16)
    result = evaluate(stored, episodes=50, env="toys:Cliff", dwell=2, by_goal=True, save_rollouts="all.npz")
    saved = np.load("all.npz")
    assert len(np.unique(saved["goals"], axis=0)) == sum(row["episodes"] for row in result["goals"]) == 50
    assert result["goal_occupancy"] == pytest.approx(saved["success"].sum(axis=1).mean())
    inside = np.pad(saved["success"], ((0, 0), (0, result["episode_length"] - saved["success"].shape[1])))
    bounds = result["exit_probability"], result["occupancy_bound"], result["tight_occupancy_bound"]
    assert bounds == pytest.approx(np.array(occupancy_bounds(inside, 2)))


def test_eval_can_play_the_exploring_policy(stored):
    evaluate(stored, episodes=200, stochastic=True, save_rollouts="noisy.npz")
    saved, run = np.load("noisy.npz"), StoredRun(stored)
    mean, log_std = run.agent.policy(run.task, run.params["actor"], *run.task.split(saved["observations"][:, 0]))
    noise = (np.arctanh(saved["actions"][:, 0]) - mean) / np.exp(log_std)
    np.testing.assert_allclose([noise.mean(), noise.std()], [0, 1], atol=0.15)


def test_a_maze_is_drawn_as_its_file_reads():
    Path("my.txt").write_text("#####\n#R.G#\n#####\n")
    axes = ground_axes(Figure(), make_env("simple_maze", maze_file="my.txt"), "")
    assert (axes.get_xlim(), axes.get_ylim()) == ((-2, 18), (10, -2))


def test_a_goal_that_is_in_no_plane_is_drawn_against_time(jaxgcrl):
    env = ROOT / "examples/dwell.py"
    jaxgcrl(f"train --env {env}:Curling --preset smoke --depth 1 --run-dir run")
    assert jaxgcrl("render run").out.split() == ["run/render/coordinates.png"]


def test_eval_saves_the_episodes_that_it_scored(stored):
    result = evaluate(stored, episodes=20, env="toys:Cliff", save_rollouts="out/episodes.npz")
    saved = np.load("out/episodes.npz")
    assert saved["success"].sum(axis=1).mean() == pytest.approx(result["goal_occupancy"])
    assert saved["lengths"].mean() == pytest.approx(result["mean_episode_length"])
    assert 0 < saved["terminated"].mean() == result["termination_rate"]
    observations, actions, achieved = (
        saved[name][0, : saved["lengths"][0]] for name in ("observations", "actions", "achieved_goals")
    )
    np.testing.assert_allclose(actions, load_policy(stored)(observations), atol=1e-5)
    np.testing.assert_allclose(achieved, Cliff().move(observations[:, :2], actions), atol=1e-5)
    np.testing.assert_array_equal(saved["goals"], saved["observations"][:, 0, 2:])
