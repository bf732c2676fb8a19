"""A run is what it says it is: its preset, its environment, its code and its start."""

import dataclasses
import functools
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STORED, TOY, configured, rows
from toys import Point

from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, UserError, evaluate, load_policy, train
from jaxgcrl_srl.errors import require_order, require_range
from jaxgcrl_srl.training.trainer import Trainer

SMOKE = {"preset": "smoke", "depth": 1}


def test_an_instance_gets_the_preset_for_all_that_it_was_not_given(planned):
    for number, agent in enumerate([SRL(depth=4), dataclasses.replace(SRL(), depth=4)]):
        config = planned(agent, "humanoid", seed=number)
        assert (config["depth"], config["dwell"], config["batch_size"]) == (4, 32, 1024)
    assert planned(SRL(dwell=1), "humanoid", run_dir="a")["dwell"] == 1
    assert planned(SRL(depth=8), "ant", preset="cpu").items() >= {"depth": 8, "h_dim": 64, "title": "SRL+"}.items()


@pytest.mark.parametrize("preset", ["paper", "cpu"])
def test_another_runs_config_gives_another_agent_or_preset_only_what_was_chosen(planned, jaxgcrl, preset):
    planned("srl", "ant_u_maze", preset=preset, depth=3, total_env_steps=7777, discounting=0.9, run_dir="first")
    chosen = "--env ant_u_maze --backend spring --depth 3 --total-env-steps 7777"
    assert configured("--config first --agent scaled_crl") == configured(
        f"{chosen} --agent scaled_crl --preset {preset}"
    )
    assert configured("--config first --preset smoke") == configured(f"{chosen} --discounting 0.9 --preset smoke")
    assert configured("--config first --env humanoid_u_maze").agent.dwell == {"paper": 32, "cpu": 8}[preset]
    assert configured("--config first --env humanoid --init-from first").agent.dwell == {"paper": 1, "cpu": 4}[preset]
    assert f"preset {preset};" in jaxgcrl("compare --config first --envs ant --out grid --dry-run").out


class Windy(Point):
    def __init__(self, wind=0.0):
        self.wind = jnp.array([wind, 0.0])

    def move(self, position, action):
        return super().move(position, action) + self.wind


@pytest.mark.parametrize(
    "form", [Windy, lambda wind: lambda: Windy(wind), lambda wind: functools.partial(Windy, wind=wind)]
)
def test_a_run_is_never_resumed_in_an_environment_that_differs(planned, form):
    assert planned("srl", form(0.0), **SMOKE) == planned("srl", form(0.0), **SMOKE)
    with pytest.raises(UserError, match="computes something else"):
        planned("srl", form(5.0), **SMOKE)


@pytest.mark.slow
def test_each_run_is_evaluated_in_its_own_object():
    env = Windy(0.0)
    calm = train("srl", env, **SMOKE, run_dir="calm")
    before = evaluate("calm", episodes=16)
    env.wind = Windy(5.0).wind
    train("srl", env, **SMOKE, run_dir="storm")
    assert evaluate("calm", episodes=16) == before != evaluate("calm", episodes=16, env=env)
    assert calm.config["env"] == before["env"] == "my_windy"
    for call in (lambda: train("srl", env, env_args={"wind": 1}), lambda: evaluate("calm", env_args={"wind": 1})):
        with pytest.raises(UserError, match="is an object"):
            call()
    elsewhere = subprocess.run([sys.executable, "-m", "jaxgcrl_srl", "eval", "calm"], capture_output=True, text=True)
    assert (elsewhere.returncode, "Pass it as `env=`" in elsewhere.stderr) == (2, True)


