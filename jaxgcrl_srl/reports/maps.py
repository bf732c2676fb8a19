"""Pictures of episodes: from above where goals lie in a plane, and otherwise each coordinate against time."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from brax.envs import Env
from matplotlib import colormaps
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle

from ..envs.layouts import WALL, Maze, maze_of
from ..envs.task import Task
from ..training.evaluation import Rollouts
from .style import PALETTE, figure_style, find_fonts

_REACHED, _MISSED = PALETTE[:2]
_POINTS_ON_THE_LONG_SIDE = 80
_FRAMES, _FRAMES_A_SECOND, _EPISODES_IN_A_GIF, _EPISODES_IN_A_PLOT = 60, 12, 12, 4


def is_planar(task: Task, rollouts: Rollouts) -> bool:
    """Goals in x and y, or in x, y and one fixed height, as the humanoid's are."""
    goals = task.split(rollouts.first_observation)[1]
    return task.goal_size == 2 or (task.goal_size == 3 and len(goals) > 0 and np.ptp(goals[:, 2]) < task.radius)


def draw_trajectories(file: Path, env: Env, task: Task, rollouts: Rollouts, title: str) -> Path:
    starts, goals = task.achieved(rollouts.first_observation), task.split(rollouts.first_observation)[1]
    reached = rollouts.inside.any(axis=1)
    with figure_style():
        figure = Figure(figsize=(5.5, 5.5), layout="constrained")
        axes = ground_axes(figure, env, title)
        for start, goal, trajectory, length, won in zip(
            starts, goals, rollouts.achieved, rollouts.length, reached, strict=True
        ):
            colour = _REACHED if won else _MISSED
            axes.plot(*_seen(env, np.vstack([start, trajectory[:length]])).T, color=colour, linewidth=1, alpha=0.6)
            axes.add_patch(Circle(tuple(_seen(env, goal)), task.radius, facecolor="none", edgecolor=colour, zorder=3))
        axes.plot(*_seen(env, starts).T, "k.", zorder=4)
        keys = [
            Line2D([], [], color=_REACHED, label=f"reached its goal ({reached.sum()})"),
            Line2D([], [], color=_MISSED, label=f"missed it ({(~reached).sum()})"),
            Line2D([], [], color="k", marker=".", linestyle="", label="start"),
            Line2D([], [], color="k", marker="o", fillstyle="none", linestyle="", label="goal"),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4)
        figure.savefig(file, bbox_inches="tight")
    return file


def draw_coordinates(file: Path, task: Task, rollouts: Rollouts, action_repeat: int, title: str) -> Path:
    """A panel for each coordinate. Each of the first episodes has a colour, and its goal is a band in that colour."""
    starts, goals = task.achieved(rollouts.first_observation), task.split(rollouts.first_observation)[1]
    episodes = list(zip(starts, goals, rollouts.achieved, rollouts.length, PALETTE[:_EPISODES_IN_A_PLOT], strict=False))
    with figure_style():
        figure = Figure(figsize=(6, 1 + 1.5 * task.goal_size), layout="constrained")
        panels = figure.subplots(task.goal_size, sharex=True, squeeze=False)[:, 0]
        for index, (axes, half_width) in enumerate(zip(panels, task.half_widths, strict=True)):
            for start, goal, trajectory, length, colour in episodes:
                axes.plot(np.arange(length + 1) * action_repeat, [start[index], *trajectory[:length, index]], c=colour)
                axes.axhspan(goal[index] - half_width, goal[index] + half_width, color=colour, alpha=0.2, linewidth=0)
            axes.set_ylabel(f"state[{task.goal_indices[index]}]")
        panels[0].set_title(f"{title}\nEach band is the goal of the episode in its colour")
        find_fonts(panels[0].title)
        panels[-1].set_xlabel("step")
        figure.savefig(file, bbox_inches="tight")
    return file


def _seen(env: Env, points: Any) -> np.ndarray:
    """[..., 2 or more] -> (across, down) or (x, y). A maze is drawn as its file reads, and there a row is an x."""
    return np.asarray(points)[..., [1, 0] if maze_of(env) else [0, 1]]


