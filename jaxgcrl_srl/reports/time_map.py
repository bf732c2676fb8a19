"""The critic's predicted time from the start to every point of a maze."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from brax.envs import Env
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..envs.layouts import WALL
from ..envs.mazes import Maze
from .paths import ground_axes
from .style import figure_style

_POINTS_ON_THE_LONG_SIDE = 80


def draw_time_map(
    file: Path, env: Env, maze: Maze, start: np.ndarray, time_to: Callable[[np.ndarray], np.ndarray], title: str
) -> None:
    """`time_to` maps points [..., 2] to median times, which may be infinite."""
    walls = np.array([[cell == WALL for cell in row] for row in maze.layout.rows])
    detail = max(_POINTS_ON_THE_LONG_SIDE // max(walls.shape), 1)
    x, y = (((np.arange(cells * detail) + 0.5) / detail - 0.5) * maze.scale for cells in walls.shape)
    times = np.asarray(time_to(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)))
    times = np.ma.masked_where(np.kron(walls, np.ones((detail, detail))) + np.isinf(times), times)
    with figure_style():
        figure = Figure(figsize=(6, 5.5), layout="constrained")
        axes = ground_axes(figure, env, title)
        colours = axes.pcolormesh(x, y, times.T, cmap=colormaps["viridis_r"], vmin=0, vmax=times.filled(1).max())
        axes.plot(*start[:2], "k*", markersize=10)
        figure.colorbar(colours, label="median steps from ★; white is past the horizon", shrink=0.8)
        figure.savefig(file, bbox_inches="tight")
