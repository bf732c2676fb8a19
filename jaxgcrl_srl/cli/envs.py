"""`jaxgcrl envs`: lists what can be trained on."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..agents.srl import SRL
from ..envs.built_in import BUILT_IN_ENVS, Sizes
from ..envs.registry import env_names, make_env
from ..envs.task import Task
from ..errors import UserError
from .flags import parse

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Envs:
    """Lists the environments, with their sizes, goal radius and SRL's dwell."""

    json: bool = False
    """Print one JSON list."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Envs, arguments, "envs")
    rows = []
    for name in env_names():
        try:
            rows.append(_describe(name))
        except UserError as error:
            log.warning(f"left out {name}: {error}")
    if flags.json:
        print(json.dumps(rows))
        return 0
    width = max(len(row["name"]) for row in rows)
    for name, *cells in [
        ["name", "observation", "action", "goal", "radius", "dwell", "backend"],
        *map(dict.values, rows),
    ]:
        print(name.ljust(width), *(f"{cell or '':>11}" for cell in cells))
    print(
        "\nYour own: --env my_file.py:MyEnv, or --env ant_maze --maze-file my.txt (also simple_, humanoid_, ant_ball_)."
    )
    return 0


def _describe(name: str) -> dict[str, Any]:
    if entry := BUILT_IN_ENVS.get(name):
        sizes = entry.sizes
    else:
        task = Task.of(make_env(name))
        sizes = Sizes(task.observation_size, task.action_size, task.goal_size, task.radius)
    return {
        "name": name,
        "observation_size": sizes.observation,
        "action_size": sizes.action,
        "goal_size": sizes.goal,
        "radius": sizes.radius,
        "dwell": (entry.paper if entry else {}).get("dwell", SRL.dwell),
        "backend": entry and entry.backend,
    }
