"""`train` and `evaluate` from Python, a user's own agent, config files, and starting from another run."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import BELLMAN, TOY, assert_same_state, configured, rows, untimed, untimed_rows
from toys import Point

from jaxgcrl_srl import SRL, Stopped, UserError, evaluate, load_critic, load_policy, register_agent, train
from jaxgcrl_srl.runs.signals import STOP_SIGNALS

SMOKE = {"preset": "smoke", "depth": 1}


@pytest.mark.slow
def test_train_is_the_command_also_in_a_thread(jaxgcrl):
    jaxgcrl(f"train {TOY} --run-dir command")
    seen = []
    with ThreadPoolExecutor() as pool:
        run = pool.submit(train, SRL, "toys:Point", **SMOKE, callback=lambda *row: seen.append(row)).result()
    assert run.path == Path("runs/run_srl_toys_Point_s_0")
    assert (run.config, run.metrics) == (json.loads((run.path / "config.json").read_text()), rows(run.path))
    # Nothing arrives yet, and JSON has no infinity.
    assert seen == [(row["step"], row | {"eval/median_arrival_time": np.inf}) for row in run.metrics]
    assert untimed(run.metrics) == untimed_rows("command")
    assert_same_state(run.path, "command")
    assert evaluate(run.path, episodes=8) == json.loads(jaxgcrl("eval command --json --episodes 8").out)


@pytest.mark.slow
def test_ctrl_c_saves_raises_and_leaves_the_handlers_as_they_were():
    handlers, settings = list(map(signal.getsignal, STOP_SIGNALS)), SMOKE | {"total_env_steps": 2e3, "num_evals": 4}
    settings |= {
        "chunk": 3,
        "explore_goals": 0.5,
        "relative_goals": True,
        "termination_critic": 1,
        "backup": 4,
        "dwell": 2,
    }
    with pytest.raises(Stopped, match="SIGINT"):
        train("srl", "toys:Point", **settings, run_dir="run", callback=lambda *_: os.kill(os.getpid(), signal.SIGINT))
    assert list(map(signal.getsignal, STOP_SIGNALS)) == handlers
    assert len(rows("run")) == 1
    train(run_dir="run")
    assert_same_state("run", train("srl", "toys:Point", **settings).path)
    policy, observations = load_policy("run"), np.ones((5, 4))
    assert policy.chunk(observations).shape == (5, 3, 2)
    np.testing.assert_array_equal(policy(observations), policy.chunk(observations)[:, 0])
    assert 0 < load_critic("run").probability_within([0, 0], [1, 1], 5) < 1


def test_a_mistake_raises_and_writes_nothing():
    for settings, message in [
        ({"dwel": 2}, "Did you mean 'dwell'"),
        ({"depth": 1.5}, "whole number"),
        ({"tail": 3}, "true"),
    ]:
        with pytest.raises(UserError, match=message):
            train("srl", "toys:Point", **settings)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_an_environment_object_trains_and_is_never_resumed_as_another():
    env = Point()
    env.goal_reach_thresh = 1
    run = train("srl", env, **SMOKE)
    assert evaluate(run.path, env=env, episodes=4)["env"] == "my_point"
    env.goal_reach_thresh = 2
    with pytest.raises(UserError, match=r"--env-args was .*1.*now .*2"):
        train("srl", env, **SMOKE)


def test_the_library_leaves_jax_as_it_found_it_and_the_command_caches_programs():
    script = """
