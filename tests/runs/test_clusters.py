"""Faults of GPUs, shared file systems and schedulers, each injected."""

import errno
import fcntl
import os
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, TOY, checkpoints, snapshot
from safetensors.numpy import load_file

from jaxgcrl_srl import UserError
from jaxgcrl_srl.cli import doctor
from jaxgcrl_srl.store import checkpoints as checkpoint_module
from jaxgcrl_srl.store import lock, tensor_files
from jaxgcrl_srl.sweeps import local, slurm
from jaxgcrl_srl.sweeps.job import Job
from jaxgcrl_srl.training import devices, machine

STORED = ROOT / "tests" / "stored_runs" / "bdd077b" / "srl"


@pytest.mark.parametrize(
    ("number", "failures", "status", "words"),
    [
        (errno.ESTALE, 2, 0, "already made"),
        (errno.EIO, 99, 1, "Nothing was changed"),
        (errno.EACCES, 99, 2, "no permission"),
    ],
)
def test_a_read_that_fails_is_not_damage(jaxgcrl, monkeypatch, number, failures, status, words):
    shutil.copytree(STORED, "run")
    checksum, left, before = checkpoint_module._checksum, iter(range(failures)), snapshot("run/ckpt")

    def failing(path):
        if next(left, None) is not None:
            raise OSError(number, os.strerror(number), str(path))
        return checksum(path)

    monkeypatch.setattr(checkpoint_module, "_checksum", failing)
    monkeypatch.setattr(checkpoint_module.time, "sleep", lambda _: None)
    assert words in "".join(jaxgcrl("train --run-dir run", status=status))
    assert snapshot("run/ckpt") == before


def test_every_file_follows_the_umask(jaxgcrl):
    usual = os.umask(0o027)
    try:
        jaxgcrl(f"train {TOY} --keep-snapshots --run-dir run")
    finally:
        os.umask(usual)
    assert checkpoints("run")
    assert {path.stat().st_mode & 0o777 for path in snapshot("run")} == {0o640}


