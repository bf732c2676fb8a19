"""Any maze robot of JaxGCRL's, in any layout, at any scale."""

from dataclasses import dataclass

from brax.envs import Env, PipelineEnv

from ..upstream.robots import build_maze
from .layouts import FREE, WALL, Layout
from .walls.pipeline import NearWallPipeline


@dataclass(frozen=True)
class Maze:
    """What a maze environment was built from; it is kept as `env.maze`."""

    layout: Layout
    scale: float
    near_wall_collisions: bool
    """Whether they are in use. They step aside on other backends than spring, and in cells too small for a limb."""


def make_maze(robot: type[PipelineEnv], layout: Layout, scale: float, backend: str, near_wall_collisions: bool) -> Env:
    env = build_maze(robot, layout.to_jaxgcrl(), scale, backend)
    walls = layout.find(WALL)
    if near_wall_collisions and backend == "spring" and walls:
        open_ground = build_maze(robot, layout.marked(walls, FREE).to_jaxgcrl(), scale, backend)
        pipeline = NearWallPipeline(env.sys, open_ground.sys, layout, scale)
        if pipeline.is_exact():
            env._pipeline = pipeline
    env.maze = Maze(layout, scale, isinstance(env._pipeline, NearWallPipeline))
    return env


def maze_of(env: Env) -> Maze | None:
    """None for all but our mazes, even if a user's environment has a `maze` of its own."""
    maze = getattr(env, "maze", None)
    return maze if isinstance(maze, Maze) else None
