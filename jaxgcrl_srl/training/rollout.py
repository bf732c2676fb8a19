"""Collects experience, with a fresh start and goal for every episode."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from brax.envs import State
from flax import struct

from ..envs.task import Task
from .replay import Transitions
from .simulator import Simulator, blew_up, select


@struct.dataclass
class Episodes:
    """The episodes in progress: [envs, ...]."""

    state: State
    age: jax.Array
    """Steps taken so far. At 0 the episode has yet to start, and `state` is stale."""

    @classmethod
    def unstarted(cls, simulator: Simulator, num_envs: int) -> "Episodes":
        shapes = jax.eval_shape(simulator.reset, jax.ShapeDtypeStruct((num_envs, 2), jnp.uint32))
        state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return cls(state, jnp.zeros(num_envs, dtype=jnp.int32))


def unroll(
    simulator: Simulator,
    task: Task,
    policy: Callable[[jax.Array, jax.Array], jax.Array],
    episodes: Episodes,
    keys: jax.Array,
) -> tuple[Episodes, Transitions]:
    """One step of every environment for each of `keys`."""

    def step(episodes: Episodes, key: jax.Array) -> tuple[Episodes, Transitions]:
        reset_key, action_key = jax.random.split(key)
        # A reset for every step costs a few percent, and stays right however many episodes end within an unroll.
        fresh = simulator.reset(jax.random.split(reset_key, len(episodes.age)))
        before = select(episodes.age == 0, fresh, episodes.state)
        action = policy(before.obs, action_key)
        after = simulator.step(before, action)
        lost = blew_up(before.obs) | blew_up(after.obs)
        fell = after.done > 0
        ended = fell | lost | (episodes.age + 1 >= simulator.episode_steps)
        stored = select(lost, (0.0, 0.0, 0.0), (before.obs, action, task.achieved(after.obs)))
        transition = Transitions(stored[0], stored[1], stored[2], episodes.age, ended, fell, lost)
        return Episodes(after, jnp.where(ended, 0, episodes.age + 1)), transition

    return jax.lax.scan(step, episodes, keys)
