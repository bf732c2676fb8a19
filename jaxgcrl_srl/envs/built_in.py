"""The one table of built-in environments."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from brax.envs import Env, PipelineEnv
from jaxgcrl.utils import env as jaxgcrl

from ..upstream.robots import build_listed, build_published_humanoid
from .layouts import LAYOUTS, Layout, ball_layout

BACKENDS = ("spring", "positional", "generalized", "mjx")


class Sizes(NamedTuple):
    """Listed here so that `jaxgcrl envs` need not build seventy simulators. A test compares them with the real ones."""

    observation: int
    action: int
    goal: int
    radius: float


@dataclass(frozen=True)
class Entry:
    sizes: Sizes
    backend: str
    """JaxGCRL's default."""
    build: Callable[..., Env]
    """Takes `backend=`. For a maze, it is the robot's class."""
    backends: tuple[str, ...] = BACKENDS
    paper: dict[str, Any] = field(default_factory=dict)
    """Where the paper's settings for SRL differ from its usual ones."""
    scale: float | None = None
    """The width of a cell, for mazes and no others."""
    layout: Layout | None = None
    """None in a maze that comes from the user's file."""


_ANT, _ANT_AND_OBJECT, _HUMANOID = Sizes(31, 8, 2, 0.5), Sizes(33, 8, 2, 0.5), Sizes(271, 17, 3, 0.5)
_PUSHER, _CUBE = Sizes(23, 7, 3, 0.1), Sizes(21, 5, 3, 0.1)
_HUMANOID_SETTINGS = {"dwell": 32, "batch_size": 1024}
# The published reruns have this rate of updates for all three humanoids. The paper's table says 40.
_PUBLISHED_HUMANOID = _HUMANOID_SETTINGS | {"steps_per_update": 65.6}


def _listed(name: str, sizes: Sizes, backend: str, **rest: Any) -> dict[str, Entry]:
    return {name: Entry(sizes, backend, functools.partial(build_listed, name), **rest)}


def _arm(arm: type[PipelineEnv], sizes: Sizes, **paper: Any) -> Entry:
    return Entry(sizes, "mjx", arm, ("mjx",), {"dwell": 20, **paper})


def _mazes(robot: str, entry: Entry, layout: Callable[[str], Layout] = LAYOUTS.__getitem__) -> dict[str, Entry]:
    return {f"{robot}_maze": entry} | {f"{robot}_{name}": replace(entry, layout=layout(name)) for name in LAYOUTS}


BUILT_IN_ENVS: dict[str, Entry] = {
    **_listed("ant", _ANT, "spring"),
    **_listed("ant_random_start", _ANT, "spring"),
    **_listed("ant_ball", _ANT_AND_OBJECT, "spring"),
    **_listed("ant_push", _ANT_AND_OBJECT, "mjx", backends=("mjx",)),
    **_listed("humanoid", _HUMANOID, "spring", paper=_HUMANOID_SETTINGS),
    "humanoid_published": Entry(
        _HUMANOID,
        "spring",
        build_published_humanoid,
        ("spring",),
        _PUBLISHED_HUMANOID,
    ),
    **_listed("reacher", Sizes(13, 2, 3, 0.05), "generalized"),
    # `create_env` drops the cheetah's backend.
    "cheetah": Entry(Sizes(19, 6, 1, 0.5), "mjx", jaxgcrl.Halfcheetah),
    **_listed("pusher_easy", _PUSHER, "generalized"),
    **_listed("pusher_hard", _PUSHER, "generalized"),
    **_listed("pusher_reacher", Sizes(20, 7, 3, 0.1), "generalized"),
    # On the other two it sets a field that Brax no longer has.
    **_listed("pusher2", Sizes(29, 7, 6, 0.1), "generalized", backends=("generalized", "mjx")),
    "arm_reach": _arm(jaxgcrl.ArmReach, Sizes(16, 4, 3, 0.1)),
    "arm_grasp": _arm(jaxgcrl.ArmGrasp, Sizes(31, 5, 7, 0.05)),
    "arm_push_easy": _arm(jaxgcrl.ArmPushEasy, _CUBE),
    "arm_push_hard": _arm(jaxgcrl.ArmPushHard, _CUBE, discounting=0.99),
    "arm_binpick_easy": _arm(jaxgcrl.ArmBinpickEasy, _CUBE),
    "arm_binpick_hard": _arm(jaxgcrl.ArmBinpickHard, _CUBE, discounting=0.99),
    **_mazes("simple", Entry(Sizes(6, 2, 2, 0.5), "spring", jaxgcrl.SimpleMaze, scale=4.0)),
    **_mazes("ant", Entry(_ANT, "spring", jaxgcrl.AntMaze, scale=4.0)),
    **_mazes("humanoid", Entry(_HUMANOID, "spring", jaxgcrl.HumanoidMaze, paper=_PUBLISHED_HUMANOID, scale=2.0)),
    **_mazes("ant_ball", Entry(_ANT_AND_OBJECT, "spring", jaxgcrl.AntBallMaze, scale=4.0), ball_layout),
}
# JaxGCRL lists this name, so it works without a file, in its class's default layout.
BUILT_IN_ENVS["ant_ball_maze"] = BUILT_IN_ENVS["ant_ball_big_maze"]

MAZE_FILE_ENVS = ("simple_maze", "ant_maze", "humanoid_maze", "ant_ball_maze")


def maze_file_env(name: str) -> str:
    """The environment that puts a maze's robot into a layout from a file. Any other name is returned as it is."""
    if name not in BUILT_IN_ENVS or BUILT_IN_ENVS[name].scale is None:
        return name
    return next(other for other in MAZE_FILE_ENVS if BUILT_IN_ENVS[other].build is BUILT_IN_ENVS[name].build)
