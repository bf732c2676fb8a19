"""Flags, and the way in which mistakes are refused."""

import dataclasses
import subprocess
from pathlib import Path

import pytest
from helpers import TOY, configured, start
from jaxgcrl.utils.config import RunConfig

from jaxgcrl_srl import cli


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train", "--env is missing"),
        ("train --env ant_big_mase", "Did you mean 'ant_big_maze'"),
        ("train --env ant --agent slr", "Did you mean 'srl'"),
        ("train --env ant --preset smok", "Did you mean 'smoke'"),
        ("train --env ant --dwel 3", "Did you mean '--dwell'"),
        ("train --env ant --agent crl --dwell 3", "unknown flag '--dwell'"),
        ("train --env ant extra", "unexpected argument 'extra'"),
        ("train --env ant --depth", "--depth"),
        ("train --env ant --depth 2.5", "whole number"),
        ("train --env ant --depth 0", "--depth must be"),
        ("train --env ant --depth 10000", "at most 2048"),
        ("train --env ant --h-dim 100000", "at most 16384"),
        ("train --env ant --horizon 1e6", "at most 100000"),
        (f"train {TOY} --h-dim 16384 --depth 64", "the networks need"),
        (f"train {TOY} --num-eval-envs 1e6 --episode-length 1e6", "an evaluation needs"),
        ("train --env FetchReach-v3", "written in JAX"),
        ("train --env toys:Gym", "Gymnasium's interface"),
        ("train --env ant --censoring never", "never"),
        ("train --env ant --discounting 1.5", "--discounting must be"),
        ("train --env ant --critic-lr nan", "--critic-lr must be"),
        ("train --env ant --total-env-steps inf", "whole number"),
        ("train --env ant --seed -1", "--seed must be"),
        ("train --env ant --horizon 10 --num-bins 20", "--num-bins (20) cannot be more than --horizon (10)"),
        ("train --env ant --smoothness-cost 1", "needs a --chunk of 2"),
        ("train --env ant --explore-goals 2", "--explore-goals must be"),
        ("train --env ant --max-replay-size 500", "--min-replay-size (1000) cannot be more"),
        ("train --env ant --random-share 0.9 --commanded-share 0.2", "add up to 1.15"),
        ("train --env ant --maze-size-scaling 8", "ant is not one"),
        ("train --env ant --gamma 0.9", "set by --discounting"),
        ("train --env ant --actor_lr 0.1", "set by --policy-lr"),
        ("train --env ant --num_timesteps=9", "set by --total-env-steps"),
        ("train --env ant --tail=perhaps", "--tail takes true or false"),
        ("train --env ant --env-args {}x", "--env-args is not JSON"),
        ('train --env ant --env-args {"a":1}', "--env-args is for your own"),
        (f'train {TOY} --env-args {{"a":1}}', "cannot be built with these --env-args"),
        ("train --env nowhere.py:Env", "there is no file"),
        ("train --env ant --agent toys:Point", "must be a subclass of jaxgcrl_srl.ActorCritic"),
        ("train --env ant --config nowhere.toml", "cannot read the config file"),
        (f"train {TOY} --platform gpu", "JAX_PLATFORMS=cpu"),
        (f"train {TOY} --init-from nowhere", "no intact checkpoint"),
        (f"train {TOY} --chunk 66", "longer than an episode"),
        ("train --env ant_u_maze --maze-size-scaling 0", "--maze-size-scaling must be"),
        ("train --env ant_u_maze --maze-file m.txt", "--maze-file does not go with ant_u_maze"),
        ("train --env ant_maze", "needs --maze-file"),
        ("train --env ant_maze --maze-file m.txt", "cannot read the maze file m.txt"),
        ("train --env arm_reach --backend spring", "Use --backend mjx"),
        ("train --env nowhere:Env", "No module named 'nowhere'"),
        ("train --env toys:Pointt", "Did you mean 'Point'"),
        ("train --env toys:Broken", "no physics yet (toys.py, line"),
        (f"train {TOY} --backend mjx", "cannot be built with --backend"),
        (f"train {TOY} --dwell 66", "longer than an episode"),
        (f"train {TOY} --eval-env toys:Ring", "observation_size 12, not 4"),
        (f"train {TOY} --max-replay-size 1e11", "GB of memory"),
        (f"train {TOY} --devices 64", "more than the 2"),
        (f"train {TOY} --devices 2 --num-envs 7", "--num-envs 7 must be a multiple"),
        (f"train {TOY} --coordinator host:1", "go together"),
        (f"train {TOY} --run-dir /dev/null/run", "cannot write to /dev/null/run"),
        ("crl --env toys:Point --batch-size 7", "multiple of --batch-size"),
        ("sac --env toys:Point --tau nan", "--tau must be"),
        ("eval nowhere", "not a run's folder"),
        ("eval nowhere --episodes 0", "--episodes must be"),
        ("report .", "found no run"),
        ("compare --envs ant", "--out"),
        ("compare --envs antt --out grid", "Did you mean 'ant'"),
        ("compare --envs ant --out grid --seed 1", "Use --seeds"),
        ("compare --envs ant --out grid --h-dims 8", "Did you mean '--h-dim'"),
        ("compare --envs ant --out grid --maze-size-scalings 8", "applies to none"),
        ("compare --envs ant --out grid --partition gpu", "need --slurm"),
    ],
)
def test_a_mistake_gets_a_line_or_two_and_nothing_is_written(jaxgcrl, line, message):
    printed = jaxgcrl(line, status=2)
    assert message in printed.err
    assert len(printed.err.splitlines()) <= 2
    assert (printed.out, list(Path().iterdir())) == ("", [])


