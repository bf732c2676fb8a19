"""Checks an environment before training, by its shapes alone, and names what is missing or inconsistent."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env, State

from ..errors import UserError, describe
from ..upstream.goal_tests import corrections
from .episodes import with_step_count
from .task import Task

_NEEDED = ("reset", "step", "action_size", "state_dim", "goal_indices", "goal_reach_thresh")


def check_env(env: Env, name: str) -> None:
    problem = _attribute_problem(env) or _goal_test_problem(Task.of(env)) or _behaviour_problem(env)
    if problem:
        raise UserError(f"{name} {problem}. See docs/own-environments.md.")


def check_same_task(train: Task, other: Task, name: str) -> None:
    """A policy carries over only to an environment whose observations and actions mean the same."""
    fields = ("observation_size", "action_size", "goal_indices")
    differences = [
        f"{field} {getattr(other, field)}, not {getattr(train, field)}"
        for field in fields
        if getattr(train, field) != getattr(other, field)
    ]
    if differences:
        raise UserError(f"{name} has another shape than the training environment: {'; '.join(differences)}.")


def _attribute_problem(env: Env) -> str | None:
    found = {name: getattr(env, name) for name in _NEEDED if hasattr(env, name)} | corrections(env)
    missing = [name for name in _NEEDED if found.get(name) is None]
    if missing:
        return f"lacks {', '.join(missing)}"
    for name in ("state_dim", "action_size"):
        if not _is_number(found[name], "iu") or found[name] < 1:
            return f"has {name} {found[name]!r}, which must be a whole number above 0"
    indices, radius = np.asarray(found["goal_indices"]), found["goal_reach_thresh"]
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
        return f"has goal_indices {indices.tolist()}, which must be a list of whole numbers"
    if indices.min() < 0 or indices.max() >= found["state_dim"]:
        return f"has goal_indices {indices.tolist()}, which must lie from 0 to below its state_dim, {env.state_dim}"
    if not _is_number(radius, "iuf") or not 0 < radius < math.inf:
        return f"has goal_reach_thresh {radius!r}, which must be a number above 0"
    return None


def _is_number(value: Any, kinds: str) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in kinds


def _goal_test_problem(task: Task) -> str | None:
    goals = jnp.zeros((3, 5, task.goal_size))
    try:
        verdicts = np.asarray(jax.jit(task.reached)(goals, goals)) if task.own_test else np.ones((3, 5), bool)
    except Exception as error:
        return f"fails in goal_reached under jax.jit: {describe(error)}"
    if verdicts.shape != (3, 5):
        return "has a goal_reached that does not map [..., G] and [..., G] to [...]"
    if verdicts.dtype.kind != "b" and not (verdicts.dtype.kind in "iu" and (verdicts == 1).all()):
        return "has a goal_reached that gives numbers, as a reward does. It must return booleans, true in the goal"
    return None


def _behaviour_problem(env: Env) -> str | None:
    task, call = Task.of(env), "reset"
    try:
        start = jax.eval_shape(env.reset, jax.ShapeDtypeStruct((2,), jnp.uint32))
        if problem := _state_problem(start, task, call):
            return problem
        call = "step"
        action = jax.ShapeDtypeStruct((task.action_size,), jnp.float32)
        after = jax.eval_shape(lambda state, action: with_step_count(env, state, action, 0), start, action)
    except Exception as error:
        return f"fails in {call} under jax.jit: {describe(error)}"
    return _state_problem(after, task, "step") or _drift_problem(start, after)


def _state_problem(state: Any, task: Task, call: str) -> str | None:
    if not isinstance(state, State):
        return f"returns {type(state).__name__} from {call}, not a brax.envs.State"
    shape = getattr(state.obs, "shape", type(state.obs).__name__)
    if shape != (task.observation_size,):
        return (
            f"returns an observation of shape {shape} from {call}, but its state_dim ({task.state_dim}) "
            f"and then its goal (one number for each of goal_indices) make ({task.observation_size},)"
        )
    if "success" not in state.metrics:
        return f"has no 'success' in the metrics that {call} returns, though it has in those of reset"
    numbers = {"done": state.done, "reward": state.reward, "success": state.metrics["success"]}
    wrong = [name for name, value in numbers.items() if getattr(value, "shape", None) != ()]
    return f"must return one number as {' and '.join(wrong)} from {call}" if wrong else None


def _drift_problem(start: State, after: State) -> str | None:
    """A compiled loop needs `step` to return the fields and shapes that `reset` does."""
    before, now = (
        {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(state)}
        for state in (start, after)
    )
    kept = [name for name in before if name in now and before[name].shape == now[name].shape]
    if changed := sorted({*before, *now} - {*kept}):
        return f"returns states from reset and from step that differ in {', '.join(changed)}"
    # The simulator makes floats of the other fields, but here a fraction would be cut off.
    own = [name for name in kept if name.startswith((".info", ".pipeline_state"))]
    cut = [name for name in own if now[name].dtype.kind == "f" and before[name].dtype.kind != "f"]
    return f"returns a whole number from reset and a float from step as {', '.join(cut)}" if cut else None
