"""A study's figures: learning curves, and final results against whatever the grid varies."""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from ..grouping import bunch
from ..training.evaluation import Arrivals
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
    direction_of,
    limits_of,
    moving_with,
)
from .statistics import interquartile_mean
from .style import PALETTE, Style

_WALLTIME = "training/walltime"
_OCCUPANCY = "goal occupancy (steps)"
_NO_AXIS = {"agent", "env", "eval_env", "task", "code", "maze", "eval_maze", "env_version", "body_layout", "retired"}
_AXIS_NAMES = {"depth": "depth", "dwell": "dwell k", "maze_size_scaling": "maze scale"}
_PUBLISHED: dict[str, Any] = {"linestyle": "", "marker": "D", "markersize": 5, "markerfacecolor": "white"}
_COLUMNS, _DASHES = 4, ("-", "--", "-.")
_LEGEND_ROW = 0.19  # In inches.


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

    def draw(self, figure: Figure, style: Style) -> None:
        looks = {label: self.look(label) for label in self._labels} | self.extras
        columns = max(int(figure.get_figwidth() / (0.6 + 0.07 * max(map(len, looks)))), 1)
        handles = [Line2D([], [], **look) for look in looks.values()]
        figure.legend(handles, list(looks), loc="outside lower center", ncols=columns)
        if not style.height:
            figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * math.ceil(len(looks) / columns))


class _Ticks:
    """The values of one setting along an axis: on a log scale if they are positive numbers, and else evenly apart."""

    def __init__(self, task: list[list[Group]], axis: str) -> None:
        values = [group.settings[axis] for series in task for group in series if axis in group.settings]
        self.axis, self._is_log = axis, all(type(value) in (int, float) and value > 0 for value in values)
        values.sort(key=lambda value: (0, value, "") if isinstance(value, int | float) else (1, 0, str(value)))
        names = {self._name(value): value for value in values}
        self._positions = names if self._is_log else {name: place for place, name in enumerate(names)}

    def position(self, group: Group) -> float:
        return self._positions[self._name(group.settings[self.axis])]

    def draw(self, axes: Axes, metric: str) -> None:
        axes.set_xscale("log" if self._is_log else "linear")
        axes.set_xticks(list(self._positions.values()), list(self._positions))
        axes.xaxis.set_minor_locator(NullLocator())
        _set_range(axes, metric)

    @staticmethod
    def _name(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) else str(value)


def plates(study: Study, style: Style) -> Iterator[Plate]:
    if any(run.rows for group in study.groups for run in group.runs):
        yield Plate("steps", "Against environment steps.", _curves(study, style, "step"))
        caption = "Against time spent training, without compiling or evaluating."
        yield Plate("time", caption, _curves(study, style, _WALLTIME))
    if any(run.arrivals for group in study.groups for run in group.finished):
        caption = "Kaplan-Meier curves of the first arrival, over the episodes of all the seeds' last evaluations."
        yield Plate("arrival", caption, _arrivals(study, style))
    for axis in study.varying():
        if axis not in _NO_AXIS and (panels := _panels_along(study, axis)):
            name = _AXIS_NAMES.get(axis, axis)
            yield Plate(f"by_{axis}", f"Final results by {name}.", _finals(study, style, axis, panels))
            if axis == "dwell":
                caption = "Exit probability and the bounds on goal occupancy (Propositions 1 and 2), by dwell."
                yield Plate("exit_probability", caption, _exits(study, style, panels))
                yield Plate("bounds", "Each run's bounds against its goal occupancy.", _bounds(study, style, panels))


def _chosen(study: Study, style: Style) -> dict[str, str]:
    headings = {metric: study.heading(metric) for metric in style.shown}
    return {metric: _OCCUPANCY if text == "goal occupancy" else text for metric, text in headings.items()}


def _grid(
    style: Style, titles: list[str], quantities: dict[str, str], x_label: str
) -> tuple[Figure, list[dict[str, Axes]]]:
    """A panel for each title and quantity. One title puts its quantities side by side; more put them in rows."""
    most = max(int(style.width / 2), 1) if style.width else _COLUMNS
    columns, bands = min(len(titles), most), math.ceil(len(titles) / most)
    in_one_row = len(titles) == 1 and len(quantities) <= most
    shape = (1, len(quantities)) if in_one_row else (bands * len(quantities), columns)
    size = style.width or 3.2 * shape[1], style.height or 2.3 * shape[0] + 0.2
    figure = Figure(figsize=size, layout="constrained")
    cells, panels = figure.add_gridspec(*shape), []
    for number, title in enumerate(titles):
        band, column = divmod(number, columns)
        panel = {}
        for row, (metric, name) in enumerate(quantities.items()):
            cell = cells[0, row] if in_one_row else cells[band * len(quantities) + row, column]
            axes = panel[metric] = figure.add_subplot(cell)
            axes.set(xlabel=x_label, ylabel=name if column == 0 else "")
            axes.set_title(textwrap.fill(title, 36) if row == 0 or in_one_row else "")
            axes.grid(True)
        panels.append(panel)
    return figure, panels


