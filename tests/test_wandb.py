"""The mirror in Weights & Biases, with the real client, offline."""

import json
from pathlib import Path

import pytest
import wandb
from helpers import TOY, rows

from jaxgcrl_srl.runs import wandb_mirror
from jaxgcrl_srl.runs.folder import RunFolder

pytestmark = pytest.mark.slow
SETTINGS = {"wandb_project_name": "p", "wandb_group": "g", "exp_name": "e", "wandb_id": "abc", "wandb_mode": "online"}


@pytest.fixture(autouse=True)
def fresh_client(tmp_path, monkeypatch):
    for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "client"))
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


def test_no_login_costs_a_warning_and_not_the_run(jaxgcrl):
    assert "not logged in" in jaxgcrl(f"train {TOY} --run-dir run --log-wandb").err
    assert len(rows("run")) == 2


def test_no_network_costs_a_warning_and_renders_are_still_kept(jaxgcrl, monkeypatch, capsys):
    jaxgcrl("--version")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setattr(wandb_mirror, "_CONNECT_SECONDS", 2)
    mirror = wandb_mirror.WandbMirror(RunFolder("."), SETTINGS)
    mirror.log({"step": 5, "training/sps": 1.0}, lambda: "<p>an episode</p>")
    mirror.close()
    assert "Mirroring offline" in capsys.readouterr().err
    assert "an episode" in next(Path("wandb").glob("offline-run-*/files/media/html/render_5_*.html")).read_text()
