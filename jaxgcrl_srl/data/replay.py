"""The replay buffer: a ring of transitions for each environment, on the device.

Each slot knows how many steps of its episode follow, so a sample finds its future without a search. The goals that
were achieved lie apart and contiguous in time, and the ring's start is repeated after its end, so any stretch of a
trajectory is one slice. No counter grows with the run.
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
    terminated: jax.Array
    """The episode ended in a failure, such as a fall, and not by a time limit."""
    non_finite: jax.Array


class Steps(NamedTuple):
    """Sampled transitions (s₀, a₀): [batch, ...]."""

    env: jax.Array
    slot: jax.Array
    state: jax.Array
    action: jax.Array
    """The chunk of actions that starts here, flattened."""
    goal: jax.Array
    """The goal that the episode was pursuing."""
    length: jax.Array
    """The number of steps known from here to the end of the episode or of the window, this one included."""
    terminated: jax.Array
    """Whether those steps end in a termination."""
    window: jax.Array
    """[batch, 2]: the first slot and the number of slots of the window that the step was drawn from."""


@struct.dataclass
class ReplayBuffer:
    """Every array has the environments first, so that the whole buffer shards along one axis."""

    observation: jax.Array
    action: jax.Array
    achieved: jax.Array
    """[envs, G, capacity + lookahead]."""
    length: jax.Array
    """As in `Steps`; 0 in an empty slot, and throughout an episode that became non-finite."""
    terminated: jax.Array
    cursor: jax.Array
    """[envs], all equal: the next slot to write."""
    size: jax.Array
    """[envs], all equal."""

    @classmethod
    def empty(cls, task: Task, num_envs: int, capacity: int, lookahead: int) -> "ReplayBuffer":
        return cls(
            observation=jnp.zeros((num_envs, capacity, task.observation_size)),
            action=jnp.zeros((num_envs, capacity, task.action_size)),
            achieved=jnp.zeros((num_envs, task.goal_size, capacity + min(lookahead, capacity))),
            length=jnp.zeros((num_envs, capacity), dtype=jnp.int32),
            terminated=jnp.zeros((num_envs, capacity), dtype=bool),
            cursor=jnp.zeros(num_envs, dtype=jnp.int32),
            size=jnp.zeros(num_envs, dtype=jnp.int32),
        )

    @property
    def capacity(self) -> int:
        return self.length.shape[1]

    def add(self, unroll: Transitions, episode_steps: int) -> "ReplayBuffer":
        """Stores an unroll, and tells the earlier steps of each unfinished episode how it went on."""
        steps, cursor = unroll.age.shape[1], self.cursor[0]
        length, terminated = _futures(unroll)
        back = jnp.arange(-min(episode_steps - 1, self.capacity - steps), 0)
        first = (cursor - len(back)) % self.capacity
        continued = -back <= unroll.age[:, :1]
        extended = jnp.where(length[:, :1] > 0, length[:, :1] - back, 0)

        def updated(ring: jax.Array, earlier: jax.Array, new: jax.Array) -> jax.Array:
            changed = jnp.concatenate([continued, jnp.ones_like(unroll.ended)], axis=1)
            values = jnp.concatenate([jnp.broadcast_to(earlier, continued.shape), new], axis=1)
            return _written(ring, first, values, 1, self.capacity, changed)

        return ReplayBuffer(
            observation=_written(self.observation, cursor, unroll.observation, 1, self.capacity),
            action=_written(self.action, cursor, unroll.action, 1, self.capacity),
            achieved=_written(self.achieved, cursor, unroll.achieved.swapaxes(1, 2), 2, self.capacity),
            length=updated(self.length, extended, length),
            terminated=updated(self.terminated, terminated[:, :1], terminated),
            cursor=(self.cursor + steps) % self.capacity,
            size=jnp.minimum(self.size + steps, self.capacity),
        )

    def travels(self, task: Task, unroll: Transitions) -> jax.Array:
        """For the unroll just added, each step's half-widths from its episode's first achieved goal: [envs, steps].

        Of an episode that is longer than the buffer, the oldest stored step stands for the first.
        """
        back = jnp.minimum(unroll.age + jnp.arange(unroll.age.shape[1], 0, -1), self.capacity)
        env, slot = jnp.arange(len(back))[:, None, None], (self.cursor[0] - back)[..., None] % self.capacity
        return jnp.linalg.norm(
            task.offset(self.observation[env, slot, jnp.array(task.goal_indices)], unroll.achieved), axis=-1
        )

    def sample(
        self, task: Task, key: jax.Array, size: int, chunk: int = 1, window: int = 0, whole_chunks: bool = False
    ) -> Steps:
        """Uniform over the stored steps; with a `window`, over the steps of a random stretch of that many.

        It leaves out episodes that became non-finite. A step whose chunk crosses its episode's end is kept, unless
        `whole_chunks` is asked for: otherwise no sample would start with the action that terminates an episode.
        """
        env, slot, room, span = self._candidates(key, (_DRAWS_FOR_A_SAMPLE, size), window)
        usable = jnp.minimum(self.length[env, slot], room) >= (chunk if whole_chunks else 1)
        # A sample takes its first usable draw, or failing that the batch's: no shape depends on the data.
        own = jnp.argmax(usable, axis=0) * size + jnp.arange(size)
        chosen = jnp.where(usable.any(axis=0), own, jnp.argmax(usable))
        env, slot, room = (values.ravel()[chosen] for values in (env, slot, room))
        state, goal = task.split(self.observation[env, slot])
        length, ahead = self.length[env, slot], jnp.arange(chunk)
        # Those of a chunk earlier stand in for actions that were never played. A constant would give the ending away.
        ahead = jnp.where(ahead < length[:, None], ahead, ahead - chunk)
        action = self.action[env[:, None], (slot[:, None] + ahead) % self.capacity].reshape(size, -1)
        terminated = self.terminated[env, slot] & (length <= room)
        bounds = jnp.stack([slot + room - span, jnp.full(size, span)], axis=-1)
        return Steps(env, slot, state, action, goal, jnp.minimum(length, room), terminated, bounds)

    def _candidates(self, key: jax.Array, shape: tuple[int, int], window: int) -> tuple[jax.Array, ...]:
        """(environment, slot, the steps from there to the window's end, the window's size)."""
        envs, stored = len(self.length), self.size[0]
        oldest = (self.cursor[0] - stored) % self.capacity
        if not window:
            env, slot = jnp.divmod(jax.random.randint(key, shape, 0, envs * stored), stored)
            return env, slot, stored - (slot - oldest) % self.capacity, stored
        span = jnp.minimum(window, stored)
        limits = jnp.stack([envs, stored - span + 1, span])[:, None, None]
        env, first, place = jax.random.randint(key, (3, *shape), 0, limits)
        return env, (oldest + first + place) % self.capacity, span - place, span

    def from_window(self, task: Task, steps: Steps, key: jax.Array) -> jax.Array:
        """A random state of each step's own window: [batch, state]."""
        slot = (steps.window[:, 0] + jax.random.randint(key, steps.slot.shape, 0, steps.window[:, 1])) % self.capacity
        usable = self.length[steps.env, slot] > 0
        return jnp.where(usable[:, None], task.split(self.observation[steps.env, slot])[0], steps.state)

    def state_after(self, task: Task, steps: Steps, count: int | jax.Array) -> jax.Array:
        """The state `count` steps later: [batch, state]. It is the same episode's only where `length` > `count`."""
        return task.split(self.observation[steps.env, (steps.slot + count) % self.capacity])[0]

    def trajectory(self, env: jax.Array, slot: jax.Array, steps: int) -> jax.Array:
        """φ(s₁) … φ(s_steps) from one slot: [steps, G]. Only the slot's `length` of them are its episode's."""
        goal_size, room = self.achieved.shape[1], self.achieved.shape[2] - self.capacity
        return jax.lax.dynamic_slice(self.achieved, (env, 0, slot), (1, goal_size, min(steps, room)))[0].T

    def future(self, steps: Steps, offsets: jax.Array) -> jax.Array:
        """φ(s_u) for each u ≥ 1 in offsets [batch, k], held at the episode's last state: [batch, k, G]."""
        slots = steps.slot[:, None] + jnp.minimum(offsets, steps.length[:, None]) - 1
        # With an index for every axis. To skip the middle one, XLA would transpose the array on a GPU.
        return self.achieved[
            steps.env[:, None, None], jnp.arange(self.achieved.shape[1]), slots[..., None] % self.capacity
        ]


