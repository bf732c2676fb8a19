"""Pictures from above, for environments whose goals lie in a plane."""

from pathlib import Path

import numpy as np
from brax.envs import Env
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle

from ..envs.layouts import WALL
from ..envs.mazes import maze_of
from ..envs.task import Task
from ..training.evaluation import Rollouts
from .style import PALETTE, figure_style

_REACHED, _MISSED = PALETTE[:2]


def is_planar(task: Task, rollouts: Rollouts) -> bool:
    """Goals in x and y, or in x, y and one fixed height, as the humanoid's are."""
    goals = task.split(rollouts.first_observation)[1]
    return task.goal_size == 2 or (task.goal_size == 3 and len(goals) > 0 and np.ptp(goals[:, 2]) < task.radius)


def draw_paths(file: Path, env: Env, task: Task, rollouts: Rollouts, title: str) -> None:
    starts, goals = task.achieved(rollouts.first_observation), task.split(rollouts.first_observation)[1]
    reached = rollouts.inside.any(axis=1)
    with figure_style():
        figure = Figure(figsize=(5.5, 5.5), layout="constrained")
        axes = ground_axes(figure, env, title)
        for start, goal, path, length, won in zip(
            starts, goals, rollouts.achieved, rollouts.length, reached, strict=True
        ):
            colour = _REACHED if won else _MISSED
            axes.plot(*np.vstack([start, path[:length]])[:, :2].T, color=colour, linewidth=1, alpha=0.6)
            axes.add_patch(Circle(goal[:2], task.radius, facecolor="none", edgecolor=colour, zorder=3))
        axes.plot(*starts[:, :2].T, "k.", zorder=4)
        keys = [
            Line2D([], [], color=_REACHED, label=f"reached its goal ({reached.sum()})"),
            Line2D([], [], color=_MISSED, label=f"missed it ({(~reached).sum()})"),
            Line2D([], [], color="k", marker=".", linestyle="", label="start"),
            Line2D([], [], color="k", marker="o", fillstyle="none", linestyle="", label="goal"),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4)
        figure.savefig(file, bbox_inches="tight")


def ground_axes(figure: Figure, env: Env, title: str) -> Axes:
    """Equal axes in x and y, with the walls if there are any."""
    axes = figure.add_subplot()
    axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    if maze := maze_of(env):
        for cell in maze.layout.find(WALL):
            x, y = (np.array(cell) - 0.5) * maze.scale
            axes.add_patch(Rectangle((x, y), maze.scale, maze.scale, color="#c9c4bb", linewidth=0.3))
        axes.margins(0)
    return axes
