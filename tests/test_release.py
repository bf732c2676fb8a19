"""What each release stored, answered and offered. The releases made the fixtures: never make them again."""

import inspect
import json
import operator
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import configured, rows, untimed

import jaxgcrl_srl
from jaxgcrl_srl import cli, load_critic, load_policy
from jaxgcrl_srl.cli.flags import setting_of
from jaxgcrl_srl.trained.stored import StoredRun

STORED = Path(__file__).parent / "stored_runs"
RELEASES = {file.parent.name: json.loads(file.read_text()) for file in sorted(STORED.glob("*/answers.json"))}


def of_every_release(part):
    return {f"{name}/{key}": value for name, release in RELEASES.items() for key, value in release[part].items()}


RUNS, FLAGS, NAMES, MEMBERS = map(of_every_release, ("runs", "flags", "names", "members"))
# The fixtures have every flag that a help named.
ONLY_MENTIONED = {"train": {"step"}, "eval": {"keep_snapshots"}, "render": {"keep_snapshots"}}
AGENTS = {"7c39a27/users_agent_unfinished": "released_agent:Bellman"}
AGENTS["bdcc6a9/subclass_unfinished"] = "released_subclass:Hooked"
# Another JAX draws other random numbers, and another Brax has another state.
on_the_releases_stack = pytest.mark.skipif(jax.__version__ != "0.4.25", reason="the release ran on JAX 0.4.25")


def assert_same_rows(ours, theirs, tolerance):
    for row, expected in zip(untimed(ours), untimed(theirs), strict=True):
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=tolerance, abs=tolerance)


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
        ("bdd077b/srl_cpu_unfinished", 1e-4),
        # That release gave the critic some random goals as positives, so its losses were not quite the right ones.
        ("bdd077b/scaled_crl_cpu_unfinished", 5e-2),
        ("7c39a27/srl_landmarks_unfinished", 1e-4),
        ("7c39a27/srl_other_extensions_unfinished", 1e-4),
        ("7c39a27/scaled_crl_unfinished", 1e-4),
        ("7c39a27/users_agent_unfinished", 1e-4),
        ("bdcc6a9/srl_parts_unfinished", 1e-4),
        ("bdcc6a9/subclass_unfinished", 1e-4),
        # Contacts amplify the rounding of the physics.
        pytest.param("bdcc6a9/ant_unfinished", 2e-2, marks=pytest.mark.slow),
        pytest.param("bdd077b/ant_maze_cpu_unfinished", 2e-2, marks=pytest.mark.slow),
        pytest.param("7c39a27/arm_unfinished", 2e-2, marks=pytest.mark.slow),
    ],
)
def test_the_same_command_finishes_an_unfinished_run_as_the_release_would(name, tolerance, jaxgcrl):
    shutil.copytree(STORED / name, "run")
    assert "Resuming" in jaxgcrl(f"train {RUNS[name]['command']} --run-dir run").out
    expected = RUNS[name]["rows_when_finished"]
    if name == "bdd077b/scaled_crl_cpu_unfinished":
        # Of 16 samples, so one other positive moves it by more than the tolerance.
        expected = [{key: value for key, value in row.items() if "accuracy" not in key} for row in expected]
    assert_same_rows(rows("run"), expected, tolerance)


@on_the_releases_stack
@pytest.mark.parametrize("name", ["bdd077b/srl", "bdd077b/scaled_crl", "7c39a27/chrono_srl_snapshots"])
def test_the_same_settings_give_the_releases_losses(name, jaxgcrl):
    jaxgcrl("train --run-dir run --config", STORED / name / "config.json")
    assert_same_rows(rows("run"), rows(STORED / name), 1e-4)


@pytest.mark.parametrize("env", ["ant_u_maze", "ant_big_maze"])
def test_a_stored_runs_config_gains_no_setting_from_todays_preset(env):
    agent = configured(["--config", str(STORED / "bdd077b/ant_maze_cpu_unfinished"), "--env", env]).agent
    assert (agent.egocentric, agent.impulse_cost, agent.termination_critic) == (False, 0, 0)


def test_stored_runs_are_reported_under_honest_labels(jaxgcrl):
    for name in RELEASES:
        shutil.copytree(STORED / name, f"runs/{name}")
    labels = {row["label"].split(",")[0] for row in json.loads(jaxgcrl("report runs --json").out)["results"]}
    assert labels == {"SRL", "SRL+", "scaled CRL", "scaled CRL+", "CRL", "ChronoSRL", "Bellman+", "Hooked+"}


@pytest.mark.parametrize("command", FLAGS)
def test_every_released_flag_is_still_there(command, capsys):
    verb, *agent = command.partition("/")[2].split()
    with pytest.raises(SystemExit, match="0"):
        cli.run([verb, *agent, "--help"])
    # A description may name a flag that has gone, so only those count that begin a line.
    offered = {"help", *map(setting_of, re.findall(r"(?m)^\W{0,4}?(--[\w-]+)", capsys.readouterr().out))}
    assert set(map(setting_of, FLAGS[command].split())) - offered <= ONLY_MENTIONED.get(verb, set())


@pytest.mark.parametrize("name", NAMES)
def test_every_released_name_takes_the_arguments_that_it_did(name):
    found = operator.attrgetter(name.partition("/")[2])(jaxgcrl_srl)
    released, parameters = NAMES[name].split(), list(inspect.signature(found).parameters)
    if name in MEMBERS:
        assert set(released) <= set(parameters)
        assert set(MEMBERS[name].split()) <= set(dir(found))
    else:
        assert parameters[: len(released)] == released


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
