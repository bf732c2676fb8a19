"""From a name to an environment."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from brax.envs import Env

from ..errors import UserError, unknown_name
from ..upstream.goal_tests import corrections
from ..upstream.hook import announce_envs
from . import user_envs
from .catalogue import CATALOGUE, MAZE_FILE_ENVS, Entry
from .checks import check_env
from .layouts import BALL, Layout
from .maze_file import read_maze
from .mazes import make_maze


def env_names() -> list[str]:
    """Every name that works without a maze file."""
    built_in = [name for name, entry in CATALOGUE.items() if entry.scale is None or entry.layout]
    return built_in + sorted(user_envs.names() - set(CATALOGUE))


def is_maze(name: str) -> bool:
    return name in CATALOGUE and CATALOGUE[name].scale is not None


def register_env(name: str, factory: Callable[..., Env]) -> None:
    """Makes `name` stand for `factory()`, a Brax environment or a function that returns one, here and in JaxGCRL."""
    if not isinstance(name, str) or not name or ":" in name:
        raise UserError(f"an environment's name is some text without a colon, not {name!r}.")
    if name in CATALOGUE:
        raise UserError(f"{name!r} is a built-in environment. Give yours another name.")
    if not callable(factory):
        raise UserError(f"register_env takes the class of {name!r}, or a function that builds it, not an instance.")
    user_envs.REGISTERED[name] = factory
    announce_envs(env_names(), make_env)


def make_env(
    name: str,
    backend: str | None = None,
    *,
    maze_size_scaling: float | None = None,
    maze_file: str | os.PathLike[str] | None = None,
    near_wall_collisions: bool = True,
) -> Env:
    """A Brax environment, by a name that `jaxgcrl envs` lists or as "my_module:MyEnv".

    Args:
        backend: Brax's physics backend; by default, JaxGCRL's choice for the environment.
        maze_size_scaling: the width of a maze's cells; by default 4, and 2 for the humanoid.
        maze_file: the layout for "simple_maze", "ant_maze", "humanoid_maze" or "ant_ball_maze".
        near_wall_collisions: in a maze, test each limb only against the walls next to it. The physics is the same.
    """
    check_name(name, backend, maze_file)
    if maze_size_scaling is not None and not is_maze(name):
        raise UserError(f"--maze-size-scaling is for the mazes, and {name} is not one. Leave it out.")
    if name not in CATALOGUE:
        env = user_envs.build(name, _user_factory(name), backend)
        check_env(env, name)
        return env
    entry = CATALOGUE[name]
    backend = backend or entry.backend
    if entry.scale is None:
        return _mended(entry.build(backend=backend))
    scale = entry.scale if maze_size_scaling is None else float(maze_size_scaling)
    if not 0 < scale < math.inf:
        raise UserError(f"--maze-size-scaling must be a finite number above 0, not {scale}.")
    robot: Any = entry.build
    return _mended(make_maze(robot, _layout(name, entry, maze_file), scale, backend, near_wall_collisions))


def check_name(name: str, backend: str | None, maze_file: str | os.PathLike[str] | None) -> None:
    """The refusals of `make_env` that need no environment to be built."""
    entry = CATALOGUE.get(name)
    if entry is None:
        _user_factory(name)
    elif backend not in (None, *entry.backends):
        raise UserError(f"{name} does not run on the {backend} backend. Use --backend {' or '.join(entry.backends)}.")
    if maze_file is not None and name not in MAZE_FILE_ENVS:
        raise UserError(f"--maze-file does not go with {name}. Use --env {', '.join(MAZE_FILE_ENVS)}.")
    if entry and entry.scale is not None:
        _layout(name, entry, maze_file)


def _user_factory(name: str) -> Callable[..., Env]:
    factory = user_envs.find(name)
    if factory is None:
        known = [*env_names(), *MAZE_FILE_ENVS]
        raise unknown_name("environment", name, known, "`jaxgcrl envs` lists them; your own is my_module:MyEnv.")
    return factory


def _layout(name: str, entry: Entry, maze_file: str | os.PathLike[str] | None) -> Layout:
    if maze_file is None:
        if entry.layout is None:
            raise UserError(f"{name} needs --maze-file. For a built-in layout use {name.replace('_maze', '_u_maze')}.")
        return entry.layout
    layout = read_maze(maze_file)
    if name == "ant_ball_maze" and not layout.find(BALL):
        raise UserError(f"{maze_file}: the maze has no ball. Mark the cell where it starts with B.")
    return layout


def _mended(env: Env) -> Env:
    vars(env).update(corrections(env))
    # For a script that hands this to JaxGCRL's CRL itself: on current JAX it cannot hash a JAX array's items.
    env.goal_indices = np.asarray(env.goal_indices)
    return env
