"""Tiny environments without a physics pipeline, whose true answers are known."""

import jax
import jax.numpy as jnp
from brax.envs import Env, State
from flax import struct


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


class Walker(Point):
    task_kind = "navigation"


class Shove(Point):
    """An object, and then a hand that carries it along once it is near."""

    state_dim, observation_size, hand_indices = 4, 6, (2, 3)

    def reset(self, rng):
        return super().reset(rng).replace(obs=jax.random.uniform(rng, (6,), minval=-1, maxval=1))

    def step(self, state, action):
        thing, hand, goal = jnp.split(state.obs, 3)
        thing += 0.2 * action * (jnp.linalg.norm(hand - thing) < 0.3)
        success = (jnp.linalg.norm(thing - goal) < self.goal_reach_thresh).astype(float)
        return state.replace(obs=jnp.concatenate([thing, hand + 0.2 * action, goal]), metrics={"success": success})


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


class EndsOnSuccess(Point):
    def step(self, state, action):
        state = super().step(state, action)
        return state.replace(done=state.metrics["success"])


class KeepsItsOwnClock(Point):
    """Reads the count of Brax's wrappers, and marks its time limit as they do."""

    def step(self, state, action):
        over = (state.info["steps"] >= 6) * 1.0
        return super().step(state, action).replace(done=over, info=state.info | {"truncation": over})


class ResetsItself(Cliff):
    def step(self, state, action):
        state = super().step(state, action)
        return state.replace(obs=state.obs.at[0].set(jnp.where(state.done, -1.0, state.obs[0])))


class Swapped(Point):
    """Its goal_indices are the wrong way round, and its goal is too small to be touched by chance."""

    goal_indices, goal_reach_thresh = jnp.array([1, 0]), 1e-4

    def reset(self, rng):
        return super().reset(rng).replace(metrics={"success": jnp.zeros(()), "dist": jnp.zeros(())})

    def step(self, state, action):
        state = super().step(state, 0.1 * action)
        return state.replace(metrics=state.metrics | {"dist": jnp.linalg.norm(state.obs[:2] - state.obs[2:])})


@struct.dataclass
class OtherState:
    data: jax.Array
    obs: dict
    reward: jax.Array
    done: jax.Array
    metrics: dict
    info: dict


class Foreign:
    """No Brax base class, another kind of state, and a dictionary observation."""

    action_size, goal_reach_thresh = 2, 0.25

    def __init__(self, speed=0.2):
        self.speed = speed

    def reset(self, rng):
        goal, zero = jax.random.uniform(rng, (2,)), jnp.zeros(())
        obs = {"desired_goal": goal, "achieved_goal": jnp.zeros(2), "observation": jnp.ones(3)}
        return OtherState(jnp.zeros(2), obs, zero, zero, {}, {"calls": zero})

    def step(self, state, action):
        place = state.data + self.speed * action
        state.info["calls"] += 1
        return state.replace(data=place, obs=state.obs | {"achieved_goal": place})


class Broken(Point):
    def step(self, state, action):
        raise NotImplementedError("no physics yet")


class Gym:
    action_space = observation_space = None

    def reset(self, seed=None):
        return [0.0], {}


def with_goal_parts(achieved, desired):
    class Parts(Point):
        def reset(self, rng):
            return super().reset(rng).replace(obs={"achieved_goal": achieved, "desired_goal": desired})

        def step(self, state, action):
            return state

    return Parts()
