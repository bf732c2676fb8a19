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

TASK_KINDS = ("general", "navigation", "manipulation")
"""In navigation the goal is the robot's own position, and moves can be undone. Manipulation is an arm's short task."""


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
    walks_far: bool = False
    """Whether it is a legged robot in a maze."""
    kind: str = "general"
    """One of TASK_KINDS, by which a preset chooses what suits the task."""
    robot: str = ""
    """Its name in the presets' tables, if they have settings for this robot alone."""
    hand: tuple[int, ...] = ()
    """Where the goal is an object's position, the state's indices of the hand's."""
    difficulty: int = 1
    """An arm's run under `cpu` is this many times as long as usual."""


_ANT, _ANT_AND_OBJECT, _HUMANOID = Sizes(31, 8, 2, 0.5), Sizes(33, 8, 2, 0.5), Sizes(271, 17, 3, 0.5)
_PUSHER, _CUBE = Sizes(23, 7, 3, 0.1), Sizes(21, 5, 3, 0.1)
_ARM: dict[str, Any] = {"kind": "manipulation"}
_WALKS: dict[str, Any] = {"kind": "navigation"}
_HUMANOID_SETTINGS = {"dwell": 32, "batch_size": 1024}


def _listed(name: str, sizes: Sizes, backend: str, **rest: Any) -> dict[str, Entry]:
    return {name: Entry(sizes, backend, functools.partial(build_listed, name), **rest)}


def _arm(arm: type[PipelineEnv], sizes: Sizes, **paper: Any) -> Entry:
    hand = (10, 11, 12) if sizes is _CUBE else ()
    return Entry(sizes, "mjx", arm, ("mjx",), {"dwell": 20, **paper}, hand=hand, **_ARM)


def _walker(sizes: Sizes, robot: type[PipelineEnv], scale: float, **paper: Any) -> Entry:
    return Entry(sizes, "spring", robot, paper=paper, scale=scale, walks_far=True, **_WALKS)


def _mazes(robot: str, entry: Entry, layout: Callable[[str], Layout] = LAYOUTS.__getitem__) -> dict[str, Entry]:
    return {f"{robot}_maze": entry} | {f"{robot}_{name}": replace(entry, layout=layout(name)) for name in LAYOUTS}


BUILT_IN_ENVS: dict[str, Entry] = {
    **_listed("ant", _ANT, "spring", robot="ant", **_WALKS),
    **_listed("ant_random_start", _ANT, "spring", robot="ant", **_WALKS),
    **_listed("ant_ball", _ANT_AND_OBJECT, "spring", robot="ant", hand=(0, 1)),
    **_listed("ant_push", _ANT_AND_OBJECT, "mjx", backends=("mjx",)),
    **_listed("humanoid", _HUMANOID, "spring", paper=_HUMANOID_SETTINGS, robot="humanoid", **_WALKS),
    "humanoid_published": Entry(
        _HUMANOID,
        "spring",
        build_published_humanoid,
        ("spring",),
        _HUMANOID_SETTINGS | {"steps_per_update": 65.6},
        robot="humanoid",
        **_WALKS,
    ),
    **_listed("reacher", Sizes(13, 2, 3, 0.05), "generalized", **_ARM),
    # `create_env` drops the cheetah's backend.
    "cheetah": Entry(Sizes(19, 6, 1, 0.5), "mjx", jaxgcrl.Halfcheetah, **_WALKS),
    **_listed("pusher_easy", _PUSHER, "generalized", hand=(7, 8, 9), **_ARM),
    **_listed("pusher_hard", _PUSHER, "generalized", hand=(7, 8, 9), **_ARM),
    **_listed("pusher_reacher", Sizes(20, 7, 3, 0.1), "generalized", **_ARM),
    # On the other two it sets a field that Brax no longer has.
    **_listed("pusher2", Sizes(29, 7, 6, 0.1), "generalized", backends=("generalized", "mjx"), **_ARM),
    "arm_reach": _arm(jaxgcrl.ArmReach, Sizes(16, 4, 3, 0.1)),
    "arm_grasp": _arm(jaxgcrl.ArmGrasp, Sizes(31, 5, 7, 0.05)),
    "arm_push_easy": _arm(jaxgcrl.ArmPushEasy, _CUBE),
    "arm_push_hard": replace(_arm(jaxgcrl.ArmPushHard, _CUBE, discounting=0.99), difficulty=2),
    "arm_binpick_easy": replace(_arm(jaxgcrl.ArmBinpickEasy, _CUBE), difficulty=4),
    "arm_binpick_hard": replace(_arm(jaxgcrl.ArmBinpickHard, _CUBE, discounting=0.99), difficulty=4),
    **_mazes("simple", Entry(Sizes(6, 2, 2, 0.5), "spring", jaxgcrl.SimpleMaze, scale=4.0, robot="point", **_WALKS)),
    **_mazes("ant", replace(_walker(_ANT, jaxgcrl.AntMaze, 4.0), robot="ant")),
    **_mazes(
        "humanoid", replace(_walker(_HUMANOID, jaxgcrl.HumanoidMaze, 2.0, **_HUMANOID_SETTINGS), robot="humanoid")
    ),
    **_mazes("ant_ball", replace(_walker(_ANT_AND_OBJECT, jaxgcrl.AntBallMaze, 4.0), kind="general"), ball_layout),
}
# JaxGCRL lists this name, so it works without a file, in its class's default layout.
BUILT_IN_ENVS["ant_ball_maze"] = BUILT_IN_ENVS["ant_ball_big_maze"]

MAZE_FILE_ENVS = ("simple_maze", "ant_maze", "humanoid_maze", "ant_ball_maze")


def maze_file_env(name: str) -> str:
    """The environment that puts a maze's robot into a layout from a file. Any other name is returned as it is."""
    if name not in BUILT_IN_ENVS or BUILT_IN_ENVS[name].scale is None:
        return name
    return next(other for other in MAZE_FILE_ENVS if BUILT_IN_ENVS[other].build is BUILT_IN_ENVS[name].build)
