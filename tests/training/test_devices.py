"""The compiled programs, and one run on several devices and in several processes."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time
import types

import jax
import numpy as np
import pytest
from helpers import TOY, assert_same_state, checkpoints, configured, rows, start, untimed_rows, wait_until
from safetensors.numpy import load_file

from jaxgcrl_srl import cli, load_policy, make_env
from jaxgcrl_srl.errors import UserError
from jaxgcrl_srl.training import machine
from jaxgcrl_srl.training.devices import REPEATED, SPLIT
from jaxgcrl_srl.training.trainer import Trainer

RUN = f"train {TOY} --devices 2 --total-env-steps 8000 --num-evals 8"

pytestmark = pytest.mark.xdist_group("devices")


@pytest.fixture(scope="module")
def in_one_process(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_devices")
    assert cli.run([*RUN.split(), "--run-dir", str(folder)]) == 0
    return folder


@pytest.mark.slow
def test_each_device_has_its_own_share_and_the_run_resumes_exactly(in_one_process, jaxgcrl):
    state = load_file(checkpoints(in_one_process)[0].path / "state-0.safetensors")
    first, second = state["replay/observation@0"], state["replay/observation@4"]
    assert len(first) == len(second) == 4
    assert not np.allclose(first[..., 2:], second[..., 2:])
    jaxgcrl(f"{RUN} --run-dir run --total-env-steps 3000")
    jaxgcrl(f"{RUN} --run-dir run")
    assert_same_state("run", in_one_process)


def start_pair():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    one_device = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=2", "count=1")}
    line = f"{RUN} --run-dir run --num-processes 2 --coordinator 127.0.0.1:{port}"
    return [start(f"{line} --process-id {number}", env=one_device) for number in range(2)]


@pytest.mark.slow
def test_two_processes_stop_together_resume_and_match_one_process(in_one_process):
    pair = start_pair()
    try:
        wait_until(lambda: checkpoints("run"), pair[0])
        pair[1].send_signal(signal.SIGTERM)
        outputs = [process.communicate(timeout=300)[0] for process in pair]
        assert [process.returncode for process in pair] == [143, 143], outputs
        assert len(rows("run")) < 8
        pair = start_pair()
        outputs = [process.communicate(timeout=300)[0] for process in pair]
        assert [process.returncode for process in pair] == [0, 0], outputs
    finally:
        for process in pair:
            process.kill()
    assert ["step 8,064" in output for output in outputs] == [True, False]
    for ours, expected in zip(untimed_rows("run"), untimed_rows(in_one_process), strict=True):
        assert ours.pop("eval/median_arrival_time") == expected.pop("eval/median_arrival_time")
        assert ours == pytest.approx(expected, rel=1e-3, abs=1e-3)
    np.testing.assert_allclose(*(load_policy(run)([0, 0, 1, 1]) for run in ("run", in_one_process)), atol=1e-3)


def trainer_of(flags):
    configuration = configured(f"{TOY} {flags}")
    env = make_env("toys:Point")
    return Trainer(configuration.agent.for_env(env), configuration.run, env, env)


def test_devices_meet_once_for_all_of_srls_gradients():
    update = dict(trainer_of("--devices 2 --relative-goals --backup 2").lowered())["update"].compile().as_text()
    # Those of the loop over updates. After it they meet once more, for the metrics.
    assert len(re.findall(r" all-reduce(?:-start)?\(.*/while/body/", update)) == 1


def test_a_backup_on_two_devices_moves_its_target_critic_toward_the_critic():
    trainer = trainer_of("--devices 2 --relative-goals --backup 2 --explore-goals 0.5 --termination-critic 1")
    trainer.compile()
    state = trainer.start()
    first = np.array(state.learner.params["critic_target"]["basis"]["bias"])
    for iteration in range(trainer.schedule.warm_up + 1):
        state, outcome = trainer.iterate(state, iteration)
    critic, target = (state.learner.params[name]["basis"]["bias"] for name in ("critic", "critic_target"))
    assert outcome["finite"] and 0 < np.abs(target - first).max() < np.abs(critic - first).max()
    np.testing.assert_array_equal(*(shard.data for shard in target.addressable_shards))


def test_the_mean_of_the_devices_gradients_is_that_of_the_whole_batch():
    trainer = trainer_of("--devices 2 --relative-goals")
    agent, task, key = trainer.agent, trainer.task, jax.random.PRNGKey(0)
    trainer.compile()
    state, _ = trainer.iterate(trainer.start(), 0)
    batch = jax.jit(lambda replay: agent.sample(task, replay, key, 32))(state.replay)

    def learn(key, learner, batch):
        learner, metrics = agent.train_step(task, learner, (batch, None), key)
        # Adam's first moment is a tenth of the first gradient. The actor's depends on each device's own noise.
        return learner.optimiser["critic"], learner.params["moments"], metrics["critic_loss"]

    split = trainer.devices.each(learn, REPEATED, SPLIT, result=REPEATED)
    ours, whole = (jax.tree.leaves(jax.jit(function)(key, state.learner, batch)) for function in (split, learn))
    for one, other in zip(ours, whole, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-6)


def test_storing_has_no_scatter():
    """On a GPU one may copy the replay buffer."""
    assert "scatter" not in dict(trainer_of("").lowered())["store"].as_text()


def test_the_programs_temporary_memory_counts_against_the_devices(monkeypatch):
    trainer = trainer_of("")
    monkeypatch.setattr(Trainer, "temporary_bytes", lambda self: self.devices.memory())
    with pytest.raises(UserError, match="the programs need"):
        trainer.compile()


@pytest.mark.slow
def test_ctrl_c_ends_a_command_that_is_inside_the_compiler():
    """A lock that is taken twice holds the main thread as XLA does: without Python's handlers, and for good."""
    stuck = "lambda _: (print(flush=True), [libc.pthread_mutex_lock(mutex) for _ in range(2)])"
    script = (
        "import ctypes; from jaxgcrl_srl import cli; libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(64)"
    )
    # Tests that a shell started in the background inherit an ignored SIGINT.
    script += "; import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{script}; cli.run = {stuck}; cli.main()"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
        assert process.stderr.read().endswith("interrupted.\n")


