"""The studies in docs/results.md, each as a few `jaxgcrl compare` grids under the cpu preset and then one report.

python experiments/cpu.py big_maze [--dry-run] [any flag of compare, as in --seeds 1]
"""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import last_value

# Each extension that `cpu` turns on, as the flags that undo it.
UNDO = {
    "landmarks": "--landmarks 0",
    "chunks": "--chunk 1",
    "occupancy_head": "--no-occupancy-head",
    "future_discounting": "--future-discounting None",
    "mind_falls": "--no-mind-falls",
    "relative_goals": "--no-relative-goals --no-hide-position",
    "hidden_position": "--no-hide-position",
    "normalisation": "--no-standard-states",
    "next_goals": "--next-goal-chance 0 --give-up-chance 0",
    "actor_ema": "--actor-averaging 0",
    "annealing": "--anneal-steps 0",
}
_SHORT = "--total-env-steps 4e6 --anneal-steps 4e6"
_ABLATION = "--agents srl --envs ant_big_maze --total-env-steps 1.2e6 --anneal-steps 1.2e6 --num-evals 2"

# Scaled CRL+'s trials, by how they differ from the best. The critic contrasts offsets, or else positions.
_CRL_TRIAL = (
    "--agents scaled_crl --envs ant_big_maze --seeds 101 --total-env-steps 8e5 --anneal-steps 4e6 --num-evals 2"
)
_SLOW_RATES = "--policy-lr 3e-4 --critic-lr 3e-4 --repr-dim 64"
CRL_TRIALS = {
    "offsets": "",
    "offsets_slow": _SLOW_RATES,
    "offsets_far": "--future-discounting 0.997",
    "offsets_chunk_4": "--chunk 4",
    "offsets_hindsight_for_falls": "--no-mind-falls",
    "offsets_random_goals": "--random-share 0.25",
    "random_goals": "--no-hide-position --random-share 0.25",
    "near_goals": "--no-hide-position --random-share 0.25 --future-discounting 0.95 --discounting 0.95",
    "no_random_goals": "--no-hide-position",
    "far_goals": "--no-hide-position --future-discounting 0.997",
    "chunk_4": "--no-hide-position --chunk 4",
    "slow_rates": f"--no-hide-position {_SLOW_RATES}",
}

# Relative, because a run's settings record the path as it was given.
_UNSEEN_MAZE = shlex.quote(os.path.relpath(Path(__file__).with_name("behind_walls.txt")))


class Study(NamedTuple):
    about: str
    arms: dict[str, str]
    """The flags of each grid, by the name of its folder."""


STUDIES = {
    "big_maze": Study("SRL+ on Ant Big Maze", {"cpu": "--agents srl --envs ant_big_maze --seeds 4 5 6"}),
    "baselines": Study(
        "SRL+, scaled CRL+ and ChronoSRL there, at equal steps",
        {"cpu": f"--agents srl scaled_crl chrono_srl --envs ant_big_maze --seeds 4 5 6 {_SHORT}"},
    ),
    "crl_search": Study(
        "settings for scaled CRL+ there",
        {name: f"{_CRL_TRIAL} --exp-name {name} {flags}" for name, flags in CRL_TRIALS.items()},
    ),
    "without": Study(
        "SRL+ there without one extension",
        {"whole": f"{_ABLATION} --seeds 101"}
        | {f"no_{name}": f"{_ABLATION} --seeds 101 --exp-name no_{name} {flags}" for name, flags in UNDO.items()},
    ),
    "others": Study(
        "SRL+ on other tasks",
        {
            "point": "--agents srl --envs simple_u_maze simple_big_maze --seeds 4 5 6",
            "u4": f"--agents srl --envs ant_u4_maze --seeds 4 5 {_SHORT}",
            "hardest": "--agents srl --envs ant_hardest_maze --seeds 4",
            "unseen": f"--agents srl --envs ant_maze --maze-file {_UNSEEN_MAZE} --seeds 4 {_SHORT}",
            "scale_8": "--agents srl --envs ant_big_maze --maze-size-scalings 8 --seeds 4",
            "ant": "--agents srl --envs ant --seeds 4 5 6",
            "arms": "--agents srl --envs reacher arm_reach --seeds 4",
            "untrained": "--agents srl --envs reacher arm_reach --seeds 4 --exp-name untrained --total-env-steps 1 "
            "--num-evals 1 --num-eval-envs 64 --policy-lr 1e-12",
        },
    ),
}


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in STUDIES:
        print(__doc__, *(f"  {name:12}{study.about}" for name, study in STUDIES.items()), sep="\n")
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *extra = arguments
    out = Path(last_value(extra, "--out") or f"runs/{name}")
    for arm, flags in STUDIES[name].arms.items():
        # The user's flags come after ours, so they win.
        if status := cli.run(["compare", "--preset", "cpu", *shlex.split(flags), *extra, "--out", str(out / arm)]):
            return status
    return 0 if "--dry-run" in extra else cli.run(["report", str(out)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