@pytest.mark.parametrize("spelling", ["1e8", "100_000_000", "100000000", "1.0E8"])
def test_counts_can_be_spelled_as_people_write_them(spelling):
    steps = configured(["--env", "ant", "--preset", "cpu", "--total-env-steps", spelling]).run.total_env_steps
    assert (steps, type(steps)) == (100_000_000, int)


def test_flags_work_in_any_order_and_beat_the_preset():
    configuration = configured(
        ["--h_dim=7", "--no-relative-goals", "--preset=cpu", "--seed", "3", "--env", "toys:Point"]
    )
    assert (configuration.agent.h_dim, configuration.agent.relative_goals, configuration.run.seed) == (7, False, 3)
    assert configuration.agent.backup


@pytest.mark.parametrize("line", ["crl --env ant", "--env ant crl"])
def test_jaxgcrls_own_spelling(line):
    assert cli._with_verb(line.split()) == ["train", "--agent", "crl", "--env", "ant"]


@pytest.mark.parametrize("before", ["--wandb_group sac", "--exp-name=sac", "--log_wandb", "--run_dir crl --no-cuda"])
def test_a_flags_value_never_picks_the_agent(before):
    assert configured(cli._with_verb(f"{before} srl --env ant".split())[1:]).agent_name == "srl"


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("--tail=True", True),
        ("--tail=false", False),
        ("--tail True", True),
        ("--no-tail=False", True),
        ("--tail=0", False),
    ],
)
def test_a_switch_takes_a_value_as_sweeps_write_it(flags, value):
    assert configured(f"{flags} --env ant").agent.tail is value


def test_every_setting_of_jaxgcrls_runconfig_is_a_flag():
    given = {field.name: field.default for field in dataclasses.fields(RunConfig)} | {"env": "ant", "vis_length": 7}
    run = configured([f"--{name}={value}" for name, value in given.items()]).run
    assert {name: getattr(run, name) for name in given} == given
    assert not configured("--env ant --no-fast-physics").run.fast_physics


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.slow
def test_a_reader_that_has_left_is_no_error(unbuffered, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    with start("--help", stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)
