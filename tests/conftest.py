import logging
import os
import sys
import tempfile
from pathlib import Path

# Before JAX starts, and inherited by the processes that tests start. Tests mostly wait for the compiler, so it is told
# not to optimise, and its cache is shared. Two virtual devices stand in for two GPUs.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_force_host_platform_device_count=2"
)
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / f"jaxgcrl-srl-tests-{os.getuid()}")
)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)]))
# Nothing in the tests may reach Weights & Biases: its address is a closed port on this machine.
os.environ |= {"WANDB_ERROR_REPORTING": "false", "WANDB_BASE_URL": "http://127.0.0.1:9", "NETRC": os.devnull}
os.environ["XDG_STATE_HOME"] = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
os.environ.pop("WANDB_API_KEY", None)
os.environ.pop("WANDB_MODE", None)

import pytest

from jaxgcrl_srl import cli, train
from jaxgcrl_srl.agents.registry import USER_AGENTS
from jaxgcrl_srl.envs.from_python import USER_ENVS
from jaxgcrl_srl.runs.loop_runner import LoopRunner

cli.tune_process()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(USER_ENVS, "registered", {})
    monkeypatch.setattr(USER_ENVS, "by_identity", {})
    # A command takes the package's warnings for itself, where `caplog` would not see them.
    monkeypatch.setattr(logging.getLogger("jaxgcrl_srl"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("jaxgcrl_srl"), "handlers", [])
    monkeypatch.setattr(USER_AGENTS, "registered", {})
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def jaxgcrl(capsys):
    """Runs a command line in this process, checks its exit status, and returns what it printed."""

    def run(line, *more, status=0):
        capsys.readouterr()
        actual = cli.run([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert actual == status, printed.err
        return printed

    return run


@pytest.fixture
def planned(monkeypatch):
    """`train`, as far as the config.json that it would write, and a first row."""

    def write_config(runner):
        with runner._claimed(1) as config:
            runner.folder.write_config(config)
            runner.folder.write_rows([{"step": 0}])

    monkeypatch.setattr(LoopRunner, "_doubts", lambda _: [])
    monkeypatch.setattr(LoopRunner, "train", write_config)
    return lambda *arguments, **settings: train(*arguments, **settings).config
