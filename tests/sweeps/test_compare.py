"""Grids of runs, on this machine and on Slurm."""

import json
import re
import runpy
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from helpers import (
    ROOT,
    TOY,
    assert_same_state,
    checkpoints,
    configured,
    rows,
    snapshot,
    start,
    untimed_rows,
    wait_until,
)

from jaxgcrl_srl.store.folder import RunFolder
from jaxgcrl_srl.sweeps import local
from jaxgcrl_srl.sweeps.grid import Grid, plan
from jaxgcrl_srl.sweeps.slurm import Slurm

TOY_GRID = "compare --preset smoke --depth 1 --out grid"


def test_axes_and_flags_go_to_the_runs_that_have_them():
    grid = Grid(("ant", "ant_u_maze"), Path("g"), ("srl", "scaled_crl", "crl"), (7,), (4,), (1, 8), (4.0, 16.0))
    runs = {run.job.name: run.configuration for run in plan(grid, {"num_bins": 9, "h_dim": 32}, processes=1)}
    assert len(runs) == (2 + 1 + 1) * (1 + 2)
    configuration = runs["ant_u_maze/srl_depth4_dwell8_maze_size_scaling16_s7"]
    assert (
        configuration.agent.dwell,
        configuration.agent.num_bins,
        configuration.run.maze_size_scaling,
        configuration.run.seed,
    ) == (8, 9, 16, 7)
    assert runs["ant/crl_s7"].agent.h_dim == 32


def test_a_sweep_makes_an_axis_of_any_setting_in_any_order_and_spelling():
    def planned(*sweep):
        grid = Grid(("ant",), Path("g"), seeds=(0,), sweep=sweep)
        return {run.job.name: run.configuration for run in plan(grid, {}, processes=1)}

    runs = planned("critic-lr=1e-3,3e-4", "tail=true,false", "depth=2")
    assert runs == planned("depth=2", "--tail=False,True", "critic_lr=0.0003, 0.001")
    assert len(runs) == 2 * 2 + 2
    agent = runs["ant/srl_depth2_critic_lr0.0003_tailTrue_s0"].agent
    assert (agent.depth, agent.critic_lr, agent.tail) == (2, 3e-4, True)
    assert len(planned("discounting=0.9999991,0.9999992")) == 4


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--critic-lr 1e-3 3e-4", "--sweep critic-lr=1e-3,3e-4"),
        ("--critic-lr 1e-3,3e-4", "--sweep critic-lr=1e-3,3e-4"),
        ("--sweep critic-lr", "as in critic-lr=1e-3,3e-4"),
        ("--sweep critic-lr=1e-3,", "as in critic-lr=1e-3,3e-4"),
        ("--sweep critic-lr=fast", "takes a number"),
        ("--sweep critc-lr=1", "--critic-lr"),
        ("--sweep seed=1,2", "Use --seeds"),
        ("--sweep exp-name=a,b", "cannot change a result"),
        ("--sweep depth=1,2 --depths 4", "two axes"),
        ("--sweep chunk=1,2 --chunk 4", "Use --sweep alone"),
        ("--sweep maze-size-scaling=4,8", "--maze-size-scaling applies to none"),
    ],
)
def test_a_mistake_about_a_sweep_is_named(jaxgcrl, flags, words):
    assert words in jaxgcrl(f"compare --envs ant --out grid --dry-run {flags}", status=2).err


def test_an_axis_that_is_given_twice_has_the_values_of_both(jaxgcrl):
    flags = "--seeds 0 1 --sweep chunk=1,2 --agents srl --seeds=5 --sweep=tail=true,false --envs ant --envs reacher"
    assert "24 runs" in jaxgcrl(f"compare --out grid --dry-run {flags}").out


def test_a_sweep_of_json_has_one_run_for_each_value():
    values = '{"speed": {"x": 1, "y": [2, 3]}, "b": "},{"},{"b": "},{", "speed": {"y": [2, 3], "x": 1}}, {"speed": 2}'
    (swept,) = Grid(("toys:Foreign",), Path("g"), sweep=(f"env-args={values}",)).axes().values()
    assert [json.loads(value) for value in dict.fromkeys(swept)] == [
        {"speed": {"x": 1, "y": [2, 3]}, "b": "},{"},
        {"speed": 2},
    ]
    grid = Grid(("toys:Foreign",), Path("g"), ("srl",), (0,), sweep=('env-args={"speed":1},{ "speed" : 1 }',))
    assert len(plan(grid, {}, processes=1)) == 1