def test_a_large_array_is_saved_and_restored_a_slab_at_a_time(monkeypatch):
    monkeypatch.setattr(tensor_files, "_SLAB_BYTES", 100_000)
    split, values = devices.Devices(2).split, np.random.default_rng(0).normal(size=(202, 10_000)).astype(np.float32)
    tree = jax.device_put({"big": values, "flags": values[:, :3] > 0}, split)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=split), tree)
    for _ in range(2):  # The first time compiles.
        tracemalloc.start()
        tensor_files.write_shards(Path("state"), tree)
        restored = tensor_files.read_shards(Path("state"), shapes, {})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 10
    jax.tree.map(np.testing.assert_array_equal, restored, tree)
    np.testing.assert_array_equal(load_file("state")["big@101"], values[101:])


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/docker/a", "memory/memory.limit_in_bytes")],
)
def test_the_memory_is_the_control_groups(tmp_path, line, file):
    files = {
        "proc/self/cgroup": f"1:cpu:/x\n{line}\n",
        f"sys/fs/cgroup/{file}": "12345\n",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert machine.host_memory(tmp_path) == 12345


def test_without_flock_a_live_holder_keeps_others_out_and_a_killed_one_does_not(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.05)
    with lock.locked(Path()), pytest.raises(lock.Busy), lock.locked(Path()):
        pass
    Path(".lease").write_text("left by a killed run")
    with lock.locked(Path()):
        assert Path(".lease").exists()
    assert not Path(".lease").exists()


def test_a_cuda_build_with_no_gpu_runs_on_the_cpu_unless_a_gpu_was_asked_for(monkeypatch):
    def no_gpu():
        raise RuntimeError("Unable to initialize backend 'cuda': no visible GPU\nmore")

    monkeypatch.setattr(jax, "devices", no_gpu)
    assert machine.start_platform(None) == "cpu"
    with pytest.raises(UserError, match="no visible GPU"):
        machine.start_platform("gpu")


def test_compare_finds_gpus_under_a_cuda_jaxlib_and_insists_on_them(jaxgcrl, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    assert local.visible_gpus() == []
    monkeypatch.setattr(local, "version", lambda _: "0.4.25+cuda12.cudnn89")
    started = []
    monkeypatch.setattr(
        "jaxgcrl_srl.cli.compare.run_locally", lambda jobs, slots, _: started.extend(zip(jobs, slots, strict=True))
    )
    jaxgcrl("compare --envs ant --seeds 0 --out grid")
    assert [(slot.gpus, "--platform=gpu" in job.arguments) for job, slot in started] == [(("4",), True), (("6",), True)]


@pytest.mark.parametrize(
    ("local_id", "process", "each", "visible", "own"),
    [
        ("1", 1, 1, 1, [0]),
        ("1", 5, 2, 4, [2, 3]),
        (None, 1, 1, 2, [1]),
        (None, 1, 4, 4, [0, 1, 2, 3]),
        (None, 1, 1, 0, [0]),
    ],
)
def test_each_process_takes_its_own_visible_gpus(monkeypatch, local_id, process, each, visible, own):
    monkeypatch.setenv("SLURM_LOCALID", local_id or "")
    assert devices.own_gpus(process, each, visible) == own


def test_a_jobs_last_words_are_its_error_and_not_what_follows():
    job = Job("a", (), Path("log"), 1, True)
    noise = "Exception ignored in atexit callback:\nRuntimeError: no cuda\nW0000 plugin warning\n" * 3
    Path("log").write_text(f"error: an old one\n--- starting ---\nTraceback:\nValueError: the cause\n{noise}")
    assert job.last_words() == "ValueError: the cause"
    Path("log").write_text(f"error: out of disk\n{noise}")
    assert job.last_words() == "error: out of disk"


def test_what_slurm_is_told(jaxgcrl, monkeypatch):
    commands = {
        "sbatch": 'cat "$1" >> scripts; env > sbatch.env; echo "Submitted batch job 7$(wc -l < scripts)"',
        "squeue": 'echo "$@" > squeue.arguments; env > squeue.env',
        "srun": "",
    }
    Path("bin").mkdir()
    for name, body in commands.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    parent = {"SLURM_JOB_ID": "1", "SLURM_MEM_PER_CPU": "9", "SQUEUE_PARTITION": "other", "SLURM_CONF": "kept"}
    parent |= {"SBATCH_QOS": "short", "SBATCH_TIMELIMIT": "1", "SBATCH_ACCOUNT": "mine", "SBATCH_NO_REQUEUE": "1"}
    for name, value in (parent | {"PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(slurm, "_POLL_SECONDS", 0)
    flags = "--qos long --constraint ib --gpu-type a100 --gpus 1 --cpus 3 --sbatch exclude=node7 exclusive"
    flags += " job-name=mine clusters=far --setup"
    jaxgcrl(f"compare --agents srl crl --envs ant --seeds 0 --out g --slurm {flags}", "module load cuda", status=1)
    resumable, other = Path("scripts").read_text().split("#!/bin/bash")[1:]
    for option in ("qos=long", "constraint=ib", "gpus-per-node=a100:1", "exclude=node7", "exclusive", "requeue"):
        assert f"#SBATCH --{option}\n" in resumable
    assert "\nmodule load cuda\n" in resumable
    assert "--cpus-per-task=3" in resumable.partition("\nsrun ")[2]
    assert "#SBATCH --no-requeue\n" in other
    assert slurm._Task(Job("a", (), Path("log"), 1, resumes=False)).checkpoint() is None
    assert [line for line in Path("sbatch.env").read_text().split() if line.startswith("SLURM_")] == ["SLURM_CONF=kept"]
    assert [line for line in Path("sbatch.env").read_text().split() if "SBATCH_" in line] == ["SBATCH_ACCOUNT=mine"]
    assert re.findall("--job-name=.*", resumable) == ["--job-name=mine"]
    assert "Slurm reads the %" in jaxgcrl("compare --envs ant --out a%j --slurm", status=2).err
    jaxgcrl("compare --agents srl --envs ant --seeds 0 --out g --slurm", status=1)
    assert {"--all", "--clusters=far"} < set(Path("squeue.arguments").read_text().split())
    assert "SQUEUE_" not in Path("squeue.env").read_text()


def test_without_jaxgcrl_the_command_says_what_to_type():
    script = "import sys; sys.modules['jaxgcrl'] = None; from run import cli; cli()"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 2
    assert result.stderr.splitlines()[1:] == ["  pip install --no-deps jaxgcrl==0.2.8"]


@pytest.mark.slow
@pytest.mark.occasional
@pytest.mark.parametrize("check", [doctor.check_physics, doctor.check_resuming])
def test_this_machine_passes_the_doctors_checks(check):
    passed, detail = check()
    assert passed, detail


@pytest.mark.slow
def test_the_doctor_reports_a_failed_check_and_still_estimates(jaxgcrl, monkeypatch):
    monkeypatch.setattr(doctor, "check_own_physics", lambda _: (False, "too far"))
    monkeypatch.setattr(doctor, "check_resuming", lambda: (True, "equal"))
    printed = jaxgcrl(f"doctor {TOY}", status=1).out
    for start in ("packages  jaxgcrl-srl", "physics   FAILED", "resuming  ok", "memory    0.1 MB", "time      about"):
        assert f"\n{start}" in printed
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("resumed", "again", "passes"), [(0, 0, True), (1e-7, 0, False), (2e-5, 1e-5, True), (0.1, 1e-5, False)]
)
def test_a_resume_may_differ_only_as_much_as_two_unbroken_runs(monkeypatch, resumed, again, passes):
    gaps = {"unbroken": 0, "resumed": resumed, "again": again}
    monkeypatch.setattr(doctor, "_tiny_run", lambda folder, *_: np.array([gaps[folder.name]]))
    assert doctor.check_resuming()[0] == passes
