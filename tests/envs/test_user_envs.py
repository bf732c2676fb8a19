"""Environments of the user's own."""

import json
import logging
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from helpers import ROOT, rows
from jaxgcrl.utils import env as jaxgcrl_env
from toys import Foreign, Point, Swapped

from jaxgcrl_srl import make_env, register_env
from jaxgcrl_srl.training.probe import probe


@pytest.mark.slow
def test_the_example_in_the_docs_trains_from_the_current_folder(jaxgcrl):
    page = (ROOT / "docs" / "own-environments.md").read_text()
    Path("puck.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    printed = jaxgcrl(re.search(r"^jaxgcrl (train --env puck.py:.*)", page, re.MULTILINE)[1])
    assert "warning" not in printed.err
    assert len(rows("runs/run_trial_s_0")) == 2
    assert json.loads(jaxgcrl("eval runs/run_trial_s_0 --json --episodes 4").out)["env"].endswith("/puck.py:Puck")


@pytest.mark.slow
def test_compare_finds_the_run_that_train_made_under_cpu(jaxgcrl):
    tiny = "--preset cpu --depth 1 --h-dim 8 --num-envs 2 --num-eval-envs 2 --num-evals 1 --total-env-steps 600"
    tiny += " --explore-goals 0.5"
    jaxgcrl(f"train --env toys:Point {tiny} --run-dir grid/toys_Point/srl_s0")
    assert json.loads(Path("grid/toys_Point/srl_s0/config.json").read_text())["anneal_steps"] == 600
    assert "0 to train" in jaxgcrl(f"compare --envs toys:Point --agents srl --seeds 0 {tiny} --out grid --dry-run").out


def test_a_registered_environment_is_known_here_and_to_jaxgcrl():
    register_env("my_task", Point)
    assert isinstance(make_env("my_task"), Point)
    assert isinstance(jaxgcrl_env.create_env("my_task"), Point)
    assert "my_task" in jaxgcrl_env.legal_envs
    with pytest.raises(ValueError, match="built-in"):
        register_env("ant", Point)


def test_an_installed_packages_environments_just_appear(jaxgcrl, tmp_path):
    info = tmp_path / "lab-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[jaxgcrl_srl.envs]\nlab_point = toys:Point\nlab_gone = gone:Env\n")
    sys.path.append(str(tmp_path))
    printed = jaxgcrl("envs --json")
    assert [row["radius"] for row in json.loads(printed.out) if row["name"] == "lab_point"] == [0.25]
    assert "lab_gone" in printed.err


def stepping(change):
    return {"step": lambda self, state, action: change(Point.step(self, state, action))}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goal_reach_thresh": None, "state_dim": None}, "lacks state_dim, goal_reach_thresh"),
        ({"goal_reach_thresh": float("nan")}, "goal_reach_thresh nan"),
        ({"goal_indices": [0, 2]}, r"goal_indices \[0, 2\].* state_dim, 2"),
        ({"goal_indices": [0.0, 1.0]}, "whole numbers"),
        ({"state_dim": 3}, r"shape \(4,\) from reset.*\(5,\)"),
        ({"goal_reached": lambda self, achieved, goal: jnp.array(True)}, "goal_reached"),
        (stepping(lambda state: state.replace(metrics={})), "no 'success' in the metrics that step returns"),
        (stepping(lambda state: state.replace(info={"extra": 1.0})), r"differ in .info\['extra'\]"),
        (
            {"reset": lambda self, rng: Point.reset(self, rng).replace(info={"time": 0})}
            | stepping(lambda state: state.replace(info={"time": state.info["time"] + 0.1})),
            r"whole number from reset and a float from step as .info\['time'\]",
        ),
        (stepping(lambda state: state if state.reward else None), r"fails in step .*test_user_envs.py, line"),
    ],
)
def test_what_is_missing_or_inconsistent_is_named(changes, message):
    register_env("faulty", type("Faulty", (Point,), changes))
    with pytest.raises(ValueError, match=f"^faulty .*{message}"):
        make_env("faulty")


def test_a_success_test_that_is_not_the_stated_one_is_noticed(jaxgcrl):
    assert "`success` disagrees" in jaxgcrl("train --env toys:Mislabelled --preset smoke --depth 1").err