def _written(
    ring: jax.Array, first: jax.Array, values: jax.Array, axis: int, capacity: int, changed: jax.Array | None = None
) -> jax.Array:
    """The ring with `values` from slot `first` on, where `changed`, and again where the ring repeats its start.

    It rewrites whole slices, which every device does in place. For a scatter, a GPU may transpose the whole ring.
    """
    count, end = values.shape[axis], ring.shape[axis]
    starts = (first, first - capacity, first + capacity)[: 2 + (end > capacity)]
    for start in starts:
        begin = jnp.clip(start, 0, end - count)
        place = begin - start + jnp.arange(count)
        is_new = ((place >= 0) & (place < count)).reshape(-1, *[1] * (ring.ndim - axis - 1))
        if changed is not None:
            is_new &= jnp.roll(changed, start - begin, axis)
        old = jax.lax.dynamic_slice_in_dim(ring, begin, count, axis)
        new = jnp.where(is_new, jnp.roll(values, start - begin, axis), old).astype(ring.dtype)
        ring = jax.lax.dynamic_update_slice_in_dim(ring, new, begin, axis)
    return ring


def _futures(unroll: Transitions) -> tuple[jax.Array, jax.Array]:
    """For each step, the `length` and `terminated` of its episode as far as this unroll shows: [envs, steps]."""
    index = jnp.arange(unroll.age.shape[1])
    last = jax.lax.cummin(jnp.where(unroll.ended, index, index[-1]), axis=1, reverse=True)
    terminated, non_finite = (
        jnp.take_along_axis(outcome, last, axis=1) for outcome in (unroll.terminated, unroll.non_finite)
    )
    return jnp.where(non_finite, 0, last - index + 1), terminated
