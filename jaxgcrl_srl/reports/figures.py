"""A study's figures: learning curves, and final results against whatever the grid varies."""

import functools
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from .published import counterpart
from .runs import (
    BOUND,
    COMMON_EXIT,
    EXIT,
    GOAL_OCCUPANCY,
    SUCCESS_RATE,
    TIGHT_BOUND,
    Group,
    Run,
    Study,
    bunch,
    limits_of,
)
from .statistics import interquartile_mean
from .style import PALETTE

_WALLTIME = "training/walltime"
_SCORES = {SUCCESS_RATE: "success rate", GOAL_OCCUPANCY: "goal occupancy (steps)"}
_AXIS_NAMES = {"depth": "depth", "dwell": "dwell k", "maze_size_scaling": "maze scale"}
_PUBLISHED: dict[str, Any] = {"linestyle": "", "marker": "D", "markersize": 5, "markerfacecolor": "white"}
_COLUMNS, _DASHES = 4, ("-", "--", "-.")


class Plate(NamedTuple):
    name: str
    caption: str
    figure: Figure


class _Key:
    """Gives each label one look in all the panels of a figure, and draws their legend."""

    def __init__(self, labels: list[str]) -> None:
        self._labels = list(dict.fromkeys(labels))
        self.extras: dict[str, dict[str, Any]] = {}

    def look(self, label: str) -> dict[str, Any]:
        round_, colour = divmod(self._labels.index(label), len(PALETTE))
        return {"color": PALETTE[colour], "linestyle": _DASHES[round_ % len(_DASHES)]}

    def draw(self, figure: Figure) -> None:
        looks = {label: self.look(label) for label in self._labels} | self.extras
        columns = max(int(figure.get_figwidth() / (0.6 + 0.07 * max(map(len, looks)))), 1)
        handles = [Line2D([], [], **look) for look in looks.values()]
        figure.legend(handles, list(looks), loc="outside lower center", ncols=columns)


def plates(study: Study) -> Iterator[Plate]:
    if any(run.rows for group in study.groups for run in group.runs):
        yield Plate("steps", "Against environment steps.", _curves(study, "step"))
        yield Plate("time", "Against time spent training, without compiling or evaluating.", _curves(study, _WALLTIME))
    for axis, name in _AXIS_NAMES.items():
        if panels := _panels_along(study, axis):
            yield Plate(f"by_{axis}", f"Final results by {name}.", _finals(study, axis, panels))
            if axis == "dwell":
                caption = "Exit probability and the bounds on goal occupancy (Propositions 1 and 2), by dwell."
                yield Plate("exit_probability", caption, _exits(study, panels))
                yield Plate("bounds", "Each run's bounds against its goal occupancy.", _bounds(study, panels))


def _grid(titles: list[str], quantities: dict[str, str], x_label: str) -> tuple[Figure, list[dict[str, Axes]]]:
    """A panel for each title and quantity. One title puts its quantities side by side; more put them in rows."""
    columns, bands = min(len(titles), _COLUMNS), math.ceil(len(titles) / _COLUMNS)
    shape = (1, len(quantities)) if len(titles) == 1 else (bands * len(quantities), columns)
    figure = Figure(figsize=(3.2 * shape[1], 2.3 * shape[0] + 0.5), layout="constrained")
    cells, panels = figure.add_gridspec(*shape), []
    for number, title in enumerate(titles):
        band, column = divmod(number, columns)
        panel = {}
        for row, (metric, name) in enumerate(quantities.items()):
            cell = cells[0, row] if len(titles) == 1 else cells[band * len(quantities) + row, column]
            axes = panel[metric] = figure.add_subplot(cell)
            axes.set(xlabel=x_label, ylabel=name if column == 0 else "")
            axes.set_title(textwrap.fill(title, 36) if row == 0 or len(titles) == 1 else "")
            axes.grid(True)
        panels.append(panel)
    return figure, panels


