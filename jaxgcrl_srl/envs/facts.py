"""Finds an environment's facts, from its attributes, its model, its goal test and the starts of a few episodes."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from brax.base import Q_WIDTHS, QD_WIDTHS
from brax.envs import Env

from ..errors import UserError, unknown_name
from ..upstream.goal_tests import corrections, derived_entries
from .fast_physics import robot_of
from .goal_region import goal_region
from .gripper import find_gripper
from .ground import is_bare_plane, walls_of
from .servos import find_servos
from .task import Body, Facts, Task

TASK_KINDS = ("general", "navigation", "manipulation")
_STARTS = 64


def task_of(env: Env) -> Task:
    task, declared = Task.of(env), functools.partial(_declared, env)
    kind = declared("task_kind") or "general"
    if kind not in TASK_KINDS:
        raise unknown_name("task_kind", str(kind), TASK_KINDS, f"There are {', '.join(TASK_KINDS)}.")
    observations, q, qd = _starts(env)
    states, goals = task.split(observations)
    half_widths, periods = goal_region(task.reached, goals, task.radius) if task.own_test else ((), ())
    facts = Facts(half_widths, periods, _checked_hand(task, declared("hand_indices")))
    task = dataclasses.replace(task, facts=facts)
    body = Body(*env.body_layout) if hasattr(env, "body_layout") else _body(env, task, states, q, qd)
    model = getattr(getattr(robot_of(env), "sys", None), "mj_model", None)
    farthest = np.nan_to_num(np.linalg.norm(task.offset(task.achieved(states), goals), axis=1), posinf=0).max()
    facts = dataclasses.replace(
        facts,
        gripper=find_gripper(model, q, task.achieved(states)) if model and q is not None else None,
        servos=find_servos(env, task, model) if model and q is not None and not body else (),
        body=body,
        open_ground=bool(
            body and getattr(env, "open_ground", _has_jaxgcrls_step(env) and is_bare_plane(env.sys.mj_model))
        ),
        walls=bool(body and walls_of(env)),
        step_seconds=float(f"{getattr(env, 'dt', 0):.3g}") if body else 0.0,
        manipulation=kind == "manipulation",
        costly_steps=getattr(env, "backend", None) == "mjx",
        farthest_goal=float(f"{farthest:.2g}"),
    )
    return dataclasses.replace(task, facts=facts)


def _declared(env: Env, name: str) -> Any:
    return corrections(env).get(name, getattr(env, name, None))


def _starts(env: Env) -> tuple[np.ndarray, Any, Any]:
    """The observation, q and qd of each, or None for a pipeline state that has no q."""

    def start(key: jax.Array) -> Any:
        state = env.reset(key)
        return state.obs * 1.0, *(getattr(state.pipeline_state, name, None) for name in ("q", "qd"))

    return jax.device_get(jax.jit(jax.vmap(start))(jax.random.split(jax.random.PRNGKey(0), _STARTS)))


def _checked_hand(task: Task, declared: Any) -> tuple[int, ...]:
    hand = () if declared is None else tuple(np.ravel(declared).tolist())
    others = set(range(task.state_dim)) - set(task.goal_indices)
    if hand and (len(hand) != task.goal_size or len(others.intersection(hand)) != len(hand)):
        raise UserError(
            f"hand_indices {list(hand)} must be {task.goal_size} different indices of the state, from 0 to "
            f"{task.state_dim - 1}, and none of the object's, which are goal_indices {list(task.goal_indices)}."
        )
    return tuple(map(int, hand))


def _body(env: Env, task: Task, states: np.ndarray, q: Any, qd: Any) -> Body | None:
    """The model's first link must be a free torso, whose position is the goal or the hand that pushes an object."""
    system: Any = getattr(env, "sys", None)
    is_placed_by_it = (task.facts.hand or task.goal_indices) in ((0, 1), (0, 1, 2))
    is_in_metres = not task.periods.any() and task.goal_size > 1 and task.half_widths[0] == task.half_widths[1]
    if q is None or not (is_placed_by_it and is_in_metres and getattr(system, "link_types", "").startswith("f")):
        return None
    # The robot's links come first. A goal's marker or an object has no parent, as the torso has none.
    links = system.link_types[: [*system.link_parents, -1].index(-1, 1)]
    q_size, qd_size = (sum(widths[kind] for kind in links) for widths in (Q_WIDTHS, QD_WIDTHS))
    for qd_start in (q_size, system.q_size()):
        own = [*range(q_size), *range(qd_start, qd_start + qd_size)]
        if own[-1] < task.state_dim and np.array_equal(states[:, own], np.c_[q[:, :q_size], qd[:, :qd_size]]):
            others = set(range(task.state_dim)) - {*own, *task.goal_indices, *derived_entries(env)}
            return Body(q_size, qd_start, qd_size, tuple(sorted(others)))
    return None


def _has_jaxgcrls_step(env: Env) -> bool:
    """Any other `step` may treat places differently, as with a pit that is no part of the model."""
    return type(env).step.__module__.startswith("jaxgcrl.")
