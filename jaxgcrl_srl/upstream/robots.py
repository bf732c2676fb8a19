"""Builds JaxGCRL's own environments, where its `create_env` cannot."""

import copy
import sys
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jaxgcrl.envs
import numpy as np
from brax.base import System
from brax.envs import Env, PipelineEnv
from brax.io import mjcf
from jaxgcrl.envs.manipulation import arm_envs
from jaxgcrl.utils.env import create_env

from .rebinding import rebound

Cells = Sequence[Sequence[int | str]]
"""A maze in JaxGCRL's notation: 1 wall, 0 free, "r" start, "g" goal, "b" ball."""

_PACKAGE_FOLDER = Path(jaxgcrl.envs.__file__).parent.parent
_SLIDE_LIMIT = 100


def build_listed(name: str, backend: str) -> Env:
    """An environment that `create_env` builds as it should."""
    return create_env(name, backend=backend)


def _load_from_any_folder(path: str | Path) -> System:
    """The arms name their XML files relative to JaxGCRL's package. So do their subclasses, wherever those are built."""
    is_jaxgcrls = not Path(path).exists() and (_PACKAGE_FOLDER / path).exists()
    return mjcf.load(str(_PACKAGE_FOLDER / path) if is_jaxgcrls else path)


def mend_the_arms() -> None:
    arm_envs.mjcf = SimpleNamespace(**vars(mjcf) | {"load": _load_from_any_folder})


def build_published_humanoid(backend: str) -> Env:
    """The humanoid of SRL's published runs, whose physics step is twice JaxGCRL's."""
    env = build_listed("humanoid", backend)
    env.sys = env.sys.tree_replace({"opt.timestep": 0.003})
    return env


def build_maze(robot: type[PipelineEnv], cells: Cells, goal_cells: Cells, scale: float, backend: str) -> PipelineEnv:
    """A maze robot in any layout. JaxGCRL takes layouts by name only, so ours stands in for its U maze.

    Its notation has no cell that is both a start and a goal, so the goals are read from a second grid.
    """
    make_maze = sys.modules[robot.__module__].make_maze
    extent = max(len(cells), len(cells[0])) * scale

    def make_roomy_maze(*args: Any) -> tuple[Any, ...]:
        xml, starts, _, *balls = rebound(make_maze, U_MAZE=cells)(*args)
        return _widen_slides(xml, extent), starts, rebound(make_maze, U_MAZE=goal_cells)(*args)[2], *balls

    env = object.__new__(robot)
    initialise = rebound(robot.__init__, make_maze=make_roomy_maze)
    initialise(env, backend=backend, maze_layout_name="u_maze", maze_size_scaling=scale)
    return env


def start_apart_from_the_goal(env: Any) -> None:
    """JaxGCRL draws the two on their own, so where a cell is both, an episode could begin in its goal."""
    robot, starts, goals = type(env), np.asarray(env.possible_starts), np.asarray(env.possible_goals)
    is_goal = (starts[:, None] == goals).all(axis=-1).any(axis=1)
    weights = (len(goals) - is_goal) / (len(goals) - is_goal).sum()

    def reset(self: Any, rng: jax.Array) -> Any:
        (start_key, goal_key, rng), one_pair = jax.random.split(rng, 3), copy.copy(self)
        start = jax.random.choice(start_key, starts, (1,), p=weights)
        is_apart = (goals != start).any(axis=1)
        one_pair.possible_starts = start
        one_pair.possible_goals = jax.random.choice(goal_key, goals, (1,), p=is_apart / is_apart.sum())
        return robot.reset(one_pair, rng)

    env.__class__ = type(robot.__name__, (robot,), {"reset": reset, "__module__": robot.__module__})


def _widen_slides(xml: bytes, extent: float) -> bytes:
    """The goal marker, the point robot and the ball slide on joints that end at ±100, inside a large maze."""
    root = ET.fromstring(xml)
    limit = max(_SLIDE_LIMIT, 2 * extent)
    for joint in root.iterfind(f".//joint[@type='slide'][@range='-{_SLIDE_LIMIT} {_SLIDE_LIMIT}']"):
        joint.set("range", f"{-limit} {limit}")
    return ET.tostring(root)
