"""The studies in docs/results.md, each as a few `jaxgcrl compare` grids, by default under `cpu`, and then one report.

python experiments/cpu.py big_maze [--dry-run] [any flag of compare, as in --seeds 1]
"""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import each_flag_once, last_value

# Each extension that `cpu` turns on in Ant Big Maze, as the flags that undo it.
UNDO = {
    "backup": "--backup 0",
    "steering": "--steer 0",
    "commanded_goals": "--commanded-share 0",
    "body_frame": "--no-body-frame --relative-goals --standard-states",
    "chunks": "--chunk 1",
    "impulse_cost": "--impulse-cost 0",
    "termination_critic": "--termination-critic 0",
    "annealing": "--anneal-steps 0",
    "next_goals": "--next-goal-chance 0",
}
UNDO_FOR_AN_ARM = {name: UNDO[name] for name in ("backup", "commanded_goals", "chunks", "annealing")} | {
    "hand": "--hand-indices None",
    "relative_goals": "--no-relative-goals --hand-indices None",
    "pink_noise": "--noise-colour 0",
    "near_futures": "--future-discounting None",
    "normalisation": "--no-standard-states",
    "averaging": "--actor-averaging 0",
}
_ARM_ABLATION = "--agents srl --envs arm_push_easy --seeds 103 --total-env-steps 1.2e5 --anneal-steps 1.2e5"
_ARM_ABLATION += " --num-evals 1 --episode-length 101"
_ABLATION = "--agents srl --envs ant_big_maze --seeds 103 --total-env-steps 1.5e6 --anneal-steps 1.5e6 --num-evals 1"

# Relative, because a run's settings record a path as it was given.
_ROOT = Path(os.path.relpath(Path(__file__).parents[1]))
_UNSEEN = f"--envs ant_maze --maze-file {shlex.quote(str(_ROOT / 'experiments/two_wings.txt'))}"
_OTHER_MAZES = "ant_u4_maze ant_u5_maze ant_u6_maze ant_u7_maze ant_hardest_maze"
_NO_MAP, _SEARCH, _STRIDES, _HUMANOID_MAZE = (
    f"--agents srl --config {shlex.quote(str(_ROOT / 'examples' / name))}"
    for name in ("no_map.toml", "search.toml", "strides.toml", "humanoid_maze.toml")
)
_STRIDE_TRIAL = "--agents srl --envs ant_big_maze --seeds 101 --total-env-steps 1.5e6 --num-evals 2"
_HUMANOID = "--agents srl --envs humanoid_published"
_SHORT_HUMANOID = f"{_HUMANOID} --seeds 51 --total-env-steps 3e6 --num-evals 6"
# It stands for the run of the variant "walker", whose folder depends on the user's flags.
_THE_WALKER = "THE_WALKER"
_ROBOT = shlex.quote(str(_ROOT / "examples/hexapod.xml"))
_NO_OCCUPANCY = "--no-occupancy-head --occupancy-weight 0"
_ARM_DWELL = f"--agents srl --envs arm_push_easy --dwells 1 4 20 --seeds 4 5 6 {_NO_OCCUPANCY} --backup 0"
_ARM_DWELL += " --hand-indices None --noise-colour 0 --commanded-share 0.4 --target-entropy -0.5"
_POINT = "--agents srl --envs simple_u_maze simple_big_maze"
_POINT_WITH_NO_MAP = "--backup 8 --commanded-share 0.25 --dwell 4 --next-goal-chance 0.2 --give-up-chance 0.003"
_POINT_WITH_NO_MAP += " --landmarks 0 --no-hide-position --max-goal-distance 0 --no-mind-falls --no-standard-states"
_POINT_WITH_NO_MAP += f" --actor-averaging 0 --future-discounting None {_NO_OCCUPANCY}"
_POINT_WITH_NO_MAP += " --total-env-steps 3e6 --anneal-steps 3e6"

