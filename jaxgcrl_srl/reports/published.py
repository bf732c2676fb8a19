"""The published curves, and whether a run with the same settings lies among them."""

import dataclasses
import functools
import json
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ..agents.registry import BUILT_IN_AGENTS
from ..envs.built_in import BUILT_IN_ENVS
from ..settings.run import RunSettings
from ..store.migrations import Config
from .runs import GOAL_OCCUPANCY, Group, Run

_SMOOTHING_STEPS = 1_000_000


class Point(NamedTuple):
    step: float
    mean: float
    lowest: float | None = None
    highest: float | None = None


@functools.cache
def published() -> dict[str, Any]:
    return json.loads(resources.files(__package__).joinpath("published.json").read_text())


def counterpart(group: Group) -> list[Point]:
    """The published points of runs with these settings; none if there are no such runs."""
    for curve in published()["curves"]:
        if all(group.settings.get(name) == value for name, value in _settings_of(curve).items()):
            return [Point(*point) for point in curve["points"]]
    return []


def _settings_of(curve: dict[str, Any]) -> Config:
    """All that can change what is learned, but for the seed, the length of the run and its evaluations."""
    kind, entry = BUILT_IN_AGENTS[curve["agent"]], BUILT_IN_ENVS[curve["env"]]
    agent = kind(**(entry.paper if kind.forecasts else {}) | {"depth": curve["depth"]}).for_env(None)
    run = {
        name: getattr(RunSettings, name)
        for name in ("eval_env", "episode_length", "action_repeat", "num_envs", "init_from")
    }
    place = {"env": curve["env"], "backend": entry.backend, "maze_size_scaling": entry.scale}
    return {"agent": curve["agent"], **dataclasses.asdict(agent), **run, **place, "retired": None}


def verdicts(group: Group) -> list[str]:
    """One line for each run and each published point that it has reached."""
    lines, points = [], counterpart(group)
    for run in group.runs:
        for point in points:
            if point.step <= run.step and (ours := _smoothed(run, point.step)) is not None:
                line = f"Published check: {run.name} has GO {ours:.0f} at {point.step / 1e6:g}M steps"
                line += f"; {_against(ours, point)}."
                # The authors' own runs end at their last point, so there both are smoothed from one side.
                if run.step < (after := point.step + _SMOOTHING_STEPS) <= points[-1].step:
                    line += f" A rising curve reads low here until the run has {after / 1e6:g}M steps to smooth with."
                lines.append(line)
    return lines


def _smoothed(run: Run, step: float) -> float | None:
    """As the authors smooth, over the steps that the run's evaluations span."""
    scores = run.series(GOAL_OCCUPANCY)
    steps, scores = run.series("step")[np.isfinite(scores)], scores[np.isfinite(scores)]
    near = [at for at in step + _SMOOTHING_STEPS * np.arange(-1, 2) if len(steps) and steps[0] <= at <= steps[-1]]
    return float(np.interp(near, steps, scores).mean()) if step in near else None


def _against(ours: float, point: Point) -> str:
    if point.lowest is None or point.highest is None:
        return f"the published mean is {point.mean:g}, with no published range"
    place = "below" if ours < point.lowest else "above" if ours > point.highest else "within"
    return f"{place} the published range of {point.lowest:g} to {point.highest:g} (mean {point.mean:g})"
