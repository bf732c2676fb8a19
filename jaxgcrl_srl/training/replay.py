"""The replay: a ring of transitions for each environment, on the device.

Each slot knows how many steps of its episode follow, so a sample finds its future without a search. The goals that
were achieved lie apart and contiguous in time, and the ring's start is repeated after its end, so any stretch of path
is one slice. No counter grows with the run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from ..envs.task import Task

_DRAWS_FOR_A_SAMPLE = 4


class Transitions(NamedTuple):
    """An unroll: [envs, steps, ...]."""

    observation: jax.Array
    action: jax.Array
    achieved: jax.Array
    """φ of the state that the action led to, even if that state ended the episode."""
    age: jax.Array
    """The number of earlier steps in the episode."""
    ended: jax.Array
    fell: jax.Array
    """The environment ended the episode, and not the time limit."""
    blew_up: jax.Array


class Steps(NamedTuple):
    """Sampled transitions (s₀, a₀): [batch, ...]."""

    env: jax.Array
    slot: jax.Array
    state: jax.Array
    action: jax.Array
    commanded: jax.Array
    """The goal that the episode was pursuing."""
    length: jax.Array
    """The number of steps of path known from here to the end of the episode, this one included."""
    fell: jax.Array


@struct.dataclass
class Replay:
    """Every array has the environments first, so that the whole replay shards along one axis."""

    observation: jax.Array
    action: jax.Array
    achieved: jax.Array
    """[envs, G, capacity + lookahead]."""
    length: jax.Array
    """As in `Steps`; 0 in an empty slot, and throughout an episode that blew up."""
    fell: jax.Array
    cursor: jax.Array
    """[envs], all equal: the next slot to write."""
    size: jax.Array
    """[envs], all equal."""

    @classmethod
    def empty(cls, task: Task, num_envs: int, capacity: int, lookahead: int) -> "Replay":
        return cls(
            observation=jnp.zeros((num_envs, capacity, task.observation_size)),
            action=jnp.zeros((num_envs, capacity, task.action_size)),
            achieved=jnp.zeros((num_envs, task.goal_size, capacity + min(lookahead, capacity))),
            length=jnp.zeros((num_envs, capacity), dtype=jnp.int32),
            fell=jnp.zeros((num_envs, capacity), dtype=bool),
            cursor=jnp.zeros(num_envs, dtype=jnp.int32),
            size=jnp.zeros(num_envs, dtype=jnp.int32),
        )

    @property
    def capacity(self) -> int:
        return self.length.shape[1]

    def add(self, unroll: Transitions, episode_steps: int) -> "Replay":
        """Stores an unroll, and tells the earlier steps of each unfinished episode how it went on."""
        steps, cursor = unroll.age.shape[1], self.cursor[0]
        length, fell = _futures(unroll)
        back = jnp.arange(-min(episode_steps - 1, self.capacity - steps), 0)
        earlier = (cursor + back) % self.capacity
        continued = -back <= unroll.age[:, :1]
        extended = jnp.where(length[:, :1] > 0, length[:, :1] - back, 0)
        length = jnp.concatenate([jnp.where(continued, extended, self.length[:, earlier]), length], axis=1)
        fell = jnp.concatenate([jnp.where(continued, fell[:, :1], self.fell[:, earlier]), fell], axis=1)
        slots = (cursor + jnp.arange(steps)) % self.capacity
        touched, repeated = jnp.concatenate([earlier, slots]), jnp.concatenate([slots, slots + self.capacity])
        achieved = jnp.tile(unroll.achieved.swapaxes(1, 2), 2)
        return Replay(
            observation=self.observation.at[:, slots].set(unroll.observation),
            action=self.action.at[:, slots].set(unroll.action),
            achieved=self.achieved.at[:, :, repeated].set(achieved, mode="drop"),
            length=self.length.at[:, touched].set(length),
            fell=self.fell.at[:, touched].set(fell),
            cursor=(self.cursor + steps) % self.capacity,
            size=jnp.minimum(self.size + steps, self.capacity),
        )

    def sample(self, task: Task, key: jax.Array, size: int) -> Steps:
        """Uniform over the stored steps, leaving out episodes that blew up."""
        stored = self.size[0]
        draws = jax.random.randint(key, (_DRAWS_FOR_A_SAMPLE, size), 0, len(self.length) * stored)
        usable = self.length[draws // stored, draws % stored] > 0
        # A sample takes its first usable draw, or failing that the batch's: no shape depends on the data.
        own = jnp.take_along_axis(draws, jnp.argmax(usable, axis=0)[None], axis=0)[0]
        env, slot = jnp.divmod(jnp.where(usable.any(axis=0), own, draws.ravel()[jnp.argmax(usable)]), stored)
        state, commanded = task.split(self.observation[env, slot])
        return Steps(env, slot, state, self.action[env, slot], commanded, self.length[env, slot], self.fell[env, slot])

    def path(self, env: jax.Array, slot: jax.Array, steps: int) -> jax.Array:
        """φ(s₁) … φ(s_steps) from one slot: [steps, G]. Only the slot's `length` of them are its episode's."""
        goal_size, room = self.achieved.shape[1], self.achieved.shape[2] - self.capacity
        return jax.lax.dynamic_slice(self.achieved, (env, 0, slot), (1, goal_size, min(steps, room)))[0].T

    def future(self, steps: Steps, offsets: jax.Array) -> jax.Array:
        """φ(s_u) for each u ≥ 1 in offsets [batch, k], held at the episode's last state: [batch, k, G]."""
        slots = steps.slot[:, None] + jnp.minimum(offsets, steps.length[:, None]) - 1
        return self.achieved[steps.env[:, None], :, slots % self.capacity]


def _futures(unroll: Transitions) -> tuple[jax.Array, jax.Array]:
    """For each step, the `length` and `fell` of its episode as far as this unroll shows them: [envs, steps] each."""
    index = jnp.arange(unroll.age.shape[1])
    last = jax.lax.cummin(jnp.where(unroll.ended, index, index[-1]), axis=1, reverse=True)
    fell, blew_up = (jnp.take_along_axis(outcome, last, axis=1) for outcome in (unroll.fell, unroll.blew_up))
    return jnp.where(blew_up, 0, last - index + 1), fell