def _set_range(axes: Axes, metric: str) -> None:
    if limits_of(metric)[0] < 0:
        return
    top = min(limits_of(metric)[1], max(axes.get_ylim()[1], 1.0))
    axes.set_ylim(-0.03 * top, 1.03 * top)


def _curves(study: Study, style: Style, clock: str) -> Figure:
    tasks, key = bunch(study.groups, Group.task_key), _Key([study.label(group) for group in study.groups])
    titles = [study.title(groups[0]) for groups in tasks]
    if clock == _WALLTIME:
        # Seeds that share a program also share its time, so they are set only against as many that did the same.
        parts = (
            replace(group, runs=runs)
            for group in study.groups
            for runs in bunch(group.runs, lambda run: run.seeds_together)
        )
        tasks = bunch(parts, lambda group: (group.task_key(), group.runs[0].seeds_together))
        counts = [groups[0].runs[0].seeds_together for groups in tasks]
        titles = [
            study.title(groups[0]) + f", {n} seeds together" * (n > 1) for groups, n in zip(tasks, counts, strict=True)
        ]
    longest = max(np.nanmax(run.series(clock), initial=0) for group in study.groups for run in group.runs)
    unit, x_label = 1, "environment steps"
    if clock == _WALLTIME:
        unit, name = (3600, "hours") if longest > 7200 else (60, "minutes") if longest > 120 else (1, "seconds")
        x_label = f"training time ({name})"
    figure, panels = _grid(style, titles, _chosen(study, style), x_label)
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
    key.draw(figure, style)
    return figure


def _arrivals(study: Study, style: Style) -> Figure:
    groups = [group for group in study.groups if any(run.arrivals for run in group.finished)]
    tasks, key = bunch(groups, Group.task_key), _Key([study.label(group) for group in groups])
    quantity = {SUCCESS_RATE: "fraction that has arrived"}
    figure, panels = _grid(style, [study.title(alike[0]) for alike in tasks], quantity, "steps of the episode")
    for alike, panel in zip(tasks, panels, strict=True):
        for group in alike:
            pooled = map(np.concatenate, zip(*(run.arrivals for run in group.finished if run.arrivals), strict=True))
            # A curve whose episodes have all arrived stays at 1 until the time limit.
            curve, limit = Arrivals(*pooled).curve, group.settings["episode_length"]
            curve = np.pad(curve, (0, max(limit + 1 - len(curve), 0)), mode="edge")
            panel[SUCCESS_RATE].plot(curve, drawstyle="steps-post", **key.look(study.label(group)))
        _set_range(panel[SUCCESS_RATE], SUCCESS_RATE)
    key.draw(figure, style)
    return figure


def _draw_curve(axes: Axes, group: Group, x_of: Callable[[Run], np.ndarray], metric: str, look: dict[str, Any]) -> None:
    for run in group.unfinished:
        axes.plot(x_of(run), run.series(metric), ".:", color=look["color"], linewidth=1, markersize=2)
    runs = [
        run for run, score in zip(group.finished, group.finals(metric), strict=True) if run.rows and not np.isnan(score)
    ]
    if not runs:
        return
    # Seeds are lined up by step, so that a curve ends at the table's figure; its time is their mean time at that step.
    steps = np.unique(np.concatenate([run.series("step") for run in runs]))
    steps = steps[steps >= max(run.series("step")[~np.isnan(run.series(metric))][0] for run in runs)]

    def at_steps(run: Run, values: np.ndarray) -> np.ndarray:
        known = ~np.isnan(values)
        # Between a time and "never", it is never.
        return (
            np.nan_to_num(
                np.interp(steps, run.series("step")[known], values[known]), nan=np.inf, posinf=np.inf, neginf=np.inf
            )
            if known.any()
            else np.nan * steps
        )

    # A seed that failed stays at its last score, and has no say in the time from there on.
    x = np.nanmean([np.where(steps <= run.step, at_steps(run, x_of(run)), np.nan) for run in runs], axis=0)
    scores = [at_steps(run, run.series(metric)) for run in runs]
    scores += [
        np.full(len(steps), run.final(metric, 1)) for run in group.failed if not run.rows and direction_of(metric) > 0
    ]
    middle = interquartile_mean(np.stack(scores, -1), limits_of(metric))
    _plot(axes, x, middle.value, {"marker": "o" if len(x) < 3 else None, "markersize": 3} | look)
    if middle.low is not None:
        axes.fill_between(x, middle.low, middle.high, color=look["color"], alpha=0.18, linewidth=0)


