"""The paper's results, each as a `jaxgcrl compare` that ends in its figure.

python experiments/paper.py twelve [--preset smoke] [--estimate] [--slurm --partition P] [any flag of compare]
"""

import sys
from typing import NamedTuple

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import each_flag_once, words_by_setting

_TWELVE = (
    "ant_u4_maze ant_u5_maze ant_u6_maze ant_u7_maze ant_big_maze ant_hardest_maze "
    "humanoid_published humanoid_u_maze humanoid_big_maze arm_push_easy arm_push_hard arm_binpick_hard"
)


class Experiment(NamedTuple):
    about: str
    figure: str
    grid: str
    at_full_size: str = ""
    """Flags for the paper preset alone: under another preset the networks and the steps are that preset's."""
    at_smoke_size: str = ""
    """Flags for the smoke preset alone. Every run compiles its physics, so the grid shrinks too."""
    has_deeper_crl: bool = False
    """At full size, scaled CRL has depth 64, and so a `compare` of its own into the same folder."""


EXPERIMENTS = {
    "twelve": Experiment(
        "SRL against scaled CRL on the twelve environments",
        "steps",
        f"--envs {_TWELVE}",
        at_full_size="--depths 32",
        has_deeper_crl=True,
        at_smoke_size="--num-envs 2 --num-eval-envs 2 --episode-length 33 --unroll-length 11 --min-replay-size 33 "
        "--total-env-steps 110",
    ),
    "depth": Experiment(
        "SRL's scaling with depth",
        "by_depth",
        f"--agents srl --envs {_TWELVE} --depths 4 8 16 32",
        at_smoke_size="--envs ant_u4_maze",
    ),
    "dwell": Experiment(
        "the dwell ablation, at each depth",
        "by_depth",
        "--agents srl --envs ant_u4_maze arm_push_easy humanoid_published --dwells 1 20 32 --depths 4 8 16 32",
        at_smoke_size="--envs ant_u4_maze --depths 4 8",
    ),
    "long_horizon": Experiment(
        "Ant Big Maze at scales 4, 8 and 16",
        "by_maze_size_scaling",
        "--envs ant_big_maze --maze-size-scalings 4 8 16",
        at_full_size="--depths 32 --total-env-steps 1e9",
    ),
    "exits": Experiment(
        "exit probability and the bounds against k, over 200 rollouts",
        "exit_probability",
        "--agents srl --envs humanoid_published arm_push_easy --dwells 1 4 8 16 32 --num-eval-envs 200",
        at_full_size="--depths 16",
        at_smoke_size="--envs humanoid_published --dwells 1 8 32",
    ),
}


def commands(name: str, extra: list[str]) -> list[list[str]]:
    """The user's flags come last, so they win."""
    experiment, preset = EXPERIMENTS[name], words_by_setting(extra).get("preset", ["paper"])[-1]
    sizes = {"paper": f"--seeds 0 1 2 3 {experiment.at_full_size}", "smoke": f"--seeds 0 {experiment.at_smoke_size}"}
    ours = f"{experiment.grid} {sizes.get(preset, '')} --out runs/{name}_{preset}"
    if not (experiment.has_deeper_crl and preset == "paper"):
        return [["compare", *each_flag_once([*ours.split(), *extra])]]
    given = words_by_setting(extra).get("agents", ())
    grids = {agent: ours + " --depths 64" * (agent == "scaled_crl") for agent in list(given) or ("srl", "scaled_crl")}
    return [["compare", *each_flag_once([*grid.split(), *extra, "--agents", agent])] for agent, grid in grids.items()]


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in EXPERIMENTS:
        print(__doc__, *(f"  {name:14}{experiment.about}" for name, experiment in EXPERIMENTS.items()), sep="\n")
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    for words in commands(arguments[0], arguments[1:]):
        if status := cli.run(words):
            return status
    if not {"--dry-run", "--estimate"} & set(words):
        print(f"The figure is {words_by_setting(words)['out'][-1]}/figures/{EXPERIMENTS[arguments[0]].figure}.pdf")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