def test_the_banner_names_unequal_settings_and_jaxgcrls_agent_gets_our_steps_and_evaluation(jaxgcrl):
    command = "compare --envs ant --out grid --dry-run --discounting 0.99 --random-share 0 --repr-dim 8"
    assert jaxgcrl(command).err == ""
    assert "--discounting (srl 0.999, scaled_crl 0.99)" in jaxgcrl("compare --envs ant --out grid --dry-run").err
    runs = [run.configuration.run for run in plan(Grid(("ant",), Path("g"), ("srl", "crl"), (0,)), {}, processes=1)]
    assert [(run.total_env_steps, run.episode_length, run.train_episode_length) for run in runs] == [
        (10**8, 1000, None),
        (10**8, 1000, 1001),
    ]
    assert configured("--agent crl --env ant --episode-length 501").run.train_episode_length is None


def test_a_widened_grid_keeps_its_flags_and_each_run_has_its_own_snapshots(jaxgcrl, planned, monkeypatch):
    jobs = []
    monkeypatch.setattr("jaxgcrl_srl.cli.compare.run_locally", lambda started, *_: jobs.extend(started))
    Path("a.toml").write_text('checkpoint_logdir = "kept"\ncritic_lr = 0.5')
    jaxgcrl("compare --envs ant --agents srl --seeds 0 1 --out grid --config a.toml --preset small --dwell 3")
    planned("srl", "toys:Point", preset="small", run_dir="grid/toys_Point/srl_s0")
    assert (
        "earlier --checkpoint-logdir, --critic-lr"
        in jaxgcrl("compare --envs reacher --seeds 0 --depths 2 --out grid").out
    )
    runs = [configured(job.arguments) for job in jobs]
    assert [(run.preset, run.agent.critic_lr) for run in runs] == [("small", 0.5)] * 4
    assert runs[2].agent.dwell == 3
    assert {run.run.checkpoint_logdir for run in runs} == {str(Path("kept", job.name).absolute()) for job in jobs}


def test_a_repeated_flag_still_takes_its_last_value_and_points_to_sweep(jaxgcrl):
    printed = jaxgcrl("compare --envs ant --out grid --dry-run --total-env-steps 2e6 --total-env-steps=3e6")
    assert "3,000,000 steps" in printed.out
    assert "--sweep total-env-steps=2e6,3e6" in printed.err


@pytest.mark.slow
def test_a_grid_is_widened_by_an_axis_without_training_a_run_again(jaxgcrl):
    command = f"{TOY_GRID} --envs toys:Point --agents srl --seeds 0"
    jaxgcrl(f"{command} --critic-lr 1e-3")
    advice = jaxgcrl(f"{command} --critic-lr 1e-4", status=2).err
    assert "--sweep" in advice
    assert "--run-dir" not in advice
    assert "2 runs" in (printed := jaxgcrl(f"{command} --sweep critic-lr=1e-3,1e-4").out)
    assert "1 to train" in printed
    assert sorted(path.name for path in Path("grid/toys_Point").iterdir()) == ["srl_critic_lr0.0001_s0", "srl_s0"]
    assert Path("grid/figures/by_critic_lr.png").exists()


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("twelve", "srl_depth32_s3 .*48 runs, 4,800,000,000 steps.*scaled_crl_depth64_s3 .*48 runs"),
        ("depth", "192 runs, 19,200,000,000 steps"),
        ("dwell", "144 runs, 14,400,000,000 steps"),
        ("long_horizon", "24 runs, 24,000,000,000 steps"),
        ("exits", "40 runs, 4,000,000,000 steps"),
    ],
)
def test_each_experiment_states_its_size_and_a_dry_run_writes_nothing(name, size, capsys):
    paper = runpy.run_path(str(ROOT / "experiments" / "paper.py"))
    assert paper["main"]([name, "--dry-run"]) == 0
    assert re.search(size, capsys.readouterr().out, re.DOTALL)
    assert not list(Path().iterdir())


def test_jobs_get_a_gpu_each_or_a_share_of_the_cores(monkeypatch):
    monkeypatch.setattr(local, "usable_cores", lambda: [0, 1, 2, 3, 4])
    assert [slot.cores for slot in local.local_slots(9, 2, 1)] == [(0, 1, 2), (3, 4)]
    monkeypatch.setattr(local, "visible_gpus", lambda: ["2", "3", "5", "7"])
    assert [slot.gpus for slot in local.local_slots(3, None, 1)] == [("2",), ("3",), ("5",)]
    assert [slot.gpus for slot in local.local_slots(9, None, 2)] == [("2", "3"), ("5", "7")]


def test_jobs_that_share_a_gpu_share_its_memory(monkeypatch):
    class Recorded:
        def start(self, env):
            return env["CUDA_VISIBLE_DEVICES"], env["XLA_PYTHON_CLIENT_MEM_FRACTION"]

    monkeypatch.setattr(local, "visible_gpus", lambda: ["2", "3"])
    monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.9")
    started = [slot.start(Recorded()) for slot in local.local_slots(9, 3, 1)]
    assert started == [("2", "0.45"), ("3", "0.9"), ("2", "0.45")]


