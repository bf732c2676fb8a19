"""`compare --vmap-seeds` and `--estimate`."""

import os
import re
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import TOY, checkpoints, configured, rows, untimed_rows

from jaxgcrl_srl import Stopped, train
from jaxgcrl_srl.cli.flags import train_flags
from jaxgcrl_srl.runs import loop_runner, together
from jaxgcrl_srl.runs.estimate import Cost
from jaxgcrl_srl.store.checkpoints import stored_params
from jaxgcrl_srl.store.folder import RunFolder
from jaxgcrl_srl.sweeps.batches import batches
from jaxgcrl_srl.sweeps.estimate import _longest
from jaxgcrl_srl.sweeps.grid import Grid, plan
from jaxgcrl_srl.training.algorithm import Schedule
from jaxgcrl_srl.training.seeds import SeedLoop, SeedStack
from jaxgcrl_srl.training.trainer import Trainer

GRID = "compare --envs toys:Point --preset smoke --depth 1 --agents srl --out grid"


def settings(*seeds, more=""):
    return [train_flags(f"{TOY} {more} --seed {seed} --run-dir s{seed}".split()) for seed in seeds]


def assert_close(folder, other):
    ours, theirs = (stored_params(RunFolder(each)) for each in (folder, other))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), ours, theirs)
    ours, theirs = (np.array([*untimed_rows(each)[-1].values()], float) for each in (folder, other))
    np.testing.assert_allclose(ours, theirs, 1e-3, 1e-4)


@pytest.mark.parametrize(
    "more", ["", pytest.param("--explore-goals 0.5 --backup 2 --num-eval-envs 4", marks=pytest.mark.occasional)]
)
def test_each_seed_learns_what_it_would_alone_and_goes_on_alone(more):
    assert together.train_together(settings(3, 5, more=more))
    alone = settings(5, more=more)[0] | {"run_dir": "alone"}
    train(**alone)
    assert_close("s5", "alone")
    assert rows("s3")[-1]["training/critic_loss"] != rows("s5")[-1]["training/critic_loss"]
    for folder in ("s5", "alone"):
        train(**alone | {"run_dir": folder, "total_env_steps": 1024})
    assert_close("s5", "alone")


def test_a_seed_that_turns_non_finite_fails_alone(monkeypatch, capsys):
    usual = loop_runner._start

    def start(trainer, borrowed):
        state, factor = usual(trainer, borrowed), np.nan if trainer.config.seed == 3 else 1
        return state.replace(learner=jax.tree.map(lambda leaf: (leaf * factor).astype(leaf.dtype), state.learner))

    monkeypatch.setattr(loop_runner, "_start", start)
    assert not together.train_together(settings(3, 5))
    assert re.fullmatch(r"error: s3: the loss is not finite.*\n", capsys.readouterr().err)
    train(**settings(5)[0] | {"run_dir": "alone"})
    assert_close("s5", "alone")


def test_a_signal_in_mid_round_saves_every_seed_at_one_step(monkeypatch):
    usual = SeedLoop._outcome

    def outcome(loop):
        if loop._place == 1 and loop.progress.iterations == 1:
            os.kill(os.getpid(), signal.SIGTERM)
        return usual(loop)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(SeedLoop, "_outcome", outcome)
        together.train_together(settings(3, 5))
    assert [checkpoints(folder)[0].step for folder in ("s3", "s5")] == [384, 384]
    assert together.train_together(settings(3, 5))
    train(**settings(3)[0] | {"run_dir": "alone"})
    assert_close("s3", "alone")


def test_seeds_are_split_by_their_step_and_by_the_memory(monkeypatch):
    train(**settings(0)[0])
    groups = []
    monkeypatch.setattr(together, "seeds_that_fit", lambda _: 2)
    monkeypatch.setattr(together, "_train_group", lambda runs: groups.append([r.config["seed"] for r in runs]) or 0)
    together.train_together(settings(0, 1, 2, 3, more="--total-env-steps 1024"))
    assert groups == [[0], [1, 2], [3]]


def test_storing_the_seeds_steps_needs_no_scatter():
    configuration = configured(TOY)
    env, _ = configuration.make_envs()
    stack = SeedStack(Trainer(configuration.agent, configuration.run, env, env), [0, 1])
    program = dict(stack.lowered())["store"].compile().as_text()
    # On a CPU the compiler makes a loop of a scatter.
    assert "dynamic-update-slice(" in program and " scatter(" not in program and " while(" not in program


@pytest.mark.slow
def test_a_grid_is_estimated_and_then_trained_in_one_process(jaxgcrl):
    printed = jaxgcrl(f"{GRID} --seeds 3 5 --sweep critic-lr=1e-3,2e-3 --vmap-seeds --estimate").out
    assert printed.count("timing ") == 1 and "and 3 like it" in printed and not Path("grid").exists()
    assert re.search(r"time +about \d+ s.*\n.*hours in all.*\nmemory .*\ndisk ", printed)
    printed = jaxgcrl(f"{GRID} --seeds 3 5 --vmap-seeds").out
    assert (printed.count("started "), printed.count("finished  toys")) == (1, 2)
    train(**settings(5)[0])
    assert_close("grid/toys_Point/srl_s5", "s5")
    assert "nothing to time" in jaxgcrl(f"{GRID} --seeds 3 5 --estimate").out


def test_several_devices_are_refused(jaxgcrl):
    assert "--devices" in jaxgcrl(f"{GRID} --vmap-seeds --devices 2", status=2).err


def test_an_estimate_counts_only_what_is_left():
    cost = Cost(0, 0, seconds_to_collect=1, seconds_to_train=10, memory_bytes=0, disk_bytes=0)
    schedule = Schedule(steps_per_iteration=100, updates_per_iteration=1, warm_up=2, iterations=10, num_evals=4)
    assert [cost.training_seconds(schedule, made) for made in (0, 100, 500, 1000)] == [8200, 8100, 5000, 0]
    run = configured(f"{TOY} --episode-length 30 --num-eval-envs 3 --num-evals 4").run
    assert cost.evaluating_seconds(schedule, run, 16) == 4 * 3 * 32
    assert _longest([5, 1, 1, 1, 4], 2) == 7


def test_only_the_seeds_of_one_setting_and_one_maze_share_a_job():
    for name, row in (("near.txt", "#RG.#"), ("far.txt", "#R.G#")):
        Path(name).write_text(f"#####\n{row}\n#####\n")
    grid = Grid(("simple_maze",), Path("grid"), ("srl", "crl"), (0, 1), sweep=("maze-file=near.txt,far.txt",))
    jobs = batches(plan(grid, {"preset": "smoke"}, 1), together=True)
    assert sorted(len(batch.runs) for batch in jobs) == [1, 1, 1, 1, 2, 2]
    assert len({batch.job.name for batch in jobs}) == len({batch.job.log for batch in jobs}) == 6
