"""A run stores what its user chose, and nothing else is carried to another run."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import HEXAPOD, TOY, configured

from jaxgcrl_srl import UserError, make_env
from jaxgcrl_srl.sweeps.slurm import Slurm
from jaxgcrl_srl.training.trainer import Trainer


def test_a_choice_is_carried_even_where_it_equals_the_presets_value(planned):
    config = planned("srl", "toys:Point", preset="cpu", h_dim=64, run_dir="first")
    assert config["chosen"] == ["agent", "env", "h_dim"]
    assert planned(run_dir="first", total_env_steps=9e6)["chosen"] == ["agent", "env", "h_dim", "total_env_steps"]
    agent = configured("--config first --preset paper").agent
    assert (agent.h_dim, agent.depth, agent.full_title) == (64, 8, "SRL")


def test_another_robot_in_a_file_of_the_same_name_is_another_robot(planned):
    for folder, text in (
        ("one", HEXAPOD.read_text()),
        ("two", HEXAPOD.read_text().replace('name="hind_right_lift"', 'name="hind_right_lift"/><joint axis="1 0 0"')),
    ):
        Path(folder).mkdir()
        Path(folder, "scene.xml").write_text(text)
    planned("srl", "one/scene.xml", preset="cpu", env_args={"goal_radius": 0.1}, run_dir="first")
    first, second = configured("--config first"), configured("--config first --env two/scene.xml")
    assert (second.facts.body.q_size, second.run.env_args) == (first.facts.body.q_size + 1, None)
    with pytest.raises(UserError, match="cannot read"):
        configured("--config first --env three/scene.xml")
    shutil.move("one", "moved")
    assert configured("--config first --env moved/scene.xml").run.env_args == first.run.env_args


def test_the_rates_fall_over_the_runs_first_length(planned):
    assert planned("srl", "toys:Point", preset="cpu", total_env_steps=5e4, run_dir="run")["anneal_steps"] == 50_000
    assert planned(run_dir="run", total_env_steps=7e4)["anneal_steps"] == 50_000
    assert configured("--config run").agent.anneal_steps == 50_000
    assert configured("--config run --total-env-steps 9e4").agent.anneal_steps == 90_000


def test_snapshots_move_with_their_project_and_stay_put_outside_it(planned, monkeypatch):
    top = Path.cwd()
    Path("old").mkdir()
    monkeypatch.chdir("old")
    for name, place in (("inside", "kept"), ("outside", top / "scratch")):
        planned("srl", "toys:Point", preset="smoke", checkpoint_logdir=place, run_dir=f"runs/{name}")
    monkeypatch.chdir(top)
    os.renames("old", "deeper/new")
    places = [configured(f"--run-dir deeper/new/runs/{name}").run.checkpoint_logdir for name in ("inside", "outside")]
    assert places == [str(top / "deeper/new/kept"), str(top / "scratch")]


def test_a_run_that_made_no_step_gives_way_to_another(jaxgcrl, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "compile", lambda _: signal.default_int_handler(signal.SIGINT, None))
        jaxgcrl(f"train {TOY} --run-dir run --preset small", status=130)
    jaxgcrl(f"train {TOY} --run-dir run")
    assert json.loads(Path("run/config.json").read_text())["preset"] == "smoke"


def test_built_in_names_match_in_any_letter_case(jaxgcrl):
    Path("a.toml").write_text('preset = "CPU"\ncensoring = "Observed"')
    usual = configured("--agent srl --env simple_u_maze --preset cpu --censoring observed")
    assert configured("--agent SRL --env Simple_U_Maze --config a.toml") == usual
    assert "simple_u_maze/srl_s0" in jaxgcrl("compare --agents SRL --envs SIMPLE_U_MAZE --out g --dry-run").out
    assert make_env("Simple_U_Maze").maze.scale == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--energy-fn dot", "It belongs to --agent scaled_crl or crl."),
        ("--use-ln", "It belongs to --agent crl or sac."),
        ("--landmarks 8", "It is retired, and --explore-goals does its work."),
    ],
)
def test_a_flag_of_another_agent_or_release_is_told_whose_it_is(jaxgcrl, flags, message):
    assert message in jaxgcrl(f"train --env ant {flags}", status=2).err


@pytest.mark.parametrize(
    ("option", "is_a_request"),
    [("gres=gpu:a100:1", True), ("gpus=1", True), ("gpus-per-task=1", True), ("gres=scratch:10G", False)],
)
def test_a_sites_own_request_for_gpus_replaces_ours_and_the_job_still_insists_on_one(
    jaxgcrl, monkeypatch, option, is_a_request
):
    scripts = []

    def submit(executor, tasks):
        scripts.append((executor._make_submission_file_text("train", "0"), tasks[0]._job.arguments))
        raise KeyboardInterrupt

    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("jaxgcrl_srl.sweeps.slurm._queued", lambda _: set())
    monkeypatch.setattr("submitit.SlurmExecutor.submit_array", submit)
    for gpus in (Slurm.gpus, 0):
        jaxgcrl(f"compare --envs toys:Point --out grid --slurm --gpus {gpus} --sbatch {option}", status=130)
        script, arguments = scripts[-1]
        assert f"--{option}" in script
        assert ("--gpus-per-node" in script) == (bool(gpus) and not is_a_request)
        assert ("--platform=gpu" in arguments) == (bool(gpus) or is_a_request)


def test_the_help_is_short_and_the_rest_is_one_flag_away(jaxgcrl, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            jaxgcrl(f"train {flag}")
        texts.append(capsys.readouterr().out)
    assert len(texts[0].splitlines()) <= 120 and "--dwell" in texts[0] and "--basis-rank" not in texts[0]
    assert "--basis-rank" in texts[1]
