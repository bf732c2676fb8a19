"""Brings an environment as its author wrote it into the one form that training takes: a Brax `Env` whose observation
is the state and then the goal, and which leaves resetting to us.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env, State

from ..errors import UserError, describe
from .fast_physics import rewrapped
from .task import Task

_ACHIEVED, _DESIRED = "achieved_goal", "desired_goal"
NOT_JAX = (
    "Such an environment steps in Python, and here each step is compiled with the learner, so an environment must be "
    "written in JAX, as Brax's and MuJoCo Playground's are. docs/own-environments.md shows how."
)
_DECLARED = ("state_dim", "goal_indices", "goal_reach_thresh", "goal_reached", "episode_length", "task_kind")


def adapted(env: Any, name: str) -> Env:
    env = without_auto_reset(env)
    if hasattr(env, "action_space") and not hasattr(env, "action_size"):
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
    is_usual = isinstance(start, State) and not isinstance(start.obs, Mapping)
    return env if is_usual or not hasattr(start, "obs") else ForeignEnv(env, start.obs, name)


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
        self._keys = _keys_in_order(observation, name)
        if _DESIRED in self._keys:
            sizes = [sum(leaf.size for leaf in jax.tree.leaves(observation[key])) for key in self._keys]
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
        return self._as_braxs(self.foreign.step(jax.tree.map(lambda leaf: leaf, own), action), state.obs)

    def _as_braxs(self, own: Any, before: jax.Array | None = None) -> State:
        parts = [own.obs[key] for key in self._keys] if self._keys else own.obs
        observation = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(parts)])
        metrics = dict(own.metrics)
        if "success" not in metrics:
            task = Task.of(self)
            # The goal that the action pursued, since the next one may have taken its place on arrival.
            goal = task.split(observation if before is None else before)[1]
            metrics["success"] = task.reached(task.achieved(observation), goal).astype(float)
        return State(own.replace(info={}), observation, own.reward, own.done, metrics, own.info)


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
