"""Brings an environment as its author wrote it into the one form that training takes: a Brax `Env` whose observation
is the state and then the goal, and which leaves resetting to us.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env, State, Wrapper

from ..errors import UserError, describe
from .fast_physics import rewrapped
from .task import Task

_ACHIEVED, _DESIRED = "achieved_goal", "desired_goal"
NOT_JAX = (
    "Such an environment steps in Python, and here each step is compiled with the learner, so an environment must be "
    "written in JAX, as Brax's and MuJoCo Playground's are. docs/own-environments.md shows how."
)
_BRAXS_FORM = (
    "Here `reset(key)` and `step(state, action)` each return one state, with `obs`, `reward`, `done`, `metrics` and "
    "`info`, as Brax's do. docs/own-environments.md says how to wrap yours."
)
_DECLARED = (
    *("state_dim", "goal_indices", "goal_reach_thresh", "goal_reached"),
    *("episode_length", "task_kind", "hand_indices", "resets_itself"),
)


def adapted(env: Any, name: str) -> Env:
    env = without_auto_reset(env)
    inputs = _needed_arguments(env.step) if hasattr(env, "step") else 0
    if inputs > 2:
        raise UserError(f"{name}'s step takes {inputs} arguments, as gymnax's does. {_BRAXS_FORM}")
    if hasattr(env, "action_space") and not hasattr(env, "action_size") and inputs < 2:
        raise UserError(f"{name} has Gymnasium's interface. {NOT_JAX}")
    if not hasattr(env, "reset"):
        return env
    try:
        start = jax.eval_shape(env.reset, jax.ShapeDtypeStruct((2,), jnp.uint32))
    except Exception as error:
        raise UserError(
            f"{name} fails in reset under jax.jit: {describe(error)}. An environment must be written in JAX. "
            "See docs/own-environments.md."
        ) from error
    if isinstance(start, tuple) and not hasattr(start, "obs"):
        raise UserError(f"{name}'s reset returns {len(start)} things. {_BRAXS_FORM}")
    if not hasattr(start, "obs"):
        return env
    env = env if isinstance(start, State) and not isinstance(start.obs, Mapping) else ForeignEnv(env, start.obs, name)
    return env if "success" in start.metrics else WithSuccess(env)


def _needed_arguments(function: Any) -> int:
    arguments = inspect.signature(function).parameters.values()
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in arguments)


class WithSuccess(Wrapper):
    """For an environment with no `success` among its metrics. Its goal's coordinates and radius say what that is."""

    def reset(self, rng: jax.Array) -> State:
        state = self.env.reset(rng)
        return self._judged(state, state.obs)

    def step(self, state: State, action: jax.Array) -> State:
        own = {name: value for name, value in state.metrics.items() if name != "success"}
        # By the goal that the action pursued, since the next one may have taken its place on arrival.
        return self._judged(self.env.step(state.replace(metrics=own), action), state.obs)

    def _judged(self, state: State, pursued: jax.Array) -> State:
        task = Task.of(self.env)
        is_whole = state.obs.shape == pursued.shape == (task.observation_size,)
        # `check_env` refuses any other observation, and says why.
        success = task.reached(task.achieved(state.obs), task.split(pursued)[1]) if is_whole else False
        return state.replace(metrics=state.metrics | {"success": jnp.asarray(success, float)})


def without_auto_reset(env: Any) -> Any:
    """Brax's and MuJoCo Playground's wrappers overwrite an episode's last state with the next one's first."""
    inner = getattr(env, "__dict__", {}).get("env")
    if inner is None:
        return env
    plain = without_auto_reset(inner)
    if any("AutoReset" in kind.__name__ for kind in type(env).__mro__):
        return plain
    return env if plain is inner else rewrapped(env, plain)


class ForeignEnv(Env):
    """For another kind of state, such as MuJoCo Playground's, and for dictionary observations.

    With Gymnasium-Robotics' keys, the state is the other entries and then `achieved_goal`. The environment's own state
    is carried as the pipeline's.
    """

    backend, sys = "none", None

    def __init__(self, env: Any, observation: Any, name: str) -> None:
        self.foreign = env
        for attribute in _DECLARED:
            if hasattr(env, attribute):
                setattr(self, attribute, getattr(env, attribute))
        keys = _keys_in_order(observation, name)
        observation_parts(observation)
        if _DESIRED in keys:
            sizes = [sum(leaf.size for leaf in jax.tree.leaves(observation[key])) for key in keys]
            if sizes[-1] != sizes[-2]:
                raise UserError(f"{name} has {sizes[-2]} numbers in {_ACHIEVED} and {sizes[-1]} in {_DESIRED}.")
            self.state_dim = sum(sizes[:-1])
            self.goal_indices = np.arange(self.state_dim - sizes[-1], self.state_dim)

    @property
    def action_size(self) -> int:
        return self.foreign.action_size

    @property
    def observation_size(self) -> int:
        return self.state_dim + len(self.goal_indices)

    def reset(self, rng: jax.Array) -> State:
        return self._as_braxs(self.foreign.reset(rng))

    def step(self, state: State, action: jax.Array) -> State:
        own = state.pipeline_state.replace(info=dict(state.info))
        return self._as_braxs(self.foreign.step(jax.tree.map(lambda leaf: leaf, own), action))

    def _as_braxs(self, own: Any) -> State:
        observation = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in observation_parts(own.obs)])
        return State(own.replace(info={}), observation, own.reward, own.done, dict(own.metrics), own.info)


def observation_parts(observation: Any) -> list[Any]:
    """The arrays of an observation, in the order in which they are joined."""
    keys = _keys_in_order(observation, "the observation")
    parts = [observation[key] for key in keys] if keys else [observation]
    if _DESIRED in keys:
        parts[-1] = _in_order_of(parts[-2], parts[-1])
    return jax.tree.leaves(parts)


def _in_order_of(achieved: Any, desired: Any) -> Any:
    """Parts with names are matched by them, whether they are keys or fields. An array or a plain tuple has none."""
    wanted, given = _by_name(achieved), _by_name(desired)
    if wanted.keys() == given.keys():
        return [given[name] for name in wanted]
    if len(wanted) == len(given) == 1 or not all(
        any(isinstance(step, str) for name in parts for step in name) for parts in (wanted, given)
    ):
        return desired
    names = (", ".join(".".join(map(str, name)) for name in parts) for parts in (wanted, given))
    raise UserError(f"{_ACHIEVED} and {_DESIRED} differ in structure: {' against '.join(names)}.")


def _by_name(tree: Any) -> dict[tuple[Any, ...], Any]:
    def name(step: Any) -> Any:
        return next(getattr(step, kind) for kind in ("key", "name", "idx") if hasattr(step, kind))

    return {tuple(map(name, path)): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(tree)}


def _keys_in_order(observation: Any, name: str) -> list[str]:
    if not isinstance(observation, Mapping):
        return []
    goals = [key for key in (_ACHIEVED, _DESIRED) if key in observation]
    # Playground's privileged entries are for a critic in simulation; a policy must not see them.
    others = sorted(key for key in observation if key not in goals and not key.startswith("privileged"))
    if len(goals) == 2 or (not goals and len(others) == 1):
        return others + goals
    raise UserError(
        f"{name} has a dictionary observation with {', '.join(observation)}. It needs both {_ACHIEVED} and {_DESIRED}, "
        "or one entry that holds the state and then the goal."
    )