import jax, jax._src.compiler as compiler
code = compiler.compile_or_get_cached.__code__
import jaxgcrl_srl, jaxgcrl_srl.cli
assert code is compiler.compile_or_get_cached.__code__ and not jax.config.values["jax_compilation_cache_dir"]
jaxgcrl_srl.cli.tune_process()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.numpy.arange(3).sum()
"""
    variables = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", script], env=variables | {"XDG_CACHE_HOME": "cache"}, check=True)
    assert list(Path("cache/jaxgcrl-srl").glob("*/*"))


@pytest.mark.slow
def test_a_users_agent_gets_every_command(jaxgcrl, capsys, monkeypatch):
    shutil.copy(BELLMAN, "mine.py")
    command = f"train --agent mine.py:Bellman {TOY} --tau 0.5"
    with pytest.raises(SystemExit):
        jaxgcrl(f"{command} --help")
    assert "target network moves" in " ".join(capsys.readouterr().out.replace("│", "").split())
    assert "agent    Bellman," in jaxgcrl(f"{command} --run-dir runs/run").out
    assert "Resuming" in jaxgcrl(f"{command} --run-dir runs/run --total-env-steps 1000").out
    assert json.loads(jaxgcrl("eval runs/run --json --episodes 4").out)["title"] == "Bellman"
    assert "paths.png" in jaxgcrl("render runs/run --episodes 2").out
    assert "mine.py_Bellman_s0" in jaxgcrl("compare --agents mine.py:Bellman --envs ant --tau 1 --out g --dry-run").out

    # For a user who has never trained with it, the folder must not get the file run.
    monkeypatch.setenv("XDG_STATE_HOME", "another user")
    with Path("mine.py").open("a") as file:
        file.write("open('ran', 'w').close()")
    for line in ("eval runs/run", "train --run-dir runs/run", "train --config runs/run/config.json"):
        assert "If you trust that code" in jaxgcrl(line, status=2).err
    with pytest.raises(UserError, match="If you trust that code"):
        load_policy("runs/run")
    assert json.loads(jaxgcrl("report runs --json").out)["results"][0]["label"] == "Bellman"
    assert not Path("ran").exists()
    assert load_policy("runs/run", agent="mine.py:Bellman")([0, 0, 1, 1]).shape == (2,)


def test_a_subclass_has_its_own_name_and_presets_and_its_slips_are_named():
    @dataclass(frozen=True, kw_only=True)
    class Wide(SRL):
        presets = {"cpu": {"h_dim": 99}, "huge": {"depth": 64}}  # noqa: RUF012

    register_agent("wide", Wide)
    agent = configured("--agent wide --env ant --preset cpu").agent
    assert (agent.h_dim, agent.batch_size, agent.full_title) == (99, 256, "Wide+")
    assert configured("--agent wide --env ant --preset huge").agent.depth == 64
    with pytest.raises(UserError, match="needs @dataclass"):
        register_agent("bare", type("Bare", (SRL,), {"depth": 2, "__annotations__": {"depth": int}}))
    with pytest.raises(UserError, match="sets depth without a type"):
        register_agent("bare", type("Bare", (SRL,), {"depth": 2}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", 'env = "ant"\npreset = "cpu"\ncritic-lr = 3e-5\ndepth = 7\ntotal_env_steps = 1e6\ntail = true'),
        ("a.yaml", "env: ant\npreset: cpu\ncritic_lr: 3e-5\ndepth: 7\ntotal-env-steps: 1e6\ntail: yes"),
        (
            "a.json",
            '{"env": "ant", "preset": "cpu", "critic_lr": 3e-5, "depth": 7, "total_env_steps": 1e6, "tail": true}',
        ),
    ],
)
def test_a_config_file_beats_the_preset_and_a_flag_beats_it(name, text, jaxgcrl):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
        expected = "--env ant --preset cpu --critic-lr 3e-5 --depth 9 --total-env-steps 1e6 --tail"
        assert configured(f"--config {name} --depth 9") == configured(expected)
    Path(name).write_text(text.replace("depth", "deph"))
    assert f"'deph'. Did you mean 'depth'? It is in {name}" in jaxgcrl(f"train --config {name}", status=2).err
    Path(name).write_text(text.replace("tail", "depth"))
    assert name in jaxgcrl(f"train --config {name}", status=2).err


@pytest.mark.slow
def test_snapshots_and_starting_from_another_run(jaxgcrl):
    run = train("srl", "toys:Point", **SMOKE, keep_snapshots=True, run_dir="first")
    steps, observation = [row["step"] for row in run.metrics], [0, 0, 1, 1]
    early, late, newest = (load_policy("first", step)(observation) for step in (*steps, None))
    assert np.array_equal(late, newest) and not np.array_equal(early, late)
    assert json.loads(jaxgcrl(f"eval first --json --episodes 4 --step {steps[0]}").out)["step"] == steps[0]
    assert f"It has {steps}" in jaxgcrl("render first --step 5", status=2).err

    frozen = "--policy-lr 1e-30 --seed 9 --env toys:Cliff --init-from first --config first/config.json"
    assert "is (16, 4) there and (8, 4) here" in jaxgcrl(f"train {frozen} --h-dim 8 --run-dir second", status=2).err
    assert not Path("second").exists()
    jaxgcrl(f"train {frozen} --run-dir second")
    np.testing.assert_allclose(load_policy("second")(observation), newest, atol=1e-6)


def test_a_resumed_run_takes_its_settings_from_its_folder_and_another_preset_is_refused(jaxgcrl, monkeypatch):
    jaxgcrl(f"train {TOY} --run-dir run")
    monkeypatch.setattr(SRL, "presets", {"smoke": {"h_dim": 5}})
    assert "h_dim 16" in jaxgcrl(f"train {TOY} --run-dir run --total-env-steps 1000").out
    refusal = jaxgcrl(f"train {TOY} --run-dir run --preset cpu", status=2).err
    assert "other settings: --preset was smoke, now cpu." in refusal
    assert json.loads(Path("run/config.json").read_text())["platform"] == jax.default_backend()
