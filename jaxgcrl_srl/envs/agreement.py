"""Holds a user's environment to Brax's own step before it takes ours.

`physics` refuses the systems that it knows it cannot serve. An environment's code can depart from what it assumes in
ways that no list foresees, so this also plays the environment on both steps, and compares.
"""

import contextlib
import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env

from ..provenance import checksums
from ..upstream.compile_cache import cache_folder
from .episodes import is_jaxgcrls, with_step_count
from .fast_physics import definitions_of, robot_of, takes_our_step, with_physics
from .identity import stack, system_digests, trace_digest

_EPISODES, _STEPS, _STEPS_FOR_AN_ACTION = 8, 40, 10
# Rounding decides whether a rare contact acts, so a few large gaps say nothing.
_MEDIAN_GAP, _LARGE_GAP, _FRACTION_OF_LARGE_GAPS = 1e-3, 1e-2, 0.02


def accelerated(env: Env) -> Env:
    """With our step, unless it was made with Brax's on purpose, or is the user's and does not agree."""
    if getattr(env, "keeps_braxs_step", False):
        return env
    env = with_physics(env, True)
    if takes_our_step(env) and not is_jaxgcrls(env):
        robot_of(env)._unserved = _misuse_of_our_state(env) or ("" if _is_as_tested(env) else _cached_disagreement(env))
    return env


def _is_as_tested(env: Env) -> bool:
    """Whether it is one of JaxGCRL's robots with its physics unchanged, which our tests hold to Brax's already."""
    robot = robot_of(env)
    base: Any = next((kind for kind in robot.braxs_class.__mro__ if kind.__module__.startswith("jaxgcrl.")), None)
    # The spring step does not read every part of its state, so a `step` that might edit those must be played.
    stepping = ("pipeline_init", "pipeline_step", *(["step"] if robot.backend == "spring" else []))
    if base is None or any(getattr(robot.braxs_class, name) is not getattr(base, name) for name in stepping):
        return False
    try:
        return (robot.backend == "mjx" or env is robot) and system_digests(
            base(backend=robot.backend)
        ) == system_digests(robot)
    except (TypeError, NotImplementedError):
        # It is an abstract class, or needs arguments.
        return False


def _misuse_of_our_state(env: Env) -> str:
    """Traces two steps. MJX has data that our state lacks, and the spring step has parts that ours does not read."""
    traced = with_physics(env, True)
    edited: set[str] = set()
    robot, given = robot_of(traced), []
    init, step = robot.pipeline_init, robot.pipeline_step

    def noted(state: Any) -> Any:
        given.append(state)
        return state

    def checked_step(state: Any, action: jax.Array) -> Any:
        names = {field.name for field in dataclasses.fields(state)} - {"q", "qd", "contact"}
        kept = {name for name in names if given and _is_same(getattr(state, name), getattr(given[-1], name))}
        # A state that has passed through the environment's own `jit` or `where` is all new, and shows nothing.
        edited.update(names - kept if kept and robot.backend == "spring" else ())
        return noted(step(state, action))

    def two_steps() -> None:
        state = traced.reset(jax.random.PRNGKey(0))
        for number in range(2):
            state = with_step_count(traced, state, jnp.zeros(env.action_size), number)

    robot.pipeline_init, robot.pipeline_step = lambda *args, **named: noted(init(*args, **named)), checked_step
    try:
        jax.eval_shape(two_steps)
    except Exception as error:
        return f"it needs Brax's own state ({type(error).__name__}: {str(error).partition(chr(10))[0]})"
    return f"it edits the pipeline state's {', '.join(sorted(edited))}" if edited else ""


def _is_same(one: Any, other: Any) -> bool:
    return all(a is b for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True))


def _cached_disagreement(env: Env) -> str:
    """Brax's step can take minutes to compile, so the verdict is kept until something that it rests on changes."""
    key = [stack(), trace_digest(env), checksums("env", definitions_of(env))]
    file = cache_folder() / "physics" / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    with contextlib.suppress(OSError):
        if verdict := file.read_text():
            return "" if verdict == "agrees" else verdict
    agrees, detail = compare_steps(env)
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("agrees" if agrees else detail)
    return "" if agrees else detail


def compare_steps(env: Env) -> tuple[bool, str]:
    """Along episodes of Brax's own, takes our step from each state too. Returns (whether they agree, by how much)."""
    braxs, random, gaps = with_physics(env, False), np.random.default_rng(0), []
    keys = jax.random.split(jax.random.PRNGKey(0), _EPISODES)
    with jax.default_matmul_precision("float32"):
        ours, theirs = (jax.jit(jax.vmap(own.reset))(keys) for own in (env, braxs))
        our_step, their_step = (
            jax.jit(jax.vmap(lambda *inputs, own=own: with_step_count(own, *inputs), (0, 0, None)))
            for own in (env, braxs)
        )
        gaps.append(_gaps(ours.obs, theirs.obs))
        for number in range(_STEPS):
            if number % _STEPS_FOR_AN_ACTION == 0:
                actions = random.uniform(-1, 1, (_EPISODES, env.action_size))
            ours, theirs = our_step(_in_our_form(theirs, ours), actions, number), their_step(theirs, actions, number)
            gaps.append(_gaps(ours.obs, theirs.obs))
    median, large = np.median(np.concatenate(gaps)), np.mean(np.concatenate(gaps) > _LARGE_GAP)
    detail = f"its steps differ from Brax's own by a median of {median:.1e}, and {large:.0%} by over {_LARGE_GAP:g}"
    return bool(median < _MEDIAN_GAP and large <= _FRACTION_OF_LARGE_GAPS), detail


def _in_our_form(theirs: Any, ours: Any) -> Any:
    """The C library's state is a part of MJX's."""
    names = [field.name for field in dataclasses.fields(ours.pipeline_state)]
    data = ours.pipeline_state.replace(**{name: getattr(theirs.pipeline_state, name) for name in names})
    return theirs.replace(pipeline_state=data)


def _gaps(ours: Any, theirs: Any) -> np.ndarray:
    """The largest in each episode's observation, relative where that is large. None where Brax's is not finite."""
    a, b = (np.hstack([np.reshape(leaf, (_EPISODES, -1)) * 1.0 for leaf in jax.tree.leaves(x)]) for x in (ours, theirs))
    return np.nan_to_num(np.abs(a - b) / (1 + np.abs(b)), nan=np.inf).max(axis=1)[np.isfinite(b).all(axis=1)]
