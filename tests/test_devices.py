"""One run on several devices, and in several processes."""

import os
import signal
import socket

import numpy as np
import pytest
from helpers import TOY, assert_same_state, checkpoints, rows, start, untimed_rows, wait_until
from safetensors.numpy import load_file

from jaxgcrl_srl import cli, load_policy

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
        assert ours == pytest.approx(expected, rel=1e-3, abs=1e-3)
    np.testing.assert_allclose(*(load_policy(run)([0, 0, 1, 1]) for run in ("run", in_one_process)), atol=1e-3)