@pytest.mark.parametrize(
    ("capability", "version", "is_refused"),
    [("12.0", "0.4.25", True), ("9.0", "0.4.25", False), ("10.0", "0.12.1", False)],
)
def test_a_gpu_that_is_newer_than_jax_is_told_the_install(monkeypatch, capability, version, is_refused):
    gpu = types.SimpleNamespace(name="cuda(id=0)", compute_capability=capability, device_kind="RTX 5090")
    monkeypatch.setattr(jax, "__version__", version)
    with pytest.raises(UserError, match=r"RTX 5090.*Python 3.13") if is_refused else contextlib.nullcontext():
        machine.check_can_compile(gpu)


@pytest.mark.parametrize(("given", "fraction"), [({}, "0.9"), ({"XLA_CLIENT_MEM_FRACTION": "0.5"}, None)])
def test_a_command_takes_a_gpus_memory_as_it_needs_it_unless_told_otherwise(monkeypatch, given, fraction):
    monkeypatch.setattr(os, "environ", dict(given))
    machine.share_gpu_memory()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == fraction


def test_windows_is_pointed_to_wsl_in_one_line():
    code = "import runpy, sys, jax; sys.modules['fcntl'] = None; runpy.run_module('jaxgcrl_srl', run_name='__main__')"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1) and "WSL" in ended.stderr


@pytest.mark.slow
def test_a_second_process_builds_a_maze():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = "import jaxgcrl_srl; from jaxgcrl_srl.training.devices import *; "
    code += f"join_processes({address!r}, 2, {{}}, 2); jaxgcrl_srl.make_env('ant_u_maze'); largest_of_all_processes(0)"
    processes = [subprocess.Popen([sys.executable, "-c", code.format(number)]) for number in (0, 1)]
    assert [process.wait(300) for process in processes] == [0, 0]
