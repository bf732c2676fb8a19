"""Puts `physics` in place of Brax's spring step, or of MJX on a CPU, in any environment that it can serve."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import jax
from brax.envs import Env, PipelineEnv
from brax.mjx import pipeline as mjx
from brax.spring import pipeline as spring

from ..physics import NativePipeline, SpringPipeline, Unsupported

# By backend: Brax's pipeline, ours, and what the banner calls each.
_PIPELINES: dict[str, tuple[Any, Any, str, str]] = {
    "spring": (spring, SpringPipeline, "Brax's spring step", "the fast spring step"),
    "mjx": (mjx, NativePipeline, "MJX", "MuJoCo's C library"),
}


class _FastPhysics(PipelineEnv):
    """Comes just before PipelineEnv among an environment's bases, so the environment's own overrides still run."""

    braxs_class: type
    _fast: tuple[Any, int, Any] = (None, 0, "")
    _unserved = ""
    """Why this environment's own code cannot take our step, if it cannot."""

    def fast_pipeline(self) -> Any:
        """For the system as it is now, or the reason that there is none."""
        braxs, ours, *_ = _PIPELINES[self.backend]
        if self._debug or self._pipeline is not braxs:
            return "it is in debug mode, or has a pipeline of its own"
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self.sys)):
            return "its system is randomised"
        if self._fast[0] is not self.sys or self._fast[1] != self._n_frames:
            try:
                self._fast = self.sys, self._n_frames, ours(self.sys, self._n_frames)
            except Unsupported as reason:
                self._fast = self.sys, self._n_frames, str(reason)
        return self._unserved or self._fast[2]

    def pipeline_init(self, q: jax.Array, qd: jax.Array, *more: Any, **named: Any) -> Any:
        fast = self.fast_pipeline()
        if isinstance(fast, str):
            return super().pipeline_init(q, qd, *more, **named)
        return fast.init(q, qd, *more, **named) if self.backend == "mjx" else fast.init(q, qd)

    def pipeline_step(self, pipeline_state: Any, action: jax.Array) -> Any:
        fast = self.fast_pipeline()
        if isinstance(fast, str):
            return super().pipeline_step(pipeline_state, action)
        return fast.step(pipeline_state, action)


@functools.cache
def _fast_class(kind: type) -> type:
    bases = (_FastPhysics,) if kind is PipelineEnv else (kind, _FastPhysics)
    return type(kind.__name__, bases, {"braxs_class": kind, "__module__": kind.__module__})


def with_physics(env: Env, fast: bool) -> Env:
    """A copy of a spring or MJX environment, wrappers and all, with our step or Brax's. Any other is left as it is."""
    if getattr(robot_of(env), "backend", None) not in _PIPELINES:
        return env
    robot = robot_of(twin := copied(env))
    braxs_class: Any = getattr(robot, "braxs_class", type(robot))
    robot.keeps_braxs_step = not fast
    is_faster = fast and (robot.backend == "spring" or jax.default_backend() == "cpu")
    robot.__class__ = _fast_class(braxs_class) if is_faster else braxs_class
    return twin


def robot_of(env: Any) -> Any:
    """The PipelineEnv inside any wrappers, or None."""
    return env if env is None or isinstance(env, PipelineEnv) else robot_of(getattr(env, "__dict__", {}).get("env"))


def takes_our_step(env: Env) -> bool:
    robot = robot_of(env)
    return isinstance(robot, _FastPhysics) and not isinstance(robot.fast_pipeline(), str)


def steps_on_the_host(env: Env) -> bool:
    return takes_our_step(env) and robot_of(env).backend == "mjx"


def definitions_of(*envs: Any) -> Iterator[Any]:
    """The classes of environments and of their wrappers, and the functions that built them."""
    for env in filter(None, envs):
        own = getattr(env, "__dict__", {})
        yield from (getattr(type(env), "braxs_class", type(env)), own.get("made_by"))
        yield from definitions_of(own.get("env"), own.get("foreign"))


def rewrapped(wrapper: Any, inner: Env) -> Env:
    """A copy of a wrapper, round another environment."""
    twin = object.__new__(type(wrapper))
    vars(twin).update(vars(wrapper), env=inner)
    return twin


def copied(env: Any) -> Any:
    """A shallow copy of an environment and of each of its wrappers."""
    inner = getattr(env, "__dict__", {}).get("env")
    return rewrapped(env, copied(inner)) if hasattr(inner, "step") else copy.copy(env)


def describe_physics(env: Env) -> str:
    """Which step the environment takes, and why."""
    robot = robot_of(getattr(env, "foreign", env))
    if robot is None:
        return getattr(env, "physics_name", "the environment's own")
    if not isinstance(robot, _FastPhysics):
        return f"Brax's {robot.backend} step"
    fast = robot.fast_pipeline()
    _, _, braxs, ours = _PIPELINES[robot.backend]
    return f"{braxs}, not {ours}, because {fast}" if isinstance(fast, str) else ours
