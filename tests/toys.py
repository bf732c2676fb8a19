"""Tiny environments without a physics pipeline, whose true answers are known."""

import jax
import jax.numpy as jnp
from brax.envs import Env, State


class Point(Env):
    """A point in a square that moves by its action."""

    state_dim, goal_indices, goal_reach_thresh = 2, jnp.array([0, 1]), 0.25
    observation_size, action_size, backend = 4, 2, "none"

    def reset(self, rng):
        obs = jax.random.uniform(rng, (4,), minval=-1, maxval=1)
        return State(None, obs, jnp.zeros(()), jnp.zeros(()), {"success": jnp.zeros(())})

    def move(self, position, action):
        return jnp.clip(position + 0.2 * action, -1.5, 1.5)

    def ends(self, position):
        return 0.0

    def step(self, state, action):
        position, goal = self.move(state.obs[: self.state_dim], action), state.obs[self.state_dim :]
        success = (jnp.linalg.norm(position - goal) < self.goal_reach_thresh).astype(float)
        state.metrics.update(success=success)
        return state.replace(obs=jnp.concatenate([position, goal]), reward=success, done=self.ends(position) * 1.0)


class Cliff(Point):
    """Drifts to the right, and falls off there."""

    def move(self, position, action):
        return position + 0.1 * action + jnp.array([0.05, 0.0])

    def ends(self, position):
        return position[0] > 1


class Volcano(Cliff):
    """The simulator blows up where the cliff would be, in the upper half."""

    def move(self, position, action):
        moved = super().move(position, action)
        return jnp.where((moved[0] > 1) & (moved[1] > 0), jnp.array([jnp.nan, jnp.inf]), moved)


class Ring(Point):
    """Goes round six cells whatever the action, so from cell s to cell g, T = (g − s − 1) mod 6."""

    state_dim, goal_indices, goal_reach_thresh = 6, jnp.arange(6), 0.5
    observation_size, action_size = 12, 1

    def reset(self, rng):
        return super().reset(rng).replace(obs=jax.nn.one_hot(jax.random.randint(rng, (2,), 0, 6), 6).ravel())

    def move(self, position, action):
        return jnp.roll(position, 1)


class Mislabelled(Point):
    """Its success is judged at a wider radius than it states."""

    def step(self, state, action):
        state = super().step(state, action)
        return state.replace(metrics={"success": (jnp.linalg.norm(state.obs[:2] - state.obs[2:]) < 1.0) * 1.0})


class Broken(Point):
    def step(self, state, action):
        raise NotImplementedError("no physics yet")