# The point robot's steps cost almost nothing, so both agents get many, with few and small updates.
_RACE = "--preset small --envs simple_big_maze --batch-size 128 --steps-per-update 128 --total-env-steps 8e6"
_LEVELLED = "--seeds 21 22 23 --total-env-steps 1.6e7 --num-evals 20"
_TRIAL = f"{_RACE} --maze-size-scalings 8 --seeds 102"
_SECOND_ROUND = f"{_TRIAL} --discounting 0.999"
_RECIPE = f"{_SECOND_ROUND} --agents srl --total-env-steps 3e6 --num-evals 6 --sweep backup=0,8"
_CRL_TRIAL = "--agents scaled_crl --envs ant_big_maze --seeds 101 --total-env-steps 1.2e6 --anneal-steps 1.2e6"
_CRL_TRIAL += " --num-evals 2"
# `cpu` is the best trial, so the others undo some of it.
_CRL_WALKER = f"{_CRL_TRIAL} --commanded-share 0"
_CRL_QUICK = f"{_CRL_WALKER} --steps-per-update 64 --impulse-cost 0.3"
_CRL_RELATIVE = f"{_CRL_WALKER} {UNDO['body_frame']} --impulse-cost 0 --target-entropy -0.5"
_CRL_BODY = f"{_CRL_RELATIVE} --egocentric --termination-critic 10"
# The sizes of examples/dwell.py, for three times as long.
_CURLING = f"--preset small --agents srl --envs {shlex.quote(str(_ROOT / 'examples/dwell.py'))}:Curling"
_CURLING += " --depth 2 --h-dim 32 --repr-dim 16 --batch-size 128 --steps-per-update 16 --total-env-steps 4e5"
_CURLING += " --episode-length 50 --horizon 50 --num-bins 16 --basis-rank 16 --min-replay-size 100"


def _steps(count: str) -> str:
    """A shorter run, with one evaluation of 64 episodes: an arm's takes most of a minute."""
    return f"--total-env-steps {count} --anneal-steps {count} --num-evals 1 --num-eval-envs 64"


def _race(flags: str, suffix: str = "") -> dict[str, str]:
    """The best trial of each agent had this discount, and the preset's other settings."""
    return {name + suffix: f"{_RACE} --agents {name} --discounting 0.999 {flags}" for name in ("srl", "scaled_crl")}


class Study(NamedTuple):
    about: str
    variants: dict[str, str]
    """The flags of each grid, by the name of its folder."""
    last: int = 1
    """Its report scores a run by the mean of this many evaluations."""


