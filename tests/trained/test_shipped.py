"""The policies in experiments/trained still score what they did when they were trained."""

import json

import pytest
from helpers import ROOT, configured

from jaxgcrl_srl import evaluate

TRAINED = ROOT / "experiments" / "trained"
TASKS = sorted(folder.name for folder in TRAINED.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_a_shipped_run_can_be_repeated_and_has_the_settings_of_todays_preset(task):
    shipped, today = configured(["--config", str(TRAINED / task)]), configured(f"--env {task} --preset cpu")
    assert shipped.agent == today.agent
    assert shipped.run.total_env_steps == today.run.total_env_steps


@pytest.mark.occasional
@pytest.mark.parametrize("task", TASKS)
def test_a_shipped_policy_scores_as_it_did(task):
    last = json.loads((TRAINED / task / "metrics.jsonl").read_text().splitlines()[-1])
    # These are other episodes than the run's, and the standard error of the gap is up to 40.
    assert evaluate(TRAINED / task, episodes=64)["goal_occupancy"] > last["eval/episode_success"] - 120