@pytest.mark.slow
def test_a_failure_stops_nothing_else_and_a_second_call_trains_only_what_is_left(jaxgcrl):
    command = f"{TOY_GRID} --envs toys:Point --seeds 0"
    Path("optax.py").write_text("raise SystemExit('a file in the current folder shadowed an installed package')")
    Path("grid/toys_Point").mkdir(parents=True)
    Path("grid/toys_Point/srl_s0").write_text("in the way")
    printed = jaxgcrl(command, status=1)
    assert "1 of 2 runs failed" in printed.err
    assert "toys_Point/srl_s0: error: cannot write" in printed.err
    assert Path("grid/report.html").exists()

    Path("grid/toys_Point/srl_s0").unlink()
    before, printed = snapshot("grid/toys_Point/scaled_crl_s0"), jaxgcrl(command)
    assert re.findall(r"started +(\S+)", printed.out) == ["toys_Point/srl_s0"]
    assert "P(higher success rate)" in printed.out
    assert snapshot("grid/toys_Point/scaled_crl_s0") == before
    assert "--h-dim was 16, now 8" in jaxgcrl(f"{command} --h-dim 8", status=2).err


@pytest.mark.parametrize(("time", "minutes"), [("90", 90), ("02:30:01", 151), ("1-00:05:00", 1445)])
def test_slurms_time_is_spelled_as_for_sbatch(time, minutes):
    assert Slurm(time=time).minutes == minutes


def slurm_is_up():
    if not shutil.which("sinfo"):
        return False
    return "jaxgcrl-test" in subprocess.run(["sinfo", "-h", "-o", "%R"], capture_output=True, text=True).stdout


on_slurm = pytest.mark.skipif(not slurm_is_up(), reason="start the test cluster with .ci/slurm")
SLURM = f"{TOY_GRID} --envs toys:Point --agents srl --slurm --partition jaxgcrl-test --gpus 0 --cpus 1"


@on_slurm
@pytest.mark.slurm
@pytest.mark.slow
def test_on_slurm_a_warned_job_and_a_preempted_job_requeue_and_resume(jaxgcrl):
    size = "--total-env-steps 80000 --num-evals 20"
    process, folders = start(f"{SLURM} --seeds 0 1 {size}"), [f"grid/toys_Point/srl_s{seed}" for seed in (0, 1)]
    interruptions = dict(zip(folders, (["scancel", "--signal=USR2"], ["scontrol", "requeue"]), strict=True))
    while interruptions:
        wait_until(lambda: any(map(checkpoints, interruptions)), process, pause=0.05)
        ids = json.loads(Path("grid/slurm/jobs.json").read_text())
        for folder in list(filter(checkpoints, interruptions)):
            subprocess.run([*interruptions.pop(folder), ids[folder.removeprefix("grid/")]], check=True)
    jaxgcrl(f"train {TOY} {size} --run-dir unbroken")
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    for seed, folder in enumerate(folders):
        log = Path(f"grid/logs/toys_Point/srl_s{seed}.log").read_text()
        assert "stopped by SIG" in log
        assert "Resuming" in log
        assert len(rows(folder)) == 20
    assert untimed_rows(folders[0]) == untimed_rows("unbroken")
    assert_same_state(folders[0], "unbroken")


@on_slurm
@pytest.mark.slurm
@pytest.mark.slow
@pytest.mark.occasional
def test_on_slurm_a_job_spans_two_processes(jaxgcrl):
    jaxgcrl(f"{SLURM} --seeds 0 --tasks-per-node 2")
    assert RunFolder("grid/toys_Point/srl_s0").config()["devices"] == 2
    assert (checkpoints("grid/toys_Point/srl_s0")[0].path / "state-1.safetensors").exists()


def test_an_error_in_the_grid_leaves_no_job_running():
    processes = [subprocess.Popen(["sleep", seconds]) for seconds in ("0", "60")]
    jobs = [SimpleNamespace(name="job", start=lambda env, process=process: process) for process in processes]

    def fail(job):
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        local.run_locally(jobs, [local.Slot(cores=tuple(local.usable_cores()))] * 2, fail)
    assert [process.poll() for process in processes] == [0, -signal.SIGTERM]


@pytest.mark.slow
def test_a_job_whose_compare_is_killed_saves_and_leaves_and_until_then_is_named(jaxgcrl):
    command, run = (
        f"{TOY_GRID} --agents srl --envs toys:Point --seeds 0 --total-env-steps 1e9",
        Path("grid/toys_Point/srl_s0"),
    )
    with start(f"{command} --num-evals 1e6 --jobs 1") as process:
        wait_until(lambda: (run / "metrics.jsonl").exists() and rows(run), process, pause=0.1)
        (job,) = psutil.Process(process.pid).children()
        assert f"process {job.pid} on" in jaxgcrl(f"train --run-dir {run}", status=2).err
        process.kill()
    wait_until(lambda: "Saved at step" in Path("grid/logs/toys_Point/srl_s0.log").read_text(), seconds=60, pause=0.1)
