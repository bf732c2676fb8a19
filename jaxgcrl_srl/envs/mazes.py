"""Any maze robot of JaxGCRL's, in any layout, at any scale."""

from dataclasses import dataclass

from brax.envs import Env, PipelineEnv

from ..upstream.robots import build_maze
from .layouts import GOAL, START, Layout


@dataclass(frozen=True)
class Maze:
    """What a maze environment was built from; it is kept as `env.maze`."""

    layout: Layout
    scale: float


def make_maze(robot: type[PipelineEnv], layout: Layout, scale: float, backend: str) -> Env:
    env = build_maze(robot, layout.to_jaxgcrl(START), layout.to_jaxgcrl(GOAL), scale, backend)
    env.maze = Maze(layout, scale)
    return env


def maze_of(env: Env) -> Maze | None:
    """None for all but our mazes, even if a user's environment has a `maze` of its own."""
    maze = getattr(env, "maze", None)
    return maze if isinstance(maze, Maze) else None
