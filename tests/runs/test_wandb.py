"""The mirror in Weights & Biases, with the real client, offline."""

import json
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock, call

import pytest
import wandb
import yaml
from helpers import ROOT, TOY, configured, rows

from jaxgcrl_srl import Stopped
from jaxgcrl_srl.runs import wandb_mirror
from jaxgcrl_srl.store.folder import RunFolder

pytestmark = pytest.mark.slow
SETTINGS = {"wandb_project_name": "p", "wandb_group": "g", "exp_name": "e", "wandb_id": "abc", "wandb_mode": "online"}


@pytest.fixture(autouse=True)
def fresh_client(tmp_path, monkeypatch):
    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "client"))
    # wandb never clears a disabled run, which another test in this process may have made.
    monkeypatch.setattr(wandb, "run", None)
    yield
    wandb.teardown()


def test_settings_and_metrics_are_mirrored_and_a_resumed_run_is_the_same_run(jaxgcrl):
    command = f"train {TOY} --run-dir run --log-wandb --wandb-mode offline"
    jaxgcrl(command)
    jaxgcrl(f"{command} --total-env-steps 2000")
    logs = list(Path("run/wandb").glob("offline-run-*/*.wandb"))
    assert [log.stem for log in logs] == ["run-" + json.loads(Path("run/config.json").read_text())["wandb_id"]] * 2
    for log in logs:
        assert all(name in log.read_bytes() for name in (b"eval/episode_success_any", b"training/sps", b"batch_size"))


def test_an_offline_run_asks_to_be_resumed_and_leaves_the_callers_run_open():
    own = wandb.init(mode="offline", dir="own")
    mirror = wandb_mirror.WandbMirror(RunFolder("."), SETTINGS | {"wandb_mode": "offline"})
    assert (mirror._run.id, mirror._run.settings.resume) == ("abc", "allow")
    mirror.close(None)
    assert wandb.run is own
    own.log({"still": 1})
    own.finish()


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_the_mode_that_wandbs_own_command_sets_is_obeyed(mode, monkeypatch):
    subprocess.run([sys.executable, "-m", "wandb", mode], check=True, capture_output=True)
    wandb.teardown()
    monkeypatch.setattr(wandb, "init", init := Mock())
    monkeypatch.setattr(wandb, "login", lambda **_: True)
    wandb_mirror.WandbMirror(RunFolder("."), SETTINGS)
    assert [made.kwargs["mode"] for made in init.call_args_list] == [mode]


def test_no_login_costs_a_warning_and_not_the_run(jaxgcrl):
    assert "not logged in" in jaxgcrl(f"train {TOY} --run-dir run --log-wandb").err
    assert len(rows("run")) == 2


def test_no_network_costs_a_warning_and_renders_are_still_kept(jaxgcrl, monkeypatch, capsys):
    jaxgcrl("--version")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setattr(wandb_mirror, "_CONNECT_SECONDS", 2)
    mirror = wandb_mirror.WandbMirror(RunFolder("."), SETTINGS)
    mirror.log({"step": 5, "training/sps": 1.0}, lambda: "<p>an episode</p>")
    mirror.close(None)
    assert "Mirroring offline" in capsys.readouterr().err
    assert "an episode" in next(Path("wandb").glob("offline-run-*/files/media/html/render_*.html")).read_text()


@pytest.mark.parametrize(("ending", "status"), [(None, 0), (ValueError(), 1), (Stopped(signal.SIGTERM, ""), 143)])
def test_rows_that_are_made_again_are_kept_and_the_ending_is_the_true_one(monkeypatch, ending, status):
    run = Mock()
    monkeypatch.setattr(wandb, "init", lambda **_: run)
    mirror = wandb_mirror.WandbMirror(RunFolder("."), SETTINGS | {"wandb_mode": "offline"})
    mirror.log({"step": 5}, None)
    mirror.close(ending)
    last = [call.mark_preempting()] * (status == 143) + [call.finish(exit_code=status)]
    assert run.mock_calls == [call.define_metric("*", step_metric="step"), call.log({"step": 5}), *last]


def test_each_trial_of_a_sweep_has_its_own_folder_and_the_sweeps_id(jaxgcrl, monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_MODE", "offline")
    for trial, rate in (("first", 0.1), ("second", 0.2)):
        monkeypatch.setenv("WANDB_RUN_ID", trial)
        jaxgcrl(f"train {TOY} --critic_lr={rate}")
        wandb.teardown()
        folder = Path("runs/run_srl_toys_Point_s_0", trial)
        assert json.loads((folder / "config.json").read_text())["wandb_id"] == trial
        assert list(folder.glob(f"wandb/offline-run-*/run-{trial}.wandb"))
    sweep = yaml.safe_load((ROOT / "examples" / "sweep.yaml").read_text())
    values = {name: parameter["values"][-1] for name, parameter in sweep["parameters"].items()}
    last = configured([*sweep["command"][3:-1], *(f"--{name}={value}" for name, value in values.items())])
    assert values.items() <= (vars(last.run) | vars(last.agent)).items()
