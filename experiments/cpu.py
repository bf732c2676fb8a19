"""The studies in docs/results.md, each as a few `jaxgcrl compare` grids, by default under `cpu`, and then one report.

python experiments/cpu.py big_maze [--dry-run] [any flag of compare, as in --seeds 1]
"""

import os
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import each_flag_once, words_by_setting
from jaxgcrl_srl.errors import flag

# Relative, because a run's settings record a path as it was given.
_ROOT = Path(os.path.relpath(Path(__file__).parents[1]))


def _file(name: str) -> str:
    return shlex.quote(str(_ROOT / name))


_SRL, _OWN_MAZE = "--agents srl --envs", "--agents srl --envs ant_maze --maze-file"
_TWO_WINGS = f"{_OWN_MAZE} {_file('experiments/two_wings.txt')} --seeds 61 62"
_MENAGERIE = {
    "go1": "unitree_go1/scene.xml",
    "a1": "unitree_a1/scene.xml",
    "go2": "unitree_go2/scene_mjx.xml",
    "go2_torque": "unitree_go2/scene.xml",
    "g1": "unitree_g1/scene_mjx.xml",
}
_WITHOUT = {
    "backup": "--backup 0",
    "commanded_share": "--commanded-share 0",
    "relative_goals": "--no-relative-goals",
    "chunk": "--chunk 1",
    "impulse_cost": "--impulse-cost 0",
    "termination_critic": "--termination-critic 0",
    "anneal_steps": "--anneal-steps 0",
}
_SHORT_ANT = f"{_SRL} ant_big_maze --num-evals 5 --num-eval-envs 64 --total-env-steps 1e6 --seeds 103 104"
_CRL_TRIAL = "--agents scaled_crl --envs ant_big_maze --seeds 101 --num-evals 4 --num-eval-envs 64"
_CRL_TRIAL += " --total-env-steps 1.2e6"
_CRL_TRIALS = {
    "a": "--future-discounting 0.99",
    "b": "",
    "c": "--future-discounting 0.99 --impulse-cost 0.05 --termination-critic 10",
    "d": "--impulse-cost 0.2 --termination-critic 30",
    "e": "--commanded-share 0",
}

# The point robot's steps cost almost nothing, so both agents get many, with few and small updates.
_RACE = "--preset small --envs simple_big_maze --batch-size 128 --steps-per-update 128 --total-env-steps 8e6"
_LEVELLED = "--seeds 21 22 23 --total-env-steps 1.6e7 --num-evals 20"
_TRIAL = f"{_RACE} --maze-size-scalings 8 --seeds 102"
_SECOND_ROUND = f"{_TRIAL} --discounting 0.999"
# The sizes of examples/dwell.py, for three times as long.
_CURLING = f"--preset small --agents srl --envs {_file('examples/dwell.py')}:Curling"
_CURLING += " --depth 2 --h-dim 32 --repr-dim 16 --batch-size 128 --steps-per-update 16 --total-env-steps 4e5"
_CURLING += " --episode-length 50 --horizon 50 --num-bins 16 --basis-rank 16 --min-replay-size 100"


def _race(flags: str, suffix: str = "") -> dict[str, str]:
    """The best trial of each agent had this discount, and the preset's other settings."""
    return {name + suffix: f"{_RACE} --agents {name} --discounting 0.999 {flags}" for name in ("srl", "scaled_crl")}