STUDIES = {
    "race_tuning": Study(
        "eight trials each of SRL and scaled CRL, without extensions, for the next two studies",
        {
            "srl": f"{_TRIAL} --agents srl --sweep discounting=0.99,0.999 policy-lr=1e-3,2e-4",
            "scaled_crl": f"{_TRIAL} --agents scaled_crl --sweep discounting=0.99,0.999 policy-lr=1e-3,2e-4",
            "srl_rate": f"{_SECOND_ROUND} --agents srl --sweep critic-lr=3e-4,3e-3",
            "crl_rate": f"{_SECOND_ROUND} --agents scaled_crl --sweep critic-lr=3e-4,3e-3",
            "censoring": f"{_SECOND_ROUND} --agents srl --censoring observed",
            "random_goals": f"{_SECOND_ROUND} --agents srl --random-share 0.3",
            "energy": f"{_SECOND_ROUND} --agents scaled_crl --sweep energy-fn=l2,dot",
        },
    ),
    "horizon": Study(
        "the paper's long-horizon figure: both agents as published, in the point robot's Big Maze at three scales",
        _race(f"--maze-size-scalings 4 8 {_LEVELLED}")
        | _race("--maze-size-scalings 16 --seeds 21 22 23 24 25 --total-env-steps 3.6e7 --num-evals 20", "_16"),
        last=5,
    ),
    "depth": Study(
        "the paper's depth figure, there at scale 8",
        _race(f"--maze-size-scalings 8 --depths 2 4 16 {_LEVELLED}"),
        last=5,
    ),
    "crl_tuning": Study(
        "22 trials of scaled CRL+ on Ant Big Maze, for the next study",
        {
            "plain": f"{_CRL_RELATIVE} --termination-critic 0 --sweep future-discounting=0.99,0.9",
            "body": f"{_CRL_BODY} --sweep future-discounting=0.99,0.9",
            "weight": f"{_CRL_RELATIVE} --egocentric --sweep termination-critic=30,100,300",
            "distance": f"{_CRL_BODY} --max-goal-distance 4",
            "staying": f"{_CRL_BODY} --next-goal-chance 0.05",
            "futures": f"{_CRL_BODY} --termination-critic 100 --future-discounting 0.97",
            "both": f"{_CRL_BODY} --termination-critic 100 --max-goal-distance 6",
            "impulse": f"{_CRL_WALKER} --sweep impulse-cost=0.03,0.1,0.3,1",
            "fewer_updates": f"{_CRL_WALKER} --steps-per-update 64 --sweep impulse-cost=0.3,1",
            "bolder": f"{_CRL_QUICK} --termination-critic 20",
            "commanded": f"{_CRL_QUICK} --commanded-share 0.25",
            "long": f"{_CRL_QUICK} --max-goal-distance 12 --train-episode-length 3000 --give-up-chance 0.003",
            "no_map": f"{_CRL_QUICK} --landmarks 0 --no-hide-position --commanded-share 0.25 --steer 8 "
            "--give-up-chance 0 --future-discounting 0.99",
            "combined": _CRL_TRIAL,
        },
    ),
    "extended": Study(
        "scaled CRL+ on Ant Big Maze, to set against the next study",
        {"scaled_crl": "--agents scaled_crl --envs ant_big_maze --seeds 31 32 33"},
    ),
    "big_maze": Study("SRL+ on Ant Big Maze", {"cpu": "--agents srl --envs ant_big_maze --seeds 31 32 33 34 35"}),
    "longer": Study(
        "its first seed for twice as long",
        {"twice": "--agents srl --envs ant_big_maze --seeds 31 --total-env-steps 1e7"},
    ),
    "ant": Study(
        "SRL+ on the Ant's other tasks",
        {
            "open": "--agents srl --envs ant --seeds 31",
            "mazes": f"--agents srl --envs {_OTHER_MAZES} --seeds 31",
            "unseen": f"{_NO_MAP} {_UNSEEN} --seeds 31 --total-env-steps 7e6",
            "scale_16": "--agents srl --envs ant_big_maze --maze-size-scalings 16 --seeds 34 35",
            "short_horizon": "--agents srl --envs ant_big_maze --maze-size-scalings 16 --seeds 32 --horizon 1000 "
            "--give-up-chance 0.003",
        },
    ),
    "search": Study(
        "the Ant's tasks with a search over landmarks, in place of the backup",
        {
            "big_maze": f"{_SEARCH} --envs ant_big_maze --seeds 11 12 13 14 15",
            "open": f"{_SEARCH} --envs ant --seeds 11 12 13 14 15",
            "mazes": f"{_SEARCH} --envs {_OTHER_MAZES} --seeds 11",
            "unseen": f"{_SEARCH} {_UNSEEN} --seeds 11",
            "scale_8": f"{_SEARCH} --envs ant_big_maze --maze-size-scalings 8 --seeds 11 12 13",
            "scale_16": f"{_SEARCH} --envs ant_big_maze --maze-size-scalings 16 --seeds 11 12",
        },
    ),
    "stride_tuning": Study(
        "four trials of the costs on actions, for the next study",
        {
            "a": f"{_STRIDE_TRIAL} --anneal-steps 1.5e6 --impulse-cost 0.5 --smoothness-cost 1",
            "b": f"{_STRIDE_TRIAL} --anneal-steps 1.5e6 --impulse-cost 0.1 --smoothness-cost 1",
            "c": f"{_STRIDE_TRIAL} --anneal-steps 0 --impulse-cost 0.3 --smoothness-cost 0.5 --chunk 4",
            "d": f"{_STRIDE_TRIAL} --anneal-steps 0 --smoothness-cost 0.25",
        },
    ),
    "strides": Study(
        "SRL+ on Ant Big Maze, with a gait that does not vibrate",
        {"cpu": f"{_STRIDES} --envs ant_big_maze --seeds 41 42 43 --num-evals 5"},
    ),
    "robots": Study(
        "SRL+ on the example MJCF robot", {"hexapod": f"--agents srl --envs {_ROBOT} --seeds 21 22 --num-evals 5"}
    ),
    "humanoid": Study(
        "SRL+ on the humanoid",
        {
            "cpu": f"{_HUMANOID} --seeds 41 42 43 --num-evals 3",
            "tuning": f"{_HUMANOID} --seeds 101 --total-env-steps 3e6 --num-evals 6 --num-eval-envs 32",
        },
    ),
    "humanoid_dwell": Study(
        "the paper's ablation of the dwell, with SRL+ on the humanoid", {"cpu": f"{_SHORT_HUMANOID} --dwells 1 32"}
    ),
    "humanoid_mazes": Study(
        "SRL+ in the humanoid's mazes, after it has learned to walk on open ground",
        {
            "walker": f"{_SHORT_HUMANOID} --dwell 32",
            "u": f"{_HUMANOID_MAZE} --envs humanoid_u_maze --seeds 53 --num-evals 8 --init-from {_THE_WALKER}",
            "big": f"{_HUMANOID_MAZE} --envs humanoid_big_maze --seeds 53 --num-evals 8 --init-from {_THE_WALKER}",
        },
    ),
    "bfloat16": Study(
        "SRL with its hidden products in 32 bits and in 16",
        {
            "small": f"{_RACE} --agents srl --envs simple_u_maze --total-env-steps 2e6 "
            "--seeds 21 22 23 24 25 26 27 28 29 30 --sweep compute-dtype=float32,bfloat16"
        },
    ),
    "recipe": Study(
        "the backup added to the paper's SRL, alone and with two more extensions, on the point robot",
        {
            "alone": _RECIPE,
            "pursued": f"{_RECIPE} --commanded-share 0.25",
            "relative": f"{_RECIPE} --commanded-share 0.25 --relative-goals",
        },
    ),
    "without": Study(
        "SRL+ on Ant Big Maze without one extension",
        {"whole": _ABLATION}
        | {f"no_{name}": f"{_ABLATION} --exp-name no_{name} {flags}" for name, flags in UNDO.items()},
    ),
    "point": Study(
        "SRL+ on the point robot, with the search and with the backup",
        {"cpu": f"{_POINT} --seeds 11 12 13", "backup": f"{_POINT} {_POINT_WITH_NO_MAP} --seeds 31 32 33"},
    ),
    "arms": Study(
        "SRL+ on the arms and on other tasks with an object, beside the untrained policy",
        {
            "push": "--agents srl --envs arm_push_easy --seeds 41 42 43 --num-evals 1",
            "push_hard": "--agents srl --envs arm_push_hard --seeds 41 42 43 --num-evals 2",
            "binpick": "--agents srl --envs arm_binpick_hard --seeds 41 42",
            "reach": f"--agents srl --envs arm_reach --seeds 41 42 43 {_steps('1.5e5')}",
            "reacher": "--agents srl --envs reacher --seeds 41 --num-evals 1",
            "pusher": f"--agents srl --envs pusher_easy --seeds 41 {_steps('4e5')}",
            "ball": "--agents srl --envs ant_ball --seeds 41 --num-evals 2",
            "untrained": "--agents srl --envs arm_push_easy reacher arm_reach pusher_easy arm_push_hard "
            "arm_binpick_hard ant_ball --seeds 4 --exp-name untrained --total-env-steps 1 --min-replay-size 1 "
            "--num-eval-envs 32 --policy-lr 1e-12",
        },
    ),
    "arm_without": Study(
        "SRL+ on Arm Push Easy without one extension",
        {"whole": _ARM_ABLATION}
        | {f"no_{name}": f"{_ARM_ABLATION} --exp-name no_{name} {flags}" for name, flags in UNDO_FOR_AN_ARM.items()},
    ),
    "overshoot": Study(
        "the paper's ablation of the dwell, with SRL as published, on a stone that cannot be pulled back",
        {"small": f"{_CURLING} --dwells 1 4 20 --seeds 21 22 23 24 25 --vmap-seeds"},
        last=5,
    ),
    # Its labels are the paper's: no backup completes them, and no occupancy head also teaches staying.
    "dwell": Study(
        "the paper's ablation of the dwell, with SRL+ on Arm Push Easy",
        {"cpu": f"{_ARM_DWELL} {_steps('3e5')}"},
    ),
}
_TWELVE = ["big_maze/cpu", "ant/mazes", "humanoid/cpu", "arms/push", "arms/push_hard", "arms/binpick"]
_TWELVE += [f"humanoid_mazes/{variant}" for variant in STUDIES["humanoid_mazes"].variants]
STUDIES["twelve"] = Study(
    "SRL+ on the paper's twelve tasks, as in the README",
    {path: STUDIES[path.split("/")[0]].variants[path.split("/")[1]] for path in _TWELVE},
)


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in STUDIES:
        print(__doc__, *(f"  {name:12}{study.about}" for name, study in STUDIES.items()), sep="\n")
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *extra = arguments
    out = Path(last_value(extra, "--out") or f"runs/{name}")
    for variant, flags in STUDIES[name].variants.items():
        walkers = (out / variant).with_name("walker")
        walker = min(walkers.glob("humanoid*/*"), default=walkers)
        ours = [str(walker) if word == _THE_WALKER else word for word in shlex.split(flags)]
        # The user's flags come after ours, so they win.
        words = each_flag_once(["--preset", "cpu", *ours, *extra, "--out", str(out / variant)])
        if status := cli.run(["compare", *words]):
            return status
    return 0 if "--dry-run" in extra else cli.run(["report", str(out), "--last", str(STUDIES[name].last)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