def test_wrong_goal_indices_are_refused_before_training(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("jaxgcrl_srl"), "propagate", True)
    probe(type("Right", (Swapped,), {"goal_indices": jnp.array([0, 1])})(), 60)
    assert not caplog.text
    with pytest.raises(ValueError, match=r"from the state at \[0, 1\], and its goal_indices are \[1, 0\]"):
        probe(Swapped(), 60)


@pytest.mark.slow
def test_a_foreign_environment_is_flattened_and_takes_its_arguments(jaxgcrl):
    env = make_env("toys:Foreign", env_args={"speed": 0.5})
    start = env.reset(jax.random.PRNGKey(0))
    after = env.step(start, 2 * start.obs[5:])
    assert (env.state_dim, env.goal_indices.tolist()) == (5, [3, 4])
    assert after.obs.tolist() == [1, 1, 1, *start.obs[5:].tolist() * 2]
    assert (after.metrics["success"], after.info["calls"], start.info["calls"]) == (1, 1, 0)

    Path("my folder").mkdir()
    Path("my folder/json.py").write_text("from toys import Foreign")
    jaxgcrl("train --preset smoke --depth 1 --env", "my folder/json.py:Foreign", "--env-args", '{"speed": 0}')
    result = json.loads(jaxgcrl("eval runs/run_srl_json.py_Foreign_s_0 --json --episodes 16").out)
    # At that speed it stays where it starts.
    assert result["goal_occupancy"] == 65 * result["success_rate"]
    assert "paths.png" in jaxgcrl("render runs/run_srl_json.py_Foreign_s_0 --episodes 1").out


class Relay(Foreign):
    """It moves by 0.1 whatever it does, and on arrival its goal jumps ahead, so it arrives every tenth step."""

    goal_reach_thresh = 0.05

    def reset(self, rng):
        state = super().reset(rng)
        return state.replace(obs=state.obs | {"desired_goal": jnp.array([1.0, 0])})

    def step(self, state, action):
        goal, state = state.obs["desired_goal"], super().step(state, jnp.array([0.5, 0]))
        arrived = jnp.abs(state.data[0] - goal[0]) < 0.05
        return state.replace(obs=state.obs | {"desired_goal": goal.at[0].add(arrived * 1.0)})


class Bits(Point):
    """Whole numbers, which only work as such: an index, and logic on flags."""

    goal_reach_thresh = 0.5

    def reset(self, rng):
        return super().reset(rng).replace(obs=jax.random.randint(rng, (4,), 0, 2), done=jnp.array(False))

    def step(self, state, action):
        bits = jnp.array([0, 1])[state.obs[:2] ^ (action > 0)]
        success = jnp.all(bits == state.obs[2:]) * 1.0
        return state.replace(obs=state.obs.at[:2].set(bits), done=state.done & False, metrics={"success": success})


class SeesTheWay(Point):
    """Its state has the distance to the goal, and an entry that has nothing to do with it."""

    state_dim, observation_size = 4, 6

    def _seen(self, state, other):
        place, goal = state.obs[:2], state.obs[-2:]
        return state.replace(obs=jnp.concatenate([place, jnp.array([other, jnp.linalg.norm(goal - place)]), goal]))

    def reset(self, rng):
        return self._seen(super().reset(rng), jax.random.normal(jax.random.fold_in(rng, 1)))

    def step(self, state, action):
        return self._seen(Point().step(state.replace(obs=state.obs[jnp.array([0, 1, 4, 5])]), action), state.obs[2])


@pytest.mark.slow
def test_a_goal_that_moves_on_when_it_is_reached_counts_as_reached(jaxgcrl):
    assert not jaxgcrl("train --env test_user_envs:Relay --preset smoke --depth 1 --run-dir run").err
    assert rows("run")[-1]["eval/episode_success"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["srl", "crl"])
def test_whole_numbers_stay_whole_for_the_environment(jaxgcrl, agent):
    jaxgcrl(f"train --agent {agent} --env test_user_envs:Bits --preset smoke --run-dir run")
    assert rows("run")[-1]["eval/episode_success"] > 0


def test_a_state_that_depends_on_the_goal_is_pointed_out(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("jaxgcrl_srl"), "propagate", True)
    probe(SeesTheWay(), 30)
    assert "depends on the goal, at index 3." in caplog.text
