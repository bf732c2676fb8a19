"""The studies in docs/results.md, each as a few `jaxgcrl compare` grids under the cpu preset and then one report.

python experiments/cpu.py targets [--dry-run] [any flag of compare, as in --envs ant --seeds 1]
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

from jaxgcrl_srl import cli
from jaxgcrl_srl.cli.flags import last_value

# Each change that `cpu` makes to the paper's recipe, as the flags that undo it.
UNDO = {
    "relative_goals": "--no-relative-goals",
    "standard_states": "--no-standard-states",
    "mind_falls": "--no-mind-falls",
    "commanded_goals": "--commanded-share 0",
    "nearby_goals": "--nearby-share 0",
    "next_goals": "--next-goal-chance 0",
    "averaged_actor": "--actor-averaging 0",
    "log_value": "--no-log-value",
    "annealing": "--anneal-steps 0 --more-commanded 0",
    "more_commanded": "--more-commanded 0",
}


def paper_recipe(but: str = "") -> str:
    return " ".join(["--agents srl --random-share 0.1", *(flags for name, flags in UNDO.items() if name != but)])


class Study(NamedTuple):
    about: str
    arms: dict[str, str]
    """Flags by name. The name is the runs' --exp-name, unless it is `cpu`."""
    tasks: dict[str, str]
    """Flags by environment."""


def shortened(steps: str, seeds: str) -> str:
    return f"--total-env-steps {steps} --anneal-steps {steps} --seeds {seeds}"


_SHORT = {"simple_big_maze": shortened("5e5", "1"), "ant": shortened("1.2e6", "1")}
STUDIES = {
    "targets": Study(
        "SRL, scaled CRL and the paper's recipe on three tasks",
        {"cpu": "", "paper_recipe": paper_recipe()},
        {"simple_big_maze": "--seeds 3 4 5 6 7", "ant": "--seeds 2 3 4", "ant_u_maze": "--seeds 1 2"},
    ),
    "alone": Study(
        "the paper's recipe with one change",
        # More commanded goals come only with the annealing.
        {"paper_recipe": paper_recipe()}
        | {f"only_{name}": paper_recipe(but=name) for name in UNDO if name != "more_commanded"},
        _SHORT,
    ),
    "without": Study(
        "the cpu recipe without one change",
        {"cpu": "--agents srl"} | {f"no_{name}": f"--agents srl {flags}" for name, flags in UNDO.items()},
        _SHORT,
    ),
    "scales": Study(
        "both agents as a maze grows",
        {"cpu": "--maze-size-scalings 4 8 16"},
        {"simple_u_maze": shortened("5e5", "1 2 3")},
    ),
    "dwell": Study(
        "exit probability, occupancy and its bounds against k",
        {"cpu": "--agents srl --dwells 1 8 32"},
        {"simple_u_maze": shortened("5e5", "1 2 3")},
    ),
}


def commands(study: Study, out: Path, extra: list[str]) -> list[list[str]]:
    """The user's flags come after ours, so they win. Their --envs picks among the tasks, or names others."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--envs", nargs="+", default=list(study.tasks))
    chosen, extra = parser.parse_known_args(extra)
    tasks = {env: study.tasks.get(env, "") for env in chosen.envs}
    grids = []
    for env, sizes in tasks.items():
        for arm, flags in study.arms.items():
            named = "" if arm == "cpu" else f"--exp-name {arm}"
            ours = f"compare --preset cpu {sizes} {flags} {named}".split()
            grids.append([*ours, "--envs", env, *extra, "--out", str(out / arm)])
    return grids


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in STUDIES:
        print(__doc__, *(f"  {name:10}{study.about}" for name, study in STUDIES.items()), sep="\n")
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *extra = arguments
    out = Path(last_value(extra, "--out") or f"runs/{name}")
    for words in commands(STUDIES[name], out, extra):
        if status := cli.run(words):
            return status
    return 0 if "--dry-run" in extra else cli.run(["report", str(out)])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