def _plot(axes: Axes, x: Any, values: Any, look: dict[str, Any]) -> None:
    """Infinity, which is "never", is a triangle on the top edge."""
    axes.plot(x, values, **look)
    if len(never := np.asarray(x)[np.isposinf(values)]):
        axes.plot(
            never, [1] * len(never), "^", color=look["color"], transform=axes.get_xaxis_transform(), clip_on=False
        )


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
        # Runs with an --exp-name are told apart by it.
        settings = sorted(
            (name, repr(value)) for name, value in group.settings.items() if name not in moving_with(axis)
        )
        return repr((settings, "" if axis in _AXIS_NAMES else group.name))

    tasks = bunch((group for group in study.groups if group.finished), lambda group: group.task_key(axis))
    return [panel for groups in tasks if max(map(len, panel := bunch(groups, others))) > 1]


def _finals(study: Study, style: Style, axis: str, tasks: list[list[list[Group]]]) -> Figure:
    key = _Key([study.label(series[0], axis) for task in tasks for series in task])
    figure, panels = _grid(
        style, [study.title(task[0][0], axis) for task in tasks], _chosen(study, style), _AXIS_NAMES.get(axis, axis)
    )
    for task, panel in zip(tasks, panels, strict=True):
        ticks = _Ticks(task, axis)
        for metric, axes in panel.items():
            for series in task:
                _draw_series(axes, series, ticks, metric, key.look(study.label(series[0], axis)))
            ticks.draw(axes, metric)
    key.draw(figure, style)
    return figure


def _exits(study: Study, style: Style, tasks: list[list[list[Group]]]) -> Figure:
    tasks = [[series for series in task if "dwell" in series[0].settings] for task in tasks]
    key = _Key([study.label(series[0], "dwell") for task in tasks for series in task])
    bounds = {TIGHT_BOUND: ("tight bound", "--", "s"), BOUND: ("bound", ":", "^")}
    key.extras = {name: {"color": "grey", "linestyle": dash, "marker": mark} for name, dash, mark in bounds.values()}
    quantities = {EXIT: "exit probability at the run's k", COMMON_EXIT: "exit probability at k = 1"}
    quantities |= {GOAL_OCCUPANCY: _OCCUPANCY}
    figure, panels = _grid(style, [study.title(task[0][0]) for task in tasks], quantities, _AXIS_NAMES["dwell"])
    for task, panel in zip(tasks, panels, strict=True):
        ticks = _Ticks(task, "dwell")
        for series in task:
            look = key.look(study.label(series[0], "dwell"))
            for metric, axes in panel.items():
                _draw_series(axes, series, ticks, metric, look)
            for metric, (_, dash, mark) in bounds.items():
                _draw_series(panel[GOAL_OCCUPANCY], series, ticks, metric, look | {"linestyle": dash, "marker": mark})
        for metric, axes in panel.items():
            ticks.draw(axes, metric)
    key.draw(figure, style)
    return figure


def _bounds(study: Study, style: Style, tasks: list[list[list[Group]]]) -> Figure:
    """A bound is tight where it lies on the diagonal."""
    by_task = [[group for series in task for group in series if "dwell" in group.settings] for task in tasks]
    key = _Key([study.label(group) for groups in by_task for group in groups])
    quantities = {BOUND: "bound (Proposition 1)", TIGHT_BOUND: "tight bound (Proposition 2)"}
    figure, panels = _grid(style, [study.title(groups[0]) for groups in by_task], quantities, _OCCUPANCY)
    for groups, panel in zip(by_task, panels, strict=True):
        for metric, axes in panel.items():
            axes.axline((0, 0), slope=1, color="grey", linewidth=1)
            for group in groups:
                colour = key.look(study.label(group))["color"]
                axes.plot(group.finals(GOAL_OCCUPANCY), group.finals(metric), "o", color=colour, markersize=4)
    key.draw(figure, style)
    return figure


def _draw_series(axes: Axes, series: list[Group], ticks: _Ticks, metric: str, look: dict[str, Any]) -> None:
    """An agent that lacks the setting is a level line."""
    series = [group for group in series if len(group.scores(metric))]
    if series and ticks.axis not in series[0].settings:
        axes.axhline(interquartile_mean(series[0].scores(metric), limits_of(metric)).value, **look)
        return
    series = sorted(series, key=ticks.position)
    estimates = [interquartile_mean(group.scores(metric), limits_of(metric)) for group in series]
    x = [ticks.position(group) for group in series]
    marks: dict[str, Any] = {"marker": "o", "markersize": 4}
    _plot(axes, x, [estimate.value for estimate in estimates], marks | look)
    for position, estimate in zip(x, estimates, strict=True):
        if estimate.low is not None:
            axes.plot([position] * 2, [estimate.low, estimate.high], "_-", color=look["color"], linewidth=1)
