"""Puts `physics` in place of Brax's spring step, in any environment that it can serve."""

import copy
import functools
from typing import Any

import jax
from brax.envs import Env, PipelineEnv
from brax.spring import pipeline as spring

from ..physics import SpringPipeline, Unsupported


class _FastSpring(PipelineEnv):
    """Comes just before PipelineEnv among an environment's bases, so the environment's own overrides still run."""

    braxs_class: type
    _fast: tuple[Any, int, SpringPipeline | str] = (None, 0, "")

    def fast_pipeline(self) -> SpringPipeline | str:
        """For the system as it is now, or the reason that there is none."""
        if self._debug or self._pipeline is not spring:
            return "it is in debug mode, or has a pipeline of its own"
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self.sys)):
            return "its system is randomised"
        if self._fast[0] is not self.sys or self._fast[1] != self._n_frames:
            try:
                self._fast = self.sys, self._n_frames, SpringPipeline(self.sys, self._n_frames)
            except Unsupported as reason:
                self._fast = self.sys, self._n_frames, str(reason)
        return self._fast[2]

    def pipeline_init(self, q: jax.Array, qd: jax.Array, *unused: Any, **also_unused: Any) -> Any:
        fast = self.fast_pipeline()
        return super().pipeline_init(q, qd, *unused, **also_unused) if isinstance(fast, str) else fast.init(q, qd)

    def pipeline_step(self, pipeline_state: Any, action: jax.Array) -> Any:
        fast = self.fast_pipeline()
        return (
            super().pipeline_step(pipeline_state, action)
            if isinstance(fast, str)
            else fast.step(pipeline_state, action)
        )


@functools.cache
def _fast_class(kind: type) -> type:
    bases = (_FastSpring,) if kind is PipelineEnv else (kind, _FastSpring)
    return type(kind.__name__, bases, {"braxs_class": kind, "__module__": kind.__module__})


def with_physics(env: Env, fast: bool) -> Env:
    """A copy of a spring environment, wrappers and all, with our step or Brax's. Any other is left as it is."""
    robot = getattr(env, "unwrapped", env)
    if not isinstance(robot, PipelineEnv) or robot.backend != "spring":
        return env
    if env is not robot:
        return rewrapped(env, with_physics(env.env, fast)) if "env" in vars(env) else env
    braxs_class: Any = getattr(robot, "braxs_class", type(robot))
    twin = copy.copy(robot)
    twin.keeps_braxs_step = not fast
    twin.__class__ = _fast_class(braxs_class) if fast else braxs_class
    return twin


def accelerated(env: Env) -> Env:
    """With our step, unless it was made with Brax's on purpose."""
    return env if getattr(env, "keeps_braxs_step", False) else with_physics(env, True)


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
    robot = getattr(env, "unwrapped", env)
    if not isinstance(robot, PipelineEnv):
        return "the environment's own"
    if not isinstance(robot, _FastSpring):
        return f"Brax's {robot.backend} step"
    fast = robot.fast_pipeline()
    return f"Brax's spring step, not the fast one, because {fast}" if isinstance(fast, str) else "the fast spring step"
