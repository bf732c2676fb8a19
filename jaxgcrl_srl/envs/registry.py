"""From a name to an environment."""

import hashlib
import inspect
import math
import os
import sysconfig
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from brax.envs import Env

from ..errors import UserError, describe, unknown_name
from ..upstream.goal_tests import corrections
from ..upstream.hook import announce_envs
from ..user_code import Registry
from .adapters import adapted
from .built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS, Entry
from .checks import check_env
from .fast_physics import with_physics
from .layouts import BALL, Layout
from .maze_file import read_maze
from .mazes import make_maze

USER_ENVS = Registry("jaxgcrl_srl.envs")
MazeSource = str | os.PathLike[str] | Layout | None


def env_names() -> list[str]:
    """Every name that works without a maze file."""
    built_in = [name for name, entry in BUILT_IN_ENVS.items() if entry.scale is None or entry.layout]
    return built_in + sorted(set(USER_ENVS.names()) - set(BUILT_IN_ENVS))


def is_maze(name: str) -> bool:
    return name in BUILT_IN_ENVS and BUILT_IN_ENVS[name].scale is not None


def register_env(name: str, factory: Callable[..., Env]) -> None:
    """Makes `name` stand for `factory()`, an environment's class or a function that builds one, here and in JaxGCRL."""
    if not isinstance(name, str) or not name or ":" in name:
        raise UserError(f"an environment's name is some text without a colon, not {name!r}.")
    if name in BUILT_IN_ENVS:
        raise UserError(f"{name!r} is a built-in environment. Give yours another name.")
    if not callable(factory):
        raise UserError(f"register_env takes the class of {name!r}, or a function that builds it, not an instance.")
    USER_ENVS.registered[name] = factory
    announce_envs(env_names(), make_env)


def make_env(
    name: str,
    backend: str | None = None,
    *,
    maze_size_scaling: float | None = None,
    maze_file: MazeSource = None,
    near_wall_collisions: bool = True,
    fast_physics: bool = True,
    env_args: Mapping[str, Any] | None = None,
) -> Env:
    """A Brax environment, by a name that `jaxgcrl envs` lists, or as "my_module:MyEnv" or "my_file.py:MyEnv".

    Args:
        backend: Brax's physics backend; by default, JaxGCRL's choice for the environment.
        maze_size_scaling: the width of a maze's cells; by default 4, and 2 for the humanoid.
        maze_file: the layout for "simple_maze", "ant_maze", "humanoid_maze" or "ant_ball_maze".
        near_wall_collisions: another name for `fast_physics`.
        fast_physics: take our faster form of Brax's spring step, where it applies. The physics is the same.
        env_args: keyword arguments for the class or function of your own environment.
    """
    check_name(name, backend, maze_file)
    if maze_size_scaling is not None and not is_maze(name):
        raise UserError(f"--maze-size-scaling is for the mazes, and {name} is not one. Leave it out.")
    if name not in BUILT_IN_ENVS:
        env = _build_users(name, {**(env_args or {}), **({"backend": backend} if backend else {})})
    elif env_args:
        raise UserError(f"--env-args is for your own environments. For JaxGCRL's, name the class: {_EXAMPLE}.")
    else:
        env = _build_built_in(name, backend, maze_size_scaling, maze_file)
    env = with_physics(env, fast_physics and near_wall_collisions)
    if name not in BUILT_IN_ENVS:
        env = adapted(env, name)
        check_env(env, name)
    return env


_EXAMPLE = "--env jaxgcrl.envs.ant:Ant"


def _build_users(name: str, options: dict[str, Any]) -> Env:
    factory = _user_factory(name)
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        flags = ["--backend"] * ("backend" in options) + ["these --env-args"] * bool(options.keys() - {"backend"})
        how = f"with {' and '.join(flags)}" if flags else "without --env-args"
        raise UserError(f"{name} cannot be built {how}: {error}.") from error
    try:
        return factory(**options)
    except Exception as error:
        raise UserError(f"building {name} failed: {describe(error)}") from error


def _build_built_in(name: str, backend: str | None, scale: float | None, maze_file: MazeSource) -> Env:
    entry = BUILT_IN_ENVS[name]
    build: Any = entry.build
    if entry.scale is None:
        env = build(backend=backend or entry.backend)
    else:
        scale = entry.scale if scale is None else float(scale)
        if not 0 < scale < math.inf:
            raise UserError(f"--maze-size-scaling must be a finite number above 0, not {scale}.")
        env = make_maze(build, _layout(name, entry, maze_file), scale, backend or entry.backend)
    vars(env).update(corrections(env))
    # For a script that hands this to JaxGCRL's CRL itself: on current JAX it cannot hash a JAX array's items.
    env.goal_indices = np.asarray(env.goal_indices)
    return env


def check_name(name: str, backend: str | None, maze_file: MazeSource) -> None:
    """The refusals of `make_env` that need no environment to be built."""
    entry = BUILT_IN_ENVS.get(name)
    if entry is None:
        _user_factory(name)
    elif backend not in (None, *entry.backends):
        raise UserError(f"{name} does not run on the {backend} backend. Use --backend {' or '.join(entry.backends)}.")
    if maze_file is not None and name not in MAZE_FILE_ENVS:
        raise UserError(f"--maze-file does not go with {name}. Use --env {', '.join(MAZE_FILE_ENVS)}.")
    if entry and entry.scale is not None:
        _layout(name, entry, maze_file)


def _user_factory(name: str) -> Callable[..., Env]:
    factory = USER_ENVS.find(name)
    if factory is None:
        known = [*env_names(), *MAZE_FILE_ENVS]
        raise unknown_name("environment", name, known, "`jaxgcrl envs` lists them; your own is my_file.py:MyEnv.")
    return factory


def _layout(name: str, entry: Entry, maze_file: MazeSource) -> Layout:
    if maze_file is None:
        if entry.layout is None:
            raise UserError(f"{name} needs --maze-file. For a built-in layout use {name.replace('_maze', '_u_maze')}.")
        return entry.layout
    layout = maze_file if isinstance(maze_file, Layout) else read_maze(maze_file)
    if name == "ant_ball_maze" and not layout.find(BALL):
        raise UserError("the maze has no ball. Mark the cell where it starts with B.")
    return layout


def source_of(env: Env) -> dict[str, str | None]:
    """Where the environment's code came from: its class, the package or file, and that file's checksum."""
    robot = getattr(env, "unwrapped", env)
    robot = getattr(robot, "foreign", robot)
    kind = getattr(robot, "braxs_class", type(robot))
    try:
        file = Path(inspect.getfile(kind))
        checksum = hashlib.sha256(file.read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return {"class": kind.__qualname__, "file": None, "sha256": None}
    packages = Path(sysconfig.get_path("purelib"))
    place = f"installed {file.relative_to(packages)}" if file.is_relative_to(packages) else str(file)
    return {"class": kind.__qualname__, "file": place, "sha256": checksum}
