"""From a name to an environment."""

import functools
import inspect
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from brax.envs import Env

from ..errors import UserError, describe, unknown_name
from ..upstream.goal_tests import corrections
from ..upstream.hook import announce_envs
from ..user_code import in_its_own_case, is_robot
from .adapters import NOT_JAX, adapted, without_auto_reset
from .agreement import accelerated
from .built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS, Entry
from .checks import check_env
from .fast_physics import with_physics
from .from_python import USER_ENVS, Built
from .layouts import BALL, WALL, Layout, make_maze
from .maze_file import read_maze
from .robot import RobotTask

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
    if name.lower() in BUILT_IN_ENVS:
        raise UserError(f"{name!r} is a built-in environment. Give yours another name.")
    if not callable(factory):
        raise UserError(f"register_env takes the class of {name!r}, or a function that builds it, not an instance.")
    USER_ENVS.registered[name] = factory
    announce_envs(env_names(), make_env)


@dataclass(frozen=True)
class EnvSpec:
    """All that it takes to build an environment."""

    name: str
    backend: str | None = None
    scale: float | None = None
    maze: Any = None
    """A Layout, or the name of its file."""
    fast_physics: bool = True
    arguments: Any = None
    """A mapping, or the JSON of one."""
    identity: str | None = None
    """Of the environment that the name stood for in a stored run, if it was registered in Python."""
    robot_as_written: bool = False
    """For the MJCF robot of a run from release 0.2, which keeps the actions and the start that it was trained with."""

    def build(self) -> Env:
        name, arguments = self.name, json.loads(self.arguments) if isinstance(self.arguments, str) else self.arguments
        check_name(name, self.backend, self.maze, self.identity)
        if self.scale is not None and not is_maze(name):
            raise UserError(f"--maze-size-scaling is for the mazes, and {name} is not one. Leave it out.")
        if name in BUILT_IN_ENVS:
            if arguments:
                raise UserError(f"--env-args is for your own environments. For JaxGCRL's, name the class: {_EXAMPLE}.")
            return with_physics(_build_built_in(name, self.backend, self.scale, self.maze), self.fast_physics)
        if is_robot(name):
            # Also on a GPU, where MJX is slow with few environments, unless MJX is asked for.
            on_host = self.fast_physics and (self.backend is None or self.robot_as_written)
            robot = functools.partial(RobotTask, Path(name).expanduser(), on_host, self.robot_as_written)
            return _build_users(name, robot, arguments or {})
        factory = _user_factory(name, self.identity)
        env = _build_users(name, factory, {**(arguments or {}), **({"backend": self.backend} if self.backend else {})})
        env = ready(env if self.fast_physics else with_physics(env, False), name)
        vars(env).update(made_by=getattr(factory, "func", factory), factory=factory)
        return env

    @property
    def world(self) -> Any:
        """Equal for environments in which the same routes are open, at whatever scale."""
        if not is_maze(self.name):
            return self.name, self.arguments, self.identity
        return _layout(self.name, BUILT_IN_ENVS[self.name], self.maze).find(WALL)

    @property
    def is_object(self) -> bool:
        return isinstance(USER_ENVS.find(self.name, self.identity), Built) if ":" not in self.name else False


def make_env(
    name: str,
    backend: str | None = None,
    *,
    maze_size_scaling: float | None = None,
    maze_file: MazeSource = None,
    fast_physics: bool = True,
    env_args: Mapping[str, Any] | None = None,
) -> Env:
    """A Brax environment, by a name that `jaxgcrl envs` lists, or as "robot.xml", "module:MyEnv" or "file.py:MyEnv".

    Args:
        backend: Brax's physics backend; by default, JaxGCRL's choice for the environment.
        maze_size_scaling: the width of a maze's cells; by default 4, and 2 for the humanoid.
        maze_file: the layout for "simple_maze", "ant_maze", "humanoid_maze" or "ant_ball_maze".
        fast_physics: take our faster form of Brax's spring step, and on a CPU MuJoCo's C library for MJX.
        env_args: keyword arguments for your own environment or robot.
    """
    return EnvSpec(
        in_its_own_case(os.fspath(name), BUILT_IN_ENVS), backend, maze_size_scaling, maze_file, fast_physics, env_args
    ).build()


_EXAMPLE = "--env jaxgcrl.envs.ant:Ant"


def ready(env: Any, name: str) -> Env:
    """A user's environment, checked, in the form that training takes, and on our physics if that agrees."""
    env = adapted(accelerated(without_auto_reset(env)), name)
    check_env(env, name)
    return env


def _build_users(name: str, factory: Callable[..., Env], options: dict[str, Any]) -> Env:
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        flags = ["--backend"] * ("backend" in options) + ["these --env-args"] * bool(options.keys() - {"backend"})
        how = f"with {' and '.join(flags)}" if flags else "without --env-args"
        raise UserError(f"{name} cannot be built {how}: {error}.") from error
    try:
        return factory(**options)
    except UserError:
        raise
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


def check_name(name: str, backend: str | None, maze_file: MazeSource, identity: str | None = None) -> None:
    """The refusals of `make_env` that need no environment to be built."""
    entry = BUILT_IN_ENVS.get(name)
    backends = entry.backends if entry else (RobotTask.backend,) if is_robot(name) else None
    if backends is None:
        _user_factory(name, identity)
    elif backend not in (None, *backends):
        raise UserError(f"{name} does not run on the {backend} backend. Use --backend {' or '.join(backends)}.")
    if maze_file is not None and name not in MAZE_FILE_ENVS:
        raise UserError(f"--maze-file does not go with {name}. Use --env {', '.join(MAZE_FILE_ENVS)}.")
    if entry and entry.scale is not None:
        _layout(name, entry, maze_file)


def _user_factory(name: str, identity: str | None) -> Callable[..., Env]:
    factory = USER_ENVS.find(name, identity)
    if factory is None and (identity or name.startswith("my_")):
        raise UserError(
            f"{name} stands for an environment that was passed or registered in Python, and this process does not have "
            "the same one. Pass it as `env=` in Python, or name its class with --env file.py:Name."
        )
    if factory is None:
        if re.search(r"-v\d+$", name):
            raise UserError(f"{name} looks like a Gymnasium id. {NOT_JAX}")
        known = [*env_names(), *MAZE_FILE_ENVS]
        raise unknown_name(
            "environment", name, known, "`jaxgcrl envs` lists them; your own is robot.xml or file.py:MyEnv."
        )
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