def ground_axes(figure: Figure, env: Env, title: str) -> Axes:
    """Equal axes in x and y, with the walls if there are any."""
    axes = figure.add_subplot()
    axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    find_fonts(axes.title)
    if maze := maze_of(env):
        for cell in maze.layout.find(WALL):
            y, x = (np.array(cell) - 0.5) * maze.scale
            axes.add_patch(Rectangle((x, y), maze.scale, maze.scale, color="#c9c4bb", linewidth=0.3))
        axes.set(xlabel="y", ylabel="x")
        axes.margins(0)
        axes.invert_yaxis()
    return axes


def animate(file: Path, env: Env, task: Task, rollouts: Rollouts, title: str) -> Path:
    """A GIF of the first episodes, until a little after the last arrival. It needs no display."""
    goals, lengths = _seen(env, task.split(rollouts.first_observation)[1][:_EPISODES_IN_A_GIF]), rollouts.length
    trajectories = _seen(env, rollouts.achieved)
    ends = np.where(rollouts.inside.any(axis=1), rollouts.inside.argmax(axis=1), lengths)[: len(goals)]
    with figure_style():
        figure = Figure(figsize=(4.6, 4.6), layout="constrained")
        axes, lines = ground_axes(figure, env, title), []
        for goal, trajectory, length, colour in zip(goals, trajectories, lengths, itertools.cycle(PALETTE)):
            axes.add_patch(Circle(goal, task.radius, facecolor="none", edgecolor=colour, zorder=3))
            (line,) = axes.plot(*trajectory[:length].T, "o-", color=colour, linewidth=1, markevery=[-1])
            lines.append((line, trajectory[:length]))
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        writer = PillowWriter(fps=_FRAMES_A_SECOND)
        with writer.saving(figure, file, dpi=90):
            for step in np.unique(np.linspace(1, min(1.15 * ends.max() + 2, lengths.max()), _FRAMES).astype(int)):
                for line, trajectory in lines:
                    line.set_data(*trajectory[:step].T)
                axes.set_xlabel(f"step {step}")
                writer.grab_frame()
    return file


def draw_goals(file: Path, env: Env, maze: Maze, goals: list[dict[str, Any]], steps: int, title: str) -> Path:
    """Each goal's cell, coloured by its goal occupancy."""
    with figure_style():
        figure = Figure(figsize=(5.5, 5.5), layout="constrained")
        axes = ground_axes(figure, env, f"{title}\nEach goal's occupancy, and its successes of its episodes")
        for row in goals:
            (y, x), colour = row["goal"][:2], colormaps["RdYlBu"](0.15 + 0.7 * row["goal_occupancy"] / steps)
            axes.add_patch(Rectangle((x - maze.scale / 2, y - maze.scale / 2), maze.scale, maze.scale, color=colour))
            successes = f"{round(row['success_rate'] * row['episodes'])}/{row['episodes']}"
            axes.text(x, y, f"{row['goal_occupancy']:.0f}\n{successes}", ha="center", va="center", fontsize=8)
        axes.autoscale_view()
        figure.savefig(file, bbox_inches="tight")
    return file


def draw_time_map(
    file: Path, env: Env, maze: Maze, star: np.ndarray, time_at: Callable[[np.ndarray], Any], title: str
) -> Path:
    """`time_at` maps points [..., 2] to median times, which may be infinite."""
    walls = np.array([[cell == WALL for cell in row] for row in maze.layout.rows])
    detail = max(_POINTS_ON_THE_LONG_SIDE // max(walls.shape), 1)
    x, y = (((np.arange(cells * detail) + 0.5) / detail - 0.5) * maze.scale for cells in walls.shape)
    times = np.asarray(time_at(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)))
    times = np.ma.masked_where(np.kron(walls, np.ones((detail, detail))) + np.isinf(times), times)
    with figure_style():
        figure = Figure(figsize=(6, 5.5), layout="constrained")
        axes = ground_axes(figure, env, title)
        colours = axes.pcolormesh(y, x, times, cmap=colormaps["viridis_r"], vmin=0, vmax=times.filled(1).max())
        axes.plot(*_seen(env, star), "k*", markersize=10)
        figure.colorbar(colours, label="median steps; white is past the horizon", shrink=0.8)
        figure.savefig(file, bbox_inches="tight")
    return file