class Study(NamedTuple):
    about: str
    variants: dict[str, str]
    """The flags of each grid, by the name of its folder."""
    last: int = 5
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
    ),
    "depth": Study(
        "the paper's depth figure, there at scale 8",
        _race(f"--maze-size-scalings 8 --depths 2 4 16 {_LEVELLED}"),
    ),
    "big_maze": Study(
        "SRL+ and scaled CRL+ on Ant Big Maze",
        {
            "srl": f"{_SRL} ant_big_maze --seeds 61 62 63 64 65",
            "scaled_crl": "--agents scaled_crl --envs ant_big_maze --seeds 61",
        },
    ),
    "ant": Study(
        "SRL+ in the paper's other Ant mazes",
        {f"u{n}_maze": f"{_SRL} ant_u{n}_maze --seeds 61 62 63" for n in (4, 5, 6, 7)}
        | {"hardest_maze": f"{_SRL} ant_hardest_maze --seeds 61 62 63 64"},
    ),
    "crl_tuning": Study(
        "the trials from which scaled CRL+ has its settings",
        {name: f"{_CRL_TRIAL} {flags}" for name, flags in _CRL_TRIALS.items()},
        last=1,
    ),
    "mazes": Study(
        "SRL+ in the Ant's mazes whose goals are all far, and in its Big Maze at scale 16",
        {
            "two_wings": _TWO_WINGS,
            "u5_eval": f"{_SRL} ant_u5_maze_eval --seeds 61 62",
            "one_far_goal": f"{_OWN_MAZE} {_file('experiments/one_far_goal.txt')} --seeds 61 62",
            "scale_16": f"{_SRL} ant_big_maze --maze-size-scalings 16 --seeds 62",
        },
    ),
    "point": Study("SRL+ on the point robot", {"mazes": f"{_SRL} simple_u_maze simple_big_maze --seeds 62 63 64"}),
    "arms": Study(
        "SRL+ on the paper's three arms",
        {
            "push_easy": f"{_SRL} arm_push_easy --seeds 61 62 63",
            "push_hard": f"{_SRL} arm_push_hard --seeds 61 62 63",
            "binpick_hard": f"{_SRL} arm_binpick_hard --seeds 62 63 64",
        },
    ),
    "humanoid": Study(
        "SRL+ on the humanoid, in the open and in its two mazes",
        {
            "open": f"{_SRL} humanoid_published --seeds 61 62 63",
            "u_maze": f"{_SRL} humanoid_u_maze --seeds 61 62 63",
            "big_maze": f"{_SRL} humanoid_big_maze --seeds 61 62 63",
        },
    ),
    "robots": Study(
        "SRL+ on MJCF robots. It needs a clone of mujoco_menagerie in the working folder",
        {
            name: f"{_SRL} mujoco_menagerie/{scene} --seeds {'61' if name == 'g1' else '62 63'}"
            for name, scene in _MENAGERIE.items()
        }
        | {
            "hexapod": f"{_SRL} {_file('examples/hexapod.xml')} --seeds 61",
            "rover": f"{_SRL} {_file('examples/rover.xml')} --seeds 62",
        },
    ),
    "without": Study(
        "SRL+ without one extension, on a task that it is meant for",
        {"ant/whole": _SHORT_ANT}
        | {f"ant/no_{name}": f"{_SHORT_ANT} --exp-name no_{name} {flags}" for name, flags in _WITHOUT.items()}
        | {"wings/no_explore_goals": f"{_TWO_WINGS} --exp-name no_explore_goals --explore-goals 0"}
        | {
            f"bins/no_{name}": f"{_SRL} arm_binpick_hard --seeds 62 --exp-name no_{name} {flag(name)} 0"
            for name in ("relative_actions", "start_in_hand")
        },
    ),
    "strides": Study(
        "the Ant with the smoothness cost in place of the impulse cost",
        {"ant": f"{_SHORT_ANT} --seeds 103 --exp-name strides --impulse-cost 0 --smoothness-cost 0.5"},
        last=1,
    ),
    "bfloat16": Study(
        "SRL with its hidden products in 32 bits and in 16",
        {
            "small": f"{_RACE} --agents srl --envs simple_u_maze --total-env-steps 2e6 "
            "--seeds 21 22 23 24 25 26 27 28 29 30 --sweep compute-dtype=float32,bfloat16"
        },
        last=1,
    ),
    "overshoot": Study(
        "the paper's ablation of the dwell, with SRL as published, on a stone that cannot be pulled back",
        {"small": f"{_CURLING} --dwells 1 4 20 --seeds 21 22 23 24 25 --vmap-seeds"},
    ),
}


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in STUDIES:
        print(__doc__, *(f"  {name:12}{study.about}" for name, study in STUDIES.items()), sep="\n")
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *extra = arguments
    out = Path(words_by_setting(extra).get("out", [f"runs/{name}"])[-1])
    for variant, flags in STUDIES[name].variants.items():
        # The user's flags come after ours, so they win.
        words = each_flag_once(["--preset", "cpu", *shlex.split(flags), *extra, "--out", str(out / variant)])
        if status := cli.run(["compare", *words]):
            return status
    return 0 if "--dry-run" in extra else cli.run(["report", str(out), "--last", str(STUDIES[name].last)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
