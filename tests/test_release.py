"""What release bdd077b stored, answered and offered. That release made the fixtures: never make them again."""

import inspect
import json
import operator
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import rows, untimed

import jaxgcrl_srl
from jaxgcrl_srl import cli, load_critic, load_policy

STORED = Path(__file__).parent / "stored_runs" / "bdd077b"
RELEASE = json.loads((STORED / "answers.json").read_text())
RUNS = RELEASE["runs"]
# Another JAX draws other random numbers, and another Brax has another state.
on_the_releases_stack = pytest.mark.skipif(jax.__version__ != "0.4.25", reason="the release ran on JAX 0.4.25")


def assert_same_rows(ours, theirs, tolerance):
    for row, expected in zip(untimed(ours), untimed(theirs), strict=True):
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_answers_as_it_did(name):
    run, observations = RUNS[name], np.array(RUNS[name]["observations"])
    np.testing.assert_allclose(load_policy(STORED / name)(observations), run["actions"], atol=1e-5)
    if "median_time" in run:
        critic, state, goal = load_critic(STORED / name), observations[:, :-2], observations[:, -2:]
        np.testing.assert_allclose(critic.probability_within(state, goal, 3), run["probability_within_3"], atol=1e-5)
        np.testing.assert_array_equal(critic.median_time(state, goal), run["median_time"])


@on_the_releases_stack
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("srl_cpu_unfinished", 1e-4),
        ("scaled_crl_cpu_unfinished", 1e-4),
        # Contacts amplify the rounding of the physics.
        pytest.param("ant_maze_cpu_unfinished", 2e-2, marks=pytest.mark.slow),
    ],
)
def test_the_same_command_finishes_an_unfinished_run_as_the_release_would(name, tolerance, jaxgcrl):
    shutil.copytree(STORED / name, "run")
    assert "Resuming" in jaxgcrl(f"train {RUNS[name]['command']} --run-dir run").out
    assert_same_rows(rows("run"), RUNS[name]["rows_when_finished"], tolerance)


@on_the_releases_stack
@pytest.mark.parametrize("name", ["srl", "scaled_crl"])
def test_the_same_settings_give_the_releases_losses(name, jaxgcrl):
    jaxgcrl("train --run-dir run --config", STORED / name / "config.json")
    assert_same_rows(rows("run"), rows(STORED / name), 1e-4)


def test_stored_runs_are_reported_under_honest_labels(jaxgcrl):
    shutil.copytree(STORED, "runs")
    labels = {row["label"].split(",")[0] for row in json.loads(jaxgcrl("report runs --json").out)["results"]}
    assert labels == {"SRL", "SRL+", "scaled CRL", "scaled CRL+", "CRL"}


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_released_flag_is_still_there(command, capsys):
    with pytest.raises(SystemExit):
        cli.run([*command.split(), "--help"])
    assert set(RELEASE["flags"][command].split()) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize("name", RELEASE["names"])
def test_every_released_name_takes_the_arguments_that_it_did(name):
    found = operator.attrgetter(name)(jaxgcrl_srl)
    released, parameters = RELEASE["names"][name].split(), list(inspect.signature(found).parameters)
    if name in RELEASE["members"]:
        assert set(released) <= set(parameters)
        assert set(RELEASE["members"][name].split()) <= set(dir(found))
    else:
        assert parameters[: len(released)] == released