def _set_range(axes: Axes, metric: str) -> None:
    top = min(limits_of(metric)[1], max(axes.get_ylim()[1], 1.0))
    axes.set_ylim(-0.03 * top, 1.03 * top)


def _curves(study: Study, clock: str) -> Figure:
    tasks, key = bunch(study.groups, Group.task_key), _Key([study.label(group) for group in study.groups])
    longest = max(np.nanmax(run.series(clock), initial=0) for group in study.groups for run in group.runs)
    unit, x_label = 1, "environment steps"
    if clock == _WALLTIME:
        unit, name = (3600, "hours") if longest > 7200 else (60, "minutes") if longest > 120 else (1, "seconds")
        x_label = f"training time ({name})"
    figure, panels = _grid([study.title(groups[0]) for groups in tasks], _SCORES, x_label)
    for groups, panel in zip(tasks, panels, strict=True):
        for metric, axes in panel.items():
            for group in groups:
                _draw_curve(axes, group, lambda run: run.series(clock) / unit, metric, key.look(study.label(group)))
                if (clock, metric) == ("step", GOAL_OCCUPANCY) and _draw_published(
                    axes, group, key.look(study.label(group))
                ):
                    key.extras["Bohlinger and Peters' reruns, with their range"] = _PUBLISHED | {"color": "grey"}
            axes.set_xlim(left=0)
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            if clock == "step":
                axes.xaxis.set_major_formatter(EngFormatter(sep=""))
            _set_range(axes, metric)
    if any(group.unfinished for group in study.groups):
        key.extras["an unfinished run"] = {"color": "grey", "linestyle": ":", "linewidth": 1}
    key.draw(figure)
    return figure


