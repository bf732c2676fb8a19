"""`jaxgcrl eval`: measures a stored policy."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

from ..trained.evaluate import EvalSettings, measure
from ..trained.networks import CAUTION
from .flags import parse

_SHOWN = {
    "success_rate": "success rate, SR",
    "goal_occupancy": "goal occupancy, GO",
    "exit_probability": "exit probability",
    "exit_probability_at_dwell_1": "exit probability at dwell 1",
    "occupancy_bound": "bound on GO (Proposition 1)",
    "tight_occupancy_bound": "tight bound (Proposition 2)",
    "median_arrival_time": "median steps to first arrival",
    "mean_episode_length": "mean episode length",
    "termination_rate": "fraction that terminated",
    "blowups": "episodes that became non-finite",
}


@dataclass(frozen=True)
class Eval(EvalSettings):
    """Measures a run's policy on fresh episodes. By default it is the deterministic one."""

    run: tyro.conf.Positional[Path]
    """The run's folder."""
    json: bool = False
    """Print one JSON object."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Eval, arguments, "eval")
    result = measure(flags.run, flags)
    if flags.json:
        print(json.dumps(result))
        return 0
    print(f"{result['title']} after {result['step']:,} steps, on {result['env']}")
    print(f"{flags.episodes} episodes of up to {result['episode_length']} steps, dwell {result['dwell']}")
    print(*(f"  {label:33}{_text(result[name], 4)}" for name, label in _SHOWN.items()), sep="\n")
    if "optimism" in result:
        _show_forecast(result)
    if flags.by_goal:
        _show_goals(result["goals"])
    return 0


def _text(value: float | None, digits: int) -> str:
    return "never" if value is None else f"{value:.{digits}g}"


def _show_forecast(result: dict[str, Any]) -> None:
    def text(name: str) -> str:
        return _text(result[name], 3)

    print("The critic's forecast from the start, and what happened (Kaplan-Meier)")
    print(f"  {'fraction that arrives':33}{text('predicted_arrival')} and {text('actual_arrival')}")
    print(f"  {'median steps to arrive':33}{text('predicted_median_time')} and {text('actual_median_time')}")
    print(f"  {'calibration error':33}{text('calibration_error')} (signed: {text('optimism')}; above 0 is too hopeful)")
    print(CAUTION)


def _show_goals(goals: list[dict[str, Any]]) -> None:
    print(f"\n{'goal':24}{'episodes':>9}{'SR':>7}{'GO':>7}{'terminated':>12}")
    for row in goals:
        place = ", ".join(f"{number:.3g}" for number in row["goal"])
        scores = f"{row['success_rate']:7.2f}{row['goal_occupancy']:7.0f}{row['termination_rate']:12.2f}"
        print(f"{place:24}{row['episodes']:9}{scores}")
