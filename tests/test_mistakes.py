"""Flags, and the way in which mistakes are refused."""

from pathlib import Path

import pytest
from helpers import TOY

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import parse_recipe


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
        ("train --env ant --censoring never", "never"),
        ("train --env ant --discounting 1.5", "--discounting must be"),
        ("train --env ant --critic-lr nan", "--critic-lr must be"),
        ("train --env ant --total-env-steps inf", "whole number"),
        ("train --env ant --seed -1", "--seed must be"),
        ("train --env ant --horizon 10 --num-bins 20", "--num-bins (20) cannot be more than --horizon (10)"),
        ("train --env ant --preset cpu --anneal-steps 0", "--more-commanded grows over --anneal-steps"),
        ("train --env ant --preset cpu --tail", "--log-value replaces"),
        ("train --env ant --actor-averaging 1", "--actor-averaging must be"),
        ("train --env ant --max-replay-size 500", "--min-replay-size (1000) cannot be more"),
        ("train --env ant --random-share 0.9 --commanded-share 0.2", "add up to 1.15"),
        ("train --env ant --maze-size-scaling 8", "ant is not one"),
        ("train --env ant --no-near-wall-collisions", "ant is not one"),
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
    steps = parse_recipe(["--env", "ant", "--preset", "cpu", "--total-env-steps", spelling]).run.total_env_steps
    assert (steps, type(steps)) == (100_000_000, int)


def test_flags_work_in_any_order_and_beat_the_preset():
    recipe = parse_recipe(["--h_dim=7", "--no-mind-falls", "--preset=cpu", "--seed", "3", "--env", "humanoid"])
    assert (recipe.agent.h_dim, recipe.agent.mind_falls, recipe.run.seed) == (7, False, 3)
    assert (recipe.agent.depth, recipe.agent.dwell) == (4, 32)


@pytest.mark.parametrize("line", ["crl --env ant", "--env ant crl"])
def test_jaxgcrls_own_spelling(line):
    assert cli._with_verb(line.split()) == ["train", "--agent", "crl", "--env", "ant"]


@pytest.mark.parametrize("command", ["train", "td3", "eval", "render", "compare", "report", "envs"])
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.run([command, "--help"])
    assert "usage" in capsys.readouterr().out