AGENT = """
from dataclasses import dataclass
from jaxgcrl_srl import SRL
@dataclass(frozen=True, kw_only=True)
class Mine(SRL):
    old: int = 1
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "edit"), [("agent.py", "    new: int = 2\n    presets = {'smoke': {'new': 3}}\n"), ("env.py", "# Edited.")]
)
def test_an_edit_is_resumed_only_on_purpose_and_keeps_runs_apart_and_a_new_setting_needs_no_migration(
    jaxgcrl, file, edit, monkeypatch
):
    # As for runs from before environments had hashes, where only the file can tell.
    monkeypatch.setattr("jaxgcrl_srl.settings.configuration.identity_of", lambda env: "?")
    Path("agent.py").write_text(AGENT)
    Path("env.py").write_text("from toys import Point\ndef build():\n    return Point()\n")
    command = "train --agent agent.py:Mine --env env.py:build --preset smoke --depth 1"
    for seed in (0, 1):
        jaxgcrl(f"{command} --seed {seed}")
    Path(file).write_text(Path(file).read_text() + edit)
    assert f"{file} has changed" in jaxgcrl("eval runs/run_agent.py_Mine_env.py_build_s_0 --episodes 2").err
    assert "already made" in jaxgcrl(f"{command} --seed 0").out
    assert "add --accept-edits" in jaxgcrl(f"{command} --seed 0 --total-env-steps 1000", status=2).err
    jaxgcrl(f"{command} --seed 2 --new 2" if file == "agent.py" else f"{command} --seed 2")
    assert sorted(row["seeds"] for row in json.loads(jaxgcrl("report runs --json").out)["results"]) == [[0, 1], [2]]
    for seed in (1, 2):
        jaxgcrl(f"{command} --seed {seed} --total-env-steps 1000 --accept-edits")
    report = json.loads(jaxgcrl("report runs --json").out)
    assert len({(row["task"], row["label"]) for row in report["results"]}) == 3
    assert f"{file.replace('env.py', 'environment')} changed between" in "".join(report["notes"])


def test_a_pretrained_run_says_so_and_is_not_ranked_against_one_from_scratch(jaxgcrl):
    jaxgcrl(f"train {TOY} --run-dir first")
    assert "pretrained: the networks of first" in jaxgcrl(f"train {TOY} --init-from first").out
    jaxgcrl(f"train {TOY} --agent scaled_crl")
    report = json.loads(jaxgcrl("report runs --json").out)
    assert ([row["label"] for row in report["results"]], report["comparisons"]) == (
        ["SRL, pretrained", "scaled CRL"],
        [],
    )
    assert "Pretrained for 768 steps" in "".join(report["notes"])


def test_a_grids_new_runs_follow_its_old_ones_and_keep_their_own_snapshots(planned, jaxgcrl, monkeypatch):
    planned("srl", "toys:Point", preset="smoke", h_dim=5, run_dir="grid/toys_Point/srl_s0")
    jobs = []
    monkeypatch.setattr("jaxgcrl_srl.cli.compare.run_locally", lambda planned, *_: jobs.extend(planned))
    assert "preset smoke;" in jaxgcrl("compare --envs toys:Point --seeds 0 1 --out grid --checkpoint-logdir kept").out
    runs = [configured(job.arguments) for job in jobs]
    assert [(run.preset, run.agent.h_dim) for run in runs] == [("smoke", 5), ("smoke", 16)] * 2
    assert len({run.run.checkpoint_logdir for run in runs}) == 4


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "config: base.toml\nseed: 010\nexp_name: 1.10\nrun_dir: 5\nenv_args: {speed: 1e-3}"),
        ("a.toml", 'config = "base.toml"\nseed = 10\nexp_name = 1.10\nrun_dir = 5\nenv_args = {speed = 1e-3}'),
        ("a.json", '{"config":"base.toml","seed":10,"exp_name":1.10,"run_dir":5,"env_args":{"speed":1e-3}}'),
    ],
)
def test_a_value_in_a_config_file_means_what_it_would_as_a_flag(name, text):
    Path("sub").mkdir()
    Path("sub/base.toml").write_text('env = "toys:Foreign"\nseed = 1\ndepth = 3')
    Path("sub", name).write_text(text)
    flags = '--env toys:Foreign --depth 3 --seed 010 --exp-name 1.10 --run-dir 5 --env-args {"speed":0.001}'
    assert configured(f"--config sub/{name}") == configured(flags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("preset:", "--preset takes text"),
        ("maze: my.txt", "set by maze_file"),
        ("config: a.yaml", "names itself"),
        ("depth: [1, 2]", "whole number"),
        ("a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "over 100,000"),
    ],
)
def test_a_slip_in_a_config_file_is_named(jaxgcrl, text, message):
    Path("a.yaml").write_text(f"env: ant\n{text}")
    assert message in jaxgcrl("train --config a.yaml", status=2).err


def test_a_mistyped_length_can_be_taken_back(jaxgcrl, monkeypatch):
    jaxgcrl(f"train {TOY} --run-dir run")

    def interrupted(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "compile", interrupted)
        jaxgcrl("train --run-dir run --total-env-steps 1e9", status=130)
    assert "already made" in jaxgcrl("train --run-dir run").out
    with pytest.raises(ZeroDivisionError):
        train(run_dir="run", total_env_steps=20_000, callback=lambda *_: 1 / 0)
    made = rows("run")[-1]["step"]
    assert f"It has made {made:,} steps" in jaxgcrl("train --run-dir run --total-env-steps 768", status=2).err
    assert "already made" in jaxgcrl(f"train --run-dir run --total-env-steps {made}").out
    assert json.loads(jaxgcrl("report run --json").out)["results"][0]["seeds"] == [0]


def test_a_damaged_snapshot_is_refused():
    step = train("srl", "toys:Point", **SMOKE, keep_snapshots=True, run_dir="run").metrics[0]["step"]
    file = Path(f"run/snapshots/step_{step}.safetensors")
    file.write_bytes(file.read_bytes()[:-400] + bytes(400))
    with pytest.raises(UserError, match="damaged"):
        load_policy("run", step)


def test_a_released_run_pools_with_a_new_seed(jaxgcrl):
    shutil.copytree(STORED / "bdd077b" / "scaled_crl", "runs/old")
    config = json.loads(Path("runs/old/config.json").read_text())
    jaxgcrl(f"train --config runs/old --seed {config['seed'] + 1}")
    assert [len(row["seeds"]) for row in json.loads(jaxgcrl("report runs --json").out)["results"]] == [2]


def test_a_misspelt_name_fails_in_a_check_and_in_a_preset():
    for check in (lambda: require_range(SRL(), "dwel", 1), lambda: require_order(SRL(), "dwel", "horizon")):
        with pytest.raises(AttributeError):
            check()
    with pytest.raises(UserError, match="Did you mean 'dwell'"):
        train(type("Slip", (SRL,), {"presets": {"paper": {"dwel": 2}}}), "ant")


@pytest.mark.parametrize("kind", [SRL, ScaledCRL, ChronoSRL])
def test_jaxgcrls_parser_sees_an_agents_true_defaults(kind):
    assert {field.name: field.default for field in dataclasses.fields(kind)} == vars(kind())


@pytest.mark.parametrize("preset", ["paper", "cpu", "smoke"])
def test_every_documented_hook_is_called_under_every_preset(preset):
    called = set()

    def noting(name):
        return lambda *arguments: called.add(name) or getattr(SRL, name)(*arguments)

    hooks = {
        "init_critic",
        "sample",
        "critic_loss",
        "value",
        "value_of",
        "init",
        "update",
        "losses",
        "label",
        "objective",
    }
    kind = dataclass(frozen=True, kw_only=True)(type("Noting", (SRL,), {name: noting(name) for name in hooks}))
    configuration = configured(f"--env toys:Point --preset {preset}")
    trainer = Trainer(kind(**vars(configuration.agent)), configuration.run, *configuration.make_envs())
    jax.eval_shape(trainer._learn, np.zeros(4, np.uint32), trainer.shapes.learner, trainer.shapes.replay)
    assert called == hooks


def test_importing_leaves_jaxgcrls_evaluators_alone():
    from jaxgcrl.agents.crl import crl
    from jaxgcrl.agents.sac import sac
    from jaxgcrl.utils import evaluator

    assert (crl.ActorEvaluator, sac.Evaluator) == (evaluator.ActorEvaluator, evaluator.Evaluator)
