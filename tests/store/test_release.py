"""What each release stored and answered. The releases made the fixtures: never make them again."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import STORED, rows, snapshot, untimed
from toys import Point

from jaxgcrl_srl import evaluate, load_critic, load_policy
from jaxgcrl_srl.envs.identity import source_of
from jaxgcrl_srl.store.folder import RunFolder
from jaxgcrl_srl.store.old_runs import with_scaled_map
from jaxgcrl_srl.trained.stored import StoredRun

RELEASES = {file.parent.name: json.loads(file.read_text()) for file in sorted(STORED.glob("*/answers.json"))}


RUNS = {f"{name}/{key}": run for name, release in RELEASES.items() for key, run in release["runs"].items()}
AGENTS = {"7c39a27/users_agent_unfinished": "released_agent:Bellman"}
AGENTS["bdcc6a9/subclass_unfinished"] = "released_subclass:Hooked"
# Another JAX draws other random numbers, and another Brax has another state.
on_the_releases_stack = pytest.mark.skipif(jax.__version__ != "0.4.25", reason="the release ran on JAX 0.4.25")


def assert_same_rows(ours, theirs, tolerance):
    for row, expected in zip(untimed(ours), untimed(theirs), strict=True):
        for name, value in expected.items():
            assert row[name] == (None if value is None else pytest.approx(value, rel=tolerance, abs=tolerance)), name


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name):
    run, observations = RUNS[name], np.array(RUNS[name]["observations"])
    np.testing.assert_allclose(
        load_policy(STORED / name, agent=AGENTS.get(name))(observations), run["actions"], atol=1e-5
    )
    for step, actions in run.get("snapshot_actions", {}).items():
        np.testing.assert_allclose(load_policy(STORED / name, int(step))(observations), actions, atol=1e-5)
    if "median_time" in run:
        size = json.loads((STORED / name / "config.json").read_text())["task"]["state_dim"]
        critic, state, goal = (
            load_critic(STORED / name, agent=AGENTS.get(name)),
            observations[:, :size],
            observations[:, size:],
        )
        np.testing.assert_allclose(critic.probability_within(state, goal, 3), run["probability_within_3"], atol=1e-5)
        np.testing.assert_array_equal(critic.median_time(state, goal), run["median_time"])


@on_the_releases_stack
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        *(
            (f"c7457b9/{name}_unfinished", 1e-4)
            for name in ("srl_small", "scaled_crl_small", "chrono_srl_small", "backup")
        ),
        # Contacts amplify the rounding of the physics.
        pytest.param("7c39a27/arm_unfinished", 2e-2, marks=pytest.mark.occasional),
    ],
)
def test_the_same_command_finishes_an_unfinished_run_as_the_release_would(name, tolerance, jaxgcrl):
    shutil.copytree(STORED / name, "run")
    # toys.py has gained other environments since, and after an upgrade an edited file is refused.
    if "env toys.py" in json.loads(Path("run/config.json").read_text()).get("code", {}):
        RunFolder("run").note({"code": {"env toys.py": source_of(Point())["sha256"]}})
    assert "Resuming" in jaxgcrl(f"train {RUNS[name]['command']} --run-dir run").out
    assert_same_rows(rows("run"), RUNS[name]["rows_when_finished"], tolerance)


@pytest.mark.parametrize(
    "name",
    ["bdd077b/srl_cpu", "7c39a27/srl_landmarks", "7c39a27/users_agent", "bdcc6a9/srl_parts", "c7457b9/steered_ant"],
)
def test_a_run_that_needs_a_retired_extension_is_left_untouched_and_told_which_release_finishes_it(name, jaxgcrl):
    shutil.copytree(STORED / f"{name}_unfinished", "run")
    before, agent = snapshot("run"), json.loads(Path("run/config.json").read_text())["agent"]
    for flags in ("--run-dir run", "--config run", "--init-from run --env toys:Point --preset smoke"):
        assert "0.2.0 (commit c7457b9) can finish" in jaxgcrl(f"train --agent {agent} {flags}", status=2).err
    assert (snapshot("run"), list(Path().iterdir())) == (before, [Path("run")])


def test_so_is_a_run_with_a_setting_that_its_agent_does_not_know(jaxgcrl):
    shutil.copytree(STORED / "c7457b9/srl_small_unfinished", "run")
    RunFolder("run").note({"curiosity": 2})
    assert "--curiosity, which SRL does not have" in jaxgcrl("train --run-dir run", status=2).err


@on_the_releases_stack
@pytest.mark.parametrize(
    "name", ["hand", *(pytest.param(name, marks=pytest.mark.slow) for name in ("hexapod", "steered_ant_unfinished"))]
)
def test_a_stored_run_plays_the_episodes_that_it_did(name):
    evaluate(STORED / "c7457b9" / name, episodes=2, episode_length=4, save_rollouts="played.npz")
    np.testing.assert_allclose(
        np.load("played.npz")["achieved_goals"], RUNS[f"c7457b9/{name}"]["achieved_goals"], atol=1e-4
    )


def test_a_stored_map_of_landmarks_is_scaled_with_its_maze_and_another_maze_is_pointed_out():
    run = StoredRun(STORED / "bdcc6a9/ant_unfinished")
    positions = run.params["landmarks"]["positions"]
    np.testing.assert_array_equal(with_scaled_map(run.params, 2)["landmarks"]["positions"], 2 * positions)
    run.make_env(None, None, None, None, True)
    assert not run.doubts
    run.make_env("ant_u_maze", None, None, None, True)
    assert "astray" in run.doubts[0]


@on_the_releases_stack
@pytest.mark.parametrize("name", ["bdd077b/srl", "bdd077b/scaled_crl", "7c39a27/chrono_srl_snapshots"])
def test_the_same_settings_give_the_releases_losses(name, jaxgcrl):
    jaxgcrl("train --run-dir run --config", STORED / name / "config.json")
    assert_same_rows(rows("run"), rows(STORED / name), 1e-4)


def test_stored_runs_are_reported_under_honest_labels(jaxgcrl):
    for name in RELEASES:
        shutil.copytree(STORED / name, f"runs/{name}")
    labels = {row["label"].split(",")[0] for row in json.loads(jaxgcrl("report runs --json").out)["results"]}
    assert labels == {"SRL", "SRL+", "scaled CRL", "scaled CRL+", "CRL", "ChronoSRL", "Bellman+", "Hooked+"}


@pytest.mark.parametrize("name", ["7c39a27/srl_landmarks_unfinished", "7c39a27/srl_other_extensions_unfinished"])
def test_the_critics_answers_agree_with_each_other(name):
    critic, policy, config = load_critic(STORED / name), load_policy(STORED / name), StoredRun(STORED / name).agent
    observations, size = np.array(RUNS[name]["observations"]), StoredRun(STORED / name).task.state_dim
    state, goal = observations[:, :size], observations[:, size:]
    survival, own = critic.survival(state, goal), (policy.chunk if config.chunk > 1 else policy)(observations)
    np.testing.assert_allclose(critic.probability_within(state, goal, [1, 3]), 1 - survival[:, [0, 2]], atol=1e-6)
    np.testing.assert_allclose(critic.survival(state, goal, own), survival, atol=1e-6)
    assert not np.array_equal(critic.q(state, goal, -own), critic.q(state, goal))
    # Q takes S at the start of each bin.
    edges, times = np.asarray(config.edges, int), np.arange(config.horizon)
    in_bins = np.asarray(survival)[:, edges[np.searchsorted(edges, times, side="right") - 1]]
    tail = config.tail * config.discounting**config.horizon * survival[:, -1] / (1 - config.discounting)
    np.testing.assert_allclose(critic.q(state, goal), -in_bins @ config.discounting**times - tail, rtol=1e-4)
    for steps in ([0, 1], 1.5, config.horizon + 1):
        with pytest.raises(ValueError, match="steps must be"):
            critic.probability_within(state, goal, steps)