def _draw_curve(axes: Axes, group: Group, x_of: Callable[[Run], np.ndarray], metric: str, look: dict[str, Any]) -> None:
    for run in group.unfinished:
        axes.plot(x_of(run), run.series(metric), ".:", color=look["color"], linewidth=1, markersize=2)
    if not group.finished:
        return
    # Seeds are lined up by step, so that a curve ends at the table's figure; its time is their mean time at that step.
    steps = functools.reduce(np.union1d, (run.series("step") for run in group.finished))
    steps = steps[steps >= max(run.rows[0]["step"] for run in group.finished)]

    def at_steps(run: Run, values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        return np.interp(steps, run.series("step")[known], values[known]) if known.any() else np.nan * steps

    x = np.mean([at_steps(run, x_of(run)) for run in group.finished], axis=0)
    middle = interquartile_mean(
        np.stack([at_steps(run, run.series(metric)) for run in group.finished], axis=-1), limits_of(metric)
    )
    axes.plot(x, middle.value, marker="o" if len(x) < 3 else None, markersize=3, **look)
    if middle.low is not None:
        axes.fill_between(x, middle.low, middle.high, color=look["color"], alpha=0.18, linewidth=0)


def _draw_published(axes: Axes, group: Group, look: dict[str, Any]) -> bool:
    """The points up to the run's planned end, or else the first."""
    points = counterpart(group)
    for point in [point for point in points if point.step <= group.settings["total_env_steps"]] or points[:1]:
        axes.plot(point.step, point.mean, **look | _PUBLISHED)
        if point.lowest is not None and point.highest is not None:
            axes.plot([point.step] * 2, [point.lowest, point.highest], "_-", color=look["color"], linewidth=1)
    return bool(points)


def _panels_along(study: Study, axis: str) -> list[list[list[Group]]]:
    """For each task in which `axis` varies, its series: groups that differ by that setting alone."""

    def others(group: Group) -> str:
        return repr(sorted((name, repr(value)) for name, value in group.settings.items() if name != axis))

    tasks = bunch((group for group in study.groups if group.finished), lambda group: group.task_key(axis))
    return [panel for groups in tasks if max(map(len, panel := bunch(groups, others))) > 1]


def _finals(study: Study, axis: str, tasks: list[list[list[Group]]]) -> Figure:
    key = _Key([study.label(series[0], axis) for task in tasks for series in task])
    figure, panels = _grid([study.title(task[0][0], axis) for task in tasks], _SCORES, _AXIS_NAMES[axis])
    for task, panel in zip(tasks, panels, strict=True):
        for metric, axes in panel.items():
            for series in task:
                _draw_series(axes, series, axis, metric, key.look(study.label(series[0], axis)))
            _finish_series(axes, task, axis, metric)
    key.draw(figure)
    return figure


def _exits(study: Study, tasks: list[list[list[Group]]]) -> Figure:
    tasks = [[series for series in task if "dwell" in series[0].settings] for task in tasks]
    key = _Key([study.label(series[0], "dwell") for task in tasks for series in task])
    bounds = {TIGHT_BOUND: ("tight bound", "--", "s"), BOUND: ("bound", ":", "^")}
    key.extras = {name: {"color": "grey", "linestyle": dash, "marker": mark} for name, dash, mark in bounds.values()}
    quantities = {EXIT: "exit probability at the run's k", COMMON_EXIT: "exit probability at k = 1"}
    quantities |= {GOAL_OCCUPANCY: _SCORES[GOAL_OCCUPANCY]}
    figure, panels = _grid([study.title(task[0][0]) for task in tasks], quantities, _AXIS_NAMES["dwell"])
    for task, panel in zip(tasks, panels, strict=True):
        for series in task:
            look = key.look(study.label(series[0], "dwell"))
            for metric, axes in panel.items():
                _draw_series(axes, series, "dwell", metric, look)
            for metric, (_, dash, mark) in bounds.items():
                _draw_series(panel[GOAL_OCCUPANCY], series, "dwell", metric, look | {"linestyle": dash, "marker": mark})
        for metric, axes in panel.items():
            _finish_series(axes, task, "dwell", metric)
    key.draw(figure)
    return figure


def _bounds(study: Study, tasks: list[list[list[Group]]]) -> Figure:
    """A bound is tight where it lies on the diagonal."""
    by_task = [[group for series in task for group in series if "dwell" in group.settings] for task in tasks]
    key = _Key([study.label(group) for groups in by_task for group in groups])
    quantities = {BOUND: "bound (Proposition 1)", TIGHT_BOUND: "tight bound (Proposition 2)"}
    figure, panels = _grid([study.title(groups[0]) for groups in by_task], quantities, _SCORES[GOAL_OCCUPANCY])
    for groups, panel in zip(by_task, panels, strict=True):
        for metric, axes in panel.items():
            axes.axline((0, 0), slope=1, color="grey", linewidth=1)
            for group in groups:
                colour = key.look(study.label(group))["color"]
                axes.plot(group.finals(GOAL_OCCUPANCY), group.finals(metric), "o", color=colour, markersize=4)
    key.draw(figure)
    return figure


def _draw_series(axes: Axes, series: list[Group], axis: str, metric: str, look: dict[str, Any]) -> None:
    """An agent that lacks the setting is a level line."""
    estimates = [interquartile_mean(group.finals(metric), limits_of(metric)) for group in series]
    if series[0].settings.get(axis) is None:
        axes.axhline(estimates[0].value, **look)
        return
    x = [group.settings[axis] for group in series]
    marks: dict[str, Any] = {"marker": "o", "markersize": 4}
    axes.plot(x, [estimate.value for estimate in estimates], **marks | look)
    for position, estimate in zip(x, estimates, strict=True):
        if estimate.low is not None:
            axes.plot([position] * 2, [estimate.low, estimate.high], "_-", color=look["color"], linewidth=1)


def _finish_series(axes: Axes, task: list[list[Group]], axis: str, metric: str) -> None:
    ticks = sorted({group.settings[axis] for series in task for group in series if group.settings.get(axis)})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    _set_range(axes, metric)
